"""Tuples of tensors, possibly nested, handled field by field."""

from typing import Any, TypeVar

from torch import Tensor

Pair = tuple[Tensor, Tensor]
_Record = TypeVar("_Record", bound=tuple[Any, ...])


def select(mask: Tensor | bool, chosen: _Record, other: _Record) -> _Record:
    """`chosen` for the batch items in `mask`, and `other` for the rest."""
    if isinstance(mask, bool):
        return chosen if mask else other
    pairs = zip(chosen, other, strict=True)
    fields = (new.where(mask, old) if isinstance(new, Tensor) else select(mask, new, old) for new, old in pairs)
    return tuple.__new__(type(chosen), fields)
