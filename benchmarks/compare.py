"""Cost, time and memory against POT, OTT and GeomLoss, in one run. docs/benchmarks.md gets the main tables."""

import argparse
import platform
import re
from functools import partial
from importlib import metadata
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from benchmarks import problems
from benchmarks.components import compare_moments, compare_ranks, compare_running, gaussian_accuracy
from benchmarks.embeddings import compare_documents, compare_spaces, gaussian_bounds
from benchmarks.gromov import compare_alignments, large_alignments, small_alignments
from benchmarks.matching import compare_matchings
from benchmarks.measuring import exact_cost, measure, parse_arguments, save, training_step
from benchmarks.page import Table, timing, write
from benchmarks.peers import SOLVERS, geomloss, ott_step, plan_of, step_of
from benchmarks.scale import large_clouds
from torch_lot import LowRankOTLoss, SinkhornLoss


def machine(device: str) -> str:
    listing = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else []
    processor = names[0] if names else platform.machine()
    hardware = f"{torch.get_num_threads()} threads of {processor} ({torch.backends.cpu.get_cpu_capability()})"
    hardware = torch.cuda.get_device_name(device) if device.startswith("cuda") else hardware
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("torch", "POT", "ott-jax", "geomloss"))
    return f"Measured on {hardware}, with {versions}."


def compare_plans(args: argparse.Namespace) -> Table:
    """Each cell: the plan's cost over exact OT, recomputed in float64; time; added memory."""
    n = 60 if args.quick else 2000
    cases = {"Gaussians, 10-D": problems.gaussians(n, 10)}
    if not args.quick:
        cases |= {"mixtures, 2-D": problems.mixtures(n, 2), "digits": problems.digits(n), "pixels": problems.pixels(n)}
    table = Table("plans", "problem", "rank", "independent plan", *SOLVERS)
    for name, (x, y) in cases.items():
        costs = torch.cdist(x.double(), y.double()).square()
        exact = exact_cost(costs)
        # On the pixels, the peers take minutes at the higher rank.
        for rank in [4] if args.quick else [10] if name == "pixels" else [10, 50]:
            runs = [measure(solver, x, y, rank, args.device, isolated=not args.quick) for solver in SOLVERS.values()]
            cells = []
            for factors, seconds, megabytes in runs:
                (plan, infeasible), time = plan_of(factors), timing(seconds, runs[0].seconds if cells else None)
                cells.append(f"{(plan * costs).sum() / exact:.3f}{infeasible}, {time}, {megabytes:.0f} MB")
            table.add(name, rank, f"{costs.mean() / exact:.3f}", *cells)
    return table


def compare_sinkhorn(args: argparse.Namespace) -> Table:
    """Each cell: the gradient's error against a float64 solve to 1e-6; time; added memory."""
    n = 60 if args.quick else 2000
    cases = [("Gaussians, 2-D", problems.gaussians(n, 2), 0.05), ("mixtures, 2-D", problems.mixtures(n, 2), 0.05)]
    cases += [("Gaussians, 10-D", problems.gaussians(n, 10), 0.3), ("digits", problems.digits(n), 0.3)]
    table = Table("sinkhorn", "problem", "blur", "SinkhornLoss (float32)", "GeomLoss (float32)")
    for name, (x, y), blur in cases[-1:] if args.quick else cases:
        truth = training_step(SinkhornLoss(2 * blur**2, tol=1e-6), x.double(), y.double())
        losses = partial(SinkhornLoss, 2 * blur**2), partial(geomloss, blur)
        ours, theirs = (measure(step_of, loss, x, y, args.device, isolated=not args.quick) for loss in losses)
        errors = [
            (scale * torch.tensor(run.result) - truth).norm() / truth.norm() for scale, run in ((1, ours), (2, theirs))
        ]
        table.add(
            name,
            blur,
            f"{errors[0]:.2%}, {timing(ours.seconds)}, {ours.megabytes:.0f} MB",
            f"{errors[1]:.1%}, {timing(theirs.seconds, ours.seconds)}, {theirs.megabytes:.0f} MB",
        )
    return table


def compare_steps(args: argparse.Namespace) -> Table:
    """A debiased training step at default settings, on mixtures in 64-D."""
    losses = {
        "LowRankOTLoss(32)": (partial(step_of, LowRankOTLoss), 2**17),
        "the same in torch": (partial(step_of, partial(LowRankOTLoss, backend="torch")), 2**17),
        "SinkhornLoss()": (partial(step_of, SinkhornLoss), 4096),
        "GeomLoss": (partial(step_of, geomloss), 4096),
        "OTT": (ott_step, 4096),
    }
    sizes = [32, 64] if args.quick else [32, 128, 512, 1024, 2048, 4096, 2**15, 2**17]
    curves: dict[str, list[float]] = {name: [] for name in losses}
    table = Table("steps", "points a side", *losses)
    for n in sizes:
        cells = []
        for name, (step, largest) in losses.items():
            if n > largest:
                cells.append("not run")
                continue
            _, seconds, megabytes = measure(step, *problems.mixtures(n, 64), args.device, isolated=not args.quick)
            curves[name].append(seconds)
            time = timing(seconds, curves["LowRankOTLoss(32)"][-1] if cells else None)
            cells.append(f"{time}, {megabytes:.0f} MB")
        table.add(f"{n:,}", *cells)
    figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for name, times in curves.items():
        axis.loglog(sizes[: len(times)], times, "o-", label=name)
    axis.set(xlabel="points a side", ylabel="seconds", title=f"Forward and backward, 64-D, {args.device}")
    axis.legend()
    save(figure, args.out / "figures" / "time_against_size.png")
    return table


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, out="docs")
    tables = [each(arguments) for each in (compare_plans, compare_sinkhorn, compare_steps, compare_matchings)]
    write(arguments.out, {"machine": machine(arguments.device)} | {table.name: str(table) for table in tables})
    printed = [compare_ranks, compare_moments, compare_running, gaussian_accuracy, gaussian_bounds, large_clouds]
    for each in *printed, compare_documents, compare_spaces, compare_alignments, small_alignments, large_alignments:
        each(arguments)
