"""How far the fixed budget of `tol=None` leaves each loss from its converged value."""

import torch

from benchmarks.measuring import parse_arguments
from benchmarks.page import Table
from torch_lot import LowRankOTLoss, SinkhornLoss

LOSSES = SinkhornLoss, LowRankOTLoss


def main() -> None:
    args = parse_arguments(__doc__)
    torch.manual_seed(0)
    first, second = torch.randn(2, *((1, 20) if args.quick else (5, 100)), 3).to(args.device)
    cases = {"two normal samples": (first, second), "two log-normal samples": (first.exp(), second.exp())}
    table = Table("budget", "clouds", *(f"`{make.__name__}`" for make in LOSSES))
    for name, (x, y) in (cases | {"a sample and a noisy copy": (first, first + second / 10)}).items():
        ratios = (make(reduction="none", tol=None)(x, y) / make(reduction="none")(x, y) for make in LOSSES)
        table.add(name, *(f"{(each - 1).abs().max():.1%}" for each in ratios))


if __name__ == "__main__":
    main()
