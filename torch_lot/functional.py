"""The losses as functions. They take the keyword arguments of their modules, which document them."""

from typing import Any

from torch import Tensor

from torch_lot import _pipeline
from torch_lot._options import DEFAULT_RANK, REDUCTIONS, check_choice
from torch_lot.solution import Solution

__all__ = ["low_rank_ot_loss", "low_rank_ot_solution", "sinkhorn_loss", "sinkhorn_solution"]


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
    solution = _pipeline.low_rank_solution(x, y, a, b, {"rank": rank, **options}, for_unseen_points=False)
    return _reduce(solution.value, reduction)


def low_rank_ot_solution(
    x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, *, rank: int = DEFAULT_RANK, **options: Any
) -> Solution:
    """`LowRankOTLoss(rank, **options).solve(x, y, a, b)`."""
    return _pipeline.low_rank_solution(x, y, a, b, {"rank": rank, **options}, for_unseen_points=True)


def sinkhorn_loss(
    x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, *, reduction: str = "mean", **options: Any
) -> Tensor:
    """`SinkhornLoss(reduction=reduction, **options)(x, y, a, b)`."""
    check_choice("reduction", reduction, REDUCTIONS)
    return _reduce(sinkhorn_solution(x, y, a, b, **options).value, reduction)


def sinkhorn_solution(
    x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, **options: Any
) -> Solution:
    """`SinkhornLoss(**options).solve(x, y, a, b)`."""
    return _pipeline.sinkhorn_solution(x, y, a, b, options)[0]
