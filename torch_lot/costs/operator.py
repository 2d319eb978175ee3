"""The contract between costs and the code that uses them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_lot._runtime.autograd import recomputed
from torch_lot._runtime.device import TILES_PER_GROUP, tile_entries
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.storing import Stored
from torch_lot.costs import tiling
from torch_lot.costs.tiling import OnTile

if TYPE_CHECKING:
    from torch_lot._backends.interface import Backend
    from torch_lot.costs.factored import FactoredCost
    from torch_lot.costs.norms import PNorm

_Self = TypeVar("_Self", bound="CostOperator")


class Centred(NamedTuple):
    """C_ij = cost_ij + row_i + column_j, where `cost` has weighted row and column means of zero.

    A factored `cost` comes with the squared `norms` `(..., 1, n)` of the rows of its two factors.
    """

    cost: "CostOperator"
    row: Tensor
    column: Tensor
    norms: tuple[Tensor, Tensor] | None = None


class Tiling(NamedTuple):
    """The `entries` of one tile; how many tiles backward holds at once; and what runs such a group."""

    entries: int
    group: int
    runner: Callable[..., Tensor]


class CostOperator(Stored, ABC):
    """A cost matrix of shape `(..., n, m)`.

    Users rely on `shape`, `dtype`, `device`, `T`, `@` and `to_dense`. The rest is for this package: a subclass
    says how it is stored, and a backend then reduces it tile by tile, or faster if it is `factored` or a `norm`.

    Attributes:
        tensors: what is stored, each with two trailing dimensions after the batch.
    """

    tensors: tuple[Tensor, ...]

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
        """C_ij - row_i - column_j, for a cost that is not `factored`."""
        raise NotImplementedError

    @property
    def factored(self) -> "FactoredCost | None":
        """This cost, if its products take linear time."""
        return None

    @property
    def norm(self) -> "PNorm | None":
        """The norm of the difference of two points, if that is what an entry is, up to offsets."""
        return None

    @property
    def power(self) -> float | None:
        """The power of a distance between two points that an entry is, if it is one."""
        return None if self.norm is None else self.norm.power

    @property
    def is_opaque(self) -> bool:
        """Whether nothing is known of the entries, which may then be huge or infinite to forbid a pair."""
        return self.factored is None and self.norm is None

    @property
    def calls_user(self) -> bool:
        """Whether the entries come from a user's function."""
        return False

    @property
    def matrix(self) -> Tensor | None:
        """The entries, if they are stored."""
        return None

    def centred(self, a: Tensor, b: Tensor, backend: "Backend", pool: Pool = ALONE) -> Centred:
        """Split off the row and column means under weights that each sum to 1. Not differentiable."""
        row = backend.product(self, b[..., None, :])[..., 0, :]
        column = backend.product(self.T, a[..., None, :])[..., 0, :]
        half_mean = (a * row).sum(-1, keepdim=True) / 2
        row, column = row - half_mean, column - half_mean
        return Centred(self.less(row, column), row, column)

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
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), tensors=tensors)
        return twin

    def map(self: _Self, function: Callable[[Tensor], Tensor]) -> _Self:
        return self.over(*map(function, self.tensors))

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
