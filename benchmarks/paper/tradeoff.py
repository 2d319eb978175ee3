"""Time against accuracy for five methods, with exact OT as the reference (the paper's figures 2, 3, 6, 7)."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from torch import Tensor

from benchmarks import problems
from benchmarks.measuring import exact_cost, parse_arguments, save, timed
from benchmarks.page import Table
from torch_lot import ConvergenceWarning, LowRankOTLoss, SinkhornLoss, Solution
from torch_lot.baselines import factored_ot, nystrom_sinkhorn, positive_feature_sinkhorn

METHODS = ("LOT", "LOT Quad", "Sin", "FactoredOT", "Nys", "RF")
Run = tuple[str, str, Callable[[Tensor, Tensor], Solution]]


def runs(cost: str, ranks: list[int], epsilons: list[float]) -> Iterator[Run]:
    """FactoredOT and RF exist for the squared cost only: under the other, they solve that one instead."""
    for rank in ranks:
        exact = LowRankOTLoss(rank, cost=cost, debias=False).solve
        if cost == "euclidean":
            yield "LOT Quad", f"rank {rank}", exact
            yield "LOT", f"rank {rank}", LowRankOTLoss(rank, cost=cost, cost_rank=40, debias=False).solve
        else:
            yield "LOT", f"rank {rank}", exact
    for epsilon in epsilons:
        yield "Sin", f"epsilon {epsilon}", SinkhornLoss(epsilon, cost=cost, debias=False).solve
        for rank in ranks[:2]:
            yield (
                "FactoredOT",
                f"rank {rank}, epsilon {epsilon}",
                partial(factored_ot, rank=rank, epsilon=epsilon, max_iter=40),
            )
        for rank in ranks:
            setting = f"rank {rank}, epsilon {epsilon}"
            yield "Nys", setting, partial(nystrom_sinkhorn, rank=rank, epsilon=epsilon, cost=cost, max_iter=500)
            yield "RF", setting, partial(positive_feature_sinkhorn, rank=rank, epsilon=epsilon, max_iter=500)


def draw(axis: Axes, table: Table, title: str, x: Tensor, y: Tensor, cost: str, candidates: Iterator[Run]) -> None:
    costs = torch.cdist(x, y) ** (2 if cost == "sqeuclidean" else 1)
    exact, results = exact_cost(costs), {method: [] for method in METHODS}
    for method, setting, solve in candidates:
        solution, seconds = timed(partial(solve, x, y))
        excess = float((solution.plan.to_dense() * costs).sum()) / exact - 1
        results[method].append((excess if solution.converged and excess > 0 else None, seconds, setting))
    for colour, (method, all_runs) in enumerate(results.items()):
        good = sorted(run for run in all_runs if run[0] is not None)
        axis.loglog([run[1] for run in good], [run[0] for run in good], "o", color=f"C{colour}", label=method)
        if all_runs:
            best = (f"{1 + good[0][0]:.3f}", good[0][2], f"{good[0][1]:.2f}") if good else ("", "", "")
            table.add(title, method, *best, f"{len(all_runs) - len(good)} of {len(all_runs)}")
    axis.axhline(float(costs.mean()) / exact - 1, color="0.6", linestyle=":", label="independent plan")
    axis.set(title=title, xlabel="seconds", ylabel="cost / exact OT - 1")


def main() -> None:
    args = parse_arguments(__doc__)
    warnings.simplefilter("ignore", ConvergenceWarning)  # failures are counted instead
    n, ranks, epsilons = (60, [4], [1.0]) if args.quick else (2000, [10, 50, 200], [1.0, 0.1, 0.01])
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    table = Table("tradeoff", "problem", "method", "best cost / exact OT", "at", "seconds", "failed runs")
    cases = ("Gaussians", problems.gaussians, "sqeuclidean"), ("mixtures", problems.mixtures, "euclidean")
    for row, (name, problem, cost) in zip(axes, cases, strict=True):
        for axis, d in zip(row, (2, 10), strict=True):
            x, y = (cloud.to(args.device) for cloud in problem(n, d))
            draw(axis, table, f"{name}, {d}-D, {cost}", x, y, cost, runs(cost, ranks, epsilons))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    save(figure, args.out / "tradeoff.png")


if __name__ == "__main__":
    main()
