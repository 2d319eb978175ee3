"""The kernels that make the centred costs, and choose each item's epsilon. The twin is `sinkhorn/temperature.py`."""

import math
from typing import Any

import torch
import triton
import triton.language as tl

from torch_lot._backends.gpu.kernel import TILE, kernel
from torch_lot._backends.gpu.sinkhorn import tiles as at
from torch_lot._backends.gpu.sinkhorn.tiles import FIELDS, HUGE, MACHINE_EPSILON, clouds_of, products
from torch_lot._runtime.device import least_scale
from torch_lot.solvers import tuning as shared
from torch_lot.solvers.sinkhorn import tuning

ROUNDING, COVERAGE, TRIM = map(tl.constexpr, (shared.ROUNDING, shared.COVERAGE, shared.TRIM))
NEAR_SHARE = tl.constexpr(shared.NEAR_SHARE)
REACH, REACH_STEPS, LEAST_PAIRS = map(tl.constexpr, (shared.REACH, shared.REACH_STEPS, shared.LEAST_PAIRS))
FIT_ROUNDS, FIT_SWEEPS, ONE_SCALE = map(tl.constexpr, (shared.FIT_ROUNDS, shared.FIT_SWEEPS, shared.ONE_SCALE))
DIGITS, VALUE_DIGITS, LOG_COOLING = map(tl.constexpr, (shared.DIGITS, shared.VALUE_DIGITS, math.log(shared.COOLING)))
DEFAULT_EPSILON, HOTTEST, ROUGH_STAGES = map(
    tl.constexpr, (tuning.DEFAULT_EPSILON, tuning.HOTTEST, tuning.ROUGH_STAGES)
)
SELF_SPREAD, OFFSET_SPREAD = tl.constexpr(tuning.SELF_SPREAD), tl.constexpr(tuning.OFFSET_SPREAD)
COOLING_BUDGET, LEAST_SCALE = tl.constexpr(tuning.COOLING_BUDGET), tl.constexpr(least_scale(torch.float32))


@kernel
def fill_costs(
    matrix: tl.tensor, item_stride: tl.tensor, step: tl.tensor, stride: tl.tensor, n: tl.tensor, m: tl.tensor,
    inner: tl.tensor, term: tl.tensor, terms: tl.tensor, is_stored: tl.tensor,
    SHARES: tl.tensor, POINTS: tl.tensor, OFFSETS: tl.tensor, COSTS: tl.tensor, SPREADS: tl.tensor,
    N: tl.tensor, M: tl.tensor, P: tl.tensor, D: tl.tensor, AREA: tl.tensor,
    FROM_MATRIX: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """A program a band of rows: their part of the spread, and their costs as both sides see them.

    A cost is `inner` times a product of points or, `FROM_MATRIX`, an entry plus `inner` times its offsets.
    """
    term += tl.program_id(1)
    item, band = (tl.program_id(0) // (P // TILE)).to(tl.int64), tl.program_id(0) % (P // TILE)
    problem, i = item * terms + term, band * TILE + tl.arange(0, TILE)
    own, other = clouds_of(term, 0)
    rows, columns = tl.where(own == 0, N, M), tl.where(other == 0, N, M)
    total, unit = tl.full([TILE], 0.0, tl.float32), 0.0
    if band * TILE < rows:
        offsets = tl.load(OFFSETS + problem * 2 * P + i)
        unit = tl.maximum(tl.max(tl.abs(offsets), 0), LEAST_SCALE)  # in which the squares stay in range
        for start in range(0, columns, TILE):
            j = tl.arange(0, TILE) + start
            if FROM_MATRIX:
                is_inside = (i < n)[:, None] & (j < m)[None, :]
                places = item * item_stride + i.to(tl.int64)[:, None] * step + j.to(tl.int64)[None, :] * stride
                both = offsets[:, None] + tl.load(OFFSETS + (problem * 2 + 1) * P + j)[None, :]
                costs = tl.where(is_inside, tl.load(matrix + places, is_inside, 0.0) + inner * both, 0.0)
            else:
                first = POINTS + item * (N + M) * D
                costs = inner * products(
                    first + own.to(tl.int64) * N * D, first + other.to(tl.int64) * N * D, i, j, D, PRECISION
                )
            if is_stored != 0:
                tl.store(COSTS + problem * 2 * AREA + i[:, None] * columns + j[None, :], costs)
                tl.store(COSTS + (problem * 2 + 1) * AREA + j[None, :] * rows + i[:, None], costs)
            total += tl.sum((costs / unit) * (costs / unit) * tl.load(SHARES + (item * 2 + other) * P + j)[None, :], 1)
    shares = tl.load(SHARES + (item * 2 + own) * P + i)
    tl.store(SPREADS + problem * (P // TILE) + band, unit * tl.sqrt(tl.sum(total * shares, 0)))


@triton.jit
def _total(values: tl.tensor) -> tl.tensor:
    return tl.sum(tl.sum(values, 1), 0)


@triton.jit
def _covering(nearest: tl.tensor, count: tl.tensor) -> tl.tensor:
    """A quantile, from each number's rank. Padding is HUGE."""
    ranks = tl.sum((nearest[None, :] <= nearest[:, None]).to(tl.int32), 1)
    return tl.min(tl.where(ranks > ((count - 1).to(tl.float32) * COVERAGE).to(tl.int32), nearest, HUGE), 0)


@triton.jit
def _less_means(values: tl.tensor, near: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    return values - near * tl.expand_dims(tl.sum(values, AXIS) / tl.maximum(tl.sum(near, AXIS), 1.0), AXIS)


@triton.jit
def _fine_spread(block: tl.tensor, noise: tl.tensor, n: tl.tensor, m: tl.tensor) -> Any:
    """`fine_scale`, in units of the whole spread; and whether rounding may hide a finer scale than that."""
    is_real = (tl.arange(0, TILE) < n)[:, None] & (tl.arange(0, TILE) < m)[None, :]
    block = tl.where(is_real, block, HUGE)
    raised = tl.where(is_real, block - tl.min(tl.min(block, 1), 0), 0.0)
    bound = _total(raised) / (n * m).to(tl.float32) / REACH
    is_split = _total((is_real & (raised < bound)).to(tl.float32)) > (n * m).to(tl.float32) * NEAR_SHARE
    by_rows = tl.where(is_real, block - tl.min(block, 1)[:, None], HUGE)
    by_columns = tl.where(is_real, block - tl.min(block, 0)[None, :], HUGE)
    excess = (by_rows - tl.min(by_rows, 0)[None, :] + (by_columns - tl.min(by_columns, 1)[:, None])) / 2
    untied = tl.where(is_real & (excess > noise), excess, HUGE)
    reach = tl.minimum(tl.maximum(_covering(tl.min(untied, 1), n), _covering(tl.min(untied, 0), m)), HUGE / REACH)
    reach = tl.where(is_split, tl.minimum(reach, bound), reach)
    for _ in range(REACH_STEPS):
        count = tl.maximum(_total((untied <= reach).to(tl.float32)), 1.0)
        reach = tl.maximum(reach, _total(tl.where(untied <= reach, untied, 0.0)) / count * REACH)
    near, spread, tie, pairs = (is_real & (excess <= reach)).to(tl.float32), 0.0, 0.0, 0.0
    for _ in range(FIT_ROUNDS):
        excess, pairs = tl.where(near > 0, excess, 0.0), tl.maximum(_total(near), 1.0)
        for _ in range(FIT_SWEEPS):
            rows_first = _less_means(_less_means(excess, near, 1), near, 0)
            excess = (rows_first + _less_means(_less_means(excess, near, 0), near, 1)) / 2
        spread, tie = tl.sqrt(_total(excess * excess) / pairs), _total(near * noise) / pairs
        near = tl.where(tl.abs(excess) <= spread * TRIM, near, 0.0)
    is_measured = is_split | (pairs >= (n + m).to(tl.float32) * LEAST_PAIRS)
    return tl.where(is_measured & (spread > tie), spread, HUGE), is_measured & (spread <= tie)


@kernel
def begin(
    given: tl.tensor, inner: tl.tensor, terms: tl.tensor, is_stored: tl.tensor, rounds_offsets: tl.tensor,
    symmetric: tl.tensor, limit: tl.tensor, may_sync: tl.tensor, rough: tl.tensor, deep: tl.tensor,
    cross_goal: tl.tensor, x_goal: tl.tensor, y_goal: tl.tensor, polished: tl.tensor, rate: tl.tensor,
    SHARES: tl.tensor, TOTALS: tl.tensor, SAMPLES: tl.tensor, POINTS: tl.tensor, OFFSETS: tl.tensor, COSTS: tl.tensor,
    SPREADS: tl.tensor, POTENTIALS: tl.tensor, SETTINGS: tl.tensor,
    N: tl.tensor, M: tl.tensor, P: tl.tensor, D: tl.tensor, AREA: tl.tensor, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """A program an item: its problems' settings and first potentials. A `given` epsilon of 0 asks for the default.

    Between points, a self term is symmetric. Of matrices, whose costs `rounds_offsets`, `symmetric` says which are.
    """
    item, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, TILE)
    is_sound = tl.load(TOTALS + item * 2) + tl.load(TOTALS + item * 2 + 1) > 0
    working, size, wholes = 0.0, 0.0, tl.full([4], 0.0, tl.float32)
    for term in range(terms):
        problem = item * terms + term
        own, other = clouds_of(term, 0)
        rows, columns = tl.where(own == 0, N, M), tl.where(other == 0, N, M)
        is_symmetric = (term > 0) & (tl.load(symmetric + problem, rounds_offsets != 0, 1.0) > 0)
        tl.store(SETTINGS + problem * FIELDS + at.SYMMETRIC, is_symmetric.to(tl.float32))
        sizes, norms = tl.full([TILE], 0.0, tl.float32), tl.full([TILE], 0.0, tl.float32)
        for start in range(0, P, TILE):
            for side in tl.static_range(2):
                place, cloud = (problem * 2 + side) * P + lanes + start, own if side == 0 else other
                offsets = tl.load(OFFSETS + place, lanes + start < (rows if side == 0 else columns), 0.0)
                sizes += tl.abs(offsets) * tl.load(SHARES + (item * 2 + cloud) * P + lanes + start)
                tl.store(POTENTIALS + place, tl.where(is_symmetric, -offsets, 0.0))
        offset_size = tl.sum(sizes, 0)
        unit = tl.maximum(offset_size, LEAST_SCALE)
        for start in range(0, P // TILE, TILE):
            parts = tl.load(SPREADS + problem * (P // TILE) + lanes + start, lanes + start < P // TILE, 0.0) / unit
            norms += parts * parts
        measured = unit * tl.sqrt(tl.sum(norms, 0))
        is_sound &= measured < 1 / LEAST_SCALE  # NaN is not
        whole, share = tl.maximum(measured, offset_size * OFFSET_SPREAD), tl.where(term == 0, 1.0, SELF_SPREAD)
        wholes = tl.where(tl.arange(0, 4) == term, whole, wholes)
        size = tl.where(term == 0, whole + tl.where(rounds_offsets != 0, offset_size, 0.0), size)
        if is_sound & (given == 0) & (share * whole > working):
            drawn, others = SAMPLES + (item * 2 + own) * (2 * TILE), SAMPLES + (item * 2 + other) * (2 * TILE)
            n, m = tl.load(drawn + TILE), tl.load(others + TILE)
            i, j = tl.load(drawn + lanes, lanes < n, 0), tl.load(others + lanes, lanes < m, 0)
            if is_stored != 0:
                costs = tl.load(COSTS + problem * 2 * AREA + i[:, None] * columns + j[None, :])
            else:
                first = POINTS + item * (N + M) * D
                costs = inner * products(
                    first + own.to(tl.int64) * N * D, first + other.to(tl.int64) * N * D, i, j, D, PRECISION
                )
            row, column = tl.load(OFFSETS + problem * 2 * P + i), tl.load(OFFSETS + (problem * 2 + 1) * P + j)
            noise = (tl.abs(costs) + tl.abs(row)[:, None] + tl.abs(column)[None, :]) * (ROUNDING * MACHINE_EPSILON)
            fine, is_hidden = _fine_spread((costs + row[:, None] + column[None, :]) / whole, noise / whole, n, m)
            has_one_scale = (fine * ONE_SCALE >= 1) & ~(is_hidden & (measured == whole))
            is_sound &= has_one_scale | (may_sync == 0)
            blend = tl.minimum(tl.maximum(1 / (fine * ONE_SCALE) - 1, 0.0), 1.0)  # as in `working_spread`
            found = tl.minimum(fine * (2 * ONE_SCALE), 1.0) * (1 - blend) + tl.minimum(fine, 1.0) * blend
            working = tl.maximum(working, share * whole * found)
    epsilon = tl.where(given > 0, given, tl.where(working > LEAST_SCALE, working, 1.0) * DEFAULT_EPSILON)
    is_resolved = (size * (DIGITS * MACHINE_EPSILON) <= epsilon) & ((size == 0) | (size > LEAST_SCALE))
    is_sound &= is_resolved | (may_sync == 0)
    tl.debug_barrier()
    for term in range(terms):
        settings = SETTINGS + (item * terms + term) * FIELDS
        whole = tl.sum(tl.where(tl.arange(0, 4) == term, wholes, 0.0), 0)
        log_range = tl.log(tl.maximum(tl.minimum(whole * HOTTEST / epsilon, HUGE), 1.0))
        stages = tl.where(tl.load(settings + at.SYMMETRIC) > 0, 0.0, tl.floor(log_range / LOG_COOLING + 0.5))
        stages = tl.where(may_sync != 0, stages, tl.minimum(stages, ROUGH_STAGES))
        tl.store(settings + at.HOT, tl.where(stages > 0, epsilon * tl.exp(log_range), epsilon))
        tl.store(settings + at.COLD, epsilon)
        tl.store(settings + at.RATIO, tl.exp(-log_range / tl.maximum(stages, 1.0)))
        tl.store(settings + at.ROUGH, tl.where(stages > ROUGH_STAGES, deep, rough))
        tl.store(settings + at.STAGE_TURNS, limit.to(tl.float32) * COOLING_BUDGET / tl.maximum(stages, 1.0))
        goal = tl.where(term == 0, cross_goal, tl.where(term == 1, x_goal, y_goal))
        tl.store(settings + at.GOAL, tl.where(epsilon * rate >= 1, polished, goal))  # as in `_is_polished`
        tl.store(settings + at.SOUND, is_sound.to(tl.float32))
        tl.store(settings + at.LEAST_VALUE, tl.where(rate > 0, size + epsilon, size) * (VALUE_DIGITS * MACHINE_EPSILON))
