"""The contract between costs and solvers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._autograd import recomputed
from torch_lot._device import DENSE_LIMIT, TILES_PER_GROUP, exponent_floor, tile_entries
from torch_lot._pool import ALONE, Pool


class Gibbs(NamedTuple):
    """Stands for the matrix exp((f_i + g_j - C_ij) / epsilon + u_i + v_j).

    `u` and `v` stay apart from `f` and `g` because at small epsilon they are below the potentials' rounding
    error. Vectors have shape `(..., n)` or `(..., m)`, and `epsilon` has shape `(..., 1)`.
    """

    f: Tensor
    g: Tensor
    u: Tensor
    v: Tensor
    epsilon: Tensor

    @property
    def T(self) -> "Gibbs":
        return Gibbs(self.g, self.f, self.v, self.u, self.epsilon)

    def packed(self) -> tuple[Tensor, Tensor]:
        """The numbers of each row, `(..., n, 3)`, and of each column, `(..., m, 2)`."""
        return torch.stack([self.f, self.u, self.epsilon.expand_as(self.f)], -1), torch.stack([self.g, self.v], -1)


class Centred(NamedTuple):
    """C_ij = cost_ij + row_i + column_j, where `cost` has weighted row and column means of zero."""

    cost: "CostOperator"
    row: Tensor
    column: Tensor


class CostOperator(ABC):
    """A cost matrix of shape `(..., n, m)`, known to solvers by its products and reductions.

    A subclass says how it is stored; the reductions here work on any storage, tile by tile.
    """

    @property
    @abstractmethod
    def shape(self) -> torch.Size: ...

    @property
    @abstractmethod
    def T(self) -> "CostOperator": ...

    @property
    @abstractmethod
    def _tensors(self) -> tuple[Tensor, ...]:
        """What is stored, each with two trailing dimensions after the batch."""

    @abstractmethod
    def _with(self, *tensors: Tensor) -> "CostOperator":
        """The same kind of operator over other `_tensors`."""

    @abstractmethod
    def _block(self, *tensors: Tensor) -> Tensor:
        """The entries that `_tensors`, or a tile of them, stand for."""

    @abstractmethod
    def _tiles(self, rows: int, columns: int) -> Iterator[list[tuple[Tensor, ...]]]:
        """For each band of rows, the arguments of `_block` for each tile in it."""

    @abstractmethod
    def _take(self, rows: Tensor | None, columns: Tensor | None) -> "CostOperator":
        """The sub-block on the given indices `(..., k)`; None keeps them all."""

    @abstractmethod
    def _centred(self, a: Tensor, b: Tensor, pool: Pool = ALONE) -> Centred:
        """Split off the row and column means under weights that each sum to 1."""

    @property
    def dtype(self) -> torch.dtype:
        return self._tensors[0].dtype

    @property
    def device(self) -> torch.device:
        return self._tensors[0].device

    def to_dense(self) -> Tensor:
        return self._block(*self._tensors)

    def __matmul__(self, v: Tensor) -> Tensor:
        """C v, for `v` of shape `(..., m, k)`."""
        return self._reduce(_product, v.new_empty(self.shape[-2], 0), v)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "CostOperator":
        return self._with(*map(function, self._tensors))

    def _on_backend(self, backend: str) -> "CostOperator":
        """This operator, reducing through KeOps if `backend` asks for that."""
        if backend == "keops":
            raise ValueError(
                f"backend='keops' needs a cost that KeOps can express (a built-in cost or a FactoredCost), "
                f"got {self!r}. Use backend='auto', which runs any cost on tiles."
            )
        return self

    def _cached(self) -> "CostOperator":
        """This operator in the form that is fastest for many products."""
        return self

    @property
    def _is_storable(self) -> bool:
        return self.shape.numel() <= DENSE_LIMIT

    def _logsumexp(self, gibbs: Gibbs) -> Tensor:
        """The logarithms of the row sums of `gibbs`."""
        return self._reduce(_log_row_sums, *gibbs.packed(), merge=torch.logaddexp)[..., 0]

    def _gibbs_matmul(self, gibbs: Gibbs, v: Tensor) -> Tensor:
        """`gibbs`, whose rows sum to about 1, times `v` `(..., m, k)`."""
        rows, columns = gibbs.packed()
        batch = torch.broadcast_shapes(columns.shape[:-2], v.shape[:-2])
        columns = torch.cat([columns.expand(*batch, -1, -1), v.expand(*batch, -1, -1)], -1)
        return self._reduce(_gibbs_product, rows, columns)

    def _gibbs_cost(self, gibbs: Gibbs) -> Tensor:
        """The row sums of `gibbs` times C, entry by entry; differentiable in C with `gibbs` frozen."""
        return self._reduce(_gibbs_row_costs, *gibbs.packed())[..., 0]

    def _fill(
        self,
        function: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor],
        rows: Tensor,
        columns: Tensor,
        out: Tensor | None = None,
    ) -> Tensor:
        """A dense matrix, written by `function(tile, its rows, its columns, its place)`. Not differentiable."""
        height, width = self._tile_shape()
        matrix = rows.new_empty(self.shape) if out is None else out
        bands = zip(self._tiles(height, width), rows.split(height, -2), matrix.split(height, -2), strict=True)
        with torch.no_grad():
            for band, row, strip in bands:
                for tile, column, place in zip(band, columns.split(width, -2), strip.split(width, -1), strict=True):
                    function(self._block(*tile), row, column, place)
        return matrix

    def _tile_entries(self) -> int:
        return tile_entries(self.device)

    def _tile_shape(self) -> tuple[int, int]:
        *batch, n, m = self.shape
        entries = max(self._tile_entries() // max(math.prod(batch), 1), 64)
        width = min(m, max(4 * math.isqrt(entries), entries // n))
        return max(entries // width, 1), width

    def _reduce(
        self,
        function: Callable[[Tensor, Tensor, Tensor], Tensor],
        rows: Tensor,
        columns: Tensor,
        merge: Callable[[Tensor, Tensor], Tensor] = torch.add,
    ) -> Tensor:
        """Merge `function(tile, its rows, its columns)` along each band. Backward recomputes the tiles."""
        height, width = self._tile_shape()
        on_tile = partial(_on_tile, self._block, function)
        if not torch.is_grad_enabled():
            return self._merged(on_tile, rows, columns, height, width, merge)

        def on_group(row: Tensor, column: Tensor, *group: Tensor) -> Tensor:
            return self._with(*group)._merged(on_tile, row, column, height, width, merge)

        return self._merged(
            partial(self._tile_runner(), on_group), rows, columns, height, self._tiles_per_group() * width, merge
        )

    def _merged(
        self,
        on_tile: Callable[..., Tensor],
        rows: Tensor,
        columns: Tensor,
        height: int,
        width: int,
        merge: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:
        column_parts = columns.split(width, -2)
        bands = []
        for band, row in zip(self._tiles(height, width), rows.split(height, -2), strict=True):
            parts = (on_tile(row, column, *tile) for tile, column in zip(band, column_parts, strict=True))
            bands.append(reduce(merge, parts))
        return torch.cat(bands, -2)

    def _tiles_per_group(self) -> int:
        """How many tiles backward holds at once."""
        return TILES_PER_GROUP if self.device.type == "cpu" else 1

    def _tile_runner(self) -> Callable[..., Tensor]:
        return recomputed

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={tuple(self.shape)})"


def split_means(row_means: Tensor, column_means: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    """Offsets from row and column means: each holds the grand mean, so each gives up half of it."""
    half = (a * row_means).sum(-1, keepdim=True) / 2
    return row_means - half, column_means - half


def gibbs_logits(block: Tensor, rows: Tensor, columns: Tensor, out: Tensor | None = None) -> Tensor:
    """A tile of the logarithm of a packed `Gibbs`, without its `u` and `v`."""
    potentials = torch.add(rows[..., :1], columns[..., None, :, 0].contiguous(), out=out)
    return potentials.sub_(block.detach()).mul_(rows[..., 2:].reciprocal())


def gibbs_entries(block: Tensor, rows: Tensor, columns: Tensor, out: Tensor | None = None) -> Tensor:
    """A tile of a packed `Gibbs` whose rows sum to about 1. What is below rounding error is exactly 0."""
    floor = exponent_floor(block.dtype)
    logits = gibbs_logits(block, rows, columns, out).add_(columns[..., None, :, 1].contiguous()).add_(rows[..., 1:2])
    return torch.threshold_(logits.clamp_(floor - 1, -floor).exp_(), math.exp(floor), 0.0)


def _on_tile(
    block: Callable[..., Tensor], function: Callable[..., Tensor], rows: Tensor, columns: Tensor, *tile: Tensor
) -> Tensor:
    return function(block(*tile), rows, columns)


def _product(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return block @ columns


def _log_row_sums(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    logits = gibbs_logits(block, rows, columns).add_(columns[..., None, :, 1].contiguous())
    peak = logits.amax(-1, keepdim=True)
    sums = logits.sub_(peak).clamp_(min=exponent_floor(block.dtype)).exp_().sum(-1, keepdim=True)
    return sums.log_() + peak + rows[..., 1:2]


def _gibbs_product(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return gibbs_entries(block, rows, columns.detach()) @ columns[..., 2:]


def _gibbs_row_costs(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return (gibbs_entries(block, rows, columns) * block).sum(-1, keepdim=True)
