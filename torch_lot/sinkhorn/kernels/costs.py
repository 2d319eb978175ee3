"""From the caller's tensors to clean weights and centred clouds; and a tile of a term's cost."""

import triton
import triton.language as tl
from triton.language.target_info import cuda_capability_geq, is_cuda

from torch_lot._backends.gpu import status
from torch_lot._backends.gpu.team import dot, meet_inline
from torch_lot._runtime import tuning as limits
from torch_lot.costs import tuning as cost_tuning
from torch_lot.sinkhorn import tuning
from torch_lot.sinkhorn.kernels.layout import (
    BLOCK,
    COSINE,
    EXTENT,
    FACTORED,
    INFINITY,
    LENGTH,
    LOG_WEIGHTS,
    LOG_ZERO,
    MEAN,
    NORM,
    OFFSETS,
    PRODUCT,
    REACH,
    SAMPLE,
    SAMPLED,
    SCALES,
    SHARES,
    SQUARED,
    TOTAL,
    Subproblem,
    Task,
    cloud_of,
    entries,
    is_relaxed,
    length_of,
    number,
    offsets_of,
    operand,
    points_of,
    put,
    real,
    row_of,
    samples_of,
    store_of,
    wide,
)

SIGNIFICANT, TRACE_WEIGHT, HUGE = map(tl.constexpr, (tuning.SIGNIFICANT, limits.TRACE_WEIGHT, cost_tuning.HUGE))
NEGATIVE_WEIGHT, NO_WEIGHT = tl.constexpr(status.NEGATIVE_WEIGHT), tl.constexpr(status.NO_WEIGHT)
# A float16 cloud is scaled to this largest coordinate, which leaves room above and below.
HALF_EXTENT = tl.constexpr(256.0)
# Passes that are linear in the points take this many coordinates at a time.
RUN = tl.constexpr(8)


@triton.constexpr_function
def lacks_half_cores() -> bool:
    """Before Ampere, Triton multiplies float16 in plain registers, which hold only a shallow product."""
    return bool(is_cuda() and not cuda_capability_geq(8))


@triton.constexpr_function
def tile_width(family: int, dtype: tl.dtype) -> int:
    """The columns of a tile of BLOCK rows."""
    if family == FACTORED.value:
        return 32 if dtype == tl.float32 else 16
    return 16 if dtype == tl.float32 else 4


@triton.jit
def weigh(
    work: Task, cloud: tl.tensor, GIVEN: tl.tensor, has_weights: tl.tensor, may_be_empty: tl.tensor, STATUS: tl.tensor
) -> None:
    """By one member. The sample is that of `scales.sample_of`. An empty cloud is the limit of a light one."""
    count, lanes, NUMBERS = tl.where(cloud == 0, work.ground.n, work.ground.m), tl.arange(0, BLOCK), work.arrays.NUMBERS
    sums, weighted, last = tl.full([BLOCK], 0, tl.float64), tl.full([BLOCK], 0, tl.int32), tl.full([BLOCK], 0, tl.int32)
    negative = weighted
    for start in range(0, count, BLOCK):
        weights = _weights(GIVEN, has_weights, lanes + start, count)
        sums, weighted, negative = sums + weights, weighted + (weights > 0), negative + (weights < 0)
        last = tl.where(weights > 0, lanes + start, last)
    total, is_negative = tl.sum(sums, 0), tl.sum(negative, 0) > 0
    is_empty = (total == 0) & ~is_negative & may_be_empty
    if is_negative | ((total == 0) & ~is_empty):
        tl.atomic_add(STATUS + tl.where(is_negative, NEGATIVE_WEIGHT, NO_WEIGHT) + cloud, 1)
    has_weights, total = has_weights & ~is_empty, tl.where(is_empty, count.to(tl.float64), total)
    total = tl.where(is_negative | (total == 0) | (total == INFINITY), float("nan"), total)
    mass = tl.where(is_relaxed(work) & has_weights, total, tl.where(is_empty, total * TRACE_WEIGHT, total / total))
    length = (tl.where(is_empty | work.aims.is_posed, count - 1, tl.max(last, 0)) + BLOCK) // BLOCK * BLOCK
    least, available = total * SIGNIFICANT / tl.where(is_empty, count, tl.sum(weighted, 0)), 0
    for start in range(0, length, BLOCK):
        i = lanes + start
        weights = _weights(GIVEN, has_weights, i, count)
        shares = real(work, weights / total)
        put(work, SHARES + cloud, i, shares)
        put(work, LOG_WEIGHTS + cloud, i, tl.where(shares > 0, tl.log(shares) + tl.log(mass), LOG_ZERO))
        put(work, SCALES + cloud, i, real(work, tl.where(work.aims.is_posed, i < count, (shares > 0) & ~is_empty)))
        available += tl.sum((weights >= least).to(tl.int32), 0)
    before, among = 0, tl.maximum(available, SAMPLE).to(tl.int64)
    for start in range(0, length, BLOCK):
        is_significant = _weights(GIVEN, has_weights, lanes + start, count) >= least
        ranks = (tl.cumsum(is_significant.to(tl.int32), 0) + before - 1).to(tl.int64)
        slots = (ranks * SAMPLE + among - 1) // among
        is_chosen = is_significant & (slots * among // SAMPLE == ranks)
        tl.store(samples_of(work, cloud) + slots, lanes + start, is_chosen)
        before += tl.sum(is_significant.to(tl.int32), 0)
    tl.store(NUMBERS + TOTAL + cloud, mass)
    tl.store(NUMBERS + LENGTH + cloud, length)
    tl.store(NUMBERS + SAMPLED + cloud, tl.minimum(available, SAMPLE))


@triton.jit
def _weights(GIVEN: tl.tensor, has_weights: tl.tensor, i: tl.tensor, count: tl.tensor) -> tl.tensor:
    return tl.where(i < count, tl.load(GIVEN + i, (i < count) & has_weights, 1.0), 0.0).to(tl.float64)


@triton.jit
def read_points(work: Task, POINTS: tl.tensor, i: tl.tensor, k: tl.tensor, scales: tl.tensor) -> tl.tensor:
    """Rows of an array `(count, d)`, times their `scales`. Padding is never read."""
    is_read = (scales != 0)[:, None] & (k < work.ground.d)[None, :]
    places = i.to(tl.int64)[:, None] * work.ground.d + k[None, :]
    return real(work, tl.load(POINTS + places, is_read, 0.0)) * scales[:, None]


@triton.jit
def slope_at_means(work: Task, own: tl.tensor, other: tl.tensor, k: tl.tensor) -> tl.tensor:
    """The gradient of the factored cost in the mean of the cloud `own`, in float64."""
    u, v = tl.load(row_of(work, MEAN + own) + k), tl.load(row_of(work, MEAN + other) + k)
    return tl.where(work.ground.kind == SQUARED, 2 * (u - v), -v)


@triton.jit
def inner_of(work: Task) -> tl.tensor:
    return wide(1.0) * tl.where(work.ground.kind == PRODUCT, 1, tl.where(work.ground.kind == SQUARED, -2, -1))


@triton.jit
def stored_unit(work: Task, cloud: tl.tensor) -> tl.tensor:
    """What the cloud's stored points are multiplied by, in float64."""
    return number(work, EXTENT + cloud) / HALF_EXTENT


@triton.jit
def product_unit(work: Task, term: Subproblem) -> tl.tensor:
    """What a product of the term's stored points is multiplied by to give its cost."""
    return inner_of(work) * stored_unit(work, cloud_of(term, 0)) * stored_unit(work, cloud_of(term, 1))


@triton.jit(noinline=True)
def centre(work: Task) -> None:
    """Stores both clouds less their means, and all the terms' offsets. The team meets."""
    team, D, lanes = work.team, work.arrays.D, tl.arange(0, BLOCK)
    blocks = (length_of(work, 0) + length_of(work, 1)) // BLOCK
    if work.ground.kind == COSINE:
        for job in range(team.member, blocks, team.size):
            cloud, i = block_at(work, job)
            scales = entries(work, SCALES + cloud, i)
            squares = tl.full([BLOCK, RUN], 0, scales.dtype)
            for start in range(0, work.ground.d, RUN):
                points = read_points(work, operand(work.given, cloud), i, tl.arange(0, RUN) + start, scales)
                squares += points * points
            lengths = tl.sqrt(tl.sum(squares, 1))
            tl.debug_barrier()
            put(work, SCALES + cloud, i, scales / tl.where(lengths == 0, 1.0, lengths))
        meet_inline(team)

    for job in range(team.member, 2 * (D // RUN), team.size):
        cloud, k = job % 2, tl.arange(0, RUN) + job // 2 * RUN
        sums, mass = tl.full([BLOCK, RUN], 0, tl.float64), tl.full([BLOCK], 0, tl.float64)
        highest = real(work, sums) - INFINITY
        lowest = -highest
        for start in range(0, length_of(work, cloud), BLOCK):
            scales, shares = entries(work, SCALES + cloud, lanes + start), entries(work, SHARES + cloud, lanes + start)
            points = read_points(work, operand(work.given, cloud), lanes + start, k, scales)
            sums, mass = sums + shares.to(tl.float64)[:, None] * points, mass + shares
            is_real = ((scales != 0) | (shares > 0))[:, None]
            highest = tl.where(is_real, tl.maximum(highest, points), highest)
            lowest = tl.where(is_real, tl.minimum(lowest, points), lowest)
        mean = tl.where(work.aims.is_posed, 0.0, tl.sum(sums, 0) / tl.sum(mass, 0))
        tl.store(row_of(work, MEAN + cloud) + k, mean)
        tl.store(row_of(work, REACH + cloud) + k, tl.maximum(tl.max(highest, 0) - mean, mean - tl.min(lowest, 0)))
    meet_inline(team)

    for job in range(team.member, blocks, team.size):
        cloud, i = block_at(work, job)
        _store_block(work, cloud, i)
    meet_inline(team)


@triton.jit
def block_at(work: Task, job: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The cloud and the points of a block, among those of x and then of y."""
    cloud = tl.where(length_of(work, 0) <= job * BLOCK, 1, 0)
    return cloud, tl.arange(0, BLOCK) + (job * BLOCK - cloud * length_of(work, 0))


@triton.jit
def _store_block(work: Task, cloud: tl.tensor, i: tl.tensor) -> None:
    D, scales, is_squared = work.arrays.D, entries(work, SCALES + cloud, i), work.ground.kind == SQUARED
    reaches = tl.full([BLOCK], 0, tl.float64)
    for start in range(0, D, BLOCK):
        k = tl.arange(0, BLOCK) + start
        reaches = tl.maximum(reaches, tl.load(row_of(work, REACH + cloud) + k, k < D, 0.0))
    extent = tl.max(reaches, 0)
    if tl.min(i, 0) == 0:
        tl.store(work.arrays.NUMBERS + EXTENT + cloud, extent)
    shrinking = real(work, wide(HALF_EXTENT) / tl.where(extent > 0, extent, 1.0))
    cross, own = tl.full([BLOCK, RUN], 0, scales.dtype), tl.full([BLOCK, RUN], 0, scales.dtype)
    is_real = ((scales != 0) | (entries(work, SHARES + cloud, i) > 0))[:, None]
    for start in range(0, D, RUN):
        k = tl.arange(0, RUN) + start
        # The mean in two parts: the second is what a far offset rounds away.
        mean = tl.load(row_of(work, MEAN + cloud) + k)
        rough = real(work, mean)
        z = read_points(work, operand(work.given, cloud), i, k, scales) - rough[None, :]
        z = tl.where(is_real, z - real(work, mean - rough)[None, :], 0.0)
        if scales.dtype == tl.float32:
            HALVES, high = stored_points(work, cloud, i, k), (z * shrinking).to(tl.float16)
            tl.store(HALVES, high)
            tl.store(HALVES + D, (z * shrinking - high.to(tl.float32)).to(tl.float16))
        else:
            tl.store(stored_points(work, cloud, i, k), z * shrinking)
        # Each side's offsets take half of the cost between the means.
        to_other = real(work, slope_at_means(work, cloud, 1 - cloud, k))
        to_own, squares = real(work, slope_at_means(work, cloud, cloud, k)), tl.where(is_squared, z * z, 0.0)
        cross += squares + (z + tl.where(is_squared, to_other / 8, rough / 2)[None, :]) * to_other[None, :]
        own += squares + (z + rough[None, :] / 2) * to_own[None, :]
    half = tl.where(work.ground.kind == COSINE, 0.5, 0.0)
    put(work, OFFSETS + cloud, i, tl.sum(cross, 1) + half)
    for side in tl.static_range(2):
        put(work, OFFSETS + 2 + 2 * cloud + side, i, tl.sum(own, 1) + half)


@triton.jit
def stored_points(work: Task, cloud: tl.tensor, i: tl.tensor, k: tl.tensor) -> tl.tensor:
    """Pointers to the centred points. In float32 they are to float16 numbers, whose remainders are D further on."""
    arrays = work.arrays
    rows = (i + cloud * arrays.N).to(tl.int64)[:, None] * arrays.D
    if arrays.VECTORS.dtype.element_ty == tl.float32:
        found = points_of(work).to(tl.pointer_type(tl.float16)) + 2 * rows + k[None, :]
    else:
        found = points_of(work) + rows + k[None, :]
    return found


@triton.jit
def exact_dot(left: tl.tensor, left_rest: tl.tensor, right: tl.tensor, right_rest: tl.tensor) -> tl.tensor:
    """Three float16 products are about as exact as one in float32."""
    if lacks_half_cores():
        found = dot(left.to(tl.float32) + left_rest, right.to(tl.float32) + right_rest)
    else:
        found = tl.dot(left, right, tl.dot(left_rest, right, tl.dot(left, right_rest)))
    return found


@triton.jit
def products(
    work: Task, own: tl.tensor, other: tl.tensor, i: tl.tensor, j: tl.tensor, IS_EXACT: tl.constexpr
) -> tl.tensor:
    """Of stored points."""
    D, found = work.arrays.D, real(work, tl.full([i.shape[0], j.shape[0]], 0, tl.float32))
    STEP: tl.constexpr = 16 if found.dtype == tl.float64 or work.DEPTH == 16 or lacks_half_cores() else 32
    for start in tl.range(0, D, STEP, num_stages=2):
        k = tl.arange(0, STEP) + start
        LEFT, RIGHT = stored_points(work, own, i, k), stored_points(work, other, j, k)
        if found.dtype == tl.float64:
            found += dot(tl.load(LEFT), tl.trans(tl.load(RIGHT)))
        elif IS_EXACT:
            found += exact_dot(tl.load(LEFT), tl.load(LEFT + D), tl.trans(tl.load(RIGHT)), tl.trans(tl.load(RIGHT + D)))
        else:
            found = tl.dot(tl.load(LEFT), tl.trans(tl.load(RIGHT)), found)
    return found


@triton.jit
def raised(base: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """Of numbers that are not negative. 0 stays 0."""
    if exponent == 1:
        found = base
    elif exponent == 2:
        found = base * base
    elif exponent == 0.5:
        found = tl.sqrt(base)
    else:
        found = tl.where(base == 0, 0.0, tl.exp2(tl.log2(base) * exponent.to(base.dtype)))
    return found


@triton.jit
def coordinate(work: Task, cloud: tl.tensor, i: tl.tensor, k: tl.tensor, scales: tl.tensor) -> tl.tensor:
    AT = operand(work.given, cloud) + i.to(tl.int64) * work.ground.d + k
    return real(work, tl.load(AT, (scales != 0) & (k < work.ground.d), 0.0)) * scales


@triton.jit
def distances(work: Task, own: tl.tensor, other: tl.tensor, i: tl.tensor, j: tl.tensor) -> tl.tensor:
    """|u - v|_p ^ power by direct differences, which stay exact for points that are close."""
    left, right, p = entries(work, SCALES + own, i), entries(work, SCALES + other, j), work.ground.p
    found = tl.full([i.shape[0], j.shape[0]], 0, left.dtype)
    for k in range(work.ground.d):
        gaps = tl.abs(coordinate(work, own, i, k, left)[:, None] - coordinate(work, other, j, k, right)[None, :])
        if work.FAMILY == FACTORED:
            found += gaps * gaps
        elif p == INFINITY:
            found = tl.maximum(found, gaps, tl.PropagateNan.ALL)
        else:
            found += raised(gaps, p)
    return found if work.FAMILY == FACTORED else raised(found, work.ground.power / tl.where(p == INFINITY, 1.0, p))


@triton.jit
def _matrix_tile(
    AT: tl.tensor, stride: tl.tensor, side: tl.tensor, i: tl.tensor, j: tl.tensor, is_read: tl.tensor
) -> tl.tensor:
    """Each branch lets the compiler see which index is contiguous."""
    if side == 0:
        found = tl.load(AT + i.to(tl.int64)[:, None] * stride + j[None, :], is_read, 0.0)
    else:
        found = tl.load(AT + j.to(tl.int64)[None, :] * stride + i[:, None], is_read, 0.0)
    return found


@triton.jit
def real_pairs(work: Task, term: Subproblem, side: tl.tensor, i: tl.tensor, j: tl.tensor) -> tl.tensor:
    own, other = cloud_of(term, side), cloud_of(term, 1 - side)
    rows = (entries(work, SCALES + own, i) != 0) | (entries(work, SHARES + own, i) > 0)
    return rows[:, None] & ((entries(work, SCALES + other, j) != 0) | (entries(work, SHARES + other, j) > 0))[None, :]


@triton.jit
def matrix_width(work: Task, term: tl.tensor) -> tl.tensor:
    return tl.where(term == 1, work.ground.n, work.ground.m)


@triton.jit
def computed_tile(work: Task, term: Subproblem, side: tl.tensor, i: tl.tensor, j: tl.tensor) -> tl.tensor:
    """The costs from the points `i` of this side to the other's `j`. Only a factored cost comes centred."""
    own, other = cloud_of(term, side), cloud_of(term, 1 - side)
    if work.FAMILY == FACTORED:
        found = products(work, own, other, i, j, True) * real(work, product_unit(work, term))
    elif work.FAMILY == NORM:
        found = distances(work, own, other, i, j)
    else:
        AT, is_read = operand(work.given, term.index), real_pairs(work, term, side, i, j)
        found = real(work, _matrix_tile(AT, matrix_width(work, term.index), side, i, j, is_read))
        found = tl.where(is_relaxed(work) & (found == INFINITY), HUGE, found)
    return found


@triton.jit
def less_offsets(
    work: Task, term: Subproblem, side: tl.tensor, i: tl.tensor, j: tl.tensor, costs: tl.tensor
) -> tl.tensor:
    """A computed tile, centred. The rows' offsets go first, since a row takes its one huge entry exactly."""
    if work.FAMILY != FACTORED:
        own, other = (
            entries(work, offsets_of(term, side), i)[:, None],
            entries(work, offsets_of(term, 1 - side), j)[None, :],
        )
        if ~work.aims.is_posed | (work.FAMILY == NORM):
            costs = tl.where(side == 0, costs - own - other, costs - other - own)
        costs = tl.where(real_pairs(work, term, side, i, j), costs, 0.0)
    return costs


@triton.jit
def tile(
    work: Task, term: Subproblem, side: tl.tensor, i: tl.tensor, j: tl.tensor, IS_CENTRED: tl.constexpr = True
) -> tl.tensor:
    """As it is stored, or else computed."""
    if work.WIDTH > 0 or work.arrays.slots > 0:
        found = _matrix_tile(store_of(work, term), work.arrays.STRIDE, side, i, j, True)
    else:
        found = computed_tile(work, term, side, i, j)
        if IS_CENTRED:
            found = less_offsets(work, term, side, i, j, found)
    return found
