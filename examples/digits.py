"""Train a small generator on scikit-learn's 8 x 8 digits, in batches of 32, with each of four losses."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from generators import add_arguments, compared
from sklearn.datasets import load_digits
from torch.nn.functional import pad


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser, batch=32, steps=3000)
    parser.add_argument("--out", type=Path, default=Path("out/digits.png"))
    args = parser.parse_args()
    torch.manual_seed(args.seed)

    images = torch.tensor(load_digits().data / 16, dtype=torch.float32, device=args.device)
    training, held_out = images[torch.randperm(len(images))].split([1297, 500])
    one_class = torch.zeros(500, dtype=torch.long, device=args.device)
    samples = {"real training digits": training}
    samples |= {name: generator(one_class) for name, generator in compared([training], held_out, one_class, args)}

    figure, axes = plt.subplots(len(samples), figsize=(8, 1.1 * len(samples)), layout="constrained")
    for axis, (name, digits) in zip(axes, samples.items(), strict=True):
        grid = pad(digits[:48].reshape(2, 24, 8, 8), (1, 1, 1, 1)).transpose(1, 2).reshape(20, -1)
        axis.imshow(grid.cpu(), cmap="gray_r", vmin=0, vmax=1)
        axis.set_title(name, fontsize=9)
        axis.axis("off")
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
