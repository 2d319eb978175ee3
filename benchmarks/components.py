"""How a training step's time depends on the rank, and on `moments`."""

import argparse
from collections.abc import Callable

from benchmarks import problems
from benchmarks.measuring import measure
from benchmarks.page import Table, timing
from benchmarks.scale import step
from torch_lot import LowRankOTLoss


def compare_ranks(args: argparse.Namespace) -> Table:
    ranks, sizes = ([2, 4], [50]) if args.quick else ([8, 16, 32, 64, 128, 256], [4096, 100_000])
    table = Table("ranks", "points a side", *(f"rank {rank}" for rank in ranks))
    for n in sizes:
        times = [measure(step, LowRankOTLoss(rank), n, 10, args.device, isolated=not args.quick)[1] for rank in ranks]
        table.add(f"{n:,}", timing(times[0]), *(timing(each, times[0]) for each in times[1:]))
    return table


def mapping(n: int, d: int, device: str) -> Callable[[], bool]:
    x, y = (cloud.to(device) for cloud in problems.gaussians(n, d))
    plan = LowRankOTLoss(moments=2).solve(x[:4096], y[:4096]).plan
    return lambda: bool(plan.map(x).sum().isfinite())


def compare_moments(args: argparse.Namespace) -> Table:
    table = Table("moments", "points a side", "dimension", "`moments=1`", "`moments=2`", "`map` of as many points")
    for n, d in [(200, 3)] if args.quick else [(512, 64), (4096, 32), (1024, 784), (1024, 3072), (10**6, 10)]:
        works = [(step, LowRankOTLoss(moments=moments)) for moments in (1, 2)] + [(mapping,)]
        runs = [measure(*work, n, d, args.device, isolated=not args.quick) for work in works]
        times = [timing(run.seconds, runs[0].seconds if place == 1 else None) for place, run in enumerate(runs)]
        table.add(
            f"{n:,}", f"{d:,}", *(f"{time}, {run.megabytes:.0f} MB" for time, run in zip(times, runs, strict=True))
        )
    return table
