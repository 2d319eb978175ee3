"""Two point clouds and a ground cost, turned into the three problems of a debiased loss."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._frontend.checks import check_matrices, check_same_width
from torch_lot._frontend.inputs import Inputs
from torch_lot.costs import ground
from torch_lot.costs.lazy import CostFunction, LazyCost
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
        return self.points._replace(cost=ground.operator_between(self.cost, *self.tensors))

    def own(self, side: int) -> Inputs:
        cloud, weights = self.tensors[side], (self.points.a, self.points.b)[side]
        return self.points._replace(cost=ground.operator_between(self.cost, cloud, cloud), a=weights, b=weights)

    def sketched(self, rank: int, seed: int, debias: bool) -> "Clouds":
        """Under one sketch of the distance. The self terms need it to hold within each cloud as well."""
        (x, y), a, b = self.tensors, self.points.a.shares, self.points.b.shares
        if debias:
            x = y = torch.cat([x.detach(), y.detach()], -2)
            a = b = torch.cat([a, b], -1)
        return Clouds(self.points, lr_distance(self.cost, x, y, a, b, rank, seed))
