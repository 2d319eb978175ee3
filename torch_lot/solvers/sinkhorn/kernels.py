"""The kernel exp((f + g - C) / epsilon), in memory when it fits and recomputed when it does not."""

import torch
from torch import Tensor

from torch_lot._device import exponent_floor, tile_entries
from torch_lot.costs.operator import CostOperator, Gibbs, gibbs_logits
from torch_lot.solvers.sinkhorn import tuning

# Stands for log 0 where an infinity would turn into NaN.
LOG_ZERO = -1e30


class Kernel:
    """Reduces through the cost operator: on tiles, or in KeOps."""

    def __init__(self, cost: CostOperator, gibbs: Gibbs, weights: tuple[Tensor, Tensor]) -> None:
        self.cost, self.gibbs, self.weights = cost, gibbs, weights

    def rebuilt(self, f: Tensor, g: Tensor, epsilon: Tensor) -> "Kernel":
        """The kernel of other potentials. It takes over this one's memory."""
        return Kernel(self.cost, _bare(f, g, epsilon), self.weights)

    def _facing(self, side: int, log_scaling: Tensor) -> tuple[CostOperator, Gibbs]:
        cost, gibbs = (self.cost.T, self.gibbs.T) if side else (self.cost, self.gibbs)
        return cost, gibbs._replace(v=log_scaling + self.weights[1 - side].log().clamp(min=LOG_ZERO))

    def log_sums(self, side: int, log_scaling: Tensor) -> Tensor:
        """For each point of `side`, the log of its kernel sum over the other side's scaled weights."""
        cost, gibbs = self._facing(side, log_scaling)
        return cost._logsumexp(gibbs)

    def average(self, side: int, log_scaling: Tensor, log_sums: Tensor, values: Tensor) -> Tensor:
        """For each point of `side`, the mean of `values` `(..., m, k)` under the terms of that sum."""
        cost, gibbs = self._facing(side, log_scaling)
        return cost._gibbs_matmul(gibbs._replace(u=-log_sums), values)


class StoredKernel(Kernel):
    """Exponentiates once, so that an iteration is two matrix-vector products.

    Every row and column is scaled to peak at 1, so that none underflows however small epsilon is.
    """

    def __init__(
        self, cost: CostOperator, gibbs: Gibbs, weights: tuple[Tensor, Tensor], buffer: Tensor | None = None
    ) -> None:
        super().__init__(cost, gibbs, weights)
        self._matrix = cost._fill(gibbs_logits, *gibbs.packed(), out=buffer)
        self._floor = exponent_floor(cost.dtype)
        # Band by band, so that each is read from memory once for several operations.
        bands = self._matrix.split(max(tile_entries(cost.device) // gibbs.g.numel(), 16), -2)
        row_peaks, column_peaks = [], []
        for band in bands:
            row_peaks.append(band.amax(-1, keepdim=True))
            column_peaks.append(band.sub_(row_peaks[-1]).amax(-2))
        self._peaks = torch.cat(row_peaks, -2)[..., 0], torch.stack(column_peaks).amax(0)
        for band in bands:
            band.sub_(self._peaks[1][..., None, :]).clamp_min_(self._floor - tuning.LARGEST).exp_()

    def rebuilt(self, f: Tensor, g: Tensor, epsilon: Tensor) -> Kernel:
        return StoredKernel(self.cost, _bare(f, g, epsilon), self.weights, self._matrix)

    def _terms(self, side: int, log_scaling: Tensor) -> tuple[Tensor, Tensor]:
        logits = log_scaling + self._peaks[1 - side]
        peak = logits.amax(-1, keepdim=True)
        return (logits - peak).clamp_min_(self._floor).exp_() * self.weights[1 - side], peak + self._peaks[side]

    def log_sums(self, side: int, log_scaling: Tensor) -> Tensor:
        terms, peaks = self._terms(side, log_scaling)
        sums = (terms[..., None, :] @ self._matrix)[..., 0, :] if side else (self._matrix @ terms[..., None])[..., 0]
        return sums.clamp_min_(torch.finfo(sums.dtype).tiny).log_() + peaks

    def average(self, side: int, log_scaling: Tensor, log_sums: Tensor, values: Tensor) -> Tensor:
        terms, peaks = self._terms(side, log_scaling)
        weighted = terms[..., None] * values
        sums = (weighted.mT @ self._matrix).mT if side else self._matrix @ weighted
        return sums * (peaks - log_sums).exp()[..., None]


def _bare(f: Tensor, g: Tensor, epsilon: Tensor) -> Gibbs:
    return Gibbs(f, g, torch.zeros_like(f), torch.zeros_like(g), epsilon)


def build(cost: CostOperator, f: Tensor, g: Tensor, epsilon: Tensor, a: Tensor, b: Tensor) -> Kernel:
    return (StoredKernel if cost._is_storable else Kernel)(cost, _bare(f, g, epsilon), (a, b))
