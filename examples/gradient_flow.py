"""Move a ring of points onto two moons by gradient descent on the loss, and save the animation."""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.animation import FuncAnimation
from planar import exact_distance, load_points, moons, ring
from torch import Tensor
from tqdm import trange

from torch_lot import LowRankOTLoss, SinkhornLoss

POINTS, FRAMES, PAUSE = 1000, 24, 4


def targets(path: Path | None) -> tuple[Tensor, Tensor]:
    """Two draws of the target: one to flow to, and one held out."""
    if path is None:
        return moons(POINTS), moons(POINTS)
    points = load_points(path)
    first, second = points[torch.randperm(len(points))[: 2 * POINTS]].chunk(2)
    return first, second


def animate(steps: Tensor, target: Tensor, name: str, path: Path) -> None:
    """The first few steps do most of the moving, so frames are spaced by distance, and fall between steps."""
    figure, axis = plt.subplots(figsize=(3.8, 4.2), layout="constrained")
    axis.scatter(*target.T, s=4, color="0.75", label="target")
    angles = steps[0, :, 1].atan2(steps[0, :, 0])
    dots = axis.scatter(*steps[0].T, s=4, c=angles, cmap="hsv", label="moving points, coloured by where they start")
    axis.set(aspect="equal", xticks=[], yticks=[])
    figure.legend(loc="outside lower center", fontsize=8, markerscale=2, frameon=False)

    def show(time: float) -> None:
        step = math.ceil(time)
        dots.set_offsets(steps[step].lerp(steps[int(time)], step - time))
        axis.set_title(f"{name}, step {step}")

    travelled = np.r_[0, steps.diff(dim=0).norm(dim=-1).mean(1).cumsum(0)]
    times = np.interp(np.linspace(0, travelled[-1], FRAMES), travelled, range(len(steps))).tolist()
    path.parent.mkdir(parents=True, exist_ok=True)
    FuncAnimation(figure, show, [0] * PAUSE + times + times[-1:] * PAUSE).save(path, writer="pillow", fps=8, dpi=90)
    print(f"Saved {path}")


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

    animate(torch.stack(frames).cpu(), y.cpu(), type(loss).__name__, args.out)


if __name__ == "__main__":
    main()
