"""Sinkhorn's algorithm in torch, for any cost, type and device. The compiled core and the Triton kernels follow it.

Epsilon is annealed in stages. Within a stage, each iteration fits the rows to the columns' scaling v, measures the
columns, and moves v. Anderson's method extrapolates those steps, and on a large cost a coarse Newton step is added.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_lot._call.term import Tick
from torch_lot._runtime.device import decomposed, widest_float
from torch_lot._runtime.records import Pair, listed
from torch_lot._runtime.tuning import COOLING
from torch_lot.costs import tiling
from torch_lot.costs.passes import stores
from torch_lot.sinkhorn import gibbs, tuning
from torch_lot.sinkhorn.options import Schedule
from torch_lot.sinkhorn.problem import SinkhornProblem
from torch_lot.sinkhorn.sums import LazySums, StoredSums, averaging


class Sweep(NamedTuple):
    """The plan a_i b_j K_ij exp(u_i + v_j), with `u` fitted to `v`, and the L1 `error` of its column sums.

    The log sums are of each row without its a_i exp(u_i), and of each column without its b_j exp(v_j).
    """

    u: Tensor
    v: Tensor
    row_log_sums: Tensor
    column_log_sums: Tensor
    error: Tensor


class FixedPoint(NamedTuple):
    """The last `sweep`, from the potentials `f` and `g`."""

    f: Tensor
    g: Tensor
    epsilon: Tensor
    sweep: Sweep
    iterations: int

    def potentials(self) -> Pair:
        """Those of the centred cost."""
        return torch.addcmul(self.f, self.epsilon, self.sweep.u), torch.addcmul(self.g, self.epsilon, self.sweep.v)


def anneal(
    problem: SinkhornProblem, start: Pair, epsilon: Tensor, hottest: Tensor, schedule: Schedule, tick: Tick
) -> FixedPoint:
    """From the potentials `start`, cool from about `hottest` to `epsilon`. Each batch item has its own stages."""
    if not schedule.most_stages:
        return iterate(problem, start, epsilon, schedule, epsilon > 0, tick)
    log_range = (hottest / epsilon).log_().nan_to_num_(0, 0, 0).relu_()
    stages = (log_range / math.log(COOLING)).round_().clamp_(max=schedule.most_stages)
    most = int(stages.max()) if problem.options.may_sync else schedule.most_stages
    goal, spent = schedule.deep if most > tuning.ROUGH_STAGES else schedule.rough, 0
    for stage in range(most, 0, -1):
        # A fixed budget is spent in any case, so there an item with fewer stages ends them early, and does not rest.
        own = stage if problem.options.may_sync else (stages + (stage - most)).relu_()
        hot = epsilon * (log_range * (own / stages.clamp(min=1)).clamp_(max=1)).exp_()
        limit = (int(tuning.ANNEALING_BUDGET * schedule.budget) - spent) // stage
        fixed = iterate(
            problem, start, hot, schedule._replace(tolerance=goal, goal=goal, budget=limit), stages >= own, tick
        )
        start, spent = fixed.potentials(), spent + fixed.iterations
    fixed = iterate(problem, start, epsilon, schedule._replace(budget=schedule.budget - spent), stages >= 0, tick)
    return fixed._replace(iterations=spent + fixed.iterations)


def iterate(
    problem: SinkhornProblem, start: Pair, epsilon: Tensor, aim: Schedule, is_open: Tensor, tick: Tick
) -> FixedPoint:
    """Sinkhorn's iteration at one epsilon, for the batch items that it `is_open` for."""
    options, (f, g), v = problem.options, start, torch.zeros_like(problem.b)
    # With rho, masses can differ by more than a stored matrix's entries can.
    is_scaled, is_alone = options.balanced and not problem.is_symmetric, problem.pool.group is None
    fits = is_alone and stores(problem.cost, backend=problem.backend)
    make_sums = StoredSums if fits and options.balanced else LazySums
    is_large = is_scaled and is_alone and not fits and min(problem.cost.shape[-2:]) >= tuning.COARSE_POINTS
    sums, anderson, coarse = make_sums(problem, f, g, epsilon), None, None
    count, polished, releases = 0, torch.zeros_like(epsilon), torch.zeros_like(epsilon)
    # float64 is for the last digits and for hard problems, where every step is worth extrapolating.
    run = tuning.PLAIN_ITERATIONS if make_sums is StoredSums and f.dtype == torch.float32 else 1
    if aim.budget > run and not problem.is_symmetric:  # leave room for enough extrapolations to fill the memory twice
        run = max(min(run, aim.budget // (2 * tuning.MEMORY)), 1)
    while True:
        taken, measured = min(run, aim.budget - count), v
        if taken > 1 and isinstance(sums, StoredSums):
            measured = sums.after_plain_iterations(v, taken - 1, problem.is_symmetric).where(is_open, v)
        current, excess = sweep(sums, measured)
        count += taken
        tick(taken)
        if count >= aim.budget:
            break

        is_met = current.error <= aim.tolerance
        is_polished = polished.add_(is_met, alpha=taken) > tuning.POLISH_ITERATIONS
        is_solved = (current.error <= aim.goal) | (is_polished & is_met)
        if is_scaled:
            surplus = excess.where((excess > tuning.LARGEST_SURPLUS) & (problem.b > 0), 0)
            has_surplus = surplus.any(-1, keepdim=True)
            is_solved = is_solved & (is_polished >= has_surplus)  # a surplus is polished too
        is_open = (is_open > is_solved) & (current.error < torch.inf)

        plain = -excess if options.balanced else excess / (-1 - epsilon / options.rhos[1])
        if problem.is_symmetric:
            step = (measured - v).add_(plain, alpha=averaging(count - 1))
        else:
            plain = residual = plain if measured is v else plain + (measured - v)
            if is_large and count in (tuning.COARSE_FIRST, tuning.COARSE_AGAIN):
                coarse, anderson = CoarseCorrection(sums, current), None
            elif coarse is not None and count == tuning.COARSE_END:
                coarse = anderson = None
            residual = plain if coarse is None else plain + coarse.step(excess)
            anderson = anderson or Anderson(problem.b)
            step, is_setback = anderson.step(residual, plain, current.error, is_last=count + run >= aim.budget)
            if coarse is not None:
                coarse.inverse *= ~is_setback[..., None]
            if is_scaled and count > tuning.RELEASE_DELAY:
                step = step - (tuning.RELEASE_GROWTH**releases - 1).mul_(~is_setback) * surplus
                releases = (releases + 1).mul_(has_surplus).remainder_(tuning.RELEASES + 1)
            anderson.moved(step)
        v = torch.where(is_open, v + step, measured)

        # u and v stay apart from f and g while they are small: at a small epsilon, adding them would round them away.
        has_drifted = is_open & (torch.linalg.vector_norm(v, torch.inf, -1, keepdim=True) > tuning.ABSORBING)
        # One read serves both, since a device is waited for at each.
        goes_on, absorbs = listed(torch.stack([is_open, has_drifted]).flatten(1).any(1)) if options.may_sync else (1, 1)
        if not goes_on:
            break
        if absorbs:
            moved = torch.addcmul(g, epsilon, v).where(has_drifted, g)
            f = moved if problem.is_symmetric else torch.addcmul(f, epsilon, current.u).where(has_drifted, f)
            g, v = moved, v - (moved - g) / epsilon
            del sums  # so that two matrices are never held at once
            sums = make_sums(problem, f, g, epsilon)
    return FixedPoint(f, g, epsilon, current, count)


def sweep(sums: LazySums, v: Tensor) -> tuple[Sweep, Tensor]:
    """Fit the rows to `v`, and measure the columns: with the log of each one's mass over what it should be."""
    problem, rows = sums.problem, sums.log_sums(0, v)
    if problem.options.balanced:
        columns = rows if problem.is_symmetric else sums.log_sums(1, -rows)
        if problem.pool.group is not None:
            columns = problem.pool.gather(columns[None], 0).logsumexp(0)
        u, excess, shares = -rows, columns + v, problem.b
    else:
        (rho_x, rho_y), (f, g, _, _, epsilon) = problem.options.rhos, sums.gibbs
        # Each is log(mass / weight) at the optimum, for the potentials as they are.
        row_ratio = (epsilon * rows - (f + problem.row)) / (rho_x + epsilon)
        column_ratio = -(g + problem.column + epsilon * v) / rho_y
        log_x, log_y = problem.a.log() + row_ratio, problem.b.log() + column_ratio
        # The cost to add to x's potential, and take from y's, that gives both sides one total mass.
        shift = log_x.logsumexp(-1, keepdim=True) - log_y.logsumexp(-1, keepdim=True)
        shift = 0 * shift if problem.is_symmetric else shift / (1 / (rho_x + epsilon) + 1 / rho_y)
        u = row_ratio - shift / (rho_x + epsilon) - rows
        columns = rows if problem.is_symmetric else sums.log_sums(1, u)
        excess, shares = columns + v - (column_ratio + shift / rho_y), log_y.softmax(-1)
    error = torch.linalg.vector_norm(excess.clamp(max=tuning.LARGEST_EXCESS).expm1_().mul_(shares), 1, -1, keepdim=True)
    return Sweep(u, v, rows, columns, error), excess


class Anderson:
    """Extrapolates from the last few steps. A plain step never raises the error, so it is the fallback."""

    def __init__(self, weights: Tensor) -> None:
        self.weights, self.slot = weights[..., None, :], 0
        # The changes of the residual, and of the point that it leads to.
        self.changes = weights.new_zeros(2, *weights.shape[:-1], tuning.MEMORY, weights.shape[-1])
        # `way_back` leads to the plain successor of the best point so far.
        self.last_step = self.way_back = self.changes[0, ..., 0, :]
        self.residual: Tensor | None = None
        self.least_error = torch.full_like(weights[..., :1], torch.inf)

    def step(self, residual: Tensor, plain: Tensor, error: Tensor, is_last: bool) -> Pair:
        """From a point that has this `error`; and whether it is a setback. The last step leaves from the best."""
        is_setback, has_past = error > tuning.SETBACK * self.least_error, self.least_error < torch.inf
        self.way_back = plain.where(error < self.least_error, self.way_back)
        self.least_error = self.least_error.minimum(error).masked_fill_(is_setback, torch.inf)
        if is_last:
            return self.way_back, is_setback
        if self.residual is None:
            self.residual = residual
            return residual, is_setback
        (of_residuals, of_images), change = self.changes, residual - self.residual
        of_residuals[..., self.slot, :] = change
        torch.add(change, self.last_step, out=of_images[..., self.slot, :])
        self.residual, self.slot = residual, (self.slot + 1) % tuning.MEMORY

        weighted = of_residuals.mul_(has_past[..., None]) * self.weights
        gram = weighted @ of_residuals.mT
        gram.diagonal(0, -2, -1).mul_(1 + tuning.ANDERSON_RIDGE).add_(tuning.LEAST_RIDGE)
        mix = decomposed(torch.linalg.solve_ex, gram, weighted @ residual[..., None])[0].nan_to_num_(0, 0, 0)
        jump = (mix.mT @ of_images).mul_(self.weights > 0)[..., 0, :]
        jump /= torch.linalg.vector_norm(jump, torch.inf, -1, keepdim=True).div_(tuning.JUMP).clamp_(min=1)
        # Where the residual barely changes, extrapolation can lower the dual objective. It is then reversed.
        ahead = residual - jump
        is_uphill = (self.weights @ (residual * ahead)[..., None])[..., 0] > 0
        return self.way_back.where(is_setback, ahead.where(is_uphill, residual + jump)), is_setback

    def moved(self, step: Tensor) -> None:
        self.last_step, self.way_back = step, self.way_back - step


class CoarseCorrection:
    """Sinkhorn's slow modes move mass between clusters. A Newton step on a few cells of the columns removes them.

    A column's cell is the landmark, among a few evenly spaced rows, that sends it the most. With M the share of each
    row's mass that goes to each cell, the dual's Hessian on the cells is the rows' mean of diag(M) - M^T M.
    """

    def __init__(self, sums: LazySums, current: Sweep) -> None:
        problem, wide = sums.problem, widest_float(current.u.device)
        rows = torch.arange(tuning.COARSE_ROWS, device=current.u.device) * problem.a.shape[-1] // tuning.COARSE_ROWS
        logs = current.v + gibbs.log_weights(problem.b)
        matrix = sums.gibbs._replace(f=sums.gibbs.f[..., rows], u=current.u[..., rows], v=logs)
        cost = problem.cost.take(rows.expand_as(matrix.f), None)
        landmarks = torch.arange(0, tuning.COARSE_ROWS, tuning.COARSE_ROWS // tuning.CELLS, device=rows.device)
        packed, columns = matrix.packed()
        logits = tiling.fill(
            cost.take(landmarks.expand(*logs.shape[:-1], -1), None), gibbs.logits, packed[..., landmarks, :], columns
        )
        cells = (logits + matrix.u[..., landmarks, None]).argmax(-2, keepdim=True)
        self.members, self.b = torch.zeros_like(logits).scatter_(-2, cells, 1.0), problem.b
        shares = gibbs.gibbs_product(cost, matrix, self.members.mT).to(wide)
        weighted = shares * normalize(problem.a[..., rows], 1, -1)[..., None]
        masses = (self.members @ self.b[..., None])[..., 0].to(wide) + tuning.LEAST_RIDGE
        ridge = (tuning.COARSE_RIDGE * current.error.clamp(max=1)).clamp(min=tuning.LEAST_COARSE_RIDGE)
        hessian = (weighted.sum(-2) + ridge * masses).diag_embed() - weighted.mT @ shares
        # The plain step has already taken the diagonal's part.
        self.inverse = (decomposed(torch.linalg.inv_ex, hessian)[0] - masses.reciprocal().diag_embed()).to(logs.dtype)

    def step(self, excess: Tensor) -> Tensor:
        lack = self.members @ (-self.b * excess.clamp(max=tuning.LARGEST_EXCESS).expm1())[..., None]
        moves = (self.inverse @ lack).nan_to_num_(0).clamp_(-tuning.COARSE_STEP, tuning.COARSE_STEP)
        return (moves.mT @ self.members)[..., 0, :]
