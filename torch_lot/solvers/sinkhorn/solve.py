"""Sinkhorn solves: one alone, or the three of a divergence at one epsilon."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.autograd import Gradients
from torch_lot._runtime.checks import as_number
from torch_lot._runtime.device import widest_float
from torch_lot._runtime.numbers import Number, any_holds, as_numbers
from torch_lot.solvers.inputs import Inputs, Weights
from torch_lot.solvers.options import SolverOptions
from torch_lot.solvers.sinkhorn import tuning
from torch_lot.solvers.sinkhorn.implicit import live_weights
from torch_lot.solvers.sinkhorn.problem import has_exact_spread, pose
from torch_lot.solvers.sinkhorn.schedule import solve_annealed, solve_symmetric
from torch_lot.solvers.sinkhorn.temperature import temperature_of
from torch_lot.solvers.sinkhorn.value import SinkhornResult
from torch_lot.solvers.term import Term, Tick
from torch_lot.solvers.tuning import NOISE


@dataclass(kw_only=True)
class SinkhornOptions(SolverOptions):
    """See `solve_sinkhorn` for what each one means."""

    CEILING = 5000
    FIXED_BUDGET = 100

    epsilon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.epsilon is not None:
            self.epsilon = as_number("epsilon", self.epsilon)


def _is_polished(inputs: Inputs, options: SinkhornOptions, epsilon: Tensor) -> bool:
    """With epsilon above rho, the entropy dwarfs what debiasing leaves, and each iteration halves the error."""
    entries = inputs.a.shares.shape[-1] * inputs.b.shares.shape[-1]
    if inputs.a.needs_gradient or inputs.b.needs_gradient or entries <= tuning.POLISHED_ENTRIES:
        return True
    return options.may_sync and not options.balanced and any_holds(epsilon >= min(options.rhos))


def solve(inputs: Inputs, options: SinkhornOptions, tick: Tick) -> SinkhornResult:
    with torch.no_grad():
        problem = pose(inputs, options)
        epsilon, (spread,), faults = temperature_of([inputs], [problem], options.epsilon, is_symmetric=False)
        fixed = solve_annealed(problem, epsilon, spread, _is_polished(inputs, options, epsilon), tick)
        return SinkhornResult(inputs, problem, fixed, faults=faults)


class Divergence(NamedTuple):
    """The solves of a Sinkhorn call: between the clouds and, if it is debiased, within each.

    `noise` is the error of their sum, if that is known to be non-negative. `size` is that of the numbers in it.
    """

    cross: SinkhornResult
    own: tuple[SinkhornResult, ...] = ()
    noise: Number | None = None
    size: Number = 0.0

    def debiased(self) -> Term:
        term, inputs = self.cross.term(), self.cross.inputs
        if not self.cross.problem.options.balanced:
            term = _with_mass_term(term, inputs.a, inputs.b, self.cross.fixed.epsilon)
        return term.debiased(self.own[0].term(), self.own[1].term(), self.noise)

    def potentials(self) -> list[Tensor]:
        return [f - self.own[side].potentials[side] if self.own else f for side, f in enumerate(self.cross.potentials)]


def solve_with_self_terms(
    inputs: list[Inputs], options: SinkhornOptions, negative_type: bool, tick: Tick
) -> Divergence:
    """From the `inputs` of (x, y), (x, x) and (y, y). All three have one epsilon."""
    is_symmetric, may_sync = negative_type and options.rhos[0] == options.rhos[1], options.may_sync
    with torch.no_grad():
        problems = [pose(each, options, is_symmetric and k > 0) for k, each in enumerate(inputs)]
        epsilon, spreads, faults = temperature_of(inputs, problems, options.epsilon, is_symmetric)
        polished = [_is_polished(each, options, epsilon) for each in inputs]
        if is_symmetric:
            found = solve_symmetric(problems[1:], epsilon, polished[1:], tick)
        else:
            found = [solve_annealed(problems[k], epsilon, spreads[k], polished[k], tick) for k in (1, 2)]
        own = [SinkhornResult(inputs[k], problems[k], found[k - 1], is_symmetric) for k in (1, 2)]
        # For equal clouds the self terms' potentials are the answer, and the three terms cancel exactly.
        x, y, last = as_numbers((own[0].value.unsqueeze(-1), own[1].value.unsqueeze(-1), epsilon), may_sync)
        may_be_equal, guess = abs(x - y) <= tuning.EQUAL_SPREADS * spreads[0] + tuning.EQUAL_VALUES * abs(x), None
        if len(spreads) == 3 and has_exact_spread(problems[1]):
            may_be_equal &= abs(spreads[1] - spreads[2]) <= tuning.EQUAL_VALUES * spreads[1]
        if not may_sync or any_holds(may_be_equal):
            guess = own[0].fixed.potentials()[0], own[1].fixed.potentials()[1]
        fixed = solve_annealed(problems[0], epsilon, spreads[0], polished[0], tick, guess)
        cross = SinkhornResult(inputs[0], problems[0], fixed, faults=faults)
    rounding, size = NOISE / 2 * torch.finfo(epsilon.dtype).eps, spreads[0]
    noise = rounding * size + (rounding + options.tolerance) * last
    if not options.balanced:  # the mass can be far from 1, and its own rounding is multiplied by epsilon
        size = (size + last) * as_numbers((cross.total_mass,), may_sync)[0]
    return Divergence(cross, (*own,), noise if is_symmetric else None, size)


def _with_mass_term(term: Term, a: Weights, b: Weights, epsilon: Tensor) -> Term:
    """KL(P, a x b) grows with the product of the masses. Séjourné et al. (2019) add this to stay non-negative."""
    excess = a.total.to(widest_float(epsilon.device)) - b.total

    def differentiate(gradients: Gradients, scale: Number) -> None:
        term.differentiate(gradients, scale)
        for side, sign in (a, 1), (b, -1):
            side.add_gradient(gradients, sign * epsilon * excess, scale, normalised=False)

    def model() -> Tensor:
        x, y = (live_weights(side, (side.shares * side.total).to(excess.dtype), False).sum(-1) for side in (a, b))
        return term.model() + epsilon[..., 0] / 2 * (x - y).square()

    value = term.value + (epsilon / 2 * excess.square())[..., 0]
    return term._replace(value=value, differentiate=differentiate, model=model)
