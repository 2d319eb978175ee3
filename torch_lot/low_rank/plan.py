"""The low-rank plan Q diag(1/g) R^T."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.sampling import column_at
from torch_lot.low_rank.extension import Extension
from torch_lot.low_rank.factor import Factor
from torch_lot.solution import Placement, Plan


@dataclass(frozen=True, eq=False, repr=False)
class LowRankPlan(Plan, kind="low-rank plan"):
    """A plan of non-negative rank r. With a `process_group`, its rows and columns are this process's points.

    Users rely on `q`, `r` and `g`, beside what every plan has.
    """

    factors: tuple[Factor, Factor]
    g_column: Tensor
    multipliers: Tensor | None = None
    extensions: tuple[Extension, Extension] | None = None

    @property
    def q(self) -> Tensor:
        """`(..., n, r)`, built on each access."""
        with full_precision(self.g_column.device):
            return self.as_result(self.factors[0].dense())

    @property
    def r(self) -> Tensor:
        """`(..., m, r)`, built on each access."""
        return self.T.q

    @property
    def g(self) -> Tensor:
        """`(..., r)`, the mass of each component."""
        return self.as_result(self.g_column[..., 0])

    def transposed(self) -> "LowRankPlan":
        multipliers = None if self.multipliers is None else self.multipliers.flip(0)
        extensions = None if self.extensions is None else self.extensions[::-1]
        return LowRankPlan(self.factors[::-1], self.g_column, multipliers, extensions)

    def placement(self, v: Tensor | None) -> Placement | None:
        if self.extensions is None:
            return None
        extension, other, g = self.extensions[0], self.factors[1], self.g_column
        return extension.mapping(other, g) if v is None else extension.averaging(other.reduce(v) / g, other)

    @property
    def marginals(self) -> tuple[Tensor, Tensor]:
        return self.factors[0].mass[..., 0, :], self.factors[1].mass[..., 0, :]

    def row_means(self, v: Tensor) -> Tensor:
        return self.factors[0].expand(self.factors[1].reduce(v) / self.g_column)

    def entries(self) -> Tensor:
        return (self.factors[0].dense() / self.g_column.mT) @ self.factors[1].dense().mT

    def pairs_at(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """An entry of Q gives the row and the component, and that component of R the column."""
        self._require_one_process()
        entries, n = column_at(self.factors[0].dense().mT.flatten(-2).unsqueeze(-2), levels[0]), self.shape[-2]
        return entries % n, column_at(self.factors[1].dense().mT, levels[1], entries // n)

    def choosing(self) -> Placement | None:
        self._require_one_process()
        return None if self.extensions is None else self.extensions[0].choosing(self.factors[1])

    def _require_one_process(self) -> None:
        if self.factors[0].pool.group is not None:
            raise ValueError("sample needs a plan of one process, got one whose points are shared by a process_group")

    def spoiled(self, valid: Tensor) -> "LowRankPlan":
        valid = valid[..., None, None]
        x, y = (replace(factor, mass=factor.mass.where(valid, torch.nan)) for factor in self.factors)
        return replace(self, factors=(x, y), g_column=self.g_column.where(valid, torch.nan))
