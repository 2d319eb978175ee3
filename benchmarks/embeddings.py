"""Jobs on wide points: padded batches of tokens, the Fréchet distance, and aligning two spaces."""

import argparse
import warnings

import ot
import torch
from torch import Tensor
from torch.nn.functional import normalize

from benchmarks import problems
from benchmarks.measuring import measure, timed
from benchmarks.page import Table, duration, timing
from benchmarks.peers import Solve
from torch_lot import ConvergenceWarning, LowRankOTLoss, SinkhornLoss, align


def _exact(u: Tensor, v: Tensor) -> Tensor:
    return ot.emd2(*(z.new_full((len(z),), 1 / len(z)) for z in (u, v)), 1 - normalize(u) @ normalize(v).T)


def our_documents(count: int, is_step: bool, device: str) -> Solve:
    x, mask = (each.to(device) for each in problems.texts(count))
    if is_step:
        loss, half = SinkhornLoss(cost="cosine", debias=False), count // 2
        return lambda: loss(x[:half].detach().requires_grad_(), x[half:], mask[:half], mask[half:]).backward()
    return lambda: float(SinkhornLoss(0.005, cost="cosine")(x[:, None], x, mask[:, None], mask))


def looped_documents(count: int, is_step: bool, device: str) -> Solve:
    texts = [x[mask] for x, mask in zip(*problems.texts(count), strict=True)]
    if is_step:
        pairs = [*zip(texts[: count // 2], texts[count // 2 :], strict=True)]
        return lambda: sum(_exact(u.detach().requires_grad_(), v) for u, v in pairs).backward()
    return lambda: float(sum(_exact(u, v) for u in texts for v in texts))


def compare_documents(args: argparse.Namespace) -> Table:
    table = Table("documents", "job", "texts", "pairs", "`SinkhornLoss`", "a loop over POT's exact solver")
    for is_step, counts in (True, [40, 400]), (False, [20, 200]):
        for count in [4] if args.quick else counts:
            ours, theirs = (
                measure(each, count, is_step, args.device, isolated=not args.quick)
                for each in (our_documents, looped_documents)
            )
            cells = f"{duration(ours.seconds)}, {ours.megabytes:.0f} MB", timing(theirs.seconds, ours.seconds)
            table.add(*(("a step", count, count // 2) if is_step else ("all pairs", count, f"{count**2:,}")), *cells)
    return table


def _mixture_distance(x: Tensor, y: Tensor, q: Tensor, r: Tensor, g: Tensor) -> float:
    """With whole covariances, from the nuclear norm of the centred points' inner products."""
    total = 0.0
    for mass, *columns in zip(g, q.T, r.T, strict=True):
        (u, left), (v, right) = ((w[w > 1e-9] / w.sum(), z[w > 1e-9]) for w, z in zip(columns, (x, y), strict=True))
        between = (u @ left - v @ right).square().sum()
        left, right = (left - u @ left) * u.sqrt()[:, None], (right - v @ right) * v.sqrt()[:, None]
        within = left.square().sum() + right.square().sum() - 2 * torch.linalg.matrix_norm(left @ right.T, "nuc")
        total += float(mass * (between + within))
    return total


def gaussian_bounds(args: argparse.Namespace) -> Table:
    """Each cell: the value over the same plan's with whole covariances; time."""
    n, ranks = (60, [1, 2]) if args.quick else (2000, [1, 2, 8, 32])
    table = Table("bounds", "dimension", *(f"rank {rank}" for rank in ranks))
    for d in [150] if args.quick else [128, 512, 2048]:
        (x, y), cells = (side.to(args.device) for side in problems.features(n, d)), []
        for rank in ranks:
            loss = LowRankOTLoss(rank, moments=2)
            (value, seconds), plan = timed(lambda loss=loss, x=x, y=y: float(loss(x, y))), loss.solve(x, y).plan
            whole = _mixture_distance(*(each.double() for each in (x, y, plan.q, plan.r, plan.g)))
            cells.append(f"{value / whole:.2f}, {duration(seconds)}")
        table.add(f"{d:,}", *cells)
    return table


def _by_pot(x: Tensor, y: Tensor) -> Tensor:
    costs = (ot.dist(side.double().numpy()) for side in (x, y))
    return torch.tensor(ot.gromov.gromov_wasserstein(*(each / each.mean() for each in costs))).argmax(1)


def compare_spaces(args: argparse.Namespace) -> Table:
    """Each cell: the share of right partners; time."""
    table = Table("spaces", "problem", "points", "`align`", "POT's dense Gromov-Wasserstein")
    cases = [("a turned copy", 0.0, 1000)] + [("two noisy views", 0.3, n) for n in (1000, 10_000)]
    for name, noise, n in [(cases[0][0], 0.0, 40)] if args.quick else cases:
        x, y, truth = problems.two_views(n, noise)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            runs = [timed(lambda x=x, y=y: align(x.to(args.device), y.to(args.device)).partners.cpu())]
        runs += [timed(lambda x=x, y=y: _by_pot(x, y))] if n <= 1000 else []
        cells = [
            f"{(partners == truth).float().mean():.1%}, {timing(seconds, runs[0][1] if place else None)}"
            for place, (partners, seconds) in enumerate(runs)
        ]
        table.add(name, f"{n:,}", *[*cells, "not run"][:2])
    return table
