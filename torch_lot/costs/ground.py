"""Ground costs: what moving one point onto another costs."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._options import as_number, check_choice
from torch_lot.costs import keops
from torch_lot.costs.factored import FactoredCost, SquaredDistances
from torch_lot.costs.lazy import CostFunction, LazyCost
from torch_lot.costs.operator import CostOperator

# Squared distances from a float64 product are rounding noise below this share of the squared norms.
COINCIDENT = 1e-14
# Up to this dimension, direct differences are faster than that product.
DIRECT_WIDTH = 6


@dataclass(frozen=True)
class PNorm:
    """The cost |x - y|_p ^ power, for 1 <= p <= inf and power > 0.

    Where two points coincide, its gradient is zero.

    Example:
        >>> manhattan, cubed_distance = PNorm(1), PNorm(2, power=3)
    """

    p: float = 2.0
    power: float = 1.0

    def __post_init__(self) -> None:
        if as_number("p", self.p, infinite=True) < 1:
            raise ValueError(f"p must be at least 1, got {self.p!r}")
        as_number("power", self.power)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        if self.p == 2 and x.dtype == torch.float32 and x.device.type == "cpu" and x.shape[-1] > DIRECT_WIDTH:
            distances = _euclidean_by_product(x, y)
        else:
            distances = torch.cdist(x, y, self.p, compute_mode="donot_use_mm_for_euclid_dist")
        if self.power == 1:
            return distances
        apart = distances > 0
        return distances.where(apart, 1).pow(self.power) * apart

    @property
    def _keops_formula(self) -> keops.Formula:
        return partial(keops.norm_power, self.p, self.power)


def _euclidean_by_product(x: Tensor, y: Tensor) -> Tensor:
    """As exact in float32 as direct differences, and faster on a CPU."""
    left, right = SquaredDistances(x, y)._factors(x.double(), y.double())
    squares = left @ right.mT.contiguous()
    if not squares.requires_grad:
        return squares.float().clamp_min_(0).sqrt_()
    apart = squares > COINCIDENT * left[..., -2:-1]
    return squares.where(apart, 1).sqrt().float() * apart


def _unit_rows(points: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(points, dim=-1, keepdim=True)
    return points / norms.where(norms > 0, 1)


@dataclass(frozen=True)
class Cosine:
    """1 - cos(x, y). A zero vector is at cost 1 from everything."""

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        return operator_between(self, x, y).to_dense()


GroundCost = str | CostFunction
SQUARED = PNorm(2, power=2)
_NAMED: dict[str, CostFunction] = {"sqeuclidean": SQUARED, "euclidean": PNorm(2), "cosine": Cosine()}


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
    return isinstance(cost, PNorm | Cosine)


def is_factored(cost: CostFunction) -> bool:
    """If so, a point's centred left factor is minus its centred right factor."""
    return cost in (SQUARED, Cosine())


def is_negative_type(cost: CostFunction) -> bool:
    """Whether the cost is known to be symmetric and conditionally negative definite."""
    return cost.power <= cost.p <= 2 if isinstance(cost, PNorm) else isinstance(cost, Cosine)


def operator_between(cost: CostFunction, x: Tensor, y: Tensor) -> CostOperator:
    if isinstance(cost, Cosine):
        return FactoredCost(pad(-_unit_rows(x), (0, 1), value=1.0), pad(_unit_rows(y), (0, 1), value=1.0))
    return SquaredDistances(x, y) if cost == SQUARED else LazyCost(cost, x, y)
