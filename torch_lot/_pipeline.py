"""Each loss from point clouds to a `Solution`: check, build the costs, solve, debias."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_lot._clouds import check_clouds, clouds_of
from torch_lot._options import as_integer, check_flag
from torch_lot._pool import Pool
from torch_lot._tensors import working_dtype
from torch_lot.costs import ground
from torch_lot.solution import Solution
from torch_lot.solvers.low_rank import solve as low_rank
from torch_lot.solvers.low_rank.debiasing import self_terms
from torch_lot.solvers.low_rank.extension import extend
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.outcome import conclude, solving
from torch_lot.solvers.sinkhorn import solve as sinkhorn
from torch_lot.solvers.sinkhorn.debiasing import solve_debiased


@dataclass(kw_only=True)
class LowRankLossOptions(LowRankOptions):
    cost: ground.GroundCost = "sqeuclidean"
    debias: bool = True
    cost_rank: int | None = None
    process_group: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.function = ground.resolve(self.cost)
        check_flag("debias", self.debias)
        if self.cost_rank is not None:
            self.cost_rank = as_integer("cost_rank", self.cost_rank)
            if ground.is_factored(self.function):
                raise ValueError(
                    f"cost_rank must be None for cost={self.cost!r}, which factors exactly, got {self.cost_rank}"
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

    def shared_facts(self) -> dict[str, str]:
        """The options that decide which sums are exchanged, and when."""
        values = {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.name not in ("process_group", "progress")
        }
        return {name: "a Solution" if isinstance(value, Solution) else repr(value) for name, value in values.items()}


@dataclass(kw_only=True)
class SinkhornLossOptions(sinkhorn.SinkhornOptions):
    cost: ground.GroundCost = "sqeuclidean"
    debias: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.function = ground.resolve(self.cost)
        check_flag("debias", self.debias)


def pool_of(group: Any) -> Pool:
    if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(f"process_group must be a torch.distributed.ProcessGroup or None, got {group!r}")
    return Pool(group)


@torch.compiler.disable
def low_rank_solution(
    x: Tensor, y: Tensor, a: Tensor | None, b: Tensor | None, keywords: dict[str, Any], for_unseen_points: bool
) -> Solution:
    pool = pool_of(keywords.get("process_group"))
    with pool.agreement() as facts:
        options = LowRankLossOptions.from_keywords(**keywords)
        batch = check_clouds(options.function, x, y, a, b, options.debias, options)
        options.check_init((*batch, x.shape[-2], y.shape[-2]), x.device)
        if pool.group is not None:
            facts.update(options.shared_facts())
            facts["the batch shape"], facts["the dimension of x and y"] = tuple(batch), x.shape[-1]
            facts["the dtype of x and y"] = str(working_dtype(x, y))
            facts["whether a and b are given and need gradients"] = [
                None if side is None else side.requires_grad and torch.is_grad_enabled() for side in (a, b)
            ]
    with solving(x.device, options, "low-rank OT") as tick:
        clouds = clouds_of(options.function, x, y, a, b, options, pool)
        if options.cost_rank is not None:
            clouds = clouds.sketched(options.function, options.cost_rank, options.seed, options.debias)
        solved = low_rank.solve(clouds.cross(), options, tick)
        outcome = solved.outcome()
        if for_unseen_points:
            outcome = replace(outcome, plan=extend(solved, clouds.between, clouds.tensors))
        if options.debias:
            outcome = outcome.debiased(*self_terms(solved, clouds.own, clouds.negative_type))
            if clouds.negative_type:
                outcome = outcome.without_negative_rounding(solved.run.noise[..., 0, 0])
        return conclude(outcome, clouds.points.valid, options, "Low-rank OT")


@torch.compiler.disable
def sinkhorn_solution(
    x: Tensor, y: Tensor, a: Tensor | None, b: Tensor | None, keywords: dict[str, Any]
) -> tuple[Solution, tuple[Tensor, Tensor]]:
    """The solution, and the dual potentials of its value."""
    options = SinkhornLossOptions.from_keywords(**keywords)
    check_clouds(options.function, x, y, a, b, options.debias, options)
    with solving(x.device, options, "Sinkhorn") as tick:
        clouds = clouds_of(options.function, x, y, a, b, options)
        if options.debias:
            solved = solve_debiased(clouds.cross(), [clouds.own(0), clouds.own(1)], options, clouds.negative_type, tick)
        else:
            solved = sinkhorn.solve_plain(clouds.cross(), options, tick)
        return conclude(solved.outcome, clouds.points.valid, options, "Sinkhorn"), solved.potentials
