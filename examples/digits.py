"""Train a small generator on scikit-learn's 8 x 8 digits. The shortest use of the loss."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from scores import scores
from sklearn.datasets import load_digits
from torch import Tensor, nn
from tqdm import trange

from torch_lot import LowRankOTLoss, SinkhornLoss

LATENT, BATCH = 12, 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--loss", choices=["lowrank", "sinkhorn"], default="lowrank")
    parser.add_argument("--moments", type=int, choices=[1, 2], default=2, help="of the low-rank loss")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--out", type=Path, default=Path("out/digits.png"))
    args = parser.parse_args()
    torch.manual_seed(args.seed)

    images = torch.tensor(load_digits().data / 16, dtype=torch.float32, device=args.device)
    train, held_out = images[torch.randperm(len(images))].split([1297, 500])
    layers = nn.Linear(LATENT, 256), nn.SiLU(), nn.Linear(256, 256), nn.SiLU(), nn.Linear(256, 64), nn.Sigmoid()
    generator = nn.Sequential(*layers).to(args.device)
    optimiser = torch.optim.Adam(generator.parameters(), lr=1e-2, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.steps)
    loss = LowRankOTLoss(rank=24, moments=args.moments) if args.loss == "lowrank" else SinkhornLoss()

    def sample(count: int) -> Tensor:
        return generator(torch.randn(count, LATENT, device=args.device))

    print(f"Against held-out digits, before: {scores(sample(500).detach(), held_out)}")
    for _ in trange(args.steps):
        optimiser.zero_grad()
        loss(sample(BATCH), train[torch.randperm(len(train))[:BATCH]]).backward()
        optimiser.step()
        schedule.step()
    samples = sample(500).detach()
    print(f"After: {scores(samples, held_out)}")
    print(f"Real training digits: {scores(train[:500], held_out)}")

    grid = nn.functional.pad(samples[:96].reshape(6, 16, 8, 8), (1, 1, 1, 1)).transpose(1, 2).reshape(60, 160)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    plt.imsave(args.out, grid.cpu().kron(torch.ones(5, 5)), cmap="gray_r")
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
