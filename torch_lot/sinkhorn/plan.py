"""Sinkhorn's plan, recomputed from the cost and the potentials whenever it is used, and its rows for unseen points."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_lot._backends.choice import TORCH, Backend
from torch_lot._runtime.device import least_log_share
from torch_lot._runtime.sampling import column_at, pairs_by_rows, take_rows
from torch_lot._runtime.storing import Stored
from torch_lot._runtime.tuning import LEAST_LOG_SHARE_64
from torch_lot.costs import tiling
from torch_lot.costs.ground import is_built_in, operator_between
from torch_lot.costs.on_points import CostFunction
from torch_lot.costs.operators import CostOperator
from torch_lot.sinkhorn import gibbs
from torch_lot.sinkhorn.gibbs import Gibbs
from torch_lot.sinkhorn.implicit import sums
from torch_lot.solution import Placement, Plan


@dataclass(frozen=True, eq=False)
class SinkhornExtension(Stored, kind="Sinkhorn's rule for unseen points"):
    """Gives a new point z of `side` the row softmax((prices - cost(z, partners)) / epsilon).

    `prices` `(..., m, 1)` is the other side's potential plus epsilon times its log weights, in the widest float.
    """

    cost: CostFunction
    side: int
    width: int
    partners: Tensor
    prices: Tensor
    epsilon: Tensor

    def averaging(self, v: Tensor | None) -> Placement:
        """Of `v`, or with none of the partners themselves."""
        v = self.partners if v is None else v
        return Placement(self.width, self.width + v.shape[-1], self._average, v)

    def choosing(self) -> Placement:
        return Placement(self.width, self.partners.shape[-2], self._choose, self.partners)

    def _choose(self, points: Tensor, levels: Tensor) -> Tensor:
        logits = (self.prices.mT - self._cost_from(points).to_dense()) / self.epsilon
        shares = logits.sub_(logits.amax(-1, keepdim=True)).clamp_(min=LEAST_LOG_SHARE_64).exp_()
        return column_at(
            shares, levels[0], torch.arange(points.shape[-2], device=points.device).expand(points.shape[:-1])
        )

    def _cost_from(self, points: Tensor) -> CostOperator:
        wide, partners = self.prices.dtype, self.partners
        if is_built_in(self.cost):  # the cost is not centred here, and may be far larger than epsilon
            points, partners = points.to(wide), partners.to(wide)
        cost = operator_between(self.cost, *((partners, points) if self.side else (points, partners)))
        return cost.T if self.side else cost

    def _average(self, points: Tensor, v: Tensor) -> Tensor:
        cost, epsilon = self._cost_from(points), self.epsilon.expand(*points.shape[:-1], 1)
        with torch.no_grad():
            best = tiling.reduce(cost, _best_gain, epsilon, self.prices, torch.maximum)
        found = sums(cost, torch.cat([-best / epsilon, 1 / epsilon], -1), (self.prices / self.epsilon)[..., 0], v)
        return (found[..., 1:] / found[..., :1]).to(v.dtype)


def _every_entry(block: Tensor, rows: Tensor, columns: Tensor, out: Tensor | None = None) -> Tensor:
    """Unlike `gibbs.entries`, down to the least that the type holds."""
    exponents = gibbs.logits(block, rows, columns, out).add_(rows[..., 1:2])
    return exponents.clamp_(max=-least_log_share(block.dtype)).exp_()


def _best_gain(block: Tensor, rows: Tensor, prices: Tensor) -> Tensor:
    return (prices.mT - block).amax(-1, keepdim=True)


@dataclass(frozen=True, eq=False, repr=False)
class SinkhornPlan(Plan, kind="Sinkhorn plan"):
    """`rows` and `columns` have the fields of a `Gibbs` whose rows sum to 1: from the source, and from the target."""

    cost: CostOperator
    rows: tuple[Tensor, ...]
    columns: tuple[Tensor, ...]
    row_mass: Tensor
    column_mass: Tensor
    solved_on: Backend = TORCH
    extensions: tuple[SinkhornExtension, SinkhornExtension] | None = None
    duals: tuple[Tensor, Tensor] | None = None

    def transposed(self) -> "SinkhornPlan":
        masses, extensions = self.marginals[::-1], None if self.extensions is None else self.extensions[::-1]
        duals = None if self.duals is None else self.duals[::-1]
        return SinkhornPlan(self.cost.T, self.columns, self.rows, *masses, self.solved_on, extensions, duals)

    @property
    def potentials(self) -> tuple[Tensor, Tensor]:
        return super().potentials if self.duals is None else self.reported(self.duals)

    def reported(self, potentials: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        f, g = (
            each.to(mass.dtype).where(~mass.isnan(), torch.nan)
            for each, mass in zip(potentials, self.marginals, strict=True)
        )
        return self.as_result(f), self.as_result(g)

    def choosing(self) -> Placement | None:
        return None if self.extensions is None else self.extensions[0].choosing()

    def placement(self, v: Tensor | None) -> Placement | None:
        return None if self.extensions is None else self.extensions[0].averaging(v)

    @property
    def marginals(self) -> tuple[Tensor, Tensor]:
        return self.row_mass, self.column_mass

    def row_means(self, v: Tensor) -> Tensor:
        return gibbs.row_means(self.cost, Gibbs(*self.rows), v, backend=self.solved_on)

    def entries(self) -> Tensor:
        matrix = tiling.fill(self.cost, _every_entry, *Gibbs(*self.rows).packed())
        sums = matrix.sum(-1, keepdim=True).clamp(min=torch.finfo(matrix.dtype).tiny)
        return matrix.mul_(self.row_mass[..., None] / sums)

    @property
    def log_row_mass(self) -> Tensor:
        """Under a small `rho` the masses underflow, and their logarithms do not."""
        return Gibbs(*self.columns).v - Gibbs(*self.rows).u

    def chances(self) -> Tensor:
        return self.log_row_mass.softmax(-1).where(~self.row_mass.isnan(), torch.nan)

    def rows_at(self, index: Tensor) -> Tensor:
        """These rows `(..., k)`, each scaled to sum to about 1."""
        rows, columns = Gibbs(*self.rows).packed()
        return tiling.fill(self.cost.take(index, None), gibbs.entries, take_rows(rows, index), columns)

    def pairs_at(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        return pairs_by_rows((self.chances(), self.column_mass), levels, self.rows_at)

    def spoiled(self, valid: Tensor) -> "SinkhornPlan":
        rows, columns = (mass.where(valid[..., None], torch.nan) for mass in self.marginals)
        return replace(self, row_mass=rows, column_mass=columns)
