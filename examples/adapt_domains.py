"""Adapt a classifier to an unlabelled domain, with an OT loss on features and labels: see `adaptation.py`.

Half of the target trains, without labels; the other half is only scored.
"""

import argparse
from copy import deepcopy
from itertools import permutations
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from adaptation import RHO, SINKHORN_EPSILON, centred, joint, mutual_neighbours, smoothed
from domains import DATA_HELP, Domain, load_domains, prepared
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot
from tqdm import trange

from torch_lot import LowRankOTLoss, RunningOTLoss, SinkhornLoss

BATCH, ANCHORS, SHARPNESS, RIDGE, FEATURE_NORM, LOSS_WEIGHT = 512, 1000, 5.0, 0.1, 10.0, 3.0
# The first steps are on the source alone, so that the first guesses in the cost are worth something.
WARM_UP = 100


def radial_features(source: Tensor, target: Tensor) -> list[Tensor]:
    """The network's fixed first layer: whitened Gaussian similarities to some source points, centred in each domain."""
    anchors = source[torch.randperm(len(source))[:ANCHORS]]
    similarities = [(SHARPNESS * (x @ anchors.T - 1)).exp() for x in (anchors, source, target)]
    variances, directions = torch.linalg.eigh(similarities[0])
    return [FEATURE_NORM * centred(each @ directions / (variances + RIDGE).sqrt()) for each in similarities[1:]]


def train(
    source: Domain, target: Tensor, features: list[Tensor], loss: nn.Module | None, steps: int, name: str
) -> nn.Module:
    """The last layer, on the two domains' `features`. With no `loss`, on the source alone."""
    (x, labels), neighbours = source, mutual_neighbours(target)
    known = joint(x, one_hot(labels).float())
    model = nn.Linear(features[0].shape[1], known.shape[1] - x.shape[1]).to(x.device)
    optimiser = torch.optim.SGD(model.parameters(), lr=0.5, momentum=0.9)
    for step in trange(WARM_UP + steps, desc=name, leave=False):
        rows = torch.randperm(len(x))[:BATCH]
        objective = cross_entropy(model(features[0][rows]), labels[rows], label_smoothing=0.1)
        if loss is not None and step >= WARM_UP:
            guessed = joint(target, smoothed(model(features[1]).softmax(1), neighbours))
            objective = objective + LOSS_WEIGHT * loss(known[rows], guessed[torch.randperm(len(target))[:BATCH]])
        optimiser.zero_grad()
        objective.backward()
        optimiser.step()
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--loss", choices=["lowrank", "running", "sinkhorn"], default="lowrank")
    parser.add_argument("--data", type=Path, help=DATA_HELP)
    parser.add_argument("--counts", action="store_true", help="the features are histograms")
    parser.add_argument("--steps", type=int, default=50, help=f"after {WARM_UP} on the source alone")
    parser.add_argument("--out", type=Path, default=Path("out/adapt_domains.png"))
    args = parser.parse_args()

    domains = {
        name: (centred(prepared(x, args.counts)).to(args.device), y.to(args.device))
        for name, (x, y) in load_domains(args.data).items()
    }
    classes = 1 + max(int(y.max()) for _, y in domains.values())
    loss = {
        "lowrank": LowRankOTLoss(4 * classes, rho=RHO, debias=False, tol=1e-2),
        "running": RunningOTLoss(4 * classes),
        "sinkhorn": SinkhornLoss(SINKHORN_EPSILON, rho=RHO, debias=False),
    }[args.loss]
    figure, axis = plt.subplots(figsize=(6, 3), layout="constrained")
    for source, target in permutations(domains, 2):
        x, y = domains[target]
        for colour, (method, adaptation) in enumerate({"source only": None, args.loss: loss}.items()):
            scores = []
            for seed in range(args.seed, args.seed + args.seeds):
                torch.manual_seed(seed)
                seen, held_out = torch.randperm(len(x)).chunk(2)
                known, new = radial_features(domains[source][0], x)
                name = f"{method}, seed {seed}"
                model = train(domains[source], x[seen], [known, new[seen]], deepcopy(adaptation), args.steps, name)
                scores.append(100 * (model(new[held_out]).argmax(1) == y[held_out]).float().mean().item())
            each = ", ".join(f"{score:.1f}" for score in scores)
            print(f"{source} to {target}, {method}: {sum(scores) / len(scores):.1f}% ({each})")
            axis.plot(scores, [f"{source} to {target}"] * len(scores), "o", color=f"C{colour}", label=method)
    axis.legend(handles=axis.get_lines()[:2])
    axis.set(xlabel="held-out target accuracy (%), a dot for each seed", ymargin=0.5)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
