"""A cost given as a matrix."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_lot._runtime.autograd import recomputed, wants_gradient
from torch_lot._runtime.checks import check_matrices
from torch_lot._runtime.sampling import take_columns, take_rows
from torch_lot.costs.operator import CostOperator


class DenseCost(CostOperator, kind="dense cost"):
    """The cost matrix `C` of shape `(..., n, m)`. The gradient of a solution's value in `C` is the plan.

    Example:
        >>> solution = solve_sinkhorn(DenseCost(torch.rand(50, 40)))
    """

    def __init__(self, C: Tensor) -> None:
        check_matrices(C=C)
        self.tensors = (C,)

    @staticmethod
    def unchecked(matrix: Tensor) -> "DenseCost":
        return object.__new__(DenseCost).over(matrix)

    @property
    def matrix(self) -> Tensor:
        return self.tensors[0]

    @property
    def shape(self) -> torch.Size:
        return self.matrix.shape

    @property
    def T(self) -> "DenseCost":
        return self.over(self.matrix.mT)

    def __matmul__(self, v: Tensor) -> Tensor:
        return recomputed(torch.matmul, self.matrix, v) if wants_gradient(self.matrix) else self.matrix @ v

    def block(self, *tensors: Tensor) -> Tensor:
        return tensors[0]

    def tiles(self, rows: int, columns: int) -> Iterator[list[tuple[Tensor, ...]]]:
        for band in self.matrix.split(rows, -2):
            yield [(tile,) for tile in band.split(columns, -1)]

    def take(self, rows: Tensor | None, columns: Tensor | None) -> "DenseCost":
        band = take_rows(self.matrix, rows)
        return self.over(band if columns is None else take_columns(band, columns))

    def less(self, row: Tensor, column: Tensor) -> "DenseCost":
        return self.over((-row[..., None] - column[..., None, :]).add_(self.matrix))
