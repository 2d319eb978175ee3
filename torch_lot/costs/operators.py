"""The contract between costs and the code that uses them; and the costs that are stored, as a matrix or as factors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from torch_lot._runtime.autograd import recomputed, wants_gradient
from torch_lot._runtime.checks import broadcast, check_matrices, check_same_width
from torch_lot._runtime.device import tile_entries, widest_float
from torch_lot._runtime.sampling import take_columns, take_rows
from torch_lot._runtime.storing import Stored
from torch_lot._runtime.tuning import TILES_PER_GROUP
from torch_lot.costs import tiling
from torch_lot.costs.norms import PNorm, squared_factors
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


class FactoredCost(PairedCost, kind="factored cost"):
    """The cost `A @ B.mT`, from `A` of shape `(..., n, k)` and `B` of shape `(..., m, k)`.

    Example:
        >>> solution = solve_low_rank(FactoredCost(torch.rand(50, 3), torch.rand(40, 3)), rank=5)
    """

    is_factored = True
    # An entry is CURVATURE (|u|^2 + |v|^2) + INNER <u, v>, for a row u and a row v.
    CURVATURE: ClassVar[float] = 0.0
    INNER: ClassVar[float] = 1.0

    def __init__(self, A: Tensor, B: Tensor) -> None:
        check_matrices(A=A, B=B)
        check_same_width(A=A, B=B)
        self.tensors = A, B

    @classmethod
    def unchecked(cls: type[_Self], left: Tensor, right: Tensor) -> _Self:
        return object.__new__(cls).over(left, right)

    @property
    def scales(self) -> tuple[float, float]:
        """INNER, shared between the sides so that a cloud's features on one are minus those on the other."""
        root = math.sqrt(abs(self.INNER))
        return math.copysign(root, self.INNER), root

    @property
    def T(self) -> "FactoredCost":
        return self.over(*self.tensors[::-1])

    def __matmul__(self, v: Tensor) -> Tensor:
        left, right = self.factors(*self.tensors)
        return left @ (right.mT @ v)

    def block(self, *tensors: Tensor) -> Tensor:
        left, right = self.factors(*tensors)
        return left @ right.mT.contiguous()

    @classmethod
    def factors(cls, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        return cls.factors_about(right[..., :1, :].detach(), left, right)

    @staticmethod
    def factors_about(origin: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """A and B, from stored rows. Any `origin` gives the same product, and one among the points the most exact."""
        return left, right

    @staticmethod
    def entry(u: Tensor, v: Tensor) -> Tensor:
        """The cost `(..., k, 1)` between each row of `u` and the same row of `v`."""
        return (u * v).sum(-1, keepdim=True)

    @staticmethod
    def slope(u: Tensor, v: Tensor) -> Tensor:
        """The gradient of `entry` in `u`."""
        return v


class SquaredDistances(FactoredCost, kind="squared distances"):
    """|x_i - y_j|^2 by its exact factors of rank d + 2, which are formed only a tile at a time."""

    CURVATURE, INNER = 1.0, -2.0

    @property
    def power(self) -> float:
        return 2.0

    @staticmethod
    def factors_about(origin: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        return squared_factors(origin, left, right)

    @staticmethod
    def entry(u: Tensor, v: Tensor) -> Tensor:
        return (u - v).square_().sum(-1, keepdim=True)

    @staticmethod
    def slope(u: Tensor, v: Tensor) -> Tensor:
        difference = u - v
        return difference + difference
