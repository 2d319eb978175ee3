"""Give one photograph the colours of another. Every pixel is a point.

The exact map jumps between the palette's modes, which leaves seams. That of a few Gaussian components is smooth.
"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import ot
import torch
from PIL import Image, ImageOps
from sklearn.datasets import load_sample_images
from torch import Tensor

from torch_lot import LowRankOTLoss, SinkhornLoss

HELD_OUT, LEVELS, EPSILON = 2000, 20, 0.03


def load_photograph(path: Path) -> np.ndarray:
    try:
        with Image.open(path) as image:
            if image.mode.startswith("I;16"):
                return np.repeat(np.asarray(image)[..., None] // 257, 3, -1).astype(np.uint8)
            return np.asarray(ImageOps.exif_transpose(image).convert("RGB"))
    except OSError as error:
        sys.exit(f"--data {path}: cannot read it as an image ({error})")


def by_low_rank(source: Tensor, target: Tensor, rank: int, seed: int) -> Tensor:
    return LowRankOTLoss(rank, moments=2, seed=seed, progress=True).solve(source, target).plan.map(source)


def by_sinkhorn(source: Tensor, target: Tensor) -> Tensor:
    """Sinkhorn is quadratic, so it gets the two colour histograms."""
    (x, a), (y, b) = (((side * LEVELS).round() / LEVELS).unique(dim=0, return_counts=True) for side in (source, target))
    return SinkhornLoss(EPSILON, debias=False, progress=True).solve(x, y, a, b).plan.map(source)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--loss", choices=["lowrank", "sinkhorn"], default="lowrank")
    parser.add_argument("--data", type=Path, nargs=2, metavar=("SOURCE", "PALETTE"), help="two image files")
    parser.add_argument("--rank", type=int, default=2, help="a higher one is truer to the palette, and less smooth")
    parser.add_argument("--out", type=Path, default=Path("out/transfer_colours.jpg"))
    args = parser.parse_args()
    torch.manual_seed(args.seed)

    photographs = [load_photograph(path) for path in args.data] if args.data else load_sample_images().images
    source, palette = (torch.tensor(image, device=args.device).reshape(-1, 3) / 255 for image in photographs)
    held_out, target = palette[torch.randperm(len(palette))].tensor_split([min(HELD_OUT, len(palette) // 2)])
    moved = by_low_rank(source, target, args.rank, args.seed) if args.loss == "lowrank" else by_sinkhorn(source, target)
    moved = moved.clamp(0, 1)

    print(f"{len(source):,} and {len(target):,} pixels. Exact W2^2 to {len(held_out):,} held-out palette pixels:")
    for name, pixels in {"before": source, "after": moved, "the palette itself": target}.items():
        costs = torch.cdist(pixels[torch.randperm(len(pixels))[:HELD_OUT]], held_out).square()
        print(f"  {name}: {ot.emd2([], [], costs.double().cpu().numpy(), numItermax=10**7):.4f}")

    figure, axes = plt.subplots(1, 3, figsize=(11, 2.8), layout="constrained")
    pictures = *photographs, moved.reshape(photographs[0].shape).cpu()
    for axis, picture, title in zip(axes, pictures, ("source", "palette", f"result ({args.loss})"), strict=True):
        axis.imshow(picture)
        axis.set(title=title, xticks=[], yticks=[])
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
