"""From the sums over each factor's components to one marginal g and, for a factored cost, to <C, P>."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.records import Pair
from torch_lot.costs.factored import FactoredCost


class Summary(NamedTuple):
    """All in the widest float, with the two sides stacked in front, but for `g` and `transport_cost`.

    Attributes:
        mixing: the rounding of each factor onto g, or None if they are one factor.
        marginals: Q^T 1 and R^T 1 after it.
        means, variances: each component's mean row, and the part of the cost that the scatter about it makes.
        slopes: for each of a factor's unrounded components, the slope of the cost at the origin, against the other
            side. It has the cost's type.
    """

    g: Tensor
    mixing: Tensor | None
    marginals: Tensor
    means: Tensor
    variances: Tensor
    slopes: Tensor
    transport_cost: Tensor


def rounding(sums: Tensor, floor: Tensor) -> Pair:
    """One g of at least `floor` between the two sides' `sums`, and the r x r matrices that take each side to it.

    They scale down the components that exceed g, and hand the freed mass to those below it.
    """
    g, tiny = sums.mean(0), torch.finfo(sums.dtype).tiny
    mass = g.sum(-2, keepdim=True)
    floor = floor * mass.clamp(max=1)
    room, spare = (g - floor).clamp_(min=0), (mass - floor.sum(-2, keepdim=True)).clamp_(min=0)
    g = torch.addcmul(floor, room, spare / room.sum(-2, keepdim=True).clamp_(min=tiny))
    kept, missing = (g / sums).clamp_(max=1), (g - sums).clamp_(min=tiny)
    handed = (1 - kept) * (missing / missing.sum(-2, keepdim=True)).mT
    return g, handed.add_(torch.diag_embed(kept.squeeze(-1)))


def summarise(cost: FactoredCost, moments: Pair, floor: Tensor | None) -> Summary:
    """From each side's `Backend.moments` about one origin. With no `floor`, they are of one factor."""
    both = torch.stack(moments)
    g, mixing = (moments[0][..., -1:], None) if floor is None else rounding(both[..., -1:], floor)
    first, second, marginals = (both if mixing is None else mixing.mT @ both).split([both.shape[-1] - 2, 1, 1], -1)
    means = first / marginals
    variances = cost.CURVATURE * (second / marginals - (means * means).sum(-1, keepdim=True))
    slopes = cost.INNER * (means.flip(0) if mixing is None else mixing @ means.flip(0))
    total = (g * (cost.entry(*means) + variances.sum(0))).sum((-2, -1))
    return Summary(g, mixing, marginals, means, variances, slopes.to(cost.dtype), total)
