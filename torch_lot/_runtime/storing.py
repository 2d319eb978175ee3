"""How this package's objects are pickled: by a kind and a format version, never by the path of a class."""

import copy
from collections.abc import Callable
from typing import Any

from torch import nn

# Raise this when a stored field changes, and teach `torch_lot._stored` the step. Release 0.1.0 wrote none: it is 1.
FORMAT = 5
FORMAT_KEY = "torch_lot_format"
_CLASSES: dict[str, type] = {}
_KINDS: dict[type, str] = {}
# Each takes a blank object, its stored fields and their format, and gives the fields to use. See `torch_lot._stored`.
ON_OPENING: list[Callable[[object, dict[str, Any], int], dict[str, Any]]] = []


def restore(kind: str) -> Any:
    """An empty object for pickle to fill. It is the only name in this package that a stored object needs."""
    if kind not in _CLASSES:
        raise ValueError(f"this file holds a {kind!r}, which this release of torch_lot does not know. Upgrade it.")
    return object.__new__(_CLASSES[kind])


restore.__module__ = "torch_lot"


class Stored:
    """A base for what users can pickle. A `kind` is part of the format: never change or reuse one."""

    def __init_subclass__(cls, kind: str | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        if kind is not None:
            _CLASSES[kind], _KINDS[cls] = cls, kind

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self) not in _KINDS:  # a user's subclass keeps its own name
            return super().__reduce_ex__(protocol)
        return restore, (_KINDS[type(self)],), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        state = getattr(super(), "__getstate__", lambda: vars(self))() or {}
        return {**state, FORMAT_KEY: FORMAT} | ({"solved_on": None} if "solved_on" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(FORMAT_KEY, 1)
        if version > FORMAT:
            raise ValueError(
                f"this {type(self).__name__} was stored in format {version}, and this release of torch_lot reads "
                f"formats up to {FORMAT}. Upgrade it."
            )
        for step in ON_OPENING:
            state = step(self, state, version)
        getattr(super(), "__setstate__", vars(self).update)(state)


class StoredModule(Stored, nn.Module):
    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """A process group cannot be copied, so the copy shares it. It has the buffers that a file may not."""
        group = getattr(self, "process_group", None)
        memo[id(group)], memo[id(self)] = group, object.__new__(type(self))
        memo[id(self)].__setstate__(copy.deepcopy(self.__getstate__() | {"_buffers": self._buffers}, memo))
        return memo[id(self)]
