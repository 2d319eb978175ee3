"""Plans between two densities on a line, along the rank path and the epsilon path (the paper's figure 1)."""

import matplotlib.pyplot as plt
import ot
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
    cost, clouds = PNorm(2, power=1.5), (x[:, None], y[:, None])
    losses = {f"rank {rank}": LowRankOTLoss(rank, cost=cost, debias=False) for rank in (1, 3, 10, 50)}
    losses |= {f"epsilon {each}": SinkhornLoss(each, cost=cost, debias=False) for each in (1.0, 0.05, 0.005, 0.0005)}
    plans = {name: loss.solve(*clouds, a, b).plan.to_dense().cpu() for name, loss in losses.items()}
    x, y, a, b, costs = (each.cpu().double() for each in (x, y, a, b, cost(*clouds)))
    plans["exact OT"] = ot.emd(a / a.sum(), b / b.sum(), costs)

    names = list(plans)
    layout = [[*names[:4], names[8]], names[4:]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(12, 5.6), layout="constrained")
    for name, axis in axes.items():
        axis.imshow(plans[name].sqrt(), cmap="Purples", extent=(0, 1, 1, 0))
        lines = axis.plot(-0.15 * a / a.max(), x, "C0", y, -0.15 * b / b.max(), "C3")
        axis.set_title(f"{name}: cost {(plans[name] * costs).sum():.4f}", fontsize=10)
        axis.axis("off")
    figure.suptitle("Low-rank plans (top) and Sinkhorn's (bottom) both tend to exact OT. Darker is more mass.")
    figure.legend(lines, ["source density (rows)", "target density (columns)"], loc="outside lower center", ncols=2)
    save(figure, args.out / "couplings.png")


if __name__ == "__main__":
    main()
