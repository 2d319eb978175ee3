"""Giving unseen points a row of a solved Sinkhorn plan."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._runtime.device import least_log_share
from torch_lot._runtime.storing import Stored
from torch_lot.costs import tiling
from torch_lot.costs.ground import is_built_in, operator_between
from torch_lot.costs.lazy import CostFunction
from torch_lot.solution import Placement


@dataclass(frozen=True, eq=False)
class SinkhornExtension(Stored, kind="Sinkhorn's rule for unseen points"):
    """Gives a new point z of `side` the row softmax((prices - cost(z, partners)) / epsilon).

    `prices` `(..., m, 1)` is the other side's potential plus epsilon times its log weights, in the widest float.
    """

    cost: CostFunction
    side: int
    width: int
    partners: Tensor
    prices: Tensor
    epsilon: Tensor

    def averaging(self, v: Tensor | None) -> Placement:
        """Of `v`, or with none of the partners themselves."""
        v = self.partners if v is None else v
        return Placement(self.width, self.width + v.shape[-1], self._average, v)

    def _average(self, points: Tensor, v: Tensor) -> Tensor:
        wide, partners = self.prices.dtype, self.partners
        if is_built_in(self.cost):  # the cost is not centred here, and may be far larger than epsilon
            points, partners = points.to(wide), partners.to(wide)
        cost = operator_between(self.cost, *((partners, points) if self.side else (points, partners)))
        cost, epsilon = cost.T if self.side else cost, self.epsilon.expand(*points.shape[:-1], 1)
        with torch.no_grad():
            best = tiling.reduce(cost, _best_gain, epsilon, self.prices, torch.maximum)
        columns = tiling.side_by_side(self.prices, pad(v.to(wide), (1, 0), value=1.0))
        sums = tiling.reduce(cost, _sums, torch.cat([best, epsilon], -1), columns)
        return (sums[..., 1:] / sums[..., :1]).to(v.dtype)


def _best_gain(block: Tensor, rows: Tensor, prices: Tensor) -> Tensor:
    return (prices.mT - block).amax(-1, keepdim=True)


def _sums(block: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Each row has its best gain and epsilon; each column its price, and then the numbers to sum."""
    exponents = (columns[..., :1].mT - block - rows[..., :1]) / rows[..., 1:]
    return exponents.clamp(min=least_log_share(exponents.dtype)).exp() @ columns[..., 1:]
