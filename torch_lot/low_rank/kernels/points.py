"""The passes over the points. Their centred features are never stored, but made from the caller's rows."""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_lot._backends.gpu import status
from torch_lot._backends.gpu.team import LARGEST_TEAM, LONG, SHORT, dot, gather, has_tensor_cores, largest, meet, total
from torch_lot._runtime import tuning as limits
from torch_lot.low_rank.kernels.layout import (
    COSINE,
    CROSS,
    HALF_MEANS,
    OFFSET,
    OWN,
    OWN_OFFSET,
    PENALTY,
    POINTS,
    PRODUCT,
    SQUARED,
    WEIGHT,
    Given,
    Saved,
    Work,
    components,
    flag,
    record,
    report,
    wide,
)

# The points in one step of a loop that reads only a few numbers of each.
RUN = tl.constexpr(256)
# A block of an array `(R, ...)` has this many entries.
BLOCK = tl.constexpr(1024)
# A tile of shares has this many entries.
TILE = tl.constexpr(2048)
# A pass sums this many columns of [features, shares] at once.
COLUMNS = tl.constexpr(128)


class Sample(NamedTuple):
    """The `n` and `m` points of a pass. In `WEIGHTS`, and in `ROWS` if it `is_drawn`, x's start at `first`
    and y's a `step` later."""

    is_drawn: tl.tensor
    ROWS: tl.tensor
    WEIGHTS: tl.tensor
    first: tl.tensor
    step: tl.tensor
    n: tl.tensor
    m: tl.tensor


@triton.jit
def whole(clouds: Given, plan: Saved) -> Sample:
    return Sample(flag(False), plan.WEIGHTS, plan.WEIGHTS, 0 * clouds.n, clouds.n, clouds.n, clouds.m)


@triton.jit
def count_of(points: Given | Sample, side: tl.tensor) -> tl.tensor:
    return tl.where(side == 0, points.n, points.m)


@triton.jit
def points_at(clouds: Given, sample: Sample, side: tl.tensor, i: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The rows of a sample's points `i`, and their weights."""
    count, is_stored = count_of(sample, side), sample.is_drawn | (clouds.has_weights != 0)
    drawn = tl.load(
        sample.ROWS.to(tl.pointer_type(tl.int32)) + sample.first + side * sample.step + i,
        (i < count) & sample.is_drawn,
        0,
    )
    stored = tl.load(sample.WEIGHTS + sample.first + side * sample.step + i, (i < count) & is_stored, 0.0)
    uniform = tl.where(i < count, (1 / count.to(tl.float64)).to(stored.dtype), 0.0)
    return tl.where(sample.is_drawn, drawn, i), tl.where(is_stored, stored, uniform)


@triton.jit
def scale_of(clouds: Given, side: tl.tensor) -> tl.tensor:
    """`FactoredCost.scales`."""
    root = tl.where(clouds.cost == SQUARED, wide(2**0.5), wide(1))
    return tl.where((side == 0) & (clouds.cost != PRODUCT), -root, root)


@triton.jit
def _given(clouds: Given, side: tl.tensor, rows: tl.tensor, is_real: tl.tensor, c: tl.tensor) -> tl.tensor:
    """Coordinates `c` of these rows. Padding is never read."""
    places = rows.to(tl.int64)[:, None] * clouds.d + c[None, :]
    return tl.load(tl.where(side == 0, clouds.X, clouds.Y) + places, is_real[:, None] & (c < clouds.d)[None, :], 0.0)


@triton.jit
def inverse_lengths(clouds: Given, plan: Saved, side: tl.tensor, rows: tl.tensor, is_real: tl.tensor) -> tl.tensor:
    return tl.load(plan.LENGTHS + side * clouds.n + rows, is_real & (clouds.cost == COSINE), 1.0)


@triton.jit
def rows_of(
    clouds: Given, plan: Saved, side: tl.tensor, rows: tl.tensor, is_real: tl.tensor, c: tl.tensor
) -> tl.tensor:
    """In the working type; and under the cosine, of length 1."""
    given = _given(clouds, side, rows, is_real, c).to(plan.MEANS.dtype.element_ty)
    if clouds.cost == COSINE:
        given *= inverse_lengths(clouds, plan, side, rows, is_real)[:, None]
    return given


@triton.jit
def features(
    clouds: Given, plan: Saved, side: tl.tensor, rows: tl.tensor, is_real: tl.tensor, c: tl.tensor
) -> tl.tensor:
    CENTRE = plan.CENTRES + side * 2 * clouds.D + c
    mean, rest = tl.load(CENTRE, c < clouds.D, 0.0), tl.load(CENTRE + clouds.D, c < clouds.D, 0.0)
    z = rows_of(clouds, plan, side, rows, is_real, c) - mean[None, :] - rest[None, :]
    return tl.where(is_real[:, None], z * scale_of(clouds, side).to(z.dtype), 0.0)


@triton.jit
def slopes_at_mean(clouds: Given, plan: Saved, side: tl.tensor, c: tl.tensor) -> tuple[tl.tensor, ...]:
    """In float64: a cloud's mean, and the cost's gradient there against the other mean and against itself."""
    OWN_MEAN, OTHER = plan.CENTRES + side * 2 * clouds.D + c, plan.CENTRES + (1 - side) * 2 * clouds.D + c
    mean, rest = tl.load(OWN_MEAN).to(tl.float64), tl.load(OWN_MEAN + clouds.D).to(tl.float64)
    other, other_rest = tl.load(OTHER).to(tl.float64), tl.load(OTHER + clouds.D).to(tl.float64)
    linear = tl.where(clouds.cost == COSINE, -(other + other_rest), other + other_rest)
    cross = tl.where(clouds.cost == SQUARED, 2 * ((mean - other) + (rest - other_rest)), linear)
    return mean + rest, cross, tl.where(clouds.cost == COSINE, -(mean + rest), 0.0)


@triton.jit
def centre(work: Work, A: tl.tensor, B: tl.tensor) -> tl.tensor:
    """`passes.centre`, from the caller's points and weights. Returns whether those are valid."""
    clouds, is_valid = work.clouds, flag(True)
    for side in range(2):
        origin = _normalise(work, tl.where(side == 0, A, B), side)
        if origin >= 0:
            is_valid &= _average(work, side, origin)
        else:
            is_valid = flag(False)
    if is_valid:
        for side in range(2):
            _find_offsets(work, side)
        cross, own_x, own_y = wide(0), wide(0), wide(0)
        for left in range(0, clouds.D, SHORT):
            x, slope, slope_x = slopes_at_mean(clouds, work.plan, 0, tl.arange(0, SHORT) + left)
            y, _, slope_y = slopes_at_mean(clouds, work.plan, 1, tl.arange(0, SHORT) + left)
            cross += tl.sum(slope * tl.where(clouds.cost == SQUARED, slope / 4, x), 0)
            own_x, own_y = own_x + tl.sum(slope_x * x, 0), own_y + tl.sum(slope_y * y, 0)
        constant = clouds.cost == COSINE
        record(work, HALF_MEANS, (cross + constant) / 2)
        record(work, HALF_MEANS + 1, (own_x + constant) / 2)
        record(work, HALF_MEANS + 2, (own_y + constant) / 2)
        meet(work.team)
    return is_valid


@triton.jit
def _given_weights(clouds: Given, GIVEN: tl.tensor, side: tl.tensor, i: tl.tensor) -> tl.tensor:
    """Bit `side` of `clouds.has_weights` says whether there are any."""
    is_inside = i < count_of(clouds, side)
    given = tl.load(GIVEN + i, is_inside & ((clouds.has_weights >> side) % 2 == 1), 1.0)
    return tl.where(is_inside, given.to(tl.float64), 0.0)


@triton.jit(noinline=True)
def _normalise(work: Work, GIVEN: tl.tensor, side: tl.tensor) -> tl.tensor:
    """Stores a side's weights. Returns the row of a weighted point, or -1 if the weights are invalid."""
    team, clouds, count = work.team, work.clouds, count_of(work.clouds, side)
    weight, points, last, least = wide(1), count.to(tl.float64), wide(0), wide(0)
    if clouds.has_weights != 0:
        weight, points = wide(0), wide(0)
        for top in range(team.member * RUN, count, team.size * RUN):
            given = _given_weights(clouds, GIVEN, side, tl.arange(0, RUN) + top)
            weight, least = weight + tl.sum(given, 0), tl.minimum(least, tl.min(given, 0))
        weight, least = total(team, weight), -largest(team, -least)
        for top in range(team.member * RUN, count, team.size * RUN):
            i = tl.arange(0, RUN) + top
            shares = (_given_weights(clouds, GIVEN, side, i) / weight).to(work.plan.WEIGHTS.dtype.element_ty)
            tl.store(work.plan.WEIGHTS + side * clouds.n + i, shares, i < count)
            points += tl.sum((shares > 0).to(tl.int32), 0)
            last = tl.maximum(last, tl.max(tl.where(shares > 0, i, 0), 0).to(tl.float64))
        points, last = total(team, points), largest(team, last)
        if (least < 0) | (weight == 0):
            report(work, tl.where(least < 0, status.NEGATIVE_WEIGHT, status.NO_WEIGHT) + side)
    record(work, WEIGHT + side, tl.where((clouds.has_weights >> side) % 2 == 1, weight, 1.0))
    record(work, POINTS + side, points)
    return tl.where((least >= 0) & (weight > 0) & (weight < float("inf")), last.to(tl.int32), -1)


@triton.jit(noinline=True)
def _average(work: Work, side: tl.tensor, origin: tl.tensor) -> tl.tensor:
    """Stores a cloud's mean, and returns whether it is finite. Summed about a point, equal points centre to 0."""
    team, clouds, plan = work.team, work.clouds, work.plan
    sample, count, first = whole(clouds, plan), count_of(clouds, side), origin + tl.arange(0, 1)
    if clouds.cost == COSINE:
        for top in range(team.member * LONG, count, team.size * LONG):
            rows, weights = points_at(clouds, sample, side, tl.arange(0, LONG) + top)
            squares = tl.full([LONG], 0, tl.float64)
            for left in range(0, clouds.D, SHORT):
                given = _given(clouds, side, rows, weights > 0, tl.arange(0, SHORT) + left).to(tl.float64)
                squares += tl.sum(given * given, 1)
            tl.store(plan.LENGTHS + side * clouds.n + rows, tl.where(squares > 0, 1 / tl.sqrt(squares), 1), weights > 0)
        meet(team)

    # A block of coordinates is summed in several parts, and each part has a row of SUMS.
    blocks, parts = clouds.D // SHORT, tl.minimum(team.size, work.sizes.splits * work.R)
    for job in range(team.member, blocks * parts, team.size):
        c, sums = tl.arange(0, SHORT) + job // parts * SHORT, tl.full([2 * LONG, SHORT], 0, tl.float64)
        point = rows_of(clouds, plan, side, first, first >= 0, c).to(tl.float64)
        for top in range(job % parts * 2 * LONG, count, parts * 2 * LONG):
            rows, weights = points_at(clouds, sample, side, tl.arange(0, 2 * LONG) + top)
            about = rows_of(clouds, plan, side, rows, weights > 0, c).to(tl.float64) - point
            sums += about * weights.to(tl.float64)[:, None]
        tl.store(work.SUMS + job % parts * clouds.D + c, tl.sum(sums, 0))
    # Rounded weights do not quite sum to 1.
    weight = wide(0)
    for top in range(team.member * RUN, count, team.size * RUN):
        weight += tl.sum(points_at(clouds, sample, side, tl.arange(0, RUN) + top)[1].to(tl.float64), 0)
    weight, probe = total(team, weight), wide(0)
    for left in range(team.member * SHORT, clouds.D, team.size * SHORT):
        c, rest = tl.arange(0, SHORT) + left, tl.full([SHORT], 0, tl.float64)
        for top in range(0, parts, SHORT):
            part = top + tl.arange(0, SHORT)[:, None]
            rest += tl.sum(tl.load(work.SUMS + part * clouds.D + c[None, :], part < parts, 0.0), 0) / weight
        start = tl.sum(rows_of(clouds, plan, side, first, first >= 0, c).to(tl.float64), 0)
        mean = (start + rest).to(plan.CENTRES.dtype.element_ty)
        tl.store(plan.CENTRES + side * 2 * clouds.D + c, mean)
        tl.store(plan.CENTRES + (side * 2 + 1) * clouds.D + c, (start - mean) + rest)
        probe += tl.sum(rest * 0, 0)
    return total(team, probe) == 0


@triton.jit(noinline=True)
def _find_offsets(work: Work, side: tl.tensor) -> None:
    team, clouds, plan = work.team, work.clouds, work.plan
    REAL: tl.constexpr = plan.MEANS.dtype.element_ty
    count, inverse = count_of(clouds, side), 1 / scale_of(clouds, side)
    for top in range(team.member * LONG, count, team.size * LONG):
        rows, weights = points_at(clouds, whole(clouds, plan), side, tl.arange(0, LONG) + top)
        squares = tl.full([LONG, SHORT], 0, REAL)
        cross, own = squares, squares
        for left in range(0, clouds.D, SHORT):
            c = tl.arange(0, SHORT) + left
            _, to_other, to_own = slopes_at_mean(clouds, plan, side, c)
            found = features(clouds, plan, side, rows, weights > 0, c)
            squares += found * found
            cross += found * (to_other * inverse).to(REAL)[None, :]
            own += found * (to_own * inverse).to(REAL)[None, :]
        places = side * clouds.n + rows
        tl.store(work.scratch.LEVERAGE + places, tl.sum(squares, 1), rows < count)
        tl.store(work.scratch.LINEAR + places, tl.sum(cross, 1), rows < count)
        if clouds.cost == COSINE:
            tl.store(work.scratch.LINEAR + clouds.n + clouds.m + places, tl.sum(own, 1), rows < count)


@triton.jit
def leverage_of(work: Work, side: tl.tensor, rows: tl.tensor, is_real: tl.tensor) -> tl.tensor:
    return tl.load(work.scratch.LEVERAGE + side * work.clouds.n + rows, is_real, 0.0).to(tl.float64)


@triton.jit
def offsets_of(work: Work, term: tl.tensor, side: tl.tensor, rows: tl.tensor, is_real: tl.tensor) -> tl.tensor:
    """In float64, so that the part which all the terms share cancels in the divergence."""
    clouds = work.clouds
    places, is_stored = term * (clouds.n + clouds.m) + side * clouds.n + rows, (term == CROSS) | (clouds.cost == COSINE)
    linear = tl.load(work.scratch.LINEAR + places, is_real & is_stored, 0.0).to(tl.float64)
    squares = leverage_of(work, side, rows, is_real & (clouds.cost == SQUARED))
    return squares / 2 + linear + tl.load(work.NUMBERS + HALF_MEANS + term * (1 + side))


@triton.jit
def unit_interval(words: tl.tensor) -> tl.tensor:
    return ((words >> (32 - limits.KEPT_BITS)).to(tl.float32) + 0.5) / 2**limits.KEPT_BITS


@triton.jit(noinline=True)
def draw(work: Work, source: Sample, side: tl.tensor, size: tl.tensor, offset: tl.tensor, slot: tl.tensor) -> tl.tensor:
    """`sampling.subsample` of one side, into `SAMPLES` from this `slot` on. Returns how many points it has.

    Each member takes a stretch of the points, four times over: to count them, to scale their chances, to count those
    drawn, and to write those down.
    """
    team, clouds, members = work.team, work.clouds, tl.arange(0, LARGEST_TEAM)
    ROWS = work.scratch.ROWS.to(tl.pointer_type(tl.int32)) + slot
    stretch = (count_of(source, side) + team.size * RUN - 1) // (team.size * RUN) * RUN
    leverage, first_gain, second_gain, mass = wide(1), wide(1), wide(1), wide(1)
    weighted, weighted_before, drawn, drawn_before = 0, 0, 0, 0
    for turn in range(4):
        places, written, sums = weighted_before, drawn_before, wide(0)
        for top in range(team.member * stretch, tl.minimum((team.member + 1) * stretch, count_of(source, side)), RUN):
            rows, weights = points_at(clouds, source, side, tl.arange(0, RUN) + top)
            weights, is_real = weights.to(tl.float64), (weights > 0).to(tl.int32)
            heavy = weights * leverage_of(work, side, rows, weights > 0)
            chance = tl.minimum((heavy / leverage + weights) * first_gain, 1.0)
            final = tl.where(weighted <= size, 1.0, tl.minimum(chance * second_gain, 1.0))
            levels = unit_interval((tl.cumsum(is_real, 0) + places).to(tl.uint32) * limits.GOLDEN_STEP + offset)
            is_drawn = (weights > 0) & (levels < final)
            kept = tl.where(is_drawn, weights / final, 0.0)
            sums += tl.sum(tl.where(turn == 0, heavy, tl.where(turn == 1, chance, kept)), 0)
            slots = tl.cumsum(is_drawn.to(tl.int32), 0) + written - 1
            tl.store(ROWS + slots, rows, is_drawn & (slots < size) & (turn == 3))
            tl.store(work.scratch.SAMPLES + slot + slots, kept / mass, is_drawn & (slots < size) & (turn == 3))
            places, written = places + tl.sum(is_real, 0), written + tl.sum(is_drawn.to(tl.int32), 0)
        sums = total(team, sums)
        if turn == 1:
            second_gain = wide(limits.FILL) * size / sums
        elif turn < 3:
            counts = gather(team, tl.where(turn == 0, places, written).to(tl.float64)).to(tl.int32)
            if turn == 0:
                weighted, weighted_before = tl.sum(counts, 0), tl.sum(tl.where(members < team.member, counts, 0), 0)
                leverage, first_gain = tl.where(sums > 0, sums, 1.0), wide(limits.FILL) * size / (wide(1) + (sums > 0))
            else:
                drawn, drawn_before = tl.sum(counts, 0), tl.sum(tl.where(members < team.member, counts, 0), 0)
                mass = sums
    return tl.minimum(drawn, size)


@triton.jit
def least_log_share(like: tl.tensor) -> tl.tensor:
    return tl.full([], limits.LEAST_LOG_SHARE_32 if like.dtype == tl.float32 else limits.LEAST_LOG_SHARE_64, like.dtype)


@triton.jit
def shares_of(
    clouds: Given, plan: Saved, term: tl.tensor, temperature: tl.tensor, side: tl.tensor, rows: tl.tensor,
    is_real: tl.tensor, R: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The shares `(points, R)`, and minus each point's soft minimum cost.

    The cross term's are a softmax against the other side's means. A self term gives each point to its nearest own mean.
    """
    REAL: tl.constexpr = plan.MEANS.dtype.element_ty
    DEPTH: tl.constexpr = SHORT if R <= LONG and has_tensor_cores(REAL) else 16
    k = tl.arange(0, R)[:, None]
    is_cross = term == CROSS
    MEANS = plan.MEANS + tl.where(is_cross, 1 - side, 2 + side) * R * clouds.D + k
    factor = tl.where(is_cross, -1 / temperature, 1.0).to(REAL)
    values = tl.full([R, rows.shape[0]], 0, REAL)
    for left in range(0, clouds.d, DEPTH):
        c = tl.arange(0, DEPTH) + left
        points = features(clouds, plan, side, rows, is_real, c)
        values += dot(tl.load(MEANS + c[None, :] * R) * factor, tl.trans(points))
    values += tl.load(plan.BIAS + k + (2 * term + side) * R)
    peak = tl.max(values, 0)
    if is_cross:
        # The peak goes first, so that a small correction is not rounded away.
        values = values - peak[None, :] + tl.load(plan.CORRECTION + k) * (1 - 2 * side)
        shift = tl.max(values, 0)
        values -= shift[None, :]
        values = tl.exp(tl.where(values < least_log_share(values), least_log_share(values), values))
        totals = tl.sum(values, 0)
        values, peak = values * (1 / totals)[None, :], (tl.log(totals) + shift + peak) * temperature.to(REAL)
    else:
        values = (k == tl.min(tl.where(values == peak[None, :], k, R), 0)[None, :]).to(REAL)
    return tl.trans(values), peak


@triton.jit
def masses_at(
    clouds: Given, plan: Saved, term: tl.tensor, side: tl.tensor, i: tl.tensor, weights: tl.tensor
) -> tl.tensor:
    """Bit `side` of `clouds.has_rho` says whether they differ from the weights."""
    is_relaxed = (clouds.has_rho >> side) % 2 == 1
    masses = tl.load(plan.MASSES + term * (clouds.n + clouds.m) + side * clouds.n + i, is_relaxed & (weights > 0), 0.0)
    return tl.where(is_relaxed, masses, weights)


@triton.jit
def kl_density(log_ratio: tl.tensor) -> tl.tensor:
    series = log_ratio * log_ratio * (1 + log_ratio * (2 + log_ratio * 0.75) / 3) / 2
    return tl.where(tl.abs(log_ratio) < 1e-3, series, (log_ratio - 1) * tl.exp(log_ratio) + 1)


@triton.jit(noinline=True)
def weigh(work: Work, sample: Sample, term: tl.tensor, temperature: tl.tensor, side: tl.tensor) -> None:
    """`Problem.masses`; and under those, the sums of the offsets and of the penalty on the marginal."""
    team, clouds, plan, options = work.team, work.clouds, work.plan, work.options
    POINTS_A_TILE: tl.constexpr = TILE // work.R
    count, rho = count_of(sample, side), tl.where(side == 0, options.rho_x, options.rho_y)
    MASSES = plan.MASSES + term * (clouds.n + clouds.m) + side * clouds.n
    is_relaxed, peak, log_total = rho < float("inf"), wide(float("-inf")), wide(0)
    meet(team)
    if is_relaxed:
        rate = 1 / tl.maximum(temperature, rho + options.epsilon)
        for top in range(team.member * POINTS_A_TILE, count, team.size * POINTS_A_TILE):
            i = tl.arange(0, POINTS_A_TILE) + top
            rows, weights = points_at(clouds, sample, side, i)
            gains = shares_of(clouds, plan, term, temperature, side, rows, weights > 0, work.R)[1].to(tl.float64)
            gains -= offsets_of(work, term, side, rows, weights > 0) + options.epsilon * tl.log(weights)
            gains = (gains * rate).to(weights.dtype)
            tl.store(MASSES + i, gains, weights > 0)
            peak = tl.maximum(peak, tl.max(tl.where(weights > 0, gains, float("-inf")), 0).to(tl.float64))
        peak = largest(team, peak)
        for top in range(team.member * RUN, count, team.size * RUN):
            weights = points_at(clouds, sample, side, tl.arange(0, RUN) + top)[1]
            gains = tl.load(MASSES + tl.arange(0, RUN) + top, weights > 0, float("-inf"))
            log_total += tl.sum(weights * tl.exp(gains - peak), 0)
        log_total = tl.log(total(team, log_total))
    mass, offset, own_offset, penalty = wide(0), wide(0), wide(0), wide(0)
    for top in range(team.member * RUN, count, team.size * RUN):
        rows, weights = points_at(clouds, sample, side, tl.arange(0, RUN) + top)
        masses, is_real = weights.to(tl.float64), weights > 0
        if is_relaxed:
            gains = tl.load(MASSES + tl.arange(0, RUN) + top, is_real, float("-inf"))
            log_ratios = gains - peak - log_total
            log_ratios = tl.where(log_ratios < least_log_share(gains), least_log_share(gains), log_ratios)
            penalty += rho * tl.sum(masses * kl_density(log_ratios), 0)
            masses = (masses * tl.exp(log_ratios)).to(weights.dtype).to(tl.float64)
            tl.store(MASSES + tl.arange(0, RUN) + top, masses, is_real)
        mass += tl.sum(masses, 0)
        offset += tl.sum(masses * offsets_of(work, term, side, rows, is_real), 0)
        own_offset += tl.sum(masses * offsets_of(work, OWN, side, rows, is_real), 0)
    mass = total(team, mass)
    record(work, OFFSET + 2 * term + side, total(team, offset) / mass)
    record(work, OWN_OFFSET + 2 * term + side, total(team, own_offset) / mass)
    record(work, PENALTY + 2 * term + side, total(team, penalty))


@triton.jit
def sweep(
    work: Work,
    sample: Sample,
    term: tl.tensor,
    temperature: tl.tensor,
    first: tl.tensor,
    sides: tl.tensor,
    is_new: tl.tensor,
) -> tl.tensor:
    """`Problem.sums` of so many `sides`, from the `first`. Returns the sum of Q log Q, if there is an epsilon.

    The weights of a sample that `is_new` have not been summed yet.
    """
    team, clouds, chunk = work.team, work.clouds, work.sizes.chunk
    R: tl.constexpr = work.R
    for side in range(first, first + sides):
        if is_new | ((clouds.has_rho >> side) % 2 == 1):
            weigh(work, sample, term, temperature, side)
    longest, entropy = tl.maximum(count_of(sample, first), count_of(sample, first + sides - 1)), wide(0)
    blocks = R // SHORT * ((clouds.D + R + COLUMNS - 1) // COLUMNS)
    splits = tl.minimum(tl.maximum(work.sizes.splits // sides, 1), (longest + SHORT - 1) // SHORT)
    for start in range(0, longest, chunk):
        meet(team)
        entropy += _write_shares(
            work, sample, term, temperature, first, sides, start, tl.minimum(chunk, longest - start)
        )
        meet(team)
        for job in range(team.member, sides * blocks * splits, team.size):
            _add_block(work, sample, term, first + job // (blocks * splits), job % blocks,
                       job // blocks % splits, splits, start)  # fmt: skip
    meet(team)
    if splits > 1:
        _add_splits(work, first, sides, splits)
        meet(team)
    if work.options.epsilon > 0:
        entropy = total(team, entropy)
    return entropy


@triton.jit(noinline=True)
def _write_shares(work: Work, sample: Sample, term: tl.tensor, temperature: tl.tensor, first: tl.tensor,
                  sides: tl.tensor, start: tl.tensor, count: tl.tensor) -> tl.tensor:  # fmt: skip
    """Those of this member's tiles, in the chunk of `count` points from `start`. Returns their part of the entropy."""
    HEIGHT: tl.constexpr = TILE // work.R
    clouds, plan, tiles, entropy = work.clouds, work.plan, (count + HEIGHT - 1) // HEIGHT, wide(0)
    for job in range(work.team.member, sides * tiles, work.team.size):
        side, top = first + job // tiles, start + job % tiles * HEIGHT
        if top < count_of(sample, side):
            i = tl.arange(0, HEIGHT) + top
            rows, weights = points_at(clouds, sample, side, i)
            shares = shares_of(clouds, plan, term, temperature, side, rows, weights > 0, work.R)[0]
            places = (i - start + side * work.sizes.chunk)[:, None] * work.R + components(work)[None, :]
            tl.store(work.scratch.SHARES + places, shares)
            if work.options.epsilon > 0:
                masses = masses_at(clouds, plan, term, side, i, weights)
                logs = tl.sum(shares * tl.log(shares), 1) + tl.log(masses)
                entropy += tl.sum(tl.where(masses > 0, masses * logs, 0.0).to(tl.float64), 0)
    return entropy


@triton.jit(noinline=True)
def _add_splits(work: Work, first: tl.tensor, sides: tl.tensor, splits: tl.tensor) -> None:
    team = work.team
    entries = (work.clouds.D + work.R) * work.R
    for top in range(first * entries + team.member * LONG, (first + sides) * entries, team.size * LONG):
        places, sums = tl.arange(0, LONG) + top, tl.full([LONG], 0, tl.float64)
        for part in range(0, splits, LONG):
            parts = part + tl.arange(0, LONG)[:, None]
            sums += tl.sum(tl.load(work.SUMS + parts * 2 * entries + places[None, :], parts < splits, 0.0), 0)
        tl.debug_barrier()
        tl.store(work.SUMS + places, sums)


@triton.jit(noinline=True)
def _add_block(work: Work, sample: Sample, term: tl.tensor, side: tl.tensor, block: tl.tensor, split: tl.tensor,
               splits: tl.tensor, start: tl.tensor) -> None:  # fmt: skip
    """One part of one block of Q^T [features, shares], over the chunk of points from `start`."""
    clouds, plan, chunk = work.clouds, work.plan, work.sizes.chunk
    R: tl.constexpr = work.R
    STEP: tl.constexpr = SHORT if has_tensor_cores(plan.MEANS.dtype.element_ty) else 16
    k, left = tl.arange(0, SHORT) + block % (R // SHORT) * SHORT, block // (R // SHORT) * COLUMNS
    c = tl.arange(0, COLUMNS) + left
    is_share, sums = ((c >= clouds.D) & (c < clouds.D + R))[None, :], tl.full([SHORT, COLUMNS], 0, tl.float64)
    for top in range(start + split * STEP, tl.minimum(start + chunk, count_of(sample, side)), splits * STEP):
        i = tl.arange(0, STEP) + top
        rows, weights = points_at(clouds, sample, side, i)
        SHARES, is_real = work.scratch.SHARES + (side * chunk + i - start)[:, None] * R, (weights > 0)[:, None]
        factor = tl.load(SHARES + k[None, :], is_real, 0.0) * masses_at(clouds, plan, term, side, i, weights)[:, None]
        values = tl.load(SHARES + c[None, :] - clouds.D, is_real & is_share, 0.0)
        values += features(clouds, plan, side, rows, weights > 0, c)
        sums += dot(tl.trans(factor), values).to(tl.float64)
    OUT = work.SUMS + (c[None, :] + (clouds.D + R) * (split * 2 + side)) * R + k[:, None]
    is_inside = (c < clouds.D + R)[None, :]
    tl.store(OUT, sums + tl.load(OUT, is_inside & (start > 0), 0.0), is_inside)


@triton.jit
def sums_of(work: Work, side: tl.tensor, columns: tl.tensor) -> tl.tensor:
    """`(R, columns)` of the last pass's moments; or from column D on, of its Gram matrix."""
    k = components(work)
    return tl.load(work.SUMS + (columns[None, :] + (work.clouds.D + work.R) * side) * work.R + k[:, None])


@triton.jit
def component_masses(work: Work, side: tl.tensor) -> tl.tensor:
    """A point's shares sum to 1, so these are the Gram matrix's row sums."""
    R: tl.constexpr = work.R
    masses = tl.full([R, BLOCK // R], 0, tl.float64)
    for left in range(0, R, BLOCK // R):
        masses += sums_of(work, side, work.clouds.D + tl.arange(0, BLOCK // R) + left)
    return tl.sum(masses, 1)


@triton.jit
def block_of(ARRAY: tl.tensor, work: Work, index: tl.tensor, c: tl.tensor) -> tl.tensor:
    """Pointers to columns `c` of the `(R, D)` matrix `index` in an array."""
    return ARRAY + (c[None, :] + work.clouds.D * index) * work.R + components(work)[:, None]
