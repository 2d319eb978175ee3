"""Checks of option values, and the options that both solvers take."""

import math
import numbers
from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeVar

from torch import Tensor

Rho = float | tuple[float | None, float | None] | None
DEFAULT_RANK = 32
DEFAULT_TOL = 1e-3
REDUCTIONS = ("mean", "sum", "none")
_Options = TypeVar("_Options", bound="SolverOptions")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_flag(name: str, value: object) -> None:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def as_integer(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of at least {least}, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def as_number(name: str, value: object, *, zero: bool = False, infinite: bool = False) -> float:
    """A positive number as a float. A one-element tensor will do, such as a solution's `epsilon`."""
    wanted = f"{name} must be a {'' if infinite else 'finite '}number {'>=' if zero else '>'} 0, got {value!r}"
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(wanted)
    number = float(value)
    if not (number > 0 or (zero and number == 0)) or (math.isinf(number) and not infinite):
        raise ValueError(wanted)
    return number


@dataclass(kw_only=True)
class SolverOptions:
    # The default `max_iter`: a ceiling that is rarely met, and the fixed budget under `tol=None`.
    CEILING: ClassVar[int]
    FIXED_BUDGET: ClassVar[int]

    rho: Rho = None
    backend: str = "auto"
    tol: float | None = DEFAULT_TOL
    max_iter: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        sides = self.rho if isinstance(self.rho, tuple | list) else (self.rho, self.rho)
        if len(sides) != 2:
            raise ValueError(f"rho must be one number or a pair, got {self.rho!r}")
        rho_x, rho_y = (math.inf if side is None else as_number("rho", side, infinite=True) for side in sides)
        self.penalties = rho_x, rho_y
        self.balanced = math.isinf(rho_x) and math.isinf(rho_y)
        check_choice("backend", self.backend, ("auto", "torch", "keops"))
        check_flag("progress", self.progress)
        self.reads_host = self.tol is not None
        self.tolerance = DEFAULT_TOL if self.tol is None else as_number("tol", self.tol, zero=True)
        default = self.CEILING if self.reads_host else self.FIXED_BUDGET
        self.budget = default if self.max_iter is None else as_integer("max_iter", self.max_iter)

    @classmethod
    def from_keywords(cls: type[_Options], **keywords: Any) -> _Options:
        known = [field.name for field in fields(cls)]
        for name, value in keywords.items():
            if name not in known:
                raise TypeError(f"got the unknown option {name}={value!r}; the solver takes {', '.join(known)}")
        return cls(**keywords)
