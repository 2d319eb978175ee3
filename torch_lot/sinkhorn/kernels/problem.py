"""A term's offsets, stored costs and spread; and the fine scale, from which comes the default epsilon."""

import triton
import triton.language as tl

from torch_lot._backends.gpu.team import meet_inline
from torch_lot.sinkhorn import tuning
from torch_lot.sinkhorn.kernels.costs import (
    computed_tile,
    distances,
    less_offsets,
    product_unit,
    products,
    raised,
    read_points,
    real_pairs,
    tile,
    tile_width,
)
from torch_lot.sinkhorn.kernels.layout import (
    BLOCK,
    COSINE,
    FACTORED,
    INFINITY,
    MATRIX,
    MEAN_COSTS,
    OF_SPREAD,
    OFFSET_SIZES,
    SAMPLE,
    SAMPLED,
    SAMPLED_BLOCKS,
    SCALES,
    SHARES,
    SPREADS,
    Subproblem,
    Task,
    cloud_of,
    count_of,
    entries,
    entry,
    exchange,
    four,
    machine_epsilon,
    number,
    offsets_of,
    operand,
    put,
    real,
    record,
    samples_of,
    store_of,
    total_of,
    wide,
)

ROUNDING, COVERAGE, TRIM, NEAR_SHARE = map(
    tl.constexpr, (tuning.ROUNDING, tuning.COVERAGE, tuning.TRIM, tuning.NEAR_SHARE)
)
REACH, REACH_STEPS, LEAST_PAIRS = map(tl.constexpr, (tuning.REACH, tuning.REACH_STEPS, tuning.LEAST_PAIRS))
FIT_ROUNDS, FIT_SWEEPS, ONE_SCALE = map(tl.constexpr, (tuning.FIT_ROUNDS, tuning.FIT_SWEEPS, tuning.ONE_SCALE))
OFFSET_SPREAD, REACH_IN_SPREADS = tl.constexpr(tuning.OFFSET_SPREAD), tl.constexpr(tuning.REACH_IN_SPREADS)


@triton.jit(noinline=True)
def pose(work: Task, term: Subproblem) -> None:
    """Stores the costs if they fit, and records the spread and the mean size of the offsets. The team meets."""
    team, is_stored = work.team, work.arrays.slots > 0
    WIDTH: tl.constexpr = tile_width(work.FAMILY, work.arrays.VECTORS.dtype.element_ty)
    across, variance = term.columns // WIDTH, wide(0.0)
    # A cost that does not factor is first stored as it is, for the passes that find its offsets.
    for is_final in range(1 if work.FAMILY == FACTORED else 0, 2):
        jobs = tl.where(
            is_stored | ((is_final == 1) & ~(work.aims.is_posed & (work.FAMILY != FACTORED))), term.rows // BLOCK, 0
        )
        for job in range(team.member.to(tl.int64), jobs.to(tl.int64) * across, team.size.to(tl.int64)):
            i = tl.arange(0, BLOCK) + tl.cast(job // across, tl.int32) * BLOCK
            j = tl.arange(0, WIDTH) + tl.cast(job % across, tl.int32) * WIDTH
            STORED = store_of(work, term) + i[:, None] * work.arrays.STRIDE + j[None, :]
            if work.FAMILY == FACTORED:
                costs, unit = _products(work, term, i, j), tl.abs(product_unit(work, term))
                tl.store(STORED, costs * real(work, product_unit(work, term)), is_stored)
            else:
                if is_stored & (is_final == 1):  # noqa: SIM108 (a tile is chosen at run time)
                    costs = tl.load(STORED)
                else:
                    costs = computed_tile(work, term, 0, i, j)
                tl.debug_barrier()
                tl.store(STORED, tl.where(is_final == 1, less_offsets(work, term, 0, i, j, costs), costs), is_stored)
                means = entries(work, MEAN_COSTS, i)[:, None], entries(work, MEAN_COSTS + 1, j)[None, :]
                is_measured = real_pairs(work, term, 0, i, j) & (is_final == 1) & ~work.aims.is_posed
                costs = tl.where(is_measured, costs - means[0] - means[1], 0.0)
                peak = tl.max(tl.max(tl.abs(costs), 1), 0)  # in units of which the squares stay in range
                costs, unit = costs / tl.where(peak > 0, peak, 1.0), peak.to(tl.float64)
            shares = (
                entries(work, SHARES + cloud_of(term, 0), i)[:, None]
                * entries(work, SHARES + cloud_of(term, 1), j)[None, :]
            )
            variance += tl.where(is_final == 1, total_of(shares * costs * costs) * unit * unit, 0.0)
        if work.FAMILY != FACTORED:  # noqa: SIM102 (the outer test is made by the compiler)
            if is_final == 0:
                for side in range(2):
                    meet_inline(team)
                    _find_offsets(work, term, side)
                meet_inline(team)

    size = wide(0.0)
    for side in tl.static_range(2):
        for start in range(team.member * BLOCK, count_of(term, side), team.size * BLOCK):
            points = tl.arange(0, BLOCK) + start
            offsets = entries(work, offsets_of(term, side), points)
            size += tl.sum(entries(work, SHARES + cloud_of(term, side), points) * tl.abs(offsets), 0)
    sums = tl.sum(exchange(work, OF_SPREAD, four(variance, size, 0.0, 0.0)), 0)
    spread, size = tl.sqrt(entry(sums, 0)), entry(sums, 1)
    if work.FAMILY == MATRIX:  # a forbidden pair leaves infinity, or NaN
        spread = tl.where(spread < INFINITY, spread, INFINITY)
    record(work, SPREADS + term.index, tl.maximum(spread, size * OFFSET_SPREAD, tl.PropagateNan.ALL))
    record(work, OFFSET_SIZES + term.index, size)
    meet_inline(team)


@triton.jit
def _products(work: Task, term: Subproblem, i: tl.tensor, j: tl.tensor) -> tl.tensor:
    """If they are not stored, they only measure the spread."""
    if work.WIDTH > 0 or work.arrays.slots > 0:
        found = products(work, cloud_of(term, 0), cloud_of(term, 1), i, j, True)
    else:
        found = products(work, cloud_of(term, 0), cloud_of(term, 1), i, j, False)
    return found


@triton.jit
def _find_offsets(work: Task, term: Subproblem, side: tl.tensor) -> None:
    """The least and the mean of each row; or of each column, once the rows' are taken off."""
    WIDTH: tl.constexpr = tile_width(work.FAMILY, work.arrays.VECTORS.dtype.element_ty)
    for start in range(
        work.team.member * BLOCK, tl.where(work.aims.is_posed, 0, count_of(term, side)), work.team.size * BLOCK
    ):
        i = tl.arange(0, BLOCK) + start
        means = real(work, tl.full([BLOCK, WIDTH], 0, tl.float32))
        least = means + INFINITY
        for first in range(0, count_of(term, 1 - side), WIDTH):
            j = tl.arange(0, WIDTH) + first
            costs, shares = tile(work, term, side, i, j, False), entries(work, SHARES + cloud_of(term, 1 - side), j)
            minima = tl.where(side == 1, entries(work, offsets_of(term, 0), j), 0.0)[None, :]
            others = tl.where(side == 1, entries(work, MEAN_COSTS, j), 0.0)[None, :]
            least = tl.where((shares > 0)[None, :], tl.minimum(least, costs - minima), least)
            means += tl.where((shares > 0)[None, :], shares[None, :] * (costs - others), 0.0)
        is_weighted = entries(work, SHARES + cloud_of(term, side), i) > 0
        put(work, offsets_of(term, side), i, tl.where(is_weighted & ~term.is_symmetric, tl.min(least, 1), 0.0))
        put(work, MEAN_COSTS + side, i, tl.sum(means, 1))


@triton.jit
def working_spread(work: Task, term: Subproblem) -> tl.tensor:
    """The whole spread under one scale, and that of the near pairs under several. Every member works it out.

    This is `scales.fine_scale`, in three calls that pass their blocks through memory, for want of registers.
    """
    _sample_costs(work, term)
    unit, reach, is_split = _find_excess(work, term)
    fine, reach = _near_spread(work, term, unit, reach, is_split)
    whole = number(work, SPREADS + term.index)
    capped = tl.minimum(whole, wide(1e300))
    share = tl.minimum(tl.maximum(capped / fine / ONE_SCALE - 1, 0.0), 1.0)
    found = tl.minimum(capped, fine * (2 * ONE_SCALE)) * (1 - share) + tl.minimum(fine, capped) * share
    # Beside forbidden pairs, too few may be left to measure a spread on.
    return tl.where(tl.minimum(whole, fine) == INFINITY, reach / REACH_IN_SPREADS, found)


@triton.jit
def _block(work: Task, INDEX: tl.constexpr, columns: tl.tensor) -> tl.tensor:
    """Pointers to the sample's costs, their noise, or their excess."""
    AT, lanes = work.arrays.NUMBERS + SAMPLED_BLOCKS + INDEX * SAMPLE * SAMPLE, tl.arange(0, SAMPLE)
    return AT.to(work.arrays.VECTORS.dtype) + lanes[:, None] * SAMPLE + columns[None, :]


@triton.jit
def _sampled(work: Task, term: Subproblem, side: tl.tensor) -> tl.tensor:
    return number(work, SAMPLED + cloud_of(term, side)).to(tl.int32)


@triton.jit(noinline=True)
def _sample_costs(work: Task, term: Subproblem) -> None:
    """And their noise, which is what the inputs' rounding could change each by. A short sample repeats its last."""
    own, other, lanes = cloud_of(term, 0), cloud_of(term, 1), tl.arange(0, SAMPLE)
    i = tl.load(samples_of(work, own) + tl.minimum(lanes, _sampled(work, term, 0) - 1))
    STEP: tl.constexpr = (
        SAMPLE if work.FAMILY == MATRIX else tile_width(work.FAMILY, work.arrays.VECTORS.dtype.element_ty)
    )
    if work.FAMILY != MATRIX:
        sizes = _sizes(work, own, i)
    for start in range(0, SAMPLE, STEP):
        columns = tl.arange(0, STEP) + start
        j = tl.load(samples_of(work, other) + tl.minimum(columns, _sampled(work, term, 1) - 1))
        if work.FAMILY == MATRIX:
            block = computed_tile(work, term, 0, i, j)
            noise = tl.where((block > tl.min(block, 1)[:, None]) & (block < INFINITY), tl.abs(block), 0.0)
        else:
            block, is_cosine = distances(work, own, other, i, j), work.ground.kind == COSINE
            noise = tl.maximum(sizes[:, None], _sizes(work, other, j)[None, :])
            if work.FAMILY == FACTORED:
                block, noise = tl.where(is_cosine, block * 0.5, block), tl.where(is_cosine, 1.0, noise * tl.sqrt(block))
            elif work.ground.power > 1:
                noise *= raised(block, 1 - 1 / work.ground.power)
        tl.store(_block(work, 0, columns), block)
        tl.store(_block(work, 1, columns), noise * real(work, machine_epsilon(work) * ROUNDING))
    tl.debug_barrier()


@triton.jit
def _sizes(work: Task, cloud: tl.tensor, i: tl.tensor) -> tl.tensor:
    scales = entries(work, SCALES + cloud, i)
    found = tl.full([i.shape[0], 32], 0, scales.dtype)
    for start in range(0, work.ground.d, 32):
        found = tl.maximum(
            found, tl.abs(read_points(work, operand(work.given, cloud), i, tl.arange(0, 32) + start, scales))
        )
    return tl.max(found, 1)


@triton.jit(noinline=True)
def _find_excess(work: Task, term: Subproblem) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The costs less the least of their row and column. Returns a unit, the first reach, and whether they are split."""
    lanes = tl.arange(0, SAMPLE)
    block, n, m = tl.load(_block(work, 0, lanes)), _sampled(work, term, 0), _sampled(work, term, 1)
    is_real, count = (lanes < n)[:, None] & (lanes < m)[None, :], real(work, n * m)
    rows, columns = tl.min(block, 1), tl.min(block, 0)
    least = tl.min(rows, 0)
    bound = total_of(tl.where(is_real, (block - least) * (1 / count), 0.0)) / REACH
    is_split = total_of((is_real & (block - least < bound)).to(tl.int32)) > count * NEAR_SHARE
    of_rows, of_columns = tl.min(block - columns[None, :], 1), tl.min(block - rows[:, None], 0)
    excess = (block - rows[:, None] - of_columns[None, :]) * 0.5 + (block - columns[None, :] - of_rows[:, None]) * 0.5
    excess = tl.where(is_real & (excess < INFINITY), excess, INFINITY)
    tl.store(_block(work, 2, lanes), excess)
    tl.debug_barrier()
    untied = tl.where(excess > tl.load(_block(work, 1, lanes)), excess, INFINITY)
    rows, columns = tl.min(untied, 1), tl.min(untied, 0)
    reach = tl.maximum(_covering(rows, n), _covering(columns, m))
    reach = tl.where(is_split, tl.minimum(reach, bound), reach)
    return tl.where((reach > 0) & (reach < INFINITY), reach, 1.0), reach, is_split


@triton.jit(noinline=True)
def _near_spread(
    work: Task, term: Subproblem, unit: tl.tensor, first_reach: tl.tensor, is_split: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """And the near pairs' reach. It works in float32 and in this `unit`, and returns float64."""
    lanes = tl.arange(0, SAMPLE)
    excess, noise = (
        (tl.load(_block(work, 2, lanes)) * (1 / unit)).to(tl.float32),
        (tl.load(_block(work, 1, lanes)) * (1 / unit)).to(tl.float32),
    )
    reach, points = (
        tl.minimum((first_reach / unit).to(tl.float32), 1e35),
        _sampled(work, term, 0) + _sampled(work, term, 1),
    )
    for _ in range(REACH_STEPS):
        is_near = (excess > noise) & (excess <= reach)
        pairs = tl.maximum(total_of(is_near.to(tl.float32)), 1.0)
        reach = tl.maximum(reach, total_of(tl.where(is_near, excess, 0.0)) / pairs * REACH)
    # A pair that is not near is infinite.
    excess, spread, tie, pairs = tl.where(excess <= reach, excess, INFINITY), reach, reach, reach
    for _ in range(FIT_ROUNDS):
        for _ in range(FIT_SWEEPS):
            excess = (_less_means(_less_means(excess, 1), 0) + _less_means(_less_means(excess, 0), 1)) * 0.5
        is_near = excess < INFINITY
        pairs = tl.maximum(total_of(is_near.to(tl.float32)), 1.0)
        spread = tl.sqrt(total_of(tl.where(is_near, excess * excess, 0.0)) / pairs)
        tie = total_of(tl.where(is_near, noise, 0.0)) / pairs
        excess = tl.where(tl.abs(excess) <= spread * TRIM, excess, INFINITY)
    spread = tl.where((is_split | (pairs >= points * LEAST_PAIRS)) & (spread > tie), spread, INFINITY)
    return spread.to(tl.float64) * unit, reach.to(tl.float64) * unit


@triton.jit
def _covering(nearest: tl.tensor, count: tl.tensor) -> tl.tensor:
    """A quantile, from each number's rank. Padding is infinite."""
    ranks = tl.sum((nearest[None, :] <= nearest[:, None]).to(tl.int32), 1)
    return tl.min(tl.where(ranks > ((count - 1).to(tl.float32) * COVERAGE).to(tl.int32), nearest, INFINITY), 0)


@triton.jit
def _less_means(values: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    """Those of the finite values."""
    counts = tl.maximum(tl.sum((values < INFINITY).to(tl.float32), AXIS), 1.0)
    return values - tl.expand_dims(tl.sum(tl.where(values < INFINITY, values, 0.0), AXIS) / counts, AXIS)
