"""Train a small generator on scikit-learn's 8 x 8 digits, in batches of 32, with each of four losses."""

import argparse
from pathlib import Path

import torch
from generators import add_arguments, compared, save_digits
from sklearn.datasets import load_digits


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
    save_digits(samples, args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
