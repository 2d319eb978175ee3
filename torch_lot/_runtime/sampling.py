"""Seeded sampling that reads no generator and no host.

Draws are keyed by a point's place among the points of positive weight, so padding, batching, sharding and
the device do not change them.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_lot._runtime.device import point_tiles
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.records import Pair
from torch_lot._runtime.tuning import FILL, GOLDEN_STEP, KEPT_BITS, MIXER

_WORD = 2**32


def _to_unit_interval(words: Tensor) -> Tensor:
    return ((words >> (32 - KEPT_BITS)).float() + 0.5) / 2**KEPT_BITS


def key_offset(seed: int) -> int:
    """What `uniform` adds to its keys."""
    return (seed + 1) * GOLDEN_STEP % _WORD


def level_offset(seed: int) -> int:
    """Where the levels of `thin` start on the circle."""
    return seed * MIXER**2 % _WORD


def uniform(keys: Tensor, seed: int) -> Tensor:
    """One pseudo-random number in (0, 1) for each integer key."""
    words = (keys + key_offset(seed)) & (_WORD - 1)
    for _ in range(2):
        words = ((words ^ (words >> 16)) * MIXER) & (_WORD - 1)
    return _to_unit_interval(words ^ (words >> 16))


def noise(weights: Tensor, rows: int, seed: int) -> Tensor:
    """`(..., rows, n)` uniform numbers for the points that carry `weights` `(..., n)`."""
    offsets = torch.arange(rows, device=weights.device)[:, None] * GOLDEN_STEP
    return uniform((weights > 0).cumsum(-1)[..., None, :] + offsets, seed)


def running_shares(weights: Tensor, units: int = 2**48) -> Tensor:
    """The running sums of `weights` over their total, counted in `units`: CUDA's float cumsum is not deterministic."""
    return (weights / weights.sum(-1, keepdim=True) * units).nan_to_num_(0).long().cumsum(-1)


def draw(weights: Tensor, count: int, seed: int) -> Tensor:
    """`count` indices, repeats allowed, in proportion to `weights`: one from each equal share of the mass."""
    strata, cumulative = torch.arange(count, device=weights.device), running_shares(weights)
    shares = (strata + uniform(strata, seed).to(weights.dtype)) / count
    levels = (shares * cumulative[..., -1:]).long().minimum(cumulative[..., -1:])
    return torch.searchsorted(cumulative, levels).clamp_(max=weights.shape[-1] - 1)


def compact(weights: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Indices and weights of the first `size` points of positive weight, padded with weight 0."""
    places = (weights > 0).cumsum(-1)
    slots = torch.arange(1, size + 1, device=weights.device)
    count = places[..., -1:]
    index = torch.searchsorted(places, slots.minimum(count))
    return index, weights.gather(-1, index) * (slots <= count)


def thin(weights: Tensor, leverage: Tensor, size: int, seed: int, pool: Pool = ALONE) -> Tensor:
    """Weights of which about `size` stay positive, unbiased for the given ones; all, if there are no more.

    Half of the draws go by weight and half by weight times `leverage`, so that heavy tails are seen.
    """
    places = (weights > 0).cumsum(-1)
    before, count = pool.running_sum(places[..., -1:])
    everything = count <= size
    places += before
    levels = _to_unit_interval(places.mul_(GOLDEN_STEP).add_(level_offset(seed)).bitwise_and_(_WORD - 1))

    def total(values: Tensor) -> Tensor:
        return pool.sum(values.sum(-1, keepdim=True)).clamp(min=torch.finfo(values.dtype).tiny)

    chance = weights * leverage
    chance = (chance / total(chance) + weights) * (size / 2)
    for _ in range(2):  # hand on the share of the points that are certain to be drawn
        chance = (chance * (FILL * size / total(chance))).clamp_(max=1)
    kept = (weights / chance).where(levels < chance, 0)
    return weights.where(everything, kept / total(kept))


def padding_index(weights: Tensor) -> Tensor:
    """Sends each point of weight 0 to the heaviest point, so that whatever pads a cloud is never read."""
    index = torch.arange(weights.shape[-1], device=weights.device)
    return index.where(
        weights != 0, (weights.byte() if weights.dtype == torch.bool else weights).argmax(-1, keepdim=True)
    )


def added_at(values: Tensor, index: Tensor, count: int) -> Tensor:
    """`count` sums of the `values` that have each `index`, in a fixed order. CUDA's `index_add` has none."""
    zeros = values.new_zeros(count, *values.shape[1:])
    return zeros.index_add(0, index, values) if values.is_cpu else zeros.index_put((index,), values, accumulate=True)


def take_rows(points: Tensor, index: Tensor | None) -> Tensor:
    """Rows `index` `(..., k)` of `points` `(..., n, d)`; None takes them all."""
    if index is None:
        return points
    if points.is_cpu and points.ndim == 2 and index.ndim == 1:  # many times faster than `gather`
        return points.index_select(0, index)
    if points.is_cpu or not points.requires_grad:
        return points.gather(-2, index[..., None].expand(*index.shape, points.shape[-1]))
    # On CUDA, the backward of `gather` adds up a row's copies in no fixed order, and that of indexing does.
    items = torch.arange(index.shape[:-1].numel(), device=index.device).view(*index.shape[:-1], 1)
    return points.reshape(-1, *points.shape[-2:])[items, index]


def take_columns(matrix: Tensor, index: Tensor) -> Tensor:
    """Columns `index` `(..., k)` of `matrix` `(..., d, n)`."""
    if index.ndim == 1 and matrix.ndim == 2:  # many times faster than `gather`
        return matrix.index_select(1, index)
    return matrix.gather(-1, index[..., None, :].expand(*matrix.shape[:-1], -1))


def column_at(weights: Tensor, levels: Tensor, rows: Tensor | None = None) -> Tensor:
    """For each of `rows` `(..., count)` of `weights` `(..., k, m)`, the column at which its running sum passes the
    share `levels` of its total. By default, for the first row."""
    (height, width), device = weights.shape[-2:], weights.device
    rows, room = torch.zeros_like(levels, dtype=torch.int64) if rows is None else rows, 2**62 // height
    sums = running_shares(weights.to(levels.dtype).clamp(min=0), room // 2)
    totals = sums[..., -1].gather(-1, rows)
    goals = (levels * totals).long().minimum(totals - 1) + rows * room
    sums = sums.add_(room * torch.arange(height, device=device)[:, None]).flatten(-2)
    return (torch.searchsorted(sums, goals, right=True) - rows * width).clamp_(0, width - 1)


def pairs_by_rows(marginals: Pair, levels: Tensor, rows_at: Callable[[Tensor], Tensor]) -> Pair:
    """`Plan.pairs_at`, for a plan whose rows `(..., k)` are in proportion to `rows_at` them, `(..., k, m)`."""
    rows = column_at(marginals[0].unsqueeze(-2), levels[0])
    return rows, columns_of(rows, levels[1], rows_at, marginals[1])


def columns_of(rows: Tensor, levels: Tensor, rows_at: Callable[[Tensor], Tensor], like_a_row: Tensor) -> Tensor:
    """`column_at` for such a plan. Only these `rows` are computed, once each, a band at a time."""
    ordered, order = rows.sort(dim=-1, stable=True)
    places = (ordered.diff(dim=-1, prepend=ordered[..., :1]) > 0).cumsum(-1)
    distinct = torch.zeros_like(rows).scatter_(-1, places, ordered)[..., : int(places.max()) + 1]
    columns = torch.empty_like(rows)
    for run in point_tiles(distinct.shape[-1], like_a_row):
        band = distinct[..., run].contiguous()
        ends = torch.arange(run.start, run.stop + 1, run.stop - run.start, device=places.device)
        bounds = torch.searchsorted(places, ends.repeat(*places.shape[:-1], 1))
        draws = slice(int(bounds[..., 0].min()), int(bounds[..., 1].max()))
        own = places[..., draws] - run.start
        found = column_at(rows_at(band), levels[..., draws], own.clamp(0, band.shape[-1] - 1))
        # In a batch, `draws` has some of other bands. A later band writes over its own.
        columns[..., draws] = found.where(own >= 0, columns[..., draws])
    return torch.empty_like(rows).scatter_(-1, order, columns)


def distinct_pairs(bands: Iterable[Tensor], count: int) -> Pair:
    """`count` pairs, drawn in turn from the entries not yet drawn. The `bands` of rows hold the entries' logarithms.

    Those are the largest entries once each has Gumbel noise added, which torch's generator gives.
    """
    keys, places, before = torch.empty(0, device="cpu"), torch.arange(0, device="cpu"), 0
    for band in bands:
        own = band.cpu().double().flatten()
        own, chosen = (own - torch.empty_like(own).exponential_().log_()).topk(min(count, len(own)))
        keys, order = torch.cat([keys, own]).topk(min(count, len(keys) + len(own)))
        places, before = torch.cat([places, chosen + before])[order], before + band.numel()
    if (found := int(keys.isfinite().sum())) < count:
        raise ValueError(f"the plan must have {count} positive entries to draw them with replace=False, got {found}")
    return places // band.shape[1], places % band.shape[1]
