"""From the last iterate to a feasible plan, and from a plan to its differentiable objective."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._device import widest_float
from torch_lot._inputs import Inputs
from torch_lot.costs.factored import FactoredCost
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.logits import kl_density
from torch_lot.solvers.low_rank.mirror import Iterate
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.problem import Pair, Problem, common_mass
from torch_lot.solvers.low_rank.projections import logits_of
from torch_lot.solvers.low_rank.side import Side

Factors = tuple[Factor, Factor]


class Pairing(NamedTuple):
    """Rounded factors and their differentiable <C, P>. For a factored cost, also the factors' `means`."""

    factors: Factors
    g: Tensor
    transport_cost: Tensor
    marginal_error: Tensor
    means: Pair
    origin: Tensor | None


@torch.no_grad()
def factors_of(inputs: Inputs, problem: Problem, iterate: Iterate) -> Factors:
    """The factors at `iterate` in the caller's units of mass, with one total mass but not yet rounded."""
    built = [
        Factor.from_logits(logits, correction, tilt)
        for logits, correction, tilt in zip(
            logits_of(problem, iterate.kernel), iterate.correction, (iterate.tilt, -iterate.tilt), strict=True
        )
    ]
    if problem.options.balanced:
        return built[0][0], built[1][0]
    wide = widest_float(iterate.g.device)
    scale = common_mass(inputs, problem.options)[..., None]
    masses = [
        side.weights.to(wide) * scale * (1 if log_ratio is None else log_ratio.to(wide).exp())
        for side, (_, log_ratio) in zip(problem.sides, built, strict=True)
    ]
    shift = _equalising_shift(problem, *masses)
    x, y = (
        replace(factor, mass=(mass * (sign * shift / side.rho).exp()).to(iterate.g.dtype))
        for (factor, _), mass, side, sign in zip(built, masses, problem.sides, (-1, 1), strict=True)
    )
    return x, y


def _equalising_shift(problem: Problem, mass_x: Tensor, mass_y: Tensor) -> Tensor:
    """The cost to add to x's potential, and take from y's, that gives both sides one total mass."""
    total_x, total_y = (problem.pool.sum(mass.sum(-1, keepdim=True)) for mass in (mass_x, mass_y))
    return (total_x / total_y).log() / (1 / problem.x.rho + 1 / problem.y.rho)


def _common_g(sums: Pair, floor: Tensor) -> Tensor:
    g = (sums[0] + sums[1]) / 2
    mass = g.sum(-2, keepdim=True)
    floor = floor * mass.clamp(max=1)
    room = (g - floor).clamp(min=0)
    spare = (mass - floor.sum(-2, keepdim=True)).clamp(min=0)
    return floor + room * spare / room.sum(-2, keepdim=True).clamp(min=torch.finfo(g.dtype).tiny)


def _factor_moments(cost: FactoredCost, factors: Factors, origin: Tensor) -> list[Tensor]:
    """Q^T [A, 1] and R^T [B, 1] before mixing, in one pass if Q is R."""
    if factors[0] is not factors[1]:
        return [
            factor.lifted_moments(partial(cost._lift, side), origin, cost._tensors[side])
            for side, factor in enumerate(factors)
        ]

    def lift_both(origin: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return torch.cat([cost._lift(0, origin, left), cost._lift(1, origin, right)], -1)

    moments = factors[0].lifted_moments(lift_both, origin, *cost._tensors)
    return [torch.cat([half, moments[..., -1:]], -1) for half in moments[..., :-1].chunk(2, -1)]


def round_and_pair(inputs: Inputs, factors: Factors, floor: Tensor) -> Pairing:
    """Round both factors onto one g, and pair them with the cost.

    Factors of the cost are summed in float64: <C, P> is a small difference of large terms when clusters are
    tight or far from the origin.
    """
    cost, wide = inputs.cost, widest_float(floor.device)
    origin = None
    if isinstance(cost, FactoredCost):
        origin = inputs.pool.sum(inputs.a.shares[..., None, :] @ cost._left.detach()).to(wide)
        raw = _factor_moments(cost, factors, origin)
        sums = raw[0][..., -1:].detach(), raw[1][..., -1:].detach()
    else:
        raw = [(factor.source[0] * factor.mass).to(wide) for factor in factors]
        sums = raw[0].sum(-1, keepdim=True), raw[1].sum(-1, keepdim=True)
    g = _common_g(sums, floor.to(wide))
    x, y = factors[0].rounded(sums[0], g), factors[1].rounded(sums[1], g)
    marginals = x.mixing.mT @ sums[0], y.mixing.mT @ sums[1]
    means = x.mixing.mT @ raw[0] / marginals[0], y.mixing.mT @ raw[1] / marginals[1]
    if origin is None:
        within = (cost @ means[1].to(cost.dtype).mT).mT * means[0]
    else:
        means = means[0][..., :-1], means[1][..., :-1]
        within = means[0] * means[1]
    error = ((marginals[0] - g).abs() + (marginals[1] - g).abs()).sum((-2, -1)) / g.sum((-2, -1))
    return Pairing((x, y), g, (g * within).sum((-2, -1)), error, means, origin)


@torch.no_grad()
def penalties(inputs: Inputs, pairing: Pairing, options: LowRankOptions) -> Tensor | float:
    """The entropy and marginal terms of the objective, which do not depend on the cost."""
    total: Tensor | float = 0.0
    g, pool = pairing.g, inputs.pool
    if options.epsilon > 0:
        entropy = (g * (g.log() - 1)).sum((-2, -1)) if options.g_is_free else 0
        for factor in pairing.factors:
            per_point = _entropies(factor).to(g.dtype) - 1
            entropy = entropy + pool.sum((factor.mass * per_point).sum((-2, -1)))
        total = options.epsilon * entropy
    if options.balanced:
        return total
    for factor, weights, rho in zip(pairing.factors, (inputs.a, inputs.b), options.penalties, strict=True):
        if math.isfinite(rho):
            wanted = weights.shares.to(g.dtype) * weights.total
            log_ratio = (factor.mass[..., 0, :] / wanted).log().clamp(min=-700).where(wanted > 0, 0)
            total = total + rho * pool.sum((wanted * kl_density(log_ratio)).sum(-1))
    return total


def _entropies(factor: Factor) -> Tensor:
    """Each point's mean of log Q over its shares, `(..., 1, n)`."""
    mixing = factor.mixing.to(factor.mass.dtype).mT
    mixed = (mixing @ shares for (shares,) in factor.tiles())
    entropies = torch.cat([torch.xlogy(shares, shares).sum(-2, keepdim=True) for shares in mixed], -1)
    return entropies + factor.mass.where(factor.mass > 0, 1).log()


@torch.no_grad()
def potential(side: Side, factor: Factor, gradient: Tensor, multipliers: Tensor, epsilon: float) -> Tensor:
    """The dual potential `(..., 1, n)`: each point's mean cost over its components, less their multipliers."""
    if side.features is None:
        costs = (factor.source[0] * (gradient - multipliers)).sum(-2, keepdim=True)
    else:
        tiles = factor.tiles(side.features)
        costs = torch.cat(
            [(shares * (gradient @ part - multipliers)).sum(-2, keepdim=True) for shares, part in tiles], -1
        )
    return costs + side.offsets + (epsilon * _entropies(factor) if epsilon > 0 else 0)


def weight_terms(inputs: Inputs, problem: Problem, iterate: Iterate, factors: Factors) -> Tensor | float:
    """Zero, with the objective's gradient in the weights."""
    options, weights = problem.options, (inputs.a, inputs.b)
    if not any(side.needs_gradient for side in weights):
        return 0.0
    gradients = iterate.gradient_x, iterate.gradient_y
    potentials = [
        potential(*parts, options.epsilon).to(widest_float(iterate.g.device))
        for parts in zip(problem.sides, factors, gradients, iterate.multipliers, strict=True)
    ]
    if not options.balanced:
        # The offsets stood in for all three entropies at unit mass; the factors now carry two of them.
        potentials = [f - options.epsilon * common_mass(inputs, options).log()[..., None] for f in potentials]
        masses = (
            side.weights * given.total[..., None] * (-f / side.rho).clamp(-600, 600).exp()
            for side, given, f in zip(problem.sides, weights, potentials, strict=True)
        )
        shift = _equalising_shift(problem, *masses)
        potentials = [
            -side.rho * (-f / side.rho).clamp(max=600).expm1() if side.is_relaxed else f
            for side, f in zip(problem.sides, (potentials[0] + shift, potentials[1] - shift), strict=True)
        ]
    return sum(
        side.gradient_term(f[..., 0, :], options.balanced, inputs.pool)
        for side, f in zip(weights, potentials, strict=True)
        if side.needs_gradient
    )
