"""The Sinkhorn divergence: three solves at one epsilon."""

from dataclasses import replace

import torch

from torch_lot._device import widest_float
from torch_lot._inputs import Inputs, Weights
from torch_lot.solvers.outcome import Tick
from torch_lot.solvers.sinkhorn.epsilon import choose_epsilon, spread_of
from torch_lot.solvers.sinkhorn.solve import SinkhornOptions, Solved, solve


def solve_debiased(
    cross: Inputs, own: list[Inputs], options: SinkhornOptions, negative_type: bool, tick: Tick
) -> Solved:
    """L(x, y) - L(x, x) / 2 - L(y, y) / 2, with the potentials less their self terms' too."""
    symmetric = negative_type and options.penalties[0] == options.penalties[1]
    spread = spread_of(cross, options.epsilon)
    is_needed = options.epsilon is None or not symmetric
    own_spreads = [spread_of(inputs, options.epsilon) if is_needed else spread for inputs in own]
    epsilon = choose_epsilon(options.epsilon, spread, *own_spreads)
    x, y = (
        solve(inputs, options, epsilon, scale, tick, symmetric) for inputs, scale in zip(own, own_spreads, strict=True)
    )
    # For equal clouds the self terms' potentials are the answer, and the three terms cancel exactly.
    guess = x.centred_potentials[0], y.centred_potentials[1]
    values = x.outcome.term.value.detach(), y.outcome.term.value.detach()
    may_be_equal = (values[0] - values[1]).abs() <= 1e-3 * values[0].abs() + 1e-5 * spread[..., 0]
    solved = solve(
        cross, options, epsilon, spread, tick, guess=guess if not options.reads_host or may_be_equal.any() else None
    )

    # KL(P, a x b) grows with the product of the masses; Séjourné et al. (2019) add this to stay non-negative.
    extra = 0.0 if options.balanced else epsilon[..., 0] / 2 * (_mass(cross.a) - _mass(cross.b)).square()
    outcome = solved.outcome.debiased(x.outcome.term, y.outcome.term, extra)
    if symmetric:
        noise = 16 * torch.finfo(epsilon.dtype).eps * (spread + epsilon) + options.tolerance * epsilon
        outcome = outcome.without_negative_rounding(noise[..., 0])
    potentials = solved.potentials[0] - x.potentials[0], solved.potentials[1] - y.potentials[1]
    return replace(solved, outcome=outcome, potentials=potentials)


def _mass(weights: Weights) -> torch.Tensor:
    if weights.given is None:
        return weights.total[..., 0]
    return (weights.given * (weights.shares > 0)).sum(-1, dtype=widest_float(weights.given.device))
