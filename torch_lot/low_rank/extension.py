"""Placing unseen points among the components of a solved plan, and mapping them by those components."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_lot._runtime.sampling import column_at
from torch_lot._runtime.storing import Stored
from torch_lot._runtime.tuning import LEAST_LOG_SHARE_32
from torch_lot.costs.ground import operator_between
from torch_lot.costs.norms import SQUARED
from torch_lot.costs.on_points import CostFunction
from torch_lot.low_rank.factor import Factor
from torch_lot.solution import Placement


@dataclass(frozen=True, eq=False)
class AffineMaps(Stored, kind="affine maps"):
    """Component k sends a row to `offsets`_k + T_k (row - `origin`), and has a share softmax(`softening` logits).

    T_k is `slopes`_k, or with a `basis` that on the head and the diagonal `tail_slopes`_k on the tail.
    """

    origin: Tensor
    basis: Tensor | None
    slopes: Tensor
    tail_slopes: Tensor | None
    offsets: Tensor
    softening: Tensor

    @property
    def entries(self) -> int:
        """How many numbers mapping one row takes."""
        return self.slopes.shape[-3] * self.slopes.shape[-1] + self.offsets.shape[-1]

    def shares(self, logits: Tensor) -> Tensor:
        # Denormal shares would make the products slow.
        logits = (self.softening * logits).log_softmax(-1).clamp(min=LEAST_LOG_SHARE_32)
        return logits.exp().to(self.slopes.dtype)

    def __call__(self, rows: Tensor, shares: Tensor) -> Tensor:
        z = rows - self.origin
        heads = z if self.basis is None else z @ self.basis
        moved = (shares.unsqueeze(-1) * heads.unsqueeze(-2)).flatten(-2) @ self.slopes.flatten(-3, -2)
        if self.tail_slopes is not None:
            moved = self._with_tails(moved, z, heads, shares @ self.tail_slopes)
        return moved + shares @ self.offsets

    def of_own(self, rows: Tensor) -> Tensor:
        """T_k (row_k - origin), for a row of each component."""
        z = rows - self.origin
        heads = z if self.basis is None else z @ self.basis
        moved = (heads.unsqueeze(-2) @ self.slopes).squeeze(-2)
        return moved if self.tail_slopes is None else self._with_tails(moved, z, heads, self.tail_slopes)

    def _with_tails(self, moved: Tensor, z: Tensor, heads: Tensor, tail_slopes: Tensor) -> Tensor:
        assert self.basis is not None
        tails = (z - heads @ self.basis.mT) * tail_slopes
        return tails + (moved - tails @ self.basis) @ self.basis.mT


@dataclass(frozen=True, eq=False)
class Extension(Stored, kind="rule for unseen points"):
    """Gives new points of `side` the shares softmax(bias - sharpness * their mean cost to each component).

    Attributes:
        partners: if `is_factored`, each component's mean of the other side's rows in the cost operator; otherwise
            the other side's points.
        targets: where those rows are not the points, each component's mean point on the other side. With `affine`
            maps, which are then between directions, its mean length.
    """

    cost: CostFunction
    side: int
    width: int
    partners: Tensor
    is_factored: bool
    bias: Tensor
    sharpness: Tensor
    targets: Tensor | None = None
    affine: AffineMaps | None = None

    def averaging(self, values: Tensor, other: Factor) -> Placement:
        """Gives a point the mean of the components' `values` `(..., r, k)`."""
        spans = None if self.is_factored else other.means(None).mT

        def average(points: Tensor, values: Tensor) -> Tensor:
            return self._logits(points, spans).softmax(-1).to(values.dtype) @ values

        return Placement(self.width, self.width + sum(values.shape[-2:]), average, values)

    def choosing(self, other: Factor) -> Placement:
        """A point draws a component by its shares, and then one of that component's points in `other`."""
        spans, members = None if self.is_factored else other.means(None).mT, other.dense().mT

        def choose(points: Tensor, levels: Tensor) -> Tensor:
            rows = torch.arange(points.shape[-2], device=points.device).expand(points.shape[:-1])
            components = column_at(self._logits(points, spans).softmax(-1), levels[0], rows)
            return column_at(members.expand(*points.shape[:-2], -1, -1), levels[1], components)

        return Placement(self.width, self.width + members.shape[-2], choose, members)

    def mapping(self, other: Factor, g: Tensor) -> Placement:
        if self.affine is not None:
            return Placement(self.width, self.affine.entries, self._blended, self.affine.offsets)
        if not self.is_factored:
            return self.averaging(other.reduce(self.partners.to(g.dtype)) / g, other)
        if self.targets is None and self.cost != SQUARED:
            raise ValueError(
                "map needs the target points, which a plan stored by torch_lot 0.1.0 lacks for this cost. Solve again, "
                "or use barycenter(y, at=z)."
            )
        return self.averaging((self.partners if self.targets is None else self.targets).to(g.dtype), other)

    def _logits(self, points: Tensor, spans: Tensor | None) -> Tensor:
        """`spans` has each component's distribution over the other side's points, unless the cost is factored."""
        partners = self.partners
        if spans is None:
            operator = operator_between(self.cost, points, points)
            costs = operator.over(operator.tensors[self.side].to(partners.dtype), partners).to_dense()
        else:
            operator = operator_between(self.cost, *((partners, points) if self.side else (points, partners)))
            costs = (operator.T if self.side else operator) @ spans
        return self.bias.mT - self.sharpness * costs

    def _blended(self, points: Tensor, _: Tensor) -> Tensor:
        assert self.affine is not None
        shares = self.affine.shares(self._logits(points, None))
        rows = self.affine(operator_between(self.cost, points, points).tensors[self.side], shares)
        if self.targets is None:
            return rows
        # The cosine's rows are (-x / |x|, 1) and (y / |y|, 1).
        return normalize(rows[..., :-1], dim=-1) * (shares @ self.targets) * (-1 if self.side else 1)
