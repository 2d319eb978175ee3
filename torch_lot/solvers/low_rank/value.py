"""From the last iterate to its factors, the whole objective, and its gradient in the weights."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_lot._runtime.autograd import Gradients
from torch_lot._runtime.device import fits_whole, widest_float
from torch_lot._runtime.numbers import Number
from torch_lot._runtime.tuning import LARGEST_EXPONENT
from torch_lot.costs.factored import FactoredCost
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.logits import kl_density, log_mass_ratio, softmax
from torch_lot.solvers.low_rank.mirror import Iterate
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.pairing import Factors, Pairing
from torch_lot.solvers.low_rank.problem import LowRankProblem, common_mass
from torch_lot.solvers.low_rank.projections import Projected, logits_of, relaxations_of
from torch_lot.solvers.low_rank.side import Side
from torch_lot.solvers.term import Term, worth


def factors_of(inputs: Inputs, problem: LowRankProblem, point: Projected) -> Factors:
    """The factors at `point` in the caller's units of mass, with one total mass but not yet rounded."""
    logits, masses = logits_of(problem, point, point.correction), [side.weights for side in problem.sides]
    if not problem.options.balanced:
        wide, scale = widest_float(point.g.device), common_mass(inputs, problem.options)
        masses = [mass.to(wide) * scale for mass in masses]
        relaxations = relaxations_of(problem, point.sharpness, point.tilt)
        for side, mass, whole, relaxation in zip(problem.sides, masses, logits, relaxations, strict=True):
            for run, tile in whole.tiles() if side.is_relaxed else ():
                log_totals = problem.backend[softmax](tile, with_totals=True)[1]
                assert log_totals is not None
                mass[..., run] *= log_mass_ratio(side, log_totals, relaxation, run).to(wide).exp()
        shift = _equalising_shift(problem, *masses)
        masses = [(masses[0] / (shift / problem.x.rho).exp()), (masses[1] * (shift / problem.y.rho).exp())]
    x, y = (
        Factor.from_logits(side, mass.to(point.g.dtype), problem.pool, problem.backend)
        for side, mass in zip(logits, masses, strict=True)
    )
    return x, y


def _equalising_shift(problem: LowRankProblem, mass_x: Tensor, mass_y: Tensor) -> Tensor:
    """The cost to add to x's potential, and take from y's, that gives both sides one total mass."""
    total_x, total_y = problem.pool.sum_all(mass_x.sum(-1, keepdim=True), mass_y.sum(-1, keepdim=True))
    return (total_x / total_y).log() / (1 / problem.x.rho + 1 / problem.y.rho)


def term_of(
    inputs: Inputs,
    problem: LowRankProblem,
    pairing: Pairing,
    converged: Number,
    residual: Number,
    potentials: Callable[[], tuple[Sequence[Tensor], Tensor]],
    is_own: bool = False,
) -> Term:
    """The whole objective. Should the weights need a gradient, `potentials` gives each side's, and the multipliers."""
    options, weights = problem.options, inputs.weights

    def differentiate(gradients: Gradients, scale: Number) -> None:
        pairing.differentiate(gradients, scale)
        if any(side.needs_gradient for side in weights):
            with torch.no_grad():
                found = weight_gradients(inputs, problem, pairing, *potentials(), is_own)
            for side, f in zip(weights, found, strict=True):
                side.add_gradient(gradients, f[..., 0, :], scale, options.balanced, inputs.pool)

    def model() -> Tensor:
        """With no epsilon or rho, the optimal plan is a vertex, and stays where it is as the cost changes."""
        cost = inputs.cost.smooth()
        q, r = (factor.dense().to(cost.dtype) for factor in pairing.factors)
        return (q * (cost @ (r / pairing.g.mT.to(r.dtype).clamp(min=torch.finfo(r.dtype).tiny)))).sum((-2, -1))

    value = pairing.transport_cost
    value = value + _penalties(inputs, pairing, options) if options.is_smooth else value
    return Term(value, converged, (residual,), differentiate, model=model)


def weight_gradients(
    inputs: Inputs,
    problem: LowRankProblem,
    pairing: Pairing,
    potentials: Sequence[Tensor],
    multipliers: Tensor,
    is_own: bool,
) -> list[Tensor]:
    """Each side's, `(..., 1, n)`. Without `rho`, they are in the normalised weights."""
    found = with_empty_bins(inputs, problem, pairing, potentials, multipliers, is_own)
    return found if problem.options.balanced else _relaxed_gradients(inputs, problem, found)


def _penalties(inputs: Inputs, pairing: Pairing, options: LowRankOptions) -> Tensor:
    """The entropy and marginal terms of the objective, which do not depend on the cost."""
    g, local = pairing.g, marginal_penalties(inputs, pairing, options)
    for factor in pairing.factors if options.epsilon > 0 else ():
        local += options.epsilon * (factor.mass * (entropies(factor).to(g.dtype) - 1)).sum((-2, -1))
    of_g = options.epsilon * (torch.xlogy(g, g) - g).sum((-2, -1)) if options.g_is_free else 0
    return inputs.pool.sum(local) + of_g


def marginal_penalties(inputs: Inputs, pairing: Pairing, options: LowRankOptions) -> Tensor:
    """rho KL(mass, weights) for both sides, over this process's points."""
    total = torch.zeros_like(pairing.transport_cost)
    for factor, weights, rho in zip(pairing.factors, inputs.weights, options.rhos, strict=True):
        if math.isfinite(rho):
            given = weights.shares.to(total.dtype) * weights.total
            log_ratio = (factor.mass[..., 0, :] / given).log().clamp(min=-LARGEST_EXPONENT)
            total += rho * (given * kl_density(log_ratio.where(given > 0, 0))).sum(-1)
    return total


def entropies(factor: Factor) -> Tensor:
    """Each point's mean of log Q over its shares, `(..., 1, n)`."""
    mixed = (factor.collected(shares) for _, shares in factor.tiles())
    of_shares = torch.cat([torch.xlogy(shares, shares).sum(-2, keepdim=True) for shares in mixed], -1)
    return of_shares + factor.mass.where(factor.mass > 0, 1).log()


def potential(side: Side, factor: Factor, gradient: Tensor, multipliers: Tensor, epsilon: float) -> Tensor:
    """The dual potential `(..., 1, n)`: each point's mean cost over its components, less their multipliers."""
    parts = []
    for run, shares in factor.tiles():
        costs = gradient[..., run] if side.features is None else gradient @ side.features[..., run]
        parts.append((shares * (costs - multipliers)).sum(-2, keepdim=True))
    f = torch.cat(parts, -1) + side.offsets + (epsilon * entropies(factor) if epsilon > 0 else 0)
    return f.to(widest_float(f.device))


def potentials_at(problem: LowRankProblem, iterate: Iterate, factors: Factors) -> tuple[list[Tensor], Tensor]:
    """Each side's `potential`, and the multipliers that they are for."""
    slope, multipliers = iterate.slope, iterate.multipliers
    sides = zip(problem.sides, factors, (slope.gradient_x, slope.gradient_y), multipliers, strict=True)
    return [potential(*side, problem.options.epsilon) for side in sides], multipliers


def _relaxed_gradients(inputs: Inputs, problem: LowRankProblem, potentials: Sequence[Tensor]) -> list[Tensor]:
    """rho (1 - mass / weight), from potentials that are right up to a shift between the sides."""
    # The offsets stood in for all three entropies at unit mass; the factors now carry two of them.
    f, g = (side - problem.options.epsilon * common_mass(inputs, problem.options).log() for side in potentials)
    masses = (
        side.weights * given.total[..., None] * (-h / side.rho).clamp(-LARGEST_EXPONENT, LARGEST_EXPONENT).exp()
        for side, given, h in zip(problem.sides, inputs.weights, (f, g), strict=True)
    )
    shift = _equalising_shift(problem, *masses)
    return [worth(f + shift, problem.x.rho), worth(g - shift, problem.y.rho)]


@torch.no_grad()
def with_empty_bins(
    inputs: Inputs,
    problem: LowRankProblem,
    pairing: Pairing,
    potentials: Sequence[Tensor],
    multipliers: Tensor,
    is_own: bool,
) -> list[Tensor]:
    """A point of weight 0 would join its cheapest component or, with rank to spare, have one to itself."""
    found, weights = list(potentials), inputs.weights
    for side, other in (0, 1), (1, 0):
        if (empty := weights[side].empty) is None:
            continue
        # A point that is only padding may be very far.
        cost, partners = empty.cost.widened(), pairing.factors[other].dense() / pairing.g.mT
        # The multipliers are for the centred cost: give back what centring took from the other side.
        prices = multipliers[side].mT + problem.pool.sum(problem.sides[other].offsets.to(partners.dtype) @ partners)
        if problem.pool.group is None:
            costs = cost @ partners.to(cost.dtype)
        else:
            assert isinstance(cost, FactoredCost)
            rows, columns = cost.factors_about(problem.pool.first(cost.tensors[1][..., :1, :])[0], *cost.tensors)
            costs = rows @ problem.pool.sum(columns.mT @ partners.to(cost.dtype))
        f = problem.shut((prices - costs).mT).amax(-2, keepdim=True).neg()
        if problem.alive is not None and problem.pool.group is None and fits_whole(cost.shape):
            block = cost.to_dense()
            alone = (
                (block - potentials[other]).masked_fill(weights[other].shares[..., None, :] == 0, torch.inf).amin(-1)
            )
            if is_own:  # it could stay where it is
                stay = cost.over(cost.tensors[0], cost.tensors[0]).to_dense().diagonal(dim1=-2, dim2=-1)
                alone = alone.minimum(stay / 2)
            f = alone[..., None, :].where(problem.alive.sum(-2, keepdim=True) < problem.options.rank, f)
        found[side] = f.to(found[side].dtype).nan_to_num(0, 0, 0).where(empty.mask[..., None, :], found[side])
    return found
