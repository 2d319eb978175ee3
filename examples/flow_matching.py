"""Train a flow from eight Gaussians to two moons, on three kinds of pairs. Better pairs give straighter paths."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from planar import exact_distance, load_points, moons, ring
from torch import Tensor, nn
from torch.nn.functional import one_hot
from tqdm import trange

from torch_lot import match

BATCH, HELD_OUT, MANY_STEPS, DRAWN_PATHS = 256, 2000, 50, 150


class Velocity(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        hidden = nn.Linear(3 + classes, 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU()
        self.classes, self.layers = classes, nn.Sequential(*hidden, nn.Linear(128, 2))

    def forward(self, x: Tensor, t: Tensor, labels: Tensor) -> Tensor:
        return self.layers(torch.cat([x, t, one_hot(labels, self.classes)], 1))


def labelled_targets(path: Path | None, is_conditional: bool) -> tuple[Tensor, Tensor]:
    """Points and their classes, which are all 0 for a model that is not conditional."""
    if path is None:
        points = moons(100_000)
        return points, (torch.arange(len(points)) >= len(points) // 2).long() * is_conditional
    table = load_points(path, 2 + is_conditional)
    labels = table[:, 2].unique(return_inverse=True)[1] if is_conditional else torch.zeros(len(table)).long()
    return table[:, :2], labels


def train(model: Velocity, data: Tensor, labels: Tensor, pool: int | None, steps: int, name: str) -> float:
    """On pairs matched `pool` batches at a time, or with None on independent ones. Returns the seconds of pairing."""
    optimiser = torch.optim.Adam(model.parameters(), lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    batches, pairing = [], 0.0
    for step in trange(steps, desc=name, leave=False):
        if not batches:
            count = BATCH * min(pool or 1, steps - step)
            noise, rows = ring(count).to(data.device), torch.randint(len(data), (count,), device=data.device)
            if pool is not None:
                start = time.perf_counter()
                # The noise is dealt out among the classes at random, so that each class starts from all of it.
                rows = rows[match(noise, data[rows], labels=(labels[rows], labels[rows]), seed=step)]
                pairing += time.perf_counter() - start
            batches = list(zip(noise.split(BATCH), rows.split(BATCH), strict=True))
        x0, rows = batches.pop()
        x1, t = data[rows], torch.rand(BATCH, 1, device=data.device)
        optimiser.zero_grad()
        (model(x0.lerp(x1, t), t, labels[rows]) - (x1 - x0)).square().mean().backward()
        optimiser.step()
        schedule.step()
    return pairing


@torch.no_grad()
def paths(model: Velocity, noise: Tensor, labels: Tensor, steps: int) -> Tensor:
    """`(steps + 1, n, 2)`, by Euler's method."""
    places = [noise]
    for step in range(steps):
        places.append(places[-1] + model(places[-1], torch.full_like(noise[:, :1], step / steps), labels) / steps)
    return torch.stack(places)


def distance(samples: Tensor, real: Tensor, labels: Tensor) -> float:
    """W2^2 within each class, weighed by its share."""
    masks = (labels == label for label in labels.unique())
    return sum(mask.float().mean().item() * exact_distance(samples[mask], real[mask]) for mask in masks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--conditional", action="store_true", help="tell the model the class, and pair within classes")
    parser.add_argument("--data", type=Path, help="a .npy file of points, (n, 2); with --conditional, and a class each")
    parser.add_argument("--pool", type=int, default=32, help="how many batches are matched at once")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--out", type=Path, default=Path("out/flow_matching.png"))
    args = parser.parse_args()
    if min(args.pool, args.steps) < 1:
        parser.error(f"--pool and --steps must be at least 1, got {args.pool} and {args.steps}")
    torch.manual_seed(args.seed)

    points, labels = (each.to(args.device) for each in labelled_targets(args.data, args.conditional))
    held_out, seen = torch.randperm(len(points)).tensor_split([min(HELD_OUT, len(points) // 2)])
    noise, real, classes = ring(len(held_out)).to(args.device), points[held_out], labels[held_out]
    pools = {"independent pairs": None, f"exact pairs in {BATCH}": 1, f"match on {args.pool * BATCH:,}": args.pool}
    figure, axes = plt.subplots(1, 3, figsize=(11, 4.9), sharex=True, sharey=True, layout="constrained")
    for axis, (name, pool) in zip(axes, pools.items(), strict=True):
        torch.manual_seed(args.seed)
        model = Velocity(1 + int(labels.max())).to(args.device)
        seconds = train(model, points[seen], labels[seen], pool, args.steps, name)
        one, many = (paths(model, noise, classes, steps) for steps in (1, MANY_STEPS))
        scores = [distance(path[-1], real, classes) for path in (one, many)]
        summary = f"W2^2 {scores[0]:.3f} after 1 step, {scores[1]:.3f} after {MANY_STEPS}"
        print(f"{name}: held-out {summary}; {seconds:.1f} s of pairing")
        axis.scatter(*real.cpu().T, s=3, color="0.75", label="held-out data")
        axis.plot(*many[:, :DRAWN_PATHS].cpu().permute(2, 0, 1), color="C0", linewidth=0.5)[0].set_label("paths")
        axis.scatter(*one[-1, :500].cpu().T, s=3, color="C3", zorder=3, label="after 1 step")
        axis.set(title=f"{name}\n{summary}", aspect="equal", xticks=[], yticks=[])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, markerscale=3)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
