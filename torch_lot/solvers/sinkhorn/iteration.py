"""Sinkhorn's iteration at one temperature."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.numbers import Number, all_hold, as_numbers, as_tensor, listed, where
from torch_lot._runtime.records import select
from torch_lot.costs.passes import stores
from torch_lot.solvers.sinkhorn import scaling, tuning
from torch_lot.solvers.sinkhorn.anderson import Anderson
from torch_lot.solvers.sinkhorn.problem import SinkhornProblem
from torch_lot.solvers.sinkhorn.sums import LazySums, StoredSums

# Told the count of iterations so far, now and then.
Progress = Callable[[int], object]


class Sweep(NamedTuple):
    """The plan a_i b_j K_ij exp(u_i + v_j), with `u` fitted to `v`, and the L1 `error` of its column sums.

    The log sums are of each row without its a_i exp(u_i), and of each column without its b_j exp(v_j).
    """

    u: Tensor
    v: Tensor
    row_log_sums: Tensor
    column_log_sums: Tensor
    error: Tensor


class Aim(NamedTuple):
    """Within `limit` iterations, reach `tolerance`; then go on for a while towards `goal`.

    An item that `rests` takes none, and gets u = v = 0. If the problem `is_symmetric`, its rows stand for its columns.
    """

    tolerance: float
    goal: float
    limit: int
    rests: Number = False
    is_symmetric: bool = False


def sweep(sums: LazySums, v: Tensor, is_symmetric: bool) -> tuple[Sweep, Tensor]:
    """Fit the rows to `v`, measure the columns, and give the v that would fit them."""
    problem, rows = sums.problem, sums.log_sums(0, v)
    if problem.options.balanced:
        columns = rows if is_symmetric else sums.log_sums(1, -rows)
        return Sweep(-rows, v, rows, columns, _error(problem.b, columns + v)), -columns

    (rho_x, rho_y), (f, g, _, _, epsilon) = problem.options.rhos, sums.gibbs
    log_a, log_b = problem.a.log(), problem.b.log()
    # Each is log(mass / weight) at the optimum, for the potentials as they are.
    row_ratio = (epsilon * rows - (f + problem.row)) / (rho_x + epsilon)
    column_ratio = -(g + problem.column + epsilon * v) / rho_y
    # The cost to add to x's potential, and take from y's, that gives both sides one total mass.
    tilt = (log_a + row_ratio).logsumexp(-1, keepdim=True) - (log_b + column_ratio).logsumexp(-1, keepdim=True)
    tilt = 0 * tilt if is_symmetric else tilt / (1 / (rho_x + epsilon) + 1 / rho_y)
    u = row_ratio - tilt / (rho_x + epsilon) - rows
    columns = rows if is_symmetric else sums.log_sums(1, u)
    excess = columns + v - (column_ratio + tilt / rho_y)
    error = _error((log_b + column_ratio).softmax(-1), excess)
    return Sweep(u, v, rows, columns, error), v - excess / (1 + epsilon / rho_y)


def _error(shares: Tensor, log_excess: Tensor) -> Tensor:
    return (shares * log_excess.clamp(max=tuning.LARGEST_EXCESS).expm1().abs()).sum(-1, keepdim=True)


def _starts_by_scaling(problem: SinkhornProblem, aim: Aim) -> bool:
    """float64 is for the last digits and for hard problems, where Anderson's method is the better."""
    has_room = aim.limit >= (3 if aim.is_symmetric else 4 * tuning.CHECK_EVERY)
    return problem.options.may_sync and problem.a.dtype == torch.float32 and has_room and aim.goal > 0


def _by_scaling(sums: StoredSums, aim: Aim) -> tuple[Sweep, int, Number]:
    """With the items that are done. Of the others, only v counts."""
    if aim.is_symmetric:
        found = scaling.within_a_cloud(sums, aim.goal, aim.limit - 1)
    else:
        limit = min(tuning.FIRST_ROUND, aim.limit) // 2
        found = scaling.between_clouds(sums, aim.tolerance, aim.goal, limit, aim.rests)
    (drift,), zero = as_numbers((sums.drift(found.v),), may_sync=True), sums.gibbs.v
    sweep = Sweep(-found.rows, where(drift < torch.inf, found.v, zero), found.rows, found.columns, found.error)
    if aim.rests is not False:
        sweep = select(aim.rests, Sweep(sums.gibbs.u, zero, sums.gibbs.u, zero, found.error + torch.inf), sweep)
    return sweep, found.taken, (found.is_done & (drift <= 2 * tuning.REBUILD)) | aim.rests


def iterate(
    problem: SinkhornProblem, f: Tensor, g: Tensor, epsilon: Tensor, aim: Aim, report: Progress
) -> tuple[Sweep, int]:
    """The best sweep from the potentials `f` and `g`, and how many the slowest batch item took."""
    rests, is_symmetric = aim.rests, aim.is_symmetric
    # With rho, masses can differ by more than a stored matrix's entries can.
    is_stored = problem.options.balanced and problem.backend[stores](problem.cost)
    sums = (StoredSums if is_stored else LazySums)(problem, f, g, epsilon)
    v, count, is_done, best = sums.gibbs.v, 0, rests, None
    if isinstance(sums, StoredSums) and _starts_by_scaling(problem, aim):
        best, count, is_done = _by_scaling(sums, aim)
        report(count)
        if all_hold(True, is_done)[0]:
            return best, count
        sums.rebuild(v := best.v)
    unsolved = Sweep(sums.gibbs.u, sums.gibbs.v, sums.gibbs.u, sums.gibbs.v, torch.full_like(epsilon, torch.inf))
    best = unsolved if best is None else select(is_done, best, unsolved)
    anderson, is_open, polished = Anderson(problem.b), ~as_tensor(is_done, epsilon), torch.zeros_like(epsilon)
    while count < aim.limit:
        current, image = sweep(sums, v, is_symmetric)
        is_better = ~(current.error >= best.error)
        if not problem.options.balanced:
            is_better |= best.error > tuning.SATURATED
        best, count = select(is_open & is_better, current, best), count + 1
        polished.add_(best.error <= aim.tolerance)
        is_open = is_open & (best.error > aim.goal) & (polished <= tuning.POLISH_ITERATIONS)
        report(count)
        share = tuning.SMOOTH_AVERAGING if count % 2 else tuning.ROUGH_AVERAGING
        v = v.lerp(image, share) if is_symmetric else anderson.step(v, image, current.error)
        if problem.options.may_sync:
            drifted = is_open & (sums.drift(v) > tuning.REBUILD)
            goes_on, rebuilds = listed(torch.stack([is_open, drifted]).flatten(1).any(1))
        else:
            v, goes_on = sums.within_range(v), True
            rebuilds = not is_symmetric and count % tuning.LEAST_STAGE == 0
        if not goes_on:
            break
        if rebuilds and count < aim.limit:
            sums.rebuild(v)
    return best, count
