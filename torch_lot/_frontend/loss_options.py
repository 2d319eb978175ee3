"""The options of each loss: its solver's, and those that only make sense on point clouds."""

from dataclasses import dataclass, fields
from typing import Any

import torch.distributed as dist

from torch_lot._frontend.checks import as_integer, check_flag
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot.costs import ground
from torch_lot.solution import Solution
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.sinkhorn.solve import SinkhornOptions


@dataclass(kw_only=True)
class LowRankLossOptions(LowRankOptions):
    cost: ground.GroundCost = "sqeuclidean"
    debias: bool = True
    cost_rank: int | None = None
    process_group: Any = None
    moments: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.function = ground.resolve(self.cost)
        check_flag("debias", self.debias)
        self.moments = as_integer("moments", self.moments)
        if self.moments > 2:
            raise ValueError(f"moments must be 1 or 2, got {self.moments}")
        if self.moments == 2 and not ground.is_factored(self.function):
            raise ValueError(f"cost must be 'sqeuclidean' or 'cosine' with moments=2, got {self.cost!r}")
        self.cost_rank = checked_cost_rank(self.cost_rank, self.cost, ground.is_factored(self.function))
        if self.process_group is not None:
            self._check_shardable()

    def second_order_obstacle(self) -> str | None:
        if self.moments == 2 or self.cost_rank is not None:
            return "with moments=2 or cost_rank, whose gradients hold the plan or the landmarks fixed"
        return super().second_order_obstacle() if self.process_group is None else "with a process_group"

    def _check_shardable(self) -> None:
        pool_of(self.process_group)
        if not ground.is_factored(self.function):
            raise ValueError(f"cost must be 'sqeuclidean' or 'cosine' with a process_group, got {self.cost!r}")
        if not self.is_adaptive:
            raise ValueError(f"step must be 'adaptive' with a process_group, got {self.step!r}")
        if self.init in ("random", "rank2"):
            raise ValueError(f"init must be 'auto', 'kmeans' or a Solution with a process_group, got {self.init!r}")

    def shared_facts(self) -> dict[str, str]:
        """The options that decide which sums are exchanged, and when."""
        values = {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.name not in ("process_group", "progress")
        }
        return {name: "a Solution" if isinstance(value, Solution) else repr(value) for name, value in values.items()}


@dataclass(kw_only=True)
class SinkhornLossOptions(SinkhornOptions):
    cost: ground.GroundCost = "sqeuclidean"
    debias: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.function = ground.resolve(self.cost)
        check_flag("debias", self.debias)


def checked_cost_rank(cost_rank: int | None, cost: object, is_factored: bool) -> int | None:
    cost_rank = None if cost_rank is None else as_integer("cost_rank", cost_rank)
    if cost_rank is not None and is_factored:
        raise ValueError(f"cost_rank must be None for cost={cost!r}, which factors exactly, got {cost_rank}")
    return cost_rank


def pool_of(group: Any) -> Pool:
    if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(f"process_group must be a torch.distributed.ProcessGroup or None, got {group!r}")
    return ALONE if group is None else Pool(group)
