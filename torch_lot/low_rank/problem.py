"""The centred, unit-mass problem that the solver works on; its subsamples; and the sums of one pass over its points."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.choice import TORCH, Backend
from torch_lot._call.inputs import Inputs
from torch_lot._runtime.device import least_log_share, require_memory, widest_float
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.records import Pair
from torch_lot._runtime.sampling import compact, draw, take_columns
from torch_lot.costs.operators import CostOperator
from torch_lot.costs.passes import centred, product, stored, subsample
from torch_lot.low_rank import keops, tuning
from torch_lot.low_rank.factor import Logits
from torch_lot.low_rank.options import LowRankOptions


class Side(NamedTuple):
    """The points of x or of y that this process holds. Each tensor has them along its last dimension.

    Attributes:
        weights: `(..., 1, n)`, summing to 1 over all processes.
        offsets: `(..., 1, n)`, what centring took from each point's costs.
        leverage: `(..., 1, n)`, how large each point's centred costs are, squared.
        features: the centred cost factor `(..., d, n)`, or None if the solver works on the cost's entries.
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

    def means(self, factor: Tensor) -> Tensor:
        """Of the components of a dense `factor` `(..., r, n)`."""
        return (factor if self.features is None else factor @ self.features.mT) / factor.sum(-1, keepdim=True)


class Sums(NamedTuple):
    """What one pass gives of a side's factor Q.

    Attributes:
        masses: Q^T 1.
        moments: Q^T features, or with no features Q^T itself.
        gram: Q^T diag(1 / mass) Q.
        penalty: all of the objective that the centred cost leaves out: the offsets, the KL of `rho`, and the entropy.
    """

    masses: Tensor
    moments: Tensor
    gram: Tensor
    penalty: Tensor


def kl_density(log_ratio: Tensor) -> Tensor:
    """KL(m | a) for each unit of a, from log(m / a), without cancellation when m is near a."""
    return log_ratio * log_ratio.exp() - log_ratio.expm1()


class Problem(NamedTuple):
    """Two sides and the cost between them.

    Attributes:
        cost: the centred cost, or None if it is `sign` times the product of the sides' features.
        counts: the number of points a side, over all processes.
        is_lazy: whether KeOps makes the sums.
        may_widen: whether a descent that float32 cannot finish is made again in float64.
    """

    x: Side
    y: Side
    cost: CostOperator | None
    counts: tuple[int, int]
    rank: int
    options: LowRankOptions
    pool: Pool = ALONE
    backend: Backend = TORCH
    is_lazy: bool = False
    may_widen: bool = False
    sign: float = 1.0

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.x, self.y

    def field(self, side: int, partners: Tensor) -> Tensor:
        """From the other side's means: this times a side's features, if any, is its mean cost to each component."""
        if self.cost is None:
            return partners if self.sign == 1 else self.sign * partners
        return product(self.cost.T if side else self.cost, partners, backend=self.backend)

    def fields(self, means: Pair) -> Pair:
        return self.field(0, means[1]), self.field(1, means[0])

    def dense_cost(self) -> Tensor:
        if self.cost is not None:
            return self.cost.to_dense()
        assert self.x.features is not None and self.y.features is not None
        return self.sign * self.x.features.mT @ self.y.features

    def total(self, per_point: Tensor) -> Tensor:
        return self.pool.sum(per_point.sum(-1, keepdim=True))

    def subsample(self, size: int, seed: int) -> "Problem":
        """At most about `size` weighted points a side, with no padding between them, whole on every process."""
        length = min(size, max(self.counts))
        x, y = (
            side.take(*subsample(side.weights, side.leverage, size, length, seed, self.pool, backend=self.backend))
            for side in self.sides
        )
        if self.pool.group is not None:
            x, y = x.gathered(self.pool), y.gathered(self.pool)
        cost = None if self.cost is None else stored(self.cost.take(x.drawn, y.drawn), backend=self.backend)
        return self._replace(x=x, y=y, cost=cost, counts=(length, length), pool=ALONE)

    def lifted(self, sample: "Problem", means: Pair) -> Pair:
        """`means` on a `sample` of this problem, as means on all its points."""
        if self.cost is None or sample is self:
            return means
        x, y = (
            own.new_zeros(*own.shape[:-1], count).scatter_add_(-1, side.drawn[..., None, :].expand_as(own), own)
            for own, side, count in zip(means, sample.sides, self.counts, strict=True)
            if side.drawn is not None
        )
        return x, y

    def rate(self, side: Side, temperature: Tensor) -> Tensor:
        """A point's mass falls as exp(-this x its cost). A small `rho` is annealed with the temperature."""
        return 1 / temperature.clamp(min=side.rho + self.options.epsilon)

    def masses(self, side: Side, logits: Logits, temperature: Tensor) -> Pair:
        """The mass of each point, 1 in all, that is best at its soft minimum cost; and the log of mass / weight."""
        if not side.is_relaxed:
            return side.weights, torch.zeros_like(temperature)
        if self.is_lazy:
            log_totals = keops.log_totals(logits)
        else:
            log_totals = torch.cat([tile.softmax()[1] for _, tile in logits.tiles()], -1)
        log_weights = side.weights.log()
        gains = temperature * log_totals - side.offsets - self.options.epsilon * log_weights.nan_to_num(0, 0, 0)
        gains = (gains * self.rate(side, temperature)).where(side.weights > 0, 0)
        log_total = self.pool.gather((gains + log_weights).logsumexp(-1, keepdim=True), -1).logsumexp(-1, keepdim=True)
        log_ratios = (gains - log_total).where(side.weights > 0, 0).clamp(min=least_log_share(gains.dtype))
        # Where the gains are large, that total was rounded.
        log_ratios = log_ratios - self.total((log_ratios + log_weights).exp()).log()
        return (log_ratios + log_weights).exp(), log_ratios

    def sums(self, logits: list[Logits], temperature: Tensor, is_hard: bool = False) -> list[Sums]:
        """One pass over x and, if it has logits, over y. If it `is_hard`, each point has one component, and no Gram."""
        found = []
        for side, own in zip(self.sides, logits, strict=False):
            masses, log_ratios = self.masses(side, own, temperature)
            penalty = (masses * side.offsets).sum(-1, keepdim=True)
            if side.is_relaxed:
                penalty = penalty + side.rho * (side.weights * kl_density(log_ratios)).sum(-1, keepdim=True)
            sums = keops.sums if self.is_lazy else _tiled_sums
            *parts, entropy = sums(own, masses, is_hard, with_entropy=self.options.epsilon > 0)
            if self.options.epsilon > 0:
                penalty = penalty + self.options.epsilon * (entropy + masses.xlogy(masses).sum(-1, keepdim=True))
            found += [*parts, penalty]
        totals = self.pool.sum_all(*found)
        return [Sums(*totals[start : start + len(Sums._fields)]) for start in range(0, len(found), len(Sums._fields))]


def _tiled_sums(logits: Logits, masses: Tensor, is_hard: bool, with_entropy: bool) -> list[Tensor]:
    """The first three `Sums`, and that of mass x share x log share."""
    totals, nothing = None, logits.bias.new_zeros(())
    for points, tile in logits.tiles():
        if is_hard:
            values = tile.uncorrected()
            nearest = values.max(-2, keepdim=True).indices
            shares = values.zero_().scatter_(-2, nearest, 1.0)
        else:
            shares = tile.softmax()[0]
        factor = shares * masses[..., points]
        parts = [
            factor.sum(-1, keepdim=True),
            factor if tile.features is None else factor @ tile.features.mT,
            nothing if is_hard else factor @ shares.mT,
            factor.xlogy(shares).sum((-2, -1), keepdim=True) if with_entropy else nothing,
        ]
        wide = widest_float(masses.device)
        totals = parts if totals is None else [total.to(wide) + part for total, part in zip(totals, parts, strict=True)]
    return [total.to(masses.dtype) for total in totals or ()]


def pose(inputs: Inputs, options: LowRankOptions, with_features: bool = True) -> Problem:
    """Centre the cost and cap the rank. Call it under `no_grad`."""
    pool, backend, weights = inputs.pool, inputs.backend, (inputs.a.shares, inputs.b.shares)
    cost = inputs.cost.map(Tensor.detach)
    cost, *offsets, norms = centred(
        cost if cost.is_factored else stored(cost, backend=backend), *weights, backend, pool
    )
    counts, has_features = pool.count(*cost.shape[-2:]), cost.is_factored and with_features
    leverages = norms or (_probed(cost, weights[1]), _probed(cost.T, weights[0]))
    features = [rows.mT if has_features else None for rows in (cost.tensors[0], cost.tensors[-1])]
    x, y = (
        Side(weights[k].unsqueeze(-2), offsets[k].unsqueeze(-2), leverages[k], features[k], options.rhos[k])
        for k in (0, 1)
    )
    rank = options.rank if torch.is_tensor(options.fixed_g) else min(options.rank, *counts)
    start = min(start_size(rank), max(counts))
    entries = tuning.SQUARE_ARRAYS * rank**2 + tuning.COPIES * (start**2 + (0 if has_features else rank * sum(counts)))
    what = f"rank={options.rank} on {counts[0]:,} and {counts[1]:,} points"
    require_memory(inputs.valid.numel() * entries, x.weights, what, "Use a lower rank or a smaller batch.")
    is_lazy = has_features and backend.name == "keops" and rank > 1  # it would compile anew for an axis of length 1
    return Problem(
        x, y, None if has_features else cost, counts, rank, options, pool, backend, is_lazy, inputs.may_widen
    )


def _probed(cost: CostOperator, other_weights: Tensor) -> Tensor:
    sizes = cost.take(None, draw(other_weights, tuning.PROBES, 0)).to_dense().abs().mean(-1)[..., None, :]
    return (sizes / sizes.amax(-1, keepdim=True).clamp(min=torch.finfo(sizes.dtype).tiny)).square()


def start_size(rank: int) -> int:
    return max(tuning.START_POINTS, tuning.START_POINTS_PER_COMPONENT * rank)


def annealing_size(rank: int, width: int | None, count: int) -> int:
    """For clouds of up to `count` points with features of this `width`. It is `count` if a subsample would not pay."""
    least, most = tuning.POINTS_PER_COMPONENT
    each = most if width is None else min(max(tuning.POINTS_PER_DIMENSION * width, least), most)
    share = min(int(tuning.ANNEALING_SHARE * count), tuning.ANNEALING_POINTS_CEILING)
    size = max(tuning.ANNEALING_POINTS, each * rank, share)
    return size if 4 * size < 3 * count else count
