"""The batches of a running loss: from every process, or from a whole data set."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._call.labels import as_labels
from torch_lot._call.term import Tick
from torch_lot._runtime.checks import check_matrices, working_dtype
from torch_lot._runtime.pool import Pool
from torch_lot._runtime.tuning import DENSE_LIMIT
from torch_lot.running import tuning
from torch_lot.running.averages import Points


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


def checked_labels(name: str, labels: Any, points: Tensor, classes: int | None) -> Tensor | None:
    """On the device of the points, and -1 for no class. Their range is checked only where that costs no wait."""
    if (labels is None) != (classes is None):
        wanted = "be None unless the loss has classes" if classes is None else f"be given with classes={classes}"
        raise ValueError(f"{name} must {wanted}, got {type(labels).__name__}")
    if classes is None:
        return None
    labels = as_labels(name, labels)
    if labels.is_floating_point() or labels.is_complex():
        raise TypeError(f"{name} must be integers, got {labels.dtype}")
    if labels.shape != points.shape[:-1]:
        raise ValueError(f"{name} must have shape {tuple(points.shape[:-1])}, got {tuple(labels.shape)}")
    labels = labels.long().clamp(min=-1)
    if labels.is_cpu and len(wrong := labels[labels >= classes]):
        raise ValueError(f"{name} must be from 0 to classes - 1 = {classes - 1}, got {int(wrong[0])}")
    return labels.to(points.device)


def packed(rows: Tensor, labels: Tensor | None) -> Tensor:
    """With any labels as a last column, to be sampled or sent with the rows."""
    return rows if labels is None else torch.column_stack([rows, labels.to(rows.dtype)])


def unpacked(rows: Tensor, classes: int | None) -> Points:
    return Points(rows) if classes is None else Points(rows[:, :-1], rows[:, -1].long())


def batches_of(data: Any, labels: Any, classes: int | None) -> Iterator[Tensor]:
    """Packed. A DataLoader gives each batch in a list, with its labels second."""
    if not isinstance(data, Tensor | Iterable):
        raise TypeError(f"y must be a tensor (n, d) or an iterable of such batches, got {type(data).__name__}")
    if labels is not None and not isinstance(data, Tensor):
        raise ValueError("labels must be None unless y is a tensor, got some. Let each batch be a pair (y, labels).")
    batch: Any
    for batch in [data] if isinstance(data, Tensor) else data:
        if isinstance(batch, tuple | list) and batch:
            batch, labels = batch[0], batch[1] if classes and len(batch) > 1 else None
        check_batches(y=batch)
        own = checked_labels("labels", labels.cpu() if isinstance(labels, Tensor) else labels, batch, classes)
        yield from packed(batch.detach().to(working_dtype(batch)), own).split(tuning.FIT_POINTS)


def drawn_from(batches: Iterable[Tensor], least: int, seed: int, tick: Tick) -> tuple[Tensor, Tensor]:
    """A uniform sample of the rows, in one pass, and the random keys that are the least. It has all rows if it can."""
    generator, rows, keys = torch.Generator().manual_seed(seed), list[Tensor](), list[Tensor]()
    held = size = 0
    for batch in batches:
        if rows and batch.shape[1] != rows[0].shape[1]:
            raise ValueError(f"y must have one dimension throughout, got {rows[0].shape[1]} and then {batch.shape[1]}")
        if not batch.isfinite().all():
            raise ValueError("y must be finite, got a batch with NaN or infinity")
        rows.append(batch.clone())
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
    return max(min(tuning.FIT_POINTS, DENSE_LIMIT // dimension), least)


def least_keyed(rows: Tensor, keys: Tensor, count: int) -> tuple[Tensor, Tensor]:
    keys, order = keys.topk(min(count, len(keys)), largest=False)
    return rows[order.to(rows.device)], keys
