"""Costs computed from points, a tile at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_lot._autograd import under_torch_func
from torch_lot._pool import ALONE, Pool
from torch_lot._tensors import check_matrices
from torch_lot.costs import keops
from torch_lot.costs.dense import DenseCost
from torch_lot.costs.operator import Centred, CostOperator, split_means
from torch_lot.costs.paired import PairedCost

CostFunction = Callable[[Tensor, Tensor], Tensor]
# A callable, or cdist on a GPU, may broadcast a tile to (rows, columns, d): past this d, tiles shrink.
BROADCAST_WIDTH = 32


class LazyCost(PairedCost):
    """The cost `fn(x, y)` between `x` of shape `(..., n, d)` and `y` of shape `(..., m, e)`.

    `fn` maps blocks `(..., k, d)` and `(..., l, e)` to `(..., k, l)`, each entry from its two points alone.
    It may be asymmetric, and it may hold or capture tensors that are being learnt.
    """

    _has_offsets = False

    def __init__(self, fn: CostFunction, x: Tensor, y: Tensor) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a callable from two blocks of points to their costs, got {fn!r}")
        check_matrices(x=x, y=y)
        self._function, self._left, self._right = fn, x, y

    @property
    def T(self) -> "LazyCost":
        twin = self._with(self._right, self._left)
        if self._formula is None:  # those with a formula are symmetric, and a transposed tile is slow to read
            twin._function = _Swapped(self._function)
        return twin

    def __matmul__(self, v: Tensor) -> Tensor:
        matrix = self._keops
        return super().__matmul__(v) if matrix is None else matrix.matmul(v)

    @property
    def _formula(self) -> keops.Formula | None:
        """Only norms have one."""
        norm = getattr(self._function, "_keops_formula", None)
        return None if norm is None else partial(keops.less_offsets, norm)

    def _keops_operand(self, rows: Tensor) -> Tensor:
        """The points and then their offsets, zero if there are none, so that one formula serves both cases."""
        points = rows[..., :-1] if self._has_offsets else rows
        offsets = rows[..., -1:] if self._has_offsets else torch.zeros_like(rows[..., :1])
        return torch.cat([keops.padded(points, keops.POINT_WIDTH), offsets], -1)

    def _block(self, *tensors: Tensor) -> Tensor:
        return _checked_block(self._function, *tensors)

    def _tile_entries(self) -> int:
        if self._formula is not None and self.device.type == "cpu":
            return super()._tile_entries()
        return super()._tile_entries() // max(self._left.shape[-1] // BROADCAST_WIDTH, 1)

    def _tiles_per_group(self) -> int:
        shrink = 1 if self._formula is not None else self._left.shape[-1] // 4
        return max(super()._tiles_per_group() // max(shrink, 1), 1)

    def _tile_runner(self) -> Callable[..., Tensor]:
        corner = self._block(*(points[..., :2, :].detach() for points in self._tensors))
        if not corner.requires_grad:
            return super()._tile_runner()
        # Only checkpointing reaches what the function captures, and torch.func forbids its hooks.
        if under_torch_func():
            return lambda function, *tensors: function(*tensors)
        return partial(checkpoint, use_reentrant=False, preserve_rng_state=False)

    def _cached(self) -> CostOperator:
        if not self._is_storable:
            return self
        return DenseCost(self._fill(lambda block, rows, columns, place: place.copy_(block), self._left, self._right))

    def _centred(self, a: Tensor, b: Tensor, pool: Pool = ALONE) -> Centred:
        row, column = split_means((self @ b[..., None])[..., 0], (self.T @ a[..., None])[..., 0], a)
        return Centred(self._less(row, column), row, column)

    def _less(self, row: Tensor, column: Tensor) -> "LazyCost":
        twin = self._with(torch.cat([self._left, row[..., None]], -1), torch.cat([self._right, column[..., None]], -1))
        twin._function, twin._has_offsets = _LessOffsets(self._function), True
        return twin

    def __repr__(self) -> str:
        return f"LazyCost({self._function!r}, shape={tuple(self.shape)})"


def _checked_block(function: CostFunction, x: Tensor, y: Tensor) -> Tensor:
    block = function(x, y)
    batch = x.shape[:-2] if x.shape[:-2] == y.shape[:-2] else torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    wanted = (*batch, x.shape[-2], y.shape[-2])
    if not isinstance(block, Tensor) or block.shape != wanted:
        found = f"shape {tuple(block.shape)}" if isinstance(block, Tensor) else type(block).__name__
        raise ValueError(
            f"cost must map blocks of shapes {tuple(x.shape)} and {tuple(y.shape)} to a tensor of shape "
            f"{wanted}, got {found}"
        )
    return block.to(x.dtype) if x.is_floating_point() else block


@dataclass(frozen=True)
class _Swapped:
    function: CostFunction

    def __call__(self, y: Tensor, x: Tensor) -> Tensor:
        return _checked_block(self.function, x, y).mT


@dataclass(frozen=True)
class _LessOffsets:
    """The function of all but the last coordinates, less those two."""

    function: CostFunction

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        block = _checked_block(self.function, x[..., :-1].contiguous(), y[..., :-1].contiguous())
        return (-x[..., -1:] - y[..., None, :, -1].contiguous()).add_(block)

    @property
    def _keops_formula(self) -> keops.Formula | None:
        return getattr(self.function, "_keops_formula", None)
