"""What the descent minimises. It sees a component only through its *means*: the mean of a side's features
over it or, where there are no features, its distribution over the points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_lot._runtime.records import Pair
from torch_lot.solvers.low_rank.problem import Problem


class Slope(NamedTuple):
    """An objective's `value`, and its gradient in (Q, R, g).

    The gradient in Q is `gradient_x` times x's features, if there are any; that in g is minus `within`.
    """

    value: Tensor
    gradient_x: Tensor
    gradient_y: Tensor
    within: Tensor


# From the means of both sides and g. Entropy and the penalties on marginals are the descent's own.
Objective = Callable[[Pair, Tensor], Slope]


@dataclass
class TransportCost:
    """The objective <C, Q diag(1/g) R^T>, for the centred cost of `problem`."""

    problem: Problem

    def __call__(self, means: Pair, g: Tensor) -> Slope:
        gradient_x, gradient_y = cost_gradients(self.problem, means)
        within = (means[0] * gradient_x).sum(-1, keepdim=True)
        return Slope(g.mT @ within, gradient_x, gradient_y, within)


def cost_gradients(problem: Problem, means: Pair, sample: Problem | None = None) -> Pair:
    """C R diag(1/g) and C^T Q diag(1/g) on the points of `problem`, from means on its own or on a `sample`'s."""
    if problem.cost is None:
        return means[1], means[0]
    rows, columns = (None, None) if sample is None else (sample.x.drawn, sample.y.drawn)
    product = problem.backend.product
    return product(problem.cost.take(None, columns), means[1]), product(problem.cost.take(rows, None).T, means[0])
