"""Costs of the form A B^T, whose products take linear time."""

import math

from torch import Tensor, cat, ones_like

from torch_lot._pool import ALONE, Pool
from torch_lot._tensors import check_matrices, check_same_width
from torch_lot.costs import keops
from torch_lot.costs.operator import Centred
from torch_lot.costs.paired import PairedCost


# With gradients, these two avoid matrix products: backward runs under the caller's autocast and TF32 settings.
def _mean(weights: Tensor, rows: Tensor, pool: Pool) -> Tensor:
    return pool.sum(
        (weights[..., None] * rows).sum(-2, keepdim=True) if rows.requires_grad else weights[..., None, :] @ rows
    )


def _dot(rows: Tensor, vector: Tensor) -> Tensor:
    return (rows * vector).sum(-1) if rows.requires_grad or vector.requires_grad else (rows @ vector.mT)[..., 0]


class FactoredCost(PairedCost):
    """The cost `A @ B.mT`, from `A` of shape `(..., n, k)` and `B` of shape `(..., m, k)`."""

    def __init__(self, A: Tensor, B: Tensor) -> None:
        check_matrices(A=A, B=B)
        check_same_width(A=A, B=B)
        self._left, self._right = A, B

    @property
    def T(self) -> "FactoredCost":
        return self._with(self._right, self._left)

    def __matmul__(self, v: Tensor) -> Tensor:
        left, right = self._factors(self._left, self._right)
        return left @ (right.mT @ v)

    @property
    def _formula(self) -> keops.Formula:
        return keops.inner_product

    def _keops_operand(self, rows: Tensor) -> Tensor:
        return keops.padded(rows, keops.POINT_WIDTH)

    @staticmethod
    def _lift(side: int, origin: Tensor, rows: Tensor) -> Tensor:
        """The factor's rows from stored rows of side 0 or 1. Any one `origin` gives the same product."""
        return rows

    def _factors(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        origin = left[..., :1, :].detach()
        return self._lift(0, origin, left), self._lift(1, origin, right)

    def _block(self, *tensors: Tensor) -> Tensor:
        left, right = self._factors(*tensors)
        return left @ right.mT.contiguous()

    def _centred(self, a: Tensor, b: Tensor, pool: Pool = ALONE) -> Centred:
        left_mean, right_mean = _mean(a, self._left, pool), _mean(b, self._right, pool)
        left, right = self._left - left_mean, self._right - right_mean
        half = _dot(left_mean, right_mean) / 2
        return Centred(self._with(left, right), _dot(left, right_mean) + half, _dot(right, left_mean) + half)


class SquaredDistances(FactoredCost):
    """|x_i - y_j|^2 by its exact factors of rank d + 2, which are formed only a tile at a time."""

    @property
    def _formula(self) -> keops.Formula:
        return keops.squared_distance

    @staticmethod
    def _lift(side: int, origin: Tensor, rows: Tensor) -> Tensor:
        points = rows - origin
        norms = (points * points).sum(-1, keepdim=True)
        return cat([points, ones_like(norms), norms] if side else [-2 * points, norms, ones_like(norms)], -1)

    def _centred(self, a: Tensor, b: Tensor, pool: Pool = ALONE) -> Centred:
        x, x_mean = _centre(a, self._left, pool)
        y, y_mean = _centre(b, self._right, pool)
        shift = (x_mean[0] - y_mean[0]) + (x_mean[1] - y_mean[1])
        half = _dot(shift, shift) / 2
        row = (x * x).sum(-1) + 2 * _dot(x, shift) + half
        column = (y * y).sum(-1) - 2 * _dot(y, shift) + half
        product = FactoredCost(x * -math.sqrt(2), y * math.sqrt(2))
        product._uses_keops = self._uses_keops
        return Centred(product, row, column)


def _centre(weights: Tensor, points: Tensor, pool: Pool) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """Centred points, and their mean in two parts: the second is what a far offset rounds away."""
    rough = _mean(weights, points.detach(), pool)
    points = points - rough
    rest = _mean(weights, points, pool)
    return points - rest, (rough, rest)
