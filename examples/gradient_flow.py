"""Move a ring of points onto two moons by gradient descent on the loss, and save the animation."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation
from planar import exact_distance, load_points, moons, ring
from torch import Tensor
from tqdm import trange

from torch_lot import LowRankOTLoss, SinkhornLoss

POINTS = 1000


def targets(path: Path | None) -> tuple[Tensor, Tensor]:
    """Two draws of the target: one to flow to, and one held out."""
    if path is None:
        return moons(POINTS), moons(POINTS)
    points = load_points(path)
    first, second = points[torch.randperm(len(points))[: 2 * POINTS]].chunk(2)
    return first, second


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--loss", choices=["lowrank", "sinkhorn"], default="lowrank")
    parser.add_argument("--data", type=Path, help="a .npy file of target points, (n, 2)")
    parser.add_argument("--rank", type=int, default=64)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("out/gradient_flow.gif"))
    args = parser.parse_args()
    torch.manual_seed(args.seed)

    x, y, held_out = (points.to(args.device) for points in (ring(POINTS), *targets(args.data)))
    loss = LowRankOTLoss(args.rank) if args.loss == "lowrank" else SinkhornLoss()
    frames = [x]
    for _ in trange(args.steps):
        x = x - len(x) / 4 * torch.func.grad(loss)(x, y)
        frames.append(x)
    print(f"Exact W2^2 to the target: {exact_distance(frames[0], y):.3f} before, {exact_distance(x, y):.4f} after")
    print(f"To a held-out draw: {exact_distance(x, held_out):.4f} (the target: {exact_distance(y, held_out):.4f})")

    figure, axis = plt.subplots(figsize=(3.6, 3.6), layout="constrained")
    axis.scatter(*y.cpu().T, s=4, color="0.75")
    dots = axis.scatter(*frames[0].cpu().T, s=4, c=frames[0][:, 1].atan2(frames[0][:, 0]).cpu(), cmap="hsv")
    axis.set(aspect="equal", xticks=[], yticks=[])

    def show(step: int) -> None:
        dots.set_offsets(frames[step].cpu())
        axis.set_title(f"{args.loss}, step {step}")

    shown = [step for step in range(len(frames)) if step < 10 or step % 10 == 0]
    args.out.parent.mkdir(parents=True, exist_ok=True)
    FuncAnimation(figure, show, shown).save(args.out, writer="pillow", fps=4)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
