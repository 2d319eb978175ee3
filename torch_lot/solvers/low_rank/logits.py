"""From one side's logits to its factor, and the sums over its points that the descent needs."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.backend import TORCH, Chain
from torch_lot._runtime.device import least_log_share, point_tiles, widest_float
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.side import Side


class Logits(NamedTuple):
    """field @ features + bias + correction, of shape `(..., r, n)`. With no features, `field` is that large."""

    features: Tensor | None
    field: Tensor
    bias: Tensor
    correction: Tensor

    @property
    def is_storable(self) -> bool:
        return self.features is None or self.bias.numel() * self.features.shape[-1] <= tuning.STORED_LOGITS

    def tiles(self) -> list[tuple[slice, "Logits"]]:
        """Runs of points, each with its logits."""
        if self.features is None or self.is_storable:
            return [(slice(None), self)]
        runs = point_tiles(self.features.shape[-1], self.bias)
        return [(run, self._replace(features=self.features[..., run])) for run in runs]


# The shares `(..., r, n)` of a factor, or the `Logits` that they come from.
ShareSource = tuple[Any, ...]


class Relaxation(NamedTuple):
    """What sets a point's mass under `rho`: the logits' inverse temperature, the cost `tilt` moved to the
    other side so that both have one total mass, and the user's `epsilon`."""

    sharpness: Tensor
    tilt: Tensor
    epsilon: float

    def rate(self, rho: float) -> Tensor:
        """A point's mass is its weight times exp(this x its gain).

        The mass is never more sensitive than the shares are. So a small `rho` is annealed with the temperature.
        """
        return self.sharpness.clamp(max=1 / (rho + self.epsilon))


class Tally(NamedTuple):
    """Sums over one side's points.

    Attributes:
        sums, gram, moments: Q^T 1, Q^T diag(1 / mass) Q, and Q^T features (Q^T itself with no features).
        penalty: the entropy of Q, and with `rho` the offsets and the marginal's penalty.
    """

    sums: Tensor
    gram: Tensor | None = None
    moments: Tensor | None = None
    penalty: Tensor | None = None


def softmax(logits: Logits, with_totals: bool = False) -> tuple[Tensor, Tensor | None]:
    """Each point's shares of the components, free of denormals; and, if asked for, the log-sum-exp."""
    features, field, bias, correction = logits
    values = field + bias if features is None else (field @ features).add_(bias)
    # The peak goes first, so that a small correction is not rounded away.
    peak = values.amax(-2, keepdim=True)
    values.sub_(peak).add_(correction)
    if not with_totals and not values.is_cpu:  # fewer launches, where denormals cost nothing
        return values.softmax(-2).clamp_min_(math.exp(least_log_share(values.dtype))), None
    corrected_peak = values.amax(-2, keepdim=True)
    totals = values.sub_(corrected_peak).clamp_min_(least_log_share(values.dtype)).exp_().sum(-2, keepdim=True)
    return values.div_(totals), totals.log().add_(corrected_peak).add_(peak) if with_totals else None


def share_source(logits: Logits, backend: Chain) -> ShareSource:
    """What a finished factor keeps: its shares, if they are quicker to read than to make again."""
    return (backend[softmax](logits)[0],) if logits.is_storable else tuple(logits)


def share_tiles(source: ShareSource, backend: Chain = TORCH) -> Iterator[tuple[slice, Tensor]]:
    """Runs of points, each with its shares."""
    if len(source) == 1:
        return iter([(slice(None), source[0])])
    return ((run, backend[softmax](tile)[0]) for run, tile in Logits(*source).tiles())


def log_mass_ratio(side: Side, log_totals: Tensor, relaxation: Relaxation, run: slice = slice(None)) -> Tensor:
    """log(mass / weight) for the mass that is best at each point's soft minimum cost."""
    sharpness, tilt, epsilon = relaxation
    gain = log_totals / sharpness - side.offsets[..., run] + tilt
    if epsilon > 0:
        weights = side.weights[..., run]
        gain -= epsilon * weights.where(weights > 0, 1).log()
    limit = -least_log_share(gain.dtype)
    return (gain * relaxation.rate(side.rho)).clamp(-limit, limit)


def kl_density(log_ratio: Tensor) -> Tensor:
    """KL(m | a) for each unit of a, from log(m / a), without cancellation when m is near a."""
    return log_ratio * log_ratio.exp() - log_ratio.expm1()


def masses(side: Side, log_totals: Tensor | None, relaxation: Relaxation, run: slice) -> tuple[Tensor, Tensor | None]:
    """The mass of each point of `run` and, with `rho`, what that mass adds to the objective."""
    weights = side.weights[..., run]
    if not side.is_relaxed:
        return weights, None
    assert log_totals is not None
    log_ratio = log_mass_ratio(side, log_totals, relaxation, run)
    mass = weights * log_ratio.exp()
    return mass, (mass * side.offsets[..., run] + side.rho * weights * kl_density(log_ratio)).sum(-1, keepdim=True)


def tally(side: Side, logits: Logits, relaxation: Relaxation, with_gram: bool, with_moments: bool) -> Tally:
    """One pass over this process's points. The penalty comes with the moments, if there is one."""
    totals: list[Tensor | None] = []
    for run, tile in logits.tiles():
        shares, log_totals = softmax(tile, side.is_relaxed)
        mass, penalty = masses(side, log_totals, relaxation, run)
        factor, moments = shares * mass, None
        if with_moments:
            moments = factor if tile.features is None else factor @ tile.features.mT
            if relaxation.epsilon > 0:
                entropy = relaxation.epsilon * (torch.xlogy(factor, factor) - factor).sum((-2, -1), keepdim=True)
                penalty = entropy if penalty is None else penalty + entropy
        gram = factor @ shares.mT if with_gram else None
        parts = [factor.sum(-1, keepdim=True), gram, moments, penalty if with_moments else None]
        # Running sums: a list of small results would keep the heap from reusing the freed tiles.
        totals = [*map(_added, totals, parts)] if totals else parts
    return Tally._make(None if total is None else total.to(logits.bias.dtype) for total in totals)


def _added(total: Tensor | None, part: Tensor | None) -> Tensor | None:
    return None if total is None or part is None else total.to(widest_float(total.device)).add_(part)
