"""The losses as functions, which take the keyword arguments of their modules; and `log_sinkhorn`."""

from typing import Any

import torch
from torch import Tensor

from torch_lot._call.method import Tensors
from torch_lot._call.operator import OnClouds, loss_solution, loss_values
from torch_lot._call.options import DEFAULT_RANK, DEFAULT_TOL, REDUCTIONS
from torch_lot._call.stages import solution_of
from torch_lot._compiled import recorded
from torch_lot._runtime.checks import check_choice
from torch_lot._runtime.torch_private import is_traced, under_torch_func
from torch_lot.assignment.emd import emd_values
from torch_lot.costs.ground import GroundCost
from torch_lot.gaussians.method import LowRankWithMoments
from torch_lot.gromov.method import Features, GromovOnClouds
from torch_lot.log_plans.call import log_sinkhorn
from torch_lot.sinkhorn.method import SinkhornOnClouds
from torch_lot.solution import Solution

__all__ = [
    "emd_loss",
    "log_sinkhorn",
    "low_rank_gw_loss",
    "low_rank_gw_solution",
    "low_rank_ot_loss",
    "low_rank_ot_solution",
    "sinkhorn_loss",
    "sinkhorn_solution",
]


def _loss(kind: type[OnClouds], keywords: dict[str, Any], tensors: Tensors, labels: Any, reduction: str) -> Tensor:
    check_choice("reduction", reduction, REDUCTIONS)
    # A compiler records one operator, if the options can be written down. It traces nothing of a solve.
    is_recorded = (torch.compiler.is_compiling() or is_traced()) and labels is None and not under_torch_func()
    values = recorded(kind, keywords, tensors) if is_recorded else None
    return _reduce(loss_values(kind, keywords, tensors, labels) if values is None else values, reduction)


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
    return _loss(LowRankWithMoments, {"rank": rank, **options}, (x, y, a, b), labels, reduction)


def low_rank_ot_solution(
    x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, *, rank: int = DEFAULT_RANK, **options: Any
) -> Solution:
    """`LowRankOTLoss(rank, **options).solve(x, y, a, b)`.

    Returns:
        A `Solution`, with values `(...)` and a plan `(..., n, m)`.

    Example:
        >>> plan = functional.low_rank_ot_solution(torch.randn(90, 2), torch.rand(80, 2), rank=8).plan
    """
    return loss_solution(LowRankWithMoments, {"rank": rank, **options}, (x, y, a, b))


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
    return _loss(SinkhornOnClouds, options, (x, y, a, b), labels, reduction)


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
    return loss_solution(SinkhornOnClouds, options, (x, y, a, b), differentiable)


def emd_loss(
    x: Tensor,
    y: Tensor,
    *,
    cost: GroundCost = "euclidean",
    tol: float = DEFAULT_TOL,
    reduction: str = "mean",
    backend: str = "auto",
) -> Tensor:
    """`EMDLoss(cost, tol=tol, reduction=reduction, backend=backend)(x, y)`.

    Returns:
        A scalar or, with `reduction="none"`, a value `(...)` for each batch item.

    Example:
        >>> value = functional.emd_loss(torch.randn(4, 90, 3), torch.rand(4, 90, 3))
    """
    check_choice("reduction", reduction, REDUCTIONS)
    return _reduce(emd_values(x, y, cost, tol, backend), reduction)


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
