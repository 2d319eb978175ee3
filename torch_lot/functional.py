"""The losses as functions. They take the keyword arguments of their modules, which document them."""

from typing import Any

from torch import Tensor

from torch_lot._call.options import DEFAULT_RANK, REDUCTIONS
from torch_lot._call.stages import solution_of
from torch_lot._frontend.entry import loss_solution, loss_values
from torch_lot._runtime.checks import check_choice
from torch_lot.gromov.method import Features, GromovOnClouds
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
    labels: Any = None,
    rank: int = DEFAULT_RANK,
    reduction: str = "mean",
    **options: Any,
) -> Tensor:
    """`LowRankOTLoss(rank, reduction=reduction, **options)(x, y, a, b, labels=labels)`.

    Returns:
        A scalar or, with `reduction="none"`, a value `(...)` for each batch item.

    Example:
        >>> value = functional.low_rank_ot_loss(torch.randn(90, 2), torch.rand(80, 2), rank=8)
    """
    check_choice("reduction", reduction, REDUCTIONS)
    return _reduce(loss_values("low_rank", (x, y, a, b), {"rank": rank, **options}, labels), reduction)


def low_rank_ot_solution(
    x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, *, rank: int = DEFAULT_RANK, **options: Any
) -> Solution:
    """`LowRankOTLoss(rank, **options).solve(x, y, a, b)`.

    Returns:
        A `Solution`, with values `(...)` and a plan `(..., n, m)`.

    Example:
        >>> plan = functional.low_rank_ot_solution(torch.randn(90, 2), torch.rand(80, 2), rank=8).plan
    """
    return loss_solution("low_rank", (x, y, a, b), {"rank": rank, **options})


def sinkhorn_loss(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    labels: Any = None,
    reduction: str = "mean",
    **options: Any,
) -> Tensor:
    """`SinkhornLoss(reduction=reduction, **options)(x, y, a, b, labels=labels)`.

    Returns:
        A scalar or, with `reduction="none"`, a value `(...)` for each batch item.

    Example:
        >>> value = functional.sinkhorn_loss(torch.randn(90, 2), torch.rand(80, 2), epsilon=0.1)
    """
    check_choice("reduction", reduction, REDUCTIONS)
    return _reduce(loss_values("sinkhorn", (x, y, a, b), options, labels), reduction)


def sinkhorn_solution(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    differentiable: bool = False,
    **options: Any,
) -> Solution:
    """`SinkhornLoss(**options).solve(x, y, a, b, differentiable=differentiable)`.

    Returns:
        A `Solution`, with values `(...)` and a plan `(..., n, m)`.

    Example:
        >>> plan = functional.sinkhorn_solution(torch.randn(90, 2), torch.rand(80, 2), epsilon=0.1).plan
    """
    return loss_solution("sinkhorn", (x, y, a, b), options, differentiable)


def low_rank_gw_loss(
    x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, *, reduction: str = "mean", **options: Any
) -> Tensor:
    """`LowRankGWLoss(reduction=reduction, **options)(x, y, a, b)`. The options include `features`.

    Returns:
        A scalar or, with `reduction="none"`, a value `(...)` for each batch item.

    Example:
        >>> value = functional.low_rank_gw_loss(torch.randn(90, 2), torch.rand(80, 5), rank=4)
    """
    check_choice("reduction", reduction, REDUCTIONS)
    return _reduce(low_rank_gw_solution(x, y, a, b, **options).value, reduction)


def low_rank_gw_solution(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    features: Features | None = None,
    rank: int = DEFAULT_RANK,
    **options: Any,
) -> Solution:
    """`LowRankGWLoss(rank, **options).solve(x, y, a, b, features=features)`.

    Returns:
        A `Solution`, with values `(...)` and a plan `(..., n, m)`.

    Example:
        >>> plan = functional.low_rank_gw_solution(torch.randn(90, 2), torch.rand(80, 5), rank=4).plan
    """
    return solution_of(GromovOnClouds, {"rank": rank, **options}, (x, y, features), (a, b))
