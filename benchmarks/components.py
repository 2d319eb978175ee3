"""A step's time by rank and `moments`, how good the Gaussian map is, and what the running loss costs."""

import argparse
from collections.abc import Callable

import torch
from torch import nn

from benchmarks import problems
from benchmarks.measuring import measure, timed
from benchmarks.page import Table, duration, timing
from benchmarks.scale import step
from torch_lot import LowRankOTLoss, RunningOTLoss, SinkhornLoss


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


def gaussian_accuracy(args: argparse.Namespace) -> Table:
    """The target is the image of other draws under a known optimal map."""
    n = 100 if args.quick else 8192
    table = Table(
        "accuracy", "dimension", "value over the true W2^2", "squared error of `map`, over the variance", "time"
    )
    for d in [2] if args.quick else [2, 10, 32]:
        x, y, partners = (each.to(args.device) for each in problems.planted(3 * n, d))
        (source, _, unseen), (_, target, truth) = x.chunk(3), y[partners].chunk(3)
        solution, seconds = timed(lambda x=source, y=target: LowRankOTLoss(moments=2).solve(x, y))
        exact, error = (x - y[partners]).square().sum(1).mean(), (solution.plan.map(unseen) - truth).square().mean()
        table.add(d, f"{solution.value / exact:.2f}", f"{error / truth.var(0).mean():.3f}", duration(seconds))
    return table


def training_run(make_loss: Callable[[], nn.Module], n: int, d: int, steps: int, device: str) -> Callable[[], None]:
    """Each run goes on from the last, so that the running loss is timed with its memory full."""
    torch.manual_seed(0)
    data, loss = problems.mixtures(4096, d)[1].to(device), make_loss()
    model = nn.Sequential(nn.Linear(32, 256), nn.SiLU(), nn.Linear(256, 256), nn.SiLU(), nn.Linear(256, d)).to(device)
    optimiser = torch.optim.Adam(model.parameters())

    def run() -> None:
        for rows in torch.randint(len(data), (steps, n)):
            optimiser.zero_grad()
            loss(model(torch.randn(n, 32, device=device)), data[rows]).backward()
            optimiser.step()

    return run


def compare_running(args: argparse.Namespace) -> Table:
    table, steps = (
        Table("running", "batch", "dimension", "`SinkhornLoss()`", "`RunningOTLoss()`"),
        2 if args.quick else 200,
    )
    for n, d in [(16, 3)] if args.quick else [(32, 32), (128, 32), (128, 512), (1024, 512)]:
        runs = [
            measure(training_run, each, n, d, steps, args.device, isolated=not args.quick)
            for each in (SinkhornLoss, RunningOTLoss)
        ]
        times = timing(runs[0].seconds / steps), timing(runs[1].seconds / steps, runs[0].seconds / steps)
        table.add(f"{n:,}", d, *(f"{time}, {run.megabytes:.0f} MB" for time, run in zip(times, runs, strict=True)))
    return table
