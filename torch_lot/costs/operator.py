"""The contract between costs and the code that uses them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from torch_lot._runtime.autograd import recomputed
from torch_lot._runtime.checks import broadcast
from torch_lot._runtime.device import tile_entries, widest_float
from torch_lot._runtime.sampling import take_rows
from torch_lot._runtime.storing import Stored
from torch_lot._runtime.tuning import TILES_PER_GROUP
from torch_lot.costs import tiling
from torch_lot.costs.norms import PNorm
from torch_lot.costs.tiling import OnTile, Tiling

_Self = TypeVar("_Self", bound="CostOperator")


class CostOperator(Stored, ABC):
    """A cost matrix of shape `(..., n, m)`.

    Users rely on `shape`, `dtype`, `device`, `T`, `@` and `to_dense`. The rest is for this package: a subclass
    says how it is stored, and a backend then reduces it tile by tile, or faster if it `is_factored` or a `norm`.

    Attributes:
        tensors: what is stored, each with two trailing dimensions after the batch.
        is_factored: whether it is a `FactoredCost`, whose products take linear time.
    """

    tensors: tuple[Tensor, ...]
    is_factored: ClassVar[bool] = False

    @property
    @abstractmethod
    def shape(self) -> torch.Size:
        """`(..., n, m)`."""

    @property
    @abstractmethod
    def T(self) -> "CostOperator":
        """The transpose, of the same kind."""

    @abstractmethod
    def block(self, *tensors: Tensor) -> Tensor:
        """The entries that `tensors`, or a tile of them, stand for."""

    @abstractmethod
    def tiles(self, rows: int, columns: int) -> Iterator[list[tuple[Tensor, ...]]]:
        """For each band of rows, the arguments of `block` for each tile in it."""

    @abstractmethod
    def take(self, rows: Tensor | None, columns: Tensor | None) -> "CostOperator":
        """The sub-block on the given indices `(..., k)`; None keeps them all."""

    def less(self, row: Tensor, column: Tensor) -> "CostOperator":
        """C_ij - row_i - column_j, for a cost that is not factored."""
        raise NotImplementedError

    @property
    def norm(self) -> PNorm | None:
        """The norm of the difference of two points, if that is what an entry is, up to offsets."""
        return None

    @property
    def power(self) -> float | None:
        """The power of a distance between two points that an entry is, if it is one."""
        return None if self.norm is None else self.norm.power

    @property
    def is_opaque(self) -> bool:
        """Whether nothing is known of the entries, which may then be huge or infinite to forbid a pair."""
        return not self.is_factored and self.norm is None

    @property
    def calls_user(self) -> bool:
        """Whether the entries come from a user's function."""
        return False

    @property
    def matrix(self) -> Tensor | None:
        """The entries, if they are stored."""
        return None

    def smooth(self) -> "CostOperator":
        """This cost, computed in a way that autograd can differentiate twice."""
        return self

    def tiling(self) -> Tiling:
        return Tiling(tile_entries(self.device), TILES_PER_GROUP if self.device.type == "cpu" else 1, recomputed)

    def total(self, function: OnTile, rows: Tensor, columns: Tensor) -> Tensor:
        """The sum `(...)` of all that `function` gives on the tiles. Differentiable in the cost alone."""
        return tiling.reduce(self, function, rows, columns).sum((-2, -1))

    def over(self: _Self, *tensors: Tensor) -> _Self:
        """The same kind of operator over other `tensors`, which are not checked."""
        cost = object.__new__(type(self))
        cost.__dict__ = {**self.__dict__, "tensors": tensors}
        return cost

    def map(self: _Self, function: Callable[[Tensor], Tensor]) -> _Self:
        return self.over(*map(function, self.tensors))

    def widened(self: _Self) -> _Self:
        """On points in the widest float. A matrix or a user's function is left as it is."""
        return self if self.is_opaque else self.map(lambda points: points.to(widest_float(points.device)))

    @property
    def dtype(self) -> torch.dtype:
        """That of the first tensor that it was given."""
        return self.tensors[0].dtype

    @property
    def device(self) -> torch.device:
        """That of its tensors."""
        return self.tensors[0].device

    def to_dense(self) -> Tensor:
        """The whole matrix."""
        return self.block(*self.tensors)

    def __matmul__(self, v: Tensor) -> Tensor:
        """C v, for `v` of shape `(..., m, k)`."""
        return tiling.reduce(self, lambda block, rows, columns: block @ columns, v.new_empty(self.shape[-2], 0), v)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={tuple(self.shape)})"


class PairedCost(CostOperator):
    """A cost whose entry (i, j) depends on row i of one tensor and row j of another."""

    @property
    def shape(self) -> torch.Size:
        left, right = self.tensors[0].shape, self.tensors[1].shape
        return torch.Size((*broadcast(left[:-2], right[:-2]), left[-2], right[-2]))

    def tiles(self, rows: int, columns: int) -> Iterator[list[tuple[Tensor, ...]]]:
        rights = self.tensors[1].split(columns, -2)
        for left in self.tensors[0].split(rows, -2):
            yield [(left, right) for right in rights]

    def take(self: _Self, rows: Tensor | None, columns: Tensor | None) -> _Self:
        return self.over(take_rows(self.tensors[0], rows), take_rows(self.tensors[1], columns))
