"""Time and added memory of a debiased forward and backward pass on large clouds."""

from collections.abc import Callable

import torch
from torch import nn

from benchmarks import problems
from benchmarks.measuring import measure, parse_arguments, print_header, print_row, training_step
from torch_lot import LowRankOTLoss, SinkhornLoss

SKETCHED = LowRankOTLoss(10, cost="euclidean", cost_rank=40)
CASES = [
    ("rank 50", LowRankOTLoss(50), 10, [10**5, 10**6]),
    ("rank 64", LowRankOTLoss(64), 3, [10**7]),
    ("rank 10, Euclidean, `cost_rank=40`", SKETCHED, 2, [20_000, 200_000]),
    ("rank 10, Euclidean", LowRankOTLoss(10, cost="euclidean"), 2, [20_000]),
    ("Sinkhorn, Euclidean, epsilon 0.2", SinkhornLoss(0.2, cost="euclidean"), 2, [20_000]),
]


def step(loss: nn.Module, n: int, d: int, device: str) -> Callable[[], bool]:
    x, y = (cloud.to(device) for cloud in problems.gaussians(n, d))
    training_step(loss, x[:100], y[:100])
    return lambda: bool(training_step(loss, x, y).isfinite().all())


def plain_pass(device: str) -> Callable[[], float]:
    """The yardstick: one dense softmax over 50 components for a million points in 10-D."""
    points, centres = torch.randn(10**6, 10, device=device), torch.randn(10, 50, device=device)
    return lambda: float(((points @ centres).softmax(1).T @ points).sum())


def main() -> None:
    args = parse_arguments(__doc__)
    yardstick = 2 * measure(plain_pass, args.device, isolated=not args.quick).seconds
    print(f"A plain softmax pass over two clouds of a million points: {yardstick:.2f} s")
    print_header("loss", "dimension", "points a side", "seconds", "plain passes", "added memory")
    for name, loss, d, sizes in CASES:
        for n in [300] if args.quick else sizes:
            is_finite, seconds, megabytes = measure(step, loss, n, d, args.device, isolated=not args.quick)
            assert is_finite
            print_row(name, d, f"{n:,}", f"{seconds:.1f}", f"{seconds / yardstick:.1f}", f"{megabytes:,.0f} MB")


if __name__ == "__main__":
    main()
