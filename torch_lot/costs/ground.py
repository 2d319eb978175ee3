"""Ground costs: what moving one point onto another costs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._runtime.checks import check_choice
from torch_lot.costs.norms import EUCLIDEAN, SQUARED, BuiltIn, PNorm
from torch_lot.costs.on_points import CostFunction, LazyCost
from torch_lot.costs.operators import CostOperator, FactoredCost, SquaredDistances
from torch_lot.costs.sketch import Sketch


def _lengths(points: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(points, dim=-1, keepdim=True)
    return norms.where(norms > 0, 1)


def unit_rows(points: Tensor) -> Tensor:
    return points / _lengths(points)


@dataclass(frozen=True)
class Cosine(BuiltIn, kind="cosine"):
    """1 - cos(x, y). A zero vector is at cost 1 from everything."""

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        return 1 - x @ y.mT / _lengths(x) / _lengths(y).mT


GroundCost = str | CostFunction
_NAMED: dict[str, CostFunction] = {"sqeuclidean": SQUARED, "euclidean": EUCLIDEAN, "cosine": Cosine()}


def resolve(cost: GroundCost) -> CostFunction:
    if isinstance(cost, str):
        check_choice("cost", cost, _NAMED)
        return _NAMED[cost]
    if not callable(cost):
        raise TypeError(
            f"cost must be a name, a PNorm or a callable on two blocks of points, got {type(cost).__name__}. "
            "A matrix or a cost operator goes to solve_low_rank or solve_sinkhorn."
        )
    return cost


def is_built_in(cost: CostFunction) -> bool:
    return isinstance(cost, BuiltIn)


def is_factored(cost: CostFunction) -> bool:
    """If so, a point's centred left factor is minus its centred right factor."""
    return isinstance(cost, Cosine) or cost == SQUARED


def is_negative_type(cost: CostFunction) -> bool:
    """Whether the cost is known to be symmetric and conditionally negative definite."""
    return cost.power <= cost.p <= 2 if isinstance(cost, PNorm) else isinstance(cost, Cosine)


def operator_between(cost: CostFunction, x: Tensor, y: Tensor) -> CostOperator:
    if isinstance(cost, Cosine):
        return FactoredCost.unchecked(pad(-unit_rows(x), (0, 1), value=1.0), pad(unit_rows(y), (0, 1), value=1.0))
    if isinstance(cost, Sketch):
        return cost.between(x, y)
    return SquaredDistances.unchecked(x, y) if cost == SQUARED else LazyCost.unchecked(cost, x, y)


class Clouds(NamedTuple):
    """The points of x and of y, and the ground cost between them."""

    function: CostFunction
    tensors: tuple[Tensor, ...]

    def over(self, *tensors: Tensor) -> "Clouds":
        return Clouds(self.function, tensors)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Clouds":
        return self.over(*map(function, self.tensors))

    def calling(self, function: CostFunction) -> "Clouds":
        return Clouds(function, self.tensors)

    def lazily(self) -> LazyCost:
        """As an operator on the points themselves, whose shape and entries are those of `operator_between`."""
        return LazyCost.unchecked(self.function, *self.tensors)

    @property
    def calls_user(self) -> bool:
        return not is_built_in(self.function)
