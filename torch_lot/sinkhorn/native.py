"""The solver in the compiled core, whose source is in `core/`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_lot._backends.library import run
from torch_lot._call.options import Debias
from torch_lot._call.term import Tick
from torch_lot._runtime import tuning as limits
from torch_lot._runtime.autograd import Gradients, wants_gradient
from torch_lot._runtime.checks import working_dtype
from torch_lot._runtime.records import Pair
from torch_lot.costs.ground import Cosine
from torch_lot.costs.on_points import CostFunction
from torch_lot.costs.passes import computable
from torch_lot.sinkhorn.options import Schedule, SinkhornOptions
from torch_lot.sinkhorn.problem import SinkhornProblem
from torch_lot.sinkhorn.reference import FixedPoint, Sweep


def _most_entries(items: int) -> int:
    """Of a matrix that is stored. Each thread has one of its own."""
    return limits.DENSE_LIMIT // min(items, torch.get_num_threads())


def step(
    tensors: Sequence[Tensor], function: CostFunction, debias: Debias, options: SinkhornOptions, orders: Tensor | None
) -> tuple[Tensor, bool]:
    """The values under the squared or cosine cost, with their gradients attached; and whether no item was left.

    x, y, a and b have one batch shape, and need not be clean. An item that is left to `solve.py` has NaN, and a
    gradient of 0. With `debias="split"`, the halves are the even and the odd places of the rows, or of their `orders`.
    """
    dtype, gradients = working_dtype(tensors[0], tensors[1]), Gradients()
    x, y, a, b = (side if side is None else side.to(dtype).resolve_neg() for side in tensors)
    schedule = options.schedules[dtype]
    if debias == "split" and dtype == torch.float32:  # the sampling noise is far above what polishing would mend
        schedule = schedule._replace(polished_goal=schedule.goal)
    found = run(
        "sinkhorn_step", dtype, x=x, y=y, a=a, b=b, orders=None if orders is None else orders.unbind(),
         wanted=(wants_gradient(x), wants_gradient(y)),
        is_split=debias == "split", is_debiased=bool(debias), is_cosine=isinstance(function, Cosine),
        epsilon=options.epsilon or 0.0, rhos=options.rhos, schedule=schedule, needs_convergence=options.may_sync,
        most_entries=_most_entries(x.shape[:-2].numel()),
    )  # fmt: skip
    for name, side in ("in_x", x), ("in_y", y):
        if name in found:
            gradients.add(side, found[name])
    return gradients.attach(found["value"]), not found["left"]


def anneal(
    problem: SinkhornProblem, start: Pair, epsilon: Tensor, hottest: Tensor, schedule: Schedule, tick: Tick
) -> FixedPoint | None:
    """For factored and stored costs and the Euclidean one."""
    if not problem.backend.has_core or (cost := computable(problem.cost)) is None:
        return None
    ticked = 0

    def report(count: int) -> None:
        nonlocal ticked
        tick(count - ticked)
        ticked = count

    stores = problem.a.shape[-1] * problem.b.shape[-1] <= _most_entries(epsilon.numel())
    found = run(
        "sinkhorn_anneal", epsilon.dtype, report, cost=cost, problem=problem, start=start, epsilon=epsilon,
        hottest=hottest, schedule=schedule, stores=stores,
    )  # fmt: skip
    f, g, taken = map(found.pop, ("f", "g", "taken"))
    report(taken if problem.options.may_sync else schedule.budget)
    return FixedPoint(f, g, epsilon, Sweep(**found), ticked)
