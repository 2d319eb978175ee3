"""How a tensor varies under the transforms that are active: `torch.func`'s, and forward mode."""

from enum import Flag, auto
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_lot._runtime.autograd import Function
from torch_lot._runtime.torch_private import innermost_transform, may_be_in_forward_mode, under_torch_func


class Variation(Flag):
    NONE = 0
    GRADIENT = auto()
    TANGENT = auto()
    MAPPED = auto()


def is_transformed() -> bool:
    return under_torch_func() or may_be_in_forward_mode()


def variation_of(tensor: Tensor | None) -> Variation:
    """Over all the nested transforms, each of which wraps the tensor that the next one sees."""
    if tensor is None:
        return Variation.NONE
    found = Variation.GRADIENT if tensor.requires_grad and torch.is_grad_enabled() else Variation.NONE
    if not under_torch_func():
        return found | _tangent_of(tensor)
    is_jvp, is_mapped, inner, next_transform = innermost_transform(tensor)
    found |= (_tangent_of(tensor) if is_jvp else Variation.NONE) | (Variation.MAPPED if is_mapped else Variation.NONE)
    with next_transform:
        return found | variation_of(inner)


def _tangent_of(tensor: Tensor) -> Variation:
    return Variation.NONE if forward_ad.unpack_dual(tensor).tangent is None else Variation.TANGENT


def needs_a_rule(tensor: Tensor | None) -> bool:
    """Whether `vmap` or forward mode acts on it. A solver's own operations can follow neither."""
    return bool(variation_of(tensor) & (Variation.TANGENT | Variation.MAPPED))


class Batched(Function):
    """Its tensors all start with the batch, so `vmap` only puts one more dimension in front."""

    @classmethod
    def vmap(cls, info: Any, dims: tuple[Any, ...], *inputs: Any) -> tuple[Any, int]:
        def in_front(each: Any, dim: int | None) -> Any:
            if not isinstance(each, Tensor):
                return each
            return each.expand(info.batch_size, *each.shape) if dim is None else each.movedim(dim, 0)

        return cls.apply(*map(in_front, inputs, dims)), 0
