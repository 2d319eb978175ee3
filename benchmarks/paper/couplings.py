"""Plans between two densities on a line, along the rank path and the epsilon path (the paper's figure 1)."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from benchmarks.measuring import parse_arguments, save
from torch_lot import LowRankOTLoss, SinkhornLoss
from torch_lot.costs import PNorm


def density(grid: Tensor, *bumps: tuple[float, float, float]) -> Tensor:
    return sum(mass / width * torch.exp(-(((grid - centre) / width) ** 2) / 2) for mass, centre, width in bumps)


def main() -> None:
    args = parse_arguments(__doc__)
    x, y = (torch.linspace(0, 1, size // (5 if args.quick else 1), device=args.device) for size in (200, 220))
    a, b = (
        density(x, (0.6, 0.25, 0.08), (0.4, 0.7, 0.1)),
        density(y, (0.3, 0.15, 0.06), (0.4, 0.5, 0.1), (0.3, 0.85, 0.06)),
    )
    options = {"cost": PNorm(2, power=1.5), "debias": False}
    losses = {f"rank {rank}": LowRankOTLoss(rank, **options) for rank in (1, 3, 10, 50)}
    losses |= {f"epsilon {epsilon}": SinkhornLoss(epsilon, **options) for epsilon in (1.0, 0.05, 0.005, 0.0005)}
    figure, axes = plt.subplots(2, 4, figsize=(10, 5.2), layout="constrained")
    for axis, (name, loss) in zip(axes.flat, losses.items(), strict=True):
        solution = loss.solve(x[:, None], y[:, None], a, b)
        axis.imshow(solution.plan.to_dense().sqrt().cpu(), cmap="Purples", extent=(0, 1, 1, 0))
        axis.plot((-0.15 * a / a.max()).cpu(), x.cpu(), "C0")
        axis.plot(y.cpu(), (-0.15 * b / b.max()).cpu(), "C3")
        axis.set_title(f"{name}: cost {solution.transport_cost:.4f}", fontsize=10)
        axis.axis("off")
    save(figure, args.out / "couplings.png")


if __name__ == "__main__":
    main()
