"""The low-rank plan Q diag(1/g) R^T."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_lot._device import full_precision
from torch_lot.solution import Plan
from torch_lot.solvers.low_rank.factor import Factor

Extension = Callable[[Tensor, Factor], Tensor]


@dataclass(frozen=True, eq=False, repr=False)
class LowRankPlan(Plan):
    """A plan of non-negative rank r. With a `process_group`, its rows and columns are this process's points."""

    _factors: tuple[Factor, Factor]
    _g: Tensor
    _multipliers: Tensor | None = None
    _extensions: tuple[Extension, Extension] | None = None

    @property
    def q(self) -> Tensor:
        """`(..., n, r)`, built on each access."""
        with full_precision(self._g.device):
            return self._factors[0].dense()

    @property
    def r(self) -> Tensor:
        """`(..., m, r)`, built on each access."""
        return self.T.q

    @property
    def g(self) -> Tensor:
        """`(..., r)`, the mass of each component."""
        return self._g[..., 0]

    @property
    def T(self) -> "LowRankPlan":
        multipliers = None if self._multipliers is None else self._multipliers.flip(0)
        extensions = None if self._extensions is None else self._extensions[::-1]
        return LowRankPlan(self._factors[::-1], self._g, multipliers, extensions)

    def barycenter(self, v: Tensor, at: Tensor | None = None) -> Tensor:
        """For each source point, the mean of `v` over its targets: maps points, carries one-hot labels.

        Args:
            v: `(m,)` or `(..., m, k)`, a value for each target point.
            at: `(..., l, d)`, new source points to use in place of the plan's own. Each joins the components
                by the rule that the solve ended on, in O(d r) for a factored cost.
        """
        if at is None:
            return super().barycenter(v)
        if self._extensions is None:
            raise ValueError("at needs a plan from LowRankOTLoss.solve on point clouds, got one that knows no points")
        matrix, is_vector = self._as_matrix(v)
        with full_precision(v.device):
            mean = self._extensions[0](at, self._factors[1]) @ (self._factors[1].reduce(matrix) / self._g)
        return mean[..., 0] if is_vector else mean

    @property
    def _masses(self) -> tuple[Tensor, Tensor]:
        return self._factors[0].mass[..., 0, :], self._factors[1].mass[..., 0, :]

    def _average(self, v: Tensor) -> Tensor:
        return self._factors[0].spread(self._factors[1].reduce(v) / self._g)

    def _dense(self) -> Tensor:
        return (self.q / self._g.mT) @ self.r.mT

    def _spoiled(self, valid: Tensor) -> "LowRankPlan":
        valid = valid[..., None, None]
        x, y = (replace(factor, mass=factor.mass.where(valid, torch.nan)) for factor in self._factors)
        return replace(self, _factors=(x, y), _g=self._g.where(valid, torch.nan))
