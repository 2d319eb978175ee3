"""Whether points form tight clusters, or *atoms*, and of what size."""

import torch
from torch import Tensor

# One point in this many is a probe, whose neighbours are counted.
PROBE_EVERY = 13
# Trial squared radii start at this share of the mean squared distance, and shrink by this factor, so many times.
WIDEST, SHRINK, TRIALS = 0.3, 0.1, 3
# Within an atom, the mean squared distance is under this share of the squared radius. On a curve it would be a third.
TIGHTNESS = 1 / 8


def squared_distances(points: Tensor, anchors: Tensor) -> Tensor:
    """`(..., n, m)`, from `(..., k, n)` and `(..., k, m)`."""
    return (points.mT @ anchors).mul_(-2).add_(points.square().sum(-2, True).mT).add_(anchors.square().sum(-2, True))


def atom_radius(anchors: Tensor, weights: Tensor) -> Tensor:
    """The least trial squared radius within which probes have neighbours, all far nearer than it; or else 0."""
    is_probe = weights[..., ::PROBE_EVERY] > 0
    is_pair = (is_probe.mT & (weights > 0)).flatten(-2).unsqueeze(-2)
    distances = squared_distances(anchors[..., ::PROBE_EVERY], anchors).view(is_pair.shape).mul_(is_pair)
    trials = WIDEST * SHRINK ** torch.arange(TRIALS, dtype=anchors.dtype, device=anchors.device)[:, None]
    radii = trials * (distances.sum(-1, True) / is_pair.sum(-1, True))
    is_near, probes = (distances < radii) & is_pair, is_probe.sum(-1, True)
    pairs = is_near.sum(-1, True) - probes  # each probe is near itself
    is_atomic = (2 * pairs >= probes) & ((distances * is_near).sum(-1, True) < TIGHTNESS * radii * pairs)
    return radii.where(is_atomic, torch.inf).amin(-2, True).nan_to_num_(0, 0)
