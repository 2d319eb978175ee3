"""Sinkhorn's solver as a `Method`: on a cost operator, and as a loss on clouds or on the matrices of their costs."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_lot._call.inputs import Inputs, check_operator
from torch_lot._call.method import Method, check_debias, checked_clouds
from torch_lot._call.options import Debias
from torch_lot._call.term import Term, Tick
from torch_lot.costs import ground
from torch_lot.costs.adapted import Sources
from torch_lot.costs.operators import DenseCost
from torch_lot.sinkhorn.differentiable import differentiable
from torch_lot.sinkhorn.options import SinkhornOptions
from torch_lot.sinkhorn.solve import Divergence, solve, solve_with_self_terms
from torch_lot.solution import Solution


@dataclass(kw_only=True)
class SinkhornOnOperator(SinkhornOptions, Method):
    TITLE = "Sinkhorn"

    def sources(self, *operands: Any) -> Sources:
        return {(0, 1): check_operator("cost", *operands)}

    def solve(self, problems: list[Inputs], tick: Tick) -> Divergence:
        return Divergence(solve(problems[0], self, tick))

    def term(self, solved: Divergence) -> Term:
        return solved.term()

    def solution(self, solved: Divergence, term: Term, live: Inputs | None) -> tuple[Solution, Term]:
        solution, faults = solved.cross.solution()
        return solution if live is None else differentiable(solution, solved.cross, live), term.with_faults(faults)


@dataclass(kw_only=True)
class SinkhornOnClouds(SinkhornOnOperator):
    cost: ground.GroundCost = "sqeuclidean"
    debias: Debias = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.function = ground.resolve(self.cost)
        check_debias(self.debias)

    def sources(self, *operands: Tensor) -> Sources:
        return {(0, 1): checked_clouds(self.function, operands[0], operands[1], self.debias)}

    def solve(self, problems: list[Inputs], tick: Tick) -> Divergence:
        if not self.debias:
            return super().solve(problems, tick)
        cross, *own = problems
        own = own or [cross.own(0), cross.own(1)]
        return solve_with_self_terms([cross, *own], self, ground.is_negative_type(self.function), tick)


class SinkhornOnMatrices(SinkhornOnClouds):
    """Its operands are the matrices of its `cost`: between the clouds and, to debias, within each."""

    def sources(self, *operands: Tensor) -> Sources:
        return dict(zip([(0, 1), (0, 0), (1, 1)], map(DenseCost, operands), strict=False))

    def second_order_obstacle(self) -> str:
        return "with a cost function that takes only whole clouds"


class SinkhornOnBlocks(SinkhornOnMatrices):
    """The same for clouds that have been packed."""

    PADDING_REPEATS = True
