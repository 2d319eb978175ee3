"""From a solved term to its dual objective and its gradient."""

import triton
import triton.language as tl

from torch_lot._backends.gpu.team import meet_inline
from torch_lot._runtime import tuning
from torch_lot.sinkhorn.kernels.costs import (
    RUN,
    block_at,
    coordinate,
    exact_dot,
    inner_of,
    lacks_half_cores,
    matrix_width,
    raised,
    read_points,
    real_pairs,
    slope_at_means,
    stored_points,
    stored_unit,
    tile,
    tile_width,
)
from torch_lot.sinkhorn.kernels.iteration import HALF_MASS, exponents
from torch_lot.sinkhorn.kernels.layout import (
    BLOCK,
    COSINE,
    FACTORED,
    GRADIENT_SUM,
    GUESSES,
    INFINITY,
    LOG_SUMS,
    LOGS,
    MASSES,
    NORM,
    OF_VALUE,
    POTENTIALS,
    SCALES,
    SCALINGS,
    SHARES,
    SQUARED,
    TOTAL,
    VALUES,
    Operands,
    Subproblem,
    Task,
    cloud_of,
    count_of,
    entries,
    entry,
    exchange,
    is_relaxed,
    length_of,
    machine_epsilon,
    number,
    offsets_of,
    operand,
    put,
    real,
    record,
    row_of,
    wide,
)

LARGEST_EXPONENT = tl.constexpr(tuning.LARGEST_EXPONENT)


@triton.jit(noinline=True)
def conclude(work: Task, term: Subproblem, epsilon: tl.tensor, shift: tl.tensor) -> None:
    """Records the dual objective and the plan's mass. A self term leaves its potentials as a guess."""
    team, sums, lanes = work.team, tl.full([8], 0, tl.float64), tl.arange(0, 8)
    for side in range(2):
        cloud, rate = cloud_of(term, side), 1 / tl.where(side == 0, work.aims.rho_x, work.aims.rho_y)
        for start in range(team.member * BLOCK, count_of(term, side), team.size * BLOCK):
            i = tl.arange(0, BLOCK) + start
            f, u, shares = (
                entries(work, POTENTIALS + side, i),
                entries(work, SCALINGS + side, i),
                entries(work, SHARES + cloud, i),
            )
            if term.index == side + 1:
                put(work, GUESSES + side, i, f + epsilon * u)
            whole = f.to(tl.float64) + entries(work, offsets_of(term, side), i) + u.to(tl.float64) * epsilon
            whole, ratios = whole + tl.where(side == 0, shift, -shift), shares.to(tl.float64) * 0
            if is_relaxed(work):  # `term.worth`, by its series where it would cancel
                t, ratios = (
                    tl.maximum(whole * rate, -LARGEST_EXPONENT),
                    tl.exp(u.to(tl.float64) + entries(work, LOG_SUMS + side, i)),
                )
                whole = tl.where(tl.abs(t) < 1e-4, whole * (1 - t / 2 * (1 - t / 3)), (1 - tl.exp(-t)) / rate)
            sums += tl.where(lanes == side, tl.sum(tl.where(shares > 0, shares * whole, 0.0), 0), 0.0)
            sums += tl.where(lanes == 2 + side, tl.sum(shares.to(tl.float64), 0), 0.0)
            sums += tl.where(lanes == 4 + side, tl.sum(tl.where(shares > 0, shares * ratios, 0.0), 0), 0.0)
    sums = tl.sum(exchange(work, OF_VALUE, sums), 0)
    of_rows = number(work, TOTAL + cloud_of(term, 0)) / entry(sums, 2)
    value = of_rows * entry(sums, 0) + number(work, TOTAL + cloud_of(term, 1)) / entry(sums, 3) * entry(sums, 1)
    mass = tl.where(is_relaxed(work), of_rows * entry(sums, 4), 1.0)
    product = number(work, TOTAL + cloud_of(term, 0)) * number(work, TOTAL + cloud_of(term, 1))
    record(work, VALUES + term.index, value + epsilon * (product - mass))
    record(work, MASSES + term.index, mass)


@triton.constexpr_function
def gradient_depth(family: int, dtype: tl.dtype, held: int) -> int:
    """The coordinates of the gradient that are summed at once, where a program has `held` so many of its points'."""
    depth = 16 if lacks_half_cores() else held or 64
    return depth if family == FACTORED.value and dtype == tl.float32 else RUN.value


@triton.jit
def add_gradient(
    work: Task, term: Subproblem, side: tl.tensor, epsilon: tl.tensor, scale: tl.tensor, out: Operands
) -> None:
    """Adds `scale` times the gradient in the points of this side; or of a matrix, writes that in its entries."""
    DEPTH: tl.constexpr = gradient_depth(work.FAMILY, epsilon.dtype, work.DEPTH)
    runs = tl.cdiv(work.ground.d, DEPTH)
    for job in range(work.team.member, count_of(term, side) // BLOCK * runs, work.team.size):
        _add_block(work, term, side, job // runs, job % runs, epsilon, scale, out)
    meet_inline(work.team)


@triton.jit(noinline=True)
def _add_block(
    work: Task, term: Subproblem, side: tl.tensor, block: tl.tensor, run: tl.tensor, epsilon: tl.tensor,
    scale: tl.tensor, out: Operands,
) -> None:  # fmt: skip
    DEPTH: tl.constexpr = gradient_depth(work.FAMILY, epsilon.dtype, work.DEPTH)
    # A tile of the plan shares the registers with its rows' gradients.
    COLUMNS: tl.constexpr = 16 if work.FAMILY == FACTORED else tile_width(work.FAMILY, epsilon.dtype)
    own, other, i = cloud_of(term, side), cloud_of(term, 1 - side), tl.arange(0, BLOCK) + block * BLOCK
    log_sums = entries(work, LOG_SUMS + side, i)
    masses = scale * tl.exp(entries(work, LOGS + side, i) + log_sums)
    sums, totals = tl.full([BLOCK, DEPTH], 0, epsilon.dtype), tl.full([BLOCK], 0, epsilon.dtype)
    for start in range(0, count_of(term, 1 - side), COLUMNS):
        j = tl.arange(0, COLUMNS) + start
        costs = tile(work, term, side, i, j)
        plan = tl.exp(tl.minimum(exponents(work, term, side, i, j, costs, epsilon) - log_sums[:, None], 1.0))
        totals += tl.sum(plan, 1)
        if work.FAMILY == FACTORED:
            sums += _times_points(work, plan, other, j, run * DEPTH, DEPTH)
        elif work.FAMILY == NORM:
            sums += _norm_slopes(work, term, side, i, j, run * DEPTH, costs, plan)
        else:
            places = i.to(tl.int64)[:, None] * matrix_width(work, term.index) + j[None, :]
            tl.store(operand(out, term.index) + places, masses[:, None] * plan, real_pairs(work, term, 0, i, j))
    if work.FAMILY == FACTORED:
        sums *= (real(work, inner_of(work) * stored_unit(work, other)) / totals)[:, None]
        masses = tl.where(is_relaxed(work), masses, scale * entries(work, SHARES + own, i))
    if work.FAMILY == FACTORED or work.FAMILY == NORM:
        # A few coordinates at a time, or their addresses would not fit in the registers.
        runs = tl.reshape(sums, [BLOCK, DEPTH // RUN, RUN])
        for part in range(DEPTH // RUN):
            found = tl.sum(tl.where((tl.arange(0, DEPTH // RUN) == part)[None, :, None], runs, 0.0), 1)
            columns = tl.arange(0, RUN) + (run * DEPTH + part * RUN)
            if work.FAMILY == FACTORED:
                curvature = real(work, tl.where(work.ground.kind == SQUARED, 2 * stored_unit(work, own), 0.0))
                found += _read_stored(work, stored_points(work, own, i, columns)) * curvature
                # Without rho, `finish_gradient` adds the slope at the means.
                found += real(work, tl.where(is_relaxed(work), slope_at_means(work, own, other, columns), 0.0))[None, :]
            AT = operand(out, own) + i.to(tl.int64)[:, None] * work.ground.d + columns[None, :]
            is_inside = (entries(work, SCALES + own, i) != 0)[:, None] & (columns < work.ground.d)[None, :]
            so_far = tl.load(AT, is_inside, 0.0)
            tl.debug_barrier()
            tl.store(AT, so_far + masses[:, None] * found, is_inside)


@triton.jit
def _read_stored(work: Task, AT: tl.tensor) -> tl.tensor:
    found = real(work, tl.load(AT))
    if found.dtype == tl.float32:
        found += tl.load(AT + work.arrays.D).to(tl.float32)
    return found


@triton.jit
def _times_points(
    work: Task, plan: tl.tensor, cloud: tl.tensor, j: tl.tensor, first: tl.tensor, DEPTH: tl.constexpr
) -> tl.tensor:
    """The `plan` times DEPTH coordinates of the stored points."""
    k = tl.arange(0, DEPTH) + first
    AT = stored_points(work, cloud, j, k)
    if plan.dtype == tl.float64:  # a product would hold its whole depth in the registers
        found, points = tl.full([BLOCK, DEPTH], 0, tl.float64), tl.load(AT)
        for own in range(first, first + DEPTH):
            column = tl.sum(tl.where((k == own)[None, :], points, 0.0), 1)
            found = tl.where((k == own)[None, :], tl.sum(plan * column[None, :], 1)[:, None], found)
    else:
        high = (plan * HALF_MASS).to(tl.float16)
        rest = (plan * HALF_MASS - high.to(tl.float32)).to(tl.float16)
        found = exact_dot(high, rest, tl.load(AT), tl.load(AT + work.arrays.D)) * (1 / HALF_MASS)
    return found


@triton.jit
def _norm_slopes(
    work: Task, term: Subproblem, side: tl.tensor, i: tl.tensor, j: tl.tensor, first: tl.tensor, costs: tl.tensor,
    plan: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """Each row's sum of plan x the cost's gradient, in RUN coordinates. It is 0 where two points coincide."""
    own, other, p = cloud_of(term, side), cloud_of(term, 1 - side), work.ground.p
    costs += entries(work, offsets_of(term, side), i)[:, None] + entries(work, offsets_of(term, 1 - side), j)[None, :]
    lengths = raised(costs, 1 / work.ground.power)
    inverses = tl.where(real_pairs(work, term, side, i, j) & (lengths > 0), 1 / lengths, 0.0)
    weights, found = plan * costs * inverses * real(work, work.ground.power), tl.full([BLOCK, RUN], 0, plan.dtype)
    left, right = entries(work, SCALES + own, i), entries(work, SCALES + other, j)
    for k in range(first, tl.minimum(first + RUN, work.ground.d)):
        gaps = coordinate(work, own, i, k, left)[:, None] - coordinate(work, other, j, k, right)[None, :]
        sizes = tl.abs(gaps) * inverses
        if p == INFINITY:
            sizes = real(work, sizes > real(work, 1 - 32 * machine_epsilon(work)))
        else:
            sizes = raised(sizes, p - 1)
        sums = tl.sum(weights * tl.where(gaps < 0, -sizes, sizes), 1)
        found = tl.where((tl.arange(0, RUN) + first == k)[None, :], sums[:, None], found)
    return found


@triton.jit(noinline=True)
def finish_gradient(work: Task, out: Operands, wanted: tl.tensor, is_debiased: tl.tensor) -> None:
    """Of a factored cost. Without rho, it makes each cloud's rows sum to the slope at the means, as if both marginals
    were met, so that a translation's gradient is exact. Under the cosine, it goes from directions to points."""
    team, d, lanes = work.team, work.ground.d, tl.arange(0, BLOCK)
    for job in range(team.member, 2 * tl.cdiv(d, RUN), team.size):
        cloud, k, sums = job % 2, tl.arange(0, RUN) + job // 2 * RUN, tl.full([BLOCK, RUN], 0, tl.float64)
        for start in range(0, tl.where(wanted >> cloud & 1 != 0, length_of(work, cloud), 0), BLOCK):
            is_real = real(work, entries(work, SCALES + cloud, lanes + start) != 0)
            sums += read_points(work, operand(out, cloud), lanes + start, k, is_real)
        slope = slope_at_means(work, cloud, 1 - cloud, k) - tl.where(
            is_debiased, slope_at_means(work, cloud, cloud, k), wide(0.0)
        )
        tl.store(row_of(work, GRADIENT_SUM + cloud) + k, tl.where(is_relaxed(work), 0.0, slope - tl.sum(sums, 0)))
    meet_inline(team)
    for job in range(team.member, (length_of(work, 0) + length_of(work, 1)) // BLOCK, team.size):
        cloud, i = block_at(work, job)
        scales, shares = entries(work, SCALES + cloud, i), entries(work, SHARES + cloud, i)
        radial = scales * 0
        # Under the cosine, a first round finds the gradient's part along each point, and the second takes it out.
        for is_last in range((work.ground.kind != COSINE).to(tl.int32), tl.where(wanted >> cloud & 1 != 0, 2, 0)):
            along = tl.full([BLOCK, RUN], 0, scales.dtype)
            for start in range(0, d, RUN):
                k = tl.arange(0, RUN) + start
                lack = real(work, tl.load(row_of(work, GRADIENT_SUM + cloud) + k))
                found = (
                    read_points(work, operand(out, cloud), i, k, real(work, scales != 0))
                    + shares[:, None] * lack[None, :]
                )
                directions = read_points(work, operand(work.given, cloud), i, k, scales)
                along += found * directions
                is_written = (scales != 0)[:, None] & (k < d)[None, :] & (is_last == 1)
                OUT = operand(out, cloud) + i.to(tl.int64)[:, None] * d + k[None, :]
                tl.debug_barrier()
                tl.store(OUT, scales[:, None] * (found - radial[:, None] * directions), is_written)
            radial = tl.sum(along, 1)
