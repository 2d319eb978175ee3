"""A number or a flag for each batch item: a tensor or, for one item that may be read, a plain float or bool.

A schedule written with these, with arithmetic, and with `&` and `|` serves both. On plain numbers it costs no
tensor call, which would be most of a small solve's time.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_lot._runtime.device import widest_float
from torch_lot._runtime.torch_private import under_torch_func

Number = Any  # Tensor | float | bool


def listed(tensor: Tensor) -> Any:
    """`tolist`, which torch 2.5 refuses under `torch.func.grad`."""
    if not under_torch_func():
        return tensor.tolist()
    return [*map(listed, tensor)] if tensor.ndim else tensor.item()


def where(flag: Number, chosen: Number, other: Number) -> Number:
    return chosen if flag is True else other if flag is False else torch.where(flag, chosen, other)


def at_most(value: Number, bound: Number) -> Number:
    return value.clamp(max=bound) if isinstance(value, Tensor) else min(value, bound)


def within(value: Number, least: float, most: float) -> Number:
    return value.clamp(least, most) if isinstance(value, Tensor) else min(max(value, least), most)


def ratio(numerator: Number, denominator: Number) -> Number:
    """Division that gives infinity or NaN where Python's would raise."""
    return numerator / denominator if isinstance(denominator, Tensor) or denominator else numerator * torch.inf


def log(value: Number) -> Number:
    return value.log() if isinstance(value, Tensor) else math.log(value)


def as_tensor(value: Number, like: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value
    return torch.full_like(like, value, dtype=torch.bool if isinstance(value, bool) else None)


def per_item(value: Number, like: Tensor) -> Tensor:
    """A tensor of the shape and on the device of `like`, which has an entry for each batch item."""
    if isinstance(value, Tensor):
        return value.view(like.shape)
    return like.new_full(like.shape, value, dtype=torch.bool if isinstance(value, bool) else widest_float(like.device))


def as_numbers(tensors: tuple[Tensor, ...], may_sync: bool) -> list[Number]:
    """Each tensor has a number for every batch item. An accelerator is read once."""
    if not may_sync or tensors[0].numel() > 1:
        return list(tensors)
    if tensors[0].is_cpu:
        return [tensor.item() for tensor in tensors]
    found = listed(torch.stack(tensors).view(-1))
    return [bool(each) if tensor.dtype == torch.bool else each for each, tensor in zip(found, tensors, strict=True)]


def any_holds(flag: Number) -> bool:
    """For some batch item. It reads the host."""
    return flag if isinstance(flag, bool) else bool(flag.any())
