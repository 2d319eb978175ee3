"""The centred, unit-mass problem that the descent works on, and its subsamples."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.backend import Chain
from torch_lot._runtime.device import fits_whole, require_memory
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.records import sent
from torch_lot._runtime.sampling import draw, subsample
from torch_lot.costs.dense import DenseCost
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.operator import CostOperator
from torch_lot.costs.passes import centred, multiplied_out, stored
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.side import Side
from torch_lot.solvers.tuning import LOG_ZERO


class LowRankProblem(NamedTuple):
    """Two sides and the cost between them.

    Attributes:
        cost: the centred cost, or None if it is the product of the sides' features.
        floor: the least mass of each component. With `fixed_g`, its mass.
        alive: False for the components beyond an item's number of weighted points; None if there are none.
        counts: the number of points a side, over all processes.
        fine: the spread of the cost among near pairs; infinite if it is not known.
        may_have_atoms: False once a search has found no tight clusters.
    """

    x: Side
    y: Side
    cost: CostOperator | None
    floor: Tensor
    alive: Tensor | None
    counts: tuple[int, int]
    options: LowRankOptions
    pool: Pool
    backend: Chain
    fine: Tensor
    may_have_atoms: bool = True

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.x, self.y

    @property
    def rank(self) -> int:
        return self.floor.shape[-2]

    def shut(self, bias: Tensor) -> Tensor:
        """`bias`, with the components that are not alive closed to every point."""
        return bias if self.alive is None else bias.where(self.alive, LOG_ZERO)

    def dense_cost(self) -> Tensor:
        if self.cost is not None:
            return self.cost.to_dense()
        assert self.x.features is not None and self.y.features is not None
        return self.x.features.mT @ self.y.features

    def subsample(self, size: int, seed: int) -> "LowRankProblem":
        """At most about `size` points a side, whole on every process."""
        x, y, cost = self.x._replace(drawn=None), self.y._replace(drawn=None), self.cost
        length = min(size, max(self.counts))
        if max(self.counts) > size or self.pool.group is not None:
            x, y = (
                side.take(*self.backend[subsample](side.weights, side.leverage, size, length, seed, self.pool))
                for side in self.sides
            )
        if self.pool.group is not None:
            x, y = x.gathered(self.pool), y.gathered(self.pool)
        cost = None if cost is None else self.backend[stored](cost.take(x.drawn, y.drawn))
        counts = x.weights.shape[-1], y.weights.shape[-1]
        return self._replace(x=x, y=y, cost=cost, counts=counts, pool=ALONE)

    def on_host(self) -> "LowRankProblem":
        """This subsample in host memory, if its backend leaves small work to the host."""
        backend = self.backend.on_host
        if backend is None:
            return self
        matrix = None if self.cost is None else self.cost.to_dense()
        x, y, matrix, floor, alive, fine = sent(
            (*self.sides, matrix, self.floor, self.alive, self.fine), torch.device("cpu")
        )
        cost = None if matrix is None else DenseCost.unchecked(matrix)
        return self._replace(x=x, y=y, cost=cost, floor=floor, alive=alive, backend=backend, fine=fine)


def common_mass(inputs: Inputs, options: LowRankOptions) -> Tensor:
    """The mass `(..., 1, 1)` to which both sides can be scaled without changing the unbalanced plan."""
    if options.balanced:
        return inputs.a.shares.new_ones(*inputs.valid.shape, 1, 1)
    power_a, power_b = 1 / options.rhos[1], 1 / options.rhos[0]
    log_mass = (power_a * inputs.a.total.log() + power_b * inputs.b.total.log()) / (power_a + power_b)
    return log_mass.exp().to(inputs.a.shares.dtype)[..., None]


def pose(
    inputs: Inputs, options: LowRankOptions, like: LowRankProblem | None = None, fine: Tensor | None = None
) -> LowRankProblem:
    """Centre the cost and cap the rank, or take the components of the problem `like`. Call it under `no_grad`."""
    pool, backend, weights = inputs.pool, inputs.backend, (inputs.a.shares, inputs.b.shares)
    cost = inputs.cost if inputs.cost.is_factored else backend[stored](inputs.cost.map(Tensor.detach))
    cost, row, column, norms = centred(cost, *weights, backend, pool)
    counts = pool.count(*cost.shape[-2:])
    if norms is None:
        norms = _probed(cost, weights[1]), _probed(cost.T, weights[0])
    # A constant step starts from factors of any form, which features cannot express.
    has_features = cost.is_factored and options.is_adaptive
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
    return LowRankProblem(x, y, None if has_features else cost, floor, alive, counts, options, pool, backend, fine)


def in_smaller_form(problem: LowRankProblem) -> LowRankProblem:
    """The problem on its cost matrix, if that has under half the entries of its features."""
    (n, m), left, right = problem.counts, problem.x.features, problem.y.features
    if left is None or right is None or problem.pool.group is not None or 2 * n * m >= (n + m) * left.shape[-2]:
        return problem
    if not fits_whole(torch.Size((*left.shape[:-2], n, m))):
        return problem
    x, y = (side._replace(features=None) for side in problem.sides)
    matrix = problem.backend[multiplied_out](FactoredCost.unchecked(left.mT, right.mT))
    return problem._replace(x=x, y=y, cost=DenseCost.unchecked(matrix))


def _probed(cost: CostOperator, other_weights: Tensor) -> Tensor:
    sizes = cost.take(None, draw(other_weights, tuning.PROBES, 0)).to_dense().abs().mean(-1)[..., None, :]
    return (sizes / sizes.amax(-1, keepdim=True).clamp(min=torch.finfo(sizes.dtype).tiny)).square()


def _components(inputs: Inputs, options: LowRankOptions, rank: int) -> tuple[Tensor, Tensor | None]:
    shares, shape = inputs.a.shares, (*inputs.valid.shape, rank, 1)
    if isinstance(options.fixed_g, Tensor):
        g = options.fixed_g.detach().to(shares)[:, None]
        return shares.new_ones(shape) * g / g.sum(), None
    if options.fixed_g:
        return shares.new_full(shape, 1 / rank), None
    floor = shares.new_full(shape, 0.0 if options.projection == "ibp" else options.alpha)
    if inputs.a.given is None and inputs.b.given is None:
        return floor, None
    weighted_x, weighted_y = inputs.pool.sum_all(*((side.shares > 0).sum(-1) for side in inputs.weights))
    alive = torch.arange(rank, device=shares.device)[:, None] < weighted_x.minimum(weighted_y)[..., None, None]
    return floor * alive, alive
