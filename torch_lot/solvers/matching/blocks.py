"""The passes of a matching, on the host, with SciPy's assignment solver."""

import torch
from torch import Tensor

from torch_lot._runtime.sampling import take_rows
from torch_lot.solvers.matching.slots import VACANT, Slots


def group_points(points: Tensor, blocks: int, draws: Tensor) -> Tensor:
    """An order `(..., n)` of the `points` `(..., n, d)` in which those from n k / `blocks` to n (k + 1) / `blocks`
    are neighbours. Every cloud of a batch gets the cuts of the first.

    Each cut is across the line between the two points whose `draws` are least and greatest. For several clouds, that
    line is turned towards the first one's long axis, so that an arc is cut only once.
    """
    clouds, count = points.reshape(-1, *points.shape[-2:]), points.shape[-2]
    orders, runs = torch.arange(count).repeat(len(clouds), 1), [(0, blocks)]
    while runs:
        first, last = runs.pop()
        if last - first > 1:
            members = orders[:, count * first // blocks : count * last // blocks]
            own, ranks = take_rows(clouds, members), draws[members[0]]
            line = own[0, ranks.argmax()] - own[0, ranks.argmin()]
            if len(clouds) > 1:
                centred = own[0] - own[0].mean(0)
                line = centred @ line @ centred
            members.copy_(members.gather(1, (own * line).sum(-1).argsort()))
            runs += [(first, (first + last) // 2), ((first + last) // 2, last)]
    return orders.view(points.shape[:-1])


def assign(costs: Tensor) -> Tensor:
    """Each row's column `(..., n)` in the cheapest assignment of `costs` `(..., n, n)`."""
    try:
        from scipy.optimize import linear_sum_assignment
    except ImportError as error:  # torch.hub installs no requirements
        raise ImportError("Without the compiled core, match needs SciPy: run `pip install scipy`.") from error
    found = [linear_sum_assignment(matrix.numpy())[1] for matrix in costs.reshape(-1, *costs.shape[-2:])]
    return torch.stack([*map(torch.from_numpy, found)]).view(costs.shape[:-1])


def solve_blocks(slots: Slots, order: Tensor, slices: Tensor) -> Tensor:
    """Reassign, in place, the slots `order`[begin:end:step] for each row of `slices`, and return what each saved.

    SciPy takes no prices, so these are left as they are.
    """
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
        columns = assign(costs)
        if (saving := (costs.diagonal() - costs.gather(1, columns[:, None])[:, 0]).sum()) > 0:
            slots.sources[members[columns]], savings[block] = sources, saving
    return savings
