"""Rough pairing and clustering on a small dense block, from which the starts are made. Weights are `(..., 1, n)`."""

import torch
from torch import Tensor

from torch_lot._runtime.numbers import Number, as_tensor
from torch_lot._runtime.records import select
from torch_lot._runtime.sampling import noise
from torch_lot.costs.dense import DenseCost
from torch_lot.solvers.iterations import gibbs_kernel, sinkhorn_scalings
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.lloyd import kmeans
from torch_lot.solvers.low_rank.logits import Logits, softmax
from torch_lot.solvers.tuning import COOLING, LOG_ZERO


def positive(values: Tensor) -> Tensor:
    """`values` with 1 for 0, to divide by."""
    return values.where(values > 0, 1)


def _centre(costs: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A block less its row and column means, its column means, and its spread."""
    columns = a @ costs
    costs = costs - columns
    costs -= costs @ b.mT
    return costs, columns, a @ costs.abs() @ b.mT


def block_spread(costs: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The mean absolute cost of a block, centred or as it came, whichever is more: rounding follows the latter."""
    return positive(_centre(costs, a, b)[2].maximum(a @ costs.abs() @ b.mT))


def paired_clusters(
    costs: Tensor, a: Tensor, b: Tensor, rank: int, alive: Tensor | None, seed: int, depth: Number, deeper: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Q^T, R^T and their multipliers: pair the points by a rough Sinkhorn, then cluster the pairs.

    `depth` is the spread to resolve, as a share of the whole one. The deepest batch item takes `deeper` more stages.

    The idea is Transport Clustering's (Schmidt, Halmos and Raphael 2026).
    """
    n, m = costs.shape[-2:]
    if n != m:  # the choice of a side below needs a square
        size = max(n, m)
        costs = torch.nn.functional.pad(costs, (0, size - m, 0, size - n))
        a, b = torch.nn.functional.pad(a, (0, size - n)), torch.nn.functional.pad(b, (0, size - m))
    flip = _should_flip(costs, a, b)
    costs, a, b = costs.mT.where(flip, costs).contiguous(), b.where(flip, a), a.where(flip, b)
    partners, potential = pair(costs, a, b, depth, deeper)
    rows = cluster(swap_costs((costs - potential) @ partners.mT), a, rank, alive, seed)
    sizes, columns = rows.sum(-1, keepdim=True), rows @ partners
    within = ((rows / sizes) @ costs * columns).sum(-1, keepdim=True) / sizes
    price = columns @ potential.mT / sizes
    multipliers = torch.stack([price, within - price])
    q, r = columns.where(flip, rows), rows.where(flip, columns)
    return q[..., :n], r[..., :m], multipliers.flip(0).where(flip, multipliers)


def _should_flip(costs: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Whether to cluster y rather than x, by a rule that makes the start symmetric in the two.

    The side with fewer points comes first: if the rank allows, each of them gets its own component.
    """
    costs = costs.abs()
    rows, columns = a @ (costs @ b.mT).sqrt(), (a @ costs).sqrt() @ b.mT
    n, m = (a > 0).sum(-1, keepdim=True), (b > 0).sum(-1, keepdim=True)
    return (m < n) | ((m == n) & (columns < rows))


def pair(costs: Tensor, a: Tensor, b: Tensor, depth: Number = 1.0, deeper: int = 0) -> tuple[Tensor, Tensor]:
    """A rough Sinkhorn plan with rows that sum to 1, and the potential `(..., 1, m)` of the columns."""
    costs, columns, unit = _centre(costs, a, b)
    unit = positive(unit)
    costs.div_(unit).mul_((a.mT > 0) & (b > 0))
    largest = costs.abs().amax((-2, -1), keepdim=True)
    hottest = (tuning.PAIRING_HOT_SHARE * largest).clamp(min=tuning.PAIRING_LEAST_HOT)
    potential, is_padding, depth, plan = torch.zeros_like(b), b == 0, as_tensor(depth, unit), costs
    shares = [stage / (tuning.PAIRING_STAGES - 1) for stage in range(tuning.PAIRING_STAGES)]
    epsilons = [hottest * (tuning.PAIRING_EPSILON / hottest) ** share for share in shares]
    epsilons += [tuning.PAIRING_EPSILON * depth.clamp(min=COOLING**-k) for k in range(1, deeper + 1)]
    for stage, epsilon in enumerate(epsilons):
        gibbs, _ = gibbs_kernel(potential.masked_fill(is_padding, LOG_ZERO) - costs, epsilon)
        u, v = sinkhorn_scalings(gibbs, a, b, tuning.START_SWEEPS)
        found = gibbs * v, potential - epsilon * (u @ gibbs).log()
        is_taken = stage < len(shares) or epsilon < epsilons[stage - 1] * (depth < 1)
        plan, potential = select(is_taken, found, (plan, potential))
    return plan.div_(plan.sum(-1, keepdim=True)), potential * unit + columns


def swap_costs(products: Tensor) -> Tensor:
    """D_ij = K_ij + K_ji - K_ii - K_jj: what points i and j lose by swapping partners."""
    excess = products - products.diagonal(dim1=-2, dim2=-1)[..., None]
    return (excess + excess.mT).clamp_min_(0)


def tries_at(rank: int) -> int:
    return max(min(tuning.CLUSTERING_COMPONENTS // rank, tuning.CLUSTERING_TRIES), 1)


def cluster(distances: Tensor, weights: Tensor, rank: int, alive: Tensor | None, seed: int) -> Tensor:
    """Kernel k-means: the mass `(..., r, n)` that each point gives each cluster, in the best of a few tries."""
    n, tries = distances.shape[-1], tries_at(rank)
    distances = distances / positive(weights @ distances @ weights.mT) + tuning.LEAST_DISTANCE
    distances.diagonal(dim1=-2, dim2=-1).zero_()
    scores = seed_distances(distances, weights, rank, tries, seed)
    weights, alive = weights.unsqueeze(-3), None if alive is None else alive.unsqueeze(-3)
    found = kmeans(DenseCost.unchecked(distances.unsqueeze(-3)), weights, scores, tuning.LLOYD_STEPS, alive)
    members = softmax(Logits(None, found.field, found.bias, torch.zeros_like(found.bias)))[0].add_(tuning.TRACE)
    members *= weights / members.sum(-2, keepdim=True)
    best = (members.sum(-1, keepdim=True) * found.within).sum(-2, keepdim=True).argmin(-3, keepdim=True)
    return members.gather(-3, best.expand(*best.shape[:-2], rank, n))[..., 0, :, :]


def seed_distances(distances: Tensor, weights: Tensor, rank: int, tries: int, seed: int) -> Tensor:
    """Greedy k-means++: the distances `(..., tries, r, n)` from each seed.

    Candidates win an exponential race, which rounding error upsets far less often than a cumulative draw.
    """
    *batch, n, _ = distances.shape
    count = min(tuning.PEELING_CANDIDATES if tries > 1 else tuning.SEED_CANDIDATES, n)
    peels = (torch.arange(tries, device=weights.device) < (tries > 1))[:, None]
    is_spare = ~peels & (torch.arange(count, device=weights.device) >= tuning.SEED_CANDIDATES)
    least = torch.zeros_like(is_spare, dtype=weights.dtype).masked_fill_(is_spare, torch.inf)
    speeds = weights / -noise(weights[..., 0, :], rank * tries, seed).log().to(weights.dtype)
    nearest = (distances * (weights > 0)).amax(-1)[..., None, :].expand(*batch, tries, n) + 1
    seeds: list[Tensor] = []
    for speed in speeds.split(tries, -2):
        urgency, candidates = (nearest * speed).topk(count, -1)
        rows = distances.gather(-2, candidates.flatten(-2)[..., None].expand(*batch, -1, n))
        rows = rows.unflatten(-2, (tries, count))
        left_over = (rows.minimum(nearest[..., None, :]) * weights[..., None, :]).sum(-1)
        choice = left_over.masked_fill_(urgency <= least, torch.inf).argmin(-1, keepdim=True)
        chosen = rows.gather(-2, choice[..., None].expand(*batch, tries, 1, n))
        if not seeds:
            to_all = weights @ distances
            chosen = (to_all - to_all @ weights.mT / 2).relu_().unsqueeze(-2).where(peels[..., None], chosen)
        seeds.append(chosen)
        nearest = nearest.minimum(chosen[..., 0, :])
    return torch.cat(seeds, -2)
