"""The passes over a whole cost that both solvers make: in the compiled core, in KeOps, or else on tiles in torch.

None is differentiable unless it says so.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends import keops
from torch_lot._backends.choice import Backend
from torch_lot._backends.keops import POINT_WIDTH, LazyMatrix, padded
from torch_lot._backends.library import run
from torch_lot._runtime.autograd import Gradients, wants_gradient
from torch_lot._runtime.device import fits_whole, is_capturing, widest_float
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.records import Pair
from torch_lot._runtime.sampling import compact, level_offset, thin
from torch_lot.costs import tiling
from torch_lot.costs.norms import EUCLIDEAN
from torch_lot.costs.on_points import LazyCost
from torch_lot.costs.operators import CostOperator, DenseCost, FactoredCost
from torch_lot.costs.tuning import CHEAP_DISTANCE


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


def goes_to_keops(cost: CostOperator, backend: Backend) -> bool:
    """Unasked, KeOps gets only narrow costs on a GPU that are too large to store: there it beats torch's tiles."""
    # It would compile a new formula for a side of one point, which needs no tiling anyway.
    if backend.name not in ("auto", "keops") or cost.is_opaque or min(cost.shape[-2:]) == 1:
        return False
    if backend.name == "keops":
        return True
    suits = cost.device.type == "cuda" and cost.tensors[0].shape[-1] <= keops.WIDEST and not fits_whole(cost.shape)
    return suits and not is_capturing(cost.device) and keops.is_usable(cost.device)


def lazy_matrix(cost: CostOperator) -> LazyMatrix:
    if isinstance(cost, FactoredCost):
        left, right = cost.factors(*cost.tensors)
        return LazyMatrix(keops.inner_product, padded(left, POINT_WIDTH), padded(right, POINT_WIDTH))
    assert isinstance(cost, LazyCost) and cost.norm is not None
    # The points and then their offsets, zero if there are none, so that one formula serves both cases.
    rows = cost.tensors if cost.has_offsets else [pad(points, (0, 1)) for points in cost.tensors]
    left, right = (torch.cat([padded(side[..., :-1], POINT_WIDTH), side[..., -1:]], -1) for side in rows)
    norm = partial(keops.norm_power, cost.norm.p, cost.norm.power)
    return LazyMatrix(partial(keops.less_offsets, norm), left, right)


class Centred(NamedTuple):
    """C_ij = cost_ij + row_i + column_j, where `cost` has weighted row and column means of zero.

    A factored `cost` comes with the squared `norms` `(..., 1, n)` of the rows of its two factors.
    """

    cost: CostOperator
    row: Tensor
    column: Tensor
    norms: tuple[Tensor, Tensor] | None = None


def centred(cost: CostOperator, a: Tensor, b: Tensor, backend: Backend, pool: Pool = ALONE) -> Centred:
    """Split off the row and column means, under weights that each sum to 1."""
    if isinstance(cost, FactoredCost):
        return centre(cost, a, b, pool, backend=backend)
    row = product(cost, b[..., None, :], backend=backend)[..., 0, :]
    column = product(cost.T, a[..., None, :], backend=backend)[..., 0, :]
    half_mean = (a * row).sum(-1, keepdim=True) / 2
    row, column = row - half_mean, column - half_mean
    return Centred(cost.less(row, column), row, column)


def centre(cost: FactoredCost, a: Tensor, b: Tensor, pool: Pool = ALONE, *, backend: Backend) -> Centred:
    """The centred cost as a product of features, each stored with the points along its last dimension."""
    if backend.has_core and pool.group is None:
        found = run("centre", a.dtype, cost=cost, a=a, b=b)
        product = FactoredCost.unchecked(found["left"], found["right"])
        return Centred(product, found["row"], found["column"], (found["norms_x"], found["norms_y"]))
    weights, wide = (a.unsqueeze(-2), b.unsqueeze(-2)), widest_float(a.device)
    rough = pool.sum_all(*(side @ rows for side, rows in zip(weights, cost.tensors, strict=True)))
    features = [(rows - mean).mT.contiguous() for rows, mean in zip(cost.tensors, rough, strict=True)]
    # The part of the mean that rounding lost, if the points are far from 0.
    rests = pool.sum_all(*(side @ own.mT for side, own in zip(weights, features, strict=True)))
    means = [mean.to(wide) + rest for mean, rest in zip(rough, rests, strict=True)]
    offsets, norms, half_mean = [], [], cost.entry(*means).to(a.dtype) / 2
    for own, rest, mean, other, scale in zip(features, rests, means, means[::-1], cost.scales, strict=True):
        norms.append(own.sub_(rest.mT).mul_(scale).square().sum(-2, keepdim=True))
        linear = (cost.slope(mean, other) / scale).to(a.dtype) @ own
        offsets.append(linear.add_(half_mean).add_(norms[-1], alpha=cost.CURVATURE / scale**2).squeeze(-2))
    return Centred(FactoredCost.unchecked(features[0].mT, features[1].mT), offsets[0], offsets[1], (norms[0], norms[1]))


def stores(cost: CostOperator, *, backend: Backend) -> bool:
    """Whether to keep an array of this cost's shape."""
    return fits_whole(cost.shape) and not goes_to_keops(cost, backend)


def stored(cost: CostOperator, is_read_often: bool = True, *, backend: Backend) -> CostOperator:
    """`cost` in the form that is fastest to read: as its entries, if they are slow to compute and fit."""
    if cost.is_factored or cost.matrix is not None or not stores(cost, backend=backend):
        return cost
    if backend.has_core and cost.norm == EUCLIDEAN:
        is_cheap = not is_read_often and cost.tensors[0].shape[-1] <= CHEAP_DISTANCE
        return cost if is_cheap else DenseCost.unchecked(multiplied_out(cost, backend=backend))
    return DenseCost.unchecked(tiling.fill(cost, lambda block, rows, columns, out: out.copy_(block), *cost.tensors))


def multiplied_out(cost: CostOperator, is_symmetric: bool = False, *, backend: Backend) -> Tensor:
    """The matrix of a centred product of features. If it `is_symmetric`, the core computes only half."""
    if backend.has_core:
        return run("entries", cost.dtype, cost=computable(cost), is_symmetric=is_symmetric)["out"]
    return cost.tensors[0] @ cost.tensors[1].mT


def product(cost: CostOperator, v: Tensor, *, backend: Backend) -> Tensor:
    """(C v^T)^T of shape `(..., k, n)`, for `v` `(..., k, m)`."""
    if cost.matrix is not None:
        return v @ cost.matrix.mT
    if backend.has_core and cost.norm == EUCLIDEAN:
        return run("product", v.dtype, cost=computable(cost), v=v)["out"]
    is_lazy = not cost.is_factored and goes_to_keops(cost, backend)
    return (lazy_matrix(cost).matmul(v.mT) if is_lazy else cost @ v.mT).mT.contiguous()


def factor_cost(cost: CostOperator, left: Tensor, right: Tensor, *, backend: Backend) -> Tensor:
    """<C, left^T right>, in the type of these `(..., r, n)` and `(..., r, m)`. Differentiable in the cost."""
    right = right.to(cost.dtype)
    if cost.matrix is not None:
        return ((cost @ right.mT).mT * left).sum((-2, -1))
    if backend.has_core and cost.norm == EUCLIDEAN:
        q = left.to(cost.dtype)
        return distance_cost(cost, [dict(matrix=None, q=q, r=right), dict(matrix=None, q=right, r=q)]).to(left.dtype)
    if not cost.is_factored and goes_to_keops(cost, backend):
        return (product(cost, right, backend=backend) * left).sum((-2, -1))
    return cost.total(lambda block, rows, columns: rows * (block @ columns), left.mT, right.mT)


def distance_cost(cost: CostOperator, plans: list[dict[str, Any]]) -> Tensor:
    """<C, P> in the core, with its gradient in both clouds, from the arguments for P and for its transpose."""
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


def subsample(
    weights: Tensor, leverage: Tensor, size: int, length: int, seed: int, pool: Pool = ALONE, *, backend: Backend
) -> Pair:
    """Indices and weights of about `size` points, padded to `length`, from a `(..., 1, n)` of each."""
    if not backend.has_core or pool.group is not None:
        return compact(thin(weights[..., 0, :], leverage[..., 0, :], size, seed, pool), length)
    offset = level_offset(seed)
    found = run("subsample", weights.dtype, weights=weights, leverage=leverage, size=size, length=length, offset=offset)
    return found["index"], found["kept"]
