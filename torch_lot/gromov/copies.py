"""Whether one space is a shuffled copy of the other, by colour refinement. That plan has no distortion.

Where points tie, as on a ring or in a graph, a descent has many local minima. Here each point gets a *colour* that
sums up its costs to the points of every colour, until no colour splits (Weisfeiler and Leman 1968). If points still
share a colour, one pair of them is given a colour of its own, and so on.
"""

import torch
from torch import Tensor

from torch_lot._runtime.records import Pair


def copy_between(costs: Pair, weights: Pair, rounding: float) -> tuple[Tensor | None, bool]:
    """For two spaces of one size, each point's partner or None; and whether None is known to be the answer."""
    generator = torch.Generator().manual_seed(0)

    def hashed(codes: Tensor) -> Tensor:
        return torch.randint(2**62, (int(codes.max()) + 1,), generator=generator, device="cpu")[codes]

    def refined(colours: Tensor) -> Tensor | None:
        """None once the two sides differ. The sums wrap round, and only their equality matters."""
        while torch.equal(*colours.sort().values):
            sums = (links * hashed(colours)[:, None]).sum(-1) + hashed(colours)
            last, colours = colours, sums.unique(return_inverse=True)[1]
            if colours.max() == last.max():
                return colours
        return None

    entries = _codes(torch.stack(costs), rounding)
    links = hashed(entries) ^ hashed(entries).mT
    colours = refined(_codes(torch.stack(weights), rounding))
    is_certain = True
    while colours is not None:
        rows, columns = colours.argsort(stable=True)
        if torch.equal(entries[0, rows][:, rows], entries[1, columns][:, columns]):
            # Among many points, a chain of small differences can give far costs one code.
            partners = columns[rows.argsort()]
            is_copy = (costs[0] - costs[1][partners][:, partners]).abs().max() <= rounding * costs[0].abs().max()
            return partners if is_copy else None, bool(is_copy)
        shared, last, colours = colours[0].bincount().argmax(), colours, None
        if len(candidates := (last[1] == shared).nonzero()[:, 0]) == 1:
            break
        for partner in candidates:
            marked = last.clone()
            marked[0, (last[0] == shared).nonzero()[0]] = marked[1, partner] = last.max() + 1
            if (colours := refined(marked)) is not None:
                is_certain = False  # this choice is never taken back
                break
    return None, is_certain


def _codes(values: Tensor, rounding: float) -> Tensor:
    """From 0 up, and one for all values that differ only by this share of the largest."""
    ordered, order = values.flatten().sort()
    is_new = ordered.diff(prepend=ordered[:1]) > rounding * ordered.abs().max()
    return torch.empty_like(order).scatter_(0, order, is_new.cumsum(0)).view(values.shape)
