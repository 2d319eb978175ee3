"""Going over any cost a tile at a time, in bounded memory."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_lot._runtime.checks import broadcast
from torch_lot._runtime.tuning import LEAST_TILE
from torch_lot.costs.tuning import WIDENING

# From a tile, its part of the rows' numbers and its part of the columns', to some numbers for each row.
OnTile = Callable[[Tensor, Tensor, Tensor], Tensor]
Merge = Callable[[Tensor, Tensor], Tensor]


class Tiling(NamedTuple):
    """The `entries` of one tile; how many tiles backward holds at once; and what runs such a group."""

    entries: int
    group: int
    runner: Callable[..., Tensor]


class Tiled(Protocol):
    """What this file needs of a `CostOperator`."""

    @property
    def shape(self) -> torch.Size: ...
    def block(self, *tensors: Tensor) -> Tensor: ...
    def tiles(self, rows: int, columns: int) -> Iterator[list[tuple[Tensor, ...]]]: ...
    def tiling(self) -> Tiling: ...
    def over(self, *tensors: Tensor) -> "Tiled": ...


def tile_shape(cost: Tiled, entries: int) -> tuple[int, int]:
    *batch, n, m = cost.shape
    entries = max(entries // max(math.prod(batch), 1), LEAST_TILE)
    width = min(m, max(WIDENING * math.isqrt(entries), entries // n))
    return max(entries // width, 1), width


def side_by_side(*parts: Tensor) -> Tensor:
    """Numbers `(..., m, k)` for each point as one tensor, which is what a tile's function gets. Batches broadcast."""
    batch = broadcast(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -1)


@torch.no_grad()
def fill(
    cost: Tiled,
    function: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor],
    rows: Tensor,
    columns: Tensor,
    out: Tensor | None = None,
) -> Tensor:
    """A dense matrix, written by `function(tile, its part of rows, its part of columns, its place)`."""
    height, width = tile_shape(cost, cost.tiling().entries)
    matrix = rows.new_empty(cost.shape) if out is None else out
    bands = zip(cost.tiles(height, width), rows.split(height, -2), matrix.split(height, -2), strict=True)
    for band, row, strip in bands:
        for tile, column, place in zip(band, columns.split(width, -2), strip.split(width, -1), strict=True):
            function(cost.block(*tile), row, column, place)
    return matrix


def reduce(cost: Tiled, function: OnTile, rows: Tensor, columns: Tensor, merge: Merge = torch.add) -> Tensor:
    """Merge `function(tile, its part of rows, its part of columns)` along each band. Backward recomputes tiles."""
    entries, group, runner = cost.tiling()
    height, width = tile_shape(cost, entries)
    blank = cost.over()  # backward must not keep the points alive through this closure

    def on_tile(row: Tensor, column: Tensor, *tile: Tensor) -> Tensor:
        return function(blank.block(*tile), row, column)

    def on_group(row: Tensor, column: Tensor, *tensors: Tensor) -> Tensor:
        return _merged(blank.over(*tensors), on_tile, row, column, height, width, merge)

    if not torch.is_grad_enabled():
        return _merged(cost, on_tile, rows, columns, height, width, merge)
    return _merged(cost, functools.partial(runner, on_group), rows, columns, height, group * width, merge)


def _merged(
    cost: Tiled, on_tile: Callable[..., Tensor], rows: Tensor, columns: Tensor, height: int, width: int, merge: Merge
) -> Tensor:
    column_parts = columns.split(width, -2)
    bands = []
    for band, row in zip(cost.tiles(height, width), rows.split(height, -2), strict=True):
        parts = (on_tile(row, column, *tile) for tile, column in zip(band, column_parts, strict=True))
        bands.append(functools.reduce(merge, parts))
    return torch.cat(bands, -2)
