"""The latest points of a stream, in a ring of fixed size."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.sampling import uniform


def random_order(rows: Tensor, seed: int) -> Tensor:
    """An order that does not depend on the one in which the rows came: sorted along a direction, and then shuffled."""
    draws = uniform(torch.arange(sum(rows.shape), device=rows.device), seed)
    return (rows @ draws[len(rows) :].to(rows.dtype)).argsort(stable=True)[draws[: len(rows)].argsort(stable=True)]


def _write(places: Tensor, new: Tensor, valid: Tensor | None) -> Tensor:
    return places.copy_(new) if valid is None else torch.where(valid, new, places, out=places)


class Memory(NamedTuple):
    """The stream's i-th point is at place i, modulo the length. Without classes, all `labels` stay 0."""

    rows: Tensor
    labels: Tensor

    @staticmethod
    def blank(length: int, dimension: int, like: Tensor) -> "Memory":
        return Memory(like.new_zeros(length, dimension), like.new_zeros(length, dtype=torch.long))

    def take_in(self, rows: Tensor, labels: Tensor | None, seen: int, seed: int, valid: Tensor | None = None) -> int:
        """In place, after `seen` points. Returns how many it took: of a batch that is longer than itself, a sample.

        A batch that is not `valid` leaves older points in its places. So the first one fills them all.
        """
        length, batch = len(self.rows), [rows] if labels is None else [rows, labels]
        if len(rows) > length:
            order = random_order(rows, seed + seen)[:length]
            batch = [each[order] for each in batch]
        start, count = seen % length, len(batch[0])
        for own, new in zip(self, batch, strict=False):
            new = new if seen else new[torch.arange(length, device=new.device) % count]
            for places, part in (own[start:], new[: length - start]), (own, new[length - start :]):
                if len(places := places[: len(part)]):
                    _write(places, part, valid)
        return count

    def latest(self, count: int, seen: int, batch: int = 1) -> tuple[Tensor, Tensor]:
        """Up to `count`, the newest last. It takes only whole batches of this size, since one may be sorted."""
        length, end = len(self.rows), (seen - 1) % len(self.rows) + 1
        count = max(min(count, seen, length - length % min(batch, length)), 0)
        rows, labels = (
            own[end - count : end] if count <= end else torch.cat([own[end - count :], own[:end]]) for own in self
        )
        return rows, labels
