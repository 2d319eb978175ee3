"""The batches of a running loss: from every process, or from a whole data set."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._runtime.checks import check_matrices, working_dtype
from torch_lot._runtime.pool import Pool
from torch_lot.solvers.running import tuning
from torch_lot.solvers.term import Tick


def check_batches(**named: Tensor) -> None:
    check_matrices(**named)
    for name, batch in named.items():
        if batch.ndim != 2:
            raise ValueError(f"{name} must have shape (n, d), with no batch dimension, got {tuple(batch.shape)}")


def agreed_sizes(pool: Pool, device: torch.device, sizes: list[int] | None, facts: int) -> list[list[int]]:
    """Each process's numbers, in one exchange: two `sizes`, and then `facts` that must be the same on all.

    A process that has met bad input passes None, and goes on to raise its own error.
    """
    own = torch.tensor([sizes or [-1] * (2 + facts)], device=device)
    found = pool.gather(own, 0).tolist()
    for rank, row in enumerate(found if sizes else ()):
        if row[0] < 0:
            raise ValueError(f"process {rank} of process_group got bad input")
        if row[2:] != found[0][2:]:
            raise ValueError(
                "the options, the state, the dimension and type of x, and whether y is given and needs a gradient must "
                f"be the same on every process of process_group, got others on process {rank} than on process 0"
            )
    return [row[:2] for row in found]


def gathered(pool: Pool, batches: list[Tensor], sizes: list[list[int]]) -> list[Tensor]:
    """The rows of all processes for each of the `batches`, in one exchange."""
    length, own = max(map(sum, sizes)), torch.cat(batches)
    shards = pool.gather(pad(own, (0, 0, 0, length - len(own))), 0).split(length)
    parts = [shard[: sum(counts)].split(counts) for shard, counts in zip(shards, sizes, strict=True)]
    return [torch.cat(side) for side in zip(*parts, strict=True)][: len(batches)]


def _batches(data: Any) -> Iterator[Tensor]:
    if not isinstance(data, Tensor | Iterable):
        raise TypeError(f"y must be a tensor (n, d) or an iterable of such batches, got {type(data).__name__}")
    batch: Any
    for batch in [data] if isinstance(data, Tensor) else data:
        batch = batch[0] if isinstance(batch, tuple | list) and batch else batch  # as a DataLoader gives, with labels
        check_batches(y=batch)
        yield from batch.detach().split(tuning.FIT_POINTS)


def drawn_from(data: Any, least: int, seed: int, tick: Tick) -> tuple[Tensor, Tensor]:
    """A uniform sample of the rows, in one pass, and the random keys that are the least. It has all rows if it can."""
    generator, rows, keys = torch.Generator().manual_seed(seed), list[Tensor](), list[Tensor]()
    held = size = 0
    for batch in _batches(data):
        if rows and batch.shape[1] != rows[0].shape[1]:
            raise ValueError(f"y must have one dimension throughout, got {rows[0].shape[1]} and then {batch.shape[1]}")
        if not batch.isfinite().all():
            raise ValueError("y must be finite, got a batch with NaN or infinity")
        rows.append(batch.to(working_dtype(batch), copy=True))
        keys.append(torch.rand(len(batch), generator=generator, dtype=torch.float64, device="cpu"))
        held, size = held + len(batch), sample_size(batch.shape[1], least)
        if held > 2 * size:
            rows[:], keys[:] = ([each] for each in least_keyed(torch.cat(rows), torch.cat(keys), size))
            held = size
        tick(len(batch))
    if not rows:
        raise ValueError("y must have at least one batch, got none")
    return least_keyed(torch.cat(rows), torch.cat(keys), size)


def sample_size(dimension: int, least: int) -> int:
    return max(min(tuning.FIT_POINTS, tuning.FIT_ENTRIES // dimension), least)


def least_keyed(rows: Tensor, keys: Tensor, count: int) -> tuple[Tensor, Tensor]:
    keys, order = keys.topk(min(count, len(keys)), largest=False)
    return rows[order.to(rows.device)], keys
