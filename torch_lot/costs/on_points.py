"""Costs computed from points, a tile at a time."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_lot._runtime.autograd import wants_gradient
from torch_lot._runtime.checks import broadcast, check_matrices
from torch_lot._runtime.torch_private import under_torch_func
from torch_lot.costs import user_gradients
from torch_lot.costs.norms import BuiltIn, PNorm
from torch_lot.costs.operators import PairedCost
from torch_lot.costs.tiling import OnTile, Tiling
from torch_lot.costs.tuning import BROADCAST_WIDTH, CDIST_WIDTH, SAVED_WIDTH

CostFunction = Callable[[Tensor, Tensor], Tensor]


class LazyCost(PairedCost, kind="lazy cost"):
    """The cost `fn(x, y)` between `x` of shape `(..., n, d)` and `y` of shape `(..., m, e)`.

    `fn` maps blocks `(..., k, d)` and `(..., l, e)` to `(..., k, l)`, each entry from its two points alone.
    It may be asymmetric, and it may hold or capture tensors that are being learnt.

    Example:
        >>> solution = solve_sinkhorn(LazyCost(torch.cdist, torch.rand(50, 3), torch.rand(40, 3)))
    """

    # Whether `function` takes the second tensor first, and whether each row ends on a number to subtract.
    is_swapped = has_offsets = keeps_graph = False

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
    def calls_user(self) -> bool:
        return not isinstance(self.function, BuiltIn)

    @property
    def T(self) -> "LazyCost":
        cost = self.over(*self.tensors[::-1])
        cost.is_swapped = self.norm is None and not self.is_swapped  # a transposed tile is slow to read
        return cost

    def block(self, *tensors: Tensor) -> Tensor:
        x, y = (rows[..., :-1].contiguous() for rows in tensors) if self.has_offsets else tensors
        block = _checked_block(self.function, y, x).mT if self.is_swapped else _checked_block(self.function, x, y)
        if not self.has_offsets:
            return block
        return block + (-tensors[0][..., -1:] - tensors[1][..., None, :, -1].contiguous())

    def less(self, row: Tensor, column: Tensor) -> "LazyCost":
        assert not self.has_offsets
        pairs = zip(self.tensors, (row, column), strict=True)
        cost = self.over(*(torch.cat([points, offsets[..., None]], -1) for points, offsets in pairs))
        cost.has_offsets = True
        return cost

    def tiling(self) -> Tiling:
        entries, group, runner = super().tiling()
        width = self.tensors[0].shape[-1]
        if self.norm is not None:
            shrinking = 1 if self.device.type == "cpu" else max(width // CDIST_WIDTH, 1)
            return Tiling(entries // shrinking, group, runner)
        entries //= max(width // BROADCAST_WIDTH, 1)
        group, is_learnt = max(group // max(width // SAVED_WIDTH, 1), 1), user_gradients.learns(self)
        # torch.func forbids the hooks that checkpointing needs.
        is_kept = self.keeps_graph or (is_learnt and under_torch_func())
        return Tiling(
            entries, group, user_gradients.kept if is_kept else partial(user_gradients.rerun_unchanged, is_learnt)
        )

    def smooth(self) -> "LazyCost":
        return self if self.norm is None else self.calling(self.norm.smoothly)

    def calling(self, function: CostFunction) -> "LazyCost":
        cost = self.over(*self.tensors)
        cost.function = function
        return cost

    def keeping_graph(self) -> "LazyCost":
        """This cost, with a user's function saving what it needs for backward, in memory that grows as n x m."""
        cost = self.over(*self.tensors)
        cost.keeps_graph = True
        return cost

    def total(self, function: OnTile, rows: Tensor, columns: Tensor) -> Tensor:
        is_learnt = self.norm is None and user_gradients.learns(self)
        if self.norm is not None or not (is_learnt or any(map(wants_gradient, self.tensors))):
            return super().total(function, rows, columns)
        entries, group, _ = self.tiling()
        # Otherwise each batch item takes a backward pass of its own through every tile.
        is_small_batch = len(self.shape) > 2 and self.shape.numel() <= entries * group
        if is_learnt and (under_torch_func() or is_small_batch):
            return PairedCost.total(self.keeping_graph(), function, rows, columns)
        return user_gradients.total_with_gradients(self, function, rows, columns)

    def __repr__(self) -> str:
        return f"LazyCost({self.function!r}, shape={tuple(self.shape)})"


def _checked_block(function: CostFunction, x: Tensor, y: Tensor) -> Tensor:
    block = function(x, y)
    expected = (*broadcast(x.shape[:-2], y.shape[:-2]), x.shape[-2], y.shape[-2])
    if not isinstance(block, Tensor) or block.shape != expected:
        found = f"shape {tuple(block.shape)}" if isinstance(block, Tensor) else type(block).__name__
        raise ValueError(
            f"cost must map blocks of shapes {tuple(x.shape)} and {tuple(y.shape)} to a tensor of shape "
            f"{expected}, got {found}"
        )
    return block.to(x.dtype) if x.is_floating_point() else block
