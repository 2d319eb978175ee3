"""Gradients through a user's cost function, which may compute something else by the time of backward.

`functional_call` puts other parameters back, a cache is dropped, a loop variable moves on.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from torch_lot._runtime.autograd import Gradients, placed_at, recomputed
from torch_lot._runtime.captures import Captures, leaves_of, saving_plainly
from torch_lot._runtime.device import converted, widest_float
from torch_lot._runtime.torch_private import under_torch_func
from torch_lot.costs import tiling
from torch_lot.costs.operator import CostOperator
from torch_lot.costs.tuning import SAME


def learns(cost: CostOperator) -> bool:
    """Whether the function itself holds or captures a tensor that needs a gradient."""
    return torch.is_grad_enabled() and corner(cost).requires_grad


def corner(cost: CostOperator) -> Tensor:
    """A few entries, which depend on nothing but what the function holds or captures."""
    return cost.block(*(rows[..., :2, :].detach() for rows in cost.tensors))


def learnt_tensors(cost: CostOperator) -> list[Tensor]:
    with saving_plainly(), Captures() as captures:
        block = corner(cost)
    return [captures.original(leaf) for leaf in leaves_of(block)]


def total_with_gradients(cost: CostOperator, function: tiling.OnTile, rows: Tensor, columns: Tensor) -> Tensor:
    """`CostOperator.total`, with each tile differentiated as soon as it is computed."""
    (height, width), batch = tiling.tile_shape(cost, cost.tiling().entries), cost.shape[:-2]
    gradients, captured = Gradients(), _CapturedGradients(batch, cost.device)
    total = rows.new_zeros(batch, dtype=widest_float(cost.device))
    for top in range(0, cost.shape[-2], height):
        for left in range(0, cost.shape[-1], width):
            runs = slice(top, top + height), slice(left, left + width)
            parts = [points[..., run, :] for points, run in zip(cost.tensors, runs, strict=True)]
            scale = rows[..., runs[0], :], columns[..., runs[1], :]
            if under_torch_func():  # which lets no leaf be made; nothing is captured
                value = function(cost.block(*parts), *scale).sum((-2, -1))
                found = _gradients(value.sum(), parts)
            else:
                parts = [part.detach().requires_grad_(part.requires_grad) for part in parts]
                with saving_plainly():
                    with Captures(*parts) as captures:
                        block = cost.block(*parts)
                    value = function(block, *scale).sum((-2, -1))
                others = [leaf for leaf in leaves_of(value) if leaf is not parts[0] and leaf is not parts[1]]
                found = _gradients(value.sum(), parts + ([] if batch else others))
                captured.add(value, others, found[2:], captures)
            for points, run, gradient in zip(cost.tensors, runs, found, strict=False):
                if gradient is not None:
                    gradients.of(points)[..., run, :].add_(gradient)
            total = total + value.detach()
    captured.hand_to(gradients)
    return gradients.attach(total)


def _gradients(value: Tensor, tensors: list[Tensor]) -> list[Tensor | None]:
    leaves = [tensor for tensor in tensors if tensor.requires_grad]
    if not leaves or not value.requires_grad:
        return [None] * len(tensors)
    found = torch.autograd.grad(value, leaves, retain_graph=True, allow_unused=True)
    return placed_at(found, [tensor.requires_grad for tensor in tensors])


class _CapturedGradients:
    """A captured tensor serves every batch item, and backward may weigh the items differently: each has its own."""

    def __init__(self, batch: torch.Size, device: torch.device) -> None:
        self._batch, self._device = batch, device
        self._sums: dict[int, tuple[Tensor, Tensor]] = {}

    def add(self, values: Tensor, leaves: list[Tensor], known: list[Tensor | None], captures: Captures) -> None:
        """With no batch, the gradients are `known` already."""
        for item, value in enumerate(values.flatten() if leaves else ()):
            for leaf, gradient in zip(leaves, known or _gradients(value, leaves), strict=True):
                if gradient is not None:
                    self._sum_for(captures.original(leaf))[item].add_(gradient.to(self._device))

    def _sum_for(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._sums:
            dtype = torch.promote_types(tensor.dtype, torch.float32)
            sums = torch.zeros(self._batch.numel(), *tensor.shape, dtype=dtype, device=self._device)
            self._sums[id(tensor)] = tensor, sums
        return self._sums[id(tensor)][1]

    def hand_to(self, gradients: Gradients) -> None:
        for tensor, sums in self._sums.values():
            each = converted(tensor, sums.device, sums.dtype).expand((*self._batch, *tensor.shape))
            gradients.of(each).add_(sums.view(each.shape))


def kept(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """The runner that leaves its graph to autograd."""
    return function(*tensors)


def rerun_unchanged(is_learnt: bool, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """The runner for a product too large to keep the graph of: backward reruns it, and checks that it is the same."""
    first: list[Tensor] = []

    def checked(*arguments: Tensor) -> Any:
        result = function(*arguments)
        size = result.detach().abs().sum()
        if not first:
            first.append(size)
        elif not size.is_meta and (size - first[0]).abs() > SAME * first[0]:
            raise RuntimeError(
                "the cost function gives other values in backward than it gave in forward, so the gradient of this "
                "product would be wrong. Call backward while its parameters and captured variables are unchanged."
            )
        return result

    if not is_learnt:
        return recomputed(checked, *tensors)
    with set_checkpoint_early_stop(False):  # only checkpointing reaches what the function captures
        return checkpoint(checked, *tensors, use_reentrant=False, preserve_rng_state=False)
