"""Moving averages for groups of points. Each group keeps its own time: it forgets only as points of its own come.

A `window` is the most that a group's earlier points weigh beside new ones. `members` `(groups, n)` are the points'
shares of the groups.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._runtime.device import least_scale
from torch_lot.running.memory import random_order


class Means(NamedTuple):
    """The `values` `(groups, d)`, their `counts` `(groups, 1)`, and their variance over that of one point."""

    values: Tensor
    counts: Tensor
    noise: Tensor

    def take_in(self, members: Tensor, rows: Tensor, window: float) -> tuple[Tensor, Tensor]:
        """In place. Returns the members less their means, and each group's degrees of freedom in those."""
        new, kept = members.sum(1, keepdim=True), self.counts.clamp(least_scale(rows.dtype) ** 0.5, window)
        inverse = torch.add(kept, new, out=self.counts).reciprocal()
        share = new * inverse
        self.values.mul_(kept.mul_(inverse)).addmm_(members * inverse, rows)
        self.noise.mul_(kept.square_()).addcmul_(share, inverse)
        freedom = torch.addcmul(new, new, self.noise).sub_(share, alpha=2).relu_()
        return torch.addmm(rows * members.sum(0)[:, None], members.T, self.values, alpha=-1), freedom


def blend(averages: tuple[Tensor, ...], freedom: Tensor, new: tuple[Tensor, ...], added: Tensor, window: float) -> None:
    """In place: into `averages` with degrees of `freedom`, take `new` ones that have `added` of them."""
    share = added / freedom.clamp_(max=window).add_(added)
    for average, each in zip(averages, new, strict=True):
        average.lerp_(each, share.view(-1, *(1,) * (average.ndim - 1)))


class Frame(NamedTuple):
    """Each class's `centres`, its `variances` `(classes, 1)` with their degrees of `freedom`, and their roots."""

    centres: Means
    variances: Tensor
    freedom: Tensor
    scales: Tensor

    def take_in(self, members: Tensor, rows: Tensor, window: float) -> Tensor:
        """In place. Returns the rows less their centres."""
        residuals, added = self.centres.take_in(members, rows, window)
        added = added.add_(torch.finfo(added.dtype).eps)
        blend((self.variances,), self.freedom, (members @ squares(residuals) / added,), added, window)
        torch.sqrt(self.variances, out=self.scales).add_(least_scale(rows.dtype))
        return residuals


def squares(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1, keepdim=True).square_()


class Points(NamedTuple):
    """`rows` with their `labels`, if there are classes. A point with -1 is a member of none."""

    rows: Tensor
    labels: Tensor | None = None

    def members(self, classes: int) -> Tensor:
        if self.labels is None:
            return self.rows.new_ones(1, len(self.rows))
        return (self.labels == torch.arange(classes, device=self.rows.device)[:, None]).to(self.rows.dtype)

    def each(self, of_classes: Tensor) -> Tensor:
        """Each point's row of a table."""
        return of_classes if len(of_classes) == 1 else of_classes[self.labels]

    def halves(self, seed: int) -> list["Points"]:
        """At random, each with half of every class."""
        order = random_order(self.rows, seed)
        if self.labels is None:
            return [Points(self.rows[order[half::2]]) for half in (0, 1)]
        labels, by_class = self.labels[order].sort(stable=True)
        return [Points(self.rows[order[by_class[half::2]]], labels[half::2]) for half in (0, 1)]
