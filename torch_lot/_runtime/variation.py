"""How a tensor varies under the transforms that are active: `torch.func`'s, and forward mode."""

from enum import Flag, auto
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import retrieve_current_functorch_interpreter
from torch.autograd import forward_ad

from torch_lot._runtime.autograd import under_torch_func


class Variation(Flag):
    NONE = 0
    GRADIENT = auto()
    TANGENT = auto()
    MAPPED = auto()


def is_transformed() -> bool:
    return under_torch_func() or forward_ad._current_level >= 0


def is_traced() -> bool:
    """Whether `make_fx` is recording torch's operations."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


def variation_of(tensor: Tensor | None) -> Variation:
    """Over all the nested transforms, each of which wraps the tensor that the next one sees."""
    if tensor is None:
        return Variation.NONE
    found = Variation.GRADIENT if tensor.requires_grad and torch.is_grad_enabled() else Variation.NONE
    interpreter = retrieve_current_functorch_interpreter() if under_torch_func() else None
    is_forward = interpreter is None or interpreter.key() == _functorch.TransformType.Jvp
    if is_forward and forward_ad.unpack_dual(tensor).tangent is not None:
        found |= Variation.TANGENT
    if interpreter is None:
        return found
    if _functorch.maybe_get_level(tensor) == interpreter.level():
        found |= Variation.MAPPED if _functorch.is_batchedtensor(tensor) else Variation.NONE
        tensor = _functorch.get_unwrapped(tensor)
    with interpreter.lower():
        return found | variation_of(tensor)


def needs_a_rule(tensor: Tensor | None) -> bool:
    """Whether `vmap` or forward mode acts on it. A solver's own operations can follow neither."""
    return bool(variation_of(tensor) & (Variation.TANGENT | Variation.MAPPED))


def batched_in_front(info: Any, dims: tuple[Any, ...], inputs: tuple[Any, ...]) -> list[Any]:
    """For a `vmap` rule: its inputs, with the mapped dimension as every tensor's first."""

    def in_front(tensor: Tensor, dim: int | None) -> Tensor:
        return tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

    return [in_front(each, dim) if isinstance(each, Tensor) else each for each, dim in zip(inputs, dims, strict=True)]
