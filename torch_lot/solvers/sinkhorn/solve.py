"""One Sinkhorn solve, from checked inputs to its outcome."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_lot._autograd import gradient_only, outside_autograd
from torch_lot._inputs import Inputs
from torch_lot._options import SolverOptions, as_number
from torch_lot._records import cloned
from torch_lot.costs.lazy import LazyCost
from torch_lot.solvers.outcome import Outcome, Term, Tick
from torch_lot.solvers.sinkhorn import tuning
from torch_lot.solvers.sinkhorn.epsilon import choose_epsilon, spread_of
from torch_lot.solvers.sinkhorn.iteration import Fixed, Problem, iterate, iterate_symmetric
from torch_lot.solvers.sinkhorn.value import Pair, dual, plan_of, potentials_of, transport_cost_of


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


@dataclass(frozen=True)
class Solved:
    """`potentials` are in the caller's units; `centred_potentials` can start another solve."""

    outcome: Outcome
    potentials: Pair
    centred_potentials: Pair


def solve(
    inputs: Inputs,
    options: SinkhornOptions,
    epsilon: Tensor,
    spread: Tensor,
    tick: Tick,
    symmetric: bool = False,
    guess: Pair | None = None,
) -> Solved:
    """`symmetric` marks a cloud against itself under a cost of negative type. `guess` is tried as a start."""
    shares = inputs.a.shares, inputs.b.shares
    a, b = (
        side.shares if options.balanced else side.shares * side.total.to(epsilon.dtype) for side in (inputs.a, inputs.b)
    )
    is_polished = (
        inputs.a.needs_gradient or inputs.b.needs_gradient or a.shape[-1] * b.shape[-1] <= tuning.POLISHED_ENTRIES
    )
    with torch.no_grad():
        frozen = inputs.cost._map(Tensor.detach)
        centred = frozen._cached()._centred(*shares)
        problem = Problem(centred, a, b, epsilon, spread, options, is_polished)
        with outside_autograd():
            kernel, sweep, iterations = iterate_symmetric(problem, tick) if symmetric else iterate(problem, tick, guess)
        kernel.gibbs = cloned(kernel.gibbs)
        fixed = Fixed(kernel, cloned(sweep), iterations)
        # The plan keeps a lazy cost lazy, even if the solve had a dense copy of it.
        plan = plan_of(problem, fixed, frozen._less(*centred[1:]) if isinstance(frozen, LazyCost) else centred.cost)
        potentials = potentials_of(problem, fixed)
        value, weight_gradients = dual(problem, potentials)
    transport_cost = torch.full_like(value, torch.nan)
    # Only built-in costs are symmetric, so the points tell whether such a self term has a gradient.
    if not symmetric or (torch.is_grad_enabled() and inputs.cost._tensors[0].requires_grad):
        transport_cost = transport_cost_of(inputs, problem, fixed, plan, symmetric)
        value = value + gradient_only(transport_cost)
    for side, gradient in zip((inputs.a, inputs.b), weight_gradients, strict=True):
        if side.needs_gradient:
            value = value + side.gradient_term(gradient, options.balanced)
    error = fixed.sweep.error[..., 0]
    term = Term(value, error <= options.tolerance, error)
    outcome = Outcome(term, transport_cost, plan, fixed.iterations, error, epsilon[..., 0])
    return Solved(outcome, potentials, fixed.potentials())


def solve_plain(inputs: Inputs, options: SinkhornOptions, tick: Tick) -> Solved:
    spread = spread_of(inputs, options.epsilon)
    return solve(inputs, options, choose_epsilon(options.epsilon, spread), spread, tick)
