"""One cloud, as the low-rank solver sees it."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torch_lot._pool import ALONE, Pool
from torch_lot._sampling import compact


@dataclass(frozen=True)
class Side:
    """The points of x or of y that this process holds.

    Attributes:
        weights: `(..., 1, n)`, summing to 1 over all processes.
        features: the centred cost factor `(..., d, n)`, or None if the cost does not factor.
        offsets: `(..., 1, n)`, what centring took from each point's costs.
        rho: the penalty on this side's marginal; infinite if it must hold.
        index: the points of the whole cloud that a subsample holds.
    """

    weights: Tensor
    features: Tensor | None
    offsets: Tensor
    rho: float
    pool: Pool
    uses_keops: bool
    index: Tensor | None = None

    @property
    def is_relaxed(self) -> bool:
        return math.isfinite(self.rho)

    def moments(self, factor: Tensor) -> Tensor:
        """The sums of the features under each row of `factor` `(..., r, n)`."""
        return factor if self.features is None else self.pool.sum((self.features @ factor.mT).mT)

    def take(self, index: Tensor, weights: Tensor) -> "Side":
        """A subsample, which is too small for KeOps to pay."""

        def columns(matrix: Tensor) -> Tensor:
            return matrix.gather(-1, index[..., None, :].expand(*matrix.shape[:-1], -1))

        features = None if self.features is None else columns(self.features)
        return replace(
            self,
            weights=weights[..., None, :],
            features=features,
            offsets=columns(self.offsets),
            index=index,
            uses_keops=False,
        )

    def gathered(self) -> "Side":
        """The weighted points of every process, which together fit in the length of one."""
        assert self.features is not None
        weights, features, offsets = (
            self.pool.gather(part, -1) for part in (self.weights, self.features, self.offsets)
        )
        joined = replace(self, weights=weights, features=features, offsets=offsets, pool=ALONE)
        return joined.take(*compact(weights[..., 0, :], self.weights.shape[-1]))
