"""Sinkhorn's iteration at one temperature."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.twins.anderson import Anderson
from torch_lot._backends.twins.kernels import LazyKernel, StoredKernel
from torch_lot._runtime.records import select
from torch_lot.solvers.sinkhorn import tuning
from torch_lot.solvers.sinkhorn.problem import Scaling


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
    """Within `limit` iterations, reach `tolerance`; then go on for a while towards `goal`."""

    tolerance: float
    goal: float
    limit: int


def sweep(kernel: LazyKernel, v: Tensor, symmetric: bool) -> tuple[Sweep, Tensor]:
    """Fit the rows to `v`, measure the columns, and give the v that would fit them.

    If `symmetric`, the rows stand in for the columns.
    """
    problem, rows = kernel.problem, kernel.log_sums(0, v)
    if problem.options.balanced:
        columns = rows if symmetric else kernel.log_sums(1, -rows)
        return Sweep(-rows, v, rows, columns, _error(problem.b, columns + v)), -columns

    (rho_x, rho_y), (f, g, _, _, epsilon) = problem.options.rhos, kernel.gibbs
    log_a, log_b = problem.a.log(), problem.b.log()
    # Each is log(mass / weight) at the optimum, for the potentials as they are.
    row_ratio = (epsilon * rows - (f + problem.row)) / (rho_x + epsilon)
    column_ratio = -(g + problem.column + epsilon * v) / rho_y
    # The cost to add to x's potential, and take from y's, that gives both sides one total mass.
    tilt = (log_a + row_ratio).logsumexp(-1, keepdim=True) - (log_b + column_ratio).logsumexp(-1, keepdim=True)
    tilt = 0 * tilt if symmetric else tilt / (1 / (rho_x + epsilon) + 1 / rho_y)
    u = row_ratio - tilt / (rho_x + epsilon) - rows
    columns = rows if symmetric else kernel.log_sums(1, u)
    excess = columns + v - (column_ratio + tilt / rho_y)
    error = _error((log_b + column_ratio).softmax(-1), excess)
    return Sweep(u, v, rows, columns, error), v - excess / (1 + epsilon / rho_y)


def _error(shares: Tensor, log_excess: Tensor) -> Tensor:
    return (shares * log_excess.clamp(max=tuning.LARGEST_EXCESS).expm1().abs()).sum(-1, keepdim=True)


def sweeps(
    problem: Scaling,
    f: Tensor,
    g: Tensor,
    epsilon: Tensor,
    aim: Aim,
    rests: Tensor | None,
    symmetric: bool,
    report: Callable[[int], object],
) -> tuple[Sweep, Tensor]:
    """The best sweep from the potentials `f` and `g`, and how many each batch item took.

    An item that `rests` takes none, and gets u = v = 0. `report` is told the count so far, now and then.
    """
    # With rho, masses can differ by more than a stored kernel's entries can.
    is_stored = problem.options.balanced and problem.backend.stores(problem.cost)
    kernel = (StoredKernel if is_stored else LazyKernel)(problem, f, g, epsilon)
    anderson, v = Anderson(problem.b), kernel.gibbs.v
    best = Sweep(kernel.gibbs.u, v, kernel.gibbs.u, v, torch.full_like(epsilon, torch.inf))
    is_open = epsilon > 0 if rests is None else ~rests
    taken, polished = torch.zeros_like(epsilon), torch.zeros_like(epsilon)
    for count in range(1, aim.limit + 1):
        current, image = sweep(kernel, v, symmetric)
        best = select(is_open & ~(current.error >= best.error), current, best)
        taken.add_(is_open)
        polished.add_(best.error <= aim.tolerance)
        is_open = is_open & (best.error > aim.goal) & (polished <= tuning.POLISH_ITERATIONS)
        report(count)
        share = tuning.SMOOTH_AVERAGING if count % 2 else tuning.ROUGH_AVERAGING
        v = kernel.within_range(v.lerp(image, share) if symmetric else anderson.step(v, image, current.error))
        if count < aim.limit and (symmetric or count % tuning.CHECK_EVERY == 0):
            goes_on, rebuilds = True, not symmetric
            if problem.options.reads_host:
                drifted = is_open & (kernel.drift(v) > tuning.REBUILD)
                goes_on, rebuilds = torch.stack([is_open, drifted]).flatten(1).any(1).tolist()
            if not goes_on:
                break
            if rebuilds:
                kernel.rebuild(v)
    return best, taken
