"""How far `cost_rank` takes the value, the gradient and the plan from those of the true Euclidean cost."""

import torch

from benchmarks import problems
from benchmarks.measuring import exact_cost, parse_arguments
from benchmarks.page import Table
from torch_lot import LowRankOTLoss


def main() -> None:
    args = parse_arguments(__doc__)
    n = 200 if args.quick else 2000
    cases = {
        "mixtures, 2-D": problems.mixtures(n, 2),
        "mixtures, 10-D": problems.mixtures(n, 10),
        "digits, 64-D": problems.digits(n),
    }
    table = Table(
        "sketch", "problem", "`cost_rank`", "plan's true cost / exact OT", "error of the value", "error of the gradient"
    )
    for name, clouds in cases.items():
        x, y = (cloud.to(args.device) for cloud in clouds)
        costs = torch.cdist(x.requires_grad_(), y)
        exact = exact_cost(costs.detach())
        for cost_rank in [10] if args.quick else [None, 10, 40, 100]:
            solution = LowRankOTLoss(10, cost="euclidean", cost_rank=cost_rank, debias=False).solve(x, y)
            true_cost = (costs * solution.plan.to_dense()).sum()
            found, wanted = (
                torch.autograd.grad(value, x, retain_graph=True)[0] for value in (solution.value, true_cost)
            )
            errors = abs(solution.value / true_cost - 1), (found - wanted).norm() / wanted.norm()
            table.add(
                name,
                cost_rank or "none",
                f"{true_cost.item() / exact:.3f}",
                *(f"{error.item():.1%}" for error in errors),
            )


if __name__ == "__main__":
    main()
