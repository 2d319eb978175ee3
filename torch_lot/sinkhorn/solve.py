"""Sinkhorn's solves on clean inputs, for any cost: one alone, or the three of a divergence at one epsilon."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._call.inputs import Inputs, Weights
from torch_lot._call.term import Term, Tick, unseen
from torch_lot._runtime.autograd import Gradients, Scale
from torch_lot._runtime.device import widest_float
from torch_lot._runtime.records import Pair
from torch_lot._runtime.tuning import NOISE
from torch_lot.sinkhorn import gpu, native, reference, tuning
from torch_lot.sinkhorn.implicit import live_weights
from torch_lot.sinkhorn.options import Schedule, SinkhornOptions
from torch_lot.sinkhorn.problem import SinkhornProblem, pose, temperature_of
from torch_lot.sinkhorn.reference import FixedPoint
from torch_lot.sinkhorn.scales import require_resolved
from torch_lot.sinkhorn.value import SinkhornResult


def anneal(
    problem: SinkhornProblem, start: Pair, epsilon: Tensor, hottest: Tensor, schedule: Schedule, tick: Tick = unseen
) -> FixedPoint:
    """`reference.anneal`, on whichever backend takes it."""
    given = problem, start, epsilon, hottest, schedule, tick
    return gpu.anneal(*given) or native.anneal(*given) or reference.anneal(*given)


def _solved(
    inputs: Inputs, problem: SinkhornProblem, epsilon: Tensor, spread: Tensor, tick: Tick, guess: Pair | None = None
) -> FixedPoint:
    """`guess` is the start, at the last temperature, for the items that it nearly solves."""
    options, schedule = problem.options, problem.options.schedules[epsilon.dtype]
    is_small = problem.a.shape[-1] * problem.b.shape[-1] <= tuning.POLISHED_ENTRIES
    # With epsilon above rho, the entropy dwarfs what debiasing leaves, and each iteration halves the error.
    is_blurred = not options.balanced and (not options.may_sync or bool((epsilon >= min(options.rhos)).any()))
    if is_small or is_blurred or inputs.a.needs_gradient or inputs.b.needs_gradient:
        schedule = schedule._replace(goal=schedule.polished_goal)
    if problem.is_symmetric:
        schedule = schedule._replace(tolerance=schedule.goal, budget=schedule.self_budget, most_stages=0)
        return anneal(problem, (-problem.row, -problem.row), epsilon, epsilon, schedule, tick)
    f, g, hottest = torch.zeros_like(problem.a), torch.zeros_like(problem.b), tuning.HOTTEST * spread
    if guess is not None:
        error = anneal(problem, guess, epsilon, epsilon, schedule._replace(budget=1, most_stages=0)).sweep.error
        fits = error < tuning.GOOD_GUESS * options.tolerance
        f, g, hottest = guess[0].where(fits, f), guess[1].where(fits, g), epsilon.where(fits, hottest)
    return anneal(problem, (f, g), epsilon, hottest, schedule, tick)


def solve(inputs: Inputs, options: SinkhornOptions, tick: Tick) -> SinkhornResult:
    with torch.no_grad():
        problem = pose(inputs, options)
        epsilon, (spread,), faults = temperature_of([inputs], [problem])
        return SinkhornResult(inputs, problem, _solved(inputs, problem, epsilon, spread, tick), faults)


class Divergence(NamedTuple):
    """The solves of a Sinkhorn call: between the clouds and, if it is debiased, within each.

    `noise` is the error of their sum, if that is known to be non-negative. `size` is that of the numbers in it.
    """

    cross: SinkhornResult
    own: tuple[SinkhornResult, ...] = ()
    noise: Tensor | None = None
    size: Tensor | None = None

    def term(self) -> Term:
        term, inputs = self.cross.term(), self.cross.inputs
        if self.size is None:
            return term
        if not self.cross.problem.options.balanced:
            term = _with_mass_term(term, inputs.a, inputs.b, self.cross.fixed.epsilon)
        term = term.debiased(self.own[0].term(), self.own[1].term(), self.noise)
        require_resolved(inputs, term.value, self.size)
        return term

    def potentials(self) -> list[Tensor]:
        return [f - self.own[side].potentials[side] if self.own else f for side, f in enumerate(self.cross.potentials)]


def solve_with_self_terms(
    inputs: list[Inputs], options: SinkhornOptions, negative_type: bool, tick: Tick
) -> Divergence:
    """From the `inputs` of (x, y), (x, x) and (y, y). All three have one epsilon."""
    is_symmetric = negative_type and options.rhos[0] == options.rhos[1]
    with torch.no_grad():
        problems = [pose(each, options, is_symmetric and k > 0) for k, each in enumerate(inputs)]
        epsilon, spreads, faults = temperature_of(inputs, problems)
        spreads = spreads * (3 // len(spreads))
        own = [
            SinkhornResult(inputs[k], problems[k], _solved(inputs[k], problems[k], epsilon, spreads[k], tick))
            for k in (1, 2)
        ]
        # For equal clouds the self terms' potentials are the answer, and the three terms cancel exactly.
        x, y = (each.value.unsqueeze(-1) for each in own)
        may_be_equal = (x - y).abs() <= tuning.EQUAL_SPREADS * spreads[0] + tuning.EQUAL_VALUES * x.abs()
        if inputs[0].cost.is_factored:
            may_be_equal &= (spreads[1] - spreads[2]).abs() <= tuning.EQUAL_VALUES * spreads[1]
        guess = own[0].fixed.potentials()[0], own[1].fixed.potentials()[1]
        is_tried = not options.may_sync or bool(may_be_equal.any())
        fixed = _solved(inputs[0], problems[0], epsilon, spreads[0], tick, guess if is_tried else None)
        cross = SinkhornResult(inputs[0], problems[0], fixed, faults)
    rounding, size = NOISE / 2 * torch.finfo(epsilon.dtype).eps, spreads[0]
    noise = rounding * size + (rounding + options.tolerance) * epsilon
    if not options.balanced:  # the mass can be far from 1, and its own rounding is multiplied by epsilon
        size = (size + epsilon) * cross.total_mass
    return Divergence(cross, (*own,), noise if is_symmetric else None, size)


def _with_mass_term(term: Term, a: Weights, b: Weights, epsilon: Tensor) -> Term:
    """KL(P, a x b) grows with the product of the masses. Séjourné et al. (2019) add this to stay non-negative."""
    excess = a.total.to(widest_float(epsilon.device)) - b.total

    def differentiate(gradients: Gradients, scale: Scale) -> None:
        term.differentiate(gradients, scale)
        for side, sign in (a, 1), (b, -1):
            side.add_gradient(gradients, sign * epsilon * excess, scale, normalised=False)

    def model() -> Tensor:
        x, y = (live_weights(side, (side.shares * side.total).to(excess.dtype), False).sum(-1) for side in (a, b))
        return term.model() + epsilon[..., 0] / 2 * (x - y).square()

    value = term.value + (epsilon / 2 * excess.square())[..., 0]
    return term._replace(value=value, differentiate=differentiate, model=model)
