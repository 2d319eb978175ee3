"""torch_lot against POT, OTT and GeomLoss: cost, time and memory, in one run."""

import argparse
from collections.abc import Callable
from functools import partial

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

from benchmarks import problems
from benchmarks.measuring import exact_cost, measure, parse_arguments, print_header, print_row, save, training_step
from benchmarks.peers import SOLVERS
from torch_lot import LowRankOTLoss, SinkhornLoss


def compare_plans(args: argparse.Namespace) -> None:
    """Each cell: the plan's cost over exact OT, recomputed in float64; time; added memory."""
    n = 60 if args.quick else 2000
    cases = {"Gaussians, 10-D": problems.gaussians(n, 10)}
    if not args.quick:
        cases |= {"mixtures, 2-D": problems.mixtures(n, 2), "digits": problems.digits(n), "pixels": problems.pixels(n)}
    print_header("problem", "rank", "independent plan", *SOLVERS)
    for name, (x, y) in cases.items():
        costs = torch.cdist(x.double(), y.double()).square()
        exact = exact_cost(costs)
        # On the pixels, the peers take minutes at the higher rank.
        for rank in [4] if args.quick else [10] if name == "pixels" else [10, 50]:
            runs = [measure(solver, x, y, rank, args.device, isolated=not args.quick) for solver in SOLVERS.values()]
            cells = []
            for factors, seconds, megabytes in runs:
                q, r, g = (torch.tensor(factor).double() for factor in factors)
                plan = q / g @ r.T
                error = (plan.sum(0) - 1 / len(y)).abs().sum() + (plan.sum(1) - 1 / len(x)).abs().sum()
                time = f"{seconds:.2f} s" if not cells else f"{seconds / runs[0].seconds:.1f}x"
                infeasible = "" if error < 1e-2 else f" (marginals off by {error:.2f})"
                cells.append(f"{(plan * costs).sum() / exact:.3f}{infeasible}, {time}, {megabytes:.0f} MB")
            print_row(name, rank, f"{costs.mean() / exact:.3f}", *cells)


def geomloss(blur: float = 0.05) -> nn.Module:
    from geomloss import SamplesLoss

    return SamplesLoss(blur=blur, backend="tensorized")


def step_of(make_loss: Callable[[], nn.Module], x: Tensor, y: Tensor, device: str) -> Callable[[], object]:
    loss, x, y = make_loss(), x.to(device), y.to(device)
    training_step(loss, x[:20], y[:20])
    return lambda: training_step(loss, x, y).cpu().numpy()


def compare_sinkhorn(args: argparse.Namespace) -> None:
    """Each cell: the gradient's error against a float64 solve to 1e-6; time; added memory."""
    n = 60 if args.quick else 2000
    cases = [("Gaussians, 2-D", problems.gaussians(n, 2), 0.05), ("mixtures, 2-D", problems.mixtures(n, 2), 0.05)]
    cases += [("Gaussians, 10-D", problems.gaussians(n, 10), 0.3), ("digits", problems.digits(n), 0.3)]
    print_header("problem", "blur", "SinkhornLoss (float32)", "GeomLoss (float32)")
    for name, (x, y), blur in cases[-1:] if args.quick else cases:
        truth = training_step(SinkhornLoss(2 * blur**2, tol=1e-6), x.double(), y.double())
        losses = partial(SinkhornLoss, 2 * blur**2), partial(geomloss, blur)
        ours, theirs = (measure(step_of, loss, x, y, args.device, isolated=not args.quick) for loss in losses)
        errors = [
            (scale * torch.tensor(run.result) - truth).norm() / truth.norm() for scale, run in ((1, ours), (2, theirs))
        ]
        print_row(
            name,
            blur,
            f"{errors[0]:.2%}, {ours.seconds:.2f} s, {ours.megabytes:.0f} MB",
            f"{errors[1]:.1%}, {theirs.seconds / ours.seconds:.1f}x, {theirs.megabytes:.0f} MB",
        )


def compare_steps(args: argparse.Namespace) -> None:
    """A debiased training step at default settings, on mixtures in 64-D."""
    losses = {
        "LowRankOTLoss(32)": (LowRankOTLoss, 2**17),
        "SinkhornLoss()": (SinkhornLoss, 4096),
        "GeomLoss": (geomloss, 4096),
    }
    sizes = [32, 64] if args.quick else [128, 512, 2048, 4096, 2**15, 2**17]
    curves: dict[str, list[float]] = {name: [] for name in losses}
    print_header("points a side", *losses)
    for n in sizes:
        cells = []
        for name, (loss, largest) in losses.items():
            if n > largest:
                cells.append("not run")
                continue
            _, seconds, megabytes = measure(
                step_of, loss, *problems.mixtures(n, 64), args.device, isolated=not args.quick
            )
            curves[name].append(seconds)
            time = f"{seconds / curves['LowRankOTLoss(32)'][-1]:.2f}x" if cells else f"{seconds:.2f} s"
            cells.append(f"{time}, {megabytes:.0f} MB")
        print_row(f"{n:,}", *cells)
    figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for name, times in curves.items():
        axis.loglog(sizes[: len(times)], times, "o-", label=name)
    axis.set(xlabel="points a side", ylabel="seconds", title=f"Forward and backward, 64-D, {args.device}")
    axis.legend()
    save(figure, args.out / "time_against_size.png")


if __name__ == "__main__":
    arguments = parse_arguments(__doc__)
    compare_plans(arguments)
    compare_sinkhorn(arguments)
    compare_steps(arguments)
