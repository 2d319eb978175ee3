"""The kinds of sweep: which slots share a block."""

import torch
from torch import Tensor

from torch_lot._backends.choice import Backend
from torch_lot._call.term import Tick
from torch_lot.assignment import tuning
from torch_lot.assignment.blocks import VACANT, Slots, group_points, slots_of, solve_blocks


def dealt(bounds: Tensor, step: int) -> Tensor:
    """Rows (begin, end, step) that deal each run between two `bounds` into `step` blocks."""
    begins, ends = bounds[:-1, None] + torch.arange(step), bounds[1:, None]
    return torch.stack(torch.broadcast_tensors(begins, ends, torch.tensor(step)), -1).view(-1, 3)


class Matcher:
    """Improves the `slots` of one pair of clouds in place. Each sweep returns what it saved."""

    def __init__(self, x: Tensor, y: Tensor, seed: int, backend: Backend, tick: Tick) -> None:
        self.generator, self.backend, self.tick = torch.Generator().manual_seed(seed), backend, tick
        self.slots, self.m, self._given = slots_of(x, y, self.generator), len(y), (x, y)
        self.count = len(self.slots.y)
        self._draws = torch.randperm(2 * self.count, generator=self.generator, dtype=torch.int32)
        self._order = torch.arange(self.count)

    def coarse_to_fine(self) -> None:
        """The start: each block is spread over a cell, and the cells shrink from the whole cloud to a block.

        That does the work of HiRef's splits (Halmos, Gold, Liu and Raphael 2025), and can still undo a bad one.
        """
        blocks_in_cell = self.count / tuning.START_BLOCK
        while round(blocks_in_cell) > 1:
            self.among_neighbours(tuning.START_BLOCK, round(blocks_in_cell))
            blocks_in_cell /= 2

    def among_neighbours(self, block: int, blocks_in_cell: int = 1) -> float:
        """Pairs are neighbours if their points are, at a random place on the way from x to y."""
        blend, jitter = torch.rand(2, generator=self.generator, dtype=torch.float64).tolist()
        size = block * blocks_in_cell * (1 + tuning.BLOCK_JITTER * (2 * jitter - 1))
        cells, draws = max(round(self.count / size), 1), self._some_draws(self.count)
        self._order = group_points(self._held().lerp_(self.slots.y, blend), cells, draws, backend=self.backend)
        slices = dealt(self.count * torch.arange(cells + 1) // cells, blocks_in_cell)
        self.tick(1)
        return float(solve_blocks(self.slots, self._order, slices, backend=self.backend).sum())

    def merge_with_same_cuts(self) -> None:
        """Cut x and y alike, match each block of x to that of y, and take the cycles of that matching that are cheaper.

        For a copy this is exact. It can also change a cycle of any length, as one round a circle is. The idea is that
        of BSP-OT (Genest, Bonneel, Nivoliers and Coeurjolly 2025).
        """
        slots, held = self.slots, (self.slots.sources != VACANT).nonzero()[:, 0]
        count, x, y = len(held), slots.x[slots.sources[held]], slots.y[held]
        blocks, draws = max(count // tuning.CUT_BLOCK, 1), self._some_draws(count)
        both = torch.stack([self._given[0][slots.sources[held]], self._given[1][held % self.m]]).to(x.dtype)
        rows, columns = group_points(self._in_one_frame(both), blocks, draws, backend=self.backend)
        other = Slots(x, y, torch.empty_like(rows).scatter_(0, columns, rows), slots.vacancy[held], slots.prices[held])
        solve_blocks(other, columns, dealt(count * torch.arange(blocks + 1) // blocks, 1), backend=self.backend)
        cycles, onward = torch.arange(count), other.sources
        for _ in range(count.bit_length()):  # each slot learns the least slot of its cycle, by doubling steps
            cycles, onward = cycles.minimum(cycles[onward]), onward[onward]
        savings = ((x[other.sources] - x).double() * y).sum(1)
        is_better = cycles.bincount(savings)[cycles] > 0
        slots.sources[held] = slots.sources[held[other.sources]].where(is_better, slots.sources[held])
        slots.prices[held] = other.prices.where(is_better, slots.prices[held])

    def _in_one_frame(self, clouds: Tensor) -> Tensor:
        """In place, so that copies have the same bits. A slant keeps the cuts off a lattice's own lines."""
        clouds -= clouds.amin(1, keepdim=True)
        clouds /= clouds.amax((1, 2), keepdim=True).clamp(min=torch.finfo(clouds.dtype).tiny)
        slants = torch.rand(clouds.shape[-1] - 1, generator=self.generator, dtype=clouds.dtype)
        clouds[..., 1:] += clouds[..., :-1] * slants / 8
        return clouds

    def is_on_a_curve(self) -> bool:
        """If so, neighbours cannot pass each other, and only long cycles can improve a matching."""
        y = self.slots.y[: self.m]
        order = group_points(y, max(self.m // tuning.CUT_BLOCK, 1), self._some_draws(self.m), backend=self.backend)
        first, second, third = (y[order[start::3][: min(self.m // 3, tuning.SAMPLE)]] for start in range(3))
        return self.m >= 3 and bool(
            torch.cosine_similarity(second - first, third - first, eps=0).abs().nanmedian() > tuning.CURVE_COSINE
        )

    def _some_draws(self, count: int) -> Tensor:
        return self._draws[int(torch.randint(self.count, (), generator=self.generator)) :][:count]

    def among_strays(self) -> float:
        """One block, of the pairs whose moves differ most from those of their last neighbours, and some others.

        Two pairs that cross between far clusters in opposite directions are never neighbours.
        """
        runs = self._order[: self.count // tuning.STRAY_RUN * tuning.STRAY_RUN].view(-1, tuning.STRAY_RUN)
        moves = self._held().sub_(self.slots.y).index_select(0, runs.view(-1)).view(*runs.shape, -1)
        oddness, places = torch.linalg.vector_norm(moves.sub_(moves.mean(1, keepdim=True)), dim=-1).max(1)
        chosen = oddness.topk(min(tuning.BLOCK, len(runs)))[1]
        others = torch.randint(self.count, (tuning.BLOCK // 2,), generator=self.generator)
        strays = torch.cat([runs[chosen, places[chosen]], others]).unique()
        return float(solve_blocks(self.slots, strays, torch.tensor([[0, len(strays), 1]]), backend=self.backend))

    def _held(self) -> Tensor:
        """Each slot's point of x. A vacant one goes by the first slot of its point of y."""
        sources = self.slots.sources.view(-1, self.m)
        if self.count > len(self.slots.x):
            sources = sources.where(sources != VACANT, sources[0])
        return self.slots.x.index_select(0, sources.view(-1))
