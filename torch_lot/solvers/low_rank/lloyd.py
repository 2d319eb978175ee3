"""Lloyd's kernel k-means: the low-rank descent for a cloud against itself, where Q = R needs no projection."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.backend import TORCH, Chain
from torch_lot._runtime.numbers import Number, as_tensor
from torch_lot._runtime.pool import ALONE
from torch_lot.costs.dense import DenseCost
from torch_lot.costs.passes import product
from torch_lot.solvers.low_rank.logits import Logits, Relaxation
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.projections import tallies
from torch_lot.solvers.low_rank.side import Side


class Clusters(NamedTuple):
    """The `field` and `bias` that assign the points, the slope there, and what the last of the `passes` gained."""

    field: Tensor
    bias: Tensor
    gradient: Tensor
    within: Tensor
    gain: Tensor
    passes: Tensor


def own_gradient(problem: LowRankProblem, means: Tensor) -> Tensor:
    """With no cost, the problem is x against itself under minus the product of its features."""
    return -means if problem.cost is None else problem.backend[product](problem.cost, means)


def lloyd(
    problem: LowRankProblem, gradient: Tensor, within: Tensor, value: Number, slack: Number, noise: Number
) -> Clusters:
    """Reassign x's points, from components with this slope, until a pass gains only `slack`.

    Costs that differ by less than `noise` tie, and share the point.
    """
    options, side, zero = problem.options, problem.x, torch.zeros_like(within)
    slack, noise = (as_tensor(number, within[..., :1, :]) for number in (slack, noise))
    relaxation = Relaxation(noise, noise, 0.0)  # unused without rho
    field, bias, gain, passes = gradient, within, torch.full_like(slack, torch.inf), torch.zeros_like(slack)
    for _ in range(options.budget):
        is_open = gain > slack
        field, bias = (gradient / -noise).where(is_open, field), problem.shut(within / (2 * noise)).where(is_open, bias)
        logits = Logits(side.features, field, bias, zero)
        ((sums, _, moments, _),) = tallies(problem, [logits], [relaxation], False, True)
        assert moments is not None
        means = moments / sums
        gradient = own_gradient(problem, means)
        within = (means * gradient).sum(-1, keepdim=True)
        previous, value = value, sums.mT @ within
        gain, passes = (previous - value).nan_to_num(0.0).where(is_open, gain), passes + is_open
        if options.may_sync and not (gain > slack).any():
            break
    return Clusters(field, bias, gradient, within, gain, passes)


def kmeans(
    cloud: DenseCost | Tensor,
    weights: Tensor,
    gradient: Tensor,
    steps: int,
    alive: Tensor | None = None,
    backend: Chain = TORCH,
) -> Clusters:
    """`steps` of `lloyd` on a `cloud` of squared distances, or of features `(..., d, n)` that are about 1 in size.

    The `gradient` is each seed's distances to the points or, with features, minus the seed.
    """
    cost, features = (cloud, None) if isinstance(cloud, DenseCost) else (None, cloud)
    within = gradient.square().sum(-1, keepdim=True) * (-1 if cost is None else 0)
    side, count = Side(weights, weights, weights, features, torch.inf), weights.shape[-1]
    options = LowRankOptions(rank=gradient.shape[-2], tol=None, max_iter=steps)
    problem = LowRankProblem(side, side, cost, within, alive, (count, count), options, ALONE, backend, within)
    # Dividing by a power of two is exact, so only equal costs tie.
    return backend[lloyd](problem, gradient, within, 0.0, -torch.inf, torch.finfo(torch.float32).eps ** 2)
