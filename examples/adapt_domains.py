"""Adapt a classifier to an unlabelled domain with a joint feature-and-label cost, after DeepJDOT.

Damodaran, Kellenberger, Flamary, Tuia and Courty, 2018. Rows are scaled to unit norm, then each domain is
centred. Half of the target trains, without labels; the other half is only scored.
"""

import argparse
from itertools import permutations
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from domains import DATA_HELP, Domain, load_domains
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize, one_hot
from tqdm import trange

from torch_lot import LowRankOTLoss, SinkhornLoss

BATCH, FEATURES, INPUT_WEIGHT = 256, 64, 2.0


def prepared(x: Tensor) -> Tensor:
    rows = normalize(x)
    return (rows - rows.mean(0)) * x.shape[1] ** 0.5


def joint(inputs: Tensor, features: Tensor, labels: Tensor) -> Tensor:
    """Points whose squared distance is the joint cost. The inputs anchor the plan while features are young."""
    return torch.cat([INPUT_WEIGHT * inputs / inputs.shape[1] ** 0.5, normalize(features), labels], 1)


def train(source: Domain, target: Tensor, classes: int, loss: nn.Module | None, steps: int, name: str) -> nn.Module:
    """With no `loss`, on the source alone."""
    encoder = nn.Sequential(nn.Dropout(0.5), nn.Linear(target.shape[1], 256), nn.ReLU(), nn.Linear(256, FEATURES))
    classifier = nn.Sequential(nn.ReLU(), nn.Linear(FEATURES, classes))
    model = nn.Sequential(encoder, classifier).to(target.device)
    optimiser = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in trange(steps, desc=name, leave=False):
        rows = torch.randperm(len(source[0]))[:BATCH]
        inputs, labels = source[0][rows], source[1][rows]
        features = encoder(inputs)
        objective = cross_entropy(classifier(features), labels, label_smoothing=0.1)
        if loss is not None:
            unlabelled = target[torch.randperm(len(target))[:BATCH]]
            encoded = encoder(unlabelled)
            known = joint(inputs, features, one_hot(labels, classes))
            objective = objective + loss(known, joint(unlabelled, encoded, classifier(encoded).softmax(1)))
        optimiser.zero_grad()
        objective.backward()
        optimiser.step()
    return model.eval()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--loss", choices=["lowrank", "sinkhorn"], default="lowrank")
    parser.add_argument("--data", type=Path, help=DATA_HELP)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--out", type=Path, default=Path("out/adapt_domains.png"))
    args = parser.parse_args()

    domains = {
        name: (prepared(x).to(args.device), y.to(args.device)) for name, (x, y) in load_domains(args.data).items()
    }
    classes = 1 + max(int(y.max()) for _, y in domains.values())
    loss = LowRankOTLoss(2 * classes, debias=False) if args.loss == "lowrank" else SinkhornLoss(debias=False)
    figure, axis = plt.subplots(figsize=(6, 3), layout="constrained")
    for source, target in permutations(domains, 2):
        x, y = domains[target]
        for colour, (method, adaptation) in enumerate({"source only": None, args.loss: loss}.items()):
            scores = []
            for seed in range(args.seed, args.seed + args.seeds):
                torch.manual_seed(seed)
                seen, held_out = torch.randperm(len(x)).chunk(2)
                model = train(domains[source], x[seen], classes, adaptation, args.steps, f"{method}, seed {seed}")
                scores.append(100 * (model(x[held_out]).argmax(1) == y[held_out]).float().mean().item())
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
