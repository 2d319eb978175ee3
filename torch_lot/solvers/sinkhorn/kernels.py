"""The kernel exp((f + g - C) / epsilon), in memory when it fits and recomputed when it does not."""

import torch
from torch import Tensor

from torch_lot._device import exponent_floor
from torch_lot.costs.operator import CostOperator, Gibbs, gibbs_logits
from torch_lot.solvers.sinkhorn import tuning

# Stands for log 0 where an infinity would turn into NaN.
LOG_ZERO = -1e30


class Kernel:
    """Reduces through the cost operator: on tiles, or in KeOps."""

    def __init__(self, cost: CostOperator, f: Tensor, g: Tensor, epsilon: Tensor, a: Tensor, b: Tensor) -> None:
        self.cost, self.weights = cost, (a, b)
        self.gibbs = Gibbs(f, g, torch.zeros_like(f), torch.zeros_like(g), epsilon)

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

    def __init__(self, cost: CostOperator, f: Tensor, g: Tensor, epsilon: Tensor, a: Tensor, b: Tensor) -> None:
        super().__init__(cost, f, g, epsilon, a, b)
        logits = cost._fill(gibbs_logits, *self.gibbs.packed())
        row_peaks = logits.amax(-1, keepdim=True)
        column_peaks = logits.sub_(row_peaks).amax(-2, keepdim=True)
        self._floor = exponent_floor(logits.dtype)
        self._matrix = logits.sub_(column_peaks).clamp_min_(self._floor - tuning.LARGEST).exp_()
        self._peaks = row_peaks[..., 0], column_peaks[..., 0, :]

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


def build(cost: CostOperator, f: Tensor, g: Tensor, epsilon: Tensor, a: Tensor, b: Tensor) -> Kernel:
    return (StoredKernel if cost._is_storable else Kernel)(cost, f, g, epsilon, a, b)
