"""Pairs of indices from a plan, at given uniform levels."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_lot._runtime.device import point_tiles
from torch_lot._runtime.records import Pair
from torch_lot._runtime.sampling import running_shares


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
