"""How far a change of the points in their last digits moves each loss and its gradient."""

import torch

from benchmarks import problems
from benchmarks.measuring import parse_arguments, training_step
from benchmarks.page import Table
from torch_lot import LowRankOTLoss, SinkhornLoss


def tight_clusters(n: int) -> problems.Clouds:
    """Five clusters of width 0.01, among which the two clouds share their mass a little differently."""
    centres = torch.randn(5, 2)
    x, y = (centres[torch.randint(5, (count,))] + 0.01 * torch.randn(count, 2) for count in (n, n - n // 15))
    return x, y


def largest_changes(loss: torch.nn.Module, x: torch.Tensor, y: torch.Tensor, tries: int) -> str:
    value, gradient, changes = loss(x, y), training_step(loss, x, y), []
    for _ in range(tries):
        moved = x * (1 + torch.finfo(x.dtype).eps * torch.randn_like(x))
        changes.append(
            (abs(loss(moved, y) / value - 1), (training_step(loss, moved, y) - gradient).norm() / gradient.norm())
        )
    return ", ".join(f"{max(each):.2%}" for each in zip(*changes, strict=True))


def main() -> None:
    args = parse_arguments(__doc__)
    torch.manual_seed(0)
    n, tries = (60, 1) if args.quick else (300, 20)
    clouds = {"Gaussians, 10-D": problems.gaussians(n, 10), "mixtures, 2-D": problems.mixtures(n, 2)}
    table = Table("rounding", "problem", "type", "low rank: value, gradient", "Sinkhorn: value, gradient")
    for name, pair in (clouds | {"five tight clusters": tight_clusters(n)}).items():
        for dtype in "float32", "float64":
            x, y = (side.to(args.device, getattr(torch, dtype)) for side in pair)
            table.add(name, dtype, *(largest_changes(loss, x, y, tries) for loss in (LowRankOTLoss(), SinkhornLoss())))


if __name__ == "__main__":
    main()
