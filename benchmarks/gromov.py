"""Low-rank Gromov-Wasserstein against POT's and OTT's, and on large clouds."""

import argparse
from typing import Any

import numpy as np
import ot
import torch
from torch import Tensor

from benchmarks import peers, problems
from benchmarks.measuring import measure, timed
from benchmarks.page import Table, duration, multiple, timing
from benchmarks.peers import Solve
from torch_lot import LowRankGWLoss

RANK, HIGHER_RANK = 10, 100
# OTT's default is ten thousand or more.
OTT_ITERATIONS, OTT_INNER_ITERATIONS = 2000, 1000


def ours(x: Tensor, y: Tensor, device: str) -> Solve:
    return peers.ours(x, y, RANK, device, LowRankGWLoss)


def pot(x: Tensor, y: Tensor, device: str) -> Solve:
    arrays = x.double().numpy(), y.double().numpy()
    return lambda: ot.gromov.lowrank_gromov_wasserstein_samples(*arrays, rank=RANK, warn=False)


def pot_dense(x: Tensor, y: Tensor, device: str) -> Solve:
    """Frank and Wolfe's method on whole matrices, whose plan has any rank."""
    costs = [ot.dist(side.double().numpy()) for side in (x, y)]
    return lambda: (ot.gromov.gromov_wasserstein(*costs), np.eye(len(y)), np.ones(len(y)))


def ours_at_higher_rank(x: Tensor, y: Tensor, device: str) -> Solve:
    return peers.ours(x, y, HIGHER_RANK, device, LowRankGWLoss)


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
    solvers = {"torch_lot": ours, "POT": pot, "OTT": ott}
    solvers |= {f"torch_lot, rank {HIGHER_RANK}": ours_at_higher_rank, "POT, dense": pot_dense}
    table = Table("gromov", "problem", *solvers)
    for name, (x, y) in cases.items():
        within = [torch.cdist(side.double(), side.double()).square() for side in (x, y)]
        independent = distortion(*within, within[0].new_full((len(x), len(y)), 1 / (len(x) * len(y))))
        runs = [measure(solver, x, y, args.device, isolated=not args.quick, repeats=3) for solver in solvers.values()]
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


def small_alignments(args: argparse.Namespace) -> Table:
    """A batch of normal clouds in 3-D and 5-D, at full rank."""
    table = Table(
        "small gromov", "points a side", "torch_lot", "a loop over POT's dense solver", "our distortion over its"
    )
    for n in [5] if args.quick else [10, 20, 32]:
        x, y = (problems.gaussians(64 * n, d)[0].view(64, n, d) for d in (3, 5))
        clouds = x.to(args.device), y.to(args.device)
        values, seconds = timed(lambda clouds=clouds: LowRankGWLoss(reduction="none")(*clouds).cpu(), 5)
        pairs = [*zip(x, y, strict=True)]
        theirs, their_seconds = timed(
            lambda pairs=pairs: [ot.gromov.gromov_wasserstein2(ot.dist(u), ot.dist(v)) for u, v in pairs], 5
        )
        table.add(n, duration(seconds), timing(their_seconds, seconds), f"{(values / torch.stack(theirs)).mean():.2f}")
    return table
