"""The gradient in the points at the solved plans. The twin is `sinkhorn/value.add_factored_gradient`."""

import triton.language as tl

from torch_lot._backends.gpu.kernel import LOG_ZERO, TILE, kernel
from torch_lot._backends.gpu.sinkhorn.clouds import slopes_at
from torch_lot._backends.gpu.sinkhorn.tiles import COLD, FIELDS, TILT, log_of, products

# With the sums of a tile in registers, there is room for the costs of this many columns.
WIDTH = tl.constexpr(32)


@kernel
def pull(
    cloud: tl.tensor, is_cosine: tl.tensor, rate: tl.tensor, terms: tl.tensor,
    SHARES: tl.tensor, TOTALS: tl.tensor, MEANS: tl.tensor, POINTS: tl.tensor, OFFSETS: tl.tensor, COSTS: tl.tensor,
    POTENTIALS: tl.tensor, SETTINGS: tl.tensor, STATES: tl.tensor, PULLS: tl.tensor,
    N: tl.tensor, M: tl.tensor, P: tl.tensor, D: tl.tensor, AREA: tl.tensor,
    STORED: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """A program for TILE coordinates of TILE points: their gradient, for each unit of their shares."""
    rows, blocks = tl.where(cloud == 0, N, M), tl.cdiv(D, TILE)
    band, k = tl.program_id(0) // blocks, tl.program_id(0) % blocks * TILE + tl.arange(0, TILE)
    item, i = (band // (rows // TILE)).to(tl.int64), band % (rows // TILE) * TILE + tl.arange(0, TILE)
    points, inner = POINTS + item * (N + M) * D, tl.where(is_cosine != 0, -1.0, -2.0)
    ours, out = points + cloud.to(tl.int64) * N * D, PULLS + (item * rows + i)[:, None] * D + k[None, :]
    _, to_other, to_own = slopes_at(MEANS, item, cloud, tl.minimum(k, D - 1), is_cosine, D)
    for is_own in range(tl.minimum(terms, 2)):
        # A self term is symmetric: its rows stand for its columns too, which cancels its factor of a half.
        problem, side = item * terms + is_own * (1 + cloud), (1 - is_own) * cloud
        other, epsilon = tl.where(is_own == 0, 1 - cloud, cloud), tl.load(SETTINGS + problem * FIELDS + COLD)
        columns, theirs = tl.where(other == 0, N, M), points + other.to(tl.int64) * N * D
        peaks, totals = tl.full([TILE], LOG_ZERO, tl.float32), tl.full([TILE], 0.0, tl.float32)
        sums = tl.full([TILE, TILE], 0.0, tl.float32)
        for start in range(0, columns, WIDTH):
            j = tl.arange(0, WIDTH) + start
            if STORED:
                costs = tl.load(COSTS + (problem * 2 + side) * AREA + i[:, None] * columns + j[None, :])
            else:
                costs = inner * products(ours, theirs, i, j, D, PRECISION)
            logits = (tl.load(POTENTIALS + (problem * 2 + 1 - side) * P + j)[None, :] - costs) * (1 / epsilon)
            logits += log_of(tl.load(SHARES + (item * 2 + other) * P + j))[None, :]
            highest = tl.maximum(peaks, tl.max(logits, 1))
            entries, fading = tl.exp(logits - highest[:, None]), tl.exp(peaks - highest)
            targets = tl.load(theirs + j.to(tl.int64)[:, None] * D + k[None, :], (k < D)[None, :], 0.0)
            sums = tl.dot(entries, targets, sums * fading[:, None], input_precision=PRECISION)
            peaks, totals = highest, totals * fading + tl.sum(entries, 1)
        place, tilt = (problem * 2 + side) * P + i, tl.load(STATES + (problem * 3 + 2) * FIELDS + TILT) * (1 - 2 * side)
        masses = tl.exp(-(tl.load(POTENTIALS + place) + tl.load(OFFSETS + place) + tilt) * rate)
        masses *= tl.load(TOTALS + item * 2 + cloud) * (1 - 2 * is_own)
        slopes = 2 * tl.load(ours + i.to(tl.int64)[:, None] * D + k[None, :], (k < D)[None, :] & (is_cosine == 0), 0.0)
        slopes += sums * (inner / totals)[:, None] + tl.where(is_own == 0, to_other, to_own)[None, :]
        so_far = tl.load(out, (k < D)[None, :] & (is_own > 0), 0.0)
        tl.debug_barrier()
        tl.store(out, so_far + masses[:, None] * slopes, (k < D)[None, :])
        tl.debug_barrier()
