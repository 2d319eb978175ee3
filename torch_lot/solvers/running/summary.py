"""What is known of one stream: a Gaussian for each component."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.backend import Chain
from torch_lot.solvers.gaussians.quadratics import second_moments
from torch_lot.solvers.running import tuning
from torch_lot.solvers.running.components import Cells, Rule, Standard, fitted_rule


class Tails(NamedTuple):
    """Of the points less their components' means.

    Attributes:
        covariance: `(q, q)`, in the basis.
        rest: the variance outside the basis.
        spreads: `(r, 1)`, each component's variance outside the heads, over the mean one.
    """

    covariance: Tensor
    rest: Tensor
    spreads: Tensor


class Summary(NamedTuple):
    """In standard units, but for the `centre` and `scale`.

    Attributes:
        counts, means: `(r, 1)` and `(r, d)`.
        scatters: `(r, p, p)`, each component's count times the covariance of its heads.
        mean_noise: the mean squared error of the means.
    """

    centre: Tensor
    scale: Tensor
    rule: Rule
    counts: Tensor
    means: Tensor
    scatters: Tensor
    mean_noise: Tensor
    tails: Tails | None = None


def summary_of(points: Standard, components: Cells, backend: Chain) -> Summary:
    z, heads = points.z, components.heads(points.z)
    shares, rule = fitted_rule(heads, components)
    counts = shares.sum(1, keepdim=True).add_(tuning.LEAST_SHARE)
    means = shares @ z / counts
    # Without its small shares a point is in few components, and the core skips the rest.
    members = torch.threshold(shares, tuning.SMALL_SHARE, 0.0)
    members = members.div_(members.sum(0).add_(tuning.LEAST_SHARE))
    moments = backend[second_moments]((members,), torch.ones_like(shares[:1]), heads, torch.zeros_like(heads[:1]))
    sums = moments[:, -1:, :-1]
    scatters = torch.baddbmm(
        moments[:, :-1, :-1], sums.mT, sums / (moments[:, -1:, -1:] + tuning.LEAST_SHARE), alpha=-1
    )
    residuals, tails = torch.addmm(z, shares.T, means, alpha=-1), None
    sizes = torch.linalg.vector_norm(residuals, dim=1, keepdim=True).square_()
    mean_noise = shares.square().sum(0) @ sizes[:, 0] * (len(counts) / len(z) ** 2)
    if components.basis is not None:
        turned = residuals @ components.basis
        covariance = turned.T @ turned / len(z)
        outside = (sizes - turned[:, : tuning.HEAD].square().sum(1, keepdim=True)).clamp_(min=tuning.LEAST_VARIANCE)
        spreads = (shares @ outside / outside.mean() + tuning.SPREAD_PRIOR) / (counts + tuning.SPREAD_PRIOR)
        tails = Tails(covariance, (sizes.mean() - covariance.diagonal().sum()).relu_(), spreads)
    return Summary(points.centre, points.scale, rule, counts, means, scatters.to(z.dtype), mean_noise, tails)
