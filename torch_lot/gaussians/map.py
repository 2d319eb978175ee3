"""The slopes of the components' maps, and how widely the maps are blended."""

import torch
from torch import Tensor

from torch_lot._runtime.device import decomposed
from torch_lot._runtime.sampling import running_shares
from torch_lot.gaussians import tuning
from torch_lot.gaussians.bures import diagonal_overlap, overlap
from torch_lot.gaussians.mixture import Mixture, Slopes


def tempered_slopes(mixtures: list[Mixture], counts: Tensor, g: Tensor) -> list[Slopes]:
    """Each side's slopes for points that the plan has not seen, from about `counts` `(..., r, 1)` in each component.

    Along a direction in which a component's own points hardly vary, the exact slope has no bound. There the map only
    scales by the ratio of the two sides' spreads.
    """
    scatters = torch.stack([side.scatters for side in mixtures])
    traces = torch.stack([side.traces for side in mixtures])
    width, traces = scatters.shape[-1], traces.unsqueeze(-1)
    # No variance is trusted below this share of the feature's own.
    share = (width / counts).square().clamp(torch.finfo(torch.float32).eps, 1)
    # A component of one point has no spread, and borrows that of the others.
    traces = traces + share * traces.sum(-2, keepdim=True) * g / g.sum(-2, keepdim=True)
    ratios = (traces.flip(0) / traces).sqrt()
    # With no spread in any component but for rounding, there is nothing to tell a slope from.
    ridges = torch.stack([side.ridge for side in mixtures])
    is_spread = traces.sum(-2, keepdim=True) > tuning.LEAST_SPREAD * width * ridges.sum(-2, keepdim=True)
    identity = torch.eye(width, dtype=traces.dtype, device=traces.device)
    least = share * traces / width * _units(scatters.diagonal(dim1=-2, dim2=-1), share)
    least = least.maximum(tuning.LEAST_SPREAD * ridges)
    padded = scatters + least.diag_embed()
    trust = identity - least.unsqueeze(-1) * decomposed(torch.linalg.inv_ex, padded)[0]
    excess = overlap(padded).slopes - ratios.unsqueeze(-1) * identity
    slopes = (ratios.unsqueeze(-1) * identity + (trust @ excess @ trust).mT).where(is_spread.unsqueeze(-1), 0)
    x, y = (side.tail_scatters for side in mixtures)
    if x is None or y is None:
        return [Slopes(side, None) for side in slopes]
    tails = torch.stack([x, y])
    # Each variance of a tail is raised by its mean over the components.
    least = traces / traces.sum(-2, keepdim=True) * tails.sum(-2, keepdim=True)
    least = least + tuning.LEAST_SPREAD * ridges
    tail_slopes = diagonal_overlap(tails + least).slopes.where(is_spread, 0)
    return [Slopes(*side) for side in zip(slopes, tail_slopes, strict=True)]


def _units(variances: Tensor, share: Tensor) -> Tensor:
    """Each feature's variance over all components, relative to the mean. Where points are few, it tends to 1."""
    pooled = variances.sum(-2, keepdim=True)
    return (pooled / pooled.mean(-1, keepdim=True)) ** (1 - share)


def posterior_temperature(mixtures: list[Mixture], overlaps: Tensor, g: Tensor) -> Tensor:
    """`(..., 1, 1)`: the inner product of two points at which a Gaussian's log density changes by 1.

    For spreads s and t in every direction it is s t, which tr(A B) / F(A, B) gives whatever the number of directions.
    The median over the components is taken, so that one that holds outliers does not blur the rest.
    """
    each, order = (
        ((mixtures[0].scatters * mixtures[1].scatters).sum((-2, -1)) / (overlaps * g[..., 0])).nan_to_num(0, 0).sort(-1)
    )
    mass = running_shares(g[..., 0].gather(-1, order))
    return each.gather(-1, (2 * mass < mass[..., -1:]).sum(-1, keepdim=True)).unsqueeze(-1)
