"""LR-Distance: a factored sketch of a distance matrix in linear time (the paper's Algorithm 4)."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_lot._runtime.device import decomposed, widest_float
from torch_lot._runtime.sampling import draw, take_rows
from torch_lot._runtime.storing import Stored
from torch_lot.costs.on_points import CostFunction, LazyCost
from torch_lot.costs.operators import FactoredCost
from torch_lot.costs.tuning import CUTOFF, OVERSAMPLING


@dataclass(frozen=True, eq=False)
class Sketch(Stored, kind="sketch"):
    """d(u, v) ~ (d(u, columns) @ left_map) . (d(rows, v).T @ right_map), for any points u and v.

    Landmarks and maps are constants, so a gradient in u is that of an interpolant of d(u, v).
    """

    distance: CostFunction
    rows: Tensor
    columns: Tensor
    left_map: Tensor
    right_map: Tensor

    def between(self, x: Tensor, y: Tensor) -> FactoredCost:
        # Against a few landmarks, the graph of a user's function takes linear memory.
        left, right = (
            LazyCost.unchecked(self.distance, *pair).keeping_graph() for pair in ((x, self.columns), (self.rows, y))
        )
        return FactoredCost.unchecked(left @ self.left_map, right.T @ self.right_map)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        return self.between(x, y).to_dense()


def _normalised(scores: Tensor, fallback: Tensor) -> Tensor:
    total = scores.sum(-1, keepdim=True)
    return (scores / total).where(total > 0, fallback)


def _scaling(weights: Tensor, chances: Tensor, index: Tensor) -> Tensor:
    """What makes a sum of squares over the drawn points unbiased for the weighted one."""
    return (weights.gather(-1, index) / chances.gather(-1, index) / index.shape[-1]).sqrt()


def _inverse_above_noise(values: Tensor) -> Tensor:
    return values.reciprocal().where(values > CUTOFF * values[..., :1], 0)


@torch.no_grad()
def lr_distance(distance: CostFunction, x: Tensor, y: Tensor, a: Tensor, b: Tensor, rank: int, seed: int) -> Sketch:
    """Sketch `distance` between weighted clouds, after Indyk, Vakilian, Wagner and Woodruff (2019)."""
    x, y = x.detach(), y.detach()
    a, b = a / a.sum(-1, keepdim=True), b / b.sum(-1, keepdim=True)
    count, wide = OVERSAMPLING * rank, widest_float(x.device)

    def block(left: Tensor, right: Tensor) -> Tensor:
        return LazyCost.unchecked(distance, left, right).to_dense().to(wide).nan_to_num(0, 0, 0)

    # By the triangle inequality, one row and one column bound the norms of all rows.
    pivot_x, pivot_y = take_rows(x, draw(a, 1, seed)), take_rows(y, draw(b, 1, seed + 1))
    to_pivot, from_pivot = block(x, pivot_y)[..., 0].square(), block(pivot_x, y)[..., 0, :].square()
    bounds = to_pivot + block(pivot_x, pivot_y)[..., 0].square() + (b * from_pivot).sum(-1, keepdim=True)
    row_chances = _normalised(a * bounds, a)
    row_index = draw(row_chances, count, seed + 2)
    rows, row_scale = take_rows(x, row_index), _scaling(a, row_chances, row_index)[..., None]

    squared = LazyCost.unchecked(lambda left, right: distance(left, right).square(), rows, y)
    column_chances = _normalised(b * (squared.T @ row_scale.square().to(x.dtype))[..., 0].to(wide), b)
    index = draw(column_chances, count, seed + 3)
    core = row_scale * block(rows, take_rows(y, index)) * _scaling(b, column_chances, index)[..., None, :]
    basis, strengths, _ = decomposed(torch.linalg.svd, core)
    right_map = row_scale * basis[..., :rank] * _inverse_above_noise(strengths)[..., None, :rank]

    # The left factor is the least-squares fit of the distances to a fresh draw of columns.
    columns = take_rows(y, draw(b, count, seed + 4))
    left_map = decomposed(partial(torch.linalg.pinv, rtol=CUTOFF), block(rows, columns).mT @ right_map).mT
    return Sketch(distance, rows, columns, left_map.to(x.dtype), right_map.to(x.dtype))
