"""Sinkhorn's iteration, with epsilon-scaling and absorption."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._options import SolverOptions
from torch_lot._records import select
from torch_lot.costs.operator import Centred
from torch_lot.solvers.outcome import Tick
from torch_lot.solvers.sinkhorn import kernels, tuning
from torch_lot.solvers.sinkhorn.anderson import Anderson


@dataclass(frozen=True)
class Problem:
    """A centred cost, weights `a` and `b` as the objective has them, and the scale of the cost."""

    centred: Centred
    a: Tensor
    b: Tensor
    epsilon: Tensor
    spread: Tensor
    options: SolverOptions
    is_polished: bool

    @property
    def goal(self) -> float:
        """The error to go on to, for a while, after the tolerance is met."""
        tolerance = self.options.tolerance
        return (
            min(tolerance, max(tuning.POLISH * tolerance, 32 * torch.finfo(self.a.dtype).eps))
            if self.is_polished
            else tolerance
        )


class Sweep(NamedTuple):
    """The plan a_i b_j K_ij exp(u_i + v_j), with `u` fitted to `v`. `image` is the `v` that fits that `u`.

    With `rho`, `tilt` is the cost added to x's potential and taken from y's to equal the two masses.
    """

    u: Tensor
    v: Tensor
    row_log_sums: Tensor
    column_log_sums: Tensor
    image: Tensor
    tilt: Tensor
    error: Tensor


class Fixed(NamedTuple):
    kernel: kernels.Kernel
    sweep: Sweep
    iterations: int

    def potentials(self) -> tuple[Tensor, Tensor]:
        """The potentials of the centred cost, without the tilt."""
        gibbs = self.kernel.gibbs
        return gibbs.f + gibbs.epsilon * self.sweep.u, gibbs.g + gibbs.epsilon * self.sweep.v


def sweep(problem: Problem, kernel: kernels.Kernel, v: Tensor, symmetric: bool = False) -> Sweep:
    """Fit the rows to `v`, then measure the columns. If `symmetric`, the rows stand in for the columns."""
    rows = kernel.log_sums(0, v)
    if problem.options.balanced:
        columns = rows if symmetric else kernel.log_sums(1, -rows)
        error = (problem.b * (columns + v).clamp(max=30).expm1().abs()).sum(-1, keepdim=True)
        return Sweep(-rows, v, rows, columns, -columns, torch.zeros_like(error), error)

    (rho_x, rho_y), (f, g, _, _, epsilon) = problem.options.penalties, kernel.gibbs
    log_a, log_b = problem.a.log(), problem.b.log()
    price_x, price_y = f + problem.centred.row, g + problem.centred.column
    row_ratio = (epsilon * rows - price_x) / (rho_x + epsilon)
    column_ratio = -(price_y + epsilon * v) / rho_y
    log_mass = (log_a + row_ratio).logsumexp(-1, keepdim=True)
    tilt = (log_mass - (log_b + column_ratio).logsumexp(-1, keepdim=True)) / (1 / (rho_x + epsilon) + 1 / rho_y)
    tilt = 0 * tilt if symmetric else tilt
    u = row_ratio - tilt / (rho_x + epsilon) - rows
    columns = rows if symmetric else kernel.log_sums(1, u)
    excess = columns + v - (column_ratio + tilt / rho_y)
    error = ((log_b + column_ratio).softmax(-1) * excess.clamp(max=30).expm1().abs()).sum(-1, keepdim=True)
    return Sweep(u, v, rows, columns, v - excess / (1 + epsilon / rho_y), tilt, error)


def _kernel(problem: Problem, f: Tensor, g: Tensor, epsilon: Tensor) -> kernels.Kernel:
    return kernels.build(problem.centred.cost, f, g, epsilon, problem.a, problem.b)


def _start(problem: Problem, guess: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor, Tensor]:
    """Potentials and a temperature: `guess` at the final one where it nearly solves the problem, else hot."""
    f, g = torch.zeros_like(problem.a), torch.zeros_like(problem.b)
    hottest = (tuning.HOTTEST * problem.spread).maximum(problem.epsilon)
    if guess is None:
        return f, g, hottest
    error = sweep(problem, _kernel(problem, *guess, problem.epsilon), g).error
    fits = error < 4 * problem.options.tolerance
    return guess[0].where(fits, f), guess[1].where(fits, g), problem.epsilon.where(fits, hottest)


def iterate(problem: Problem, tick: Tick, guess: tuple[Tensor, Tensor] | None = None) -> Fixed:
    """Solve between two clouds. Each batch item cools at its own pace, and rests once it has converged."""
    options, target = problem.options, problem.epsilon
    f, g, hottest = _start(problem, guess)
    epsilon = hottest if options.budget > tuning.CHECK_EVERY else target
    kernel = _kernel(problem, f, g, epsilon)
    anderson, v = Anderson(problem.b), torch.zeros_like(g)
    done, checks_met, iterations = target < 0, torch.zeros_like(target), 0
    while True:
        best = None
        for _ in range(min(tuning.CHECK_EVERY, options.budget - iterations)):
            current = sweep(problem, kernel, v)
            best = current if best is None else select(current.error < best.error, current, best)
            v = anderson.step(v, current.image, current.error).clamp(-tuning.LARGEST, tuning.LARGEST).where(~done, v)
            iterations += 1
            tick(1)
        assert best is not None
        is_met = ~((best.error > options.tolerance) | (epsilon > target)) | best.error.isnan()
        checks_met = checks_met + is_met
        done = is_met & ~((best.error > problem.goal) & (checks_met <= tuning.POLISH_CHECKS))
        if iterations == options.budget:
            return Fixed(kernel, best, iterations)

        spent = min((iterations + tuning.CHECK_EVERY) / (tuning.COOLING_BUDGET * options.budget), 1)
        is_late = epsilon > (hottest * (target / hottest) ** spent if spent < 1 else target)
        cools = (epsilon > target) & ((best.error < max(tuning.STAGE_ERROR, options.tolerance)) | is_late)
        absorbs = cools | (~done & (v.abs().amax(-1, keepdim=True) > tuning.ABSORB))
        v = best.v.where(done | cools, v)
        # Both answers in one host read.
        finished, rebuild = divmod(int(2 * done.all() + absorbs.any()), 2) if options.reads_host else (0, 1)
        if finished:
            return Fixed(kernel, best, iterations)
        if rebuild:
            f, g = f + epsilon * best.u * absorbs, g + epsilon * v * absorbs
            anderson.rebase(v * absorbs, cools)
            v = v.masked_fill(absorbs, 0)
            cooler = (epsilon / tuning.COOLING).minimum(hottest * (target / hottest) ** spent)
            # A last stage that is barely colder would not pay for its kernel.
            epsilon = cooler.where(cooler > math.sqrt(tuning.COOLING) * target, target).where(cools, epsilon)
            kernel = kernel.rebuilt(f, g, epsilon)


def iterate_symmetric(problem: Problem, tick: Tick) -> Fixed:
    """Solve a cloud against itself by averaged updates.

    A cost of negative type has a positive kernel, for which a weight of 2/3 divides the error by 3 at any
    epsilon. Going well below the tolerance is therefore cheap, and it lets equal clouds cancel.
    """
    options, f = problem.options, -problem.centred.row
    kernel, v = _kernel(problem, f, f, problem.epsilon), torch.zeros_like(f)
    precision = torch.finfo(f.dtype).eps
    enough = max(problem.goal / 8, min(problem.goal, 8 * precision))
    for iterations in range(1, min(options.budget, 8 - int(math.log2(precision))) + 1):
        current = sweep(problem, kernel, v, symmetric=True)
        tick(1)
        if options.reads_host and iterations > 2 and not (current.error > enough).any():
            break
        v = v.lerp(current.image, 2 / 3)
    return Fixed(kernel, current, iterations)
