"""The losses as functions. They take the keyword arguments of their modules, which document them."""

from typing import Any

from torch import Tensor

from torch_lot._frontend import gromov, pipeline
from torch_lot._frontend.checks import check_choice
from torch_lot._frontend.options import DEFAULT_RANK, REDUCTIONS
from torch_lot._frontend.registered import value_of
from torch_lot._frontend.sinkhorn_call import solution_wanted
from torch_lot.solution import Solution

__all__ = [
    "low_rank_gw_loss",
    "low_rank_gw_solution",
    "low_rank_ot_loss",
    "low_rank_ot_solution",
    "sinkhorn_loss",
    "sinkhorn_solution",
]


def _reduce(value: Tensor, reduction: str) -> Tensor:
    if reduction == "none" or value.ndim == 0:
        return value
    return value.mean() if reduction == "mean" else value.sum()


def low_rank_ot_loss(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    rank: int = DEFAULT_RANK,
    reduction: str = "mean",
    **options: Any,
) -> Tensor:
    """`LowRankOTLoss(rank, reduction=reduction, **options)(x, y, a, b)`."""
    check_choice("reduction", reduction, REDUCTIONS)
    return _reduce(value_of("low_rank", (x, y, a, b), {"rank": rank, **options}), reduction)


def low_rank_ot_solution(
    x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, *, rank: int = DEFAULT_RANK, **options: Any
) -> Solution:
    """`LowRankOTLoss(rank, **options).solve(x, y, a, b)`."""
    return pipeline.low_rank_on_clouds(x, y, a, b, {"rank": rank, **options}, "solution")


def sinkhorn_loss(
    x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, *, reduction: str = "mean", **options: Any
) -> Tensor:
    """`SinkhornLoss(reduction=reduction, **options)(x, y, a, b)`."""
    check_choice("reduction", reduction, REDUCTIONS)
    return _reduce(value_of("sinkhorn", (x, y, a, b), options), reduction)


def sinkhorn_solution(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    differentiable: bool = False,
    **options: Any,
) -> Solution:
    """`SinkhornLoss(**options).solve(x, y, a, b, differentiable=differentiable)`."""
    return pipeline.sinkhorn_on_clouds(x, y, a, b, options, solution_wanted(differentiable))


def low_rank_gw_loss(
    x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, *, reduction: str = "mean", **options: Any
) -> Tensor:
    """`LowRankGWLoss(reduction=reduction, **options)(x, y, a, b)`. The options include `features`."""
    check_choice("reduction", reduction, REDUCTIONS)
    return _reduce(low_rank_gw_solution(x, y, a, b, **options).value, reduction)


def low_rank_gw_solution(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    features: gromov.Features | None = None,
    rank: int = DEFAULT_RANK,
    **options: Any,
) -> Solution:
    """`LowRankGWLoss(rank, **options).solve(x, y, a, b, features=features)`."""
    return gromov.on_clouds(x, y, a, b, features, {"rank": rank, **options})
