"""Annealing, sweeps, Anderson's method and the coarse correction, as in `reference.py`. All sums are in the log domain.

Only float32 has the coarse correction, which would not fit in the registers in float64.
"""

import math

import triton
import triton.language as tl

from torch_lot._backends.gpu.team import dot, meet_inline
from torch_lot._runtime.tuning import COOLING
from torch_lot.sinkhorn import tuning
from torch_lot.sinkhorn.kernels.costs import lacks_half_cores, product_unit, products, stored_points, tile, tile_width
from torch_lot.sinkhorn.kernels.layout import (
    BLOCK,
    CELL_COUNT,
    CELLS,
    COARSE_INVERSE,
    EXCESS,
    FACTORED,
    GRAM,
    GUESSES,
    IMAGE_CHANGES,
    INFINITY,
    JUMPS,
    LAST_STEP,
    LOG_SUMS,
    LOG_WEIGHTS,
    LOG_ZERO,
    LOGS,
    OF_DOTS,
    OF_ERROR,
    OF_JUMP,
    OF_LACKS,
    OF_MASS,
    POTENTIALS,
    RESIDUAL,
    RESIDUAL_CHANGES,
    SCALES,
    SCALINGS,
    SHARES,
    SPREADS,
    WAY_BACK,
    Subproblem,
    Task,
    cloud_of,
    count_of,
    entries,
    entry,
    exchange,
    four,
    is_relaxed,
    number,
    offsets_of,
    parts_of,
    put,
    real,
    store_of,
    vector,
    wide,
)

LOG2E, LOG_COOLING = tl.constexpr(math.log2(math.e)), tl.constexpr(math.log(COOLING))
ROUGH_STAGES, ANNEALING_BUDGET = tl.constexpr(tuning.ROUGH_STAGES), tl.constexpr(tuning.ANNEALING_BUDGET)
GOOD_GUESS, HALF_EPSILON, STRIP = map(tl.constexpr, (tuning.GOOD_GUESS, tuning.HALF_EPSILON, tuning.STRIP))
POLISH_ITERATIONS, ABSORBING = tl.constexpr(tuning.POLISH_ITERATIONS), tl.constexpr(tuning.ABSORBING)
LARGEST_EXCESS, LARGEST_SURPLUS = tl.constexpr(tuning.LARGEST_EXCESS), tl.constexpr(tuning.LARGEST_SURPLUS)
RELEASE_DELAY, RELEASE_GROWTH, RELEASES = map(
    tl.constexpr, (tuning.RELEASE_DELAY, tuning.RELEASE_GROWTH, tuning.RELEASES)
)
SMOOTH_AVERAGING, ROUGH_AVERAGING = tl.constexpr(tuning.SMOOTH_AVERAGING), tl.constexpr(tuning.ROUGH_AVERAGING)
MEMORY, JUMP, SETBACK = map(tl.constexpr, (tuning.MEMORY, tuning.JUMP, tuning.SETBACK))
ANDERSON_RIDGE, LEAST_RIDGE = tl.constexpr(tuning.ANDERSON_RIDGE), tl.constexpr(tuning.LEAST_RIDGE)
COARSE_FIRST, COARSE_AGAIN = tl.constexpr(tuning.COARSE_FIRST), tl.constexpr(tuning.COARSE_AGAIN)
COARSE_END = tl.constexpr(tuning.COARSE_END)
COARSE_ROWS, COARSE_STEP = map(tl.constexpr, (tuning.COARSE_ROWS, tuning.COARSE_STEP))
COARSE_RIDGE, LEAST_COARSE_RIDGE = tl.constexpr(tuning.COARSE_RIDGE), tl.constexpr(tuning.LEAST_COARSE_RIDGE)
# The coarse correction's shares are summed over the columns in up to this many parts.
COARSE_PARTS = tl.constexpr(16)
# Below this share of the heaviest row's mass, a column's sum may have lost its digits to underflow.
LEAST_SUM = tl.constexpr(1e-25)
# A plan's entries are multiplied by this, so that float16 holds the small ones.
HALF_MASS = tl.constexpr(2.0**14)
# How potentials start.
ZEROS, LESS_OFFSETS, GUESSED, ABSORBED = map(tl.constexpr, range(4))


@triton.jit(noinline=True)
def start_from(work: Task, term: Subproblem, source: tl.tensor, epsilon: tl.tensor) -> None:
    """Each member sets its own blocks of both potentials."""
    for side in tl.static_range(2):
        tl.debug_barrier()
        for start in range(work.team.member * BLOCK, count_of(term, side), work.team.size * BLOCK):
            i = tl.arange(0, BLOCK) + start
            scalings = entries(work, SCALINGS + tl.where(term.is_symmetric, 1, side), i)
            found = tl.where(source == ABSORBED, entries(work, POTENTIALS + side, i) + epsilon * scalings, 0.0)
            found = tl.where(source == LESS_OFFSETS, -entries(work, offsets_of(term, side), i), found)
            found = tl.where(source == GUESSED, entries(work, GUESSES + side, i), found)
            tl.debug_barrier()
            put(work, POTENTIALS + side, i, found)


@triton.jit
def anneal(
    work: Task, term: Subproblem, epsilon: tl.tensor, ratio: tl.tensor, is_polished: tl.tensor, is_own: tl.tensor,
    is_guessed: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """From about `ratio` times `epsilon`. Returns the error, the potentials' shift under rho, and the iterations.

    Stages count down. One before the first tries a guess. Stage 0 is at the final epsilon with float16 products, and
    only gives the start of the last, -1, whose products are exact.
    """
    aims, budget = work.aims, tl.where(is_own, work.aims.self_budget, work.aims.budget)
    log_range = tl.log(tl.where((ratio > 1) & (ratio < INFINITY), ratio, 1.0))
    stages = tl.minimum((log_range / LOG_COOLING + 0.5).to(tl.int32), aims.most_stages)
    stage, spent, error, shift = stages + is_guessed.to(tl.int32), 0, epsilon * 0, wide(0.0)
    may_halve = (work.arrays.slots == 0) & (
        work.FAMILY == FACTORED and work.arrays.VECTORS.dtype.element_ty == tl.float32
    )
    while stage >= -1:
        is_trial, is_hot = stage > stages, (stage > 0) & (stage <= stages)
        own = epsilon * tl.where(is_hot, tl.exp(log_range * stage / tl.maximum(stages, 1)), 1.0)
        is_half = may_halve & (own >= number(work, SPREADS + term.index) * HALF_EPSILON) & ~is_trial & (stage >= 0)
        limit = tl.where(stage == 0, (budget - spent) // 4 * 3, budget - spent)
        limit = tl.where(is_hot, ((budget * ANNEALING_BUDGET).to(tl.int32) - spent) // tl.maximum(stage, 1), limit)
        rough = tl.where(stages > ROUGH_STAGES, aims.deep, aims.rough)
        goal = tl.where(is_hot, rough, tl.where(is_polished, aims.polished_goal, aims.goal))
        tolerance = tl.where(is_hot | is_own, goal, aims.tolerance)
        if (stage != 0) | (is_half & (limit > 0)):
            error, shift, count = _iterate(
                work, term, own, real(work, tolerance), real(work, goal), tl.where(is_trial, 1, limit), is_half
            )
            fits = is_trial & (error < aims.tolerance * GOOD_GUESS)
            if (stage >= 0) & ~fits:
                start_from(work, term, tl.where(is_trial, ZEROS, ABSORBED), real(work, own))
            stage, spent = tl.where(fits, 0, stage), spent + tl.where(is_trial, 0, count)
        stage -= 1
    return error, shift, spent


@triton.jit
def _iterate(
    work: Task, term: Subproblem, epsilon: tl.tensor, tolerance: tl.tensor, goal: tl.tensor, limit: tl.tensor,
    is_half: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """At one epsilon. Returns the error, the shift and the iterations."""
    team, zero = work.team, epsilon * 0
    for start in range(team.member * BLOCK, term.columns, team.size * BLOCK):
        j = tl.arange(0, BLOCK) + start
        put(work, SCALINGS + 1, j, tl.full([BLOCK], 0, epsilon.dtype))
        put(work, LOGS + 1, j, entries(work, LOG_WEIGHTS + cloud_of(term, 1), j))
    is_scaled, damping = ~is_relaxed(work) & ~term.is_symmetric, real(work, -1 / (1 + epsilon / work.aims.rho_y))
    is_large = (
        is_scaled & (work.arrays.slots == 0) & (tl.minimum(work.ground.n, work.ground.m) >= work.aims.coarse_points)
    )
    count, polished, releases, changes, release = 0, 0, 0, 0, zero + 1
    shift, error, least_error, goes_on, is_coarse = wide(0.0), zero, zero + INFINITY, limit > 0, limit < 0
    while goes_on:
        meet_inline(team)
        _sweep(work, term, epsilon, shift, is_half)
        log_mass = wide(0.0)
        if is_relaxed(work):
            shift, log_mass = _equalise_masses(work, term, epsilon, shift)
        error, has_surplus, has_drifted = _measure(work, term, epsilon, shift, log_mass)
        has_surplus, count, polished = has_surplus & is_scaled, count + 1, polished + (error <= tolerance).to(tl.int32)
        is_solved = tl.where(polished > POLISH_ITERATIONS, error <= tolerance, (error <= goal) & ~has_surplus)
        goes_on = ~is_solved & (count < limit) & (error < INFINITY)
        if goes_on:
            if work.WIDTH == 0 and epsilon.dtype == tl.float32:
                if is_large & ((count == COARSE_FIRST) | (count == COARSE_AGAIN)):
                    _invert_coarse_hessian(work, term, epsilon, error)
                    is_coarse, least_error = is_large, zero + INFINITY
                is_over = is_coarse & (count == COARSE_END)
                is_coarse, least_error = is_coarse & ~is_over, tl.where(is_over, INFINITY, least_error)
            is_setback, is_best = (error > least_error * SETBACK) & ~term.is_symmetric, error < least_error
            changes = tl.where(least_error < INFINITY, changes + 1, 0)
            least_error = tl.where(is_setback, INFINITY, tl.minimum(least_error, error))
            is_plain, jump_scale = term.is_symmetric | is_setback | (count + 1 >= limit), zero
            if ~is_plain:
                jump_scale = _extrapolate(work, term, changes, damping, is_coarse)
            is_released = has_surplus & (count > RELEASE_DELAY)
            share = tl.where(
                term.is_symmetric, tl.where(count % 2 == 1, zero + SMOOTH_AVERAGING, zero + ROUGH_AVERAGING), 1.0
            )
            beyond = tl.where(is_released & ~is_setback, release - 1, 0.0)
            # The last step leaves from the best point.
            goes_back = is_plain & ~is_best & ~term.is_symmetric
            _move(work, term, epsilon, damping, share, jump_scale, beyond, is_plain, goes_back, is_best, has_drifted)
            releases = tl.where(is_released & (releases < RELEASES), releases + 1, 0)
            is_coarse = is_coarse & ~is_setback
            release = tl.where(releases == 0, 1.0, release * RELEASE_GROWTH)
    return error, shift, count


@triton.jit
def exponents(
    work: Task, term: Subproblem, side: tl.tensor, i: tl.tensor, j: tl.tensor, costs: tl.tensor, epsilon: tl.tensor
) -> tl.tensor:
    """The log of a tile of the plan, without the scalings and weights of its rows."""
    potentials = entries(work, POTENTIALS + side, i)[:, None] + entries(work, POTENTIALS + 1 - side, j)[None, :]
    return (potentials - costs) * (1 / epsilon) + entries(work, LOGS + 1 - side, j)[None, :]


@triton.jit
def _log_sums(work: Task, term: Subproblem, side: tl.tensor, i: tl.tensor, epsilon: tl.tensor) -> tl.tensor:
    WIDTH: tl.constexpr = tile_width(work.FAMILY, epsilon.dtype)
    peaks, totals = tl.full([BLOCK], LOG_ZERO, epsilon.dtype), tl.full([BLOCK], 0, epsilon.dtype)
    for start in range(0, count_of(term, 1 - side), WIDTH):
        j = tl.arange(0, WIDTH) + start
        logits = exponents(work, term, side, i, j, tile(work, term, side, i, j), epsilon)
        highest = tl.maximum(peaks, tl.max(logits, 1))
        peaks, totals = highest, totals * tl.exp(peaks - highest) + tl.sum(tl.exp(logits - highest[:, None]), 1)
    return peaks + tl.log(totals)


@triton.jit
def _half_log_sums(work: Task, term: Subproblem, side: tl.tensor, i: tl.tensor, epsilon: tl.tensor) -> tl.tensor:
    """The same from float16 points, as attention's forward pass goes. Exponents are in bits."""
    own, other, rate = cloud_of(term, side), cloud_of(term, 1 - side), 1 / epsilon
    peaks, totals = tl.full([BLOCK], LOG_ZERO, tl.float32), tl.full([BLOCK], 0, tl.float32)
    sharpness = (-product_unit(work, term) * rate * LOG2E).to(tl.float32)
    HOLDS_POINTS: tl.constexpr = work.DEPTH > 0 and not lacks_half_cores()
    if HOLDS_POINTS:
        k = tl.arange(0, work.DEPTH)
        points = tl.load(stored_points(work, own, i, k))
    for start in tl.range(0, count_of(term, 1 - side), 64, num_stages=3):
        j = tl.arange(0, 64) + start
        if HOLDS_POINTS:
            block = tl.dot(points, tl.trans(tl.load(stored_points(work, other, j, k))))
        else:
            block = products(work, own, other, i, j, False)
        bias = (entries(work, POTENTIALS + 1 - side, j) * rate + entries(work, LOGS + 1 - side, j)) * LOG2E
        logits = tl.fma(block, sharpness, bias[None, :])
        highest = tl.maximum(peaks, tl.max(logits, 1))
        peaks, totals = highest, totals * tl.exp2(peaks - highest) + tl.sum(tl.exp2(logits - highest[:, None]), 1)
    return (peaks + tl.log2(totals)) / LOG2E + entries(work, POTENTIALS + side, i) * rate


@triton.jit
def _fit_rows(
    work: Task, term: Subproblem, i: tl.tensor, sums: tl.tensor, epsilon: tl.tensor, shift: tl.tensor
) -> tl.tensor:
    """Keeps the rows' log `sums`, and the u that fits them. Returns the log of their masses."""
    ratios = sums * 0
    if is_relaxed(work):
        price = entries(work, POTENTIALS, i).to(tl.float64) + entries(work, offsets_of(term, 0), i) + shift
        ratios = real(work, (sums.to(tl.float64) * epsilon - price) / (work.aims.rho_x + epsilon))
    log_weights = entries(work, LOG_WEIGHTS + cloud_of(term, 0), i)
    ratios = tl.where(log_weights > LOG_ZERO, ratios, 0.0)
    put(work, LOG_SUMS, i, sums)
    put(work, SCALINGS, i, ratios - sums)
    put(work, LOGS, i, tl.where(log_weights > LOG_ZERO, ratios - sums + log_weights, LOG_ZERO))
    return ratios + log_weights


@triton.jit(noinline=True)
def _sweep(work: Task, term: Subproblem, epsilon: tl.tensor, shift: tl.tensor, is_half: tl.tensor) -> None:
    """Fits the rows. Then each member has the log sums of its own blocks of columns."""
    team = work.team
    if work.WIDTH > 0:
        _sweep_whole_rows(work, term, epsilon, shift)
    for side in range(1 if work.WIDTH > 0 else 0, 2):
        if side == 1:
            meet_inline(team)
        for start in range(team.member * BLOCK, count_of(term, side), team.size * BLOCK):
            i = tl.arange(0, BLOCK) + start
            sums, is_known = entries(work, LOG_SUMS, i), term.is_symmetric & (side == 1)
            if work.WIDTH > 0:
                if ~is_known:
                    sums, is_known = _gathered_column_sums(work, term, i)
            elif work.FAMILY == FACTORED and epsilon.dtype == tl.float32:  # noqa: SIM102
                if is_half & ~is_known:
                    sums, is_known = _half_log_sums(work, term, side, i, epsilon), is_half
            if ~is_known:
                sums = _log_sums(work, term, side, i, epsilon)
            if side == 0:
                _fit_rows(work, term, i, sums, epsilon, shift)
            else:
                put(work, LOG_SUMS + 1, i, sums)
    tl.debug_barrier()


@triton.jit
def _sweep_whole_rows(work: Task, term: Subproblem, epsilon: tl.tensor, shift: tl.tensor) -> None:
    """Reads each stored cost once: it fits a strip of rows, and adds them to this member's column masses."""
    HEIGHT: tl.constexpr = STRIP // work.WIDTH
    team, j = work.team, tl.arange(0, work.WIDTH)
    g, logs = (
        tl.load(vector(work, POTENTIALS + 1) + j, j < term.columns, 0.0),
        tl.load(vector(work, LOGS + 1) + j, j < term.columns, LOG_ZERO),
    )
    masses, unit = tl.full([work.WIDTH], 0, epsilon.dtype), tl.full([], LOG_ZERO, epsilon.dtype)
    for top in range(team.member * HEIGHT, term.rows, team.size * HEIGHT):
        i = tl.arange(0, HEIGHT) + top
        costs = tl.load(
            store_of(work, term) + i[:, None] * work.arrays.STRIDE + j[None, :], (j < term.columns)[None, :], 0.0
        )
        logits = (entries(work, POTENTIALS, i)[:, None] + g[None, :] - costs) * (1 / epsilon) + logs[None, :]
        peaks = tl.max(logits, 1)
        strip = tl.exp(logits - peaks[:, None])
        totals = tl.sum(strip, 1)
        log_masses = _fit_rows(work, term, i, peaks + tl.log(totals), epsilon, shift)
        highest = tl.maximum(unit, tl.max(log_masses, 0))
        added = tl.sum(strip * (tl.exp(log_masses - highest) / totals)[:, None], 0)
        masses, unit = masses * tl.exp(unit - highest) + added, highest
    PART = parts_of(work) + team.member * (work.WIDTH + 16)
    tl.store(PART + j, masses)
    tl.store(PART + work.WIDTH, unit)


@triton.jit
def _gathered_column_sums(work: Task, term: Subproblem, j: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """From the members' parts; and whether no column has too little mass for that to be exact."""
    logs = entries(work, LOGS + 1, j)
    masses, unit = tl.full([BLOCK], 0, logs.dtype), tl.full([], LOG_ZERO, logs.dtype)
    for first in range(0, work.team.size, 32):
        members = tl.arange(0, 32) + first
        PARTS, is_member = parts_of(work) + members * (work.WIDTH + 16), members < work.team.size
        units = tl.load(PARTS + work.WIDTH, is_member, LOG_ZERO)
        highest = tl.maximum(unit, tl.max(units, 0))
        parts = tl.load(PARTS[:, None] + j[None, :], is_member[:, None], 0.0) * tl.exp(units - highest)[:, None]
        masses, unit = masses * tl.exp(unit - highest) + tl.sum(parts, 0), highest
    is_real = (entries(work, SCALES + cloud_of(term, 1), j) != 0) | (logs > LOG_ZERO)
    is_exact = tl.min(tl.where(is_real, masses, 1.0), 0) > LEAST_SUM
    return tl.where(is_real, tl.log(masses) + unit - logs, 0.0), is_exact


@triton.jit
def _column_ratios(work: Task, term: Subproblem, j: tl.tensor, epsilon: tl.tensor, shift: tl.tensor) -> tl.tensor:
    """log(mass / weight) at the optimum, for the potentials as they are, in float64."""
    price = entries(work, POTENTIALS + 1, j).to(tl.float64) + entries(work, offsets_of(term, 1), j) - shift
    return -(price + entries(work, SCALINGS + 1, j).to(tl.float64) * epsilon) / work.aims.rho_y


@triton.jit(noinline=True)
def _equalise_masses(work: Task, term: Subproblem, epsilon: tl.tensor, shift: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Moves between the potentials the cost that gives both sides one total mass. Returns it, and that mass's log."""
    team, lanes = work.team, tl.arange(0, 2)
    log_totals = tl.full([2], LOG_ZERO, tl.float64)
    for side in range(2):
        for start in range(team.member * BLOCK, count_of(term, side), team.size * BLOCK):
            i = tl.arange(0, BLOCK) + start
            if side == 0:
                ratios = entries(work, SCALINGS, i).to(tl.float64) + entries(work, LOG_SUMS, i)
            else:
                ratios = _column_ratios(work, term, i, epsilon, shift)
            logs = entries(work, LOG_WEIGHTS + cloud_of(term, side), i)
            found = _log_total(work, tl.where(logs > LOG_ZERO, ratios + logs, LOG_ZERO)[:, None])
            log_totals = _log_total(work, tl.trans(tl.join(log_totals, tl.where(lanes == side, found, LOG_ZERO))))
    log_totals = _log_total(work, exchange(work, OF_MASS, log_totals, LOG_ZERO))
    rate_x, rate_y = 1 / (work.aims.rho_x + epsilon), 1 / work.aims.rho_y
    change = tl.where(term.is_symmetric, 0.0, (entry(log_totals, 0) - entry(log_totals, 1)) / (rate_x + rate_y))
    for part in range(3):
        index = tl.where(part == 0, SCALINGS, tl.where(part == 1, LOGS, LOG_SUMS + 1))
        for start in range(team.member * BLOCK, count_of(term, part // 2), team.size * BLOCK):
            points = tl.arange(0, BLOCK) + start
            before = entries(work, index, points)
            tl.debug_barrier()
            put(work, index, points, before - change * rate_x)
    tl.debug_barrier()
    return shift + change, entry(log_totals, 1) + change * rate_y


@triton.jit
def _log_total(work: Task, logs: tl.tensor) -> tl.tensor:
    """The logsumexp of each column of float64 numbers."""
    peaks = tl.max(logs, 0)
    return peaks + tl.log(tl.sum(tl.exp(real(work, logs - peaks[None, :])), 0))


@triton.jit(noinline=True)
def _measure(
    work: Task, term: Subproblem, epsilon: tl.tensor, shift: tl.tensor, log_mass: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Keeps the columns' excess. Returns their error, whether any has a surplus, and whether v has drifted."""
    sums = tl.full([BLOCK, 4], 0, epsilon.dtype)
    for start in range(work.team.member * BLOCK, term.columns, work.team.size * BLOCK):
        j = tl.arange(0, BLOCK) + start
        v, shares = entries(work, SCALINGS + 1, j), entries(work, SHARES + cloud_of(term, 1), j)
        excess, masses = entries(work, LOG_SUMS + 1, j) + v, shares
        if is_relaxed(work):
            ratios = _column_ratios(work, term, j, epsilon, shift)
            logs = entries(work, LOG_WEIGHTS + cloud_of(term, 1), j) + ratios - log_mass
            excess, masses = real(work, excess - ratios), tl.where(shares > 0, tl.exp(real(work, logs)), 0.0)
        excess = tl.where(shares > 0, excess, 0.0)
        put(work, EXCESS, j, excess)
        errors = masses * tl.abs(tl.exp(tl.minimum(excess, LARGEST_EXCESS)) - 1) + 0 * excess  # which keeps NaN
        surpluses, drifts = real(work, excess > LARGEST_SURPLUS), real(work, tl.abs(v) > ABSORBING)
        sums += four(errors[:, None], surpluses[:, None], drifts[:, None], 0.0)
    totals = tl.sum(exchange(work, OF_ERROR, tl.sum(sums, 0)), 0)
    return entry(totals, 0), entry(totals, 1) > 0, entry(totals, 2) > 0


@triton.jit
def _square(work: Task, PLACE: tl.constexpr, SIZE: tl.constexpr) -> tl.tensor:
    return work.arrays.NUMBERS + PLACE + tl.arange(0, SIZE)[:, None] * SIZE + tl.arange(0, SIZE)[None, :]


@triton.jit
def _inverted(matrix: tl.tensor, size: tl.tensor) -> tl.tensor:
    """By Gauss-Jordan, in its first `size` rows and columns, which are positive definite."""
    lanes = tl.arange(0, matrix.shape[0])
    for k in range(size):
        is_row, is_column = (lanes == k)[:, None], (lanes == k)[None, :]
        row, column = tl.sum(tl.where(is_row, matrix, 0.0), 0), tl.sum(tl.where(is_column, matrix, 0.0), 1)
        row = tl.where(lanes == k, 1.0, row) / entry(row, k)
        matrix = tl.where(is_row, row[None, :], tl.where(is_column, 0.0, matrix) - column[:, None] * row[None, :])
    return matrix


@triton.jit(noinline=True)
def _extrapolate(
    work: Task, term: Subproblem, changes: tl.tensor, damping: tl.tensor, is_coarse: tl.tensor
) -> tl.tensor:
    """Anderson's method, after so many `changes`. Keeps the residual and the jump, and returns the jump's scale."""
    team, slot, known = work.team, tl.maximum(changes - 1, 0) % MEMORY, tl.minimum(changes, MEMORY)
    moves = tl.full([CELL_COUNT], 0, tl.float32)
    if work.WIDTH == 0 and damping.dtype == tl.float32:  # noqa: SIM102 (the outer test is made by the compiler)
        if is_coarse:
            moves = _coarse_moves(work, term)
    # Four groups of inner products: the newest change with each of the residual's changes; and the residual with
    # those, with the image's changes, and with itself.
    group, k = tl.arange(0, 32) // 8, tl.arange(0, 32) % 8
    rows = tl.where(group == 3, RESIDUAL, tl.where(group == 2, IMAGE_CHANGES, RESIDUAL_CHANGES) + k)
    is_known, dots = tl.where(group == 3, k == 0, k < known), tl.full([32], 0, damping.dtype)
    for start in range(team.member * BLOCK, term.columns, team.size * BLOCK):
        j = tl.arange(0, BLOCK) + start
        shares, residual = entries(work, SHARES + cloud_of(term, 1), j), damping * entries(work, EXCESS, j)
        if work.WIDTH == 0 and damping.dtype == tl.float32:  # noqa: SIM102 (the outer test is made by the compiler)
            if is_coarse:
                residual += tl.where(shares > 0, tl.sum(tl.where(_members(work, j), moves[None, :], 0.0), 1), 0.0)
        change, last_step = residual - entries(work, RESIDUAL, j), entries(work, LAST_STEP, j)
        tl.debug_barrier()
        put(work, RESIDUAL, j, residual)
        put(work, RESIDUAL_CHANGES + slot, j, change)
        put(work, IMAGE_CHANGES + slot, j, change + last_step)
        tl.debug_barrier()
        past = tl.load(vector(work, rows[:, None]) + j[None, :], is_known[:, None], 0.0)
        dots += tl.sum(
            past * tl.where((group == 0)[:, None], (shares * change)[None, :], (shares * residual)[None, :]), 1
        )
    dots = tl.reshape(tl.sum(exchange(work, OF_DOTS, tl.where(is_known, dots, 0.0)), 0).to(tl.float64), [4, 8])
    part, lanes = tl.arange(0, 4)[:, None], tl.arange(0, 8)
    newest, wanted = tl.sum(tl.where(part == 0, dots, 0.0), 0), tl.sum(tl.where(part == 1, dots, 0.0), 0)
    KEPT, is_row, is_column = _square(work, GRAM, 8), (lanes == slot)[:, None], (lanes == slot)[None, :]
    gram = tl.where(is_row, newest[None, :], tl.where(is_column, newest[:, None], tl.load(KEPT)))
    tl.store(KEPT, gram, is_row | is_column)
    system = tl.where(lanes[:, None] == lanes[None, :], gram + gram * ANDERSON_RIDGE + LEAST_RIDGE, gram)
    is_inside = (lanes < known)[:, None] & (lanes < known)[None, :]
    mix = tl.sum(_inverted(tl.where(is_inside, system, 0.0), known) * wanted[None, :], 1)
    mix = tl.where(tl.abs(real(work, mix)) < INFINITY, mix, 0.0)
    along = tl.sum(tl.sum(tl.where(part == 2, dots, 0.0), 0) * mix, 0)
    square = tl.sum(tl.sum(tl.where(part == 3, dots, 0.0), 0), 0)

    peaks = tl.full([BLOCK], 0, damping.dtype)
    for start in range(team.member * BLOCK, term.columns, team.size * BLOCK):
        j = tl.arange(0, BLOCK) + start
        images = tl.load(vector(work, IMAGE_CHANGES + lanes[:, None]) + j[None, :], (lanes < known)[:, None], 0.0)
        jump = tl.sum(images * real(work, mix)[:, None], 0)
        put(work, JUMPS, j, jump)
        peaks = tl.maximum(peaks, tl.abs(jump))
    largest = tl.max(tl.max(exchange(work, OF_JUMP, tl.max(peaks, 0, keep_dims=True)), 0), 0)
    scale = 1 / tl.maximum(largest / JUMP, 1.0)
    return tl.where(square - scale * along > 0, -scale, scale)


@triton.jit(noinline=True)
def _move(
    work: Task, term: Subproblem, epsilon: tl.tensor, damping: tl.tensor, share: tl.tensor, jump_scale: tl.tensor,
    beyond: tl.tensor, is_plain: tl.tensor, goes_back: tl.tensor, is_best: tl.tensor, has_drifted: tl.tensor,
) -> None:  # fmt: skip
    """Takes the step. If v `has_drifted`, the potentials then absorb it."""
    team = work.team
    for start in range(team.member * BLOCK, term.columns, team.size * BLOCK):
        j = tl.arange(0, BLOCK) + start
        excess, way_back, g = entries(work, EXCESS, j), entries(work, WAY_BACK, j), entries(work, POTENTIALS + 1, j)
        plain = damping * excess
        step = tl.where(is_plain, share * plain, entries(work, RESIDUAL, j) + jump_scale * entries(work, JUMPS, j))
        step = tl.where(goes_back, way_back, step) - tl.where(excess > LARGEST_SURPLUS, beyond * excess, 0.0)
        v = entries(work, SCALINGS + 1, j) + step
        moved = tl.where(has_drifted, g + epsilon * v, g)
        v -= (moved - g) / epsilon
        tl.debug_barrier()
        put(work, WAY_BACK, j, tl.where(is_best, plain, way_back) - step)
        put(work, LAST_STEP, j, step)
        put(work, POTENTIALS + 1, j, moved)
        put(work, SCALINGS + 1, j, v)
        put(work, LOGS + 1, j, v + entries(work, LOG_WEIGHTS + cloud_of(term, 1), j))
    tl.debug_barrier()
    for start in range(team.member * BLOCK, tl.where(has_drifted, term.rows, 0), team.size * BLOCK):
        i = tl.arange(0, BLOCK) + start
        f = entries(work, POTENTIALS, i) + epsilon * entries(work, SCALINGS, i)
        f = tl.where(term.is_symmetric, entries(work, POTENTIALS + 1, i), f)
        tl.debug_barrier()
        put(work, POTENTIALS, i, f)


@triton.jit
def _members(work: Task, j: tl.tensor) -> tl.tensor:
    """Whether each of these columns is in each cell."""
    return entries(work, CELLS, j).to(tl.int32)[:, None] == tl.arange(0, CELL_COUNT)[None, :]


@triton.jit
def _spaced_rows(work: Task, term: Subproblem, places: tl.tensor, COUNT: tl.constexpr) -> tl.tensor:
    count = tl.minimum(tl.where(cloud_of(term, 0) == 0, work.ground.n, work.ground.m), term.rows)
    return (places.to(tl.int64) * count // COUNT).to(tl.int32)


@triton.jit(noinline=True)
def _invert_coarse_hessian(work: Task, term: Subproblem, epsilon: tl.tensor, error: tl.tensor) -> None:
    """`CoarseCorrection`: keeps each column's cell, and the inverse Hessian less its diagonal's."""
    WIDTH: tl.constexpr = 16
    team, cells, masses = work.team, tl.arange(0, CELL_COUNT), tl.full([CELL_COUNT], 0, tl.float32)
    for start in range(team.member * BLOCK, term.columns, team.size * BLOCK):
        j = tl.arange(0, BLOCK) + start
        best, cell = tl.full([BLOCK], -INFINITY, epsilon.dtype), tl.full([BLOCK], 0, tl.int32)
        for first in range(0, CELL_COUNT, 16):
            marks = _spaced_rows(work, term, tl.arange(0, 16) + first, CELL_COUNT)
            logits = exponents(work, term, 1, j, marks, tile(work, term, 1, j, marks), epsilon)
            logits -= entries(work, LOG_WEIGHTS + cloud_of(term, 0), marks)[None, :]
            logits = tl.where((entries(work, SHARES + cloud_of(term, 0), marks) > 0)[None, :], logits, -INFINITY)
            highest = tl.max(logits, 1)
            best, cell = tl.maximum(best, highest), tl.where(highest > best, tl.argmax(logits, 1) + first, cell)
        put(work, CELLS, j, cell)
        weights = entries(work, SHARES + cloud_of(term, 1), j).to(tl.float32)
        masses += tl.sum(tl.where(cell[:, None] == cells[None, :], weights[:, None], 0.0), 0)
    masses = tl.sum(exchange(work, OF_LACKS, masses), 0).to(tl.float64) + LEAST_RIDGE

    BANDS: tl.constexpr = COARSE_ROWS // BLOCK
    PARTS, parts = (
        parts_of(work).to(tl.pointer_type(tl.float32)),
        tl.minimum(tl.cdiv(team.size, BANDS), COARSE_PARTS),
    )
    for job in range(team.member, parts * BANDS, team.size):
        places = tl.arange(0, BLOCK) + (job - job // BANDS * BANDS) * BLOCK
        i, sums = _spaced_rows(work, term, places, COARSE_ROWS), tl.full([BLOCK, CELL_COUNT], 0, tl.float32)
        for start in range(job // BANDS * WIDTH, term.columns, parts * WIDTH):
            columns = tl.arange(0, WIDTH) + start
            plan = exponents(work, term, 0, i, columns, tile(work, term, 0, i, columns), epsilon)
            plan = tl.exp(tl.minimum(plan - entries(work, LOG_SUMS, i)[:, None], 0.0).to(tl.float32)) * HALF_MASS
            sums = tl.dot(plan.to(tl.float16), _members(work, columns).to(tl.float16), sums)
        tl.store(PARTS + (places + job // BANDS * COARSE_ROWS)[:, None] * CELL_COUNT + cells[None, :], sums)
    meet_inline(team)

    outer, diagonal = tl.full([CELL_COUNT, CELL_COUNT], 0, tl.float32), tl.full([CELL_COUNT], 0, tl.float32)
    for first in range(0, COARSE_ROWS, 32):
        rows, shares = tl.arange(0, 32) + first, tl.full([32, CELL_COUNT], 0, tl.float32)
        for part in range(parts):
            shares += tl.load(PARTS + (rows + part * COARSE_ROWS)[:, None] * CELL_COUNT + cells[None, :])
        shares /= tl.maximum(tl.sum(shares, 1), 1.0)[:, None]
        own = entries(work, SHARES + cloud_of(term, 0), _spaced_rows(work, term, rows, COARSE_ROWS)).to(tl.float32)
        outer, diagonal = (
            outer + dot(tl.trans(shares * own[:, None]), shares),
            diagonal + tl.sum(shares * own[:, None], 0),
        )
    ridge = tl.maximum(tl.minimum(error, 1.0) * COARSE_RIDGE, LEAST_COARSE_RIDGE)
    is_diagonal, weight = cells[:, None] == cells[None, :], tl.maximum(tl.sum(diagonal, 0), LEAST_RIDGE)
    hessian = tl.where(is_diagonal, (diagonal / weight + ridge * masses)[None, :], 0.0) - outer / weight
    inverse = _inverted(hessian, CELL_COUNT) - tl.where(is_diagonal, 1 / masses[None, :], 0.0)
    tl.store(_square(work, COARSE_INVERSE, CELL_COUNT), inverse)


@triton.jit
def _coarse_moves(work: Task, term: Subproblem) -> tl.tensor:
    lacks = tl.full([CELL_COUNT], 0, tl.float32)
    for start in range(work.team.member * BLOCK, term.columns, work.team.size * BLOCK):
        j = tl.arange(0, BLOCK) + start
        own = entries(work, SHARES + cloud_of(term, 1), j) * (
            1 - tl.exp(tl.minimum(entries(work, EXCESS, j), LARGEST_EXCESS))
        )
        lacks += tl.sum(tl.where(_members(work, j), own.to(tl.float32)[:, None], 0.0), 0)
    lacks = tl.sum(exchange(work, OF_LACKS, lacks), 0)
    moves = tl.sum(tl.load(_square(work, COARSE_INVERSE, CELL_COUNT)) * lacks[None, :], 1).to(tl.float32)
    return tl.where(moves == moves, tl.minimum(tl.maximum(moves, -COARSE_STEP), COARSE_STEP), 0.0)
