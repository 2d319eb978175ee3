"""The two loops of the descent: annealing, then guarded steps on the user's own objective.

An iteration improves each batch item's projection, and moves the items whose projection has settled. So
items never wait for one another, and there is no inner loop: the host is read once an iteration, or never.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.mirror import Iterate, delta, evaluate, gaps_between, mean_gap, mirror_step
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.problem import Problem
from torch_lot.solvers.low_rank.projections import Kernel, Projection
from torch_lot._records import select
from torch_lot.solvers.outcome import Tick


@dataclass
class Run:
    """What the loops of one solve share. `spread` is the scale of the centred cost."""

    options: LowRankOptions
    spread: Tensor
    tick: Tick
    iterations: int = 0
    records: list[Tensor] = field(default_factory=list)

    @property
    def precision(self) -> float:
        return tuning.NOISE * torch.finfo(self.spread.dtype).eps

    @property
    def noise(self) -> Tensor:
        return self.precision * self.spread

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
        marked, ended = torch.stack([mask, finished]).reshape(2, -1).sum(1).tolist()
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
    taken, theta, unit = torch.zeros_like(epsilon), torch.full_like(epsilon, tuning.THETA), epsilon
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
    options, budget, unit = run.options, run.options.budget - run.iterations, mean_gap(gaps, current.g)
    resolution = _resolution(problem, current, unit)
    fine = (10 * options.tolerance * resolution / unit).clamp(4 * run.precision, tuning.FINE)
    final = (options.tolerance * resolution / run.spread / 10).clamp(run.precision, tuning.FINAL).minimum(fine)
    epsilon = run.working_epsilon(0 * unit) if constant_step is None else torch.full_like(unit, options.epsilon)

    projection = Projection(problem, first, gaps, current.tilt)
    share = torch.ones_like(unit)
    residual, best_error = share * torch.inf, share * torch.inf
    stopped = converged = finished = unit < 0
    for remaining in reversed(range(budget)):
        projection.improve(final)
        run.count()
        is_fine = projection.error < fine
        # The last iterations belong to the final projection.
        is_closing = remaining <= min(budget // 4, tuning.CLOSING)
        moved = (is_fine | (projection.age >= (0 if is_closing else tuning.PATIENCE))) & ~stopped

        better = stopped & ~finished & (projection.error < best_error)
        best_error = projection.error.where(better, best_error)
        current = current._replace(
            correction=projection.correction.where(better, current.correction),
            tilt=projection.tilt.where(better, current.tilt),
        )
        finished = finished | stopped & ((projection.error < final) | (projection.age >= tuning.FINAL_PATIENCE))
        any_moved, all_moved, all_finished = run.check(moved, finished)
        if all_finished:
            break
        if not any_moved:
            continue

        candidate = evaluate(projection, current, run.spread)
        is_usable = projection.error < tuning.ROUGH
        accepted = (is_usable & (candidate.objective <= current.objective)) | current.objective.isinf()
        accepted |= constant_step is not None
        effort = (projection.age / tuning.USUAL_EFFORT).clamp(min=1) if constant_step is None else 1
        progress, is_met = _stop_rule(current, candidate, share * effort, unit, resolution, run)
        is_stuck = ~accepted & (share <= tuning.LEAST_STEP)
        residual = progress.where(moved, residual)
        converged = converged | (moved & is_usable & (is_met | is_stuck))
        stopped = stopped | converged | (moved & (is_stuck | candidate.objective.isnan() | is_closing))
        run.record(current, candidate, moved & accepted)
        current = select(moved & accepted, candidate, current)

        grown = (2 * share).clamp(max=1).where(accepted, (share / tuning.SHRINK).clamp(min=tuning.LEAST_STEP))
        share = grown.where(moved, share)
        step = (
            share * current.kernel.sharpness.minimum(tuning.THETA / epsilon) if constant_step is None else constant_step
        )
        kernel = select(stopped, current.kernel, mirror_step(problem, current, step, epsilon))
        projection = projection.moved_on(kernel, current.correction * stopped, None if all_moved else moved)
    return Descent(current, options.tolerance * resolution, converged, residual)


def _resolution(problem: Problem, iterate: Iterate, unit: Tensor) -> Tensor:
    """The cost in which `tol` is measured."""
    offsets = sum(problem.pool.sum((side.weights * side.offsets).sum(-1, keepdim=True)) for side in problem.sides)
    cost = ((iterate.within * iterate.g).sum(-2, keepdim=True) / iterate.g.sum(-2, keepdim=True) + offsets).abs()
    gaps = (problem.least_count() / tuning.EXACT_POINTS).minimum(tuning.COST_RESOLUTION * cost / unit)
    return unit * gaps.clamp(*tuning.RESOLUTIONS) * (tuning.SMOOTH_RESOLUTION if problem.options.is_smooth else 1)


def _stop_rule(
    old: Iterate, new: Iterate, share: Tensor, unit: Tensor, resolution: Tensor, run: Run
) -> tuple[Tensor, Tensor]:
    """The residual, and whether it is within the tolerance.

    The objective's change is scaled up to that of a full step, so that a short step proves nothing.
    """
    tolerance = run.options.tolerance
    if run.options.stop == "delta":
        criterion = delta(old, new)
        return criterion, criterion <= tolerance
    if not run.options.is_adaptive:
        share = (new.kernel.step / new.kernel.sharpness.maximum(1 / unit)).clamp(max=1)
    noise = (run.noise + run.precision * new.objective.abs()) / 8
    change = (old.objective - new.objective).abs()
    residual = change.maximum(noise) / share / (resolution * new.g.sum(-2, keepdim=True))
    return residual, (residual <= tolerance) | ((change <= noise) & (share >= tuning.LEAST_STEP))
