"""Costs whose entry (i, j) depends on row i of one tensor and row j of another."""

from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor

from torch_lot._runtime.sampling import take_rows
from torch_lot.costs.operator import CostOperator

_Self = TypeVar("_Self", bound="PairedCost")


class PairedCost(CostOperator):
    @property
    def shape(self) -> torch.Size:
        left, right = self.tensors[0].shape, self.tensors[1].shape
        batch = left[:-2] if left[:-2] == right[:-2] else torch.broadcast_shapes(left[:-2], right[:-2])
        return torch.Size((*batch, left[-2], right[-2]))

    def tiles(self, rows: int, columns: int) -> Iterator[list[tuple[Tensor, ...]]]:
        rights = self.tensors[1].split(columns, -2)
        for left in self.tensors[0].split(rows, -2):
            yield [(left, right) for right in rights]

    def take(self: _Self, rows: Tensor | None, columns: Tensor | None) -> _Self:
        return self.over(take_rows(self.tensors[0], rows), take_rows(self.tensors[1], columns))
