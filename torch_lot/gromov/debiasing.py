"""L(x, y) - L(x, x) / 2 - L(y, y) / 2, where the self terms start from (Q, Q) and (R, R), and only descend.

At that start the squares, entropies and penalties cancel, and leave g^T (A' - B')^2 g, which is never negative.
"""

from dataclasses import replace
from functools import partial

import torch

from torch_lot._call.term import Term
from torch_lot._runtime.autograd import Gradients, Scale
from torch_lot.gromov import tuning
from torch_lot.gromov.objective import Distortion, Linear
from torch_lot.gromov.rounds import Round, Rounds
from torch_lot.low_rank.plan import LowRankPlan


def debiased(cross: Rounds, last: Round, term: Term) -> Term:
    linear_terms = [cross.linear and Linear(cross.linear.inputs.own(side), cross.linear.weight) for side in (0, 1)]
    options, solution, own = cross.options, last.result.solution(), []
    cancels, slack = options.rhos[0] == options.rhos[1], last.slack
    at_start = _at_start(last, term, linear_terms) if cancels else term
    # All that the self terms could then gain is the cross term's slack, which would push points that are in place.
    agree = at_start.value <= slack.maximum(options.tolerance * last.transport_cost)
    if cancels and agree:
        return at_start
    options = replace(options, rank=len(last.distortion.g))  # the other cloud may have capped it
    at_own_start = [
        Distortion(side, side, last.distortion.g, None).quadratic for side in (last.distortion.x, last.distortion.y)
    ]
    for side, linear in enumerate(linear_terms):
        space, factor = cross.spaces[side], last.result.coupling.factors[side]
        init = replace(solution, plan=LowRankPlan((factor, factor), last.result.coupling.g))
        rounds = partial(Rounds, (space, space), linear, cross.inputs, options, cross.tick)
        own.append(rounds().solve(init)[1])
        # The components that a collapsed cloud gives the other one coincide, and would never part.
        if at_own_start[1 - side] < tuning.COLLAPSED * at_own_start[side]:
            anew = rounds().solve(None)[1]
            own[side] = anew if anew.value < own[side].value else own[side]
    return term.debiased(own[0], own[1], slack if cancels else None)


def _at_start(last: Round, term: Term, linear_terms: list[Linear | None]) -> Term:
    x, y, g, _ = distortion = last.distortion
    differences = x.mean_costs - y.mean_costs
    linear = distortion.linear_term()
    for side, own in zip((x, y), linear_terms, strict=True):
        linear = linear if own is None else linear - own.total(side.distributions * g, side.distributions) / 2

    def differentiate(gradients: Gradients, scale: Scale) -> None:
        for side, sign in (x, 2), (y, -2):
            gradients.add_term(side.total(sign * g[:, None] * differences * g, has_squares=False), scale)
        gradients.add_term(linear, scale)
        for side in x, y:  # the value is at its least, 0
            side.space.weights.add_gradient(gradients, torch.zeros_like(side.marginal), scale, normalised=False)

    return term._replace(value=(g @ differences.square() @ g + linear.detach()).relu(), differentiate=differentiate)
