"""The start: pair a few hundred points by a rough Sinkhorn, and cluster the pairs. Its vectors fit in registers."""

import torch
import triton
import triton.language as tl

from torch_lot._backends.gpu.team import (
    SHORT,
    STRIP,
    Matrix,
    Team,
    in_memory,
    largest,
    mailbox,
    meet,
    multiply,
    read,
    slot_of,
    strip_length,
    times,
    total,
    write,
)
from torch_lot._runtime import tuning as limits
from torch_lot._runtime.device import least_scale
from torch_lot.low_rank import tuning
from torch_lot.low_rank.kernels.layout import (
    CROSS,
    MEMBER_ROWS,
    NOISE,
    SAMPLED,
    TEMPERATURE,
    Work,
    components,
    flag,
    machine_epsilon,
    record,
    wide,
)
from torch_lot.low_rank.kernels.points import (
    Sample,
    count_of,
    draw,
    features,
    least_log_share,
    leverage_of,
    offsets_of,
    points_at,
    unit_interval,
)

CANDIDATES = tl.constexpr(tuning.CANDIDATES)
# The slots in which a member keeps a vector from one part of the start to the next.
FARTHEST, TO_ALL, POTENTIAL, MASSES = map(tl.constexpr, range(2, 6))
LEAST_SCALE_32, LEAST_SCALE_64 = (tl.constexpr(least_scale(dtype)) for dtype in (torch.float32, torch.float64))


@triton.jit
def sample_of(work: Work, is_drawn: tl.tensor) -> Sample:
    """The annealing sample, or else all the points."""
    clouds, WEIGHTS = work.clouds, tl.where(is_drawn, work.scratch.SAMPLES, work.plan.WEIGHTS)
    n = tl.load(work.NUMBERS + SAMPLED, is_drawn, clouds.n).to(tl.int32)
    m = tl.load(work.NUMBERS + SAMPLED + 1, is_drawn, clouds.m).to(tl.int32)
    return Sample(is_drawn, work.scratch.ROWS, WEIGHTS, 0 * n, tl.where(is_drawn, work.sizes.annealing, n), n, m)


@triton.jit
def _places(work: Work) -> tl.tensor:
    """Enough for the points of any start at this rank."""
    return tl.arange(0, 512 if work.R <= 64 else 8 * work.R)


@triton.jit
def _kept(work: Work, slot: tl.constexpr) -> tl.tensor:
    return tl.load(slot_of(work.team, slot, work.plan.MEANS.dtype.element_ty) + _places(work))


@triton.jit
def _matrix(work: Work, index: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> Matrix:
    return Matrix(work.scratch.MATRICES + index * work.sizes.start * work.sizes.start, rows, columns, work.sizes.start)


@triton.jit
def _features(work: Work, sample: Sample, side: tl.tensor) -> Matrix:
    D = work.clouds.D
    return Matrix(work.scratch.FEATURES + side * work.sizes.start * D, count_of(sample, side), D, D)


@triton.jit(noinline=True)
def _copy_features(work: Work, sample: Sample, first: tl.tensor, sides: tl.tensor) -> tl.tensor:
    """Returns the sum over the coordinates of the product of the sides' root mean squares."""
    team, clouds, size = work.team, work.clouds, wide(0)
    for left in range(team.member * SHORT, clouds.D, team.size * SHORT):
        c, product = tl.arange(0, SHORT) + left, tl.full([SHORT], 1, tl.float64)
        for side in range(first, first + sides):
            squares = tl.full([SHORT], 0, tl.float64)
            for top in range(0, count_of(sample, side), STRIP // SHORT):
                i = tl.arange(0, STRIP // SHORT) + top
                rows, weights = points_at(clouds, sample, side, i)
                found = features(clouds, work.plan, side, rows, weights > 0, c)
                write(_features(work, sample, side), i, c, found)
                squares += tl.sum(found.to(tl.float64) * found * weights[:, None], 0)
            product *= tl.sqrt(squares)
        size += tl.sum(product, 0)
    return total(team, size)


@triton.jit
def start(work: Work, own: tl.tensor, is_warm: tl.tensor) -> None:
    """The cross term's means, in the plan; or unless `own` is -1, those of that cloud's own clusters, in FRESH.

    A start that `is_warm` is in the plan already, and needs only the scales.
    """
    team, clouds, plan, is_cross = work.team, work.clouds, work.plan, own < 0
    R: tl.constexpr = work.R
    first, sides = tl.maximum(own, 0), tl.where(is_cross, 2, 1)
    rank = tl.minimum(work.options.rank, tl.where(is_cross, tl.minimum(clouds.n, clouds.m), count_of(clouds, own)))
    sample = _draw_samples(work, first, sides, rank)
    size = _copy_features(work, sample, first, sides)
    flip = tl.where(is_cross, _clustered_side(work, sample), own)
    rows, columns = _features(work, sample, flip), _features(work, sample, tl.where(is_cross, 1 - flip, own))
    costs = _matrix(work, 0, rows.rows, columns.rows)
    multiply(team, rows, columns, costs, False, True)

    partners = _matrix(work, 1, rows.rows, columns.rows)
    in_memory(team, MASSES, points_at(clouds, sample, flip, _places(work))[1])
    if is_cross:
        noise = _noise(work, sample, size)
        epsilon, peak = _scales(work, sample, flip, noise)
        if ~is_warm:
            _pair(work, sample, flip, epsilon, peak, noise)
            reduced = _matrix(work, 2, rows.rows, columns.rows)
            multiply(team, reduced, partners, _matrix(work, 0, rows.rows, rows.rows), False, True)
    if ~is_warm:
        best = _cluster(work, rows.rows, rank, tl.where(is_cross, 1, -1))
        members = Matrix(work.scratch.MEMBERS + best * R * work.sizes.start, R, rows.rows, work.sizes.start)
        if is_cross & (team.member == 0):
            tl.store(plan.G + components(work), tl.load(work.SUMS + best * R + components(work)))
            tl.store(plan.PRICES + components(work), 0.0)
        for turn in range(sides):
            side, FACTOR = flip ^ turn, members.AT + members.step * MEMBER_ROWS * turn
            if turn == 1:
                multiply(team, members, partners, Matrix(FACTOR, R, columns.rows, members.step), False, False)
            MEANS = tl.where(is_cross, plan.MEANS, work.scratch.FRESH) + side * R * clouds.D
            factor = Matrix(FACTOR, R, count_of(sample, side), members.step)
            multiply(team, _features(work, sample, side), factor, Matrix(MEANS, clouds.D, R, R), True, True)


@triton.jit
def _draw_samples(work: Work, first: tl.tensor, sides: tl.tensor, rank: tl.tensor) -> Sample:
    """The start's sample of so many `sides`. That of the cross term is drawn from the annealing sample, if any."""
    sizes, options, n, m = work.sizes, work.options, 0, 0
    anneals = (sides == 2) & (sizes.annealing > 0)
    for job in range(tl.where(anneals, 0, 2 + first), 2 + first + sides):
        side, source = job % 2, sample_of(work, anneals & (job >= 2))
        size, offset, slot = sizes.annealing, options.annealing_offset, side * sizes.annealing
        if job >= 2:
            size = tl.maximum(tuning.START_POINTS, tuning.START_POINTS_PER_COMPONENT * rank)
            offset, slot = options.start_offset, 2 * sizes.annealing + side * sizes.start
        count = draw(work, source, side, size, offset, slot)
        n, m = tl.where(side == 0, count, n), tl.where(side == 1, count, m)
        if job < 2:
            record(work, SAMPLED + side, count)
            meet(work.team)
    return Sample(flag(True), work.scratch.ROWS, work.scratch.SAMPLES, 2 * sizes.annealing, sizes.start, n, m)


@triton.jit(noinline=True)
def _clustered_side(work: Work, sample: Sample) -> tl.tensor:
    """The one with fewer points, or else with the smaller features."""
    lead = wide(0)
    for side in range(2):
        rows, weights = points_at(work.clouds, sample, side, _places(work))
        lead = tl.sum(weights * tl.sqrt(leverage_of(work, side, rows, weights > 0)), 0) - lead
    return ((sample.m < sample.n) | ((sample.m == sample.n) & (lead < 0))).to(tl.int32)


@triton.jit(noinline=True)
def _noise(work: Work, sample: Sample, size: tl.tensor) -> tl.tensor:
    """`Block.noise`."""
    offsets = wide(0)
    for side in range(2):
        rows, weights = points_at(work.clouds, sample, side, _places(work))
        offsets += tl.sum(weights * tl.abs(offsets_of(work, CROSS, side, rows, weights > 0)), 0)
    size, least = (
        tl.maximum(size, machine_epsilon(work) * offsets),
        wide(LEAST_SCALE_32 if work.plan.MEANS.dtype.element_ty == tl.float32 else LEAST_SCALE_64),
    )
    return tuning.NOISE * machine_epsilon(work) * tl.where(size > least, size, 1.0)


@triton.jit(noinline=True)
def _scales(work: Work, sample: Sample, flip: tl.tensor, noise: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Records the noise and the spread, and keeps the first potential. Returns the first epsilon and the largest cost.

    The costs are nearly centred, so the variances lose no digits. They are in units of `noise`, and cannot overflow.
    """
    costs, a = _matrix(work, 0, count_of(sample, flip), count_of(sample, 1 - flip)), _kept(work, MASSES)
    b = points_at(work.clouds, sample, 1 - flip, _places(work))[1]
    team, squares, peak, unit = work.team, wide(0), wide(0), (1 / noise).to(a.dtype)
    HEIGHT: tl.constexpr = strip_length(a.shape[0], a.dtype)
    for top in range(team.member * HEIGHT, costs.rows, team.size * HEIGHT):
        i = tl.arange(0, HEIGHT) + top
        strip = read(costs, i, _places(work)) * unit
        squares += tl.sum(tl.sum(strip * strip * b[None, :], 1) * tl.load(slot_of(team, MASSES, a.dtype) + i), 0)
        peak = tl.maximum(peak, tl.max(tl.max(tl.abs(strip), 1), 0))
    squares, peak = total(team, squares), largest(team, peak) * noise
    of_rows, potential = times(team, costs, b) / noise, times(team, costs, a, True)
    of_columns = potential / noise
    rows, columns = tl.sum(a * of_rows * of_rows, 0), tl.sum(b * of_columns * of_columns, 0)
    mean = tl.sum(a * of_rows, 0)
    record(work, NOISE, noise)
    record(work, TEMPERATURE, noise * tl.sqrt(tl.maximum(squares - tl.where(flip == 0, rows, columns), 0.0)))
    in_memory(team, POTENTIAL, potential)
    left = noise * tl.sqrt(tl.maximum(squares - rows - columns + mean * mean, 0.0))
    return tl.maximum(tl.maximum(tuning.PAIRING_EPSILON * left, tuning.PAIRING_HOT_SHARE * peak), noise), peak


@triton.jit
def _softmax(logits: tl.tensor, is_real: tl.tensor) -> tl.tensor:
    """Its logarithm."""
    logits = tl.where(is_real, logits, float("-inf"))
    logits -= tl.max(logits, 0)
    return logits - tl.log(tl.sum(tl.exp(logits), 0))


@triton.jit
def _power(base: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    return tl.where(exponent == 1, base, tl.exp(exponent * tl.log(base)))


@triton.jit(noinline=True)
def _pair(work: Work, sample: Sample, flip: tl.tensor, epsilon: tl.tensor, peak: tl.tensor, noise: tl.tensor) -> None:
    """`pair`. It leaves the partners in matrix 1 and the reduced costs in matrix 2, and keeps the rows' masses."""
    team, options, j, potential = work.team, work.options, _places(work), _kept(work, POTENTIAL)
    costs = _matrix(work, 0, count_of(sample, flip), count_of(sample, 1 - flip))
    REAL: tl.constexpr = potential.dtype
    rows, a = points_at(work.clouds, sample, flip, j)
    columns, b = points_at(work.clouds, sample, 1 - flip, j)
    # Constants drop out of a softmax, so only the offsets' ranges are rounded.
    offsets_a, offsets_b = offsets_of(work, CROSS, flip, rows, a > 0), offsets_of(work, CROSS, 1 - flip, columns, b > 0)
    offsets_a = tl.where(a > 0, offsets_a - tl.min(tl.where(a > 0, offsets_a, float("inf")), 0), 0.0).to(REAL)
    offsets_b = tl.where(b > 0, offsets_b - tl.min(tl.where(b > 0, offsets_b, float("inf")), 0), 0.0).to(REAL)
    least_rho, is_relaxed = tl.minimum(options.rho_x, options.rho_y), work.clouds.has_rho != 0
    ranges = peak + tl.max(offsets_a, 0) + tl.max(offsets_b, 0)
    epsilon = tl.maximum(epsilon, tuning.RELAXED_HOT_SHARE * ranges - least_rho)
    kernel, stages, is_open = _matrix(work, 1, costs.rows, costs.columns), 0, flag(True)
    while is_open:
        peaks = _gibbs_kernel(team, costs, potential, epsilon.to(REAL), kernel)
        rho_a = tl.maximum(tl.where(flip == 0, options.rho_x, options.rho_y), epsilon)
        rho_b = tl.maximum(tl.where(flip == 0, options.rho_y, options.rho_x), epsilon)
        power_a, power_b = (1 / (1 + epsilon / rho_a)).to(REAL), (1 / (1 + epsilon / rho_b)).to(REAL)
        masses, wanted, change = a, b, b * 0
        if is_relaxed:
            masses = tl.exp(_softmax(tl.log(a) + (peaks - offsets_a) / (rho_a + epsilon).to(REAL), a > 0))
            change = _softmax(tl.log(b) - (potential + offsets_b) / (rho_b + epsilon).to(REAL), b > 0)
            wanted, change = tl.exp(change), tl.where(b > 0, change - tl.log(b), 0.0)
        row_sums, column_sums = times(team, kernel, wanted), b
        for _ in range(tuning.PAIRING_SWEEPS):
            column_sums = times(team, kernel, masses / _power(row_sums, power_a), True)
            row_sums = times(team, kernel, wanted / _power(column_sums, power_b))
        v = wanted / _power(column_sums, power_b)
        masses *= _power(row_sums, 1 - power_a)
        masses /= tl.where(is_relaxed, tl.sum(masses, 0), 1.0)
        potential += epsilon.to(REAL) * (change - power_b * tl.log(column_sums))
        inverses = tl.where(b > 0, 1 / (b * costs.columns), 0.0)
        left, sharpness = _partners(work, costs, potential, v, inverses, in_memory(team, MASSES, masses), noise)
        stages += 1
        is_open = (tuning.PARTNERS * sharpness <= 1) & (left > noise) & (stages < tuning.PAIRING_STAGES)
        lowest = tl.maximum((epsilon - (limits.COOLING - 1) * least_rho) / limits.COOLING, noise)
        epsilon = tl.minimum(tl.maximum(tuning.PAIRING_EPSILON * left, lowest), epsilon / 2)


@triton.jit
def _gibbs_kernel(team: Team, costs: Matrix, potential: tl.tensor, epsilon: tl.tensor, kernel: Matrix) -> tl.tensor:
    """From the columns' `potential`. Returns the rows' peaks."""
    HEIGHT: tl.constexpr = strip_length(potential.shape[0], potential.dtype)
    BOX, j = mailbox(team, epsilon.dtype), tl.arange(0, potential.shape[0])
    for top in range(team.member * HEIGHT, costs.rows, team.size * HEIGHT):
        i = tl.arange(0, HEIGHT) + top
        gains = tl.where(j < costs.columns, potential, float("-inf"))[None, :] - read(costs, i, j)
        peaks = tl.max(gains, 1)
        write(kernel, i, j, tl.exp(tl.maximum((gains - peaks[:, None]) / epsilon, least_log_share(gains))))
        tl.store(BOX + i, peaks)
    meet(team)
    return tl.load(BOX + j, j < costs.rows, 0.0)


@triton.jit
def _partners(work: Work, costs: Matrix, potential: tl.tensor, v: tl.tensor, inverses: tl.tensor, ROWS: tl.tensor,
              noise: tl.tensor) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Scales the kernel by `v`, to rows that sum to 1. Under the masses of the `ROWS`, returns the spread of the costs
    less the `potential`; and from the `inverses` of the columns' weights, about one over a point's partners."""
    HEIGHT: tl.constexpr = strip_length(v.shape[0], v.dtype)
    team, j, variance, sharpness, unit = work.team, _places(work), wide(0), wide(0), (1 / noise).to(v.dtype)
    kernel = _matrix(work, 1, costs.rows, costs.columns)
    for top in range(team.member * HEIGHT, costs.rows, team.size * HEIGHT):
        i = tl.arange(0, HEIGHT) + top
        reduced = read(costs, i, j) - tl.where(j < costs.columns, potential, 0.0)[None, :]
        partners = read(kernel, i, j) * v[None, :]
        partners *= tl.where(i < costs.rows, 1 / tl.sum(partners, 1), 0.0)[:, None]
        write(kernel, i, j, partners)
        write(_matrix(work, 2, costs.rows, costs.columns), i, j, reduced)
        reduced = (reduced - tl.sum(partners * reduced, 1)[:, None]) * unit
        variance += tl.sum(tl.sum(partners * reduced * reduced, 1) * tl.load(ROWS + i), 0)
        sharpness += tl.sum(tl.sum(partners * partners * inverses[None, :], 1) * tl.load(ROWS + i), 0)
    return noise * tl.sqrt(total(team, variance)), total(team, sharpness)


@triton.jit
def _cluster(work: Work, count: tl.tensor, rank: tl.tensor, sign: tl.tensor) -> tl.tensor:
    """`cluster`, on the `swap_costs` of `sign` times matrix 0. The members share out the tries. Returns the best."""
    team, S = work.team, work.sizes.start
    R: tl.constexpr = work.R
    tries = tl.maximum(tl.minimum(tuning.CLUSTERING_COMPONENTS // rank, tuning.CLUSTERING_TRIES), 1)
    _distances(work, count, sign)
    for attempt in range(team.member, tries, team.size):
        _seed(work, count, rank, attempt, tries)
    members = Matrix(work.scratch.MEMBERS, tries * R, count, S)
    fields = Matrix(work.scratch.MEMBERS + S * MEMBER_ROWS, tries * R, count, S)
    for step in range(tuning.LLOYD_STEPS + 1):
        multiply(team, members, _matrix(work, 2, count, count), fields, False, True)
        for attempt in range(team.member, tries, team.size):
            _reassign(work, members, fields, rank, attempt, step == tuning.LLOYD_STEPS)
    meet(team)
    attempts = tl.arange(0, SHORT)
    objectives = tl.load(work.SUMS + tries * R + attempts, attempts < tries, float("inf"))
    return tl.min(tl.where(objectives <= (1 + tuning.TRY_MARGIN) * tl.min(objectives, 0), attempts, tries - 1), 0)


@triton.jit(noinline=True)
def _distances(work: Work, count: tl.tensor, sign: tl.tensor) -> None:
    """The swap costs over their mean, in matrix 2. It keeps each point's mean and greatest distance."""
    team, places, weights = work.team, _places(work), _kept(work, MASSES)
    products, distances = _matrix(work, 0, count, count), _matrix(work, 2, count, count)
    HEIGHT: tl.constexpr = strip_length(places.shape[0], weights.dtype)
    own, mean = tl.load(products.AT + places * (products.step + 1), places < count, 0.0), tl.full([], 1, weights.dtype)
    for is_scaled in range(2):
        BOX = mailbox(team, weights.dtype)
        for top in range(team.member * HEIGHT, count, team.size * HEIGHT):
            i = tl.arange(0, HEIGHT) + top
            strip = read(products, i, places) - tl.load(products.AT + i * (products.step + 1), i < count, 0.0)[:, None]
            strip += read(products, i, places, True) - own[None, :]
            strip = tl.maximum(sign * strip, 0.0) / mean + tl.where(is_scaled == 1, tuning.LEAST_DISTANCE, 0.0)
            strip = tl.where(i[:, None] == places[None, :], 0.0, strip)
            write(distances, i, places, strip)
            tl.store(BOX + i, tl.max(tl.where(weights[None, :] > 0, strip, 0.0), 1))
        meet(team)
        in_memory(team, FARTHEST, tl.load(BOX + places, places < count, 0.0))
        to_all = times(team, distances, weights)
        in_memory(team, TO_ALL, to_all)
        mean = tl.sum(to_all * weights, 0)
        mean = tl.where(mean > 0, mean, 1.0)


@triton.jit(noinline=True)
def _seed(work: Work, count: tl.tensor, rank: tl.tensor, attempt: tl.tensor, tries: tl.tensor) -> None:
    """`seeds_of`, for one try."""
    distances, weights = _matrix(work, 2, count, count), _kept(work, MASSES)
    R: tl.constexpr = work.R
    LAPS: tl.constexpr = weights.shape[0] // CANDIDATES
    places, lanes, WEIGHTS = _places(work), tl.arange(0, CANDIDATES), slot_of(work.team, MASSES, weights.dtype)
    SEEDS = work.scratch.MEMBERS + distances.step * attempt * R + places
    keys = tl.cumsum((weights > 0).to(tl.int32), 0).to(tl.uint32) + work.options.key_offset
    is_first, nearest = (tries > 1) & (attempt == 0), _kept(work, FARTHEST) + 1
    for step in range(rank):
        words = keys + (step * tries + attempt).to(tl.uint32) * limits.GOLDEN_STEP
        words = (words ^ (words >> 16)) * limits.MIXER
        words = (words ^ (words >> 16)) * limits.MIXER
        race = tl.reshape(nearest * (weights / -tl.log(unit_interval(words ^ (words >> 16)))), [LAPS, CANDIDATES])
        urgency = tl.max(race, 0)
        laps = tl.min(tl.where(race == urgency[None, :], tl.arange(0, LAPS)[:, None], LAPS), 0)
        is_tied = (urgency[None, :] == urgency[:, None]) & (lanes[None, :] < lanes[:, None])
        order = tl.sum(((urgency[None, :] > urgency[:, None]) | is_tied).to(tl.int32), 1)
        is_compared = (urgency > 0) & (is_first | (order < tuning.COMPARED_CANDIDATES))
        candidates = tl.minimum(laps * CANDIDATES + lanes, count - 1)

        NEAREST, sums = in_memory(work.team, 0, nearest), tl.full([CANDIDATES, STRIP // CANDIDATES], 0, weights.dtype)
        for left in range(0, count, STRIP // CANDIDATES):
            j = tl.arange(0, STRIP // CANDIDATES) + left
            rows = read(distances, tl.where(is_compared, candidates, count), j)
            sums += tl.minimum(rows, tl.load(NEAREST + j)[None, :]) * tl.load(WEIGHTS + j)[None, :]
        left_over = tl.where(is_compared, tl.sum(sums, 1), float("inf"))
        # The most urgent of the best: its order is in the high bits, and the candidate in the low ones.
        chosen = tl.min(tl.where(left_over == tl.min(left_over, 0), order, CANDIDATES) * 65536 + candidates, 0) % 65536

        row = tl.load(distances.AT + chosen * distances.step + places, places < count, 0.0)
        seed = (places == chosen).to(weights.dtype)
        if is_first & (step == 0):
            to_all = _kept(work, TO_ALL)
            row, seed = tl.maximum(to_all - tl.sum(to_all * weights, 0) / 2, 0.0), weights
        tl.store(SEEDS + step * distances.step, seed, places < count)
        nearest = tl.minimum(nearest, row)
    for step in range(rank, R):
        tl.store(SEEDS + step * distances.step, 0.0, places < count)


@triton.jit(noinline=True)
def _reassign(
    work: Work, members: Matrix, fields: Matrix, rank: tl.tensor, attempt: tl.tensor, is_last: tl.tensor
) -> None:
    """One of Lloyd's steps for one try, whose masses go in SUMS. After the last, only its objective, behind those."""
    R: tl.constexpr = work.R
    REAL: tl.constexpr = members.AT.dtype.element_ty
    k, rows, WEIGHTS = components(work), components(work) + attempt * R, slot_of(work.team, MASSES, REAL)
    sums = tl.full([R, STRIP // R], 0, REAL)
    for left in range(0, members.columns, STRIP // R):
        j = tl.arange(0, STRIP // R) + left
        sums += read(members, rows, j) * read(fields, rows, j)
    within, masses = tl.sum(sums, 1), tl.full([R], 0, REAL)
    if is_last:
        tl.store(work.SUMS + members.rows + attempt, tl.sum(tl.load(work.SUMS + rows) * within, 0))
    else:
        for is_writing in range(2):
            for left in range(0, members.columns, STRIP // R):
                j = tl.arange(0, STRIP // R) + left
                scores = tl.where(k < rank, within / 2, float("-inf"))[:, None] - read(fields, rows, j)
                nearest = tl.min(tl.where(scores == tl.max(scores, 0)[None, :], k[:, None], R), 0)
                factor = tl.where(k[:, None] == nearest[None, :], tl.load(WEIGHTS + j)[None, :], 0.0)
                if is_writing == 1:
                    write(
                        members, tl.where(masses > tuning.EMPTY, rows, members.rows), j, factor * (1 / masses)[:, None]
                    )
                else:
                    masses += tl.sum(factor, 1)
        tl.store(work.SUMS + rows, masses)
