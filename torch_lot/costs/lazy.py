"""Costs computed from points, a tile at a time."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_lot._frontend.checks import check_matrices
from torch_lot._runtime.autograd import under_torch_func
from torch_lot.costs.norms import PNorm
from torch_lot.costs.operator import Tiling
from torch_lot.costs.paired import PairedCost

CostFunction = Callable[[Tensor, Tensor], Tensor]
# A callable, or cdist on a GPU, may broadcast a tile to (rows, columns, d): past this d, tiles shrink.
BROADCAST_WIDTH = 32
# Backward keeps such an array for each tile of a group: past this d, groups shrink.
SAVED_WIDTH = 4


class LazyCost(PairedCost, kind="lazy cost"):
    """The cost `fn(x, y)` between `x` of shape `(..., n, d)` and `y` of shape `(..., m, e)`.

    `fn` maps blocks `(..., k, d)` and `(..., l, e)` to `(..., k, l)`, each entry from its two points alone.
    It may be asymmetric, and it may hold or capture tensors that are being learnt.
    """

    # Whether `function` takes the second tensor first, and whether each row ends on a number to subtract.
    is_swapped = has_offsets = False

    def __init__(self, fn: CostFunction, x: Tensor, y: Tensor) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a callable from two blocks of points to their costs, got {fn!r}")
        check_matrices(x=x, y=y)
        self.function, self.tensors = fn, (x, y)

    @staticmethod
    def unchecked(function: CostFunction, x: Tensor, y: Tensor) -> "LazyCost":
        cost = object.__new__(LazyCost)
        cost.function, cost.tensors = function, (x, y)
        return cost

    @property
    def norm(self) -> PNorm | None:
        return self.function if type(self.function) is PNorm else None

    @property
    def T(self) -> "LazyCost":
        twin = self.over(*self.tensors[::-1])
        twin.is_swapped = self.norm is None and not self.is_swapped  # a transposed tile is slow to read
        return twin

    def block(self, *tensors: Tensor) -> Tensor:
        x, y = (rows[..., :-1].contiguous() for rows in tensors) if self.has_offsets else tensors
        block = _checked_block(self.function, y, x).mT if self.is_swapped else _checked_block(self.function, x, y)
        if not self.has_offsets:
            return block
        return (-tensors[0][..., -1:] - tensors[1][..., None, :, -1].contiguous()).add_(block)

    def less(self, row: Tensor, column: Tensor) -> "LazyCost":
        assert not self.has_offsets
        pairs = zip(self.tensors, (row, column), strict=True)
        twin = self.over(*(torch.cat([points, offsets[..., None]], -1) for points, offsets in pairs))
        twin.has_offsets = True
        return twin

    def tiling(self) -> Tiling:
        entries, group, runner = super().tiling()
        width = self.tensors[0].shape[-1]
        if self.norm is None or self.device.type != "cpu":
            entries //= max(width // BROADCAST_WIDTH, 1)
        if self.norm is not None:
            return Tiling(entries, group, runner)
        if torch.is_grad_enabled() and self.block(*(rows[..., :2, :].detach() for rows in self.tensors)).requires_grad:
            # Only checkpointing reaches what the function captures, and torch.func forbids its hooks.
            runner = _call if under_torch_func() else partial(checkpoint, use_reentrant=False, preserve_rng_state=False)
        return Tiling(entries, max(group // max(width // SAVED_WIDTH, 1), 1), runner)

    def __repr__(self) -> str:
        return f"LazyCost({self.function!r}, shape={tuple(self.shape)})"


def _call(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    return function(*tensors)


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
