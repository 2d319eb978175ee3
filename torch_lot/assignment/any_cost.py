"""Matching two clouds under any cost: on the whole matrix of costs, or else on blocks of it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.choice import automatic
from torch_lot._call.term import Tick
from torch_lot._runtime.device import widest_float
from torch_lot._runtime.tuning import DENSE_LIMIT
from torch_lot.assignment import exact, tuning
from torch_lot.assignment.blocks import VACANT, group_points
from torch_lot.costs import tiling
from torch_lot.costs.norms import EUCLIDEAN
from torch_lot.costs.on_points import CostFunction, LazyCost
from torch_lot.costs.passes import multiplied_out


@torch.no_grad()
def matrix_of(function: CostFunction, x: Tensor, y: Tensor) -> Tensor:
    """For clouds of one batch shape. Distances come from differences, so near points keep their digits."""
    cost, backend = LazyCost.unchecked(function, x, y), automatic([x, y])
    if backend.has_core and cost.norm is not None and cost.norm.p == 2:
        return multiplied_out(cost.calling(EUCLIDEAN), backend=backend).pow_(cost.norm.power)
    # On CUDA, `cdist` takes a block of threads for each entry.
    return tiling.fill(cost if x.is_cpu else cost.smooth(), lambda block, _, __, out: out.copy_(block), x, y)


def match_under(
    function: CostFunction, x: Tensor, y: Tensor, start: Callable[[], Tensor], sweeps: int | None, seed: int, tick: Tick
) -> Tensor:
    """The partners, on the host, for one pair of clouds. If their matrix is too large, it improves those of `start`."""
    n, m = len(x), len(y)
    copies = -(-n // m)
    if n <= m and n * n <= DENSE_LIMIT:
        kept = torch.arange(m, device=x.device)
        if n * m > DENSE_LIMIT:  # one of a point's n cheapest partners is always free for it
            bands = (matrix_of(function, rows, y) for rows in x.split(max(DENSE_LIMIT // m, 1)))
            cheapest = (band.nan_to_num_(-torch.inf, torch.inf).topk(n, largest=False)[1].unique() for band in bands)
            kept = torch.cat([*cheapest]).unique()
        if n * len(kept) <= DENSE_LIMIT:
            return kept.cpu()[_checked(exact.solve(matrix_of(function, x, y[kept]).cpu()))]
    # Slot s is point s % m of y, and holds `sources`[s]. Only each point's last slot may be vacant.
    slots = torch.arange(copies * m)

    def costs_of(sources: Tensor, members: Tensor) -> Tensor:
        points = x[sources.to(x.device)], y[(members % m).to(y.device)]
        vacancy = torch.zeros(members.shape, dtype=x.dtype).masked_fill_(members < (copies - 1) * m, torch.inf)
        return matrix_of(function, *points).cpu().where(sources[..., None] != VACANT, vacancy.unsqueeze(-2))

    if len(slots) ** 2 <= DENSE_LIMIT:
        return _checked(exact.solve(costs_of(slots.where(slots < n, VACANT), slots)))[:n] % m
    partners, rows = start().sort(stable=True)
    sources = torch.full_like(slots, VACANT)
    sources[partners + m * (torch.arange(n) - torch.searchsorted(partners, partners))] = rows
    _sweep(costs_of, (x.cpu(), y.cpu()), sources, sweeps, seed, tick)
    return sources.argsort()[-n:] % m


def _sweep(
    costs_of: Callable[..., Tensor], clouds: tuple[Tensor, Tensor], sources: Tensor, sweeps: Any, seed: int, tick: Tick
) -> None:
    """Improves `sources` in place, in blocks of neighbours in x and in y by turns. The first blocks span wide cells."""
    count, generator, backend = len(sources), torch.Generator().manual_seed(seed), automatic([*clouds])
    blocks, savings = -(-count // tuning.BLOCK), []
    cells = [max(blocks >> shift, 1) for shift in range(blocks.bit_length(), 0, -1) for _ in range(2)]
    # Blocks have one size, so the last may overlap the one before. It is solved after the others.
    places = torch.arange(blocks * tuning.BLOCK).view(blocks, -1)
    places[-1] -= blocks * tuning.BLOCK - count
    for index in range(len(cells) + (tuning.MOST_SWEEPS if sweeps is None else sweeps)):
        at_random = torch.randint(len(clouds[0]), (count,), generator=generator)
        held = sources.where(sources != VACANT, at_random), torch.arange(count) % len(clouds[1])
        parts, draws = cells[index] if index < len(cells) else blocks, torch.randperm(count, generator=generator)
        order = group_points(clouds[index % 2][held[index % 2]], parts, draws.int(), backend=backend)
        order = order[(torch.arange(count) * parts // count * count + draws).argsort()]
        saving, total, forbidden = 0.0, 0.0, 0
        for run in *places[:-1].split(DENSE_LIMIT // (8 * tuning.BLOCK**2) or 1), places[-1:]:
            members = order[run]
            costs = costs_of(sources[members], members).to(widest_float(sources.device))
            if not (costs > -torch.inf).all():
                raise ValueError(f"match {exact.CAUSES[exact.Failure.NOT_A_NUMBER]}")
            # Above any sum of allowed costs, so that a block has as few forbidden pairs as it can.
            penalty = 2 * tuning.BLOCK * float(costs.nan_to_num(posinf=0).abs().max()) + 1
            columns = exact.solve(bounded := costs.nan_to_num(posinf=penalty)).columns
            after = bounded.gather(-1, columns[..., None])
            sources[members.gather(-1, columns)] = sources[members]
            saving += float(bounded.diagonal(0, -2, -1).sum() - after.sum())
            total, forbidden = total + float(after.abs().sum()), forbidden + int((after == penalty).sum())
        savings.append(saving)
        tick(1)
        may_stop = sweeps is None and index >= len(cells) + tuning.WINDOW - 1 and not forbidden
        if may_stop and sum(savings[-tuning.WINDOW :]) <= tuning.WINDOW * tuning.LEAST_SAVING * total:
            break
    if forbidden:
        raise ValueError(f"match found no matching that avoids every forbidden pair: {forbidden} are left")


def _checked(found: exact.Assignment) -> Tensor:
    if failure := exact.Failure(int(found.failures or 0)):
        raise ValueError(f"match {exact.CAUSES[failure]}")
    return found.columns
