"""No result is worse than the *trivial* plan or, with `rho`, than that of the strict problem.

The trivial plan is the independent one or, if both sides are relaxed, the empty one.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_lot._runtime.numbers import Number
from torch_lot._runtime.records import select
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.logits import kl_density
from torch_lot.solvers.low_rank.pairing import Factors
from torch_lot.solvers.low_rank.problem import LowRankProblem, common_mass


def trivial_value(inputs: Inputs, problem: LowRankProblem, mean_cost: Number) -> Number:
    """Its transport cost plus marginal penalties, `(..., 1, 1)`. The independent plan costs `mean_cost`."""
    if problem.options.balanced:
        return mean_cost
    totals = [side.total[..., None].to(problem.floor.dtype) for side in inputs.weights]
    if problem.x.is_relaxed and problem.y.is_relaxed:
        return problem.x.rho * totals[0] + problem.y.rho * totals[1]
    free, mass = totals if problem.x.is_relaxed else totals[::-1]
    return mass * mean_cost + min(problem.options.rhos) * (mass * (mass / free).log() - mass + free)


def trivial_where(items: Tensor, inputs: Inputs, problem: LowRankProblem, factors: Factors) -> Factors:
    """`factors`, with the trivial plan for the batch `items`."""
    hard = [side.total for side, rho in zip(inputs.weights, problem.options.rhos, strict=True) if math.isinf(rho)]
    # The empty plan keeps a trace of mass, so that its g can still be divided by.
    mass = 1 if problem.options.balanced else hard[0][..., None] if hard else tuning.EMPTY**2

    def trivial(factor: Factor, weights: Tensor) -> Factor:
        first, *logits = factor.source
        source = (first, *(each.masked_fill(items, 0) for each in logits))
        source = source if logits else (first.masked_fill(items, 1 / problem.rank),)
        return replace(
            factor, source=source, mixing=None, mass=torch.where(items, (mass * weights).to(weights.dtype), factor.mass)
        )

    return trivial(factors[0], problem.x.weights), trivial(factors[1], problem.y.weights)


def strict_value(inputs: Inputs, problem: LowRankProblem, cost: Tensor) -> Tensor:
    """Cost plus penalties of a plan that meets both marginals in proportion, at this `cost` for a unit of mass."""
    mass = common_mass(inputs, problem.options).to(cost.dtype)
    sides = zip(problem.sides, (inputs.a.total[..., None], inputs.b.total[..., None]), strict=True)
    return mass * cost + sum(
        side.rho * total * kl_density((mass / total).log()) for side, total in sides if side.is_relaxed
    )


def factors_where(items: Tensor, chosen: Factors, others: Factors, scale: Number = 1) -> Factors:
    """`chosen`, with their mass times `scale`, for the batch `items`."""

    def merged(ours: Factor, theirs: Factor) -> Factor:
        is_alike = len(ours.source) == len(theirs.source)
        sources = (ours.source, theirs.source) if is_alike else ((ours.shares(),), (theirs.shares(),))
        mass = (scale * ours.mass).where(items, theirs.mass)
        return replace(ours, source=select(items, *sources), mass=mass, mixing=None)

    return merged(chosen[0], others[0]), merged(chosen[1], others[1])
