"""The centred, unit-mass problem that the descent works on, and its subsamples."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import fits_whole, require_memory
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.sampling import compact, draw, take_columns
from torch_lot.costs.dense import DenseCost
from torch_lot.costs.operator import CostOperator
from torch_lot.solvers.low_rank import tuning

if TYPE_CHECKING:
    from torch_lot._backends.interface import Backend
    from torch_lot._frontend.inputs import Inputs
    from torch_lot.solvers.low_rank.options import LowRankOptions


class Side(NamedTuple):
    """The points of x or of y that this process holds. Each tensor has them along its last dimension.

    Attributes:
        weights: `(..., 1, n)`, summing to 1 over all processes.
        offsets: `(..., 1, n)`, what centring took from each point's costs.
        leverage: `(..., 1, n)`, how large each point's centred costs are, squared.
        features: the centred cost factor `(..., d, n)`, or None if the descent works on the cost's entries.
        rho: the penalty on this side's marginal; infinite if it must hold.
        drawn: which points of the cloud that it was drawn from a subsample holds.
    """

    weights: Tensor
    offsets: Tensor
    leverage: Tensor
    features: Tensor | None
    rho: float
    drawn: Tensor | None = None

    @property
    def is_relaxed(self) -> bool:
        return math.isfinite(self.rho)

    def take(self, index: Tensor, weights: Tensor) -> "Side":
        features = None if self.features is None else take_columns(self.features, index)
        offsets, leverage = take_columns(self.offsets, index), take_columns(self.leverage, index)
        return Side(weights[..., None, :], offsets, leverage, features, self.rho, index)

    def gathered(self, pool: Pool) -> "Side":
        """The weighted points of every process, which together fit in the length of one."""
        assert self.features is not None
        rows = pool.gather(torch.cat([self.weights, self.offsets, self.leverage, self.features], -2), -1)
        weights, offsets, leverage, features = rows.split([1, 1, 1, self.features.shape[-2]], -2)
        joined = Side(weights, offsets, leverage, features, self.rho)
        return joined.take(*compact(weights[..., 0, :], self.weights.shape[-1]))


class Problem(NamedTuple):
    """Two sides and the cost between them.

    Attributes:
        cost: the centred cost, or None if it is the product of the sides' features.
        floor: the least mass of each component. With `fixed_g`, its mass.
        alive: False for the components beyond an item's number of weighted points; None if there are none.
        counts: the number of points a side, over all processes.
        fine: the spread of the cost among near pairs; infinite if it is not known.
    """

    x: Side
    y: Side
    cost: CostOperator | None
    floor: Tensor
    alive: Tensor | None
    counts: tuple[int, int]
    options: "LowRankOptions"
    pool: Pool
    backend: "Backend"
    fine: Tensor

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.x, self.y

    @property
    def rank(self) -> int:
        return self.floor.shape[-2]

    def shut(self, bias: Tensor) -> Tensor:
        """`bias`, with the components that are not alive closed to every point."""
        return bias if self.alive is None else bias.where(self.alive, tuning.SHUT)

    def dense_cost(self) -> Tensor:
        if self.cost is not None:
            return self.cost.to_dense()
        assert self.x.features is not None and self.y.features is not None
        return self.x.features.mT @ self.y.features

    def subsample(self, size: int, seed: int) -> "Problem":
        """At most about `size` points a side, whole on every process."""
        x, y, cost = self.x._replace(drawn=None), self.y._replace(drawn=None), self.cost
        length, backend = min(size, max(self.counts)), self.backend.for_subsamples
        if max(self.counts) > size or self.pool.group is not None:
            x, y = (
                side.take(*self.backend.subsample(side.weights, side.leverage, size, length, seed, self.pool))
                for side in self.sides
            )
        if self.pool.group is not None:
            x, y = x.gathered(self.pool), y.gathered(self.pool)
        cost = None if cost is None else backend.stored(cost.take(x.drawn, y.drawn))
        counts = x.weights.shape[-1], y.weights.shape[-1]
        return self._replace(x=x, y=y, cost=cost, counts=counts, pool=ALONE, backend=backend)

    def on_host(self) -> "Problem":
        """This subsample in host memory, if its backend would rather have it there."""
        backend = self.backend.on_host
        if backend is None:
            return self
        x, y = (Side._make(part.cpu() if torch.is_tensor(part) else part for part in side) for side in self.sides)
        cost = None if self.cost is None else DenseCost.unchecked(self.cost.to_dense().cpu())
        alive = None if self.alive is None else self.alive.cpu()
        return self._replace(
            x=x, y=y, cost=cost, floor=self.floor.cpu(), alive=alive, backend=backend, fine=self.fine.cpu()
        )


def common_mass(inputs: "Inputs", options: "LowRankOptions") -> Tensor:
    """The mass `(..., 1, 1)` to which both sides can be scaled without changing the unbalanced plan."""
    if options.balanced:
        return inputs.a.shares.new_ones(*inputs.valid.shape, 1, 1)
    power_a, power_b = 1 / options.rhos[1], 1 / options.rhos[0]
    log_mass = (power_a * inputs.a.total.log() + power_b * inputs.b.total.log()) / (power_a + power_b)
    return log_mass.exp().to(inputs.a.shares.dtype)[..., None]


def pose(
    inputs: "Inputs", options: "LowRankOptions", like: Problem | None = None, fine: Tensor | None = None
) -> Problem:
    """Centre the cost and cap the rank, or take the components of the problem `like`."""
    pool, backend, weights = inputs.pool, inputs.backend, (inputs.a.shares, inputs.b.shares)
    cost, row, column, norms = backend.stored(inputs.cost.map(Tensor.detach)).centred(*weights, backend, pool)
    counts = pool.count(*cost.shape[-2:])
    if norms is None:
        norms = _probed(cost, weights[1]), _probed(cost.T, weights[0])
    # A constant step starts from factors of any form, which features cannot express.
    has_features = cost.factored is not None and options.is_adaptive
    features = [rows.mT if has_features else None for rows in (cost.tensors[0], cost.tensors[-1])]
    offsets = [row.unsqueeze(-2), column.unsqueeze(-2)]
    if options.epsilon > 0 and not options.balanced:
        # Scaling Q, R and g to unit mass leaves three logarithms of the mass, which the two sides share.
        offsets = [side + 3 / 2 * options.epsilon * common_mass(inputs, options).log() for side in offsets]
    x, y = (Side(weights[k].unsqueeze(-2), offsets[k], norms[k], features[k], options.rhos[k]) for k in (0, 1))
    if like is not None:
        return like._replace(x=x, y=y, cost=None if has_features else cost, counts=counts, options=options)

    rank = options.rank if torch.is_tensor(options.fixed_g) else min(options.rank, *counts)
    entries = tuning.SQUARE_ARRAYS * rank**2 + (0 if has_features else tuning.COPIES * rank * sum(counts))
    what = f"rank={options.rank} on {counts[0]:,} and {counts[1]:,} points"
    require_memory(inputs.valid.numel() * entries, row, what, "Use a lower rank.")
    floor, alive = _components(inputs, options, rank)
    fine = torch.full_like(floor[..., :1, :], torch.inf) if fine is None else fine
    return Problem(x, y, None if has_features else cost, floor, alive, counts, options, pool, backend, fine)


def in_smaller_form(problem: Problem) -> Problem:
    """The problem on its cost matrix, if that has under half the entries of its features."""
    (n, m), left, right = problem.counts, problem.x.features, problem.y.features
    if left is None or right is None or problem.pool.group is not None or 2 * n * m >= (n + m) * left.shape[-2]:
        return problem
    if not fits_whole(torch.Size((*left.shape[:-2], n, m))):
        return problem
    x, y = (side._replace(features=None) for side in problem.sides)
    return problem._replace(x=x, y=y, cost=DenseCost.unchecked(problem.backend.inner_products(left, right)))


def _probed(cost: CostOperator, other_weights: Tensor) -> Tensor:
    sizes = cost.take(None, draw(other_weights, tuning.PROBES, 0)).to_dense().abs().mean(-1)[..., None, :]
    return (sizes / sizes.amax(-1, keepdim=True).clamp(min=torch.finfo(sizes.dtype).tiny)).square()


def _components(inputs: "Inputs", options: "LowRankOptions", rank: int) -> tuple[Tensor, Tensor | None]:
    shares, shape = inputs.a.shares, (*inputs.valid.shape, rank, 1)
    if isinstance(options.fixed_g, Tensor):
        g = options.fixed_g.detach().to(shares)[:, None]
        return shares.new_ones(shape) * g / g.sum(), None
    if options.fixed_g:
        return shares.new_full(shape, 1 / rank), None
    floor = shares.new_full(shape, 0.0 if options.projection == "ibp" else options.alpha)
    if inputs.a.given is None and inputs.b.given is None:
        return floor, None
    weighted_x, weighted_y = inputs.pool.sum_all(*((side.shares > 0).sum(-1) for side in (inputs.a, inputs.b)))
    alive = torch.arange(rank, device=shares.device)[:, None] < weighted_x.minimum(weighted_y)[..., None, None]
    return floor * alive, alive
