"""The rank path and the epsilon path under a shortest-path cost on a graph (the paper's figure 4)."""

import matplotlib.pyplot as plt
import ot
import torch
from scipy.sparse.csgraph import shortest_path

from benchmarks.measuring import parse_arguments, save
from torch_lot import solve_low_rank, solve_sinkhorn
from torch_lot.costs import DenseCost


def main() -> None:
    args = parse_arguments(__doc__)
    n = 30 if args.quick else 400
    nodes = torch.randn(2 * n, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    # A dense graph reads tiny weights as missing edges, so they are lifted a little.
    paths = shortest_path(torch.cdist(nodes, nodes).square().numpy() + 1e-7, method="FW")[:n, n:]
    costs, best = (torch.tensor(matrix, device=args.device) for matrix in (paths, ot.emd([], [], paths.copy())))
    ranks = [1, 3, n] if args.quick else [1, 3, 10, 30, 100, 200, n]
    epsilons = [1.0, 0.01] if args.quick else [1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001]
    plans = {
        "rank": [solve_low_rank(DenseCost(costs), rank=rank).plan.to_dense() for rank in ranks],
        "epsilon": [solve_sinkhorn(DenseCost(costs), epsilon=epsilon).plan.to_dense() for epsilon in epsilons],
    }

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.9), layout="constrained")
    for axis, (name, path), steps in zip(axes, plans.items(), (ranks, epsilons), strict=False):
        ratios = [float((plan * costs).sum() / (best * costs).sum()) for plan in path]
        print(
            f"Cost over exact OT by {name}:",
            ", ".join(f"{step}: {ratio:.3f}" for step, ratio in zip(steps, ratios, strict=True)),
        )
        axis.semilogx(steps, ratios, "o-")
        axis.set(xlabel=name, ylabel="cost / exact OT")
        axis.axhline(1, color="0.6", linestyle=":", label="exact OT")
        axis.legend()
    axes[0].set_title("Low rank: cost against rank")
    axes[1].set_title("Sinkhorn: cost against epsilon")
    axes[1].invert_xaxis()
    axes[1].sharey(axes[0])
    gaps = [[float((low - entropic).abs().sum()) for low in plans["rank"]] for entropic in plans["epsilon"]]
    figure.colorbar(axes[2].imshow(gaps, vmin=0, vmax=2), label="L1 distance (0: equal, 2: disjoint)")
    axes[2].set(title="Distance between their plans", xlabel="rank", ylabel="epsilon")
    figure.suptitle(f"Shortest-path costs between two halves of a graph of {2 * n} nodes")
    axes[2].set_xticks(range(len(ranks)), ranks)
    axes[2].set_yticks(range(len(epsilons)), epsilons)
    save(figure, args.out / "graph.png")


if __name__ == "__main__":
    main()
