"""Sums over the Gibbs matrix exp((f + g - C) / epsilon): in memory when it fits, and recomputed when it does not."""

import torch
from torch import Tensor

from torch_lot._runtime.algebra import sinkhorn_scalings
from torch_lot._runtime.device import least_log_share
from torch_lot.costs import tiling
from torch_lot.sinkhorn import gibbs, tuning
from torch_lot.sinkhorn.gibbs import Gibbs, log_weights
from torch_lot.sinkhorn.problem import SinkhornProblem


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
        return gibbs.log_sums(cost, matrix._replace(v=log_scaling + log_weights(other)), backend=problem.backend)


class StoredSums(LazySums):
    """Exponentiates once, so that an iteration is two matrix-vector products. It holds while |v| <= 2 ABSORBING.

    Every row and column is scaled to peak at 1, so that none underflows however small epsilon is.
    """

    def __init__(self, problem: SinkhornProblem, f: Tensor, g: Tensor, epsilon: Tensor) -> None:
        super().__init__(problem, f, g, epsilon)
        # The peaks must be where the mass is, and not at a column of tiny weight.
        self.is_weighted = problem.b > 0
        log_b = problem.b.where(self.is_weighted, problem.b.amax(-1, keepdim=True)).log()
        logits = tiling.fill(problem.cost, gibbs.logits, *self.gibbs._replace(v=log_b).packed())
        row_peaks = logits.amax(-1, keepdim=True)
        column_peaks = logits.sub_(row_peaks).amax(-2, keepdim=True)
        self.matrix = logits.sub_(column_peaks).clamp_min_(least_log_share(f.dtype) - 2 * tuning.ABSORBING).exp_()
        self.peaks = row_peaks[..., 0], column_peaks[..., 0, :] - log_b
        # The columns' scaling is exp(v + this).
        self.shift = column_peaks[..., 0, :].where(self.is_weighted, -torch.inf)

    def log_sums(self, side: int, log_scaling: Tensor) -> Tensor:
        if side:
            sums = ((log_scaling + self.peaks[0]).exp_() * self.problem.a).unsqueeze(-2) @ self.matrix
        else:
            sums = (log_scaling + self.shift).exp_().unsqueeze(-2) @ self.matrix.mT
        return sums[..., 0, :].clamp_min_(torch.finfo(sums.dtype).tiny).log_().add_(self.peaks[side])

    def after_plain_iterations(self, v: Tensor, count: int, is_symmetric: bool) -> Tensor:
        found = v
        if is_symmetric:
            for turn in range(count):
                found = found.lerp(self.log_sums(0, found).neg_(), averaging(turn))
        else:
            a, b, start = (each.unsqueeze(-2) for each in (self.problem.a, self.problem.b, (v + self.shift).exp_()))
            found = sinkhorn_scalings(self.matrix, a, b, count, start=start)[1][..., 0, :].log_().sub_(self.shift)
        return found.nan_to_num_(0).clamp_(-2 * tuning.ABSORBING, 2 * tuning.ABSORBING).where(self.is_weighted, v)


def averaging(turn: int) -> float:
    """The share of its step that a symmetric problem takes."""
    return tuning.ROUGH_AVERAGING if turn % 2 else tuning.SMOOTH_AVERAGING
