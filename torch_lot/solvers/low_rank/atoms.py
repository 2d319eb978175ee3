"""Subsamples that give each tight cluster, or *atom*, its exact mass.

What one cloud has too much of in an atom must travel far, and needs components of its own. A plain subsample gets
those small differences wrong, and a descent at the fine scale cannot reroute them.
"""

import torch
from torch import Tensor

from torch_lot._backends.twins.atoms import squared_distances
from torch_lot._runtime.device import point_tiles
from torch_lot._runtime.sampling import draw, take_columns
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.problem import Problem, Side


def subsample(whole: Problem, size: int, seed: int) -> Problem:
    """`whole.subsample`, reweighed if the points form atoms and the host may be read."""
    sample = whole.subsample(size, seed)
    if max(whole.counts) <= size or not whole.options.reads_host:
        return sample
    everyone, stride = _places(whole), max(size // tuning.ANCHORS, 1)
    drawn = [
        take_columns(places, side.drawn) if side.features is None and side.drawn is not None else side.features
        for places, side in zip(everyone, sample.sides, strict=True)
    ]
    anchors = [
        (own[..., ::stride], side.weights[..., ::stride])
        for own, side in zip(drawn, sample.sides, strict=True)
        if own is not None
    ]
    (radii,) = whole.pool.first(torch.stack([whole.backend.atom_radius(*each) for each in anchors]))
    if not radii.any():
        return sample

    def reweighed(k: int) -> Side:
        side, own, wanted = sample.sides[k], drawn[k], torch.zeros_like(anchors[k][1])
        assert own is not None
        labels, all_labels = (_atom_of(points, *anchors[k], radii[k]) for points in (own, everyone[k]))
        found = wanted.scatter_add(-1, labels, side.weights)
        wanted = whole.pool.sum(wanted.scatter_add(-1, all_labels, whole.sides[k].weights))
        weights = side.weights * (wanted / found).nan_to_num_(0, 0, 0).gather(-1, labels)
        return side._replace(weights=(weights / weights.sum(-1, True)).where(radii[k] > 0, side.weights))

    return sample._replace(x=reweighed(0), y=reweighed(1))


def _places(problem: Problem) -> list[Tensor]:
    """For each side, coordinates `(..., k, n)` that are close for points whose costs are."""
    if problem.cost is None:
        return [side.features for side in problem.sides if side.features is not None]
    pairs = (problem.cost, problem.y), (problem.cost.T, problem.x)
    return [cost.take(None, draw(other.weights[..., 0, :], tuning.PROBES, 0)).to_dense().mT for cost, other in pairs]


def _atom_of(points: Tensor, anchors: Tensor, weights: Tensor, squared_radius: Tensor) -> Tensor:
    """For each point, the first anchor within the radius, or else the nearest."""
    labels = [
        squared_distances(points[..., run], anchors).maximum(squared_radius).where(weights > 0, torch.inf).argmin(-1)
        for run in point_tiles(points.shape[-1], weights)
    ]
    return torch.cat(labels, -1).unsqueeze(-2)
