"""The low-rank solver as a `Method`: on a cost operator, and as a loss on clouds."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_lot._call import stages
from torch_lot._call.inputs import Inputs, check_operator
from torch_lot._call.method import Method, check_debias, checked_clouds
from torch_lot._call.options import Debias
from torch_lot._call.term import Term, Tick
from torch_lot._runtime.checks import as_integer
from torch_lot._runtime.pool import pool_of
from torch_lot.costs import ground
from torch_lot.costs.adapted import Sources
from torch_lot.costs.sketch import lr_distance
from torch_lot.gaussians.value import GaussianPairs
from torch_lot.low_rank.debiasing import debiased
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.low_rank.solve import Result, solve
from torch_lot.solution import Solution

_LowRankSolved = tuple[Result, GaussianPairs | None]


@dataclass(kw_only=True)
class LowRankOnOperator(LowRankOptions, Method):
    TITLE = "Low-rank OT"
    WEIGHTS_OBSTACLE = "in the weights of a low-rank loss"
    has_self_terms = False

    def sources(self, *operands: Any) -> Sources:
        return {(0, 1): check_operator("cost", *operands)}

    def check(self, sources: Sources, shape: torch.Size, device: torch.device) -> None:
        super().check(sources, shape, device)
        self.check_init(shape, device)

    def second_order_obstacle(self) -> str | None:
        return "for low rank with epsilon or rho, whose plan moves with the points" if self.is_smooth else None

    def solve(self, problems: list[Inputs], tick: Tick) -> _LowRankSolved:
        options, device = self, problems[0].valid.device
        if isinstance(self.init, Solution) and self.init.value.device != device:
            options = replace(self, init=stages.moved(self.init, device))
        return solve(problems[0], options, tick, self.has_self_terms), None

    def term(self, solved: _LowRankSolved) -> Term:
        result, gaussians = solved
        return gaussians.term() if gaussians is not None else debiased(result) if self.has_self_terms else result.term()

    def solution(self, solved: _LowRankSolved, term: Term, live: Inputs | None) -> tuple[Solution, Term]:
        result, gaussians = solved
        return result.solution(() if gaussians is None else gaussians.maps()), term


@dataclass(kw_only=True)
class LowRankOnClouds(LowRankOnOperator):
    cost: ground.GroundCost = "sqeuclidean"
    debias: Debias = True
    cost_rank: int | None = None
    process_group: Any = None
    moments: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.function = ground.resolve(self.cost)
        check_debias(self.debias)
        self.moments = as_integer("moments", self.moments)
        if self.moments > 2:
            raise ValueError(f"moments must be 1 or 2, got {self.moments}")
        if self.moments == 2 and not ground.is_factored(self.function):
            raise ValueError(f"cost must be 'sqeuclidean' or 'cosine' with moments=2, got {self.cost!r}")
        self.has_self_terms = bool(self.debias) and self.moments == 1
        self.cost_rank = checked_cost_rank(self.cost_rank, self.cost, ground.is_factored(self.function))
        if self.debias == "split" and isinstance(self.init, Solution):
            raise ValueError(
                "init must be the name of a start with debias='split', which has four plans, got a Solution"
            )
        if self.process_group is not None:
            self._check_shardable()

    def _check_shardable(self) -> None:
        pool_of(self.process_group)
        if not ground.is_factored(self.function):
            raise ValueError(f"cost must be 'sqeuclidean' or 'cosine' with a process_group, got {self.cost!r}")
        if not self.is_adaptive:
            raise ValueError(f"step must be 'adaptive' with a process_group, got {self.step!r}")
        if self.init in ("random", "rank2"):
            raise ValueError(f"init must be 'auto', 'kmeans' or a Solution with a process_group, got {self.init!r}")

    def sources(self, *operands: Tensor) -> Sources:
        return {(0, 1): checked_clouds(self.function, operands[0], operands[1], self.debias)}

    def second_order_obstacle(self) -> str | None:
        if self.moments == 2 or self.cost_rank is not None:
            return "with moments=2 or cost_rank, whose gradients hold the plan or the landmarks fixed"
        return super().second_order_obstacle() if self.process_group is None else "with a process_group"

    def solve(self, problems: list[Inputs], tick: Tick) -> _LowRankSolved:
        if self.cost_rank is not None:
            problems = [sketched(problems[0], self.cost_rank, self.seed, bool(self.debias))]
        result, _ = super().solve(problems, tick)
        return result, GaussianPairs(result) if self.moments == 2 else None


def checked_cost_rank(cost_rank: int | None, cost: object, is_factored: bool) -> int | None:
    cost_rank = None if cost_rank is None else as_integer("cost_rank", cost_rank)
    if cost_rank is not None and is_factored:
        raise ValueError(f"cost_rank must be None for cost={cost!r}, which factors exactly, got {cost_rank}")
    return cost_rank


def sketched(inputs: Inputs, rank: int, seed: int, debias: bool) -> Inputs:
    """Under one sketch of the distance. The self terms need it to hold within each cloud as well."""
    assert inputs.clouds is not None
    (distance, (x, y)), a, b = inputs.clouds, inputs.a.shares, inputs.b.shares
    if debias:
        x = y = torch.cat([x.detach(), y.detach()], -2)
        a = b = torch.cat([a, b], -1)
    return inputs.over(inputs.clouds.calling(lr_distance(distance, x, y, a, b, rank, seed)))
