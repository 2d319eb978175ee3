"""Placing unseen points among the components of a solved plan."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_lot._frontend.checks import check_matrices
from torch_lot._runtime.storing import Stored
from torch_lot.costs.ground import operator_between
from torch_lot.costs.lazy import CostFunction
from torch_lot.solvers.low_rank.factor import Factor


@dataclass(frozen=True, eq=False)
class Extension(Stored, kind="rule for unseen points"):
    """Gives new points of `side` the shares softmax(bias - sharpness * their mean cost to each component).

    `partners` holds, if `is_factored`, each component's mean of the other side's rows in the cost operator;
    otherwise the other side's points.
    """

    cost: CostFunction
    side: int
    width: int
    partners: Tensor
    is_factored: bool
    bias: Tensor
    sharpness: Tensor

    @torch.no_grad()
    def __call__(self, points: Tensor, other: Factor) -> Tensor:
        check_matrices(**{"at": points, "the plan": self.bias})
        if points.shape[-1] != self.width:
            raise ValueError(f"at must have shape (..., l, {self.width}), got {tuple(points.shape)}")
        batch = torch.broadcast_shapes(points.shape[:-2], self.bias.shape[:-2])
        points, partners = points.to(other.mass.dtype).expand(*batch, -1, -1), self.partners
        if self.is_factored:
            operator = operator_between(self.cost, points, points)
            costs = operator.over(operator.tensors[self.side].to(partners.dtype), partners).to_dense()
        else:
            operator = operator_between(self.cost, *((partners, points) if self.side else (points, partners)))
            costs = (operator.T if self.side else operator) @ other.means(None).mT
        return (self.bias.mT - self.sharpness * costs).softmax(-1).to(other.mass.dtype)
