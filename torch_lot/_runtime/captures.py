"""Finding the tensors being learnt that a user's function holds or captures."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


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


@contextmanager
def saving_plainly() -> Iterator[None]:
    """For a graph that is used at once: under a caller's checkpoint, using it would rerun their whole forward."""
    with ExitStack() as stack:
        with suppress(RuntimeError):  # torch.func forbids these hooks
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor))
        yield
