"""Costs whose products take linear time."""

import math
from typing import ClassVar, TypeVar

from torch import Tensor

from torch_lot._runtime.checks import check_matrices, check_same_width
from torch_lot.costs.norms import squared_factors
from torch_lot.costs.operator import PairedCost

_Self = TypeVar("_Self", bound="FactoredCost")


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
