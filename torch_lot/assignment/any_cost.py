"""Matching two clouds under any cost: on the whole matrix of costs, or else on blocks of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.choice import automatic
from torch_lot._call.method import check_backend, checked_clouds
from torch_lot._call.term import Tick
from torch_lot._runtime.autograd import Batched, wants_gradient, with_gradients
from torch_lot._runtime.checks import as_number, broadcast, check_choice, working_dtype
from torch_lot._runtime.device import require_memory, widest_float
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.sampling import take_rows
from torch_lot._runtime.torch_private import uncompiled
from torch_lot._runtime.tuning import DENSE_LIMIT
from torch_lot.assignment import exact, tuning
from torch_lot.assignment.blocks import VACANT, group_points
from torch_lot.costs import tiling
from torch_lot.costs.ground import GroundCost, is_built_in, resolve
from torch_lot.costs.norms import EUCLIDEAN, PNorm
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


@dataclass(kw_only=True)
class EMDOptions:
    cost: GroundCost
    tol: float
    backend: str

    def __post_init__(self) -> None:
        self.function, self.tolerance = resolve(self.cost), as_number("tol", self.tol, zero=True)
        check_choice("backend", self.backend, exact.BACKENDS)


@uncompiled
def emd_values(x: Tensor, y: Tensor, cost: GroundCost, tol: float, backend: str) -> Tensor:
    """Each item's mean cost at a matching that is within `tol` of the best. It is NaN where there is none."""
    options = EMDOptions(cost=cost, tol=tol, backend=backend)
    function, tolerance = options.function, options.tolerance
    checked_clouds(function, x, y, debias=False)
    check_backend(backend, x.device, None)
    if x.shape[-2] != y.shape[-2]:
        raise ValueError(
            f"x and y must have the same number of points for a one-to-one matching, got {x.shape[-2]} and "
            f"{y.shape[-2]}. SinkhornLoss takes clouds of any sizes."
        )
    batch, dtype = broadcast(x.shape[:-2], y.shape[:-2]), working_dtype(x, y)
    x, y = (side.to(dtype).expand(*batch, -1, -1) for side in (x, y))
    require_memory(x.shape[-2] ** 2, x, f"EMDLoss on {x.shape[-2]:,} points", "SinkhornLoss takes linear memory.")
    with full_precision(x.device):
        partners = _Partners.apply(x.detach(), y.detach(), function, tolerance, backend)
        is_matched = partners[..., :1, None] >= 0
        costs = _between_pairs(
            function, x.where(is_matched, 0), take_rows(y, partners.clamp(min=0)).where(is_matched, 0)
        )
    # An item with no matching has NaN for its gradient too, unless the caller leaves it out.
    spoilers = torch.zeros_like(is_matched, dtype=dtype).masked_fill(~is_matched, torch.nan)
    gradients = [spoilers.expand_as(side) if wants_gradient(side) else None for side in (x, y)]
    return costs.mean(-1) + with_gradients(spoilers[..., 0, 0], (x, y), gradients)


class _Partners(Batched):
    @staticmethod
    def forward(x: Tensor, y: Tensor, function: CostFunction, tolerance: float, backend: str) -> Tensor:
        # A user's cost may hold a tensor for each batch item, and so gets the whole batch.
        n = x.shape[-2]
        items = max(tuning.MATRIX_ENTRIES // n**2, 1)
        runs = [(x, y)]
        if is_built_in(function) and x.shape[:-2].numel() > items:
            runs = [*zip(*(side.flatten(0, -3).split(items) for side in (x, y)), strict=True)]
        found = [exact.solve(matrix_of(function, *run), None, None, tolerance, backend, "EMDLoss") for run in runs]
        if all(each.failures is not None for each in found):
            failures: list[Any] = [each.failures for each in found]
            exact.report("EMDLoss", torch.cat([each.flatten() for each in failures]).view(x.shape[:-2]))
        return torch.cat([each.columns for each in found]).view(x.shape[:-1]).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


def _between_pairs(function: CostFunction, x: Tensor, y: Tensor) -> Tensor:
    """The cost `(..., n)` from each point of x to that of y at its place. It is differentiable."""
    if is_built_in(function):
        on_blocks: Callable[..., Tensor] = function.smoothly if isinstance(function, PNorm) else function
        # About a pair's own origin, no digit of its distance is lost.
        x, y = (x - y, torch.zeros_like(y)) if isinstance(function, PNorm) else (x, y)
        return on_blocks(x.unsqueeze(-2), y.unsqueeze(-2))[..., 0, 0]
    runs = zip(x.split(tuning.CUT_BLOCK, -2), y.split(tuning.CUT_BLOCK, -2), strict=True)
    return torch.cat([LazyCost.unchecked(function, *run).to_dense().diagonal(0, -2, -1) for run in runs], -1)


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
            kept = torch.cat(
                [
                    band.nan_to_num_(-torch.inf, torch.inf, -torch.inf).topk(n, largest=False)[1].unique()
                    for band in bands
                ]
            ).unique()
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
