"""A cost given as a matrix."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_lot._autograd import recomputed
from torch_lot._pool import ALONE, Pool
from torch_lot._sampling import take_rows
from torch_lot._tensors import check_matrices
from torch_lot.costs.operator import Centred, CostOperator, split_means


class DenseCost(CostOperator):
    """The cost matrix `C` of shape `(..., n, m)`. The gradient of a solution's value in `C` is the plan."""

    def __init__(self, C: Tensor) -> None:
        check_matrices(C=C)
        self._matrix = C

    @property
    def shape(self) -> torch.Size:
        return self._matrix.shape

    @property
    def T(self) -> "DenseCost":
        return DenseCost(self._matrix.mT)

    def __matmul__(self, v: Tensor) -> Tensor:
        return recomputed(torch.matmul, self._matrix, v) if self._matrix.requires_grad else self._matrix @ v

    @property
    def _tensors(self) -> tuple[Tensor, ...]:
        return (self._matrix,)

    def _with(self, *tensors: Tensor) -> "DenseCost":
        return DenseCost(*tensors)

    def _block(self, *tensors: Tensor) -> Tensor:
        return tensors[0]

    def _tiles(self, rows: int, columns: int) -> Iterator[list[tuple[Tensor, ...]]]:
        for band in self._matrix.split(rows, -2):
            yield [(tile,) for tile in band.split(columns, -1)]

    def _take(self, rows: Tensor | None, columns: Tensor | None) -> "DenseCost":
        band = take_rows(self._matrix, rows)
        if columns is None:
            return DenseCost(band)
        return DenseCost(band.gather(-1, columns[..., None, :].expand(*band.shape[:-1], -1)))

    def _centred(self, a: Tensor, b: Tensor, pool: Pool = ALONE) -> Centred:
        row, column = split_means((self._matrix @ b[..., None])[..., 0], (a[..., None, :] @ self._matrix)[..., 0, :], a)
        return Centred(self._less(row, column), row, column)

    def _less(self, row: Tensor, column: Tensor) -> "DenseCost":
        return DenseCost((self._matrix - row[..., None]).sub_(column[..., None, :]))
