"""The passes over a whole cost that both solvers make. None is differentiable unless it says so."""

from typing import NamedTuple

from torch import Tensor

from torch_lot._runtime.backend import Chain
from torch_lot._runtime.device import fits_whole, widest_float
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot.costs import tiling
from torch_lot.costs.operators import CostOperator, DenseCost, FactoredCost


class Centred(NamedTuple):
    """C_ij = cost_ij + row_i + column_j, where `cost` has weighted row and column means of zero.

    A factored `cost` comes with the squared `norms` `(..., 1, n)` of the rows of its two factors.
    """

    cost: CostOperator
    row: Tensor
    column: Tensor
    norms: tuple[Tensor, Tensor] | None = None


def centred(cost: CostOperator, a: Tensor, b: Tensor, backend: Chain, pool: Pool = ALONE) -> Centred:
    """Split off the row and column means, under weights that each sum to 1."""
    if isinstance(cost, FactoredCost):
        return backend[centre](cost, a, b, pool)
    row = backend[product](cost, b[..., None, :])[..., 0, :]
    column = backend[product](cost.T, a[..., None, :])[..., 0, :]
    half_mean = (a * row).sum(-1, keepdim=True) / 2
    row, column = row - half_mean, column - half_mean
    return Centred(cost.less(row, column), row, column)


def centre(cost: FactoredCost, a: Tensor, b: Tensor, pool: Pool = ALONE) -> Centred:
    """The centred cost as a product of features, each stored with the points along its last dimension."""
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


def stores(cost: CostOperator) -> bool:
    """Whether to keep an array of this cost's shape."""
    return fits_whole(cost.shape)


def stored(cost: CostOperator, is_read_often: bool = True) -> CostOperator:
    """`cost` in the form that is fastest to read: as its entries, if they are slow to compute and fit.

    `is_read_often` is a hint for a backend that computes some entries as fast as it reads them.
    """
    if cost.is_factored or cost.matrix is not None or not stores(cost):
        return cost
    return DenseCost.unchecked(tiling.fill(cost, lambda block, rows, columns, out: out.copy_(block), *cost.tensors))


def multiplied_out(cost: CostOperator, is_symmetric: bool = False) -> Tensor:
    """The matrix of a centred product of features. If it `is_symmetric`, a backend may compute only half."""
    return cost.tensors[0] @ cost.tensors[1].mT


def product(cost: CostOperator, v: Tensor) -> Tensor:
    """(C v^T)^T of shape `(..., k, n)`, for `v` `(..., k, m)`."""
    return (cost @ v.mT).mT.contiguous() if cost.matrix is None else v @ cost.matrix.mT


def factor_cost(cost: CostOperator, left: Tensor, right: Tensor) -> Tensor:
    """<C, left^T right>, in the type of these `(..., r, n)` and `(..., r, m)`. Differentiable in the cost."""
    if cost.matrix is not None:
        return ((cost @ right.to(cost.dtype).mT).mT * left).sum((-2, -1))
    return cost.total(lambda block, rows, columns: rows * (block @ columns), left.mT, right.to(cost.dtype).mT)
