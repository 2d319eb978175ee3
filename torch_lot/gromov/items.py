"""Between a batch and its items, for a solver that takes one at a time."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_lot._call.inputs import EmptyBins, Inputs, Weights
from torch_lot._call.term import Term
from torch_lot._runtime.autograd import Gradients
from torch_lot.low_rank.factor import Factor
from torch_lot.low_rank.plan import LowRankPlan
from torch_lot.solution import Solution


def _plan(solution: Solution) -> LowRankPlan:
    assert isinstance(solution.plan, LowRankPlan)
    return solution.plan


def _shares(factor: Factor) -> Tensor:
    return factor.collected(factor.shares())


def inputs_at(inputs: Inputs, index: tuple[int, ...]) -> Inputs:
    def at(tensor: Any) -> Any:
        return None if tensor is None else tensor[index]

    def weights_at(side: Weights) -> Weights:
        empty = side.empty and EmptyBins(side.empty.cost.map(at), at(side.empty.mask), at(side.empty.points))
        return Weights(at(side.shares), at(side.total), at(side.given), empty)

    own = inputs._replace(a=weights_at(inputs.a), b=weights_at(inputs.b), valid=at(inputs.valid))
    return own.over(inputs.source.map(at))


def differentiated(term: Term, valid: Tensor) -> Term:
    """An item's term, with its gradient in the graph of its value, and nothing else of its solve."""
    gradients = Gradients()
    if torch.is_grad_enabled():
        term.differentiate(gradients, 1.0)
    return Term(gradients.attach(term.value, valid), term.converged, term.residual.to(term.value), lambda *_: None)


def _stack(tensors: list[Tensor], batch: torch.Size) -> Tensor:
    return torch.stack(tensors).view(batch + tensors[0].shape)


def stacked_terms(terms: list[Term], batch: torch.Size) -> Term:
    """Of terms that are `differentiated`."""
    value, converged = _stack([term.value for term in terms], batch), _stack([term.converged for term in terms], batch)
    residual = _stack([term.residual for term in terms], batch)
    return Term(value.detach(), converged, residual, lambda gradients, scale: gradients.add_term(value, scale))


def solution_at(solution: Solution, index: tuple[int, ...]) -> Solution:
    """As a warm start: only its plan is the item's."""
    plan = _plan(solution)
    x, y = (Factor((_shares(factor)[index],), factor.mass[index].nan_to_num(1.0)) for factor in plan.factors)
    multipliers = None if plan.multipliers is None else plan.multipliers.movedim(0, -3)[index]
    return replace(solution, plan=LowRankPlan((x, y), plan.g_column[index], multipliers))


def stacked_solutions(solutions: list[Solution], batch: torch.Size) -> Solution:
    if not batch:
        return solutions[0]
    stack = partial(_stack, batch=batch)
    plans = [_plan(solution) for solution in solutions]
    x, y = (
        Factor((stack([_shares(factor) for factor in side]),), stack([factor.mass for factor in side]))
        for side in zip(*(plan.factors for plan in plans), strict=True)
    )
    multipliers = stack([plan.multipliers for plan in plans if plan.multipliers is not None]).movedim(-3, 0)
    plan = LowRankPlan((x, y), stack([plan.g_column for plan in plans]), multipliers)
    names = "value", "transport_cost", "converged", "marginal_error", "epsilon"
    fields = {name: stack([getattr(solution, name) for solution in solutions]) for name in names}
    iterations = max(solution.iterations for solution in solutions)
    return Solution(plan=plan, iterations=iterations, history=None, **fields)
