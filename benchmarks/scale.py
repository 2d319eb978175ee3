"""Time and added memory of a debiased forward and backward pass on large clouds."""

import argparse
from collections.abc import Callable

import torch
from torch import nn

from benchmarks import problems
from benchmarks.measuring import measure, training_step
from benchmarks.page import Table, duration
from torch_lot import LowRankOTLoss, SinkhornLoss

SKETCHED = LowRankOTLoss(10, cost="euclidean", cost_rank=40)
CASES = [
    ("rank 50", LowRankOTLoss(50), 10, [10**5, 10**6]),
    ("rank 64", LowRankOTLoss(64), 3, [10**7]),
    ("rank 10, Euclidean, `cost_rank=40`", SKETCHED, 2, [20_000, 200_000]),
    ("rank 10, Euclidean", LowRankOTLoss(10, cost="euclidean"), 2, [20_000]),
    ("Sinkhorn", SinkhornLoss(), 3, [20_000]),
    ("Sinkhorn, Euclidean", SinkhornLoss(cost="euclidean"), 2, [20_000]),
]


def step(loss: nn.Module, n: int, d: int, device: str) -> Callable[[], bool]:
    x, y = (cloud.to(device) for cloud in problems.gaussians(n, d))
    training_step(loss, x[:100], y[:100])
    return lambda: bool(training_step(loss, x, y).isfinite().all())


def plain_pass(device: str) -> Callable[[], float]:
    """The yardstick: one dense softmax over 50 components for a million points in 10-D."""
    points, centres = torch.randn(10**6, 10, device=device), torch.randn(10, 50, device=device)
    return lambda: float(((points @ centres).softmax(1).T @ points).sum())


def large_clouds(args: argparse.Namespace) -> Table:
    yardstick = 2 * measure(plain_pass, args.device, isolated=not args.quick).seconds
    table = Table("large clouds", "loss", "dimension", "points a side", "time", "in passes", "added memory")
    for name, loss, d, sizes in CASES:
        for n in [300] if args.quick else sizes:
            is_finite, seconds, megabytes = measure(step, loss, n, d, args.device, isolated=not args.quick)
            assert is_finite
            table.add(name, d, f"{n:,}", duration(seconds), f"{seconds / yardstick:.1f}", f"{megabytes:,.0f} MB")
    return table
