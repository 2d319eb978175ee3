"""Named tuples of tensors, possibly nested, handled field by field."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

_Record = TypeVar("_Record", bound=tuple[Any, ...])


def _map(function: Callable[..., Tensor], *records: _Record) -> _Record:
    fields = zip(*records, strict=True)
    return type(records[0])(
        *(function(*same) if isinstance(same[0], Tensor) else _map(function, *same) for same in fields)
    )


def select(mask: Tensor, chosen: _Record, other: _Record) -> _Record:
    """`chosen` for the batch items in `mask`, and `other` for the rest."""
    return _map(lambda new, old: new.where(mask, old), chosen, other)


def cloned(record: _Record) -> _Record:
    return _map(Tensor.clone, record)
