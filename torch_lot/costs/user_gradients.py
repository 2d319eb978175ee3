"""Gradients through a user's cost function, which may compute something else by the time of backward.

`functional_call` puts other parameters back, a cache is dropped, a loop variable moves on.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from torch_lot._runtime.autograd import Gradients, placed_at, recomputed, saving_plainly
from torch_lot._runtime.device import converted, widest_float
from torch_lot._runtime.torch_private import under_torch_func
from torch_lot.costs import tiling
from torch_lot.costs.operators import CostOperator
from torch_lot.costs.tuning import SAME


def _mapped(function: Callable[[Tensor], Any], arguments: Any) -> Any:
    """`arguments`, with `function` of each tensor in their tuples, lists and dicts."""
    if isinstance(arguments, dict):
        return {name: _mapped(function, each) for name, each in arguments.items()}
    if isinstance(arguments, list | tuple) and not isinstance(arguments, torch.Size):
        return (list if isinstance(arguments, list) else tuple)(_mapped(function, each) for each in arguments)
    return function(arguments) if isinstance(arguments, Tensor) else arguments


class Captures(TorchFunctionMode):
    """Within it, each tensor with an earlier history is replaced by a leaf, so that a gradient stops there.

    A tensor has been made within it if it came from a call that it saw, or if it depends on the `arguments` or on such
    a leaf. Autograd's own numbering would not tell, since each thread has its own.
    """

    def __init__(self, *arguments: Tensor) -> None:
        super().__init__()
        self._inner = {id(each): each for each in arguments}
        self._made: set[Any] = {None}
        self._leaves: dict[int, Tensor] = {}
        self._originals: dict[int, Tensor] = {}

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not torch.is_grad_enabled():
            return function(*args, **(kwargs or {}))
        args, kwargs = _mapped(self._cut, (args, kwargs))
        _mapped(lambda each: self._made.add(each.grad_fn), result := function(*args, **(kwargs or {})))
        return result

    def _cut(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._leaves:
            if tensor.grad_fn in self._made or any(id(leaf) in self._inner for leaf in leaves_of(tensor)):
                return tensor
            leaf = self._leaves[id(tensor)] = tensor.detach().requires_grad_()
            self._originals[id(leaf)], self._inner[id(leaf)] = tensor, leaf
        return self._leaves[id(tensor)]

    def original(self, leaf: Tensor) -> Tensor:
        return self._originals.get(id(leaf), leaf)


class Substitution(TorchFunctionMode):
    """Within it, torch's functions get each of `new` in place of the tensor with the same place in `old_ids`."""

    def __init__(self, old_ids: Sequence[int], new: Sequence[Tensor]) -> None:
        super().__init__()
        self._new = dict(zip(old_ids, new, strict=True))

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = _mapped(lambda tensor: self._new.get(id(tensor), tensor), (args, kwargs))
        return function(*args, **(kwargs or {}))


def leaves_of(result: Tensor) -> list[Tensor]:
    """The leaves that `result` depends on. They include those of TorchScript and of extensions, which no mode sees."""
    found, seen = [], set()
    waiting: list[Any] = [result.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            found += [node.variable] if node.name() == "torch::autograd::AccumulateGrad" else []
    return found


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
