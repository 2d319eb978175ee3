"""The schedule of the descent: annealing, then guarded steps on the user's own objective, and their stop rule.

An iteration is one mirror step with its projection. Batch items differ through flags, and the schedule reads the
host once an iteration, or never.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.numbers import Number, as_constant, at_least, at_most, negated, ratio, where, within
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.mirror import Iterate
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.run import Run
from torch_lot.solvers.low_rank.walk import Report, Walk
from torch_lot.solvers.tuning import COOLING


class Descent(NamedTuple):
    """`slack`: the descent stops when a step lowers the objective by less than this."""

    iterate: Iterate
    slack: Number
    converged: Number
    residual: Number


def anneal(walk: Walk, run: Run) -> None:
    """Lower the working epsilon from HOT to COLD times the current mean gap.

    Each batch item has its own count of steps `taken`. A step whose projection fails does not count. It is tried
    again without the old logits, which may be too sharp, and with a `floor` under epsilon that later steps lower. A
    step that overshoots ends the annealing, and leaves the rest to the descent's guarded steps.
    """
    current, spread, doomed = run.start(walk), run.spread, run.doomed
    allowance = run.options.budget // 2
    steps = 1 if run.all_hold(doomed)[0] else min(tuning.ANNEALING_STEPS, allowance)
    cooling = (tuning.COLD / tuning.HOT) ** (1 / max(steps - 1, 1))
    coldest = at_least(run.precision * spread, run.options.epsilon)
    floor, taken = coldest, as_constant(0.0, spread)
    is_full = taken == 0
    for _ in range(min(steps + tuning.REHEATS, allowance)):
        epsilon = at_least(tuning.HOT * cooling**taken * current.resolved_gap(), floor)
        step, is_done = ratio(where(is_full, 1.0, tuning.THETA), epsilon), taken >= steps
        candidate = walk.attempt(step, epsilon, tuning.ROUGH, run.patience, is_done)
        taken = where(run.has_overshot(run.report, candidate), steps, taken)
        is_done = taken >= steps
        fails = candidate.has_failed(run.failed_error) & negated(doomed | is_done)
        kept = negated(fails | is_done)
        taken = taken + kept
        floor, is_full = where(fails, COOLING * epsilon, at_least(floor * cooling / 2, coldest)), fails
        all_kept, all_done = run.all_hold(kept, taken >= steps)
        current = run.conclude_step(walk, current, candidate, step, epsilon, all_kept or kept)
        if all_done:
            break


def descend(
    walk: Walk, run: Run, first: tuple[Tensor, Tensor] | None = None, constant: Tensor | None = None
) -> Descent:
    """Step until the stop rule holds, then finish the last projection.

    The `first` step and its epsilon default to a full one at COLD. Adaptive steps are kept only if the objective
    falls. A `constant` step is the paper's scheme, unguarded.
    """
    options, annealed, current = run.options, run.report, run.start(walk)
    rule = StopRule(walk.problem, current, run)
    run.mean_cost = rule.mean_cost
    coldest, share = at_least(rule.noise, options.epsilon), rule.one
    if first is None:
        epsilon = at_least(tuning.COLD * current.mean_gap, coldest)
        step = ratio(1, epsilon)
    else:
        step, epsilon = run.numbers(*first)
    constant = None if constant is None else run.numbers(constant)[0]
    for _ in range(options.budget - run.iterations):
        candidate = walk.attempt(step, epsilon, rule.aim, run.patience, rule.stopped)
        if annealed is not None:  # a first step that overshoots is judged like a later one
            is_judged = (current.lagrangian == torch.inf) & run.has_overshot(annealed, candidate)
            current = current._replace(lagrangian=where(is_judged, annealed.lagrangian, current.lagrangian))
        step, tried = step if constant is None else constant, epsilon
        accepted = rule.accepts(current, candidate) if constant is None else share > 0
        kept = accepted & negated(rule.stopped)
        criterion = run.delta(walk, current, step) if options.stop == "delta" else None
        rule.judge(current, candidate, step, share, accepted, criterion)
        all_kept, all_stopped = run.all_hold(kept, rule.stopped)
        current = run.conclude_step(walk, current, candidate, step, epsilon, all_kept or kept)
        if all_stopped:
            break
        if constant is None:
            share = where(accepted, at_most(2 * share, 1), at_least(share / tuning.SHRINK, tuning.LEAST_STEP))
            step, epsilon = share * at_most(current.sharpness, ratio(tuning.THETA, coldest)), coldest
            # Until a step is kept there are no logits to go on from, so the full step is tried at a larger epsilon.
            has_none, reheated = current.lagrangian == torch.inf, COOLING * tried
            has_none = has_none & (reheated < run.spread / run.precision)
            step, epsilon = where(has_none, ratio(1, reheated), step), where(has_none, reheated, epsilon)
            share = where(has_none, 1.0, share)
        else:
            epsilon = options.epsilon * share

    is_done = current.error < rule.final_error
    if not run.all_hold(is_done)[0]:  # a step of size 0 projects the same xi further
        candidate = walk.attempt(0.0, 0.0, rule.final_error, run.patience, is_done)
        walk.keep((candidate.error < current.error) & negated(is_done))
    return Descent(walk.current, rule.slack, rule.converged, rule.residual)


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
        self._failed_error, self._has_overshot = run.failed_error, run.has_overshot
        self._usable_error = at_most(tuning.USABLE * step_error, tuning.ROUGH)

        self.converged = self.stopped = self.one < 0
        self.residual, self._polishing = self.one * torch.inf, self.one * 0

    def accepts(self, old: Report, new: Report) -> Number:
        is_first = (old.lagrangian == torch.inf) & negated(new.has_failed(self._failed_error))
        # The objective of an iterate that is far off its marginals may be below that of every plan.
        is_excused = (old.error >= tuning.ROUGH) & negated(self._has_overshot(old, new))
        is_lower = (new.lagrangian <= old.lagrangian + tuning.OBJECTIVE_NOISE * self.noise) | is_excused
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
