"""From a Sinkhorn call's clean inputs to what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torch_lot._frontend.checks import check_flag
from torch_lot._frontend.clouds import Clouds
from torch_lot._frontend.inputs import Inputs
from torch_lot._frontend.outcome import Wanted, loss_value, reported
from torch_lot._frontend.second_order import SecondOrder
from torch_lot.costs import ground
from torch_lot.solvers.sinkhorn.differentiable import differentiable
from torch_lot.solvers.sinkhorn.solve import SinkhornOptions, solve, solve_debiased
from torch_lot.solvers.sinkhorn.value import SinkhornResult
from torch_lot.solvers.term import Term, Tick, unseen

SINKHORN = "Sinkhorn"


def solution_wanted(is_differentiable: bool) -> Wanted:
    check_flag("differentiable", is_differentiable)
    return "differentiable" if is_differentiable else "solution"


class SinkhornCall(NamedTuple):
    """`problems` gives the cross problem, followed by the two self problems if it is debiased.

    An `obstacle` says why the value has no second derivative.
    """

    problems: Callable[[Inputs], list[Inputs]]
    options: SinkhornOptions
    wanted: Wanted
    has_clouds: bool = False
    obstacle: str | None = None

    def result(self, inputs: Inputs, tick: Tick) -> Any:
        second = SecondOrder(inputs, self.options, self.obstacle, None)
        term, (cross, *own) = self._solved(second.inputs, tick)
        if self.wanted in ("solution", "differentiable"):
            function, clouds = (Clouds.of(inputs).cost, inputs.cost.tensors) if self.has_clouds else (None, ())
            solution, faults = cross.solution(function, clouds)
            term = term.with_faults(faults)
            if self.wanted == "differentiable" and torch.is_grad_enabled():
                solution = differentiable(solution, cross, self.problems(inputs)[0], clouds)
        value = loss_value(term, inputs, self.options, SINKHORN)
        value = second.attach(value, lambda again: self._solved(again, unseen)[0])
        if self.wanted == "potentials":
            return value, *(f - own[side].potentials[side] if own else f for side, f in enumerate(cross.potentials))
        return value if self.wanted == "value" else reported(solution, value, term.converged)

    def _solved(self, inputs: Inputs, tick: Tick) -> tuple[Term, list[SinkhornResult]]:
        problems = self.problems(inputs)
        if len(problems) == 1:
            result = solve(problems[0], self.options, tick)
            return result.term(), [result]
        is_negative_type = self.has_clouds and ground.is_negative_type(Clouds.of(inputs).cost)
        return solve_debiased(problems, self.options, is_negative_type, tick)
