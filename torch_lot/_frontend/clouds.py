"""Two point clouds and a ground cost, turned into the three problems of a debiased loss."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._frontend.checks import check_matrices, check_same_width
from torch_lot._frontend.inputs import Inputs
from torch_lot.costs import ground
from torch_lot.costs.lazy import CostFunction, LazyCost
from torch_lot.costs.operator import CostOperator
from torch_lot.costs.sketch import lr_distance


def points_of(cost: CostFunction, x: Tensor, y: Tensor, debias: bool) -> LazyCost:
    """The checked clouds, in the operator that carries them through `prepare`."""
    check_matrices(x=x, y=y)
    if debias or ground.is_built_in(cost):
        check_same_width(x=x, y=y)
    return LazyCost.unchecked(cost, x, y)


class Clouds(NamedTuple):
    """`points` has the clean clouds as its cost's tensors."""

    points: Inputs
    cost: CostFunction

    @staticmethod
    def of(points: Inputs) -> "Clouds":
        assert isinstance(points.cost, LazyCost)
        return Clouds(points, points.cost.function)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.points.cost.tensors

    def cross(self) -> Inputs:
        return self._between(0, 1)

    def own(self, side: int) -> Inputs:
        return self._between(side, side)

    def _between(self, first: int, second: int) -> Inputs:
        x, y, sides = self.tensors[first], self.tensors[second], (self.points.a, self.points.b)
        a, b = sides[first], sides[second]
        if a.empty is not None:
            a = a._replace(empty=a.empty._replace(cost=self._operator(a.empty.cost.tensors[0].to(y.dtype), y.detach())))
        if b.empty is not None:
            b = b._replace(
                empty=b.empty._replace(cost=self._operator(x.detach(), b.empty.cost.tensors[0].to(x.dtype)).T)
            )
        return self.points._replace(cost=self._operator(x, y), a=a, b=b)

    def _operator(self, x: Tensor, y: Tensor) -> CostOperator:
        return ground.operator_between(self.cost, x, y)

    def sketched(self, rank: int, seed: int, debias: bool) -> "Clouds":
        """Under one sketch of the distance. The self terms need it to hold within each cloud as well."""
        (x, y), a, b = self.tensors, self.points.a.shares, self.points.b.shares
        if debias:
            x = y = torch.cat([x.detach(), y.detach()], -2)
            a = b = torch.cat([a, b], -1)
        return Clouds(self.points, lr_distance(self.cost, x, y, a, b, rank, seed))
