"""Low-rank Gromov-Wasserstein against POT's and OTT's, and on large clouds."""

import argparse
from typing import Any

import ot
import torch
from torch import Tensor

from benchmarks import peers, problems
from benchmarks.measuring import measure
from benchmarks.page import Table, duration, multiple, timing
from benchmarks.peers import Solve
from torch_lot import LowRankGWLoss

RANK = 10
# OTT's default is ten thousand or more.
OTT_ITERATIONS, OTT_INNER_ITERATIONS = 2000, 1000


def ours(x: Tensor, y: Tensor, device: str) -> Solve:
    return peers.ours(x, y, RANK, device, LowRankGWLoss)


def pot(x: Tensor, y: Tensor, device: str) -> Solve:
    arrays = x.double().numpy(), y.double().numpy()
    return lambda: ot.gromov.lowrank_gromov_wasserstein_samples(*arrays, rank=RANK, warn=False)


def ott(x: Tensor, y: Tensor, device: str) -> Solve:
    """Compiled beforehand."""
    from ott.geometry.pointcloud import PointCloud
    from ott.problems.quadratic.quadratic_problem import QuadraticProblem
    from ott.solvers.quadratic.gromov_wasserstein_lr import LRGromovWasserstein

    def factors(x: Any, y: Any) -> Any:
        limits = dict(min_iterations=OTT_ITERATIONS, max_iterations=OTT_ITERATIONS, inner_iterations=10)
        solver = LRGromovWasserstein(RANK, kwargs_dys={"max_iter": OTT_INNER_ITERATIONS}, **limits)
        output = solver(QuadraticProblem(PointCloud(x).to_LRCGeometry(), PointCloud(y).to_LRCGeometry()))
        return output.q, output.r, output.g

    return peers.jitted(factors, x, y, device)


def distortion(within_x: Tensor, within_y: Tensor, plan: Tensor) -> Tensor:
    p, q = plan.sum(1), plan.sum(0)
    return p @ within_x.square() @ p + q @ within_y.square() @ q - 2 * (within_x @ plan @ within_y * plan).sum()


def compare_alignments(args: argparse.Namespace) -> Table:
    """Each cell: the plan's distortion over the independent plan's, recomputed in float64; time."""
    n = 40 if args.quick else 1000
    cases = {"mixtures, 2-D and 5-D": problems.embedded(problems.mixtures(2 * n, 2)[0].chunk(2), 5)}
    if not args.quick:
        cases["Gaussians, 10-D and 15-D"] = problems.embedded(problems.gaussians(2 * n, 10)[0].chunk(2), 15)
        cases["even and odd digits, 64-D and 80-D"] = problems.embedded(problems.digits(n), 80)
        cases["pixels of two photographs, 3-D"] = problems.embedded(problems.pixels(n), 3)
    table = Table("gromov", "problem", "torch_lot", "POT", "OTT")
    for name, (x, y) in cases.items():
        within = [torch.cdist(side.double(), side.double()).square() for side in (x, y)]
        independent = distortion(*within, within[0].new_full((len(x), len(y)), 1 / (len(x) * len(y))))
        runs = [measure(solver, x, y, args.device, isolated=not args.quick, repeats=3) for solver in (ours, pot, ott)]
        cells = []
        for factors, seconds, _ in runs:
            plan, infeasible = peers.plan_of(factors)
            time = timing(seconds, runs[0].seconds if cells else None)
            cells.append(f"{distortion(*within, plan) / independent:.3f}{infeasible}, {time}")
        table.add(name, *cells)
    return table


def large_alignments(args: argparse.Namespace) -> Table:
    table, runs = Table("large gromov", "points a side", "time", "over the first", "added memory"), []
    for n in [200] if args.quick else [10_000, 100_000]:
        x, y = problems.embedded(problems.mixtures(2 * n, 10)[0].chunk(2), 15)
        runs.append(run := measure(ours, x, y, args.device, isolated=not args.quick, repeats=3))
        table.add(f"{n:,}", duration(run.seconds), multiple(run.seconds / runs[0].seconds), f"{run.megabytes:.0f} MB")
    return table
