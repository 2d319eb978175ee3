"""`assign` and `EMDLoss` against SciPy, and `log_sinkhorn` against the plain loop. SciPy's time includes any copy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from benchmarks import problems
from benchmarks.measuring import parse_arguments, timed, training_step
from benchmarks.page import Table, duration, timing
from torch_lot import EMDLoss, assign
from torch_lot.log_plans.call import log_sinkhorn


def by_scipy(costs: Tensor) -> list[Any]:
    return [linear_sum_assignment(each) for each in costs.detach().cpu()]


def emd_by_scipy(x: Tensor, y: Tensor) -> Tensor:
    partners = torch.stack([torch.from_numpy(columns) for _, columns in by_scipy(torch.cdist(x, y))]).to(x.device)
    return (x - y.take_along_dim(partners[..., None], 1)).norm(dim=-1).mean()


def plain_loop(scores: Tensor, max_iter: int) -> Tensor:
    for _ in range(max_iter):
        scores = scores.log_softmax(-2).log_softmax(-1)
    return scores


def step(call: Callable[[Tensor], Tensor], scores: Tensor) -> Tensor:
    return training_step(lambda each, _: call(each)[..., 0].sum(), scores, scores)


def main() -> None:
    args = parse_arguments(__doc__)
    torch.manual_seed(0)
    table, shrink = Table("matrices", "call", "problem", "ours", "SciPy, or the loop"), 16 if args.quick else 1

    def add(call: str, problem: str, ours: Callable[[], Any], theirs: Callable[[], Any]) -> None:
        ours()
        (_, own), (_, other) = timed(ours, 9), timed(theirs, 9)
        table.add(call, problem, duration(own), timing(other, own))

    for shape in (32, 300 // shrink, 40), (32, 500 // shrink, 500 // shrink):
        costs = torch.rand(shape, device=args.device)
        add("`assign`", f"uniform costs, {shape}", partial(assign, costs), partial(by_scipy, costs))
    x, y = (side.to(args.device).view(4, -1, 3) for side in problems.mixtures(8192 // shrink, 3))
    for name, target in ("mixtures", y), ("noisy copies", x.flip(1) + 0.05 * x.std() * torch.randn_like(x)):
        steps = (partial(training_step, loss, x, target) for loss in (EMDLoss(), emd_by_scipy))
        add("`EMDLoss`", f"{name}, {tuple(x.shape)}", *steps)
    for shape, count in ((32768 // shrink, 4, 4), 20), ((4096 // shrink, 3000), 3), ((2, 1024 // shrink, 1024), 100):
        scores = 5 * torch.randn(shape, device=args.device)
        calls = partial(log_sinkhorn, tol=None, max_iter=count), partial(plain_loop, max_iter=count)
        add("`log_sinkhorn`", f"{count} iterations, {shape}", *(partial(step, call, scores) for call in calls))


if __name__ == "__main__":
    main()
