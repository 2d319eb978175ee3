"""Gromov-Wasserstein as a `Method`: on cost operators, and as a loss on clouds."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_lot._call import stages
from torch_lot._call.inputs import Inputs, check_operator
from torch_lot._call.method import Method
from torch_lot._call.term import Term, Tick
from torch_lot._runtime.checks import check_flag, check_matrices, check_same_width
from torch_lot.costs import ground
from torch_lot.costs.adapted import Sources
from torch_lot.costs.ground import Clouds
from torch_lot.costs.norms import SQUARED
from torch_lot.gromov import dense, items
from torch_lot.gromov.debiasing import debiased
from torch_lot.gromov.objective import Linear
from torch_lot.gromov.options import GromovOptions
from torch_lot.gromov.rounds import Round, Rounds
from torch_lot.gromov.spaces import Space, space_of
from torch_lot.low_rank.forbidden import Forbidden, forbidden_in, largest_of
from torch_lot.low_rank.method import checked_cost_rank, sketched
from torch_lot.low_rank.plan import LowRankPlan
from torch_lot.low_rank.tuning import FORBIDDING
from torch_lot.solution import Solution

Features = tuple[Tensor, Tensor]
_GromovSolved = tuple[Solution, Term]


@dataclass(kw_only=True)
class GromovOnOperators(GromovOptions, Method):
    """Its operands are the costs within x and within y, and that between them or None."""

    TITLE = "Low-rank Gromov-Wasserstein"

    def sources(self, *operands: Any) -> Sources:
        found: Sources = {}
        for name, sides, given in zip(("cost_x", "cost_y", "cost"), [(0, 0), (1, 1), (0, 1)], operands, strict=True):
            if given is None and name == "cost":
                break
            found[sides], device = check_operator(name, given), operands[0].device
            if given.device != device:
                raise ValueError(f"{name} must be on the device of cost_x, {device}, got {given.device}")
            n, m = (operands[side].shape[-2] for side in sides)
            if given.shape[-2:] != (n, m):
                raise ValueError(f"{name} must have shape (..., {n}, {m}), got {tuple(given.shape)}")
        return found

    def check(self, sources: Sources, shape: torch.Size, device: torch.device) -> None:
        self.check_device(device, None)
        self.of_rounds.check_init(shape, device)

    def second_order_obstacle(self) -> str:
        return "for Gromov-Wasserstein"

    def solve(self, problems: list[Inputs], tick: Tick) -> _GromovSolved:
        """A space's costs must be finite. In the linear term, infinity forbids a pair."""
        for name, inputs in zip(("cost_x", "cost_y"), problems, strict=False):
            if inputs.cost.matrix is not None and inputs.cost.matrix.isposinf().any():
                raise ValueError(
                    f"{name} must be finite, got infinity. Give a graph's unconnected points a large, finite distance."
                )
        forbidden = forbidden_in(problems[2].cost) if len(problems) > 2 else None
        if forbidden is None or not forbidden.level.isinf().any():
            return self._solved(problems, tick)
        x, y, between = problems
        with torch.no_grad():  # no pair can gain more than the largest distortion
            distortion = (largest_of(x.cost, torch.abs) + largest_of(y.cost, torch.abs)).square()
        level = forbidden.level.where(forbidden.level.isinf(), torch.nan)
        forbidden = Forbidden(level, forbidden.cap + FORBIDDING / 2 * distortion.to(level) / (self.fused or 1))
        solution, term = self._solved([x, y, between._replace(cost=forbidden.capped(between.cost))], tick)
        assert isinstance(solution.plan, LowRankPlan)
        fault = forbidden.fault(between, solution.plan.factors, solution.plan.g_column)
        solution = replace(solution, transport_cost=solution.transport_cost.masked_fill(fault.items, torch.inf))
        return solution, term._replace(value=term.value.masked_fill(fault.items, torch.inf)).with_faults((fault,))

    def _has_self_terms(self, problems: list[Inputs]) -> bool:
        return False

    def _solved(self, problems: list[Inputs], tick: Tick) -> _GromovSolved:
        """Each item is debiased and differentiated at once, so that its costs need not be kept."""
        is_dense = dense.suits(problems[0], problems[1], self) and not self._has_self_terms(problems)
        if is_dense and (found := dense.solve(problems, self, tick)) is not None:
            return found
        batch, solutions, terms = problems[0].valid.shape, [], []
        init = stages.moved(self.init, problems[0].valid.device) if isinstance(self.init, Solution) else None
        for index in itertools.product(*map(range, batch)):
            x, y, *between = (items.inputs_at(inputs, index) for inputs in problems)
            linear = Linear(between[0], self.fused) if between else None
            rounds = Rounds((self._space(x), self._space(y)), linear, x, self, tick)
            last, term = rounds.solve(init and items.solution_at(init, index))
            terms.append(items.differentiated(self._debiased(rounds, last, term), x.valid))
            solutions.append(
                replace(last.result.solution(), transport_cost=last.transport_cost, iterations=rounds.iterations)
            )
        return items.stacked_solutions(solutions, batch), items.stacked_terms(terms, batch)

    def _space(self, inputs: Inputs) -> Space:
        matrix = inputs.cost.matrix
        return space_of(inputs, matrix is not None and torch.equal(matrix, matrix.T))

    def _debiased(self, rounds: Rounds, last: Round, term: Term) -> Term:
        return term

    def term(self, solved: _GromovSolved) -> Term:
        return solved[1]

    def solution(self, solved: _GromovSolved, term: Term, live: Inputs | None) -> _GromovSolved:
        return solved


@dataclass(kw_only=True)
class GromovOnClouds(GromovOnOperators):
    """Its operands are x, y, and their `Features` or None."""

    cost: ground.GroundCost | tuple[ground.GroundCost, ground.GroundCost] = "sqeuclidean"
    debias: bool = True
    cost_rank: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        sides = self.cost if isinstance(self.cost, tuple | list | torch.nn.ModuleList) else (self.cost, self.cost)
        if len(sides) != 2:
            raise ValueError(f"cost must be one cost or a pair, one a side, got {len(sides)} of them")
        self.functions = [ground.resolve(side) for side in sides]
        check_flag("debias", self.debias)
        self.cost_rank = checked_cost_rank(self.cost_rank, self.cost, all(map(ground.is_factored, self.functions)))

    def sources(self, *operands: Any) -> Sources:
        x, y, features = operands
        check_matrices(x=x, y=y)
        found: Sources = {(k, k): Clouds(self.functions[k], (side, side)) for k, side in enumerate((x, y))}
        if features is None:
            return found
        if not isinstance(features, tuple | list) or len(features) != 2:
            raise TypeError(f"features must be a pair of tensors, (of x, of y), got {type(features).__name__}")
        named = {"features[0]": features[0], "features[1]": features[1]}
        check_matrices(x=x, y=y, **named)
        check_same_width(**named)
        for (name, given), cloud in zip(named.items(), (x, y), strict=True):
            if given.shape[-2] != cloud.shape[-2]:
                raise ValueError(f"{name} must have shape (..., {cloud.shape[-2]}, k), got {tuple(given.shape)}")
        return found | {(0, 1): Clouds(SQUARED, tuple(features))}

    def _space(self, inputs: Inputs) -> Space:
        assert inputs.clouds is not None
        if self.cost_rank is not None and not ground.is_factored(inputs.clouds.function):
            return space_of(sketched(inputs, self.cost_rank, self.seed, debias=False), is_symmetric=False)
        return space_of(inputs, is_symmetric=not inputs.clouds.calls_user)

    def _debiased(self, rounds: Rounds, last: Round, term: Term) -> Term:
        return debiased(rounds, last, term) if self.debias else term

    def _has_self_terms(self, problems: list[Inputs]) -> bool:
        """With a component for each point of a cloud, its self term is 0."""
        return self.debias and max(each.a.shares.shape[-1] for each in problems[:2]) > self.rank
