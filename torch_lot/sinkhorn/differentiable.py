"""A Sinkhorn plan whose results are differentiable in the points, the weights and the cost."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_lot._call.inputs import Inputs
from torch_lot._runtime.autograd import gradient_only
from torch_lot._runtime.records import Pair
from torch_lot.costs import tiling
from torch_lot.costs.operators import CostOperator
from torch_lot.sinkhorn.implicit import Implicit, entries, sums
from torch_lot.sinkhorn.plan import SinkhornExtension, SinkhornPlan
from torch_lot.sinkhorn.value import SinkhornResult
from torch_lot.solution import Placement, Plan, Solution


@dataclass(frozen=True, eq=False, repr=False)
class DifferentiablePlan(Plan):
    """The `frozen` plan, and for each side the live tensors of an `Implicit`. It is pickled as the frozen one."""

    frozen: SinkhornPlan
    cost: CostOperator
    rows: tuple[Tensor, ...]
    logs: tuple[Tensor, ...]
    masses: tuple[Tensor, ...]
    extensions: tuple[SinkhornExtension, ...]
    duals: tuple[Tensor, ...]

    @property
    def marginals(self) -> Pair:
        return self.masses[0], self.masses[1]

    def row_means(self, v: Tensor) -> Tensor:
        found = sums(self.cost, self.rows[0], self.logs[1], v)
        return (found[..., 1:] / found[..., :1].clamp(min=torch.finfo(v.dtype).tiny)).to(v.dtype)

    def entries(self) -> Tensor:
        matrix, mass = entries(self.cost.to_dense(), self.rows[0], self.logs[1][..., None]), self.masses[0][..., None]
        return (matrix * (mass / matrix.sum(-1, keepdim=True).clamp(min=torch.finfo(mass.dtype).tiny))).to(mass.dtype)

    def placement(self, v: Tensor | None) -> Placement | None:
        return self.extensions[0].averaging(v)._replace(is_live=True) if self.extensions else None

    @property
    def potentials(self) -> Pair:
        return self.frozen.reporting_in(self.result_dtype).reported(self.duals)

    def choosing(self) -> Placement | None:
        return self.frozen.choosing()

    def chances(self) -> Tensor:
        return self.frozen.chances()

    def pairs_at(self, levels: Tensor) -> Pair:
        return self.frozen.pairs_at(levels)

    def transposed(self) -> "DifferentiablePlan":
        sides = self.rows[::-1], self.logs[::-1], self.masses[::-1], self.extensions[::-1], self.duals[::-1]
        return DifferentiablePlan(self.frozen.transposed(), self.cost.T, *sides)

    def spoiled(self, valid: Tensor) -> "DifferentiablePlan":
        masses = tuple(mass.where(valid[..., None], torch.nan) for mass in self.masses)
        return replace(self, frozen=self.frozen.spoiled(valid), masses=masses)

    def __copy__(self) -> "DifferentiablePlan":
        copied = replace(self)
        vars(copied).update(vars(self))
        return copied

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.frozen.reporting_in(self.result_dtype).__reduce_ex__(protocol)


def differentiable(solution: Solution, result: SinkhornResult, inputs: Inputs) -> Solution:
    """`solution`, with a plan and a transport cost that follow the live `inputs`."""
    frozen = solution.plan
    implicit = Implicit(inputs, result.problem, result.fixed, result.potentials)
    problem = result.problem
    assert isinstance(frozen, SinkhornPlan)
    response = implicit.response.to(implicit.shortfall())
    logs, masses, prices, duals = [], [], [], []
    for side, change in enumerate(response.split(list(frozen.shape[-2:]), -1)):
        potential, ratio = implicit.offsets[side] + implicit.epsilon * change, implicit.ratios[side]
        mass = frozen.marginals[side]
        duals.append(result.potentials[side] + potential)
        logs.append(implicit.logs[side] + change)
        masses.append(mass * (ratio * (-potential / problem.options.rhos[side]).exp()).to(mass.dtype))
        prices.append((potential + implicit.epsilon * ratio.log())[..., None])
    extensions = tuple(
        replace(rule, partners=inputs.source.tensors[1 - side].clone(), prices=rule.prices + prices[1 - side])
        for side, rule in enumerate(frozen.extensions or ())
    )
    if problem.options.balanced:  # the potentials keep one mean
        f, g = ((side * each).sum(-1, keepdim=True) for side, each in zip(implicit.weights, duals, strict=True))
        duals = [duals[0] + (shift := gradient_only(g - f) / 2), duals[1] - shift]
    live = tuple(implicit.rows), tuple(logs), tuple(masses), extensions, tuple(duals)
    plan = DifferentiablePlan(frozen, implicit.cost, *live)

    found = tiling.reduce(plan.cost, _row_costs, plan.rows[0], plan.logs[1][..., None])
    rows = found[..., 1] / found[..., 0].clamp(min=torch.finfo(found.dtype).tiny) + problem.row + implicit.offsets[0]
    total = (masses[0] * rows).sum(-1) + (masses[1] * (problem.column + implicit.offsets[1])).sum(-1)
    return replace(solution, plan=plan, transport_cost=solution.transport_cost + gradient_only(total))


def _row_costs(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Each row's sum, and its cost."""
    masses = entries(block, rows, columns)
    # A forbidden pair has 0 times infinity.
    return torch.stack([masses.sum(-1), (masses * block.where(masses != 0, 0)).sum(-1)], -1)
