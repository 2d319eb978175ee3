"""Passes that are quadratic in each point, for z = (row - origin, 1). They work in the widest float."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends.library import run
from torch_lot._runtime.device import point_tiles, widest_float
from torch_lot.gaussians.tuning import WHOLE_DIMENSION
from torch_lot.low_rank.factor import Factor


def narrowed(tiles: Iterable[tuple[slice, Tensor]], per_point: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Shorter runs, for work that takes as many numbers a point as `per_point` has."""
    for points, shares in tiles:
        start, count = points.start or 0, shares.shape[-1]
        for part in point_tiles(count, per_point):
            yield slice(start + part.start, start + min(part.stop, count)), shares[..., part]


def _lifted(factor: Factor, rows: Tensor, origin: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Runs of points, with their shares `(..., r, n)` and their z `(..., n, d + 1)`."""
    wide = widest_float(rows.device)
    for whole in factor.tiles():
        for points, shares in narrowed([whole], whole[1][..., :1].expand(*whole[1].shape[:-1], rows.shape[-1])):
            yield points, shares.to(wide), pad(rows[..., points, :].to(wide) - origin, (0, 1), value=1.0)


def _suits_core(factor: Factor, rows: Tensor) -> bool:
    """Wider rows make one large product, which BLAS does faster."""
    return factor.solved_on.has_core and rows.shape[-1] <= WHOLE_DIMENSION


def second_moments(factor: Factor, rows: Tensor, origin: Tensor) -> Tensor:
    """The sums `(..., r, d + 1, d + 1)` of z z^T under the shares and masses."""
    mass = factor.mass
    if _suits_core(factor, rows):
        return run("second_moments", rows.dtype, source=factor.source, mass=mass, rows=rows, origin=origin)["out"]
    total = mass.new_zeros((), dtype=widest_float(rows.device))
    for points, shares, z in _lifted(factor, rows, origin):
        weighted = (shares * mass[..., points]).unsqueeze(-2) * z.mT.contiguous().unsqueeze(-3)
        total = total + (weighted.flatten(-3, -2) @ z).unflatten(-2, weighted.shape[-3:-1])
    return total


def quadratic_forms(factor: Factor, rows: Tensor, origin: Tensor, forms: Tensor) -> Tensor:
    """With M the mean of the symmetric `forms` under a point's shares: M z, but with z^T M z as its last entry."""
    if _suits_core(factor, rows):
        return run("quadratic_forms", rows.dtype, source=factor.source, rows=rows, origin=origin, forms=forms)["out"]
    out = rows.new_empty(*rows.shape[:-1], rows.shape[-1] + 1)
    for points, shares, z in _lifted(factor, rows, origin):
        products = (forms.flatten(-3, -2) @ z.mT).unflatten(-2, forms.shape[-3:-1])
        mean = products.mul_(shares.unsqueeze(-2)).sum(-3).mT
        out[..., points, :] = torch.cat([mean[..., :-1], (mean * z).sum(-1, keepdim=True)], -1)
    return out
