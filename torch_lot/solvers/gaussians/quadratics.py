"""Passes that are quadratic in each point, for z = (row - origin, 1). They work in the widest float."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._runtime.device import point_tiles, widest_float
from torch_lot.solvers.low_rank.logits import ShareSource, share_tiles


def narrowed(tiles: Iterable[tuple[slice, Tensor]], per_point: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Shorter runs, for work that takes as many numbers a point as `per_point` has."""
    for run, shares in tiles:
        start, count = run.start or 0, shares.shape[-1]
        for part in point_tiles(count, per_point):
            yield slice(start + part.start, start + min(part.stop, count)), shares[..., part]


def _lifted(source: ShareSource, rows: Tensor, origin: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Runs of points, with their shares `(..., r, n)` and their z `(..., n, d + 1)`."""
    wide = widest_float(rows.device)
    for whole in share_tiles(source):
        for run, shares in narrowed([whole], whole[1][..., :1].expand(*whole[1].shape[:-1], rows.shape[-1])):
            yield run, shares.to(wide), pad(rows[..., run, :].to(wide) - origin, (0, 1), value=1.0)


def second_moments(source: ShareSource, mass: Tensor, rows: Tensor, origin: Tensor) -> Tensor:
    """The sums `(..., r, d + 1, d + 1)` of z z^T under the shares and masses."""
    total = mass.new_zeros((), dtype=widest_float(rows.device))
    for run, shares, z in _lifted(source, rows, origin):
        weighted = (shares * mass[..., run]).unsqueeze(-2) * z.mT.contiguous().unsqueeze(-3)
        total = total + (weighted.flatten(-3, -2) @ z).unflatten(-2, weighted.shape[-3:-1])
    return total


def quadratic_forms(source: ShareSource, rows: Tensor, origin: Tensor, forms: Tensor) -> Tensor:
    """With M the mean of the symmetric `forms` under a point's shares: M z, but with z^T M z as its last entry."""
    out = rows.new_empty(*rows.shape[:-1], rows.shape[-1] + 1)
    for run, shares, z in _lifted(source, rows, origin):
        products = (forms.flatten(-3, -2) @ z.mT).unflatten(-2, forms.shape[-3:-1])
        mean = products.mul_(shares.unsqueeze(-2)).sum(-3).mT
        out[..., run, :] = torch.cat([mean[..., :-1], (mean * z).sum(-1, keepdim=True)], -1)
    return out
