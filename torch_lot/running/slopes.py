"""The OT maps between two summaries' Gaussians, and the slopes that pull by them.

With T the map of a cell, its slope is (1 - T^2) / (1 + T^2). Near the target that is the displacement, 1 - T. But it
lies between -1 and 1, and swapping x and y changes only its sign. So does its *critic* C = (1 - T) / (1 + T), which
gives the squared distance between covariances A and B in a form that is linear in them: <C, A - B>.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import decomposed
from torch_lot.gaussians.bures import overlap
from torch_lot.running import tuning
from torch_lot.running.summary import Blocks, Estimates, Summary


class Pulls(NamedTuple):
    """In standard units.

    Attributes:
        anchors: `(2, cells, d)`, both sides' means.
        slopes, critics: those of x. y's are their negatives.
        distances, classes: the squared distance in each cell `(cells, 1)`, and its mean in each class `(classes, 1)`.
    """

    anchors: Tensor
    slopes: Blocks
    critics: Blocks
    distances: Tensor
    classes: Tensor

    def measure(self, x: Estimates, y: Estimates, g: Tensor) -> None:
        """Renew the distances from new points. The critics are independent of those, so their noise averages to 0."""
        heads, shared, rest = (a - b for a, b in zip(x.covariances, y.covariances, strict=True))
        # Noise weakens the cells' own critics, so they judge only what the pooled one cannot.
        heads -= shared[:, : tuning.HEAD, : tuning.HEAD]
        terms = map(torch.mul, self.critics, (heads, shared, rest))
        of_means = ((self.anchors[0] - self.anchors[1]) * (x.means - y.means)).sum(1)
        found = sum((term.sum((1, 2)) for term in terms), of_means).nan_to_num_(0, 0, 0)
        self.distances.lerp_(found[:, None], torch.minimum(x.freedom, y.freedom).clamp_(max=1))
        torch.sum(g * self.distances.view(g.shape), 1, keepdim=True, out=self.classes)

    def renew(self, x: Summary, y: Summary, is_whole: bool) -> None:
        """The critics and y's anchors are made only if the renewal `is_whole`, and so has taken in y."""
        for anchors, side in zip(self.anchors, (x, y) if is_whole else (x,), strict=False):
            anchors.copy_(side.standard(side.means.values).where(side.means.counts > tuning.SMALL, 0))
        cells, maps = maps_between(x, y)
        for slope, critic, found, own in zip(self.slopes, self.critics, maps, (cells, ..., cells), strict=True):
            slope[own] = _cayley(found @ found)
            if is_whole:
                critic[own] = _cayley(found)
        self.slopes.without_shared_heads()


def _cayley(matrices: Tensor) -> Tensor:
    """(1 - M) / (1 + M)."""
    if matrices.shape[-1] == 1:
        return (1 - matrices) / (1 + matrices)
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    inverse = torch.linalg.solve_triangular(
        decomposed(torch.linalg.cholesky_ex, matrices + identity)[0], identity, upper=False
    )
    return torch.baddbmm(identity, inverse.mT, inverse, beta=-1, alpha=2).nan_to_num_(0, 0, 0)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]


def with_ridge(pair: Tensor) -> Tensor:
    pair.diagonal(dim1=-2, dim2=-1).add_(
        _trace(pair)[..., 0].add_(tuning.RIDGE**2), alpha=tuning.RIDGE / pair.shape[-1]
    )
    return pair


def _maps(pair: Tensor) -> Tensor:
    return overlap(pair, tuning.RIDGE / pair.shape[-1]).slopes.nan_to_num_(0, 0, 0)


def maps_between(x: Summary, y: Summary, is_tempered: bool = False) -> tuple[Any, Blocks]:
    """Which cells have had points, or all if finding that out would be a wait; and T for those.

    The pooled covariances have many points, so their map comes first. It carries each of y's cells back, to be the
    prior of x's. T has no bound where x's points are too few to span their space, unless it `is_tempered`.
    """
    cells = (x.masses + y.masses).flatten().nonzero()[:, 0] if x.masses.is_cpu else ...
    pairs = zip(x.covariances, y.covariances, (cells, ..., cells), strict=True)
    heads, shared, rest = (torch.stack([of_x[own], of_y[own]]) for of_x, of_y, own in pairs)
    if is_tempered:
        share = (shared.shape[-1] / torch.minimum(x.shared_freedom, y.shared_freedom)).square_().clamp_(max=1)
        shared.diagonal(dim1=-2, dim2=-1).add_(_trace(shared)[..., 0] * share / shared.shape[-1])
    there, back = _maps(with_ridge(shared))
    pooled, back = (each[:, : tuning.HEAD, : tuning.HEAD] for each in (shared[1], back))
    heads[1].lerp_(pooled * (_trace(heads[1]) / _trace(pooled)), (y.freedom[cells, None] + 1).reciprocal_())
    share = (x.freedom[cells, None] / tuning.COVARIANCE_PRIOR).add_(1).reciprocal_()
    with_ridge(heads)[0].lerp_(back @ heads[1] @ back, share)
    return cells, Blocks(_maps(heads)[0], there, (with_ridge(rest)[1] / rest[0]).sqrt_())
