"""Carry labels from one domain to another through a plan, to points it was solved on and to unseen ones.

Between two domains' raw features, an optimal plan mixes classes. So each round solves a plan with labels in the cost:
the source's own, and the last round's guesses for the target (JDOT: Courty, Flamary, Habrard and Rakotomamonjy, 2017).
"""

import argparse
from itertools import permutations
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from domains import DATA_HELP, Domain, load_domains, prepared
from torch import Tensor
from torch.nn.functional import normalize, one_hot
from tqdm import tqdm

from torch_lot import LowRankOTLoss, SinkhornLoss
from torch_lot.solution import Plan

METHODS = ("nearest neighbour, no adaptation", "plan on features alone", "plan with labels", "unseen points")
Loss = LowRankOTLoss | SinkhornLoss
# Rows have unit norm. With `rho`, the two domains' classes need not have the same shares.
RHO, SINKHORN_EPSILON = 0.5, 0.1
NEIGHBOURS, SMOOTHING_STEPS, OWN_SHARE = 15, 20, 0.1


def centred(x: Tensor) -> Tensor:
    return normalize(x - x.mean(0))


def mutual_neighbours(x: Tensor) -> Tensor:
    """Each unit row's nearest rows. One that does not count it among its own is replaced by the row itself."""
    nearest = torch.cat([(rows @ x.T).topk(min(NEIGHBOURS + 1, len(x)))[1] for rows in x.split(1024)])
    own = torch.arange(len(x), device=x.device)[:, None]
    return nearest.where((nearest[nearest] == own[..., None]).any(-1), own)


def smoothed(guesses: Tensor, neighbours: Tensor) -> Tensor:
    """Neighbours within one domain share a class far more often than neighbours across two do."""
    spread = guesses
    for _ in range(SMOOTHING_STEPS):
        spread = spread[neighbours].mean(1).lerp(guesses, OWN_SHARE)
    return spread


def joint(x: Tensor, labels: Tensor) -> Tensor:
    """Points whose squared distance is that of the features plus that of the labels."""
    return torch.cat([x, labels], 1)


def labelled_plan(x: Tensor, known: Tensor, votes: Tensor, loss: Loss, rounds: int) -> tuple[Plan, Tensor]:
    """The last round's plan from `x` to `known`, and the guesses that were in its cost."""
    carried, neighbours = votes[torch.cdist(x, known).argmin(1)], mutual_neighbours(x)
    for _ in range(rounds):
        guesses = smoothed(carried, neighbours)
        plan = loss.solve(joint(x, guesses), joint(known, votes)).plan
        carried = plan.barycenter(votes)
    return plan, guesses


def accuracies(source: Domain, target: Domain, loss: Loss, rounds: int) -> list[float]:
    """One for each of METHODS. Target labels only score."""
    (known, labels), (x, truth) = source, target
    votes = one_hot(labels).float()
    nearest = votes[torch.cdist(x, known).argmin(1)]
    x, known = centred(x), centred(known)
    plain = loss.solve(x, known).plan.barycenter(votes)
    carried = labelled_plan(x, known, votes, loss, rounds)[0].barycenter(votes)

    unseen, seen = torch.randperm(len(x)).tensor_split([len(x) // 5])
    plan, guesses = labelled_plan(x[seen], known, votes, loss, rounds)
    borrowed = guesses[torch.cdist(x[unseen], x[seen]).argmin(1)]
    extended = plan.barycenter(votes, at=joint(x[unseen], borrowed))
    answers = (nearest, truth), (plain, truth), (carried, truth), (extended, truth[unseen])
    return [100 * (guess.argmax(1) == right).float().mean().item() for guess, right in answers]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--loss", choices=["lowrank", "sinkhorn"], default="lowrank")
    parser.add_argument("--data", type=Path, help=DATA_HELP)
    parser.add_argument("--counts", action="store_true", help="the features are histograms")
    parser.add_argument("--rank", type=int, default=100)
    parser.add_argument("--epsilon", type=float, help=f"by default 0, and {SINKHORN_EPSILON} for Sinkhorn")
    parser.add_argument("--rounds", type=int, default=5, choices=range(1, 101), metavar="1..100")
    parser.add_argument("--out", type=Path, default=Path("out/transfer_labels.png"))
    args = parser.parse_args()
    torch.manual_seed(args.seed)

    domains = {
        name: (prepared(x, args.counts).to(args.device), y.to(args.device))
        for name, (x, y) in load_domains(args.data).items()
    }
    if args.loss == "lowrank":
        loss = LowRankOTLoss(args.rank, epsilon=args.epsilon or 0.0, rho=RHO, debias=False, seed=args.seed)
    else:
        loss = SinkhornLoss(args.epsilon or SINKHORN_EPSILON, rho=RHO, debias=False)
    table = {
        f"{source} to {target}": accuracies(domains[source], domains[target], loss, args.rounds)
        for source, target in tqdm(list(permutations(domains, 2)))
    }
    table["mean"] = torch.tensor(list(table.values())).mean(0).tolist()
    print(f"Accuracy (%): {'; '.join(METHODS)}")
    for name, row in table.items():
        print(f"{name:24}", *(f"{score:6.1f}" for score in row))

    figure, axis = plt.subplots(figsize=(7, 1.5 + 0.3 * len(table)), layout="constrained")
    for method, scores in zip(METHODS, zip(*table.values(), strict=True), strict=True):
        axis.plot(scores, list(table), "o", label=method)
    axis.set(xlabel="target accuracy (%)", ymargin=0.2)
    figure.legend(loc="outside upper center", ncols=2)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
