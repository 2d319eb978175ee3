"""One cloud as the descent sees it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.pool import Pool
from torch_lot._runtime.sampling import compact, take_columns


class Side(NamedTuple):
    """The points of x or of y that this process holds. Each tensor has them along its last dimension.

    Attributes:
        weights: `(..., 1, n)`, summing to 1 over all processes.
        offsets: `(..., 1, n)`, what centring took from each point's costs.
        leverage: `(..., 1, n)`, how large each point's centred costs are, squared.
        features: the centred cost factor `(..., d, n)`, or None if the descent works on the cost's entries.
        rho: the penalty on this side's marginal; infinite if it must hold.
        drawn: which points of the cloud that it was drawn from a subsample holds.
    """

    weights: Tensor
    offsets: Tensor
    leverage: Tensor
    features: Tensor | None
    rho: float
    drawn: Tensor | None = None

    @property
    def is_relaxed(self) -> bool:
        return math.isfinite(self.rho)

    def take(self, index: Tensor, weights: Tensor) -> "Side":
        features = None if self.features is None else take_columns(self.features, index)
        offsets, leverage = take_columns(self.offsets, index), take_columns(self.leverage, index)
        return Side(weights[..., None, :], offsets, leverage, features, self.rho, index)

    def gathered(self, pool: Pool) -> "Side":
        """The weighted points of every process, which together fit in the length of one."""
        assert self.features is not None
        rows = pool.gather(torch.cat([self.weights, self.offsets, self.leverage, self.features], -2), -1)
        weights, offsets, leverage, features = rows.split([1, 1, 1, self.features.shape[-2]], -2)
        joined = Side(weights, offsets, leverage, features, self.rho)
        return joined.take(*compact(weights[..., 0, :], self.weights.shape[-1]))
