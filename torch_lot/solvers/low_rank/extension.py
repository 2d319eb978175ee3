"""Placing unseen points among the components of a solved plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_lot._tensors import check_matrices
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.operator import CostOperator
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.plan import LowRankPlan

if TYPE_CHECKING:
    from torch_lot.solvers.low_rank.solve import Solved

Between = Callable[[Tensor, Tensor], CostOperator]


@dataclass(frozen=True, eq=False)
class Extension:
    """Gives new points of `side` the shares softmax(bias - sharpness * their mean cost to each component).

    `partners` holds, for a factored cost, each component's mean of the other side's factor about `origin`;
    for any other cost, the other side's points.
    """

    between: Between
    side: int
    width: int
    partners: Tensor
    origin: Tensor | None
    bias: Tensor
    sharpness: Tensor

    @torch.no_grad()
    def __call__(self, points: Tensor, other: Factor) -> Tensor:
        check_matrices(**{"at": points, "the plan": self.bias})
        if points.shape[-1] != self.width:
            raise ValueError(f"at must have shape (..., l, {self.width}), got {tuple(points.shape)}")
        points = points.to(other.mass.dtype).expand(
            *torch.broadcast_shapes(points.shape[:-2], self.bias.shape[:-2]), -1, -1
        )
        if self.origin is None:
            cost = self.between(self.partners, points).T if self.side else self.between(points, self.partners)
            factor = other.dense()
            costs = cost @ (factor / factor.sum(-2, keepdim=True))
        else:
            cost = self.between(points, points)
            assert isinstance(cost, FactoredCost)
            costs = (
                cost._lift(self.side, self.origin, cost._tensors[self.side].to(self.origin.dtype)) @ self.partners.mT
            )
        return (self.bias.mT - self.sharpness * costs).softmax(-1).to(other.mass.dtype)


@torch.no_grad()
def extend(solved: "Solved", between: Between, clouds: tuple[Tensor, Tensor]) -> LowRankPlan:
    """The solved plan, able to place new points on either side."""
    plan, problem, iterate, pairing = solved.plan, solved.problem, solved.descent.iterate, solved.pairing
    sharpness = iterate.kernel.sharpness
    prior = (1 - sharpness * problem.options.epsilon) * iterate.g.log()
    extensions = []
    for side, other in ((0, 1), (1, 0)):
        # The multipliers are for the centred cost: give back what centring took from the other side.
        offsets = plan._factors[other].reduce(problem.sides[other].offsets.mT) / plan._g
        bias = sharpness * (iterate.multipliers[side] + offsets) + prior
        bias = bias if problem.alive is None else bias.where(problem.alive, -torch.inf)
        partners = clouds[other].detach().clone() if pairing.origin is None else pairing.means[other].detach()
        extensions.append(Extension(between, side, clouds[side].shape[-1], partners, pairing.origin, bias, sharpness))
    return replace(plan, _extensions=(extensions[0], extensions[1]))
