"""The kernels that pass over the points of a finished factor; and the shares, which every pass begins with."""

from typing import Any

import torch
import triton
import triton.language as tl

from torch_lot._backends.gpu.kernel import DEPTH, LOG_ZERO, TILE, kernel
from torch_lot._runtime.device import least_log_share

# So many components, or columns of a sum, are worked on at once.
BLOCK, LEAST_LOG_SHARE = tl.constexpr(32), tl.constexpr(least_log_share(torch.float32))


@triton.jit
def fill_shares(
    SCRATCH: tl.tensor, features: tl.tensor, field: tl.tensor, bias: tl.tensor, correction: tl.tensor,
    i: tl.tensor, n: tl.tensor, rank: tl.tensor, depth: tl.tensor, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """`logits.softmax` of the points `i`, for one item. Returns their log-sum-exp."""
    peak, lanes = tl.full([TILE], LOG_ZERO, tl.float32), tl.arange(0, TILE)[None, :]
    tl.debug_barrier()
    for top in range(0, rank, BLOCK):
        k, values = tl.arange(0, BLOCK) + top, tl.full([BLOCK, TILE], 0.0, tl.float32)
        for start in range(0, depth, DEPTH):
            c = tl.arange(0, DEPTH) + start
            left = tl.load(field + k[:, None] * depth + c[None, :], (k < rank)[:, None] & (c < depth)[None, :], 0.0)
            places = c.to(tl.int64)[:, None] * n + i[None, :]
            right = tl.load(features + places, (c < depth)[:, None] & (i < n)[None, :], 0.0)
            values = tl.dot(left, right, values, input_precision=PRECISION)
        values += tl.load(bias + k, k < rank, LOG_ZERO)[:, None]
        tl.store(SCRATCH + k[:, None] * TILE + lanes, values)
        peak = tl.maximum(peak, tl.max(values, 0))
    tl.debug_barrier()
    corrected, totals = tl.full([TILE], LOG_ZERO, tl.float32), tl.full([TILE], 0.0, tl.float32)
    for is_last in tl.static_range(2):
        for top in range(0, rank, BLOCK):
            k = tl.arange(0, BLOCK) + top
            values = tl.load(SCRATCH + k[:, None] * TILE + lanes) - peak[None, :]
            values += tl.load(correction + k, k < rank, 0.0)[:, None]
            if is_last:
                shares = tl.exp(tl.maximum(values - corrected[None, :], LEAST_LOG_SHARE)) / totals[None, :]
                tl.debug_barrier()
                tl.store(SCRATCH + k[:, None] * TILE + lanes, tl.where((k < rank)[:, None], shares, 0.0))
            else:
                highest = tl.maximum(corrected, tl.max(values, 0))
                totals = totals * tl.exp(corrected - highest) + tl.sum(tl.exp(values - highest[None, :]), 0)
                corrected = highest
    tl.debug_barrier()
    return tl.log(totals) + corrected + peak


@triton.jit
def own_scratch(SCRATCH: tl.tensor, rank: tl.tensor) -> tl.tensor:
    program = tl.program_id(1).to(tl.int64) * tl.num_programs(0) + tl.program_id(0)
    return SCRATCH + program * tl.cdiv(rank, BLOCK) * (BLOCK * TILE)


@triton.jit
def block_of(SCRATCH: tl.tensor, k: tl.tensor) -> tl.tensor:
    return tl.load(SCRATCH + k[:, None] * TILE + tl.arange(0, TILE)[None, :])


@triton.jit
def add_to(places: tl.tensor, values: tl.tensor, is_inside: tl.tensor, has_past: tl.tensor) -> None:
    values += tl.load(places, is_inside & tl.broadcast_to(has_past, is_inside.shape), 0.0)
    tl.debug_barrier()
    tl.store(places, values, is_inside)


@triton.jit
def _begin(
    SCRATCH: tl.tensor, features: tl.tensor, logits: tl.tensor, n: tl.tensor, rank: tl.tensor, depth: tl.tensor,
    parts: tl.tensor,
) -> Any:  # fmt: skip
    """This program's item and first point; and its scratch, features, field, bias and correction."""
    item, first = (tl.program_id(0) // parts).to(tl.int64), tl.program_id(0) % parts * TILE
    bias = logits + item * rank * (depth + 2)
    return item, first, own_scratch(SCRATCH, rank), features + item * depth * n, bias + 2 * rank, bias, bias + rank


@triton.jit
def _lifted(rows: tl.tensor, origin: tl.tensor, i: tl.tensor, c: tl.tensor, n: tl.tensor, d: tl.tensor) -> tl.tensor:
    """The coordinates `c` of z = (row - origin, 1) in float64, for indices that broadcast."""
    z = tl.load(rows + i.to(tl.int64) * d + c, (i < n) & (c < d), 0.0).to(tl.float64)
    return tl.where(c == d, 1.0, z - tl.load(origin + c, c < d, 0.0).to(tl.float64))


@triton.jit
def _wide_product(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return tl.dot(left, right, input_precision="ieee", out_dtype=tl.float64)


@kernel
def write_shares(
    out: tl.tensor, SCRATCH: tl.tensor, features: tl.tensor, logits: tl.tensor,
    n: tl.tensor, rank: tl.tensor, depth: tl.tensor, parts: tl.tensor, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """For whoever reads a plan: `(r + 1, n)`, the shares and then their log-sum-exp."""
    item, first, scratch, features, field, bias, correction = _begin(SCRATCH, features, logits, n, rank, depth, parts)
    for top in range(first, n, parts * TILE):
        i = tl.arange(0, TILE) + top
        log_totals = fill_shares(scratch, features, field, bias, correction, i, n, rank, depth, PRECISION)
        tl.store(out + (item * (rank + 1) + rank) * n + i, log_totals, i < n)
        for start in range(0, rank, BLOCK):
            k = tl.arange(0, BLOCK) + start
            places = out + (item * (rank + 1) + k)[:, None] * n + i[None, :]
            tl.store(places, block_of(scratch, k), (k < rank)[:, None] & (i < n)[None, :])


@kernel
def sum_moments(
    out: tl.tensor, mass: tl.tensor, rows: tl.tensor, origin: tl.tensor, d: tl.tensor,
    SCRATCH: tl.tensor, features: tl.tensor, logits: tl.tensor,
    n: tl.tensor, rank: tl.tensor, depth: tl.tensor, parts: tl.tensor, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """Each program's part of `moments.moments`."""
    item, first, scratch, features, field, bias, correction = _begin(SCRATCH, features, logits, n, rank, depth, parts)
    out, rows, origin = out + tl.program_id(0).to(tl.int64) * rank * (d + 2), rows + item * n * d, origin + item * d
    for top in range(first, n, parts * TILE):
        i, squares = tl.arange(0, TILE) + top, tl.full([TILE], 0.0, tl.float64)
        fill_shares(scratch, features, field, bias, correction, i, n, rank, depth, PRECISION)
        masses = tl.load(mass + item * n + i, i < n, 0.0).to(tl.float64)
        for start in range(0, d + 2, DEPTH):
            c = tl.arange(0, DEPTH)[None, :] + start
            z = _lifted(rows, origin, i[:, None], c, n, d)
            squares += tl.sum(tl.where(c < d, z * z, 0.0), 1)
            z = tl.where(c < d, z, tl.where(c == d, squares[:, None], 1.0)) * masses[:, None]
            for block in range(0, rank, BLOCK):
                k = tl.arange(0, BLOCK) + block
                sums = _wide_product(block_of(scratch, k).to(tl.float64), z)
                add_to(out + k[:, None] * (d + 2) + c, sums, (k < rank)[:, None] & (c < d + 2), top > first)


@kernel
def add_slopes(
    out: tl.tensor, slopes: tl.tensor, curvature: tl.tensor, mass: tl.tensor, rows: tl.tensor, origin: tl.tensor,
    d: tl.tensor, SCRATCH: tl.tensor, features: tl.tensor, logits: tl.tensor,
    n: tl.tensor, rank: tl.tensor, depth: tl.tensor, parts: tl.tensor, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """The twin is `moments.add_slopes`."""
    item, first, scratch, features, field, bias, correction = _begin(SCRATCH, features, logits, n, rank, depth, parts)
    for top in range(first, n, parts * TILE):
        i = tl.arange(0, TILE) + top
        fill_shares(scratch, features, field, bias, correction, i, n, rank, depth, PRECISION)
        for start in range(0, d, BLOCK):
            c = tl.arange(0, BLOCK)[None, :] + start
            places, is_inside = (item * n + i)[:, None] * d + c, (i < n)[:, None] & (c < d)
            means = (tl.load(rows + places, is_inside, 0.0) - tl.load(origin + item * d + c, c < d, 0.0)) * curvature
            for block in range(0, rank, BLOCK):
                k = tl.arange(0, BLOCK) + block
                right = tl.load(slopes + (item * rank + k)[:, None] * d + c, (k < rank)[:, None] & (c < d), 0.0)
                shares = tl.load(scratch + k[None, :] * TILE + tl.arange(0, TILE)[:, None])
                means = tl.dot(shares, right, means, input_precision=PRECISION)
            add_to(out + places, means * tl.load(mass + item * n + i, i < n, 0.0)[:, None], is_inside, first >= 0)


@kernel
def sum_squares(
    out: tl.tensor, mass: tl.tensor, rows: tl.tensor, origin: tl.tensor, d: tl.tensor,
    SCRATCH: tl.tensor, features: tl.tensor, logits: tl.tensor,
    n: tl.tensor, rank: tl.tensor, depth: tl.tensor, parts: tl.tensor, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """Each program's part of `quadratics.second_moments`, for the components that fall to its round."""
    item, first, scratch, features, field, bias, correction = _begin(SCRATCH, features, logits, n, rank, depth, parts)
    rows, origin, width = rows + item * n * d, origin + item * d, d + 1
    out, lanes = out + tl.program_id(0).to(tl.int64) * rank * width * width, tl.arange(0, BLOCK)
    for top in range(first, n, parts * TILE):
        fill_shares(scratch, features, field, bias, correction, tl.arange(0, TILE) + top, n, rank, depth, PRECISION)
        for start in range(0, TILE, BLOCK):  # the registers hold no more points in float64
            i = lanes + start + top
            masses = tl.load(mass + item * n + i, i < n, 0.0).to(tl.float64)
            for row in range(0, width, BLOCK):
                left = _lifted(rows, origin, i[None, :], lanes[:, None] + row, n, d) * masses[None, :]
                for column in range(0, width, BLOCK):
                    right = _lifted(rows, origin, i[:, None], lanes[None, :] + column, n, d)
                    places = out + (lanes + row)[:, None] * width + (lanes + column)[None, :]
                    is_inside = (lanes + row < width)[:, None] & (lanes + column < width)[None, :]
                    for k in range(tl.program_id(1), rank, tl.num_programs(1)):
                        shares = tl.load(scratch + k * TILE + lanes + start).to(tl.float64)
                        sums = _wide_product(left * shares[None, :], right)
                        add_to(places + k * width * width, sums, is_inside, top + start > first)
            tl.debug_barrier()


@kernel
def apply_forms(
    out: tl.tensor, forms: tl.tensor, rows: tl.tensor, origin: tl.tensor, d: tl.tensor,
    SCRATCH: tl.tensor, features: tl.tensor, logits: tl.tensor,
    n: tl.tensor, rank: tl.tensor, depth: tl.tensor, parts: tl.tensor, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """The twin is `quadratics.quadratic_forms`."""
    item, first, scratch, features, field, bias, correction = _begin(SCRATCH, features, logits, n, rank, depth, parts)
    rows, origin, width = rows + item * n * d, origin + item * d, d + 1
    for top in range(first, n, parts * TILE):
        i, values = tl.arange(0, TILE) + top, tl.full([TILE], 0.0, tl.float64)
        fill_shares(scratch, features, field, bias, correction, i, n, rank, depth, PRECISION)
        for column in range(0, width, BLOCK):
            c, means = tl.arange(0, BLOCK)[None, :] + column, tl.full([TILE, BLOCK], 0.0, tl.float64)
            for row in range(0, width, BLOCK):
                inner = tl.arange(0, BLOCK) + row
                z = _lifted(rows, origin, i[:, None], inner[None, :], n, d)
                places, is_inside = forms + inner[:, None] * width + c, (inner < width)[:, None] & (c < width)
                for k in range(rank):
                    shares = tl.load(scratch + k * TILE + tl.arange(0, TILE)).to(tl.float64)
                    form = tl.load(places + (item * rank + k) * width * width, is_inside, 0.0)
                    means += _wide_product(z, form) * shares[:, None]
            values += tl.sum(means * _lifted(rows, origin, i[:, None], c, n, d), 1)
            tl.store(out + (item * n + i)[:, None] * width + c, means.to(tl.float32), (i < n)[:, None] & (c < d))
        tl.store(out + (item * n + i) * width + d, values.to(tl.float32), i < n)
