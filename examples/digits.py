"""Train a small generator on scikit-learn's 8 x 8 digits, in batches of 32, with each of two losses."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from scores import scores
from sklearn.datasets import load_digits
from torch import Tensor, nn
from tqdm import trange

from torch_lot import LowRankOTLoss, RunningOTLoss, SinkhornLoss

LATENT = 12


def train(loss: nn.Module, images: Tensor, batch: int, steps: int) -> nn.Module:
    layers = nn.Linear(LATENT, 256), nn.SiLU(), nn.Linear(256, 256), nn.SiLU(), nn.Linear(256, 64), nn.Sigmoid()
    generator = nn.Sequential(*layers).to(images.device)
    optimiser = torch.optim.Adam(generator.parameters(), lr=3e-3, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, steps)
    for _ in trange(steps, desc=type(loss).__name__):
        fake = generator(torch.randn(batch, LATENT, device=images.device))
        optimiser.zero_grad()
        loss(fake, images[torch.randint(len(images), (batch,))]).backward()
        optimiser.step()
        schedule.step()
    return generator


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--loss", choices=["running", "sinkhorn", "lowrank"], help="train with this one alone")
    parser.add_argument("--moments", type=int, choices=[1, 2], help="of the low-rank loss, which it implies")
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--out", type=Path, default=Path("out/digits.png"))
    args = parser.parse_args()
    torch.manual_seed(args.seed)

    images = torch.tensor(load_digits().data / 16, dtype=torch.float32, device=args.device)
    training, held_out = images[torch.randperm(len(images))].split([1297, 500])
    low_rank = LowRankOTLoss(min(24, max(args.batch // 16, 1)), moments=args.moments or 2)
    losses = {"running": RunningOTLoss(), "sinkhorn": SinkhornLoss(), "lowrank": low_rank}
    samples = {"real training digits": training[:500]}
    for name in [args.loss] if args.loss else ["lowrank"] if args.moments else ["running", "sinkhorn"]:
        torch.manual_seed(args.seed)
        generator = train(losses[name], training, args.batch, args.steps)
        samples[type(losses[name]).__name__] = generator(torch.randn(500, LATENT, device=args.device)).detach()

    figure, axes = plt.subplots(len(samples), figsize=(8, 1.1 * len(samples)), layout="constrained")
    for axis, (name, digits) in zip(axes, samples.items(), strict=True):
        print(title := f"{name}: {scores(digits, held_out)}")
        grid = nn.functional.pad(digits[:48].reshape(2, 24, 8, 8), (1, 1, 1, 1)).transpose(1, 2).reshape(20, -1)
        axis.imshow(grid.cpu(), cmap="gray_r", vmin=0, vmax=1)
        axis.set_title(title, fontsize=9)
        axis.axis("off")
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
