"""The schedule of the descent: annealing, then guarded steps on the user's own objective.

An iteration is one mirror step with its projection. Batch items differ through flags, and the schedule reads the
host once an iteration, or never.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.numbers import Number, as_constant, at_least, at_most, negated, ratio, where
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.mirror import Iterate
from torch_lot.solvers.low_rank.run import Run
from torch_lot.solvers.low_rank.stopping import StopRule
from torch_lot.solvers.low_rank.walk import Walk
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
    again without the old logits, which may be too sharp, and with a `floor` under epsilon that later steps lower.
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
    options, current = run.options, run.start(walk)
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
