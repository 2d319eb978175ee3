"""The schedule of the descent: annealing, then guarded steps on the user's own objective.

An iteration is one mirror step with its projection. Batch items differ through flags, and the schedule reads the
host once an iteration, or never.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._frontend.inputs import Inputs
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
from torch_lot.solvers.scales import ONE_SCALE, require_precision, require_range
from torch_lot.solvers.term import Fault, Tick


class Run:
    """What the loops of one solve share.

    Attributes:
        spread: the scale of the centred cost, and `noise`, the rounding error of a sum of such costs.
        doomed: the batch items that will end as NaN, and so take as few steps as can be.
        is_deep: whether some batch item is known to have several scales, and
        has_struggled: whether a projection of such a problem has run out of patience.
        mean_cost: that of the independent plan, once the descent has begun.
        report: that of the last iterate, once a step has been taken.
        records: for each step, with `history`, its objective, delta, step and epsilon.
    """

    def __init__(self, options: LowRankOptions, spread: Tensor, doomed: Tensor, tick: Tick) -> None:
        self.options, self.spread, self.doomed, self.tick = options, spread, doomed, tick
        self.precision = tuning.NOISE * torch.finfo(spread.dtype).eps
        self.noise = self.precision * spread
        self.patience = tuning.PATIENCE if options.reads_host else tuning.FIXED_PATIENCE
        # A fixed number of updates leaves errors that later steps repair.
        self.failed_error = tuning.FAILED if options.reads_host else torch.inf
        self.is_deep, self.has_struggled, self.iterations = False, False, 0
        self.records: list[Tensor] = []
        self.report: Report | None = None
        self.faults: tuple[Fault, ...] = ()
        self.mean_cost: Number = torch.inf

    @cached_property
    def spread_and_doomed(self) -> list[Number]:
        spread, doomed = self.numbers(self.spread, self.doomed)
        return [spread, doomed if self.doomed is doomed else bool(doomed)]

    def fit_to(self, inputs: Inputs, whole_spread: Tensor, fine: Tensor) -> None:
        """Allow for a cost that has several scales."""
        whole, fine = self.numbers(whole_spread.to(fine.device), fine)
        require_range(inputs, whole)
        self.faults = require_precision(inputs, whole, fine, tuning.DIGITS)
        self.is_deep = self.options.reads_host and not self.all_hold(negated(whole > ONE_SCALE * fine))[0]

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
        if self.is_deep and not self.has_struggled:
            self.has_struggled = not self.all_hold(new.effort < self.patience)[0]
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
    """Lower the working epsilon from hot to cold, in units of the gap as it develops.

    Each batch item has its own count of steps `taken`. A step whose projection fails is not one: it is tried again
    hotter, and the item then cools from there.
    """
    current, (spread, doomed) = run.start(walk), run.spread_and_doomed
    allowance = run.options.budget // 2
    steps = 1 if run.all_hold(doomed)[0] else min(tuning.ANNEALING_STEPS, allowance)
    cooling = (tuning.COLD / tuning.HOT) ** (1 / max(steps - 1, 1))
    coldest = at_least(run.precision * spread, run.options.epsilon)
    theta, heat, taken = (as_constant(value, spread) for value in (tuning.THETA, 1.0, 0.0))
    for _ in range(min(steps + tuning.REHEATS, allowance)):
        epsilon = at_least(tuning.HOT * heat * cooling**taken * current.mean_gap, coldest)
        step, is_done = ratio(where(taken > 0, theta, 1.0), epsilon), taken >= steps
        candidate = walk.attempt(step, epsilon, tuning.ROUGH, run.patience, is_done)
        fails = candidate.has_failed(run.failed_error) & negated(doomed | is_done)
        rises = candidate.lagrangian > current.lagrangian + tuning.OSCILLATION * current.mean_gap
        oscillates = rises & (taken >= tuning.MELTING_STEPS) & (heat == 1) & negated(fails)
        kept = negated(fails | oscillates | is_done)
        theta, taken = where(oscillates, theta / 2, theta), where(fails | is_done, taken, taken + 1)
        heat = where(fails, tuning.REHEATING * heat, at_least(heat / 2, 1))
        all_kept, all_done = run.all_hold(kept, taken >= steps)
        current = run.conclude_step(walk, current, candidate, step, epsilon, all_kept or kept)
        if all_done:
            break


def descend(
    walk: Walk, run: Run, first: tuple[Tensor, Tensor] | None = None, constant: Tensor | None = None
) -> Descent:
    """Step until the stop rule holds, then finish the last projection.

    The `first` step and its epsilon default to a full, cold one. Adaptive steps are kept only if the objective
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
        criterion = _delta(walk, current, step, run) if options.stop == "delta" else None
        rule.judge(current, candidate, step, share, accepted, criterion)
        all_kept, all_stopped = run.all_hold(kept, rule.stopped)
        current = run.conclude_step(walk, current, candidate, step, epsilon, all_kept or kept)
        if all_stopped:
            break
        if constant is None:
            share = where(accepted, at_most(2 * share, 1), at_least(share / tuning.SHRINK, tuning.LEAST_STEP))
            step, epsilon = share * at_most(current.sharpness, ratio(tuning.THETA, coldest)), coldest
            # Until a step is kept there are no logits to go on from, so the full step is tried again, hotter.
            has_none, reheated = current.lagrangian == torch.inf, tuning.REHEATING * tried
            step, epsilon = where(has_none, ratio(1, reheated), step), where(has_none, reheated, epsilon)
            share = where(has_none, 1.0, share)
        else:
            epsilon = options.epsilon * share

    is_done = current.error < rule.final_error
    if not run.all_hold(is_done)[0]:  # a step of size 0 projects the same kernel further
        patience = tuning.DEEP_FINAL_PATIENCE if run.is_deep else min(run.patience, tuning.FINAL_PATIENCE)
        candidate = walk.attempt(0.0, 0.0, rule.final_error, patience, is_done)
        walk.keep((candidate.error < current.error) & negated(is_done))
    return Descent(walk.current, *(as_tensor(each, run.spread) for each in (rule.slack, rule.converged, rule.residual)))
