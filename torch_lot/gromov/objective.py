"""The distortion of a low-rank plan, with any linear term: its value, its gradient in the plan, and in the costs."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._call.inputs import EmptyBins, Inputs
from torch_lot._runtime.autograd import Gradients, Scale
from torch_lot._runtime.records import Pair
from torch_lot.costs.on_points import LazyCost
from torch_lot.costs.operators import CostOperator, FactoredCost
from torch_lot.gromov.spaces import Space, wide_factors
from torch_lot.low_rank.factor import Factors


class Linear:
    """The term `weight` <C, P>, for the cost C of `inputs`. `factors` are those of `weight` C, if it has any."""

    def __init__(self, inputs: Inputs, weight: float) -> None:
        self.inputs, self.weight, factors = inputs, weight, wide_factors(inputs)
        self.factors = None if factors is None else (weight * factors[0], factors[1])

    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.weight * self.inputs.cost.map(Tensor.detach).take(rows, columns).to_dense()

    def total(self, left: Tensor, right: Tensor) -> Tensor:
        """At the plan left right^T. Differentiable in the cost."""
        if self.factors is not None:
            return ((left.T @ self.factors[0]) * (right.T @ self.factors[1])).sum()
        return self.weight * self.inputs.cost.total(
            lambda block, rows, columns: rows * (block.to(rows.dtype) @ columns), left, right
        )


class FactorInSpace(NamedTuple):
    """One factor in its space: mu^T, p, A mu^T, A^T mu^T and A', and the gradient of p^T A^2 p."""

    space: Space
    distributions: Tensor
    marginal: Tensor
    costs_to: Tensor
    costs_from: Tensor
    mean_costs: Tensor
    offsets: Tensor

    @staticmethod
    def of(space: Space, factor: Tensor) -> "FactorInSpace":
        distributions = factor / factor.sum(0).clamp(min=torch.finfo(factor.dtype).tiny)
        p, costs_to = factor.sum(1), space.times(distributions)
        costs_from, squares = costs_to, space.squares_times(p)
        if not space.is_symmetric:
            costs_from = space.times(distributions, transposed=True)
        offsets = squares + (squares if space.is_symmetric else space.squares_times(p, transposed=True))
        return FactorInSpace(space, distributions, p, costs_to, costs_from, distributions.T @ costs_to, offsets)

    def with_empty_bins(self) -> "FactorInSpace":
        """With the rows that the points of weight 0 would have."""
        forth, back = self.space.from_empty_bins()
        return self._replace(
            costs_to=forth.times(self.distributions),
            costs_from=back.times(self.distributions),
            offsets=forth.squares_times(self.marginal) + back.squares_times(self.marginal),
        )

    def scaled(self, factor: Tensor) -> "FactorInSpace":
        return self._replace(marginal=factor * self.marginal, offsets=factor * self.offsets)

    def total(self, couplings: Tensor, has_squares: bool) -> Tensor:
        """<A', `couplings`>, and if it `has_squares` p^T A^2 p. Differentiable in the cost."""
        return self.space.total(
            self.marginal if has_squares else None, self.distributions @ couplings, self.distributions
        )


class Distortion(NamedTuple):
    """At one plan. Nothing here but `differentiate` looks at gradients."""

    x: FactorInSpace
    y: FactorInSpace
    g: Tensor
    linear: Linear | None

    @staticmethod
    def at(spaces: tuple[Space, Space], linear: Linear | None, factors: Factors) -> "Distortion":
        q, r = (factor.dense().to(space.shares.dtype) for factor, space in zip(factors, spaces, strict=True))
        return Distortion(FactorInSpace.of(spaces[0], q), FactorInSpace.of(spaces[1], r), q.sum(0), linear)

    @property
    def squares(self) -> Tensor:
        """p^T A^2 p + q^T B^2 q, which the rest nearly cancels."""
        return (self.x.marginal @ self.x.offsets + self.y.marginal @ self.y.offsets) / 2

    @property
    def quadratic(self) -> Tensor:
        return (self.squares - 2 * self.g @ (self.x.mean_costs * self.y.mean_costs) @ self.g).relu()

    def linear_term(self) -> Tensor:
        if self.linear is None:
            return self.g.new_zeros(())
        return self.linear.total(self.x.distributions * self.g, self.y.distributions)

    def slope(self) -> Pair:
        """The two factors of the gradient of `quadratic` in the plan."""
        x, y = self.x, self.y
        if x.space.is_symmetric and y.space.is_symmetric:
            left, right = -4 * self.g * x.costs_to, y.costs_to
        else:
            left = -2 * self.g.repeat(2) * torch.cat([x.costs_to, x.costs_from], 1)
            right = torch.cat([y.costs_to, y.costs_from], 1)
        return (
            torch.column_stack([left, x.offsets, torch.ones_like(x.offsets)]),
            torch.column_stack([right, torch.ones_like(y.offsets), y.offsets]),
        )

    def empty_bins(self, side: int) -> EmptyBins | None:
        """The gradient in the plan, as a cost from the points of weight 0 on this side."""
        own, linear = (self.x, self.y)[side], self.linear
        if own.space.weights.empty is None:
            return None
        mask = own.space.weights.empty.mask
        if linear is not None and (bins := linear.inputs.weights[side].empty) is not None:
            linear = Linear(linear.inputs._replace(cost=bins.cost.T if side else bins.cost), linear.weight)
            mask = mask & bins.mask
        filled = self._replace(y=own.with_empty_bins()) if side else self._replace(x=own.with_empty_bins())
        cost = with_linear_term(filled.slope(), linear)
        return EmptyBins(cost.T if side else cost, mask)

    def differentiate(self, gradients: Gradients, scale: Scale) -> None:
        """With the plan frozen."""
        masses = self.g[:, None] * self.g
        for side, other in (self.x, self.y), (self.y, self.x):
            gradients.add_term(side.total(-2 * masses * other.mean_costs, has_squares=True), scale)
        gradients.add_term(self.linear_term(), scale)


def with_linear_term(slope: Pair, linear: Linear | None) -> CostOperator:
    """The cost of a round."""
    if linear is None:
        return FactoredCost.unchecked(*slope)
    if linear.factors is not None:
        return FactoredCost.unchecked(*(torch.cat(pair, 1) for pair in zip(slope, linear.factors, strict=True)))
    return _plus_factors(linear, slope)


def _plus_factors(linear: Linear, slope: Pair) -> CostOperator:
    cost, (left, right) = linear.inputs.cost, slope
    if cost.matrix is not None:
        return cost.over(torch.addmm(cost.matrix.to(left.dtype), left, right.T, beta=linear.weight))
    width = left.shape[1]

    def entries(rows: Tensor, columns: Tensor) -> Tensor:
        own = cost.block(*(side[..., width:].to(cost.dtype).contiguous() for side in (rows, columns)))
        return (rows[..., :width] @ columns[..., :width].mT).add_(own, alpha=linear.weight)

    return LazyCost.unchecked(entries, *(torch.cat(pair, 1) for pair in zip(slope, cost.tensors, strict=True)))
