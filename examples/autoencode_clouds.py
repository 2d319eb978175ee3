"""Train an autoencoder of point clouds with `EMDLoss`, and draw held-out shapes beside their reconstructions."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from tqdm import trange

from torch_lot import EMDLoss

KINDS, CODE, WIDTH = 4, 32, 128


def shapes(count: int, points: int) -> Tensor:
    """Points on spheres, rings, cones and springs in turn, each stretched at random along the axes."""
    u, v = torch.rand(2, count, points)
    turn, height = 2 * torch.pi * u, 2 * v - 1
    # Each is a radius and a height at each angle.
    profiles = [
        ((1 - height**2).sqrt(), height, turn),
        (0.8 + 0.2 * (torch.pi * height).cos(), 0.2 * (torch.pi * height).sin(), turn),
        (v.sqrt(), 1 - 2 * v.sqrt(), turn),
        (0.8 + 0.03 * height, 2 * u - 1, 2 * turn),
    ]
    each = torch.stack([torch.stack([r * angle.cos(), r * angle.sin(), z], -1) for r, z, angle in profiles])
    return each[torch.arange(count) % KINDS, torch.arange(count)] * (0.5 + 0.5 * torch.rand(count, 1, 3))


class Autoencoder(nn.Module):
    """PointNet's encoder (Qi et al. 2017), and a decoder that gives all the points at once (Achlioptas et al. 2018)."""

    def __init__(self, points: int) -> None:
        super().__init__()
        self.of_point = nn.Sequential(nn.Linear(3, WIDTH // 2), nn.ReLU(), nn.Linear(WIDTH // 2, WIDTH), nn.ReLU())
        self.code = nn.Sequential(nn.Linear(WIDTH, CODE), nn.BatchNorm1d(CODE))
        self.decoder = nn.Sequential(nn.Linear(CODE, WIDTH), nn.ReLU(), nn.Linear(WIDTH, 3 * points))

    def forward(self, clouds: Tensor) -> Tensor:
        return self.decoder(self.code(self.of_point(clouds).amax(1))).view(clouds.shape)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--points", type=int, default=256)
    parser.add_argument("--batch", type=int, default=16)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out/autoencode_clouds.png"))
    args = parser.parse_args()
    torch.manual_seed(args.seed)

    model, loss = Autoencoder(args.points).to(args.device), EMDLoss()
    held_out, again = (side.to(args.device) for side in shapes(64, 2 * args.points).chunk(2, 1))
    optimiser, before = torch.optim.Adam(model.parameters()), loss(model(held_out), held_out).item()
    for step in trange(args.steps, leave=False):
        optimiser.param_groups[0]["lr"] = 1e-2 * (1 - step / args.steps)
        clouds = shapes(args.batch, args.points).to(args.device)
        optimiser.zero_grad()
        loss(model(clouds), clouds).backward()
        optimiser.step()
    learnt = model.eval()(held_out).detach()
    print(f"EMD to held-out clouds: {before:.3f} before training, and {loss(learnt, held_out):.3f} after")
    print(f"Between two samples of one shape it is {loss(again, held_out):.3f}")

    figure, axes = plt.subplots(2, 2 * KINDS, figsize=(10, 3), subplot_kw={"projection": "3d"}, layout="constrained")
    for row, title, clouds in zip(axes, ("held out", "reconstructed"), (held_out, learnt), strict=True):
        for axis, cloud in zip(row, clouds.cpu(), strict=False):
            axis.scatter(*cloud.T.numpy(), s=2, c=cloud[:, 2].numpy(), vmin=-1, vmax=1)
            axis.set(xlim=(-0.7, 0.7), ylim=(-0.7, 0.7), zlim=(-0.7, 0.7))
            axis.axis("off")
        row[0].set_title(title, fontsize=10)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
