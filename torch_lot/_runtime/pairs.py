"""Pairs of indices from a plan, at given uniform levels."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._runtime.device import point_tiles
from torch_lot._runtime.records import Pair


def column_at(weights: Tensor, levels: Tensor, rows: Tensor | None = None) -> Tensor:
    """For each of `rows` `(..., count)` of `weights` `(..., k, m)`, the column at which its running sum passes the
    share `levels` of its total. By default, for the first row."""
    width = weights.shape[-1]
    sums = pad(weights.flatten(-2), (1, 0)).to(levels.dtype).clamp_(min=0).cumsum_(-1)
    starts = torch.zeros_like(levels, dtype=torch.int64) if rows is None else rows * width
    low, high = sums.gather(-1, starts), sums.gather(-1, starts + width)
    # Above `low`, so that a weight of 0 is never reached.
    goals = low.lerp(high, levels).maximum(low.nextafter(high))
    return (torch.searchsorted(sums, goals) - 1 - starts).clamp_(0, width - 1)


def pairs_by_rows(marginals: Pair, levels: Tensor, rows_at: Callable[[Tensor], Tensor]) -> Pair:
    """`Plan.pairs_at`, for a plan whose rows `(..., k)` are in proportion to `rows_at` them, `(..., k, m)`.

    Only the rows that were drawn are computed, once each, a band at a time.
    """
    rows = column_at(marginals[0].unsqueeze(-2), levels[0])
    ordered, order = rows.sort(dim=-1, stable=True)
    places = (ordered.diff(dim=-1, prepend=ordered[..., :1]) > 0).cumsum(-1)
    distinct = torch.zeros_like(rows).scatter_(-1, places, ordered)[..., : int(places.max()) + 1]
    columns = torch.empty_like(rows)
    for run in point_tiles(distinct.shape[-1], marginals[1]):
        band = distinct[..., run].contiguous()
        ends = torch.arange(run.start, run.stop + 1, run.stop - run.start, device=places.device)
        bounds = torch.searchsorted(places, ends.repeat(*places.shape[:-1], 1))
        draws = slice(int(bounds[..., 0].min()), int(bounds[..., 1].max()))
        own = places[..., draws] - run.start
        found = column_at(rows_at(band), levels[1][..., draws], own.clamp(0, band.shape[-1] - 1))
        # In a batch, `draws` has some of other bands. A later band writes over its own.
        columns[..., draws] = found.where(own >= 0, columns[..., draws])
    return rows, torch.empty_like(rows).scatter_(-1, order, columns)
