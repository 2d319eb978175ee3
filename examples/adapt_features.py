"""Keep a classifier, and map another domain's features onto those it was trained on. It takes one line.

Half of the target fits the map, without labels; the other half is only scored.
"""

import argparse
from itertools import permutations
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from domains import DATA_HELP, Domain, load_domains, noisy_digits
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from torch_lot import LowRankOTLoss


def coral(seen: Tensor, source: Tensor, unseen: Tensor) -> Tensor:
    """Whiten by the target's covariance and colour by the source's (Sun, Feng and Saenko 2016)."""

    def power(points: Tensor, exponent: float) -> Tensor:
        variances, axes = torch.linalg.eigh(points.T.cov().view(points.shape[1], -1))
        return axes * (variances.relu() + variances.mean() / 10) ** exponent @ axes.T

    return (unseen - seen.mean(0)) @ power(seen, -0.5) @ power(source, 0.5) + source.mean(0)


def accuracies(known: Domain, new: Domain, seed: int, is_partial: bool) -> dict[str, float]:
    (source, labels), (target, truth) = known, new
    if is_partial:
        is_kept = truth <= labels.max() // 2
        target, truth = target[is_kept], truth[is_kept]
    unit = source.var(0).mean().sqrt()
    model = LogisticRegression(C=0.1, max_iter=1000).fit((source / unit).cpu(), labels)
    fitting, scored = torch.randperm(len(target)).chunk(2)
    seen, unseen = target[fitting], target[scored]
    mapped = {
        "no adaptation": unseen,
        "means matched": unseen - seen.mean(0) + source.mean(0),
        "CORAL": coral(seen, source, unseen),
        "plan.map": LowRankOTLoss(moments=2, seed=seed).solve(seen, source).plan.map(unseen),
    }
    return {name: 100 * model.score((z / unit).cpu(), truth[scored]) for name, z in mapped.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    data = parser.add_mutually_exclusive_group()
    data.add_argument("--data", type=Path, help=DATA_HELP)
    data.add_argument(
        "--pretrained", action="store_true", help="a downloaded network's features of clean and noisy MNIST"
    )
    parser.add_argument("--images", type=int, default=5000, help="how many of those, for both domains together")
    parser.add_argument("--partial", action="store_true", help="leave half of the classes out of the target")
    parser.add_argument("--out", type=Path, default=Path("out/adapt_features.png"))
    args = parser.parse_args()
    if not 100 <= args.images <= 5000:
        parser.error(f"--images must be from 100 to 5000, got {args.images}")
    torch.manual_seed(args.seed)

    found = noisy_digits(args.images, args.device) if args.pretrained else load_domains(args.data)
    domains = {name: (x.to(args.device), y) for name, (x, y) in found.items()}
    table = {
        f"{a} to {b}": accuracies(domains[a], domains[b], args.seed, args.partial) for a, b in permutations(domains, 2)
    }
    for pair, row in table.items():
        print(f"{pair}: " + ", ".join(f"{name} {score:.1f}%" for name, score in row.items()))

    figure, axis = plt.subplots(figsize=(7, 1.5 + 0.3 * len(table)), layout="constrained")
    for method in next(iter(table.values())):
        axis.plot([row[method] for row in table.values()], list(table), "o", label=method)
    axis.set(xlabel="held-out target accuracy (%)", ymargin=0.3)
    figure.legend(loc="outside upper center", ncols=4)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
