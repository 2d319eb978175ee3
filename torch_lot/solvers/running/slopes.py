"""The OT maps between two summaries' Gaussians, and the distance that they cover."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import decomposed, widest_float
from torch_lot.solvers.running import tuning
from torch_lot.solvers.running.summary import Summary, Tails


class TailSlopes(NamedTuple):
    """A point is scaled by `rest` `(2,)`, and gains `shared` `(2, q, q)` times its part in the basis. Its component
    multiplies both by its `factors` `(2, r, 1)`."""

    shared: Tensor
    rest: Tensor
    factors: Tensor


class RunningSlopes(NamedTuple):
    """In front, each has the map from x and then that from y. `heads` is `(2, r, p, p)`.

    `distance` is the mixture distance in standard units, less what sampling alone would add to it. `overlap` is
    1 - distance / 2, with a margin on that noise, which repeated points raise.
    """

    distance: Tensor
    overlap: Tensor
    heads: Tensor
    tails: TailSlopes | None = None


def slopes_between(x: Summary, y: Summary, g: Tensor) -> RunningSlopes:
    counts, scatters = torch.stack([x.counts, y.counts]).unsqueeze(-1), torch.stack([x.scatters, y.scatters])
    totals, padded = counts.sum(1, keepdim=True), counts + tuning.COVARIANCE_PRIOR
    # The mean covariance of both sides, at the size of each component's own.
    typical = (scatters.sum(1, keepdim=True) / totals).mean(0)
    sizes = _trace(scatters.sum(0)) / (_trace(typical) + tuning.LEAST_VARIANCE)
    typical = typical * ((sizes + tuning.SPREAD_PRIOR) / (counts.sum(0) + tuning.SPREAD_PRIOR))
    prior = scatters[1].add(typical, alpha=tuning.TARGET_PRIOR) / (counts[1] + tuning.TARGET_PRIOR)
    covariances = (scatters.add(prior, alpha=tuning.COVARIANCE_PRIOR) / padded).add_(typical, alpha=2 * tuning.RIDGE)
    noise = (counts / padded.square()).sum(0)
    heads, moves, variances = _maps(covariances, noise)
    distance = (g * (moves.sum(-1) + (x.means - y.means).square().sum(1, keepdim=True))).sum()
    sampling, tails = (g * _sampling(variances, noise).sum(-1)).sum() + x.mean_noise + y.mean_noise, None
    if x.tails is not None and y.tails is not None:
        tails, further, its_sampling = _tail_slopes(x.tails, y.tails, totals.reciprocal().sum())
        distance, sampling = distance + further, sampling + its_sampling
    sure = distance.sub(sampling, alpha=1 + tuning.SAMPLING_BIAS_MARGIN).relu_()
    return RunningSlopes((distance - sampling).relu_(), torch.rsub(sure, 1, alpha=0.5), heads, tails)


def _tail_slopes(x: Tails, y: Tails, noise: Tensor) -> tuple[TailSlopes, Tensor, Tensor]:
    covariances, rests, spreads = (torch.stack(pair) for pair in zip(x, y, strict=True))
    diagonals = covariances.diagonal(dim1=-2, dim2=-1)
    variances = diagonals.mean(0, keepdim=True).add_(tuning.LEAST_VARIANCE)
    diagonals.add_(variances, alpha=2 * tuning.SHARED_RIDGE)
    shared, moves, _ = _maps(covariances, noise)
    roots = rests.add(rests.sum(), alpha=tuning.SHARED_RIDGE).add_(tuning.LEAST_VARIANCE).sqrt_()
    rest = roots.flip(0) / roots
    shared[:, : tuning.HEAD, : tuning.HEAD].zero_()  # the components have their own
    shared.diagonal(dim1=-2, dim2=-1).sub_(rest[:, None])
    distance = moves[:, tuning.HEAD :].sum() + (roots[0] - roots[1]).square()
    return (
        TailSlopes(shared, rest, (spreads.flip(0) / spreads).sqrt_()),
        distance,
        _sampling(variances, noise)[:, tuning.HEAD :].sum(),
    )


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]


def _maps(covariances: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For A and B stacked in front: T with T A T = B, and its inverse; then, as rows `(..., 1, p)`, how far T moves
    each coordinate, squared, and the eigenvalues of the geometric mean of A and B.

    Each entry of A - B has a relative variance of about `noise`. T and its inverse cannot both be the identity on
    average, so that noise would make both expand. Its share of their mean's excess over the identity is taken out.
    """
    width, wide = covariances.shape[-1], covariances.to(widest_float(covariances.device), copy=True)
    diagonals = wide.diagonal(dim1=-2, dim2=-1)
    diagonals.add_(diagonals.sum((0, -1), keepdim=True).add_(1), alpha=tuning.LEAST_VARIANCE)
    first, second = wide
    root = torch.linalg.cholesky_ex(first)[0]
    values, vectors = decomposed(torch.linalg.eigh, (root.mT @ second @ root).nan_to_num_(0, 0, 0))
    means = values.clamp_(min=tuning.LEAST_VARIANCE**2).sqrt_().unsqueeze(-2)
    halves = torch.linalg.solve_triangular(root.mT, vectors, upper=True).mul_(means), root @ vectors
    means, roots = means.to(covariances.dtype), torch.stack([half.to(covariances.dtype) for half in halves])
    excess = (roots / means) @ roots.mT
    excess.diagonal(dim1=-2, dim2=-1).sub_(1)
    moves = (excess[0] @ covariances[0]).mul_(excess[0]).sum(-1).unsqueeze(-2)
    share = (
        noise * (tuning.NOISE_MARGIN * width * (width + 1) / 4) / excess[0].square().sum((-2, -1), keepdim=True)
    ).clamp_(max=1)
    slopes = torch.addcmul(excess, share, excess.mean(0), value=-1)
    slopes.diagonal(dim1=-2, dim2=-1).add_(1)
    return slopes, moves, means


def _sampling(variances: Tensor, noise: Tensor) -> Tensor:
    """What that `noise` adds to the moves along each principal axis, if the points are normal."""
    pairs = (variances * variances.mT).div_(variances + variances.mT).sum(-2, keepdim=True)
    return pairs.add_(variances, alpha=0.5).mul_(noise / 2)
