"""Cutting a padded or broadcast batch into blocks of clouds of similar sizes, without their padding.

A batch has three axes: the items that both sides have, those that x alone has, and those that y alone has. A block is
a *run* along each. No cloud is copied for the partners that it is broadcast to.
"""

import math
from itertools import accumulate, product
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.records import listed

Group = list[int]


class Axes(NamedTuple):
    """The dimensions of the `batch` that make up the three axes."""

    batch: torch.Size
    dimensions: tuple[list[int], list[int], list[int]]

    @staticmethod
    def of(x: torch.Size, y: torch.Size) -> "Axes":
        """From each side's batch shape, of one length."""
        kinds = [0 if p == q else 1 if q == 1 else 2 for p, q in zip(x, y, strict=True)]
        both, of_x, of_y = ([place for place, kind in enumerate(kinds) if kind == k] for k in range(3))
        return Axes(torch.Size(map(max, x, y)), (both, of_x, of_y))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(self.batch[place] for place in axis) for axis in self.dimensions]

    @property
    def _order(self) -> list[int]:
        return [place for axis in self.dimensions for place in axis]

    def folded(self, tensor: Tensor) -> Tensor:
        """One side's `tensor`, with its batch as (both, its own)."""
        rest = range(len(self.batch), tensor.ndim)
        return tensor.permute(*self._order, *rest).reshape(self.sizes[0], -1, *tensor.shape[len(self.batch) :])

    def unfolded(self, values: Tensor) -> Tensor:
        """From the three axes to the batch."""
        order = self._order
        return values.view([self.batch[place] for place in order]).permute([*map(order.index, range(len(order)))])


def runs(rows: list[int], columns: list[int], overhead: float, most: float) -> list[Group]:
    """Groups of items, of `rows` by `columns` entries each, that are padded to one shape.

    A group is cut where that saves more than `overhead` entries, and has at most `most` of them or a single item.
    """
    pending, found = [sorted(range(len(rows)), key=lambda k: (-max(rows[k], columns[k]), -rows[k] * columns[k]))], []

    def areas(items: Group) -> list[int]:
        heights, widths = (accumulate([sizes[k] for k in items], max) for sizes in (rows, columns))
        return [count * height * width for count, (height, width) in enumerate(zip(heights, widths, strict=True), 1)]

    while pending:
        items = pending.pop()
        heads, tails = areas(items), areas(items[::-1])[::-1]
        least, cut = min(((heads[k - 1] + tails[k], k) for k in range(1, len(items))), default=(math.inf, 0))
        if least + overhead < heads[-1]:
            pending += [items[cut:], items[:cut]]
        else:
            length = math.ceil(len(items) / math.ceil(heads[-1] / most))
            found += [items[start : start + length] for start in range(0, len(items), length)]
    return found


class Packed(NamedTuple):
    """`points` `(both, own, k, d)` with their `weights`. What padding is left repeats a point."""

    points: Tensor
    weights: Tensor


def packed(
    points: Tensor, weights: Tensor, counts: Tensor, shared: list[Group], own: list[Group], dtype: torch.dtype
) -> list[list[Packed]]:
    """Of folded tensors, for each run of the `shared` axis and of their `own`. The `counts` are on the host."""
    width, length, lengths = *weights.shape[1:], listed(counts.flatten())
    order = (weights == 0).flatten(0, 1).argsort(dim=-1, stable=True)
    order = order + length * torch.arange(len(order), device=order.device)[:, None]
    places = []
    for outer, inner in product(shared, own):
        clouds = [width * row + column for row, column in product(outer, inner)]
        index = torch.tensor(clouds, device="cpu").to(order.device)
        places.append(
            order[:, : max(lengths[k] for k in clouds)].index_select(0, index).view(len(outer), len(inner), -1)
        )
    kept = [weights.take(each) for each in places]
    index = torch.cat([each.where(side > 0, each[..., :1]).flatten() for each, side in zip(places, kept, strict=True)])
    rows = points.flatten(0, 2).index_select(0, index).split([each.numel() for each in places])
    found = [Packed(part.view(*side.shape, -1).to(dtype), side) for part, side in zip(rows, kept, strict=True)]
    return [found[start : start + len(own)] for start in range(0, len(found), len(own))]
