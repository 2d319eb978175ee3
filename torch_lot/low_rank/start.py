"""Where the descent starts: pair a few hundred points by a rough Sinkhorn, and cluster the pairs.

The independent plan is a stationary point, and this start is far from it. It needs only the cost's entries. The idea
is Transport Clustering's (Schmidt, Halmos and Raphael 2026).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.algebra import gibbs_kernel, sinkhorn_scalings
from torch_lot._runtime.device import least_scale
from torch_lot._runtime.records import Pair, select
from torch_lot._runtime.tuning import COOLING, LOG_ZERO
from torch_lot.low_rank import tuning
from torch_lot.low_rank.kmeans import cluster
from torch_lot.low_rank.problem import Problem, start_size


class Start(NamedTuple):
    """Each component's `means` on both sides, its mass `g` and its price; and the first temperature, in spreads."""

    means: Pair
    g: Tensor
    prices: Tensor
    heat: float


class Block:
    """The costs between a few hundred points of each side, and the scales that they show.

    Attributes:
        spread: the root mean square of the centred cost.
        noise: the rounding error of a point's cost to a component.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.sample = problem, problem.subsample(start_size(problem.rank), problem.options.seed)
        (x, y), costs, rounding = self.sample.sides, self.sample.dense_cost(), torch.finfo(problem.x.weights.dtype).eps
        self.costs = costs.where((x.weights.mT > 0) & (y.weights > 0), 0)
        self.spread = _deviation(self.costs, x.weights, y.weights)
        size = self.spread
        if x.features is not None and y.features is not None:
            pairs = (x.features, x.weights), (y.features, y.weights)
            norms = [torch.linalg.vector_norm(own * weights.sqrt(), dim=-1, keepdim=True) for own, weights in pairs]
            size = norms[0].mT @ norms[1]
        size = size.maximum(rounding * (x.weights @ x.offsets.abs().mT + y.weights @ y.offsets.abs().mT))
        self.noise = tuning.NOISE * rounding * size.where(size > least_scale(size.dtype), 1)

    def paired_clusters(self) -> Start:
        (x, y), options = self.sample.sides, self.problem.options
        # The side with fewer points is clustered: if the rank allows, each of them then has its own component.
        counts = [side.weights.count_nonzero(-1)[..., None] for side in (x, y)]
        sizes = [side.weights @ side.leverage.sqrt().mT for side in (x, y)]
        flip = (counts[1] < counts[0]) | ((counts[1] == counts[0]) & (sizes[1] < sizes[0]))
        costs = self.costs.mT.where(flip, self.costs).contiguous()
        weights, offsets = (select(flip, pair[::-1], pair) for pair in zip(x[:2], y[:2], strict=True))
        rhos = None
        if not options.balanced:
            rhos = tuple(torch.full_like(self.noise, rho) for rho in options.rhos)
            rhos = select(flip, rhos[::-1], rhos)
        partners, masses, reduced = pair(costs, *weights, self.noise, options.may_sync, rhos and (*offsets, *rhos))
        rows, g = cluster(swap_costs(reduced @ partners.mT), masses, self.problem.rank, options.seed)
        factors = rows, rows @ partners
        return self.start_from(select(flip, factors[::-1], factors), g)

    def start_from(self, factors: Pair, g: Tensor) -> Start:
        """From each component's distribution over the points of the sample."""
        means = self.problem.lifted(self.sample, (self.sample.x.means(factors[0]), self.sample.y.means(factors[1])))
        return Start(means, g, torch.zeros_like(g), tuning.HOT)


def _deviation(costs: Tensor, masses: Tensor, partners: Tensor) -> Tensor:
    """The root of the rows' mean variance under `partners`. Its squares neither overflow nor underflow."""
    deviations = costs - (partners * costs).sum(-1, keepdim=True)
    largest = deviations.abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(costs.dtype).tiny)
    return largest * (masses @ (partners * deviations.div_(largest).square_()).sum(-1, keepdim=True)).sqrt()


def pair(
    costs: Tensor, a: Tensor, b: Tensor, noise: Tensor, may_sync: bool, relaxed: tuple[Tensor, ...] | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """A rough Sinkhorn plan with rows that sum to 1; the rows' masses; and the costs less the columns' potential.

    Each stage's epsilon follows the spread of the costs under the last plan, so a gap between two scales takes one
    stage. If the problem is `relaxed`, that has both sides' offsets and then their `rho`.
    """
    potential, partners, masses = a @ costs, b.expand_as(costs), a
    epsilon = tuning.PAIRING_EPSILON * _deviation(costs - potential, a, partners)
    largest = costs.abs().amax((-2, -1), keepdim=True)
    epsilon = epsilon.maximum(tuning.PAIRING_HOT_SHARE * largest).maximum(noise)
    least_rho = torch.full_like(epsilon, torch.inf)
    if relaxed is not None:
        ranges = (
            own.where(w > 0, -torch.inf).amax(-1, True) - own.where(w > 0, torch.inf).amin(-1, True)
            for own, w in zip(relaxed, (a, b), strict=False)
        )
        least_rho = relaxed[2].minimum(relaxed[3])
        epsilon = epsilon.maximum(tuning.RELAXED_HOT_SHARE * sum(ranges, largest) - least_rho)
    is_open, inverses = epsilon > 0, b.reciprocal().nan_to_num(0, 0) / (b > 0).sum(-1, keepdim=True)
    for _ in range(tuning.PAIRING_STAGES):
        kernel, peaks = gibbs_kernel(potential.masked_fill(b == 0, LOG_ZERO) - costs, epsilon)
        if relaxed is None:
            u, v = sinkhorn_scalings(kernel, a, b, tuning.PAIRING_SWEEPS)
            found = a, potential - epsilon * (u @ kernel).log()
        else:
            # The potentials that are in the kernel have their share of the penalty in the weights.
            rho_x, rho_y = (rho.maximum(epsilon) for rho in relaxed[2:])
            rows = (a.log() + (peaks.mT - relaxed[0]) / (rho_x + epsilon)).softmax(-1)
            columns = (b.log() - (potential + relaxed[1]) / (rho_y + epsilon)).log_softmax(-1)
            powers = 1 / (1 + epsilon / rho_x), 1 / (1 + epsilon / rho_y)
            u, v = sinkhorn_scalings(kernel, rows, columns.exp(), tuning.PAIRING_SWEEPS, powers)
            rows = rows * (v @ kernel.mT) ** (1 - powers[0])
            change = (columns - b.log()).where(b > 0, 0) - powers[1] * (u @ kernel).log()
            found = rows / rows.sum(-1, keepdim=True), potential + epsilon * change
        kernel = kernel.mul_(v).div_(kernel.sum(-1, keepdim=True))
        masses, potential, partners = select(is_open, (*found, kernel), (masses, potential, partners))
        left = _deviation(costs - potential, masses, partners)
        is_sharp = tuning.PARTNERS * (masses @ partners.square() @ inverses.mT) > 1
        is_open, lowest = is_open & ~is_sharp & (left > noise), (epsilon - (COOLING - 1) * least_rho) / COOLING
        epsilon = (tuning.PAIRING_EPSILON * left).clamp(noise.maximum(lowest), epsilon / 2)
        if may_sync and not is_open.any():
            break
    return partners, masses, costs - potential


def swap_costs(products: Tensor) -> Tensor:
    """D_ij = K_ij + K_ji - K_ii - K_jj: what points i and j lose by swapping partners."""
    excess = products - products.diagonal(dim1=-2, dim2=-1)[..., None]
    return (excess + excess.mT).clamp_min_(0)
