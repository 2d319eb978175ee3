"""Two point clouds and a ground cost, turned into the three problems of a debiased loss."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_lot._inputs import Inputs, check_shapes, prepare
from torch_lot._options import SolverOptions
from torch_lot._pool import ALONE, Pool
from torch_lot._tensors import check_matrices, check_same_width
from torch_lot.costs import ground
from torch_lot.costs.lazy import CostFunction, LazyCost
from torch_lot.costs.sketch import lr_distance
from torch_lot.solvers.low_rank.extension import Between


@dataclass(frozen=True)
class Clouds:
    """`points` holds the clean clouds in a `LazyCost`; `between` gives the operator for any two clouds."""

    points: Inputs
    between: Between
    negative_type: bool
    backend: str

    @property
    def tensors(self) -> tuple[Tensor, Tensor]:
        x, y = self.points.cost._tensors
        return x, y

    def cross(self) -> Inputs:
        return self.points._replace(cost=self.between(*self.tensors)._on_backend(self.backend))

    def own(self, side: int) -> Inputs:
        cloud, weights = self.tensors[side], (self.points.a, self.points.b)[side]
        return self.points._replace(cost=self.between(cloud, cloud)._on_backend(self.backend), a=weights, b=weights)

    def sketched(self, cost: CostFunction, rank: int, seed: int, debias: bool) -> "Clouds":
        """Under one sketch of the distance. The self terms need it to hold within each cloud as well."""
        (x, y), a, b = self.tensors, self.points.a.shares, self.points.b.shares
        if debias:
            x = y = torch.cat([x.detach(), y.detach()], -2)
            a = b = torch.cat([a, b], -1)
        return Clouds(self.points, lr_distance(cost, x, y, a, b, rank, seed), False, self.backend)


def check_clouds(
    cost: CostFunction, x: Tensor, y: Tensor, a: Tensor | None, b: Tensor | None, debias: bool, options: SolverOptions
) -> torch.Size:
    """Check all that can be seen without reading values. Returns the shape of the batch."""
    check_matrices(x=x, y=y)
    if debias or ground.is_built_in(cost):
        check_same_width(x=x, y=y)
    points = LazyCost(cost, x, y)
    batch = check_shapes(points, a, b, options)
    if options.backend == "keops":
        ground.operator_between(cost, x[..., :1, :].float(), y[..., :1, :].float())._on_backend("keops")
    return batch


def clouds_of(
    cost: CostFunction,
    x: Tensor,
    y: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    options: SolverOptions,
    pool: Pool = ALONE,
) -> Clouds:
    points = prepare(LazyCost(cost, x, y), a, b, options, pool)
    return Clouds(points, partial(ground.operator_between, cost), ground.is_negative_type(cost), options.backend)
