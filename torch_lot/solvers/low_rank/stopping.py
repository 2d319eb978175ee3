"""When the descent has converged, when it stops, and how exact its projections must be."""

import torch

from torch_lot._runtime.numbers import Number, as_constant, at_least, at_most, negated, ratio, where, within
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.run import Run
from torch_lot.solvers.low_rank.walk import Report


class StopRule:
    """The state of the stop rule for each batch item.

    An item has *converged* once a full step gains less than `tol` times its resolution. A small or smooth
    problem is then polished for a while before it is *stopped*, because its gradient can be made exact.

    Attributes:
        slack: polishing stops when a step lowers the objective by less than this.
        aim, final_error: the marginal errors aimed at in a step's projection, and in the last one.
    """

    def __init__(self, problem: LowRankProblem, start: Report, run: Run) -> None:
        options, gap, precision, (x, y) = problem.options, start.mean_gap, run.precision, problem.sides
        terms = (x.weights * x.offsets, y.weights * y.offsets, x.weights.sign(), y.weights.sign())
        sums = problem.pool.sum_all(*(each.sum(-1, keepdim=True) for each in terms))
        spread, doomed, (offset_x, offset_y, n, m) = run.spread, run.doomed, run.numbers(*sums)
        self._options, self._gap, self._doomed = options, gap, doomed
        self.one, self.noise, self._precision = as_constant(1.0, spread), precision * spread, precision
        self.mean_cost = offset_x + offset_y
        cost = abs(ratio(start.value, start.mass) + self.mean_cost)
        least, most = tuning.RESOLUTIONS[0] * at_most(gap, run.fine), tuning.RESOLUTIONS[1] * gap
        self._resolution = at_least(at_most(tuning.COST_RESOLUTION * cost, most), least)

        polish = at_most(at_most(n, m) / tuning.POLISHED_POINTS, 1) ** tuning.POLISH_FADING
        polish = at_least(polish, tuning.FINEST_POLISH)
        self._polished = options.tolerance * (polish if options.is_adaptive else 1)
        self.slack = self._polished * self._resolution

        step_error = within(ratio(tuning.STEP_SLACKS * self.slack, gap), precision, tuning.FINE)
        final_error = within(ratio(tuning.FINAL_SLACKS * self.slack, spread), precision, tuning.FINAL)
        self.final_error = at_most(final_error, step_error)
        # Updates that are made anyway, or in blocks, may as well go further.
        self.aim = step_error if options.may_sync and options.projection == "newton" else self.final_error
        self._failed_error = run.failed_error
        self._usable_error = at_most(tuning.USABLE * step_error, tuning.ROUGH)

        self.converged = self.stopped = self.one < 0
        self.residual, self._polishing = self.one * torch.inf, self.one * 0

    def accepts(self, old: Report, new: Report) -> Number:
        is_first = (old.lagrangian == torch.inf) & negated(new.has_failed(self._failed_error))
        # The objective of an iterate that is far off its marginals may be below that of every plan.
        is_lower = (new.lagrangian <= old.lagrangian + tuning.OBJECTIVE_NOISE * self.noise) | (
            old.error >= tuning.ROUGH
        )
        return is_first | (new.error < self._usable_error) & is_lower

    def judge(
        self, old: Report, new: Report, step: Number, share: Number, accepted: Number, delta: Number | None
    ) -> None:
        """Take in a `step` from `old` to `new` that was `share` of a full one; by the paper's `delta`, if given."""
        tolerance = self._options.tolerance
        if delta is None:
            residual, is_spent = self._gain(old, new, step, share)
            is_met, is_polished = (residual <= tolerance) | is_spent, (residual <= self._polished) | is_spent
        else:
            residual, is_met, is_polished = delta, delta <= tolerance, delta <= tolerance
        is_stuck = (share <= tuning.LEAST_STEP) & negated(accepted)
        is_sound = (where(accepted, new.error, old.error) < tuning.ROUGH) & negated(self.stopped)
        self.residual = where(self.converged | self.stopped, self.residual, residual)
        self._polishing = self._polishing + new.effort * self.converged
        has_plan = accepted | (old.lagrangian < torch.inf)
        is_empty = (where(accepted, new.mass, old.mass) < tuning.EMPTY) & has_plan & negated(self.stopped)
        self.converged = self.converged | (is_sound & (is_met | is_stuck)) | is_empty
        is_broken = (new.lagrangian != new.lagrangian) | self._doomed
        gives_up = is_stuck | (self._polishing >= tuning.POLISH_EFFORT) | is_broken | is_empty
        self.stopped = self.stopped | (is_sound & is_polished) | gives_up

    def _gain(self, old: Report, new: Report, step: Number, share: Number) -> tuple[Number, Number]:
        """The objective's change in resolutions, and whether it is lost in rounding.

        It is scaled up to that of a full step, so that a short step proves nothing.
        """
        if not self._options.is_adaptive:
            share = at_most(ratio(step, at_least(new.sharpness, ratio(1, self._gap))), 1)
        noise = tuning.OBJECTIVE_NOISE * (self.noise + self._precision * abs(new.lagrangian))
        change = abs(old.lagrangian - new.lagrangian)
        gain = ratio(at_least(change, noise), share * self._resolution * new.mass)
        return gain, (change <= noise) & (share >= tuning.LEAST_STEP)
