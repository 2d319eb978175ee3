"""Time against accuracy for each method, with exact OT as the reference (the paper's figures 2, 3, 6, 7)."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from torch import Tensor

from benchmarks import problems
from benchmarks.measuring import exact_cost, parse_arguments, save, timed
from benchmarks.page import Table, duration
from torch_lot import ConvergenceWarning, LowRankOTLoss, SinkhornLoss, Solution
from torch_lot.baselines import factored_ot, nystrom_sinkhorn, positive_feature_sinkhorn

METHODS = {
    "LOT": "low rank, in linear time",
    "LOT Quad": "low rank, on the whole cost",
    "Sin": "Sinkhorn",
    "FactoredOT": "through hubs",
    "Nys": "Nyström's kernel",
    "RF": "random features",
}
Run = tuple[str, str, Callable[[Tensor, Tensor], Solution]]
# Failed runs are drawn in a strip, from this share of a panel's height up.
STRIP = 0.88


class Result(NamedTuple):
    """`excess` is the cost over exact OT's, less 1; None if the run failed."""

    seconds: float
    excess: float | None
    setting: str


def runs(cost: str, ranks: list[int], epsilons: list[float]) -> Iterator[Run]:
    """FactoredOT and RF exist for the squared cost only: under the other, they solve that one instead."""
    for rank in ranks:
        exact = LowRankOTLoss(rank, cost=cost, debias=False).solve
        if cost == "euclidean":
            yield "LOT Quad", f"r {rank}", exact
            yield "LOT", f"r {rank}", LowRankOTLoss(rank, cost=cost, cost_rank=40, debias=False).solve
        else:
            yield "LOT", f"r {rank}", exact
    for epsilon in epsilons:
        yield "Sin", f"ε {epsilon:g}", SinkhornLoss(epsilon, cost=cost, debias=False).solve
        for rank in ranks:
            setting, options = f"r {rank}, ε {epsilon:g}", dict(rank=rank, epsilon=epsilon)
            if rank in ranks[:2]:
                yield "FactoredOT", setting, partial(factored_ot, max_iter=40, **options)
            yield "Nys", setting, partial(nystrom_sinkhorn, cost=cost, max_iter=500, **options)
            yield "RF", setting, partial(positive_feature_sinkhorn, max_iter=500, **options)


def draw_method(axis: Axes, place: int, results: list[Result]) -> str:
    """Draw one method's runs, with a line through those that no faster one beats. Returns its cell of the table."""
    colour, good = f"C{place}", sorted(run for run in results if run.excess is not None)
    best = [run for index, run in enumerate(good) if all(run.excess < other.excess for other in good[:index])]
    axis.plot([run.seconds for run in good], [run.excess for run in good], ".", color=colour, alpha=0.5)
    axis.plot([run.seconds for run in best], [run.excess for run in best], "o-", color=colour, markersize=5)
    failed = [run.seconds for run in results if run.excess is None]
    height = STRIP + (1 - STRIP) * (place + 0.5) / len(METHODS)
    axis.plot(failed, [height] * len(failed), "x", color=colour, transform=axis.get_xaxis_transform())
    cell = (
        f"{1 + best[-1].excess:.3f}, {duration(best[-1].seconds)} ({best[-1].setting})"
        if best
        else "none"
        if results
        else ""
    )
    return cell + (f"; {len(failed)} of {len(results)} failed" if failed else "")


def draw(axis: Axes, table: Table, title: str, x: Tensor, y: Tensor, cost: str, candidates: Iterator[Run]) -> None:
    costs = torch.cdist(x, y) ** (2 if cost == "sqeuclidean" else 1)
    exact, results = exact_cost(costs), {method: [] for method in METHODS}
    for method, setting, solve in candidates:
        solution, seconds = timed(partial(solve, x, y), repeats=2)
        excess = float((solution.plan.to_dense() * costs).sum()) / exact - 1
        results[method].append(Result(seconds, excess if solution.converged and excess > 0 else None, setting))
    axis.set(title=title, xlabel="seconds", ylabel="cost / exact OT - 1", xscale="log", yscale="log")
    table.add(title, *(draw_method(axis, place, each) for place, each in enumerate(results.values())))
    axis.axhline(float(costs.mean()) / exact - 1, color="0.6", linestyle=":")
    low, high = axis.get_ylim()
    axis.set_ylim(low / 1.3, low * (high / low) ** (1 / STRIP))
    axis.add_patch(Rectangle((0, STRIP), 1, 1 - STRIP, color="0.93", transform=axis.transAxes, zorder=0))


def legend() -> list[Line2D]:
    lines = [Line2D([], [], color=f"C{k}", marker="o", label=": ".join(each)) for k, each in enumerate(METHODS.items())]
    lines.append(Line2D([], [], color="0.6", linestyle=":", label="the independent plan"))
    return [*lines, Line2D([], [], color="0.3", linestyle="", marker="x", label="a failed run, in the grey strip")]


def main() -> None:
    args = parse_arguments(__doc__)
    warnings.simplefilter("ignore", ConvergenceWarning)  # failures are counted instead
    n, ranks, epsilons = (60, [4], [1.0]) if args.quick else (2000, [10, 50, 200], [1.0, 0.1, 0.01])
    figure, axes = plt.subplots(2, 2, figsize=(11, 8.5), layout="constrained")
    table = Table("tradeoff", "problem", *METHODS)
    cases = ("Gaussians", problems.gaussians, "sqeuclidean"), ("mixtures", problems.mixtures, "euclidean")
    for row, (name, problem, cost) in zip(axes, cases, strict=True):
        for axis, d in zip(row, (2, 10), strict=True):
            x, y = (cloud.to(args.device) for cloud in problem(n, d))
            draw(axis, table, f"{name}, {d}-D, {cost}", x, y, cost, runs(cost, ranks, epsilons))
    how = "A dot is one setting. A line joins those of a method that no faster one beats."
    figure.suptitle(f"{n:,} points a side; lower left is better.\n{how}")
    figure.legend(handles=legend(), loc="outside lower center", ncols=4)
    save(figure, args.out / "tradeoff.png")


if __name__ == "__main__":
    main()
