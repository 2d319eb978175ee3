"""Carry labels from one domain to another through a plan, to points it was solved on and to unseen ones.

Rows are scaled to unit norm. With `--counts`, for histograms, they are scaled to sum to 1 instead, and each
domain's columns are standardised.
"""

import argparse
from itertools import permutations
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from domains import DATA_HELP, Domain, load_domains
from torch import Tensor
from torch.nn.functional import normalize, one_hot
from tqdm import tqdm

from torch_lot import LowRankOTLoss, SinkhornLoss

METHODS = ("nearest neighbour, no adaptation", "through the plan", "unseen points")


def prepared(x: Tensor, are_counts: bool) -> Tensor:
    if not are_counts:
        return normalize(x)
    shares = normalize(x, p=1)
    return (shares - shares.mean(0)) / shares.std(0).clamp(min=1e-9)


def accuracies(source: Domain, target: Domain, loss: LowRankOTLoss | SinkhornLoss) -> list[float]:
    """One for each of METHODS. Target labels only score."""
    (known, labels), (x, truth) = source, target
    votes = one_hot(labels).float()
    nearest = votes[torch.cdist(x, known).argmin(1)]
    carried = loss.solve(x, known).plan.barycenter(votes)

    unseen, seen = torch.randperm(len(x)).tensor_split([len(x) // 5])
    plan = loss.solve(x[seen], known).plan
    if isinstance(loss, LowRankOTLoss):
        extended = plan.barycenter(votes, at=x[unseen])
    else:  # Sinkhorn's plan has no rule for new points, so each borrows from the nearest one that it has
        extended = plan.barycenter(votes)[torch.cdist(x[unseen], x[seen]).argmin(1)]
    answers = (nearest, truth), (carried, truth), (extended, truth[unseen])
    return [100 * (guess.argmax(1) == right).float().mean().item() for guess, right in answers]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--loss", choices=["lowrank", "sinkhorn"], default="lowrank")
    parser.add_argument("--data", type=Path, help=DATA_HELP)
    parser.add_argument("--counts", action="store_true", help="the features are histograms")
    parser.add_argument("--rank", type=int, default=100)
    parser.add_argument("--epsilon", type=float, help="in cost units; by default, each loss's own")
    parser.add_argument("--out", type=Path, default=Path("out/transfer_labels.png"))
    args = parser.parse_args()
    torch.manual_seed(args.seed)

    domains = {
        name: (prepared(x, args.counts).to(args.device), y.to(args.device))
        for name, (x, y) in load_domains(args.data).items()
    }
    if args.loss == "lowrank":
        loss = LowRankOTLoss(args.rank, epsilon=args.epsilon or 0.0, debias=False, seed=args.seed)
    else:
        loss = SinkhornLoss(args.epsilon, debias=False)
    pairs = tqdm(list(permutations(domains, 2)))
    table = {f"{source} to {target}": accuracies(domains[source], domains[target], loss) for source, target in pairs}
    table["mean"] = torch.tensor(list(table.values())).mean(0).tolist()
    print(f"Accuracy (%): {'; '.join(METHODS)}")
    for name, row in table.items():
        print(f"{name:24}", *(f"{score:6.1f}" for score in row))

    figure, axis = plt.subplots(figsize=(7, 1.5 + 0.3 * len(table)), layout="constrained")
    for method, scores in zip(METHODS, zip(*table.values(), strict=True), strict=True):
        axis.plot(scores, list(table), "o", label=method)
    axis.set(xlabel="target accuracy (%)", ymargin=0.2)
    figure.legend(loc="outside upper center", ncols=3)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
