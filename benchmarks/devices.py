"""What a step asks of an accelerator, counted on the tests' stand-in device, and the time that a model gives it."""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from torch import nn

from benchmarks import problems
from benchmarks.measuring import measure, training_step
from benchmarks.page import Table, duration, timing
from benchmarks.peers import geomloss, step_of
from torch_lot import LowRankOTLoss, RunningOTLoss, SinkhornLoss
from torch_lot._frontend import hosting, tuning

# Assumed: the bytes a second between an accelerator and its own memory.
MEMORY_BANDWIDTH = 1e12
# The running loss renews parts of its state at intervals, so its counts are means over this many steps.
RUNNING_STEPS = 192


def _calls(make_loss: Callable[[], nn.Module], n: int, d: int) -> tuple[float, float, float]:
    """Launches, waits and modelled seconds. The stand-in cannot be unregistered, so this needs its own process."""
    from tests import stand_in

    loss, clouds = make_loss(), problems.mixtures(n, d)
    with stand_in.Literals(), stand_in.Remote() as device:
        x, y = (cloud.to(stand_in.DEVICE) for cloud in clouds)
        for steps in [RUNNING_STEPS] * 2 if isinstance(loss, RunningOTLoss) else [1]:
            device.launches = device.reads = device.uploads = device.bytes = 0
            for _ in range(steps):
                training_step(loss, x, y)
    launches, waits = device.launches / steps, (device.reads + device.uploads) / steps
    return launches, waits, launches * tuning.LAUNCH + waits * tuning.WAIT + device.bytes / steps / MEMORY_BANDWIDTH


def compare_calls(args: argparse.Namespace) -> Table:
    cases = [
        ("`RunningOTLoss()`", RunningOTLoss, 128, 384),
        ('`SinkhornLoss(backend="torch")`', partial(SinkhornLoss, backend="torch"), 256, 64),
        ("`SinkhornLoss()`", SinkhornLoss, 1024, 64),
        ("`SinkhornLoss()`", SinkhornLoss, 4096, 64),
        ("`LowRankOTLoss()`", LowRankOTLoss, 4096, 384),
        ("`LowRankOTLoss(48, moments=2)`", partial(LowRankOTLoss, 48, moments=2), 4096, 384),
        ("`LowRankOTLoss(50)`", partial(LowRankOTLoss, 50), 200_000, 10),
    ]
    table = Table("calls", "loss", "points a side", "dimension", "torch_lot", "GeomLoss")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for name, make_loss, n, d in cases[1:2] if args.quick else cases:
            runs = [pool.submit(_calls, each, n, d).result() for each in [make_loss, geomloss][: 2 if n < 10**4 else 1]]
            cells = [
                f"{launches:,.0f}, {waits:.0f}, {timing(seconds, runs[0][2] if place else None)}"
                for place, (launches, waits, seconds) in enumerate(runs)
            ]
            table.add(name, f"{n:,}", d, *[*cells, "not run"][:2])
    return table


def core_speeds(args: argparse.Namespace) -> Table:
    """From two sizes, which leaves out what a step takes on the host wherever its passes are made."""
    table = Table("core speed", "loss", "points a side", "time", "added work for each added second")
    for make_loss, rank, sizes in (SinkhornLoss, None, (512, 2048)), (LowRankOTLoss, 32, (4096, 32_768)):
        sizes = (40, 400) if args.quick else sizes
        runs = [measure(step_of, make_loss, *problems.mixtures(n, 64), "cpu", isolated=not args.quick) for n in sizes]
        small, large = (hosting.work_of(torch.Size((n, n)), 64, rank) for n in sizes)
        counts, times = " and ".join(f"{n:,}" for n in sizes), " and ".join(duration(run.seconds) for run in runs)
        speed = (large - small) / (runs[1].seconds - runs[0].seconds)
        table.add(f"`{make_loss.__name__}()`", counts, times, f"{speed:.1e}")
    return table
