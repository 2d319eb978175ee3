"""The two loops of the descent: annealing, then guarded steps on the user's own objective.

An iteration improves each batch item's projection, and moves the items whose projection has settled. So
items never wait for one another, and there is no inner loop: the host is read once an iteration, or never.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.mirror import Iterate, block_costs, delta, evaluate, gap, mirror_step, select
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.problem import Problem
from torch_lot.solvers.low_rank.projections import Kernel, Projection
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

    def check(self, any_of: Tensor, all_of: Tensor) -> tuple[bool, bool]:
        """The one host read of an iteration. With no tolerance: always work, never stop."""
        if not self.options.reads_host:
            return True, False
        some, every = torch.stack([any_of.any(), all_of.all()]).tolist()
        return some, every

    def record(self, old: Iterate, new: Iterate, moved: Tensor) -> None:
        if self.options.history:
            row = torch.stack([new.objective, delta(old, new), new.kernel.step, new.kernel.epsilon])[..., 0, 0]
            self.records.append(row.where(moved[..., 0, 0], self.records[-1] if self.records else torch.nan))


class Descent(NamedTuple):
    iterate: Iterate
    unit: Tensor
    converged: Tensor
    residual: Tensor


def full_step(problem: Problem, iterate: Iterate, epsilon: Tensor) -> Kernel:
    return mirror_step(problem, iterate, epsilon.reciprocal(), epsilon)


def anneal(problem: Problem, current: Iterate, unit: Tensor, run: Run, budget: int) -> Iterate:
    """Lower the working epsilon from hot to cold, in units of the gap as it develops."""
    steps = min(tuning.ANNEALING_STEPS, budget)
    cooling = (tuning.COLD / tuning.HOT) ** (1 / max(steps - 1, 1))
    projection = Projection(problem, full_step(problem, current, run.working_epsilon(tuning.HOT * unit)))
    taken = torch.zeros_like(unit)
    for remaining in reversed(range(budget)):
        projection.improve(tuning.ROUGH)
        run.count()
        settled = (projection.error < tuning.ROUGH) | (projection.age >= (tuning.PATIENCE if remaining else 0))
        moved = settled & (taken < steps)
        taken = taken + moved
        any_moved, finished = run.check(moved, taken >= steps)
        if not any_moved:
            continue
        candidate = evaluate(projection, current, run.spread)
        run.record(current, candidate, moved)
        alone = run.options.reads_host and moved.numel() == 1
        current = candidate if alone else select(moved, candidate, current)
        if finished:
            break
        costs = block_costs((current.means_x, current.means_y), (current.gradient_x, current.gradient_y))
        epsilon = run.working_epsilon(tuning.HOT * cooling**taken * gap(problem, costs, current.g, run.spread))
        kernel = mirror_step(problem, current, tuning.THETA / epsilon, epsilon)
        kernel = kernel if alone else select(moved, kernel, projection.kernel)
        projection.load(kernel, projection.correction.masked_fill(moved, 0), moved)
    return current


def descend(
    problem: Problem, current: Iterate, first: Kernel, unit: Tensor, run: Run, constant_step: Tensor | None = None
) -> Descent:
    """Step from the kernel `first` until the stop rule holds, then finish the last projection.

    Adaptive steps are kept only if the objective falls. A constant step is the paper's scheme, unguarded.
    """
    options, budget = run.options, run.options.budget - run.iterations
    tolerance = options.tolerance * (tuning.SMOOTH_TOLERANCE if options.is_smooth else 1)
    fine = max(min(tuning.FINE, 3 * tolerance), 4 * run.precision)
    final = (tolerance * unit / run.spread / 10).clamp(run.precision, min(tuning.FINAL, fine))
    epsilon = run.working_epsilon(0 * unit) if constant_step is None else torch.full_like(unit, options.epsilon)

    projection = Projection(problem, first)
    share = torch.ones_like(unit)
    residual, best_error = share * torch.inf, share * torch.inf
    stopped = converged = finished = unit < 0
    for remaining in reversed(range(budget)):
        projection.improve(final)
        run.count()
        is_fine = projection.error < fine
        # The last iterations belong to the final projection.
        is_closing = remaining <= min(budget // 4, 3)
        moved = (is_fine | (projection.age >= (0 if is_closing else tuning.PATIENCE))) & ~stopped

        better = stopped & ~finished & (projection.error < best_error)
        best_error = projection.error.where(better, best_error)
        current = current._replace(
            correction=projection.correction.where(better, current.correction),
            tilt=projection.tilt.where(better, current.tilt),
        )
        finished = finished | stopped & ((projection.error < final) | (projection.age >= tuning.FINAL_PATIENCE))
        any_moved, all_finished = run.check(moved, finished)
        if all_finished:
            break
        if not any_moved:
            continue

        candidate = evaluate(projection, current, run.spread)
        gain = current.objective - candidate.objective
        accepted = (is_fine & (gain >= 0)) | (current.objective == torch.inf) | (constant_step is not None)
        progress, is_met = _stop_rule(current, candidate, share, unit, tolerance, run)
        is_stuck = ~accepted & (share <= tuning.LEAST_STEP)
        residual = progress.where(moved, residual)
        converged = converged | (moved & is_fine & (is_met | is_stuck))
        stopped = stopped | converged | (moved & (is_stuck | candidate.objective.isnan() | is_closing))
        run.record(current, candidate, moved & accepted)
        current = select(moved & accepted, candidate, current)

        grown = (2 * share).clamp(max=1).where(accepted, (share / tuning.SHRINK).clamp(min=tuning.LEAST_STEP))
        share = grown.where(moved, share)
        step = (
            share * current.kernel.sharpness.minimum(tuning.THETA / epsilon) if constant_step is None else constant_step
        )
        kernel = select(stopped, current.kernel, mirror_step(problem, current, step, epsilon))
        correction = (current.correction * stopped).where(moved, projection.correction)
        projection.load(select(moved, kernel, projection.kernel), correction, moved)
    return Descent(current, unit, converged, residual * (options.tolerance / tolerance if tolerance else 1))


def _stop_rule(
    old: Iterate, new: Iterate, share: Tensor, unit: Tensor, tolerance: float, run: Run
) -> tuple[Tensor, Tensor]:
    """The residual, and whether it is within `tolerance`.

    The objective's change is scaled up to that of a full step, so that a short step proves nothing.
    """
    if run.options.stop == "delta":
        criterion = delta(old, new) * (tolerance / run.options.tolerance if tolerance else 1)
        return criterion, criterion <= tolerance
    if not run.options.is_adaptive:
        share = (new.kernel.step / new.kernel.sharpness.maximum(1 / unit)).clamp(max=1)
    scale = unit * new.g.sum(-2, keepdim=True)
    noise = (run.noise + run.precision * new.objective.abs()) / 8
    change = (old.objective - new.objective).abs()
    residual = change.maximum(noise) / share / scale
    return residual, (residual <= tolerance) | ((change <= noise) & (share >= tuning.LEAST_STEP))
