"""The low-rank loss with its option `moments`."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_lot._call.inputs import Inputs
from torch_lot._call.method import Tensors
from torch_lot._call.term import Term, Tick
from torch_lot._runtime.checks import as_integer
from torch_lot.gaussians.value import GaussianPairs, less_overlaps
from torch_lot.low_rank import gpu
from torch_lot.low_rank.method import LowRankOnClouds
from torch_lot.low_rank.solve import Result
from torch_lot.solution import Solution


@dataclass(kw_only=True)
class LowRankWithMoments(LowRankOnClouds):
    """With `moments=2`, a solve gives `GaussianPairs`, whose value needs no self terms."""

    moments: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.moments = as_integer("moments", self.moments)
        if self.moments > 2:
            raise ValueError(f"moments must be 1 or 2, got {self.moments}")
        if self.moments == 2 and not self.is_factored:
            raise ValueError(f"cost must be 'sqeuclidean' or 'cosine' with moments=2, got {self.cost!r}")
        self.has_self_terms = self.has_self_terms and self.moments == 1

    def by_kernels(self, tensors: Tensors) -> Tensor | None:
        found = gpu.loss(tensors, self.function, self, self.has_self_terms, with_factors=self.moments == 2)
        if found is None or found.factors is None:
            return found and found.values
        return less_overlaps(found.values, found.factors, tensors[:2], self.function, self)

    def second_order_obstacle(self) -> str | None:
        obstacle = "with moments=2, whose gradient holds the plan fixed"
        return obstacle if self.moments == 2 else super().second_order_obstacle()

    def solve(self, problems: list[Inputs], tick: Tick) -> Result | GaussianPairs:
        result = super().solve(problems, tick)
        return GaussianPairs(result) if self.moments == 2 else result

    def term(self, solved: Any) -> Term:
        return solved.term() if self.moments == 2 else super().term(solved)

    def solution(self, solved: Any, term: Term, live: Inputs | None) -> tuple[Solution, Term]:
        return solved.result.solution(solved.maps()) if self.moments == 2 else solved.solution(), term
