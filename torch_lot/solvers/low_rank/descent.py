"""The schedule of the descent: annealing, then guarded steps on the user's own objective.

An iteration is one mirror step with its projection. Batch items differ through flags, and the schedule reads the
host once an iteration, or never.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.numbers import (
    Number,
    all_hold,
    as_constant,
    as_numbers,
    as_tensor,
    at_least,
    at_most,
    negated,
    ratio,
    where,
)
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.mirror import Iterate, delta
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.stopping import StopRule
from torch_lot.solvers.low_rank.walk import Report, Walk
from torch_lot.solvers.term import Tick


class Run:
    """What the loops of one solve share.

    Attributes:
        spread: the scale of the centred cost, and `noise`, the rounding error of a sum of such costs.
        doomed: the batch items that will end as NaN, and so take as few steps as can be.
        report: that of the last iterate, once a step has been taken.
        records: for each step, with `history`, its objective, delta, step and epsilon.
    """

    def __init__(self, options: LowRankOptions, spread: Tensor, doomed: Tensor, tick: Tick) -> None:
        self.options, self.spread, self.doomed, self.tick = options, spread, doomed, tick
        self.precision = tuning.NOISE * torch.finfo(spread.dtype).eps
        self.noise = self.precision * spread
        self.patience = tuning.PATIENCE if options.reads_host else tuning.FIXED_PATIENCE
        self.iterations = 0
        self.records: list[Tensor] = []
        self.report: Report | None = None

    @cached_property
    def spread_and_doomed(self) -> list[Number]:
        spread, doomed = self.numbers(self.spread, self.doomed)
        return [spread, doomed if self.doomed is doomed else bool(doomed)]

    def start(self, walk: Walk) -> Report:
        """Where a loop starts from. Its first step is a full one, and is compared with nothing."""
        report = self.report or walk.report(walk.current)
        return report._replace(lagrangian=as_constant(torch.inf, report.mass))

    def numbers(self, *tensors: Tensor) -> list[Number]:
        return as_numbers(tensors, self.options.reads_host)

    def all_hold(self, *flags: Number) -> list[bool]:
        return all_hold(self.options.reads_host, *flags)

    def count(self) -> None:
        self.iterations += 1
        self.tick(1)

    def conclude_step(
        self, walk: Walk, old: Report, new: Report, step: Number, epsilon: Number, kept: Number
    ) -> Report:
        """Count a step, and move on to its candidate where that is `kept`. Returns the report of where the walk is."""
        self.count()
        if self.options.history:
            lagrangian, step, epsilon = (as_tensor(number, self.spread) for number in (new.lagrangian, step, epsilon))
            row = torch.stack([lagrangian, as_tensor(_delta(walk, old, step, self), step), step, epsilon])[..., 0, 0]
            self.records.append(
                row.where(as_tensor(kept, step)[..., 0, 0], self.records[-1] if self.records else torch.nan)
            )
        walk.keep(kept)
        self.report = new if kept is True else Report._make(where(kept, *pair) for pair in zip(new, old, strict=True))
        return self.report


class Descent(NamedTuple):
    """`slack` is the gain that the stop rule lets go."""

    iterate: Iterate
    slack: Tensor
    converged: Tensor
    residual: Tensor


def _delta(walk: Walk, old: Report, step: Number, run: Run) -> Number:
    (found,) = run.numbers(delta(walk.current.point, walk.candidate.point, as_tensor(step, run.spread)))
    return where(old.lagrangian < torch.inf, found, torch.inf)


def anneal(walk: Walk, run: Run) -> None:
    """Lower the working epsilon from hot to cold, in units of the gap as it develops."""
    current, (spread, doomed) = run.start(walk), run.spread_and_doomed
    steps = 1 if run.all_hold(doomed)[0] else min(tuning.ANNEALING_STEPS, run.options.budget // 2)
    cooling = (tuning.COLD / tuning.HOT) ** (1 / max(steps - 1, 1))
    coldest, theta = at_least(run.precision * spread, run.options.epsilon), as_constant(tuning.THETA, spread)
    for index in range(steps):
        epsilon = at_least(tuning.HOT * cooling**index * current.mean_gap, coldest)
        step = ratio(theta if index else 1, epsilon)
        candidate = walk.attempt(step, epsilon, tuning.ROUGH, run.patience, None)
        kept: Number = True
        if index >= tuning.MELTING_STEPS:
            kept = candidate.lagrangian <= current.lagrangian + tuning.OSCILLATION * current.mean_gap
            kept = run.all_hold(kept)[0] or kept
            theta = where(kept, theta, theta / 2)
        current = run.conclude_step(walk, current, candidate, step, epsilon, kept)


def descend(
    walk: Walk, run: Run, first: tuple[Tensor, Tensor] | None = None, constant: Tensor | None = None
) -> Descent:
    """Step until the stop rule holds, then finish the last projection.

    The `first` step and its epsilon default to a full, cold one. Adaptive steps are kept only if the objective
    falls. A `constant` step is the paper's scheme, unguarded.
    """
    options, current = run.options, run.start(walk)
    rule = StopRule(walk.problem, current, run)
    coldest, share = at_least(rule.noise, options.epsilon), rule.one
    if first is None or constant is None:
        epsilon = at_least(tuning.COLD * current.mean_gap, coldest)
        step = ratio(1, epsilon)
    else:
        step, epsilon, constant = run.numbers(*first, constant)
    for index in range(options.budget - run.iterations):
        candidate = walk.attempt(step, epsilon, rule.aim, run.patience, rule.stopped)
        step = step if constant is None else constant
        accepted = rule.accepts(current, candidate) if index and constant is None else share > 0
        kept = accepted & negated(rule.stopped)
        criterion = _delta(walk, current, step, run) if options.stop == "delta" else None
        rule.judge(current, candidate, step, share, accepted, criterion)
        all_kept, all_stopped = run.all_hold(kept, rule.stopped)
        current = run.conclude_step(walk, current, candidate, step, epsilon, all_kept or kept)
        if all_stopped:
            break
        if constant is None:
            share = where(accepted, at_most(2 * share, 1), at_least(share / tuning.SHRINK, tuning.LEAST_STEP))
            step, epsilon = share * at_most(current.sharpness, ratio(tuning.THETA, coldest)), coldest
        else:
            epsilon = options.epsilon * share

    is_done = current.error < rule.final_error
    if not run.all_hold(is_done)[0]:  # a step of size 0 projects the same kernel further
        candidate = walk.attempt(0.0, 0.0, rule.final_error, min(run.patience, tuning.FINAL_PATIENCE), is_done)
        walk.keep((candidate.error < current.error) & negated(is_done))
    return Descent(walk.current, *(as_tensor(each, run.spread) for each in (rule.slack, rule.converged, rule.residual)))
