"""The compiled core's passes over costs, and those of matching."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.declared import Backend
from torch_lot._backends.library import can_read, run
from torch_lot._runtime import sampling
from torch_lot._runtime.autograd import Gradients, wants_gradient
from torch_lot._runtime.backend import DECLINED, Chain
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.records import Pair
from torch_lot.assignment.blocks import assign, group_points, solve_blocks
from torch_lot.costs import passes
from torch_lot.costs.norms import EUCLIDEAN
from torch_lot.costs.on_points import LazyCost
from torch_lot.costs.operators import CostOperator, DenseCost, FactoredCost
from torch_lot.costs.tuning import CHEAP_DISTANCE
from torch_lot.sinkhorn import gibbs
from torch_lot.sinkhorn.gibbs import Gibbs
from torch_lot.sinkhorn.scales import FineScale, fine_scale, sampled_block

BACKEND = Backend(serves=lambda device: device == "cpu", needs_core=True)


def takes_as_they_are(*twins: Callable[..., Tensor]) -> None:
    """The core has a kernel with the name and the arguments of each. The first sets its type, and it returns "out"."""

    def kernel(twin: Any, *arguments: Any) -> Tensor:
        named = dict(zip(twin.__code__.co_varnames, arguments, strict=False))
        return run(twin.__name__, _dtype_of(arguments[0]), **named)["out"]

    for twin in twins:
        BACKEND.replaces(twin)(partial(kernel, twin))


def _dtype_of(record: Any) -> torch.dtype:
    return _dtype_of(record[0]) if isinstance(record, tuple) else record.dtype


takes_as_they_are(assign, group_points, solve_blocks)


class Computable(NamedTuple):
    """A cost as the core takes it: the matrix `left`, or the products or Euclidean distances of two sets of rows."""

    left: Tensor
    right: Tensor | None = None
    is_distance: bool = False
    has_offsets: bool = False


def computable(cost: CostOperator) -> Computable | None:
    if isinstance(cost, FactoredCost):
        return None if cost.CURVATURE else Computable(cost.tensors[0], cost.tensors[1])
    if isinstance(cost, LazyCost) and cost.norm == EUCLIDEAN:
        return Computable(cost.tensors[0], cost.tensors[1], True, cost.has_offsets)
    return None if cost.matrix is None else Computable(cost.matrix)


@BACKEND.replaces(passes.centre)
def _centre(cost: FactoredCost, a: Tensor, b: Tensor, pool: Pool = ALONE) -> passes.Centred:
    if pool.group is not None:
        return DECLINED
    found = run("centre", a.dtype, cost=cost, a=a, b=b)
    features = FactoredCost.unchecked(found["left"], found["right"])
    return passes.Centred(features, found["row"], found["column"], (found["norms_x"], found["norms_y"]))


@BACKEND.replaces(passes.stored)
def _stored(cost: CostOperator, is_read_often: bool = True) -> CostOperator:
    if cost.norm != EUCLIDEAN or not passes.stores(cost):
        return DECLINED
    is_cheap = not is_read_often and cost.tensors[0].shape[-1] <= CHEAP_DISTANCE
    return cost if is_cheap else DenseCost.unchecked(_multiplied_out(cost))


@BACKEND.replaces(passes.multiplied_out)
def _multiplied_out(cost: CostOperator, is_symmetric: bool = False) -> Tensor:
    return run("entries", cost.dtype, cost=computable(cost), is_symmetric=is_symmetric)["out"]


@BACKEND.replaces(passes.product)
def _product(cost: CostOperator, v: Tensor) -> Tensor:
    if cost.norm != EUCLIDEAN:
        return DECLINED
    return run("product", v.dtype, cost=computable(cost), v=v)["out"]


def _distance_cost(cost: CostOperator, plans: list[dict[str, Any]]) -> Tensor:
    """<C, P> with its gradient in both clouds, from the arguments for P and for its transpose."""
    gradients = Gradients()
    for side, (facing, plan, points) in enumerate(zip((cost, cost.T), plans, cost.tensors, strict=True)):
        if side == 0 or wants_gradient(points):
            found = run(
                "distance_cost", points.dtype, cost=computable(facing), with_gradient=wants_gradient(points), **plan
            )
            if side == 0:
                total = found["row_costs"].sum(-1, dtype=torch.float64)
            if wants_gradient(points):
                gradients.of(points)[..., : found["gradient"].shape[-1]].add_(found["gradient"])
    return gradients.attach(total)


@BACKEND.replaces(passes.factor_cost)
def _factor_cost(cost: CostOperator, left: Tensor, right: Tensor) -> Tensor:
    if cost.norm != EUCLIDEAN:
        return DECLINED
    q, r = left.to(cost.dtype), right.to(cost.dtype)
    return _distance_cost(cost, [dict(matrix=None, q=q, r=r), dict(matrix=None, q=r, r=q)]).to(left.dtype)


@BACKEND.replaces(gibbs.gibbs_cost)
def _gibbs_cost(cost: CostOperator, matrix: Gibbs, mass: Tensor) -> Tensor:
    if cost.norm != EUCLIDEAN:
        return DECLINED
    plan = matrix._replace(u=matrix.u + gibbs.log_weights(mass))
    return _distance_cost(cost, [dict(matrix=plan, q=None), dict(matrix=plan.T, q=None)]).to(mass.dtype)


@BACKEND.replaces(gibbs.row_means)
def _row_means(cost: CostOperator, matrix: Gibbs, v: Tensor, backend: Chain) -> Tensor:
    entries, batch = computable(cost), matrix.f.shape[:-1]
    is_plain = v.numel() > 0 and v.shape[:-2] in (batch, ()) and not wants_gradient(v)
    if entries is None or not (is_plain and can_read([v])):
        return DECLINED
    return run("row_means", v.dtype, cost=entries, matrix=matrix, v=v.expand(*batch, -1, -1))["out"]


@BACKEND.replaces(fine_scale)
def _fine_scale(cost: CostOperator, a: Tensor, b: Tensor, may_sync: bool = False) -> FineScale:
    if cost.is_factored and cost.power == 2:
        return FineScale(**run("fine_scale", a.dtype, x=cost.tensors[0], y=cost.tensors[1], a=a, b=b))
    block, noise, rows, columns = sampled_block(cost, a, b)
    return FineScale(**run("fine_scale", a.dtype, x=None, block=block, noise=noise, a=rows.to(a), b=columns.to(a)))


@BACKEND.replaces(sampling.subsample)
def _subsample(weights: Tensor, leverage: Tensor, size: int, length: int, seed: int, pool: Pool = ALONE) -> Pair:
    if pool.group is not None:
        return DECLINED
    offset = sampling.level_offset(seed)
    found = run("subsample", weights.dtype, weights=weights, leverage=leverage, size=size, length=length, offset=offset)
    return found["index"], found["kept"]
