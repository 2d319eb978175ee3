"""The state of a matching, and its passes: in the compiled core, or else with SciPy's assignment solver."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.choice import Backend
from torch_lot._backends.library import run
from torch_lot._runtime.sampling import take_rows
from torch_lot.assignment import exact, tuning

VACANT = -1


class Slots(NamedTuple):
    """Slot s is at `y`[s], which is point s % m of y, and holds `x`[`sources`[s]]. Vacant, it costs `vacancy`[s]."""

    x: Tensor
    y: Tensor
    sources: Tensor
    vacancy: Tensor
    prices: Tensor

    def partners(self, m: int) -> Tensor:
        """For each point of x, its point of y."""
        return self.sources.argsort()[-len(self.x) :] % m


def _standardised(points: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, float]:
    """Points less their centre, over their size, in their own type; then that centre and size."""
    count = max(tuning.MEDIAN_ENTRIES // points.shape[1], tuning.MEDIAN_POINTS)
    sample = points[torch.randint(len(points), (count,), generator=generator)] if len(points) > count else points
    centre = sample.median(0)[0]
    distances = (sample - centre).abs().amax(1)
    typical = distances[distances > 0].median().double().nan_to_num(1.0)
    # A power of two rounds nothing.
    size = float(typical.log2().round().exp2())
    return (points - centre).div_(size), centre.double(), size


def slots_of(x: Tensor, y: Tensor, generator: torch.Generator) -> Slots:
    """A random matching, and the prices that would be right if y were a scaled and shifted x."""
    n, m = len(x), len(y)
    (left, x_centre, x_size), (right, y_centre, y_size) = (_standardised(side, generator) for side in (x, y))
    if x.dtype != torch.float64 and not max(left.abs().max(), right.abs().max()) <= tuning.FAR:
        return slots_of(x.double(), y.double(), generator)
    copies, required = -(-n // m), n // m * m
    halves = torch.linalg.vector_norm(right, dim=1).double().square_() / 2
    vacancy = torch.full((copies * m,), torch.inf, dtype=torch.float64)
    if required < n:
        # A slot that is vacant is spared the term in y.
        vacancy[required:] = right.double() @ ((x_centre - y_centre) / x_size) - halves * (y_size / x_size)
    sources = torch.full((copies * m,), VACANT)
    spare = vacancy[required:].argsort(descending=True, stable=True)[: n - required] + required
    sources[torch.cat([torch.arange(required), spare])] = torch.randperm(n, generator=generator)
    return Slots(left, right.repeat(copies, 1), sources, vacancy, halves.neg_().repeat(copies))


def group_points(points: Tensor, blocks: int, draws: Tensor, *, backend: Backend) -> Tensor:
    """An order `(..., n)` of the `points` `(..., n, d)` in which those from n k / `blocks` to n (k + 1) / `blocks`
    are neighbours. Every cloud of a batch gets the cuts of the first.

    Each cut is across the line between the two points whose `draws` are least and greatest. For several clouds, that
    line is turned towards the first one's long axis, so that an arc is cut only once; and ties are broken by the
    coordinates, so that a cloud and its copy are cut alike.
    """
    if backend.has_core:
        return run("group_points", points.dtype, points=points, blocks=blocks, draws=draws)["out"]
    clouds, count = points.reshape(-1, *points.shape[-2:]), points.shape[-2]
    orders, runs = torch.arange(count).repeat(len(clouds), 1), [(0, blocks)]
    ranks = torch.stack([each.unique(dim=0, return_inverse=True)[1] for each in clouds]) if len(clouds) > 1 else None
    while runs:
        first, last = runs.pop()
        if last - first > 1:
            members = orders[:, count * first // blocks : count * last // blocks]
            if ranks is not None:
                members.copy_(members.gather(1, ranks.gather(1, members).argsort()))
            own, drawn = take_rows(clouds, members), draws[members[0]]
            line = own[0, drawn.argmax()] - own[0, drawn.argmin()]
            if len(clouds) > 1:
                centred = own[0] - own[0].mean(0)
                line = centred @ line @ centred
            members.copy_(members.gather(1, (own * line).sum(-1).argsort(stable=True)))
            runs += [(first, (first + last) // 2), ((first + last) // 2, last)]
    return orders.view(points.shape[:-1])


def solve_blocks(slots: Slots, order: Tensor, slices: Tensor, *, backend: Backend) -> Tensor:
    """Reassign, in place, the slots `order`[begin:end:step] for each row of `slices`, and return what each saved.

    SciPy takes no prices, so these are left as they are.
    """
    if backend.has_core:
        return run("solve_blocks", slots.x.dtype, slots=slots, order=order, slices=slices)["out"]
    savings = torch.zeros(len(slices), dtype=torch.float64)
    for block, bounds in enumerate(slices.tolist()):
        members = order[slice(*bounds)]
        sources = slots.sources[members]
        is_vacant = sources == VACANT
        x, y = slots.x[sources].double(), slots.y[members].double()
        # The solver is far faster on costs from which the block's own shift has been taken.
        x_origin, y = x.median(0)[0], y - y.median(0)[0]
        halves = y.square().sum(1) / 2
        costs = torch.addmm(halves, x_origin - x, y.T)
        costs[is_vacant] = slots.vacancy[members] + y @ x_origin + halves
        columns = exact.by_scipy(costs, None, None).columns
        if (saving := (costs.diagonal() - costs.gather(1, columns[:, None])[:, 0]).sum()) > 0:
            slots.sources[members[columns]], savings[block] = sources, saving
    return savings
