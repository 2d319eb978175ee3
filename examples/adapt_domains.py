"""Adapt a classifier to an unlabelled domain with `AdaptationLoss`, beside JUMBOT.

It does so with all classes in the target, and with half of them missing. Half of the target trains, without labels;
the other half is only scored.
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import permutations, product
from pathlib import Path
from statistics import mean

import matplotlib.pyplot as plt
import ot
import torch
from domains import DATA_HELP, Domain, load_domains, prepared
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize, one_hot
from tqdm import trange

from torch_lot import AdaptationLoss, LowRankOTLoss, RunningOTLoss, SinkhornLoss

# JUMBOT needs first steps on the source alone. Every loss gets them, so that all start from one model.
WARM_UP = 200
# From the source's features, the target's, the source's labels and the target's logits, to a scalar.
Loss = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def jumbot(source: Tensor, target: Tensor, labels: Tensor, logits: Tensor) -> Tensor:
    """The rival (Fatras et al. 2021), on one batch, with the settings that suit features of unit length."""
    costs = torch.cdist(source, target).square() - logits.log_softmax(1)[:, labels].T / 2
    return (costs * ot.sinkhorn_unbalanced([], [], costs.detach().double(), reg=0.1, reg_m=0.5)).sum()


def on_joint_points(loss: nn.Module, source: Tensor, target: Tensor, labels: Tensor, logits: Tensor) -> Tensor:
    """Any loss between clouds, on features that have their labels or guesses appended."""
    return loss(torch.cat([source, one_hot(labels, logits.shape[1])], 1), torch.cat([target, logits.softmax(1)], 1))


LOSSES: dict[str, Callable[[], Loss]] = {
    "adaptation": AdaptationLoss,
    "lowrank": lambda: partial(on_joint_points, LowRankOTLoss(16, rho=0.5, debias=False, tol=1e-2)),
    "running": lambda: partial(on_joint_points, RunningOTLoss(16, memory=256)),
    "sinkhorn": lambda: partial(on_joint_points, SinkhornLoss(0.1, rho=0.5, debias=False)),
}


def accuracy(source: Domain, target: Domain, loss: Loss | None, args: argparse.Namespace, seed: int) -> float:
    torch.manual_seed(seed)
    (x, labels), (z, truth), total = source, target, WARM_UP + args.steps
    x, z = ((side - x.mean(0)) / x.std(0).mean() for side in (x, z))
    seen, held_out = torch.randperm(len(z)).chunk(2)
    encoder = nn.Sequential(nn.Linear(x.shape[1], 128), nn.ReLU(), nn.Linear(128, 64)).to(args.device)
    head = nn.Linear(64, int(labels.max()) + 1).to(args.device)
    optimiser = torch.optim.Adam([*encoder.parameters(), *head.parameters()], weight_decay=1e-3)
    for step in trange(total, leave=False):
        optimiser.param_groups[0]["lr"] = 1e-3 * min(3 * (1 - step / total), 1)
        rows, others = torch.randint(len(x), (args.batch,)), seen[torch.randint(len(seen), (args.batch,))]
        known, new = normalize(encoder(x[rows])), normalize(encoder(z[others]))
        objective = cross_entropy(head(8 * known), labels[rows])
        if loss is not None and step >= WARM_UP:
            objective = objective + loss(known, new, labels[rows], head(8 * new))
        optimiser.zero_grad()
        objective.backward()
        optimiser.step()
    return 100 * (head(8 * normalize(encoder(z[held_out]))).argmax(1) == truth[held_out]).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--loss", choices=LOSSES, default="adaptation")
    parser.add_argument("--data", type=Path, help=DATA_HELP)
    parser.add_argument("--counts", action="store_true", help="the features are histograms")
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--steps", type=int, default=500, help=f"after {WARM_UP} on the source alone")
    parser.add_argument("--out", type=Path, default=Path("out/adapt_domains.png"))
    args = parser.parse_args()

    found = load_domains(args.data)
    domains = {name: (prepared(x, args.counts).to(args.device), y.to(args.device)) for name, (x, y) in found.items()}
    classes = 1 + max(int(y.max()) for _, y in domains.values())
    methods = {"source only": lambda: None, "JUMBOT": lambda: jumbot, args.loss: LOSSES[args.loss]}
    figure, axis = plt.subplots(figsize=(7, 3), layout="constrained")
    for kept, (source, target) in product([classes, (classes + 1) // 2], permutations(domains, 2)):
        (z, truth), task, cells = domains[target], f"{source} to {target}, {kept} classes", []
        for colour, (method, make) in enumerate(methods.items()):
            seeds, part = range(args.seed, args.seed + args.seeds), (z[truth < kept], truth[truth < kept])
            scores = [accuracy(domains[source], part, make(), args, seed) for seed in seeds]
            cells.append(f"{method} {mean(scores):.1f}%")
            axis.plot(scores, [task] * len(scores), "o", color=f"C{colour}", label=method)
        print(f"{task}: {', '.join(cells)}", flush=True)
    figure.legend(handles=axis.get_lines()[:3], loc="outside upper center", ncols=3)
    axis.set(xlabel="held-out target accuracy (%), a dot for each seed", ymargin=0.2)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
