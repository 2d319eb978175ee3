"""What the generator examples share: the network, the training loop, and the losses that they compare."""

import argparse
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from scores import Scores
from torch import Tensor, nn
from torch.nn.functional import pad
from tqdm import tqdm

from torch_lot import LowRankOTLoss, RunningOTLoss, SinkhornLoss

LATENT, WIDTH = 10, 160
# From generated points, real ones and their classes, or None, to a scalar.
Loss = Callable[..., Tensor]


def save_digits(samples: dict[str, Tensor], path: Path) -> None:
    """Two rows of 24 digits for each name."""
    figure, axes = plt.subplots(len(samples), figsize=(8, 1.1 * len(samples)), layout="constrained")
    for axis, (name, digits) in zip(axes, samples.items(), strict=True):
        grid = pad(digits[:48].reshape(2, 24, 8, 8), (1, 1, 1, 1)).transpose(1, 2).reshape(20, -1)
        axis.imshow(grid.detach().cpu(), cmap="gray_r", vmin=0, vmax=1)
        axis.set_title(name, fontsize=9)
        axis.axis("off")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


class Generator(nn.Module):
    """Residual blocks with layer norms, which train better than a plain stack under every loss here.

    If the `data` are pixels, from 0 to 1, it ends on a sigmoid.
    """

    def __init__(self, data: Tensor, classes: int) -> None:
        super().__init__()
        self.of_noise, self.of_class = nn.Linear(LATENT, WIDTH), nn.Embedding(classes, WIDTH)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH))
            for _ in range(2)
        )
        self.out, self.has_pixels = nn.Linear(WIDTH, data.shape[1]), bool(data.min() >= 0 and data.max() <= 1)
        if self.has_pixels:
            self.out.bias.data = data.mean(0).logit(eps=0.01)

    def forward(self, labels: Tensor) -> Tensor:
        hidden = self.of_noise(torch.randn(len(labels), LATENT, device=labels.device)) + self.of_class(labels) / 2
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.out(hidden).sigmoid() if self.has_pixels else self.out(hidden)


def two_batches(fake: Tensor, real: Tensor, labels: tuple[Tensor, Tensor] | None = None) -> Tensor:
    """The rival (Han et al. 2026): half of the samples are drawn to real points, and pushed from the other half.

    Each plan gets ten Sinkhorn iterations. The rows must come class by class, with as many of each.
    """
    classes = 1 if labels is None else int(labels[0][-1]) + 1
    (x, second), (y, _) = (side.view(classes, 2, -1, side.shape[1]).unbind(1) for side in (fake, real))
    with torch.no_grad():
        targets = torch.stack([y, second])
        gains = (x - x.mean(1, keepdim=True)) @ (targets - targets.mean(2, keepdim=True)).mT
        logits = gains / (0.07 * gains.std((2, 3), keepdim=True).amax(0) + 1e-12)
        for _ in range(10):
            logits = logits.log_softmax(3).log_softmax(2)
        towards, away = logits.softmax(3) @ targets
    return 2 * (x * (away - towards)).sum(-1).mean()


def add_arguments(parser: argparse.ArgumentParser, batch: int, steps: int) -> None:
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=3, help="scores are means over this many runs")
    names = "running", "split", "two-batches", "sinkhorn", "lowrank"
    parser.add_argument("--loss", choices=names, help="train with this one alone")
    parser.add_argument("--moments", type=int, choices=[1, 2], help="of the low-rank loss, which it implies")
    parser.add_argument("--compare", action="store_true", help="train with the low-rank losses too")
    parser.add_argument("--rank", type=int, help="by default 32; of the low-rank losses, as many as the batch allows")
    parser.add_argument("--batch", type=int, default=batch, help="the generator's samples a step")
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--seconds", type=float, help="train for this wall time, in place of --steps")


def losses(args: argparse.Namespace, classes: int) -> dict[str, Callable[[], Loss]]:
    points = args.batch // classes
    known: dict[str, Callable[[], Loss]] = {
        "running": lambda: RunningOTLoss(args.rank or 32, classes=classes if classes > 1 else None),
        "split": lambda: SinkhornLoss(debias="split"),
        "two-batches": lambda: two_batches,
        "sinkhorn": SinkhornLoss,
        "moments=2": lambda: LowRankOTLoss(args.rank or max(points // 64, 1), moments=2),
        "moments=1": lambda: LowRankOTLoss(args.rank or min(max(points // 8, 1), 100)),
    }
    chosen = f"moments={args.moments or 2}" if args.loss == "lowrank" or (args.moments and not args.loss) else args.loss
    return {name: known[name] for name in (known if args.compare else [chosen] if chosen else [*known][:4])}


def train(loss: Loss, classes: list[Tensor], args: argparse.Namespace, name: str) -> Generator:
    """On the real points of each class. A batch has an even number from every class."""
    generator = Generator(torch.cat(classes), len(classes)).to(args.device)
    optimiser = torch.optim.Adam(generator.parameters(), betas=(0.8, 0.99), fused=args.device == "cpu")
    each, start, steps = max(args.batch // len(classes) // 2 * 2, 2), time.perf_counter(), 0
    labels = torch.arange(len(classes), device=args.device).repeat_interleave(each)
    with tqdm(total=100, desc=name, unit="%", leave=False) as bar:
        while (spent := (time.perf_counter() - start) / args.seconds if args.seconds else steps / args.steps) < 1:
            optimiser.param_groups[0]["lr"] = min(2e-3 * (args.batch / 128) ** 0.5, 5e-3) * (1 - spent)
            real = torch.cat([points[torch.randint(len(points), (each,))] for points in classes])
            optimiser.zero_grad()
            loss(generator(labels), real, labels=(labels, labels) if len(classes) > 1 else None).backward()
            optimiser.step()
            steps += 1
            bar.update(round(100 * spent) - bar.n)
    return generator.requires_grad_(False)


def compared(
    classes: list[Tensor], held_out: Tensor, labels: Tensor, args: argparse.Namespace
) -> Iterator[tuple[str, Generator]]:
    """Prints each loss's mean scores against the `held_out` points, of these `labels`. Gives its first generator."""
    real = torch.cat(classes)
    print(f"real training data: {Scores.of([real[torch.randperm(len(real))[: len(held_out)]]], held_out)}")
    for name, make_loss in losses(args, len(classes)).items():
        generators = []
        for seed in range(args.seed, args.seed + args.seeds):
            torch.manual_seed(seed)
            generators.append(train(make_loss(), classes, args, f"{name}, seed {seed}"))
        print(f"{name}: {Scores.of([generator(labels) for generator in generators], held_out)}", flush=True)
        yield name, generators[0]
