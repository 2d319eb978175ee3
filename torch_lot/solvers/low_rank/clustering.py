"""Rough pairing and clustering on a small dense block, from which the starts are made."""

import torch
from torch import Tensor

from torch_lot._device import exponent_floor
from torch_lot._sampling import noise
from torch_lot.solvers.low_rank import tuning


def positive(values: Tensor) -> Tensor:
    """`values` with 1 for 0, to divide by."""
    return values.where(values > 0, 1)


def centre(costs: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A block less its row and column means, its column means, and its spread. Weights are `(..., 1, n)`."""
    columns = a @ costs
    costs = costs - columns
    costs -= costs @ b.mT
    return costs, columns, a @ costs.abs() @ b.mT


def pair(costs: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """A rough Sinkhorn plan with rows that sum to 1, and the potential `(..., 1, m)` of the columns."""
    costs, columns, spread = centre(costs, a, b)
    spread = positive(spread)
    costs /= spread
    hottest = (costs.abs().amax((-2, -1), keepdim=True) / 30).clamp(min=0.25)
    floor = exponent_floor(costs.dtype)
    potential = torch.zeros_like(b)
    for stage in range(tuning.PAIRING_STAGES):
        epsilon = hottest * (tuning.PAIRING_EPSILON / hottest) ** (stage / (tuning.PAIRING_STAGES - 1))
        kernel = potential - costs
        kernel.sub_(kernel.amax(-1, keepdim=True)).div_(epsilon).clamp_min_(floor).exp_()
        scaling = torch.ones_like(b)
        for _ in range(tuning.PAIRING_SWEEPS):
            scaling = ((a / (kernel @ (b * scaling).mT).mT) @ kernel).reciprocal_()
        potential = potential + epsilon * scaling.log()
    plan = kernel.mul_(b * scaling)
    return plan.div_(plan.sum(-1, keepdim=True)), potential * spread + columns


def swap_costs(products: Tensor) -> Tensor:
    """D_ij = K_ij + K_ji - K_ii - K_jj: what points i and j lose by swapping partners."""
    excess = products - products.diagonal(dim1=-2, dim2=-1)[..., None]
    return (excess + excess.mT).clamp_min_(0)


def cluster(distances: Tensor, weights: Tensor, rank: int, alive: Tensor | None, seed: int) -> Tensor:
    """Kernel k-means: the mass `(..., r, n)` that each point gives each cluster, in the best of a few tries."""
    n = distances.shape[-1]
    tries = max(min(tuning.CLUSTERING_COMPONENTS // rank, tuning.CLUSTERING_TRIES), 1)
    # No two points are at distance 0, so that with as many clusters as points each has its own.
    distances = distances / positive(weights @ distances @ weights.mT) + 1e-7
    distances.diagonal(dim1=-2, dim2=-1).zero_()
    scores = _seed(distances, weights, rank, tries, seed)
    shut = 0 if alive is None else torch.zeros_like(weights[..., :1]).where(alive, 1e30)[..., None, :, :]
    weights = weights[..., None, :, :]
    for _ in range(tuning.LLOYD_STEPS):
        scores = scores + shut
        # Ties share a point, and a trace of every point keeps an empty cluster defined.
        members = (scores <= scores.amin(-2, keepdim=True)).to(scores.dtype).add_(1e-12)
        members *= weights / members.sum(-2, keepdim=True)
        sizes = members.sum(-1, keepdim=True)
        scores = ((members / sizes).flatten(-3, -2) @ distances).unflatten(-2, (tries, rank))
        scatter = (scores * members).sum(-1, keepdim=True)
        scores -= scatter / (2 * sizes)
    best = scatter.sum(-2, keepdim=True).argmin(-3, keepdim=True)
    return members.gather(-3, best.expand(*best.shape[:-2], rank, n))[..., 0, :, :]


def _seed(distances: Tensor, weights: Tensor, rank: int, tries: int, seed: int) -> Tensor:
    """Greedy k-means++: the distances `(..., tries, r, n)` from each seed.

    Candidates win an exponential race, which rounding error upsets far less often than a cumulative draw.
    """
    *batch, n, _ = distances.shape
    count = min(tuning.SEED_CANDIDATES, n)
    speeds = weights / -noise(weights[..., 0, :], rank * tries, seed).log().to(weights.dtype)
    nearest = (distances * (weights > 0)).amax(-1)[..., None, :].expand(*batch, tries, n) + 1
    seeds = []
    for speed in speeds.split(tries, -2):
        urgency, candidates = (nearest * speed).topk(count, -1)
        rows = distances.gather(-2, candidates.flatten(-2)[..., None].expand(*batch, -1, n)).unflatten(
            -2, (tries, count)
        )
        left_over = (rows.minimum(nearest[..., None, :]) * weights[..., None, :]).sum(-1)
        choice = left_over.masked_fill(urgency == 0, torch.inf).argmin(-1, keepdim=True)
        seeds.append(rows.gather(-2, choice[..., None].expand(*batch, tries, 1, n)))
        nearest = nearest.minimum(seeds[-1][..., 0, :])
    return torch.cat(seeds, -2)
