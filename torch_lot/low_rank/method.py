"""The low-rank solver as a `Method`: on a cost operator, and as a loss on clouds."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends import library
from torch_lot._call import stages
from torch_lot._call.inputs import Inputs, check_operator
from torch_lot._call.method import Method, Tensors, on_one_batch
from torch_lot._call.operator import OnClouds, Step
from torch_lot._call.term import Term, Tick
from torch_lot._runtime.checks import as_integer
from torch_lot._runtime.pool import pool_of
from torch_lot._runtime.precision import full_precision
from torch_lot.costs.adapted import Sources
from torch_lot.costs.sketch import lr_distance
from torch_lot.low_rank import gpu, native, tuning
from torch_lot.low_rank.debiasing import debiased
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.low_rank.solve import Result, solve
from torch_lot.solution import Solution

# The options that leave a step to the kernels, at any value.
_PLAIN_OPTIONS = "rank", "cost", "debias", "rho", "backend", "tol", "max_iter", "seed"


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

    def solve(self, problems: list[Inputs], tick: Tick) -> Any:
        options, device = self, problems[0].valid.device
        if isinstance(self.init, Solution) and self.init.value.device != device:
            options = replace(self, init=stages.moved(self.init, device))
        return solve(problems[0], options, tick, self.has_self_terms)

    def term(self, solved: Result) -> Term:
        return debiased(solved) if self.has_self_terms else solved.term()

    def solution(self, solved: Result, term: Term, live: Inputs | None) -> tuple[Solution, Term]:
        return solved.solution(), term


@dataclass(kw_only=True)
class LowRankOnClouds(OnClouds, LowRankOnOperator):
    NAME, MAY_BE_SHARDED = "low_rank", True

    cost_rank: int | None = None
    process_group: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.has_self_terms = bool(self.debias)
        self.cost_rank = checked_cost_rank(self.cost_rank, self.cost, self.is_factored)
        if self.is_split and self.is_warm:
            raise ValueError(
                "init must be the name of a start with debias='split', which has four plans, got a Solution"
            )
        if self.process_group is not None:
            self._check_shardable()

    def _check_shardable(self) -> None:
        pool_of(self.process_group)
        if not self.is_factored:
            raise ValueError(f"cost must be 'sqeuclidean' or 'cosine' with a process_group, got {self.cost!r}")
        if not self.is_adaptive:
            raise ValueError(f"step must be 'adaptive' with a process_group, got {self.step!r}")
        if self.init in ("random", "rank2"):
            raise ValueError(f"init must be 'auto', 'kmeans' or a Solution with a process_group, got {self.init!r}")

    def whole_step(self, tensors: Tensors, is_shuffled: bool) -> Step | None:
        x, y, a, b = tensors
        if self.is_split or not self.is_factored or self.rank > tuning.KERNEL_RANK or self.init != "auto":
            return None
        with full_precision(x.device, whole=True):
            if not x.is_cpu or self.backend == "triton":
                values = self.by_kernels(on_one_batch(self.with_traces(tensors)))
            else:
                is_default = self.has_self_terms and self.may_skip_descent and self.max_iter is None
                is_even = a is None and b is None and x.shape[:-2] == y.shape[:-2]
                is_taken = is_default and is_even and library.serves(self.backend, tensors, x.device)
                values = native.step(x, y, self.function, self) if is_taken else None
        return None if values is None else Step(values)

    def by_kernels(self, tensors: Tensors) -> Tensor | None:
        found = gpu.loss(tensors, self.function, self, self.has_self_terms, with_factors=False)
        return None if found is None else found.values

    @staticmethod
    def is_capturable(keywords: dict[str, Any], has_kernels: bool) -> bool:
        defaults = {"moments": 1, "epsilon": 0, "cost_rank": None, "process_group": None}
        others = [
            name for name, value in keywords.items() if name not in _PLAIN_OPTIONS and defaults.get(name, ()) != value
        ]
        is_factored = keywords.get("cost", "sqeuclidean") in ("sqeuclidean", "cosine")
        has_one_rho = not isinstance(keywords.get("rho"), (tuple, list))
        return has_kernels and not others and is_factored and has_one_rho and keywords["rank"] <= tuning.KERNEL_RANK

    def second_order_obstacle(self) -> str | None:
        if self.cost_rank is not None:
            return "with cost_rank, whose gradient holds the landmarks fixed"
        return super().second_order_obstacle() if self.process_group is None else "with a process_group"

    def solve(self, problems: list[Inputs], tick: Tick) -> Any:
        if self.cost_rank is not None:
            problems = [sketched(problems[0], self.cost_rank, self.seed, bool(self.debias))]
        return super().solve(problems, tick)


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
