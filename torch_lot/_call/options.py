"""The options that every solver takes."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

from torch_lot._runtime.checks import as_integer, as_number, check_choice, check_flag

Rho = float | tuple[float | None, float | None] | None
Debias = bool | Literal["split"]
DEFAULT_RANK = 32
DEFAULT_TOL = 1e-3
BACKENDS = ("auto", "torch", "keops", "native", "triton")
# KeOps has nothing to give to a matrix that is stored.
MATRIX_BACKENDS = ("auto", "native", "triton", "torch")
REDUCTIONS = ("mean", "sum", "none")


@dataclass(kw_only=True)
class SolverOptions:
    # The default `max_iter`: a ceiling that is rarely met, and the fixed budget under `tol=None`.
    CEILING: ClassVar[int]
    FIXED_BUDGET: ClassVar[int]
    # Whether every point of weight 0 is known to repeat a weighted one, so that it may be read.
    PADDING_REPEATS: ClassVar[bool] = False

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
        self.rhos = rho_x, rho_y
        self.balanced = math.isinf(rho_x) and math.isinf(rho_y)
        check_choice("backend", self.backend, BACKENDS)
        check_flag("progress", self.progress)
        self.may_sync = self.tol is not None
        self.tolerance = DEFAULT_TOL if self.tol is None else as_number("tol", self.tol, zero=True)
        default = self.CEILING if self.may_sync else self.FIXED_BUDGET
        self.budget = default if self.max_iter is None else as_integer("max_iter", self.max_iter)
