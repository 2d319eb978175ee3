"""The kernels of the descent: a pass over both sides' points, and the updates that follow one on the device.

For each batch item, `logits` holds each side's bias, correction and field in turn. `sums` has a row for each side and
component: its mass, its part of the penalty, its moments and, for Newton's method, its row of the Gram matrix. Once an
item is DONE, every kernel leaves it as it is.
"""

from typing import Any

import torch
import triton
import triton.language as tl

from torch_lot._backends.gpu import tuning as own
from torch_lot._backends.gpu.kernel import LOG_ZERO, TILE, TINY, kernel
from torch_lot._backends.gpu.low_rank.shares import BLOCK, LEAST_LOG_SHARE, add_to, block_of, fill_shares, own_scratch
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.tuning import RIDGE

# An item's `state`. Lloyd's AIM is its slack, its ERROR the last gain, its SLOPE the objective and its TILT the noise.
SHARPNESS, TILT, AIM, ERROR, SLOPE, UPDATES, DONE, FIELDS = map(tl.constexpr, range(8))
# Its `vectors`. The last three have a row for each side, and are Newton's own.
LOG_TARGET, LOG_FLOOR, ALIVE, RADII, LAST_STEP, DIRECTION, VECTORS = map(tl.constexpr, (0, 1, 2, 3, 5, 7, 9))
RANK, ROWS, RESIDUAL = tl.constexpr(own.LARGEST_RANK), tl.constexpr(8), tl.constexpr(own.NEWTON_RESIDUAL)
LEAST_RADIUS, RETREAT = tl.constexpr(tuning.LEAST_RADIUS), tl.constexpr(tuning.RETREAT)
NEGLIGIBLE, DAMPING = tl.constexpr(tuning.NEGLIGIBLE), tl.constexpr(RIDGE * torch.finfo(torch.float32).eps)


@triton.jit
def _kl_density(t: tl.tensor) -> tl.tensor:
    series = t * t / 2 * (1 + t / 1.5 * (1 + t * (3 / 8) * (1 + t * (4 / 15) * (1 + t * (5 / 24) * (1 + t * 6 / 35)))))
    return tl.where(tl.abs(t) < 0.25, series, (t - 1) * tl.exp(t) + 1)


@kernel
def tally(
    features_x: tl.tensor, weights_x: tl.tensor, offsets_x: tl.tensor, n_x: tl.tensor, rate_x: tl.tensor,
    features_y: tl.tensor, weights_y: tl.tensor, offsets_y: tl.tensor, n_y: tl.tensor, rate_y: tl.tensor,
    rho_x: tl.tensor, rho_y: tl.tensor, epsilon: tl.tensor,
    out: tl.tensor, SCRATCH: tl.tensor, logits: tl.tensor, state: tl.tensor,
    rank: tl.tensor, depth: tl.tensor, width: tl.tensor, parts: tl.tensor, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """A round a side. A rate is 1 / (rho + epsilon), or 0 for a marginal that must hold."""
    item, part, side = (tl.program_id(0) // parts).to(tl.int64), tl.program_id(0) % parts, tl.program_id(1)
    state, scratch, place = state + item * FIELDS, own_scratch(SCRATCH, rank), item * tl.num_programs(1) + side
    if side == 0:
        features, weights, offsets, n, rate, rho = features_x, weights_x, offsets_x, n_x, rate_x, rho_x
    else:
        features, weights, offsets, n, rate, rho = features_y, weights_y, offsets_y, n_y, rate_y, rho_y
    features, bias = features + item * depth * n, logits + place * rank * (depth + 2)
    out, sharpness = out + (place * parts + part) * rank * width, tl.load(state + SHARPNESS)
    first, tilt = part * TILE, tl.load(state + TILT) * (1 - 2 * side)
    for top in range(first, tl.where(tl.load(state + DONE) > 0, 0, tl.maximum(n, first + 1)), parts * TILE):
        i = tl.arange(0, TILE) + top
        log_totals = fill_shares(scratch, features, bias + 2 * rank, bias, bias + rank, i, n, rank, depth, PRECISION)
        mass, penalty = tl.load(weights + item * n + i, i < n, 0.0), 0.0
        if rate > 0:  # as in `logits.masses`
            offset = tl.load(offsets + item * n + i, i < n, 0.0)
            gain = log_totals / sharpness - offset + tilt - epsilon * tl.log(tl.where(mass > 0, mass, 1.0))
            ratio = tl.minimum(tl.maximum(gain * tl.minimum(sharpness, rate), LEAST_LOG_SHARE), -LEAST_LOG_SHARE)
            penalty = tl.sum(mass * (tl.exp(ratio) * offset + rho * _kl_density(ratio)), 0)
            mass *= tl.exp(ratio)
        for block in range(0, rank, BLOCK):
            k, pair = tl.arange(0, BLOCK) + block, tl.arange(0, 2)[None, :]
            factor, rows, is_row = block_of(scratch, k) * mass[None, :], out + k[:, None] * width, (k < rank)[:, None]
            penalties = tl.where(k == 0, penalty, 0.0)
            if epsilon > 0:
                penalties += epsilon * tl.sum(factor * (tl.log(tl.maximum(factor, TINY)) - 1), 1)
            both = tl.where(pair == 0, tl.sum(factor, 1)[:, None], penalties[:, None])
            add_to(rows + pair, both, is_row & (pair < 2), top > first)
            for start in range(0, width - 2, BLOCK):
                c = tl.arange(0, BLOCK)[None, :] + start
                right = tl.load(features + c.to(tl.int64) * n + i[:, None], (i < n)[:, None] & (c < depth), 0.0)
                is_share = (c >= depth) & (c < width - 2) & (i < n)[:, None]
                right += tl.load(scratch + (c - depth) * TILE + tl.arange(0, TILE)[:, None], is_share, 0.0)
                sums = tl.dot(factor, right, input_precision=PRECISION)
                add_to(rows + 2 + c, sums, is_row & (c < width - 2), top > first)


@triton.jit
def _total(values: tl.tensor) -> tl.tensor:
    return tl.sum(tl.sum(values, 1), 0)


@triton.jit
def _grams_times(v: tl.tensor, slots: tl.tensor, grams: tl.tensor, rank: tl.tensor, width: tl.tensor) -> tl.tensor:
    """For `v` `(2, RANK)`, which goes through memory at `slots` to be read a few rows at a time."""
    side, k = tl.arange(0, 2)[:, None], tl.arange(0, RANK)[None, :]
    tl.debug_barrier()
    tl.store(slots + side * rank + k, v, (side < 2) & (k < rank))
    tl.debug_barrier()
    total = tl.full([2, ROWS, RANK], 0.0, tl.float32)
    for top in range(0, rank, ROWS):
        j = tl.arange(0, ROWS)[None, :, None] + top
        rows, is_row = side[:, :, None] * rank + j, (side[:, :, None] < 2) & (j < rank)
        entries = tl.load(grams + rows * width + k[:, None, :], is_row & (k < rank)[:, None, :], 0.0)
        total += entries * tl.load(slots + rows, is_row, 0.0)
    return tl.sum(total, 1)


@triton.jit
def _solve_coupled(
    right: tl.tensor, diagonal: tl.tensor, coupling: tl.tensor, scale: tl.tensor,
    slots: tl.tensor, grams: tl.tensor, rank: tl.tensor, width: tl.tensor,
) -> Any:  # fmt: skip
    """By conjugate gradients, scaled by the Hessian's diagonal. Every iterate is a direction of ascent."""
    side, k = tl.arange(0, 2)[:, None], tl.arange(0, RANK)[None, :]
    is_inside = (side < 2) & (k < rank)
    own = diagonal - scale * tl.load(grams + (side * rank + k) * width + k, is_inside, 0.0)
    inverse = tl.where(is_inside & (own > 0), 1 / own, 0.0)
    step, direction = right * 0, right * inverse
    size = _total(right * direction)
    goal, left = size * (RESIDUAL * RESIDUAL), 4 * rank  # in exact arithmetic, half as many steps would do
    while (size > goal) & (left > 0):
        others = tl.sum(direction, 0)[None, :] - direction
        image = diagonal * direction + coupling * others - scale * _grams_times(direction, slots, grams, rank, width)
        curvature = _total(direction * image)
        length = tl.where(curvature > 0, size / curvature, 0.0)
        step, right = step + length * direction, right - length * image
        smaller = tl.where(curvature > 0, _total(right * right * inverse), 0.0)
        direction, size, left = right * inverse + smaller / size * direction, smaller, left - 1
    return tl.where(tl.abs(step) < float("inf"), step, 0.0)


@kernel
def update_scalings(
    sums: tl.tensor, logits: tl.tensor, state: tl.tensor, vectors: tl.tensor, rate_x: tl.tensor, rate_y: tl.tensor,
    g_is_free: tl.tensor, limit: tl.tensor, rank: tl.tensor, depth: tl.tensor, width: tl.tensor,
) -> None:  # fmt: skip
    """A program an item: its error and, unless that will do, one update. The twin is `projections._Dual`."""
    item, side, k = tl.program_id(0).to(tl.int64), tl.arange(0, 2)[:, None], tl.arange(0, RANK)[None, :]
    state, vectors, sums = state + item * FIELDS, vectors + item * VECTORS * rank, sums + item * 2 * rank * width
    place, is_inside = side * rank + k, (side < 2) & (k < rank)
    corrections, updates = logits + (item * 2 + side) * rank * (depth + 2) + rank + k, tl.load(state + UPDATES)
    correction, marginals = tl.load(corrections, is_inside, 0.0), tl.load(sums + place * width, is_inside, 1.0)
    alive = tl.load(vectors + ALIVE * rank + k, k < rank, 0.0)
    log_free = tl.load(vectors + LOG_TARGET * rank + k, k < rank, 0.0) - tl.sum(correction, 0)[None, :]
    log_g = tl.maximum(log_free, tl.load(vectors + LOG_FLOOR * rank + k, k < rank, 0.0))
    g = tl.where(k < rank, tl.exp(log_g), 0.0)
    mass, misfit = _total(g), tl.sum(tl.abs((g - marginals) * alive), 0)[None, :]
    error = _total(misfit / mass + misfit / ((g + NEGLIGIBLE * mass) * _total(alive)))
    error, tilt, slope = tl.where(error == error, error, float("inf")), tl.load(state + TILT), tl.load(state + SLOPE)
    is_done = (updates >= limit) | ((updates > 0) & (error <= tl.load(state + AIM)))
    radius = tl.load(vectors + RADII * rank + place, is_inside, 1.0)
    last, move = tl.load(vectors + LAST_STEP * rank + place, is_inside, 0.0), correction * 0
    if not is_done:
        if width == depth + 2:  # Dykstra
            mean = tl.where(g_is_free != 0, (log_g + tl.sum(tl.log(marginals), 0)[None, :]) / 3, log_g)
            move = tl.where(alive > 0, mean - tl.log(marginals), 0.0)
        else:
            grams, slots, sharpness = sums + depth + 2, vectors + DIRECTION * rank, tl.load(state + SHARPNESS)
            degrees = _grams_times(tl.full([2, RANK], 1.0, tl.float32), slots, grams, rank, width)
            scale = tl.full([2, 1], 1.0, tl.float32)
            if rate_x + rate_y > 0:
                rates, signs = tl.minimum(tl.where(side == 0, rate_x, rate_y), sharpness), 1.0 - 2 * side
                totals = tl.sum(tl.where(is_inside, marginals, 0.0), 1)[:, None]
                shift = tl.log(_total(totals * side) / _total(totals * (1 - side))) / _total(rates)
                tilt, scale = tilt + shift, tl.exp(shift * signs * rates)
                marginals, degrees, scale = marginals * scale, degrees * scale, scale * (1 - rates / sharpness)
            residual = (g - marginals) * alive
            agreement = residual * last
            shrunk = tl.maximum(tl.minimum(tl.maximum(tl.abs(last), radius / 4), radius) / 2, LEAST_RADIUS)
            if _total(agreement) < -slope:  # it overshot
                radius, move, last, slope = shrunk, last * (RETREAT - 1), last * RETREAT, slope * RETREAT
            else:
                radius = tl.where(agreement > 0, 2 * radius, tl.where(agreement < 0, shrunk, radius))
                change = tl.where(residual < 0, tl.minimum(residual, marginals * (log_g - tl.log(marginals))), residual)
                coupling = tl.where(log_g == log_free, g, 0.0)
                diagonal = degrees + coupling + tl.abs(change) / radius + marginals * DAMPING
                move = _solve_coupled(change, diagonal, coupling, scale, slots, grams, rank, width)
                last, slope = move, tl.abs(_total(residual * move))
    tl.debug_barrier()
    tl.store(corrections, correction + move, is_inside)
    tl.store(vectors + RADII * rank + place, radius, is_inside)
    tl.store(vectors + LAST_STEP * rank + place, last, is_inside)
    tl.store(state + TILT, tilt)
    _record(state, error, slope, tl.where(is_done, updates, updates + 1), is_done)


@triton.jit
def _record(state: tl.tensor, error: tl.tensor, slope: tl.tensor, updates: tl.tensor, is_done: tl.tensor) -> None:
    tl.store(state + ERROR, error)
    tl.store(state + SLOPE, slope)
    tl.store(state + UPDATES, updates)
    tl.store(state + DONE, is_done.to(tl.float32))


@kernel
def update_centres(
    sums: tl.tensor, logits: tl.tensor, state: tl.tensor, vectors: tl.tensor,
    limit: tl.tensor, rank: tl.tensor, depth: tl.tensor,
) -> None:  # fmt: skip
    """A program an item: what the last pass gained and, unless that is too little, the next logits. As in `lloyd`."""
    item, k = tl.program_id(0).to(tl.int64), tl.arange(0, RANK)
    state, bias, rows = (
        state + item * FIELDS,
        logits + item * rank * (depth + 2),
        sums + (item * rank + k) * (depth + 2),
    )
    if tl.load(state + DONE) == 0:
        masses, noise, squares = tl.load(rows, k < rank, 1.0), tl.load(state + TILT), tl.full([RANK], 0.0, tl.float32)
        for start in range(0, depth, ROWS):
            c = tl.arange(0, ROWS)[None, :] + start
            means = tl.load(rows[:, None] + 2 + c, (k < rank)[:, None] & (c < depth), 0.0) / masses[:, None]
            squares += tl.sum(means * means, 1)
        value, updates = -tl.sum(masses * squares, 0), tl.load(state + UPDATES) + 1
        gain = tl.load(state + SLOPE) - value
        gain = tl.where(gain == gain, gain, 0.0)
        is_done = (gain <= tl.load(state + AIM)) | (updates >= limit)
        tl.debug_barrier()
        _record(state, gain, value, updates, is_done)
        if not is_done:
            is_alive = tl.load(vectors + (item * VECTORS + ALIVE) * rank + k, k < rank, 0.0) > 0
            tl.store(bias + k, tl.where(is_alive, squares / (-2 * noise), LOG_ZERO), k < rank)
            for start in range(0, depth, ROWS):
                c = tl.arange(0, ROWS)[None, :] + start
                is_inside = (k < rank)[:, None] & (c < depth)
                means = tl.load(rows[:, None] + 2 + c, is_inside, 0.0) / masses[:, None]
                tl.store(bias + 2 * rank + k[:, None] * depth + c, means / noise, is_inside)
