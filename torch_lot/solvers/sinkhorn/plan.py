"""Sinkhorn's plan, recomputed from the cost and the potentials whenever it is used."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_lot._runtime.backend import TORCH, Chain
from torch_lot._runtime.pairs import pairs_by_rows
from torch_lot._runtime.sampling import take_rows
from torch_lot.costs import tiling
from torch_lot.costs.operator import CostOperator
from torch_lot.solution import Placement, Plan
from torch_lot.solvers.sinkhorn import gibbs
from torch_lot.solvers.sinkhorn.extension import SinkhornExtension
from torch_lot.solvers.sinkhorn.gibbs import Gibbs


@dataclass(frozen=True, eq=False, repr=False)
class SinkhornPlan(Plan, kind="Sinkhorn plan"):
    """`rows` and `columns` have the fields of a `Gibbs` whose rows sum to 1: from the source, and from the target."""

    cost: CostOperator
    rows: tuple[Tensor, ...]
    columns: tuple[Tensor, ...]
    row_mass: Tensor
    column_mass: Tensor
    solved_on: Chain = TORCH
    extensions: tuple[SinkhornExtension, SinkhornExtension] | None = None

    def transposed(self) -> "SinkhornPlan":
        masses, extensions = self.marginals[::-1], None if self.extensions is None else self.extensions[::-1]
        return SinkhornPlan(self.cost.T, self.columns, self.rows, *masses, self.solved_on, extensions)

    def placement(self, v: Tensor | None) -> Placement | None:
        return None if self.extensions is None else self.extensions[0].averaging(v)

    @property
    def marginals(self) -> tuple[Tensor, Tensor]:
        return self.row_mass, self.column_mass

    def row_means(self, v: Tensor) -> Tensor:
        return self.solved_on[gibbs.row_means](self.cost, Gibbs(*self.rows), v, self.solved_on)

    def entries(self) -> Tensor:
        matrix = tiling.fill(self.cost, gibbs.entries, *Gibbs(*self.rows).packed())
        sums = matrix.sum(-1, keepdim=True).clamp(min=torch.finfo(matrix.dtype).tiny)
        return matrix.mul_(self.row_mass[..., None] / sums)

    def pairs_at(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        rows, columns = Gibbs(*self.rows).packed()

        def rows_at(index: Tensor) -> Tensor:
            return tiling.fill(self.cost.take(index, None), gibbs.entries, take_rows(rows, index), columns)

        return pairs_by_rows(self.marginals, levels, rows_at)

    def spoiled(self, valid: Tensor) -> "SinkhornPlan":
        rows, columns = (mass.where(valid[..., None], torch.nan) for mass in self.marginals)
        return replace(self, row_mass=rows, column_mass=columns)
