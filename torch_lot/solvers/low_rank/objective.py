"""What the descent minimises: <C, Q diag(1/g) R^T>, for the centred cost. Entropy and `rho` are the projection's.

It sees a component only through its *means*: the mean of a side's features over it or, where there are no features,
its distribution over the points.
"""

from typing import NamedTuple

from torch import Tensor

from torch_lot._runtime.records import Pair
from torch_lot.costs.passes import product
from torch_lot.solvers.low_rank.problem import LowRankProblem


class Slope(NamedTuple):
    """The objective's `value`, and its gradient in (Q, R, g).

    The gradient in Q is `gradient_x` times x's features, if there are any; that in g is minus `within`.
    """

    value: Tensor
    gradient_x: Tensor
    gradient_y: Tensor
    within: Tensor


def slope_at(problem: LowRankProblem, means: Pair, g: Tensor) -> Slope:
    gradient_x, gradient_y = cost_gradients(problem, means)
    within = (means[0] * gradient_x).sum(-1, keepdim=True)
    return Slope((g * within).sum(-2, keepdim=True), gradient_x, gradient_y, within)


def cost_gradients(problem: LowRankProblem, means: Pair, sample: LowRankProblem | None = None) -> Pair:
    """C R diag(1/g) and C^T Q diag(1/g) on the points of `problem`, from means on its own or on a `sample`'s."""
    if problem.cost is None:
        return means[1], means[0]
    rows, columns = (None, None) if sample is None else (sample.x.drawn, sample.y.drawn)
    times = problem.backend[product]
    return times(problem.cost.take(None, columns), means[1]), times(problem.cost.take(rows, None).T, means[0])
