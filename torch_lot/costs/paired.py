"""Costs whose entry (i, j) depends on row i of one tensor and row j of another."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor

from torch_lot._sampling import take_rows
from torch_lot._tensors import batch_shape
from torch_lot.costs import keops
from torch_lot.costs.operator import CostOperator, Gibbs

_Self = TypeVar("_Self", bound="PairedCost")


class PairedCost(CostOperator):
    _left: Tensor
    _right: Tensor
    _uses_keops = False

    @property
    @abstractmethod
    def _formula(self) -> keops.Formula | None:
        """The entry as a KeOps expression of the two rows, if there is one."""

    @property
    def shape(self) -> torch.Size:
        batch = batch_shape({"x": self._left.shape[:-2], "y": self._right.shape[:-2]})
        return torch.Size((*batch, self._left.shape[-2], self._right.shape[-2]))

    @property
    def _tensors(self) -> tuple[Tensor, ...]:
        return self._left, self._right

    def _with(self: _Self, *tensors: Tensor) -> _Self:
        twin = copy.copy(self)
        twin._left, twin._right = tensors
        return twin

    def _tiles(self, rows: int, columns: int) -> Iterator[list[tuple[Tensor, ...]]]:
        rights = self._right.split(columns, -2)
        for left in self._left.split(rows, -2):
            yield [(left, right) for right in rights]

    def _take(self: _Self, rows: Tensor | None, columns: Tensor | None) -> _Self:
        return self._with(take_rows(self._left, rows), take_rows(self._right, columns))

    def _on_backend(self, backend: str) -> CostOperator:
        if self._formula is None:
            return super()._on_backend(backend)
        twin = copy.copy(self)
        if backend == "keops":
            keops.require(self.device)
            twin._uses_keops = True
        elif backend == "auto" and self.device.type == "cuda" and not self._is_storable:
            twin._uses_keops = keops.is_usable(self.device)
        return twin

    @property
    def _is_storable(self) -> bool:
        return not self._uses_keops and super()._is_storable

    @property
    def _keops(self) -> keops.Matrix | None:
        # KeOps would compile a new formula for a side of one point, which needs no tiling anyway.
        formula = self._formula if self._uses_keops and min(self.shape[-2:]) > 1 else None
        return None if formula is None else keops.Matrix(formula, *map(self._keops_operand, self._tensors))

    @abstractmethod
    def _keops_operand(self, rows: Tensor) -> Tensor:
        """Stored rows in the form that `_formula` takes."""

    def _logsumexp(self, gibbs: Gibbs) -> Tensor:
        matrix = self._keops
        return super()._logsumexp(gibbs) if matrix is None else matrix.logsumexp(*gibbs.packed())

    def _gibbs_matmul(self, gibbs: Gibbs, v: Tensor) -> Tensor:
        matrix = self._keops
        return super()._gibbs_matmul(gibbs, v) if matrix is None else matrix.gibbs_matmul(*gibbs.packed(), v)

    def _gibbs_cost(self, gibbs: Gibbs) -> Tensor:
        matrix = self._keops
        return super()._gibbs_cost(gibbs) if matrix is None else matrix.gibbs_cost(*gibbs.packed())
