"""Sinkhorn's plan, recomputed from the cost and the potentials whenever it is used."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot.costs.operator import CostOperator, Gibbs, gibbs_entries
from torch_lot.solution import Plan


@dataclass(frozen=True, eq=False, repr=False)
class SinkhornPlan(Plan):
    """`_rows` and `_columns` are the plan with rows that sum to 1, from the source and from the target."""

    _cost: CostOperator
    _rows: Gibbs
    _columns: Gibbs
    _row_mass: Tensor
    _column_mass: Tensor

    @property
    def T(self) -> "SinkhornPlan":
        return SinkhornPlan(self._cost.T, self._columns, self._rows, self._column_mass, self._row_mass)

    @property
    def _masses(self) -> tuple[Tensor, Tensor]:
        return self._row_mass, self._column_mass

    def _average(self, v: Tensor) -> Tensor:
        sums = self._cost._gibbs_matmul(self._rows, pad(v, (0, 1), value=1.0))
        return sums[..., :-1] / sums[..., -1:].detach().clamp(min=torch.finfo(v.dtype).tiny)

    def _dense(self) -> Tensor:
        matrix = self._cost._fill(gibbs_entries, *self._rows.packed())
        sums = matrix.sum(-1, keepdim=True).clamp(min=torch.finfo(matrix.dtype).tiny)
        return matrix.mul_(self._row_mass[..., None] / sums)

    def _spoiled(self, valid: Tensor) -> "SinkhornPlan":
        rows, columns = (mass.where(valid[..., None], torch.nan) for mass in self._masses)
        return replace(self, _row_mass=rows, _column_mass=columns)
