"""Tuples of tensors, possibly nested, handled field by field."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_lot._runtime.torch_private import under_torch_func

Pair = tuple[Tensor, Tensor]
_Record = TypeVar("_Record", bound=tuple[Any, ...])


def select(mask: Tensor | bool, chosen: _Record, other: _Record) -> _Record:
    """`chosen` for the batch items in `mask`, and `other` for the rest."""
    if isinstance(mask, bool) or chosen is other:
        return chosen if mask is True else other
    pairs = zip(chosen, other, strict=True)
    fields = (new.where(mask, old) if isinstance(new, Tensor) else select(mask, new, old) for new, old in pairs)
    return tuple.__new__(type(chosen), fields)


def flattened(record: Any, name: str = "") -> dict[str, Tensor]:
    """The tensors of nested named tuples, by their names joined with underscores."""
    if isinstance(record, Tensor):
        return {name[1:]: record}
    named = zip(record._fields, record, strict=True)
    return {key: leaf for own, field in named for key, leaf in flattened(field, f"{name}_{own}").items()}


def with_tensors(function: Callable[..., Any], record: Any, *others: Any) -> Any:
    """`record`, with `function` of each tensor and of those at its place in the `others`."""
    if not isinstance(record, tuple):
        return function(record, *others) if isinstance(record, Tensor) else record
    return tuple.__new__(type(record), (with_tensors(function, *each) for each in zip(record, *others, strict=True)))


def sent(record: _Record, device: torch.device) -> _Record:
    """`record` with its tensors on `device`, in one copy for each type: an accelerator is waited for at every copy."""
    tensors: dict[int, Tensor] = {}
    with_tensors(lambda each: tensors.setdefault(id(each), each), record)
    away, moved = [each for each in tensors.values() if each.device != device], {}
    for dtype in {each.dtype for each in away}:
        group = [each for each in away if each.dtype == dtype]
        parts = torch.cat([each.reshape(-1) for each in group]).to(device).split([each.numel() for each in group])
        moved.update({id(each): part.view(each.shape) for each, part in zip(group, parts, strict=True)})
    return with_tensors(lambda each: moved.get(id(each), each), record)


def listed(tensor: Tensor) -> Any:
    """`tolist`, which torch 2.5 refuses under `torch.func.grad`."""
    if not under_torch_func():
        return tensor.tolist()
    return [*map(listed, tensor)] if tensor.ndim else tensor.item()
