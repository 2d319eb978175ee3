"""Between a batch of low-rank solutions and its items."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_lot.solution import Solution
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.plan import LowRankPlan


def _plan(solution: Solution) -> LowRankPlan:
    assert isinstance(solution.plan, LowRankPlan)
    return solution.plan


def _shares(factor: Factor) -> Tensor:
    return factor.collected(factor.shares())


def item_of(solution: Solution, index: tuple[int, ...]) -> Solution:
    """As a warm start: only its plan is the item's."""
    plan = _plan(solution)
    x, y = (Factor((_shares(factor)[index],), factor.mass[index].nan_to_num(1.0)) for factor in plan.factors)
    multipliers = None if plan.multipliers is None else plan.multipliers.movedim(0, -3)[index]
    return replace(solution, plan=LowRankPlan((x, y), plan.g_column[index], multipliers))


def stacked(solutions: list[Solution], batch: torch.Size) -> Solution:
    def stack(tensors: list[Tensor]) -> Tensor:
        return torch.stack(tensors).view(*batch, *tensors[0].shape)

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
    return Solution(plan=plan.reporting_in(plans[0].result_dtype), iterations=iterations, history=None, **fields)
