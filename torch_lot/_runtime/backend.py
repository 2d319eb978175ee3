"""Who does the arithmetic.

A *pass* is a function in torch that a backend may replace by a faster one of the same signature. A solver calls it as
`backend[function](...)`, and so needs to know no backend. `torch_lot._backends.declared` lists the passes.
"""

from collections.abc import Callable
from typing import Any, TypeVar

Pass = TypeVar("Pass", bound=Callable[..., Any])
# A replacement returns this, with its arguments untouched, to hand a call on to the next backend.
DECLINED: Any = object()


class Chain:
    """The replacements of several backends, in the order in which they get each call. Torch comes last.

    Attributes:
        name: the `backend=` that it is for.
        has_core: whether the compiled core can read the call's tensors.
    """

    def __init__(self, *backends: dict[Any, Any], name: str = "torch", has_core: bool = False) -> None:
        self.name, self.has_core = name, has_core
        self._passes: dict[Any, Any] = {}
        for replacements in reversed(backends):
            self._passes |= {twin: _or_else(own, self[twin]) for twin, own in replacements.items()}

    def __getitem__(self, function: Pass) -> Pass:
        return self._passes.get(function, function)

    def __contains__(self, function: object) -> bool:
        return function in self._passes


def _or_else(first: Callable[..., Any], second: Callable[..., Any]) -> Callable[..., Any]:
    def chained(*arguments: Any, **named: Any) -> Any:
        found = first(*arguments, **named)
        return second(*arguments, **named) if found is DECLINED else found

    return chained


TORCH = Chain()
