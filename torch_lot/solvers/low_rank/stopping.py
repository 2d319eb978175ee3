"""When the descent has converged, when it stops, and how exact its projections must be."""

import torch
from torch import Tensor

from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.mirror import Iterate, delta
from torch_lot.solvers.low_rank.problem import Problem
from torch_lot.solvers.low_rank.projections import Projection


def precision_of(like: Tensor) -> float:
    return tuning.NOISE * torch.finfo(like.dtype).eps


class StopRule:
    """The state of the stop rule for each batch item.

    An item has *converged* once a full step gains less than `tol` times its resolution. A small or smooth
    problem is then polished for a while before it is *stopped*, because its gradient can be made exact.

    Attributes:
        slack: the gain that polishing lets go.
        step_error, final_error: the marginal errors aimed at in a step's projection, and in the last one.
        usable_error: past this marginal error, a step's objective cannot be trusted.
    """

    def __init__(self, problem: Problem, start: Iterate, unit: Tensor, spread: Tensor, doomed: Tensor) -> None:
        self._options, self._unit, self._doomed = problem.options, unit, doomed
        precision, g = precision_of(unit), start.g
        offsets = sum(problem.pool.sum((side.weights * side.offsets).sum(-1, keepdim=True)) for side in problem.sides)
        cost = ((start.within * g).sum(-2, keepdim=True) / g.sum(-2, keepdim=True) + offsets).abs()
        self._resolution = unit * (tuning.COST_RESOLUTION * cost / unit).clamp(*tuning.RESOLUTIONS)

        polish = (problem.least_count() / tuning.POLISHED_POINTS).to(unit.dtype) ** tuning.POLISH_FADING
        polish = polish.clamp(max=1) * (tuning.SMOOTH_POLISH if self._options.is_smooth else 1)
        self._polish = polish.clamp(min=tuning.FINEST_POLISH) if self._options.is_adaptive else 1.0
        self.slack = self._options.tolerance * self._resolution * self._polish
        self.noise = precision * spread / 8
        self.step_error = (10 * self.slack / unit).clamp(4 * precision, tuning.FINE)
        self.final_error = (self.slack / spread / 10).clamp(precision, tuning.FINAL).minimum(self.step_error)
        self.step_error, self.final_error = (
            error.masked_fill(doomed, torch.inf) for error in (self.step_error, self.final_error)
        )

        self.usable_error = (tuning.USABLE * self.step_error).clamp(max=tuning.ROUGH)

        self.converged = self.stopped = unit < 0
        self.residual, self._polishing = torch.full_like(unit, torch.inf), torch.zeros_like(unit)

    def judge(
        self,
        old: Iterate,
        new: Iterate,
        projection: Projection,
        share: Tensor,
        moved: Tensor,
        accepted: Tensor,
        is_closing: bool,
    ) -> None:
        """Take in, for the items that `moved`, a step from `old` to `new` that was `share` of a full one."""
        tolerance = self._options.tolerance
        if self._options.stop == "delta":
            residual = delta(old, new)
            is_met = is_polished = residual <= tolerance
        else:
            residual, is_spent = self._gain(old, new, projection.age, share)
            is_met, is_polished = (residual <= tolerance) | is_spent, (residual <= tolerance * self._polish) | is_spent
        is_stuck = ~accepted & (share <= tuning.LEAST_STEP)
        is_sound = moved & (projection.error < tuning.ROUGH)
        self.residual = residual.where(moved & ~self.converged, self.residual)
        self._polishing = self._polishing + projection.age * (moved & self.converged)
        self.converged = self.converged | (is_sound & (is_met | is_stuck))
        gives_up = (
            is_stuck | (self._polishing >= tuning.POLISH_ITERATIONS) | new.objective.isnan() | self._doomed | is_closing
        )
        self.stopped = self.stopped | (is_sound & is_polished) | (moved & gives_up)

    def _gain(self, old: Iterate, new: Iterate, iterations: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        """The objective's change in resolutions, and whether it is lost in rounding.

        It is scaled up to that of a full step, so that a short step proves nothing.
        """
        if self._options.is_adaptive:
            share = share * (iterations / tuning.USUAL_EFFORT).clamp(min=1)
        else:
            share = (new.kernel.step / new.kernel.sharpness.maximum(1 / self._unit)).clamp(max=1)
        noise = self.noise + precision_of(share) / 8 * new.objective.abs()
        change = (old.objective - new.objective).abs()
        gain = change.maximum(noise) / share / (self._resolution * new.g.sum(-2, keepdim=True))
        return gain, (change <= noise) & (share >= tuning.LEAST_STEP)
