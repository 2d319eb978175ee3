"""The kernels that are linear in the points: from the caller's clouds to centred ones, and back to their gradients."""

import triton
import triton.language as tl

from torch_lot._backends.gpu.kernel import DEPTH, TILE, kernel
from torch_lot.solvers import tuning

SIGNIFICANT = tl.constexpr(tuning.SIGNIFICANT)


@kernel
def weigh(
    given: tl.tensor, has_weights: tl.tensor, count: tl.tensor, cloud: tl.tensor, keeps_mass: tl.tensor,
    SHARES: tl.tensor, TOTALS: tl.tensor, SAMPLES: tl.tensor, P: tl.tensor,
) -> None:  # fmt: skip
    """A program an item. The total is NaN for invalid weights. The sample is that of `fine_scale.sample_of`."""
    item = tl.program_id(0).to(tl.int64)
    given, place, lanes = given + item * count, item * 2 + cloud, tl.arange(0, TILE)
    sums, weighted = tl.full([TILE], 0.0, tl.float32), tl.full([TILE], 0, tl.int32)
    for start in range(0, P, TILE):
        weights = _weights(given, has_weights, lanes + start, count)
        sums, weighted = sums + tl.where(weights < 0, float("nan"), weights), weighted + (weights > 0).to(tl.int32)
    total = tl.sum(sums, 0)
    total = tl.where((total > 0) & (total < float("inf")), total, float("nan"))
    least, significant = total * SIGNIFICANT / tl.sum(weighted, 0), tl.full([TILE], 0, tl.int32)
    for start in range(0, P, TILE):
        weights = _weights(given, has_weights, lanes + start, count)
        tl.store(SHARES + place * P + lanes + start, tl.where(total == total, weights / total, 0.0))
        significant += (weights >= least).to(tl.int32)
    available, before = tl.maximum(tl.sum(significant, 0), TILE), 0
    for start in range(0, P, TILE):
        is_significant = _weights(given, has_weights, lanes + start, count) >= least
        ranks = tl.cumsum(is_significant.to(tl.int32), 0) + before - 1
        slots = (ranks * TILE + available - 1) // available
        is_chosen = is_significant & (slots * available // TILE == ranks)
        tl.store(SAMPLES + place * (2 * TILE) + slots, lanes + start, is_chosen)
        before += tl.sum(is_significant.to(tl.int32), 0)
    tl.store(SAMPLES + place * (2 * TILE) + TILE, tl.minimum(before, TILE))
    tl.store(TOTALS + place, tl.where((keeps_mass & has_weights) != 0, total, total / total))


@triton.jit
def _weights(given: tl.tensor, has_weights: tl.tensor, i: tl.tensor, count: tl.tensor) -> tl.tensor:
    return tl.where(i < count, tl.load(given + i, (i < count) & (has_weights != 0), 1.0), 0.0)


@triton.jit
def _rows(
    points: tl.tensor, step: tl.tensor, stride: tl.tensor, i: tl.tensor, k: tl.tensor, is_real: tl.tensor, d: tl.tensor
) -> tl.tensor:
    """In float32. Padding is never read."""
    places = i.to(tl.int64)[:, None] * step + k.to(tl.int64)[None, :] * stride
    return tl.load(points + places, is_real[:, None] & (k < d)[None, :], 0.0).to(tl.float32)


@triton.jit
def _inverse_lengths(lengths: tl.tensor, is_wanted: tl.tensor) -> tl.tensor:
    found = tl.load(lengths, is_wanted, 1.0)
    return 1 / tl.where(found == 0, 1.0, found)


@kernel
def average(
    points: tl.tensor, item_stride: tl.tensor, step: tl.tensor, stride: tl.tensor, count: tl.tensor, d: tl.tensor,
    lengths: tl.tensor, is_cosine: tl.tensor, cloud: tl.tensor,
    SHARES: tl.tensor, SAMPLES: tl.tensor, MEANS: tl.tensor, P: tl.tensor, D: tl.tensor,
) -> None:  # fmt: skip
    """A program for DEPTH coordinates. A mean is one of the points plus a rest, which keeps a far cloud's digits."""
    item = (tl.program_id(0) // (D // DEPTH)).to(tl.int64)
    k, place = tl.program_id(0) % (D // DEPTH) * DEPTH + tl.arange(0, DEPTH), item * 2 + cloud
    points, lengths = points + item * item_stride, lengths + item * count
    has_points = tl.load(SAMPLES + place * (2 * TILE) + TILE) > 0
    first = tl.load(SAMPLES + place * (2 * TILE), has_points, 0).to(tl.int64)
    origin = tl.load(points + first * step + k.to(tl.int64) * stride, k < d, 0.0).to(tl.float32)
    origin *= _inverse_lengths(lengths + first, is_cosine != 0)
    total = tl.full([TILE, DEPTH], 0.0, tl.float32)
    for start in range(0, count, TILE):
        i = tl.arange(0, TILE) + start
        shares = tl.load(SHARES + place * P + i)
        scales = _inverse_lengths(lengths + i, (shares > 0) & (is_cosine != 0))
        total += shares[:, None] * (
            _rows(points, step, stride, i, k, shares > 0, d) * scales[:, None] - origin[None, :]
        )
    tl.store(MEANS + place * 2 * D + k, origin)
    tl.store(MEANS + (place * 2 + 1) * D + k, tl.sum(total, 0))


@triton.jit
def slopes_at(
    MEANS: tl.tensor, item: tl.tensor, cloud: tl.tensor, k: tl.tensor, is_cosine: tl.tensor, D: tl.tensor
) -> tl.tensor:
    """The cloud's mean; and the cost's gradient in it, against the other cloud's mean and against itself."""
    own, other = MEANS + (item * 2 + cloud) * 2 * D + k, MEANS + (item * 2 + 1 - cloud) * 2 * D + k
    origin, rest, other_origin, other_rest = tl.load(own), tl.load(own + D), tl.load(other), tl.load(other + D)
    cross = tl.where(is_cosine != 0, -(other_origin + other_rest), 2 * ((origin - other_origin) + (rest - other_rest)))
    return origin + rest, cross, tl.where(is_cosine != 0, -(origin + rest), 0.0)


@kernel
def centre(
    points: tl.tensor, item_stride: tl.tensor, step: tl.tensor, stride: tl.tensor, count: tl.tensor, d: tl.tensor,
    lengths: tl.tensor, is_cosine: tl.tensor, cloud: tl.tensor, terms: tl.tensor,
    SHARES: tl.tensor, MEANS: tl.tensor, POINTS: tl.tensor, OFFSETS: tl.tensor,
    N: tl.tensor, M: tl.tensor, P: tl.tensor, D: tl.tensor,
) -> None:  # fmt: skip
    """A program a tile of points. The twin is `passes.centre`."""
    tiles = tl.where(cloud == 0, N, M) // TILE
    item, i = (tl.program_id(0) // tiles).to(tl.int64), tl.program_id(0) % tiles * TILE + tl.arange(0, TILE)
    place, points = item * 2 + cloud, points + item * item_stride
    is_real = tl.load(SHARES + place * P + i) > 0
    scales = _inverse_lengths(lengths + item * count + i, is_real & (is_cosine != 0))
    cross, own = tl.full([TILE, DEPTH], 0.0, tl.float32), tl.full([TILE, DEPTH], 0.0, tl.float32)
    for start in range(0, D, DEPTH):
        k = tl.arange(0, DEPTH) + start
        origin, rest = tl.load(MEANS + place * 2 * D + k), tl.load(MEANS + (place * 2 + 1) * D + k)
        z = _rows(points, step, stride, i, k, is_real, d) * scales[:, None] - origin[None, :] - rest[None, :]
        z = tl.where(is_real[:, None], z, 0.0)
        tl.store(POINTS + (item * (N + M) + cloud * N + i)[:, None] * D + k[None, :], z)
        # Each side's offsets take half of the cost between the means.
        mean, to_other, to_own = slopes_at(MEANS, item, cloud, k, is_cosine, D)
        squares = tl.where(is_cosine != 0, 0.0, z * z)
        cross += squares + (z + tl.where(is_cosine != 0, mean / 2, to_other / 8)[None, :]) * to_other[None, :]
        own += squares + (z + mean[None, :] / 2) * to_own[None, :]
    half, OFFSETS = tl.where(is_cosine != 0, 0.5, 0.0), OFFSETS + item * terms * 2 * P + i
    tl.store(OFFSETS + cloud * P, tl.sum(cross, 1) + half)
    if terms > 1:
        for side in tl.static_range(2):
            tl.store(OFFSETS + (2 + 2 * cloud + side) * P, tl.sum(own, 1) + half)


@kernel
def write_gradient(
    out: tl.tensor, count: tl.tensor, d: tl.tensor, lengths: tl.tensor, is_cosine: tl.tensor, cloud: tl.tensor,
    terms: tl.tensor, is_balanced: tl.tensor,
    PULLS: tl.tensor, MEAN_PULLS: tl.tensor, SHARES: tl.tensor, MEANS: tl.tensor, POINTS: tl.tensor, VALUES: tl.tensor,
    N: tl.tensor, M: tl.tensor, P: tl.tensor, D: tl.tensor,
) -> None:  # fmt: skip
    """A program a tile of points, from the gradient for each unit of their shares. An item with no value gets 0."""
    rows = tl.where(cloud == 0, N, M)
    item, i = (
        (tl.program_id(0) // (rows // TILE)).to(tl.int64),
        tl.program_id(0) % (rows // TILE) * TILE + tl.arange(0, TILE),
    )
    shares, value = tl.load(SHARES + (item * 2 + cloud) * P + i), tl.load(VALUES + item)
    is_real = tl.where(value == value, shares, 0.0) > 0
    shares *= _inverse_lengths(lengths + item * count + i, is_real & (is_cosine != 0))
    # Under the cosine, a first round finds the gradient's part along each point, and the second takes it out.
    radial = tl.full([TILE], 0.0, tl.float32)
    for last in range(1 - is_cosine, 2):
        along = tl.full([TILE, DEPTH], 0.0, tl.float32)
        for start in range(0, D, DEPTH):
            k = tl.arange(0, DEPTH) + start
            mean, to_other, to_own = slopes_at(MEANS, item, cloud, k, is_cosine, D)
            # As if both marginals were met, so that a translation's gradient is exact.
            found = MEAN_PULLS + (item * 2 + cloud) * 2 * D + k
            missing = to_other - tl.where(terms > 1, to_own, 0.0) - tl.load(found) - tl.load(found + D)
            pulls = tl.load(PULLS + (item * rows + i)[:, None] * D + k[None, :])
            pulls += tl.where(is_balanced != 0, missing, 0.0)[None, :]
            directions = tl.load(POINTS + (item * (N + M) + cloud * N + i)[:, None] * D + k[None, :]) + mean[None, :]
            along += pulls * directions
            gradient = tl.where(is_real[:, None], shares[:, None] * (pulls - radial[:, None] * directions), 0.0)
            is_inside = (i < count)[:, None] & (k < d)[None, :]
            tl.store(out + (item * count + i)[:, None] * d + k[None, :], gradient, is_inside & (last == 1))
        radial = tl.sum(along, 1)
