"""Which sweeps are made, and when to stop."""

import itertools

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends.choice import Backend
from torch_lot._call.term import Tick
from torch_lot._runtime.device import fits_whole, point_tiles
from torch_lot._runtime.tuning import DENSE_LIMIT
from torch_lot.assignment import exact, tuning
from torch_lot.assignment.blocks import VACANT, Slots, solve_blocks
from torch_lot.assignment.matcher import Matcher, dealt


def _assigned(costs: Tensor, backend: Backend) -> Tensor:
    return exact.solve(costs, backend="native" if backend.has_core else "torch").columns


def match_whole(x: Tensor, y: Tensor, backend: Backend) -> Tensor | None:
    """The exact partners for a batch of clouds of one size, from their products; None if that route does not suit.

    It is the fastest where paths are short: among few points, or in many dimensions.
    """
    n, width = x.shape[-2:]
    if n != y.shape[-2] or n > max(tuning.BLOCK, tuning.WARM_RATIO * width) or not fits_whole(torch.Size((n, n))):
        return None
    length = max(DENSE_LIMIT // 2 // (n * max(n, width)), 1)
    found = []
    for left, right in zip(x.split(length), y.split(length), strict=True):
        partners = _by_rounded_products(left, right, backend) if width >= tuning.WIDE else None
        if partners is None:
            left, right = (side.double() - side.double().mean(1, keepdim=True) for side in (left, right))
            if not (costs := -left @ right.mT).sum().isfinite():
                return None
            partners = _assigned(costs, backend)
        found.append(partners)
    return torch.cat(found)


def _by_rounded_products(x: Tensor, y: Tensor, backend: Backend) -> Tensor | None:
    """The products are centred, and not the points. None unless they round to far less than what a pair costs."""
    n, products = x.shape[1], x @ y.mT
    costs = products.mean(2, keepdim=True) - products
    if not (costs := costs.sub_(costs.mean(1, keepdim=True))).sum().isfinite():
        return None
    partners, squares = (
        _assigned(costs, backend),
        [torch.linalg.vector_norm(side, dim=-1).square_() for side in (x, y)],
    )
    spreads = [own.sum(1) - side.sum(1).square_().sum(1) / n for own, side in zip(squares, (x, y), strict=True)]
    # The cost of all pairs, once the best shift and scaling are taken out.
    total = spreads[0].sqrt() * spreads[1].sqrt() + costs.gather(2, partners[..., None]).sum((1, 2))
    rounding = torch.finfo(costs.dtype).eps * squares[0].amax(1).sqrt() * squares[1].amax(1).sqrt()
    return partners if (total > tuning.PAIR_DIGITS * n * rounding).all() else None


def match_all(
    problems: list[tuple[Tensor, Tensor]], sweeps: int | None, seed: int, backend: Backend, tick: Tick
) -> list[Tensor]:
    """The partners for each pair of clouds, which are in host memory. Each gets what it would get alone."""
    whole = [
        _among_candidates(x, y, sweeps, seed, backend, tick)
        if len(x) < len(y)
        else match_whole(x[None], y[None], backend)
        for x, y in problems
    ]
    unsolved = [pair for pair, found in zip(problems, whole, strict=True) if found is None]
    rest = iter(_match_rest(unsolved, sweeps, seed, backend, tick))
    return [next(rest) if found is None else found.flatten() for found in whole]


def _among_candidates(x: Tensor, y: Tensor, sweeps: int | None, seed: int, backend: Backend, tick: Tick) -> Tensor:
    """A different point of y for each point of x, from a few times as many candidates as x has points.

    A path that improves a matching ends at a free point, and is best if that is the nearest free one. So a matching
    that is optimal among its own points and those is optimal among all.
    """
    n, m = len(x), len(y)
    if m <= tuning.CANDIDATES * n or n > tuning.SPARE_POINTS:
        return _among_more(x, y, sweeps, seed, backend, tick)
    origin = y[:: -(-m // tuning.SAMPLE)].double().median(0)[0]
    left, right = x - origin, y - origin
    halves, partners, costs = right.square().sum(1) / 2, torch.arange(0), torch.zeros(n, dtype=torch.float64)
    for _ in range(tuning.MOST_SWEEPS):
        # Each point's nearest free ones; and in case those are all the same, the free ones that would save the most.
        prices, nearest, losses = halves.index_fill(0, partners, torch.inf), [], torch.full_like(halves, torch.inf)
        for run in point_tiles(n, prices):
            block = torch.addmm(prices, left[run], right.T, alpha=-1)
            least, places = block.topk(tuning.CANDIDATES // 2, largest=False)
            losses = losses.minimum(block.sub_((costs[run] if len(partners) else least[:, 0])[:, None]).amin(0))
            nearest.append(places.flatten())
        candidates = torch.cat([partners, *nearest, losses.topk(n, largest=False)[1]]).unique()
        found = candidates[_among_more(x, y[candidates], sweeps, seed, backend, tick)]
        new = halves[found] - (left * right[found]).sum(1)
        if len(partners) and new.sum() >= costs.sum():
            break
        partners, costs = found, new
    return partners


def _among_more(x: Tensor, y: Tensor, sweeps: int | None, seed: int, backend: Backend, tick: Tick) -> Tensor:
    """A different point of y for each point of x."""
    (n, width), m, dtype, origin = x.shape, len(y), x.dtype, y.double().median(0)[0]
    x, y = x - origin, y - origin
    most = tuning.SPARE_POINTS if m >= 2 * n else tuning.EXACT_POINTS
    if n <= max(most, tuning.WARM_RATIO * width) and fits_whole(torch.Size((n, m))):
        return _assigned(torch.addmm(y.square().sum(1) / 2, x, y.T, alpha=-1), backend)
    # With one more coordinate, -<x, y> has the term in y too. The points of y that are left over go to zeros.
    size = float(torch.linalg.vector_norm(y, dim=1).median()) or 1.0
    x, y = pad(pad(x / size, (0, 1), value=1.0), (0, 0, 0, m - n)), y / size
    y = torch.cat([y, y.square().sum(1, keepdim=True) / -2], 1)
    return _by_sweeps(Matcher(x.to(dtype), y.to(dtype), seed, backend, tick), sweeps, real=n)[:n]


def _match_rest(
    problems: list[tuple[Tensor, Tensor]], sweeps: int | None, seed: int, backend: Backend, tick: Tick
) -> list[Tensor]:
    is_small = [len(x) <= tuning.EXACT_POINTS for x, _ in problems]
    small = [Matcher(x.double(), y.double(), seed, backend, tick) for x, y in itertools.compress(problems, is_small)]
    solved = iter(_exactly(small, backend) if small else [])
    return [
        next(solved) if is_exact else _by_sweeps(Matcher(x, y, seed, backend, tick), sweeps)
        for (x, y), is_exact in zip(problems, is_small, strict=True)
    ]


def _exactly(matchers: list[Matcher], backend: Backend) -> list[Tensor]:
    """Each problem is one block of a single sweep, so that the threads share them."""
    before = 0
    for each in matchers:
        if each.count > max(tuning.BLOCK, tuning.WARM_RATIO * each.slots.y.shape[1]):
            each.coarse_to_fine()
            for _ in range(tuning.WARM_SWEEPS):
                each.among_neighbours(each.count // tuning.WARM_BLOCKS)
        each.slots.sources.add_(before * (each.slots.sources != VACANT))
        before += len(each.slots.x)
    slots = Slots(*map(torch.cat, zip(*(each.slots for each in matchers), strict=True)))
    counts = [each.count for each in matchers]
    solve_blocks(slots, torch.arange(len(slots.y)), dealt(torch.tensor([0, *counts]).cumsum(0), 1), backend=backend)
    solved = zip(matchers, slots.sources.split(counts), strict=True)
    return [each.slots._replace(sources=sources).partners(each.m) for each, sources in solved]


def _by_sweeps(matcher: Matcher, sweeps: int | None, real: int | None = None) -> Tensor:
    """If `_among_more` has posed the problem, only the first `real` points of x count."""
    matcher.coarse_to_fine()
    slots, savings = matcher.slots, []
    for _ in range(tuning.CURVE_CUTS if matcher.is_on_a_curve() else 1):
        matcher.merge_with_same_cuts()
    sample = torch.randint(matcher.m, (tuning.SAMPLE,), generator=matcher.generator)
    for index in range(tuning.MOST_SWEEPS if sweeps is None else sweeps):
        savings.append(matcher.among_neighbours(tuning.BLOCK))
        if index % tuning.STRAYS_EVERY == 0:
            savings[-1] += matcher.among_strays()
        may_stop, recent = sweeps is None and index >= tuning.WINDOW - 1, sum(savings[-tuning.WINDOW :]) / tuning.WINDOW
        if may_stop and recent <= tuning.LEAST_SAVING * _rough_cost(slots, sample, real):
            break
    return slots.partners(matcher.m)


def _rough_cost(slots: Slots, sample: Tensor, real: int | None) -> float:
    """Half the sum of squared distances, from the `sample` of slots, once the best shift and scaling are taken out.

    Neither changes which matching is best, and either can dwarf what a better matching would save.
    """
    sample, kept = (sample, None) if real is None else ((slots.sources < real).nonzero()[: len(sample), 0], -1)
    x, y = slots.x[slots.sources[sample], :kept].double(), slots.y[sample, :kept].double()
    reach = torch.linalg.vector_norm(x, dim=1) + torch.linalg.vector_norm(y, dim=1)
    is_kept = reach <= reach.quantile(1 - tuning.TRIM)
    x, y = (side[is_kept] - side[is_kept].mean(0) for side in (x, y))
    return max(float(x.norm() * y.norm() - (x * y).sum()) / len(x), 0.0) * (real or len(slots.x))
