"""The cells of each class, and how points in standard units are shared among them."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.choice import Backend
from torch_lot._runtime.algebra import leading_subspace
from torch_lot._runtime.sampling import draw, noise
from torch_lot._runtime.tuning import COOLING
from torch_lot.costs.operators import DenseCost
from torch_lot.low_rank.kmeans import kmeans, seeds_of
from torch_lot.low_rank.tuning import START_POINTS, TRACE
from torch_lot.running import tuning
from torch_lot.sinkhorn.options import SinkhornOptions
from torch_lot.sinkhorn.problem import SinkhornProblem
from torch_lot.sinkhorn.solve import anneal
from torch_lot.sinkhorn.tuning import PLAIN_ITERATIONS

_NO_WAIT = SinkhornOptions(tol=None)


def _covariance_times(z: Tensor, basis: Tensor) -> Tensor:
    """With a ridge, or rounding would choose the directions that a few points do not span."""
    return torch.addmm(basis, z.T, z @ basis, beta=tuning.RIDGE / z.shape[1], alpha=1 / len(z))


class Cells(NamedTuple):
    """A point's shares are the softmax of its side's prices + <centroid, its head> / `temperature`.

    Attributes:
        centroids: `(classes, k, p)`, of the heads.
        prices: `(2, classes, k, 1)`. y's are those of k-means, and x's give each cell the mass that it has of y.
        basis: `(d, q)`, whose first p directions are the heads'. It is empty if the heads are all there is.
    """

    centroids: Tensor
    prices: Tensor
    temperature: Tensor
    basis: Tensor

    def heads(self, z: Tensor) -> Tensor:
        return z @ self.basis[:, : tuning.HEAD] if self.basis.numel() else z

    def shares(self, side: int, z: Tensor, members: Tensor | None, sharpness: float = 1.0) -> Tensor:
        """`(classes k, n)`."""
        if self.centroids.shape[1] == 1:
            return z.new_ones(1, len(z)) if members is None else members
        products = (self.centroids.flatten(0, 1) @ self.heads(z).T).unflatten(0, self.centroids.shape[:2])
        logits = torch.addcdiv(self.prices[side], products, self.temperature)
        shares = logits.mul_(sharpness).softmax(1).clamp(min=TRACE)  # denormals would be slow
        return (shares if members is None else shares * members[:, None]).flatten(0, 1)

    def place(self, z: Tensor, members: Tensor, means: Tensor, seed: int, backend: Backend) -> None:
        """In place, on the target's points. A class that has none of them keeps its cells, at their `means`."""
        if self.basis.numel():
            start = noise(z.new_ones(z.shape[1]), self.basis.shape[1], seed).T.to(z.dtype) - 0.5
            self.basis.copy_(leading_subspace(partial(_covariance_times, z), start, tuning.PLACING_STEPS))
        if self.centroids.shape[1] > 1:
            (classes, k, _), heads, weights = self.centroids.shape, self.heads(z), members + TRACE
            sample = heads[draw(weights, max(START_POINTS, k), seed)]
            distances = torch.cdist(sample, sample).square_().clamp_(min=tuning.RIDGE**2)  # copies of a point must tie
            found = seeds_of(distances, torch.ones_like(sample.mT[:, :1]), k, 1, seed)
            seeds, features = found[:, 0] @ sample, heads.T.expand(classes, -1, -1)
            found = kmeans(features, weights[:, None], seeds, tuning.PLACING_STEPS, backend).means
            self.centroids.copy_(found.where(members.sum(1)[:, None, None] > 0, self.heads(means).view(found.shape)))
            size = ((self.centroids @ heads.T).square_().mean(1) * weights).sum() / weights.sum()
            self.temperature.copy_(size.sqrt_().mul_(tuning.TEMPERATURE).add_(torch.finfo(z.dtype).eps))
            self.prices.copy_(self.centroids.square().sum(-1, keepdim=True) / (-2 * self.temperature))

    def price(self, z: Tensor, members: Tensor, masses: Tensor, stages: int, backend: Backend) -> None:
        """Move x's prices, so that these points give the cells shares in the ratios of `masses` `(classes, k)`.

        They are the potentials of entropic OT from points to cells, at an epsilon of 1 after so many hotter `stages`.
        """
        if self.centroids.shape[1] == 1:
            return
        cost = DenseCost.unchecked((self.heads(z) @ self.centroids.mT).div_(-self.temperature))
        a, b = (each / each.sum(1, keepdim=True) for each in (members + TRACE, masses + TRACE))
        prices, log_b, one = self.prices[0, ..., 0], b.log(), torch.ones_like(b[:, :1])
        problem = SinkhornProblem(cost, cost, torch.zeros_like(a), torch.zeros_like(b), a, b, _NO_WAIT, backend)
        budget = PLAIN_ITERATIONS * (2 if stages else 1)  # the stages get half
        schedule = _NO_WAIT.schedules[z.dtype]._replace(most_stages=stages, budget=budget)
        fixed = anneal(problem, (problem.row, prices - log_b), one, one * COOLING**stages, schedule)
        torch.add(fixed.g + fixed.sweep.v, log_b, out=prices)
