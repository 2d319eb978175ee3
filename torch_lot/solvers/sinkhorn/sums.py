"""Sums over the matrix exp((f + g - C) / epsilon) in torch: in memory when it fits, and recomputed when it does not."""

import torch
from torch import Tensor

from torch_lot._runtime.device import least_log_share, point_tiles
from torch_lot.costs import tiling
from torch_lot.solvers.sinkhorn import gibbs, tuning
from torch_lot.solvers.sinkhorn.gibbs import Gibbs, log_weights
from torch_lot.solvers.sinkhorn.problem import SinkhornProblem


class LazySums:
    """Reduces through the backend: on tiles, or in KeOps."""

    def __init__(self, problem: SinkhornProblem, f: Tensor, g: Tensor, epsilon: Tensor) -> None:
        self.problem, self.gibbs = problem, Gibbs(f, g, torch.zeros_like(f), torch.zeros_like(g), epsilon)

    def log_sums(self, side: int, log_scaling: Tensor) -> Tensor:
        """For each point of `side`, the log of its sum over the other side's scaled weights."""
        problem = self.problem
        cost, matrix, other = (
            (problem.cost.T, self.gibbs.T, problem.a) if side else (problem.cost, self.gibbs, problem.b)
        )
        return problem.backend[gibbs.log_sums](cost, matrix._replace(v=log_scaling + log_weights(other)))

    def within_range(self, v: Tensor) -> Tensor:
        return v

    def drift(self, v: Tensor) -> Tensor:
        """How far `v` is from the one that the matrix is exact for."""
        return torch.zeros_like(v[..., :1])

    def rebuild(self, v: Tensor) -> None:
        pass


class StoredSums(LazySums):
    """Exponentiates once, so that an iteration is two matrix-vector products.

    Every row and column is scaled to peak at 1, so that none underflows however small epsilon is.
    """

    def __init__(self, problem: SinkhornProblem, f: Tensor, g: Tensor, epsilon: Tensor) -> None:
        super().__init__(problem, f, g, epsilon)
        self.matrix, self._least = f.new_empty(problem.cost.shape), least_log_share(f.dtype)
        # The peaks must be where the mass is, and not at a column of tiny weight.
        self.log_b = problem.b.where(problem.b > 0, problem.b.amax(-1, keepdim=True)).log()
        self._counted = (problem.b > 0).to(f.dtype), problem.a
        self.rebuild(self.gibbs.v)

    def rebuild(self, v: Tensor) -> None:
        tiling.fill(self.problem.cost, gibbs.logits, *self.gibbs._replace(v=v + self.log_b).packed(), out=self.matrix)
        # Band by band, so that each is read from memory once for several operations.
        bands = [self.matrix[..., run, :] for run in point_tiles(self.matrix.shape[-2], v)]
        row_peaks, column_peaks = [], []
        for band in bands:
            row_peaks.append(band.amax(-1, keepdim=True))
            column_peaks.append(band.sub_(row_peaks[-1]).amax(-2))
        peaks = torch.stack(column_peaks).amax(0)
        for band in bands:
            band.sub_(peaks[..., None, :]).clamp_min_(self._least - 2 * tuning.REBUILD).exp_()
        self._origin, self.peaks = v, (torch.cat(row_peaks, -2)[..., 0], peaks - v - self.log_b)

    def within_range(self, v: Tensor) -> Tensor:
        return v.clamp(self._origin - 2 * tuning.REBUILD, self._origin + 2 * tuning.REBUILD)

    def drift(self, v: Tensor) -> Tensor:
        return (v - self._origin).abs().amax(-1, keepdim=True)

    def log_sums(self, side: int, log_scaling: Tensor) -> Tensor:
        logits = log_scaling + (self.peaks[0] if side else self.peaks[1] + self.log_b)
        peak = logits.amax(-1, keepdim=True)
        terms = (logits - peak).clamp_min_(self._least).exp_() * self._counted[side]
        sums = (terms[..., None, :] @ self.matrix)[..., 0, :] if side else (self.matrix @ terms[..., None])[..., 0]
        return sums.clamp_min_(torch.finfo(sums.dtype).tiny).log_() + (peak + self.peaks[side])
