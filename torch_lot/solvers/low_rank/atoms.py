"""Subsamples that give each tight cluster, or *atom*, its exact mass.

Where one cloud has more mass in an atom than the other, the surplus travels far and needs components of its own.
A plain subsample gets those small differences wrong, and a descent at the fine scale cannot reroute them.
"""

import torch
from torch import Tensor

from torch_lot._runtime.device import point_tiles
from torch_lot._runtime.sampling import draw, take_columns
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.side import Side


def subsample(whole: LowRankProblem, size: int, seed: int) -> LowRankProblem:
    """`whole.subsample`, reweighed if the points form atoms and the host may be read."""
    sample = whole.subsample(size, seed)
    if max(whole.counts) <= size or not (whole.options.may_sync and whole.may_have_atoms):
        return sample
    everyone, stride = _places(whole), max(size // tuning.START_POINTS, 1)
    drawn = [
        take_columns(places, side.drawn) if side.features is None and side.drawn is not None else side.features
        for places, side in zip(everyone, sample.sides, strict=True)
    ]
    anchors = [
        (own[..., ::stride], side.weights[..., ::stride])
        for own, side in zip(drawn, sample.sides, strict=True)
        if own is not None
    ]
    (radii,) = whole.pool.first(torch.stack([whole.backend[atom_radius](*each) for each in anchors]))
    if not radii.any():
        return sample._replace(may_have_atoms=False)

    def reweighed(k: int) -> Side:
        side, own, exact = sample.sides[k], drawn[k], torch.zeros_like(anchors[k][1])
        assert own is not None
        labels, all_labels = (_atom_of(points, *anchors[k], radii[k]) for points in (own, everyone[k]))
        found = exact.scatter_add(-1, labels, side.weights)
        exact = whole.pool.sum(exact.scatter_add(-1, all_labels, whole.sides[k].weights))
        weights = side.weights * (exact / found).nan_to_num_(0, 0, 0).gather(-1, labels)
        return side._replace(weights=(weights / weights.sum(-1, True)).where(radii[k] > 0, side.weights))

    return sample._replace(x=reweighed(0), y=reweighed(1))


def _places(problem: LowRankProblem) -> list[Tensor]:
    """For each side, coordinates `(..., k, n)` that are close for points whose costs are."""
    if problem.cost is None:
        return [side.features for side in problem.sides if side.features is not None]
    pairs = (problem.cost, problem.y), (problem.cost.T, problem.x)
    return [cost.take(None, draw(other.weights[..., 0, :], tuning.PROBES, 0)).to_dense().mT for cost, other in pairs]


def _squared_distances(points: Tensor, anchors: Tensor) -> Tensor:
    """`(..., n, m)`, from `(..., k, n)` and `(..., k, m)`."""
    return (points.mT @ anchors).mul_(-2).add_(points.square().sum(-2, True).mT).add_(anchors.square().sum(-2, True))


def atom_radius(anchors: Tensor, weights: Tensor) -> Tensor:
    """The least trial squared radius within which probes have neighbours, all far nearer than it; or else 0."""
    is_real = weights.sign()
    is_probe = is_real[..., :: tuning.PROBE_EVERY]
    is_pair = (is_probe.mT * is_real).flatten(-2).unsqueeze(-1)
    distances = _squared_distances(anchors[..., :: tuning.PROBE_EVERY], anchors).view(is_pair.mT.shape)
    mean = distances @ is_pair / is_pair.sum(-2, True)
    radii = torch.cat([tuning.WIDEST_ATOM / 10**k * mean for k in range(tuning.ATOM_SIZES)], -2)
    # In floats, since operations that mix them with booleans are several times slower.
    is_near, probes = (radii - distances).sign_().relu_().mul_(is_pair.mT), is_probe.sum(-1, True)
    pairs = is_near.sum(-1, True) - probes  # each probe is near itself
    is_atomic = (2 * pairs >= probes) & (is_near @ distances.mT < tuning.TIGHTNESS * radii * pairs)
    return radii.where(is_atomic, torch.inf).amin(-2, True).nan_to_num_(0, 0)


def _atom_of(points: Tensor, anchors: Tensor, weights: Tensor, squared_radius: Tensor) -> Tensor:
    """For each point, the first anchor within the radius, or else the nearest."""
    labels = [
        _squared_distances(points[..., run], anchors).maximum(squared_radius).where(weights > 0, torch.inf).argmin(-1)
        for run in point_tiles(points.shape[-1], weights)
    ]
    return torch.cat(labels, -1).unsqueeze(-2)
