"""The two loops of the descent: annealing, then guarded steps on the user's own objective.

An iteration improves each batch item's projection, and moves the items whose projection has settled. So
items never wait for one another, and there is no inner loop: the host is read once an iteration, or never.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._records import select
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.mirror import Iterate, delta, evaluate, gaps_between, mean_gap, mirror_step
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.problem import Problem
from torch_lot.solvers.low_rank.projections import Kernel, Projection
from torch_lot.solvers.low_rank.stopping import StopRule, precision_of
from torch_lot.solvers.outcome import Tick


@dataclass
class Run:
    """What the loops of one solve share. `spread` is the scale of the centred cost.

    Items that are `doomed` will end as NaN, so they take as few steps as can be.
    """

    options: LowRankOptions
    spread: Tensor
    doomed: Tensor
    tick: Tick
    iterations: int = 0
    records: list[Tensor] = field(default_factory=list)

    @property
    def noise(self) -> Tensor:
        return precision_of(self.spread) * self.spread

    def working_epsilon(self, temperature: Tensor) -> Tensor:
        return temperature.maximum(self.noise).clamp(min=self.options.epsilon)

    def count(self) -> None:
        self.iterations += 1
        self.tick(1)

    def check(self, mask: Tensor, finished: Tensor) -> tuple[bool, bool, bool]:
        """The one host read of an iteration: any of `mask`, all of it, and all `finished`.

        With no tolerance, the answers that are always safe.
        """
        if not self.options.reads_host:
            return True, False, False
        marked, ended = divmod(int(finished.sum().add(mask.sum(), alpha=mask.numel() + 1)), mask.numel() + 1)
        return marked > 0, marked == mask.numel(), ended == mask.numel()

    def record(self, old: Iterate, new: Iterate, moved: Tensor) -> None:
        if self.options.history:
            row = torch.stack([new.objective, delta(old, new), new.kernel.step, new.kernel.epsilon])[..., 0, 0]
            self.records.append(row.where(moved[..., 0, 0], self.records[-1] if self.records else torch.nan))


class Descent(NamedTuple):
    """`slack` is the gain that the stop rule lets go."""

    iterate: Iterate
    slack: Tensor
    converged: Tensor
    residual: Tensor


def full_step(problem: Problem, iterate: Iterate, epsilon: Tensor) -> Kernel:
    return mirror_step(problem, iterate, epsilon.reciprocal(), epsilon)


def anneal(problem: Problem, current: Iterate, gaps: Tensor, run: Run, budget: int) -> Iterate:
    """Lower the working epsilon from hot to cold, in units of the gap as it develops."""
    steps = min(tuning.ANNEALING_STEPS, budget)
    cooling = (tuning.COLD / tuning.HOT) ** (1 / max(steps - 1, 1))
    epsilon = run.working_epsilon(tuning.HOT * mean_gap(gaps, current.g))
    projection = Projection(problem, full_step(problem, current, epsilon), gaps, current.tilt)
    taken, theta, unit = run.doomed.to(epsilon.dtype) * (steps - 1), torch.full_like(epsilon, tuning.THETA), epsilon
    for remaining in reversed(range(budget)):
        projection.improve(tuning.ROUGH)
        run.count()
        settled = (projection.error < tuning.ROUGH) | (projection.age >= (tuning.PATIENCE if remaining else 0))
        moved = settled & (taken < steps)
        taken = taken + moved
        any_moved, all_moved, finished = run.check(moved, taken >= steps)
        if not any_moved:
            continue
        candidate = evaluate(projection, current, run.spread)
        # Melting a start that is too sharp raises the objective too, so the first steps are always kept.
        oscillates = (taken > 2) & (candidate.objective > current.objective.add(unit, alpha=tuning.OSCILLATION))
        run.record(current, candidate, moved & ~oscillates)
        current = select(moved & ~oscillates, candidate, current)
        theta = theta.div(2).where(moved & oscillates, theta)
        if finished:
            break
        unit = mean_gap(gaps_between(problem, current.means_x, current.gradient_x, run.spread), current.g)
        epsilon = run.working_epsilon(tuning.HOT * cooling**taken * unit)
        kernel = mirror_step(problem, current, theta / epsilon, epsilon)
        projection = projection.moved_on(kernel, torch.zeros_like(kernel.bias), None if all_moved else moved)
    return current


def descend(
    problem: Problem, current: Iterate, first: Kernel, gaps: Tensor, run: Run, constant_step: Tensor | None = None
) -> Descent:
    """Step from the kernel `first` until the stop rule holds, then finish the last projection.

    Adaptive steps are kept only if the objective falls. A constant step is the paper's scheme, unguarded.
    """
    options, budget = run.options, run.options.budget - run.iterations
    rule = StopRule(problem, current, mean_gap(gaps, current.g), run.spread, run.doomed)
    share = torch.ones_like(run.spread)
    epsilon = run.working_epsilon(0 * share) if constant_step is None else options.epsilon * share
    projection = Projection(problem, first, gaps, current.tilt)
    best_error, finished = share * torch.inf, rule.stopped
    for remaining in reversed(range(budget)):
        projection.improve(rule.final_error)
        run.count()
        is_closing = remaining <= min(budget // 4, tuning.CLOSING)
        is_due = projection.age >= (0 if is_closing else tuning.PATIENCE)
        moved = ((projection.error < rule.step_error) | is_due) & ~rule.stopped

        better = rule.stopped & ~finished & (projection.error < best_error)
        best_error = projection.error.where(better, best_error)
        current = current._replace(
            correction=projection.correction.where(better, current.correction),
            tilt=projection.tilt.where(better, current.tilt),
        )
        finished = finished | rule.stopped & (
            (best_error < rule.final_error) | (projection.age >= tuning.FINAL_PATIENCE)
        )
        any_moved, all_moved, all_finished = run.check(moved, finished)
        if all_finished:
            break
        if not any_moved:
            continue

        candidate = evaluate(projection, current, run.spread)
        accepted = (projection.error < rule.usable_error) & (candidate.objective <= current.objective + rule.noise)
        accepted |= current.objective.isinf() | (constant_step is not None)
        rule.judge(current, candidate, projection, share, moved, accepted, is_closing)
        run.record(current, candidate, moved & accepted)
        current = select(moved & accepted, candidate, current)

        if not projection.is_stored:  # a streamed iteration is worth a check of its own, to spare the last one
            finished = finished | (rule.stopped & moved & accepted & (projection.error < rule.final_error))
            if run.check(finished, finished)[2]:
                break

        grown = (2 * share).clamp(max=1).where(accepted, (share / tuning.SHRINK).clamp(min=tuning.LEAST_STEP))
        share = grown.where(moved, share)
        step = (
            share * current.kernel.sharpness.minimum(tuning.THETA / epsilon) if constant_step is None else constant_step
        )
        kernel = select(rule.stopped, current.kernel, mirror_step(problem, current, step, epsilon))
        projection = projection.moved_on(kernel, current.correction * rule.stopped, None if all_moved else moved)
    return Descent(current, rule.slack, rule.converged, rule.residual)
