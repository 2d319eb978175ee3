"""Who does the arithmetic.

A *pass* is a function in torch that a backend may replace by a faster one of the same signature. A solver calls it as
`backend[function](...)`, and so needs to know no backend.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

_Pass = TypeVar("_Pass", bound=Callable[..., Any])


@dataclass(eq=False)
class Backend:
    """
    Attributes:
        on_host: the backend that takes small work in host memory, if this one is for an accelerator.
        for_subsamples: the backend for work on a few thousand points, if that is another.
        exact_shares: for exact OT on a block, the shares of both sides, the multipliers, and whether it succeeded.
            It is sequential, so torch has none.
    """

    on_host: "Backend | None" = None
    for_subsamples: "Backend | None" = None
    exact_shares: Callable[..., Any] | None = None
    replacements: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __getitem__(self, function: _Pass) -> _Pass:
        return self.replacements.get(function, function)

    def replaces(self, function: _Pass) -> Callable[[_Pass], _Pass]:
        """A decorator, under which mypy holds the replacement to the signature of `function`."""
        return lambda replacement: self.replacements.setdefault(function, replacement)


TORCH = Backend()
