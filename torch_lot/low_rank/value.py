"""From two factors to a feasible plan, its objective, and the gradient of that in the cost and in the weights."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._call.inputs import Inputs
from torch_lot._call.term import worth
from torch_lot._runtime.autograd import Gradients, Scale, wants_gradient
from torch_lot._runtime.device import fits_whole, widest_float
from torch_lot._runtime.records import Pair
from torch_lot._runtime.tuning import LARGEST_EXPONENT, LOG_ZERO
from torch_lot.costs.operators import FactoredCost
from torch_lot.costs.passes import factor_cost
from torch_lot.low_rank import tuning
from torch_lot.low_rank.factor import Factor, Factors
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.low_rank.problem import Problem, Side, kl_density


class Coupling(NamedTuple):
    """A plan, with its numbers in the widest float. The two sides of `marginals` and `means` stack in front.

    Attributes:
        marginals: Q^T 1 and R^T 1, which are `g` but for rounding error.
        means: under a factored cost, each component's mean of that cost's rows.
        value: the whole objective.
        differentiate: adds a multiple of the gradient of `transport_cost` in the cost.
    """

    factors: Factors
    g: Tensor
    marginals: Tensor
    means: Tensor | None
    transport_cost: Tensor
    value: Tensor
    differentiate: Callable[[Gradients, Scale], None]

    @property
    def marginal_error(self) -> Tensor:
        return (self.marginals - self.g).abs().sum((0, -2, -1)) / self.g.sum((-2, -1))

    @property
    def is_alive(self) -> Tensor:
        return self.g > tuning.EMPTY * self.g.sum(-2, keepdim=True)


def rounding(masses: Tensor, floor: Tensor | None, is_useful: Tensor | None) -> Pair:
    """One g of at least `floor` between the two sides' `masses`, and the r x r matrices that take each side to it.

    They scale down the components that exceed g, and hand the freed mass to those below it. A plan that is not
    useful hands on all of it, which makes it the independent plan.
    """
    g, tiny = masses.mean(0), torch.finfo(masses.dtype).tiny
    if floor is not None:
        room, spare = (g - floor).relu(), (g - floor).sum(-2, keepdim=True).relu()
        g = torch.addcmul(floor, room, spare / room.sum(-2, keepdim=True).clamp_(min=tiny))
    kept = (g / masses).clamp_(max=1) * (True if is_useful is None else is_useful)
    missing = (g - kept * masses).clamp_(min=tiny)
    return g, ((1 - kept) * (missing / missing.sum(-2, keepdim=True)).mT).add_(kept.squeeze(-1).diag_embed())


def coupled(
    inputs: Inputs,
    factors: Factors,
    floor: Tensor | None = None,
    is_useful: Tensor | None = None,
    is_symmetric: bool = False,
) -> Coupling:
    """The plan of two factors, rounded onto one g unless they are one factor. Its value is its transport cost.

    If the cost `is_symmetric` too, the gradient through its columns is that through its rows.
    """
    cost, pool, is_one = inputs.cost, inputs.pool, factors[0] is factors[1]
    if isinstance(cost, FactoredCost):
        rows = [tensor.detach() for tensor in cost.tensors]
        origin = pool.sum(inputs.a.shares.unsqueeze(-2) @ rows[0]) * bool(cost.CURVATURE)
        count = 1 if is_one and cost.tensors[0] is cost.tensors[1] else 2
        sums = list(pool.sum_all(*(factors[side].moments(rows[side], origin) for side in range(count)))) * (3 - count)
        masses = torch.stack([side[..., -1:] for side in sums])
    else:
        sums = [(factor.source[0] * factor.mass).to(widest_float(cost.device)) for factor in factors]
        masses = torch.stack([side.sum(-1, keepdim=True) for side in sums])
    if is_one:
        g = factors[0].collected(masses[0])
    else:
        g, mixing = rounding(masses, floor, is_useful)
        factors = replace(factors[0], mixing=mixing[0]), replace(factors[1], mixing=mixing[1])
    marginals = torch.stack([factor.collected(side) for factor, side in zip(factors, masses, strict=True)])
    x, y = (factor.collected(side) / each for factor, side, each in zip(factors, sums, marginals, strict=True))

    if not isinstance(cost, FactoredCost):
        live = cost.over(cost.tensors[0], cost.tensors[1].detach()) if is_symmetric else cost
        term = factor_cost(live, g * x, y, backend=inputs.backend)
        total, times = term.detach(), 1 + is_symmetric
        return Coupling(factors, g, marginals, None, total, total, lambda found, by: found.add_term(term, times * by))

    means = torch.stack([x[..., :-2], y[..., :-2]])
    variances = x[..., -2:-1] + y[..., -2:-1] - means.square().sum((0, -1))[..., None]
    total = (g * (cost.entry(*means) + cost.CURVATURE * variances.relu())).sum((-2, -1))

    def differentiate(gradients: Gradients, scale: Scale) -> None:
        # Row i gets mass_i sum_k shares_ik slope(row_i, the other side's mean_k), and the slope is linear.
        for side in (0,) if is_symmetric else (0, 1):
            if wants_gradient(cost.tensors[side]):
                out, slopes = gradients.of(cost.tensors[side]), cost.INNER * means[1 - side]
                factors[side].add_slopes(
                    out, rows[side], origin, 2 * cost.CURVATURE, slopes, scale * (1 + is_symmetric)
                )

    return Coupling(factors, g, marginals, means + origin, total, total, differentiate)


def with_penalties(inputs: Inputs, options: LowRankOptions, coupling: Coupling) -> Coupling:
    """With its entropy and the penalties of `rho` in its value, and under `rho` at the total mass that is best.

    Scaling a plan of mass M by t changes its value V to t V + w M t log t + (1 - t) sum rho A, where w is the sum of
    both rho and of epsilon for each entropy, and A is a side's total weight. That has its least in closed form.
    """
    if not options.is_smooth:
        return coupling
    factors, g, mass = coupling.factors, coupling.g, coupling.g.sum((-2, -1))
    value = coupling.transport_cost + inputs.pool.sum(marginal_penalties(inputs, factors, options))
    if options.epsilon > 0:
        of_q, of_r = ((factor.mass * (factor.entropies().to(g.dtype) - 1)).sum((-2, -1)) for factor in factors)
        of_g = (torch.xlogy(g, g) - g).sum((-2, -1)) if options.g_is_free else 0
        value = value + options.epsilon * (inputs.pool.sum(of_q + of_r) + of_g)
    if options.balanced:
        return coupling._replace(value=value)

    totals = [side.total[..., 0].to(g.dtype) for side in inputs.weights]
    pairs = [(rho, total) for rho, total in zip(options.rhos, totals, strict=True) if math.isfinite(rho)]
    weight = sum(rho for rho, _ in pairs) + 3 * options.epsilon
    slope = (value - sum(rho * (total - mass) for rho, total in pairs)) / mass + 3 * options.epsilon
    log_scale = -slope / weight if len(pairs) == 2 else (totals[options.rhos.index(math.inf)] / mass).log()
    value = value + mass * (slope * log_scale.expm1() + weight * kl_density(log_scale))
    # An empty plan keeps a trace of mass, so that its g can still be divided by.
    scale = log_scale.exp().maximum(tuning.TRACE**1.5 * totals[0] / mass)
    by = scale[..., None, None]
    x, y = (replace(factor, mass=(by * factor.mass).to(factor.mass.dtype)) for factor in factors)
    return coupling._replace(
        factors=(x, y),
        g=by * g,
        marginals=by * coupling.marginals,
        transport_cost=scale * coupling.transport_cost,
        value=value,
        differentiate=lambda gradients, times: coupling.differentiate(gradients, by.to(x.mass.dtype) * times),
    )


def marginal_penalties(inputs: Inputs, factors: Factors, options: LowRankOptions) -> Tensor:
    """rho KL(mass, weights) for both sides, over this process's points."""
    total = inputs.valid.new_zeros(inputs.valid.shape, dtype=widest_float(inputs.valid.device))
    for factor, weights, rho in zip(factors, inputs.weights, options.rhos, strict=True):
        if math.isfinite(rho):
            given = weights.shares.to(total.dtype) * weights.total
            log_ratio = (factor.mass[..., 0, :] / given).log().clamp(min=-LARGEST_EXPONENT)
            total = total + rho * (given * kl_density(log_ratio.where(given > 0, 0))).sum(-1)
    return total


def frozen_cost(inputs: Inputs, coupling: Coupling) -> Tensor:
    """<C, P> with its second derivatives. With no epsilon or rho, the plan stays where it is as the cost changes."""
    cost = inputs.cost.smooth()
    q, r = (factor.dense().to(cost.dtype) for factor in coupling.factors)
    return (q * (cost @ (r / coupling.g.mT.to(r.dtype).clamp(min=torch.finfo(r.dtype).tiny)))).sum((-2, -1))


@torch.no_grad()
def weight_gradients(
    inputs: Inputs, problem: Problem, coupling: Coupling, multipliers: Tensor | None, is_own: bool = False
) -> list[Tensor]:
    """Each side's, `(..., 1, n)`. Without `rho`, they are in the normalised weights.

    With no `multipliers`, both sides are one factor, and share each component's cost equally.
    """
    options, dtype, g = problem.options, problem.x.weights.dtype, coupling.g
    x, y = (factor.means(side.features).to(dtype) for factor, side in zip(coupling.factors, problem.sides, strict=True))
    fields = problem.fields((x, y))
    pay = (x * fields[0]).sum(-1, keepdim=True) - options.epsilon * options.g_is_free * g.log().to(dtype)
    if multipliers is None or (options.is_smooth and not options.is_papers):
        turn = 0 if multipliers is None else (multipliers[0] - multipliers[1]) / 2
        multipliers = torch.stack([pay / 2 + turn, pay / 2 - turn])
    sides = zip(problem.sides, coupling.factors, fields, multipliers, strict=True)
    potentials = [_potential(*side, options.epsilon) for side in sides]
    potentials = [_with_empty_bins(inputs, problem, coupling, potentials, multipliers, side, is_own) for side in (0, 1)]
    if options.balanced:
        return potentials

    # The potentials are right up to a shift between the sides, which must give both the plan's mass.
    def shift(side: int) -> Tensor:
        rho, shares = options.rhos[side], problem.sides[side].weights.to(g.dtype)
        exponents = (-potentials[side] / rho).clamp(-LARGEST_EXPONENT, LARGEST_EXPONENT)
        found = problem.total(shares * exponents.exp()) * inputs.weights[side].total[..., None]
        return rho * (found / g.sum(-2, keepdim=True)).log()

    side = min((0, 1), key=options.rhos.__getitem__)
    moved = shift(side) * (1 - 2 * side)
    return [worth(potentials[0] + moved, options.rhos[0]), worth(potentials[1] - moved, options.rhos[1])]


def _potential(side: Side, factor: Factor, field: Tensor, multipliers: Tensor, epsilon: float) -> Tensor:
    """The dual potential `(..., 1, n)`: each point's mean cost over its components, less their multipliers."""
    parts = []
    for points, shares in factor.tiles():
        costs = field[..., points] if side.features is None else field @ side.features[..., points]
        parts.append((shares * (costs - multipliers)).sum(-2, keepdim=True))
    f = torch.cat(parts, -1) + side.offsets + (epsilon * factor.entropies() if epsilon > 0 else 0)
    return f.to(widest_float(f.device))


def _with_empty_bins(
    inputs: Inputs,
    problem: Problem,
    coupling: Coupling,
    potentials: list[Tensor],
    multipliers: Tensor,
    side: int,
    is_own: bool,
) -> Tensor:
    """A point of weight 0 would join its cheapest component or, with rank to spare, have one to itself."""
    weights, other, pool = inputs.weights, 1 - side, problem.pool
    if (empty := weights[side].empty) is None:
        return potentials[side]
    # A point that is only padding may be very far.
    cost, partners = empty.cost.widened(), coupling.factors[other].dense() / coupling.g.mT
    # The multipliers are for the centred cost: give back what centring took from the other side.
    prices = multipliers[side].mT + pool.sum(problem.sides[other].offsets.to(partners.dtype) @ partners)
    if pool.group is None:
        costs = cost @ partners.to(cost.dtype)
    else:
        assert isinstance(cost, FactoredCost)
        rows, columns = cost.factors_about(pool.first(cost.tensors[1][..., :1, :])[0], *cost.tensors)
        costs = rows @ pool.sum(columns.mT @ partners.to(cost.dtype))
    f = (prices - costs).mT.where(coupling.is_alive, LOG_ZERO).amax(-2, keepdim=True).neg()
    if pool.group is None and fits_whole(cost.shape):
        is_padding = weights[other].shares[..., None, :] == 0
        alone = (cost.to_dense() - potentials[other]).masked_fill(is_padding, torch.inf).amin(-1)
        if is_own:  # it could stay where it is
            stay = cost.over(cost.tensors[0], cost.tensors[0]).to_dense().diagonal(dim1=-2, dim2=-1)
            alone = alone.minimum(stay / 2)
        points = torch.minimum(*(problem.total(each.weights.sign()) for each in problem.sides))
        f = alone[..., None, :].where(points < problem.options.rank, f)
    return f.to(potentials[side].dtype).nan_to_num(0, 0, 0).where(empty.mask[..., None, :], potentials[side])
