"""The sums over a factor's components; from those, one marginal g and, for a factored cost, <C, P> and its gradient."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._runtime.device import widest_float
from torch_lot._runtime.numbers import Number
from torch_lot._runtime.records import Pair
from torch_lot.costs.factored import FactoredCost
from torch_lot.solvers.low_rank.logits import ShareSource, share_tiles


class CostSummary(NamedTuple):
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


def moments(source: ShareSource, mass: Tensor, rows: Tensor, origin: Tensor) -> Tensor:
    """The sums `(..., r, d + 2)` of z, |z|^2 and 1 under the shares and masses, for z = rows - origin.

    For a large cloud only the sum over tiles is in the widest float: their rounding errors average out.
    """
    wide = widest_float(rows.device)
    dtype, total = wide if len(source) == 1 else rows.dtype, mass.new_zeros((), dtype=wide)
    for run, shares in share_tiles(source):
        z = rows[..., run, :].to(dtype) - origin
        lifted = pad(torch.cat([z, (z * z).sum(-1, keepdim=True)], -1), (0, 1), value=1.0)
        total = total + ((shares.to(dtype) * mass[..., run]) @ lifted).to(wide)
    return total


class Line(NamedTuple):
    """The gradient of component k's cost at a row is `curvature` (row - `origin`) + `slopes`_k."""

    origin: Tensor
    curvature: float
    slopes: Tensor


def add_slopes(out: Tensor, source: ShareSource, mass: Tensor, rows: Tensor, line: Line, scale: Number) -> None:
    """out_i += scale mass_i times the mean of the `line` at row i, under its shares."""
    (origin, curvature, slopes), mass = line, mass * scale
    for run, shares in share_tiles(source):
        mean = (shares.mT @ slopes).add_(rows[..., run, :] - origin, alpha=curvature)
        out[..., run, :].addcmul_(mean, mass[..., run].mT)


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


def summarise(cost: FactoredCost, moments: Pair, floor: Tensor | None) -> CostSummary:
    """From each side's `moments` about one origin. With no `floor`, they are of one factor."""
    both = torch.stack(moments)
    g, mixing = (moments[0][..., -1:], None) if floor is None else rounding(both[..., -1:], floor)
    first, second, marginals = (both if mixing is None else mixing.mT @ both).split([both.shape[-1] - 2, 1, 1], -1)
    means = first / marginals
    variances = cost.CURVATURE * (second / marginals - (means * means).sum(-1, keepdim=True))
    slopes = cost.INNER * (means.flip(0) if mixing is None else mixing @ means.flip(0))
    total = (g * (cost.entry(*means) + variances.sum(0))).sum((-2, -1))
    return CostSummary(g, mixing, marginals, means, variances, slopes.to(cost.dtype), total)
