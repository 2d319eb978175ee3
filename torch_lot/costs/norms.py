"""Powers of norms, as costs between two blocks of points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_lot._runtime.checks import as_number
from torch_lot._runtime.device import widest_float
from torch_lot._runtime.storing import Stored
from torch_lot.costs.tuning import COINCIDENT, DIRECT_WIDTH


class BuiltIn(Stored):
    """A cost function of this package's own, which holds no tensor."""


@dataclass(frozen=True)
class PNorm(BuiltIn, kind="norm"):
    """The cost `|x - y|_p ^ power`, for 1 <= p <= inf and power > 0.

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
        return self._powered(distances)

    def smoothly(self, x: Tensor, y: Tensor) -> Tensor:
        """The same without `cdist`, which has no second derivative."""
        if self.p == 2 and x.shape[-1] > DIRECT_WIDTH and widest_float(x.device) == torch.float64:
            return self._powered(_euclidean_by_product(x, y))
        differences = x.unsqueeze(-2) - y.unsqueeze(-3)
        apart = (differences != 0).any(-1)
        return self._powered(torch.linalg.vector_norm(differences.where(apart[..., None], 1), self.p, -1) * apart)

    def _powered(self, distances: Tensor) -> Tensor:
        if self.power == 1:
            return distances
        apart = distances > 0
        return distances.where(apart, 1).pow(self.power) * apart


def squared_factors(origin: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """A and B of d + 2 columns, with A B^T the squared distances."""
    x, y = left - origin, right - origin
    x_norms, y_norms = (x * x).sum(-1, keepdim=True), (y * y).sum(-1, keepdim=True)
    return (
        torch.cat([-2 * x, x_norms, torch.ones_like(x_norms)], -1),
        torch.cat([y, torch.ones_like(y_norms), y_norms], -1),
    )


def _euclidean_by_product(x: Tensor, y: Tensor) -> Tensor:
    """As exact in float32 as direct differences, and faster on a CPU."""
    left, right = squared_factors(y[..., :1, :].detach().double(), x.double(), y.double())
    squares = left @ right.mT.contiguous()
    if not squares.requires_grad:
        return squares.to(x.dtype).clamp_min_(0).sqrt_()
    apart = squares > COINCIDENT * left[..., -2:-1]
    return squares.where(apart, 1).sqrt().to(x.dtype) * apart


SQUARED, EUCLIDEAN = PNorm(2, power=2), PNorm(2)
