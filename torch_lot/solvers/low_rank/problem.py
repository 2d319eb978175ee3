"""The centred, unit-mass problem that the descent works on, and its subsamples."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_lot._device import require_memory
from torch_lot._inputs import Inputs
from torch_lot._pool import Pool
from torch_lot._sampling import compact, draw, thin
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.operator import CostOperator
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.side import Side

Pair = tuple[Tensor, Tensor]
# Columns that are probed to find the rows with extreme costs.
PROBES = 16


@dataclass(frozen=True)
class Problem:
    """Two sides and the cost between them.

    The descent sees a component only through its *means*: the mean of a side's features over it. A cost that
    does not factor has no features, and a component's means are then its distribution over the points.

    Attributes:
        cost: the centred cost between all points, or None if it is the product of the sides' features.
        floor: the least mass of each component. With `fixed_g`, its mass.
        alive: False for the components beyond an item's number of weighted points; None if there are none.
        counts: the number of points a side, over all processes.
    """

    x: Side
    y: Side
    cost: CostOperator | None
    floor: Tensor
    alive: Tensor | None
    counts: tuple[int, int]
    options: LowRankOptions

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.x, self.y

    @property
    def pool(self) -> Pool:
        return self.x.pool

    @property
    def rank(self) -> int:
        return self.floor.shape[-2]

    @cached_property
    def live_rank(self) -> Tensor | int:
        return self.rank if self.alive is None else self.alive.sum(-2, keepdim=True)

    @cached_property
    def _own_cost(self) -> CostOperator:
        assert self.cost is not None
        return self.cost._take(self.x.index, self.y.index)._cached()

    def least_count(self) -> Tensor:
        """The number of weighted points on the side that has fewer."""
        x, y = (self.pool.sum((side.weights > 0).sum(-1, keepdim=True)) for side in self.sides)
        return x.minimum(y)

    def gradients(self, means: Pair, source: "Problem | None" = None) -> Pair:
        """C R diag(1/g) and C^T Q diag(1/g), as coefficients of the features, from means on `source`."""
        if self.cost is None:
            return means[1], means[0]
        if source is None or source is self:
            forward = backward = self._own_cost
        else:
            forward = self.cost._take(self.x.index, source.y.index)
            backward = self.cost._take(source.x.index, self.y.index)
        return (forward @ means[1].mT).mT.contiguous(), (backward.T @ means[0].mT).mT.contiguous()

    def gradient_x(self, means_y: Tensor) -> Tensor:
        return means_y if self.cost is None else (self._own_cost @ means_y.mT).mT.contiguous()

    def dense_cost(self) -> Tensor:
        if self.x.features is None or self.y.features is None:
            return self._own_cost.to_dense()
        return self.x.features.mT @ self.y.features

    def subsample(self, size: int, seed: int) -> "Problem":
        """About `size` points a side, both padded to one length. Each process keeps its own."""
        length = min(size, max(self.counts))
        x, y = (
            side.take(*compact(thin(side.weights[..., 0, :], leverage, size, seed, self.pool), length))
            for side, leverage in zip(self.sides, self._leverages, strict=True)
        )
        return replace(self, x=x, y=y, counts=(length, length))

    def gathered(self) -> "Problem":
        """This subsample, whole on every process."""
        if self.pool.group is None:
            return self
        x, y = (side.gathered() for side in self.sides)
        return replace(self, x=x, y=y)

    @cached_property
    def _leverages(self) -> Pair:
        """How large each point's centred costs are, squared."""
        if self.x.features is not None and self.y.features is not None:
            return (self.x.features * self.x.features).sum(-2), (self.y.features * self.y.features).sum(-2)

        def probe(cost: CostOperator, other: Side) -> Tensor:
            sizes = cost._take(None, draw(other.weights[..., 0, :], PROBES, 0)).to_dense().abs().mean(-1)
            return (sizes / sizes.amax(-1, keepdim=True).clamp(min=torch.finfo(sizes.dtype).tiny)).square()

        return probe(self._own_cost, self.y), probe(self._own_cost.T, self.x)


def common_mass(inputs: Inputs, options: LowRankOptions) -> Tensor:
    """The mass `(..., 1)` to which both sides can be scaled without changing the unbalanced plan."""
    if options.balanced:
        return torch.ones_like(inputs.a.shares[..., :1])
    give_x, give_y = (1 / rho for rho in options.penalties)
    log_mass = (give_y * inputs.a.total.log() + give_x * inputs.b.total.log()) / (give_x + give_y)
    return log_mass.exp().to(inputs.a.shares.dtype)


def pose(inputs: Inputs, options: LowRankOptions, like: Problem | None = None) -> Problem:
    """Centre the cost and cap the rank, or take the components of the problem `like`."""
    pool, shares = inputs.pool, (inputs.a.shares, inputs.b.shares)
    cost = inputs.cost._map(Tensor.detach)._cached()
    centred, *offsets = cost._centred(*shares, pool)
    assert isinstance(centred, CostOperator)
    counts = pool.count(*cost.shape[-2:])
    rank = options.rank if isinstance(options.fixed_g, Tensor) else min(options.rank, *counts)

    # A constant step starts from factors of any form, which features cannot express.
    has_features = isinstance(centred, FactoredCost) and options.is_adaptive
    features = [tensor.mT.contiguous() for tensor in centred._tensors] if has_features else [None, None]
    # Entropy is not homogeneous: scaling Q, R and g to unit mass moves a constant into the cost.
    rescaling = 1.5 * options.epsilon * common_mass(inputs, options).log()
    keops = has_features and getattr(centred, "_uses_keops", False)
    x, y = (
        Side(weights[..., None, :], feature, (offset + rescaling)[..., None, :], rho, pool, keops)
        for weights, feature, offset, rho in zip(shares, features, offsets, options.penalties, strict=True)
    )
    if like is not None:
        return replace(like, x=x, y=y, cost=None if has_features else centred, counts=counts, options=options)

    entries = 24 * rank**2 + (0 if has_features else 8 * rank * sum(counts))
    what = f"rank={options.rank} on {counts[0]:,} and {counts[1]:,} points"
    require_memory(math.prod(cost.shape[:-2]) * entries, shares[0], what, "Use a lower rank.")
    floor, alive = _components(inputs, options, rank)
    return Problem(x, y, None if has_features else centred, floor, alive, counts, options)


def _components(inputs: Inputs, options: LowRankOptions, rank: int) -> tuple[Tensor, Tensor | None]:
    shares = inputs.a.shares
    ones = shares.new_ones(*shares.shape[:-1], rank, 1)
    if isinstance(options.fixed_g, Tensor):
        g = options.fixed_g.detach().to(shares)[:, None]
        return ones * g / g.sum(), None
    if options.fixed_g:
        return ones / rank, None
    floor = ones * (0.0 if options.projection == "ibp" else options.alpha)
    if inputs.a.given is None and inputs.b.given is None:
        return floor, None
    weighted_x, weighted_y = (inputs.pool.sum((side.shares > 0).sum(-1)) for side in (inputs.a, inputs.b))
    alive = torch.arange(rank, device=shares.device)[:, None] < weighted_x.minimum(weighted_y)[..., None, None]
    return floor * alive, alive
