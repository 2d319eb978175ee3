"""Sinkhorn solves: one alone, or the three of a divergence at one epsilon."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_lot._frontend.checks import as_number
from torch_lot._frontend.inputs import Inputs, Weights
from torch_lot._frontend.options import SolverOptions
from torch_lot._runtime.autograd import Gradients
from torch_lot._runtime.device import widest_float
from torch_lot.solvers.sinkhorn import tuning
from torch_lot.solvers.sinkhorn.implicit import live_weights
from torch_lot.solvers.sinkhorn.problem import has_exact_spread, pose
from torch_lot.solvers.sinkhorn.schedule import average, cool
from torch_lot.solvers.sinkhorn.temperature import temperature_of
from torch_lot.solvers.sinkhorn.value import SinkhornResult
from torch_lot.solvers.term import Term, Tick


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


def _is_polished(inputs: Inputs) -> bool:
    entries = inputs.a.shares.shape[-1] * inputs.b.shares.shape[-1]
    return inputs.a.needs_gradient or inputs.b.needs_gradient or entries <= tuning.POLISHED_ENTRIES


def solve(inputs: Inputs, options: SinkhornOptions, tick: Tick) -> SinkhornResult:
    is_polished = _is_polished(inputs)
    with torch.no_grad():
        problem = pose(inputs, options)
        epsilon, (spread,), faults = temperature_of([inputs], [problem], options.epsilon, is_symmetric=False)
        return SinkhornResult(inputs, problem, cool(problem, epsilon, spread, is_polished, tick), faults=faults)


def solve_debiased(
    inputs: list[Inputs], options: SinkhornOptions, negative_type: bool, tick: Tick
) -> tuple[Term, list[SinkhornResult]]:
    """L(x, y) - L(x, x) / 2 - L(y, y) / 2, and its three solves, from their `inputs` in that order."""
    is_symmetric = negative_type and options.rhos[0] == options.rhos[1]
    polished = [_is_polished(each) for each in inputs]
    with torch.no_grad():
        problems = [pose(each, options, is_symmetric and k > 0) for k, each in enumerate(inputs)]
        epsilon, spreads, faults = temperature_of(inputs, problems, options.epsilon, is_symmetric)
        spread = spreads[0]
        results = []
        for k in 1, 2:
            if is_symmetric:
                fixed = average(problems[k], epsilon, polished[k], tick)
            else:
                fixed = cool(problems[k], epsilon, spreads[k], polished[k], tick)
            results.append(SinkhornResult(inputs[k], problems[k], fixed, is_symmetric))
        own_x, own_y = (result.term() for result in results)

        # For equal clouds the self terms' potentials are the answer, and the three terms cancel exactly.
        allowed = (tuning.EQUAL_SPREADS * spread.squeeze(-1)).add(own_x.value.abs(), alpha=tuning.EQUAL_VALUES)
        may_be_equal, guess = (own_x.value - own_y.value).abs() <= allowed, None
        if len(spreads) == 3 and has_exact_spread(problems[1]):
            may_be_equal &= ((spreads[1] - spreads[2]).abs() <= tuning.EQUAL_VALUES * spreads[1]).squeeze(-1)
        if not options.reads_host or may_be_equal.any():
            guess = results[0].fixed.potentials()[0], results[1].fixed.potentials()[1]
        cross = SinkhornResult(
            inputs[0], problems[0], cool(problems[0], epsilon, spread, polished[0], tick, guess), faults=faults
        )
        term = cross.term()
    if not options.balanced:
        term = _with_mass_term(term, inputs[0].a, inputs[0].b, epsilon)
    rounding = tuning.NOISE / 2 * torch.finfo(epsilon.dtype).eps
    noise = (rounding * spread).add_(epsilon, alpha=rounding + options.tolerance).squeeze(-1)
    return term.debiased(own_x, own_y, noise if is_symmetric else None), [cross, *results]


def _with_mass_term(term: Term, a: Weights, b: Weights, epsilon: Tensor) -> Term:
    """KL(P, a x b) grows with the product of the masses. Séjourné et al. (2019) add this to stay non-negative."""
    excess = a.total.to(widest_float(epsilon.device)) - b.total

    def differentiate(gradients: Gradients, scale: Tensor) -> None:
        term.differentiate(gradients, scale)
        for side, sign in (a, 1), (b, -1):
            if side.needs_gradient:
                side.add_gradient(gradients, sign * epsilon * excess, scale[..., 0], normalised=False)

    def model() -> Tensor:
        x, y = (live_weights(side, (side.shares * side.total).to(excess.dtype), False).sum(-1) for side in (a, b))
        return term.model() + epsilon[..., 0] / 2 * (x - y).square()

    value = term.value + (epsilon / 2 * excess.square())[..., 0]
    return term._replace(value=value, differentiate=differentiate, model=model)
