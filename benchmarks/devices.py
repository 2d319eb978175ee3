"""A low-rank step on a GPU, beside GeomLoss and FlashSinkhorn, written into docs/benchmarks.md."""

import argparse
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata

import torch
from torch import Tensor
from torch.profiler import ProfilerActivity, profile

from benchmarks import problems
from benchmarks.measuring import parse_arguments, timed, training_step
from benchmarks.page import Table, timing, write
from benchmarks.peers import geomloss
from torch_lot import LowRankOTLoss, SinkhornLoss

Loss = Callable[[Tensor, Tensor], Tensor]
# Batch, points a side, dimension.
SHAPES = [(1, 128, 64), (1, 1024, 64), (1, 4096, 64), (1, 4096, 768), (1, 16_384, 64), (1, 65_536, 64)]
SHAPES += [(1, 10**6, 10), (1, 10**6, 64), (32, 2048, 3)]
COLUMNS = "`LowRankOTLoss()`", "the same in torch", "GeomLoss", "FlashSinkhorn"
# The quadratic losses are run up to this many pairs of points.
PAIRS = 2**28


def losses_for(x: Tensor, y: Tensor) -> Iterator[Loss | None]:
    yield from (LowRankOTLoss(), LowRankOTLoss(backend="torch"))
    if x.shape[:-1].numel() * y.shape[-2] > PAIRS:
        yield from (None, None)
        return
    epsilon = float(SinkhornLoss().solve(x[..., :2048, :], y[..., :2048, :]).epsilon.mean())
    yield geomloss((epsilon / 2) ** 0.5)  # GeomLoss's cost is half of ours
    if not x.is_cuda:
        yield None
        return
    from flash_sinkhorn import SamplesLoss

    yield SamplesLoss(blur=epsilon**0.5, debias=True, autotune=False)


def measure_step(loss: Loss, x: Tensor, y: Tensor) -> tuple[float, str]:
    """The median time; and on CUDA, the launches and the memory beyond the inputs and the gradient."""
    step = partial(training_step, lambda x, y: loss(x, y).sum(), x, y)
    timed(step)
    seconds = statistics.median(timed(step)[1] for _ in range(int(min(3 + 0.2 / timed(step)[1], 40))))
    if not x.is_cuda:
        return seconds, ""
    torch.cuda.reset_peak_memory_stats()
    held = torch.cuda.memory_allocated()
    with torch.no_grad():
        loss(x, y)
    forward = torch.cuda.max_memory_allocated() - held
    with profile(activities=[ProfilerActivity.CUDA], acc_events=True) as recorded:
        timed(step)
    added = max(forward, torch.cuda.max_memory_allocated() - held - x.nbytes)
    launches = sum(event.device_type.name == "CUDA" for event in recorded.events())
    return seconds, f", {launches:,}, {added / 1e6:,.0f} MB"


def compare_steps(args: argparse.Namespace) -> Table:
    table = Table("gpu", "batch", "points a side", "dimension", *COLUMNS)
    for batch, n, d in [(2, 20, 4)] if args.quick else SHAPES:
        x, y = (cloud.to(args.device).view(batch, n, d).squeeze(0) for cloud in problems.mixtures(batch * n, d))
        (ours, counts), *others = (loss and measure_step(loss, x, y) for loss in losses_for(x, y))
        cells = ("not run" if each is None else timing(each[0], ours) + each[1] for each in others)
        table.add(batch, f"{n:,}", d, timing(ours) + counts, *cells)
    return table


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, out="docs")
    hardware = torch.cuda.get_device_name(arguments.device) if arguments.device.startswith("cuda") else arguments.device
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("torch", "triton", "geomloss", "flash-sinkhorn")
    )
    write(arguments.out, {"gpu": f"Measured on {hardware}, with {versions}.\n\n{compare_steps(arguments)}"})
