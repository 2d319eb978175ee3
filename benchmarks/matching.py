"""`match` against POT's exact solver and its BSP-OT (Genest, Bonneel, Nivoliers and Coeurjolly, 2025)."""

import argparse

import numpy as np
import ot
from torch import Tensor

from benchmarks import problems
from benchmarks.measuring import measure
from benchmarks.page import Table, duration, timing
from benchmarks.peers import Solve
from torch_lot import match

# The exact solver takes cubic time and quadratic memory.
LARGEST_EXACT = 5000


def ours(x: Tensor, y: Tensor, device: str) -> Solve:
    x, y = x.to(device), y.to(device)
    match(x[:20], y[:20])
    return lambda: match(x, y).cpu().numpy()


def bsp(x: Tensor, y: Tensor, device: str) -> Solve:
    arrays = x.double().numpy(), y.double().numpy()
    return lambda: ot.bsp.compute_bspot_bijection(*arrays, 64)[1]


def exact(x: Tensor, y: Tensor, device: str) -> Solve:
    return lambda: ot.emd([], [], ot.dist(x.double().numpy(), y.double().numpy()), numItermax=10**8).argmax(1)


def mean_cost(x: Tensor, y: Tensor) -> float:
    return float((x - y).double().square().sum(1).mean())


def compare_matchings(args: argparse.Namespace) -> Table:
    """Each cell: the matching's cost over the optimum; its share of the gain over random pairs; time; memory."""
    n = 60 if args.quick else 4000
    cases = [("mixtures", problems.mixtures(n, 2), None), ("Gaussians", problems.gaussians(n, 10), None)]
    wide = problems.gaussians(n, 384)[0], problems.features(n, 384)[0]
    cases += [("pixels", problems.pixels(n), None), ("noise and features", wide, None)]
    for size, d in [(1100, 3)] if args.quick else [(20_000, 32), (100_000, 3), (1_000_000, 3)]:
        x, y, partners = problems.planted(size, d)
        cases.append(("planted", (x, y), mean_cost(x, y[partners])))
    table = Table("matching", "problem", "points a side", "match", "BSP-OT, 64 trees", "POT's exact solver")
    for name, (x, y), optimum in cases:
        solvers = (ours, bsp, exact) if len(x) <= LARGEST_EXACT else (ours, bsp)
        runs = [measure(solver, x, y, args.device, isolated=not args.quick, repeats=3) for solver in solvers]
        costs = [mean_cost(x, y[run.result]) for run in runs]
        assert all(len(np.unique(run.result)) == len(x) for run in runs)
        times = [duration(runs[0].seconds), *(timing(run.seconds, runs[0].seconds) for run in runs[1:])]
        best, at_random = optimum or costs[-1], mean_cost(x, y.mean(0)) + mean_cost(y, y.mean(0))
        cells = [
            f"{cost / best:.4f}, {(at_random - cost) / (at_random - best):.1%}, {time}, {run.megabytes:.0f} MB"
            for cost, time, run in zip(costs, times, runs, strict=True)
        ]
        table.add(f"{name}, {x.shape[1]}-D", f"{len(x):,}", *[*cells, "not run"][:3])
    return table
