"""Tuples of tensors, possibly nested, handled field by field."""

from collections.abc import Callable
from typing import Any, TypeVar, get_args, get_type_hints

import torch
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


def flattened(record: Any, prefix: str = "") -> dict[str, Any]:
    """The fields of nested named tuples, by their dotted names. Those that are None are left out."""
    if not isinstance(record, tuple):
        return {} if record is None else {prefix[:-1]: record}
    named = zip(getattr(record, "_fields"), record, strict=True)  # noqa: B009
    return {key: leaf for name, field in named for key, leaf in flattened(field, f"{prefix}{name}.").items()}


def rebuilt(kind: Any, fields: dict[str, Any], prefix: str = "") -> Any:
    """The inverse of `flattened`, for the named tuple `kind`. It takes what it uses out of `fields`."""
    found: dict[str, Any] = {}
    for name, hint in get_type_hints(kind).items():
        (own, *is_optional), key = get_args(hint) or (hint,), prefix + name
        if is_optional and not any(each == key or each.startswith(f"{key}.") for each in fields):
            found[name] = None
        elif issubclass(own, tuple):
            found[name] = rebuilt(own, fields, f"{key}.")
        else:
            found[name] = fields.pop(key) if own is Tensor else own(fields.pop(key))
    return kind(**found)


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
