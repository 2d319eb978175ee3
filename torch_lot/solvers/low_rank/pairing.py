"""From two factors to a feasible plan, its transport cost, and that cost's gradient."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.autograd import Gradients, wants_gradient
from torch_lot._runtime.device import widest_float
from torch_lot._runtime.numbers import Number
from torch_lot.costs.factored import FactoredCost
from torch_lot.costs.passes import factor_cost
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.moments import CostSummary, Line, add_slopes, moments, rounding, summarise

Factors = tuple[Factor, Factor]


class Pairing(NamedTuple):
    """Factors with one marginal g, and <C, P>, in the widest float. The sides of `marginals` stack in front.

    A factored cost also gives the `summary` of its rows about an `origin`.
    """

    factors: Factors
    g: Tensor
    marginals: Tensor
    transport_cost: Tensor
    differentiate: Callable[[Gradients, Number], None]
    summary: CostSummary | None = None
    origin: Tensor | None = None

    @property
    def marginal_error(self) -> Tensor:
        return (self.marginals - self.g).abs().sum((0, -2, -1)) / self.g.sum((-2, -1))


def pair_with_cost(inputs: Inputs, factors: Factors, floor: Tensor | None, is_symmetric: bool = False) -> Pairing:
    """Round both factors onto one g that is at least `floor`, and pair them with the cost.

    With no floor they are one factor, and need no rounding. If the cost `is_symmetric` too, the gradient
    through its columns is that through its rows.
    """
    cost = inputs.cost
    if isinstance(cost, FactoredCost):
        return _pair_factored(inputs, cost, factors, floor, is_symmetric)
    raw = [(factor.source[0] * factor.mass).to(widest_float(cost.device)) for factor in factors]
    sums = torch.stack([side.sum(-1, keepdim=True) for side in raw])
    g, mixing = (sums[0], None) if floor is None else rounding(sums, floor)
    factors = _mixed(factors, mixing)
    q, r = (factor.collected(side) for factor, side in zip(factors, raw, strict=True))
    marginals = torch.stack([q.sum(-1, keepdim=True), r.sum(-1, keepdim=True)])
    cost = cost.over(cost.tensors[0], cost.tensors[1].detach()) if is_symmetric else cost
    total = inputs.backend[factor_cost](cost, q * (g / marginals[0]), r / marginals[1])

    def differentiate(gradients: Gradients, scale: Number) -> None:
        gradients.add_term(total, 2 * scale if is_symmetric else scale)

    return Pairing(factors, g, marginals, total.detach(), differentiate)


def _pair_factored(
    inputs: Inputs, cost: FactoredCost, factors: Factors, floor: Tensor | None, is_symmetric: bool
) -> Pairing:
    """Moments are summed in float64 about an origin among the points: <C, P> is a small difference of large
    terms when clusters are tight or far from 0."""
    backend, pool, rows = inputs.backend, inputs.pool, [tensor.detach() for tensor in cost.tensors]
    origin = (
        pool.sum(inputs.a.shares.unsqueeze(-2) @ rows[0]) if cost.CURVATURE else torch.zeros_like(rows[0][..., :1, :])
    )
    count = 1 if factors[0] is factors[1] and cost.tensors[0] is cost.tensors[1] else 2
    raw = pool.sum_all(*(backend[moments](factors[k].source, factors[k].mass, rows[k], origin) for k in range(count)))
    summary = backend[summarise](cost, (raw[0], raw[-1]), floor)

    def differentiate(gradients: Gradients, scale: Number) -> None:
        # Row i gets mass_i sum_k shares_ik slope(row_i, the other side's mean_k), and the slope is linear.
        scale = scale + scale if is_symmetric else scale
        for side in (0,) if is_symmetric else (0, 1):
            if wants_gradient(cost.tensors[side]):
                out, factor = gradients.of(cost.tensors[side]), factors[side]
                line = Line(origin, 2 * cost.CURVATURE, summary.slopes[side])
                backend[add_slopes](out, factor.source, factor.mass, rows[side], line, scale)

    mixed = _mixed(factors, summary.mixing)
    return Pairing(mixed, summary.g, summary.marginals, summary.transport_cost, differentiate, summary, origin)


def _mixed(factors: Factors, mixing: Tensor | None) -> Factors:
    return factors if mixing is None else (factors[0].mixed(mixing[0]), factors[1].mixed(mixing[1]))
