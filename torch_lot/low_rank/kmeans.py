"""k-means: low-rank OT of a cloud against itself, where Q = R needs no projection. Weights are `(..., 1, n)`."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends.choice import TORCH, Backend
from torch_lot._backends.library import run
from torch_lot._runtime.records import select
from torch_lot._runtime.sampling import noise
from torch_lot.costs.operators import DenseCost
from torch_lot.low_rank import tuning
from torch_lot.low_rank.factor import Logits
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.low_rank.problem import Problem, Side


class Clusters(NamedTuple):
    """The `logits` of the last assignment; the `means`, `masses` and `objective` that it gave; and by how
    much that objective had fallen."""

    logits: Logits
    means: Tensor
    masses: Tensor
    objective: Tensor
    gain: Tensor


def lloyd(problem: Problem, means: Tensor, temperature: Tensor, slack: Tensor, steps: int) -> Clusters:
    """Reassign x's points until a step gains only `slack`. An empty cluster keeps its mean.

    Each point has one cluster. The `temperature` only scales the logits, and under `rho` must be negligible.
    """
    side, blank = problem.x, torch.zeros_like(means[..., :1])
    if problem.backend.has_core and problem.cost is None and problem.pool.group is None:
        given: dict[str, Any] = dict(means=means, temperature=temperature, slack=slack, steps=steps)
        found = run("lloyd", means.dtype, problem=problem, **given)
        return Clusters(Logits(side.features, found.pop("field"), found.pop("bias"), blank), **found)
    field, objective, gain = problem.field(0, means), temperature + torch.inf, temperature + torch.inf
    last = field, blank
    for _ in range(steps):
        is_open, within = gain > slack, (means * field).sum(-1, keepdim=True)
        last = select(is_open, (field / -temperature, within / 2 / temperature), last)
        (sums,) = problem.sums([logits := Logits(side.features, *last, blank)], temperature, is_hard=True)
        means = (sums.moments / sums.masses).where(sums.masses > tuning.EMPTY, means)
        field = problem.field(0, means)
        previous, objective = objective, sums.masses.mT @ (means * field).sum(-1, keepdim=True) + 2 * sums.penalty
        gain = (previous - objective).nan_to_num(0.0, torch.inf).where(is_open, gain)
        if problem.options.may_sync and not (gain > slack).any():
            break
    return Clusters(logits, means, sums.masses, objective, gain)


def kmeans(cloud: DenseCost | Tensor, weights: Tensor, seeds: Tensor, steps: int, backend: Backend = TORCH) -> Clusters:
    """`steps` of `lloyd` on features `(..., d, n)`; or on squared distances, where a seed is a distribution."""
    cost, features = (cloud, None) if isinstance(cloud, DenseCost) else (None, cloud)
    side, count, rank = Side(weights, 0 * weights, weights, features, torch.inf), weights.shape[-1], seeds.shape[-2]
    options = LowRankOptions(rank=rank, tol=None)
    problem = Problem(side, side, cost, (count, count), rank, options, backend=backend, sign=-1.0)
    one = torch.ones_like(seeds[..., :1, :1])
    return lloyd(problem, seeds, one, -torch.inf * one, steps)


def seeds_of(distances: Tensor, weights: Tensor, rank: int, tries: int, seed: int) -> Tensor:
    """Greedy k-means++ on squared `distances`: each seed's distribution over the points, `(..., tries, r, n)`.

    A candidate wins a race of exponential clocks among the points with its remainder modulo CANDIDATES. Rounding error
    upsets that far less often than it would a cumulative draw.
    """
    *batch, n, _ = distances.shape
    device, count = weights.device, tuning.CANDIDATES
    is_first = (torch.arange(tries, device=device) < (tries > 1))[:, None]
    is_skipped = ~is_first & (torch.arange(count, device=device) >= tuning.COMPARED_CANDIDATES)
    least = torch.zeros_like(is_skipped, dtype=weights.dtype).masked_fill_(is_skipped, torch.inf)
    speeds = weights / -noise(weights[..., 0, :], rank * tries, seed).log().to(weights.dtype)
    nearest = (distances * (weights > 0)).amax(-1)[..., None, :].expand(*batch, tries, n) + 1
    chosen: list[Tensor] = []
    for speed in speeds.split(tries, -2):
        urgency, laps = pad(nearest * speed, (0, -n % count)).unflatten(-1, (-1, count)).max(-2)
        urgency, lanes = urgency.sort(dim=-1, descending=True, stable=True)
        candidates = (laps.gather(-1, lanes) * count + lanes).clamp_(max=n - 1)
        rows = distances.gather(-2, candidates.flatten(-2)[..., None].expand(*batch, -1, n)).unflatten(-2, (tries, -1))
        left_over = (rows.minimum(nearest[..., None, :]) * weights[..., None, :]).sum(-1)
        choice = left_over.masked_fill_(urgency <= least, torch.inf).argmin(-1, keepdim=True)
        row = rows.gather(-2, choice[..., None].expand(*batch, tries, 1, n))[..., 0, :]
        if not chosen:
            to_all = weights @ distances
            row = (to_all - to_all @ weights.mT / 2).relu_().where(is_first, row)
        chosen.append(candidates.gather(-1, choice))
        nearest = nearest.minimum(row)
    seeds = distances.new_zeros(*batch, tries, rank, n).scatter_(-1, torch.stack(chosen, -2), 1.0)
    if tries > 1:
        seeds[..., 0, 0, :] = weights[..., 0, :]
    return seeds


def tries_at(rank: int) -> int:
    return max(min(tuning.CLUSTERING_COMPONENTS // rank, tuning.CLUSTERING_TRIES), 1)


def cluster(distances: Tensor, weights: Tensor, rank: int, seed: int) -> tuple[Tensor, Tensor]:
    """Each cluster's distribution over the points `(..., r, n)` and its mass, in the best of a few tries."""
    mean = weights @ distances @ weights.mT
    distances = distances / mean.where(mean > 0, 1) + tuning.LEAST_DISTANCE
    distances.diagonal(dim1=-2, dim2=-1).zero_()
    seeds = seeds_of(distances, weights, rank, tries_at(rank), seed)
    found = kmeans(DenseCost.unchecked(distances.unsqueeze(-3)), weights.unsqueeze(-3), seeds, tuning.LLOYD_STEPS)
    least = found.objective.amin(-3, keepdim=True)
    best = (found.objective <= (1 + tuning.TRY_MARGIN) * least).byte().argmax(-3, keepdim=True)
    return found.means.take_along_dim(best, -3)[..., 0, :, :], found.masses.take_along_dim(best, -3)[..., 0, :, :]
