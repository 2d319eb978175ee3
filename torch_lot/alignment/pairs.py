"""From first rotations to pairs of points."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._backends.choice import Backend
from torch_lot._call.term import Tick, unseen
from torch_lot._runtime.algebra import nearest_rotation
from torch_lot.alignment import search, tuning
from torch_lot.alignment.shapes import agreement
from torch_lot.assignment.schedule import match_all


class Pairs(NamedTuple):
    """Every point of the smaller cloud, each with a partner of its own."""

    rows: Tensor
    columns: Tensor
    rotation: Tensor
    agreement: float


class Aligner:
    """Takes two clouds' principal coordinates, and the indices `(2, k)` of any `known` pairs."""

    def __init__(self, x: Tensor, y: Tensor, known: Tensor, seed: int, backend: Backend, tick: Tick) -> None:
        self.width = max(x.shape[1], y.shape[1])
        self.x, self.y = (pad(side, (0, self.width - side.shape[1])) for side in (x, y))
        self.known, self.seed, self.backend, self.tick = known, seed, backend, tick
        scarcity = max(tuning.SAMPLE / min(len(x), len(y)), 1)
        self.least_agreement = min(tuning.LEAST_AGREEMENT * scarcity**tuning.SCARCITY_POWER, tuning.MOST_DEMANDED)

    def solve(self) -> Pairs:
        """The first attempt that agrees well enough, or else the best."""
        found = []
        for rotation in self._starts():
            found.append(self._finished(rotation))
            if found[-1].agreement >= self.least_agreement:
                break
        return max(found, key=lambda pairs: pairs.agreement)

    def partners(self, pairs: Pairs) -> Tensor:
        """For each point of x. If those are the more, every point of y is used about equally often."""
        if len(self.x) <= len(self.y):
            return pairs.columns[pairs.rows.argsort()]
        found = self._match(self.x @ pairs.rotation, self.y)
        found[self.known[0]] = self.known[1]
        return found

    def _starts(self) -> Iterator[Tensor]:
        if self.known.numel():
            yield self._fitted(self.known[0], self.known[1], tuning.WIDTHS[0])
        generator = torch.Generator().manual_seed(self.seed)
        for mixing, stages in tuning.ATTEMPTS:
            best = search.best_rotations(self.x, self.y, mixing, stages, generator, self.tick)[: tuning.FINALISTS]
            k = best.shape[-1]
            yield min([*best, search.by_skewness(self.x[:, :k], self.y[:, :k])], key=self._sampled_cost)

    def _sampled_cost(self, rotation: Tensor) -> float:
        """The sample is even in the points' lengths, so that a copy has the same one."""
        count, k = min(len(self.x), len(self.y), tuning.SAMPLE), len(rotation)
        x, y = (z[z.norm(dim=1).argsort()[torch.arange(count) * len(z) // count], :k] for z in (self.x, self.y))
        for _ in range(2):
            products = x.T @ y[self._match(x @ rotation, y)]
            rotation = nearest_rotation(products)
        return -float((products * rotation).sum())

    def _finished(self, rotation: Tensor) -> Pairs:
        rows, columns = self._paired(rotation)
        for k in sorted({min(max(each, len(rotation)), self.width) for each in tuning.WIDTHS}):
            for _ in range(tuning.ROUNDS):
                last, rotation = torch.stack([rows, columns]), self._fitted(rows, columns, k)
                rows, columns = self._paired(rotation)
                if (last == torch.stack([rows, columns])).all(0).sum() >= tuning.SETTLED * len(rows):
                    break
        return Pairs(rows, columns, rotation, agreement(self.x[rows], self.y[columns]))

    def _fitted(self, rows: Tensor, columns: Tensor, k: int) -> Tensor:
        """It drops the directions that the pairs do not span."""
        left, singular, right = torch.linalg.svd(self.x[rows, :k].T @ self.y[columns, :k])
        return left * (torch.arange(len(singular)) < len(rows)) @ right

    def _paired(self, rotation: Tensor) -> tuple[Tensor, Tensor]:
        """The known pairs, and then the cheapest partners among the other points."""
        self.tick(1)
        rows, columns = (
            torch.ones(len(side), dtype=torch.bool).index_fill_(0, taken, False).nonzero()[:, 0]
            for side, taken in zip((self.x, self.y), self.known, strict=True)
        )
        x, y = self.x[rows, : len(rotation)] @ rotation, self.y[columns, : len(rotation)]
        if len(x) <= len(y):
            columns = columns[self._match(x, y)]
        else:
            rows = rows[self._match(y, x)]
        return torch.cat([self.known[0], rows]), torch.cat([self.known[1], columns])

    def _match(self, x: Tensor, y: Tensor) -> Tensor:
        if len(x) == 0:
            return torch.arange(0)
        return match_all([(x.contiguous(), y.contiguous())], None, self.seed, self.backend, unseen)[0]
