"""A factor as a softmax: Q^T = mass * softmax(field @ features + bias + correction) over the components.

For a factored cost the field is r x d, so the factor itself need never be stored.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._device import exponent_floor, tile_entries, widest_float
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.operator import CostOperator, Gibbs
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.side import Side


def peaked_logits(features: Tensor | None, field: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
    """Logits less their peak at each point, so that a small correction is not rounded away; and the peak."""
    logits = field + bias if features is None else (field @ features).add_(bias)
    peak = logits.amax(-2, keepdim=True)
    return logits.sub_(peak), peak


def softmax_(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The softmax over components, in place and free of denormals, and the log-sum-exp."""
    peak = logits.amax(-2, keepdim=True)
    total = logits.sub_(peak).clamp_min_(exponent_floor(logits.dtype)).exp_().sum(-2, keepdim=True)
    return logits.div_(total), total.log_().add_(peak)


def tile_width(bias: Tensor) -> int:
    return max(tile_entries(bias.device) // bias.numel(), 64)


class Tile(NamedTuple):
    """Some points' `shares` `(..., r, k)` of each component, and their `log_ratio` of mass to weight."""

    columns: slice
    shares: Tensor
    mass: Tensor
    log_ratio: Tensor | None
    logsumexp: Tensor


class Logits:
    """One side's logits at inverse temperature `sharpness`, before the projection corrects their bias."""

    def __init__(self, side: Side, field: Tensor, bias: Tensor, sharpness: Tensor, epsilon: float) -> None:
        self.side, self.field, self.bias, self.sharpness, self.epsilon = side, field, bias, sharpness, epsilon
        self.is_stored = side.features is None or bias.numel() * side.weights.shape[-1] <= tuning.STORED_LOGITS

    @cached_property
    def _stored(self) -> tuple[Tensor, Tensor]:
        return peaked_logits(self.side.features, self.field, self.bias)

    @cached_property
    def for_keops(self) -> tuple[CostOperator, Gibbs]:
        """Minus the logits as a cost, and the `Gibbs` matrix of its shares before any correction."""
        assert self.side.features is not None
        matrix = FactoredCost(self.side.features.mT, -self.field)._on_backend("keops")
        zeros, bias = torch.zeros_like(self.side.weights[..., 0, :]), self.bias[..., 0]
        gibbs = Gibbs(zeros, bias, zeros, torch.zeros_like(bias), torch.ones_like(zeros[..., :1]))
        return matrix, gibbs._replace(f=-matrix._logsumexp(gibbs))

    def tiles(self, correction: Tensor, tilt: Tensor) -> Iterator[Tile]:
        if self.is_stored:
            logits, peak = self._stored
            yield self._tile(slice(None), logits + correction, peak, tilt)
            return
        width = tile_width(self.bias)
        for start in range(0, self.side.weights.shape[-1], width):
            yield self.tile_at(slice(start, start + width), correction, tilt)

    def tile_at(self, columns: slice, correction: Tensor, tilt: Tensor) -> Tile:
        assert self.side.features is not None
        logits, peak = peaked_logits(self.side.features[..., columns], self.field, self.bias)
        return self._tile(columns, logits.add_(correction), peak, tilt)

    def _tile(self, columns: slice, logits: Tensor, peak: Tensor, tilt: Tensor) -> Tile:
        shares, logsumexp = softmax_(logits)
        return self.weighed(columns, shares, logsumexp.add_(peak), tilt)

    def weighed(self, columns: slice, shares: Tensor, logsumexp: Tensor, tilt: Tensor) -> Tile:
        """Give each point its mass: its weight, or with `rho` what is best at its soft minimum cost."""
        side, weights = self.side, self.side.weights[..., columns]
        if not side.is_relaxed:
            return Tile(columns, shares, weights, None, logsumexp)
        gain = logsumexp / self.sharpness - side.offsets[..., columns] + tilt
        if self.epsilon > 0:
            gain -= self.epsilon * weights.where(weights > 0, 1).log()
        limit = -exponent_floor(gain.dtype)
        log_ratio = (gain / (side.rho + self.epsilon)).clamp(-limit, limit)
        return Tile(columns, shares, weights * log_ratio.exp(), log_ratio, logsumexp)


class Assignment:
    """The sums over all points, on all processes, that the descent needs from corrected logits.

    "sums" is Q^T 1, "moments" is Q^T features, "gram" is Q^T diag(1 / mass) Q, and "penalty" is the part of
    the objective that belongs to this side's points alone. The first pass also fetches `expected`,
    whether or not logits are stored: processes must exchange the same sums in the same order.
    """

    def __init__(self, logits: Logits, correction: Tensor, tilt: Tensor, expected: str) -> None:
        self.logits, self.correction, self.tilt = logits, correction, tilt
        self._totals: dict[str, Tensor] = {}
        self._kept: list[Tile] | None = None
        self._accumulate(*dict.fromkeys(["sums", expected]))

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._totals:
            self._accumulate(name)
        return self._totals[name]

    def _accumulate(self, *names: str) -> None:
        tiles = self._kept or self.logits.tiles(self.correction, self.tilt)
        if self.logits.is_stored:
            tiles = self._kept = list(tiles)
        # Running sums: a list of small results would pin the freed tiles between them in the heap.
        totals: dict[str, Tensor] = {}
        wide = widest_float(self.correction.device)
        for tile in tiles:
            for name in names:
                part = self._measure(name, tile)
                totals[name] = totals[name].add_(part) if name in totals else part if self._kept else part.to(wide)
        for name, total in totals.items():
            self._totals[name] = self.logits.side.pool.sum(total.to(self.correction.dtype))

    def _measure(self, name: str, tile: Tile) -> Tensor:
        features = self.logits.side.features
        if name == "sums":
            return tile.shares @ tile.mass.mT
        if name == "gram":
            return (tile.shares * tile.mass) @ tile.shares.mT
        if name == "penalty":
            return self._penalty(tile)
        if features is None:
            return tile.shares * tile.mass
        return ((features[..., tile.columns] * tile.mass) @ tile.shares.mT).mT

    def _penalty(self, tile: Tile) -> Tensor:
        """Leaves out epsilon <Q, logits>, which the caller has from the moments."""
        side, epsilon = self.logits.side, self.logits.epsilon
        terms = epsilon * (torch.xlogy(tile.mass, tile.mass) - tile.mass * (tile.logsumexp + 1))
        if tile.log_ratio is not None:
            terms += tile.mass * side.offsets[..., tile.columns]
            terms += side.rho * side.weights[..., tile.columns] * kl_density(tile.log_ratio)
        return terms.sum(-1, keepdim=True)


class KeOpsAssignment(Assignment):
    """The same sums from KeOps reductions over the matrix of logits."""

    def _accumulate(self, *names: str) -> None:
        side = self.logits.side
        for name in names:
            if name == "gram":
                stride = -(-side.weights.shape[-1] // tuning.HESSIAN_POINTS)
                tile = self.logits.tile_at(slice(None, None, stride), self.correction, self.tilt)
                local = stride * self._measure(name, tile)
            elif name == "penalty":
                local = self._penalty(self._reductions[0])
            else:
                local = self._reductions[1][..., -1:] if name == "sums" else self._reductions[1][..., :-1]
            self._totals[name] = side.pool.sum(local)

    @cached_property
    def _reductions(self) -> tuple[Tile, Tensor]:
        logits = self.logits
        matrix, gibbs = logits.for_keops
        points, zeros, peak = matrix._tensors[0], gibbs.u, -gibbs.f
        gibbs = gibbs._replace(v=self.correction[..., 0])
        rest = matrix._logsumexp(gibbs)
        tile = logits.weighed(slice(None), zeros, (peak + rest)[..., None, :], self.tilt)
        weighted = torch.nn.functional.pad(points, (0, 1), value=1.0) * tile.mass.mT
        totals = matrix.T._gibbs_matmul(gibbs._replace(u=-rest).T, weighted)
        least = math.exp(exponent_floor(totals.dtype))
        return tile, torch.cat([totals[..., :-1], totals[..., -1:].clamp(min=least)], -1)


def assign(logits: Logits, correction: Tensor, tilt: Tensor, expected: str) -> Assignment:
    return (KeOpsAssignment if logits.side.uses_keops else Assignment)(logits, correction, tilt, expected)


def kl_density(log_ratio: Tensor) -> Tensor:
    """KL(m | a) for each unit of a, from log(m / a), without cancellation when m is near a."""
    return log_ratio * log_ratio.exp() - log_ratio.expm1()
