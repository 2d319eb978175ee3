"""The solver in the compiled core, whose source is in `core/`."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.choice import Backend
from torch_lot._backends.library import run
from torch_lot._call.inputs import Inputs
from torch_lot._runtime.autograd import Gradients, Scale, wants_gradient, with_gradients
from torch_lot._runtime.checks import working_dtype
from torch_lot._runtime.curvature import with_constant_gradient
from torch_lot._runtime.device import fits_whole
from torch_lot._runtime.sampling import key_offset, level_offset
from torch_lot.costs.ground import is_factored, operator_between
from torch_lot.costs.norms import SQUARED
from torch_lot.costs.on_points import CostFunction
from torch_lot.costs.operators import CostOperator, FactoredCost
from torch_lot.costs.passes import Computable, computable, multiplied_out
from torch_lot.low_rank import tuning
from torch_lot.low_rank.factor import Factor, Factors, Logits
from torch_lot.low_rank.kmeans import tries_at
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.low_rank.problem import Problem, Side, annealing_size, start_size
from torch_lot.low_rank.reference import Descent
from torch_lot.low_rank.start import Start

Divergence = tuple[Tensor, Callable[[Gradients, Scale], None]]


def takes(problem: Problem) -> bool:
    """Factored and stored costs and the Euclidean one, on one process."""
    is_computable = problem.cost is None or (not problem.cost.is_factored and computable(problem.cost) is not None)
    return problem.backend.has_core and is_computable and problem.pool.group is None and not problem.options.history


def step(x: Tensor, y: Tensor, function: CostFunction, options: LowRankOptions) -> Tensor | None:
    """The debiased values under the squared or cosine cost, with their gradients attached, for even weights.

    None if some item is not finite, or has a fault even in float64. `solve.py` then names the cause.
    """
    given, counts = working_dtype(x, y), (x.shape[-2], y.shape[-2])
    # The gradient passes through the cosine's normalisation, and must be a constant after it.
    x, y = (x, y) if function == SQUARED else map(with_constant_gradient, (x, y))
    for dtype in dict.fromkeys((given, torch.float64)):
        cost = operator_between(function, *(side.to(dtype).resolve_neg().contiguous() for side in (x, y)))
        a, b = (rows.new_full(rows.shape[:-1], 1 / rows.shape[-2]) for rows in cost.tensors)
        centred = run("centre", dtype, cost=cost, a=a, b=b)
        if not math.isfinite((centred["row"].sum() + centred["column"].sum()).item()):
            return None
        sides = (
            Side(a.unsqueeze(-2), centred["row"].unsqueeze(-2), centred["norms_x"], centred["left"].mT, math.inf),
            Side(b.unsqueeze(-2), centred["column"].unsqueeze(-2), centred["norms_y"], centred["right"].mT, math.inf),
        )
        rank, may_widen = min(options.rank, *counts), dtype != torch.float64
        problem = Problem(*sides, None, counts, rank, options, backend=Backend("native", True), may_widen=may_widen)
        found = _solved(problem, None, cost, [wants_gradient(rows) for rows in cost.tensors])
        values = found["value"].to(given)
        if found["flags"][..., :2].all() and math.isfinite(values.sum().item()):  # converged and resolved
            return with_gradients(values, cost.tensors, [found.get("in_x"), found.get("in_y")], may_be_nan=False)
    return None


def _solved(
    problem: Problem,
    start: Start | None,
    clouds: CostOperator | None,
    wanted: list[bool],
    is_padded: bool = False,
    report: Callable[[int], object] | None = None,
) -> dict[str, Any]:
    """The core's results. With the `clouds`, they include the debiased value and the gradients that are `wanted`."""
    options, rank, (n, m) = problem.options, problem.rank, problem.counts
    width = None if problem.x.features is None else problem.x.features.shape[-2]
    is_small = rank * max(n, m) ** 2 <= tuning.EXACT_WORK and n * m <= tuning.EXACT_ENTRIES
    may_be_exact = options.may_skip_descent and is_small and (rank == min(n, m) or is_padded)
    entries = problem.cost and computable(problem.cost)
    entries = _matrix_of(problem) if entries is None and start is None else entries
    arguments = _draws(options.rank, rank, n, m, width, options.seed) | {"may_be_exact": may_be_exact, "start": start}
    arguments |= {"problem": problem, "cost": entries, "clouds": clouds, "wanted": wanted}
    found = run("solve_low_rank", problem.x.weights.dtype, report, **arguments)
    return found | {"is_dense": may_be_exact or entries is not None}


@lru_cache(maxsize=256)
def _draws(given_rank: int, rank: int, n: int, m: int, width: int | None, seed: int) -> dict[str, Any]:
    """The annealing's sample size and key; and each term's, with its clustering's rank, tries and key."""
    ranks = rank, min(given_rank, n), min(given_rank, m)
    return {
        "annealing": (annealing_size(rank, width, max(n, m)), level_offset(seed + 1)),
        "starts": [(start_size(each), level_offset(seed), each, tries_at(each), key_offset(seed)) for each in ranks],
    }


def solve(
    inputs: Inputs,
    problem: Problem,
    start: Start | None,
    debias: bool,
    wanted: list[bool],
    show: Callable[[Tensor], None],
) -> tuple[Callable[[], Factors], Descent, Divergence | None]:
    """The self terms are solved too if they are k-means on the cross term's features."""
    options, cost, is_padded = problem.options, inputs.cost, any(side.given is not None for side in inputs.weights)
    debias = debias and inputs.clouds is not None and is_factored(inputs.clouds.function) and not options.is_smooth
    report = (lambda steps: show(torch.tensor(steps))) if options.progress else None
    found = _solved(problem, start, cost if debias else None, wanted, is_padded, report)
    descent = Descent(found["multipliers"], *found["numbers"].split(1, -1), *found["flags"].split(1, -1))

    def factors() -> Factors:
        x, y = (
            Factor.from_logits(
                Logits(None if found["is_dense"] else side.features, found[f"field_{name}"], bias, correction),
                found.get(f"masses_{name}", side.weights),
                problem.pool,
                problem.backend,
            )
            for name, side, bias, correction in zip(
                "xy", problem.sides, found["bias"], found["correction"], strict=True
            )
        )
        return x, y

    def differentiate(gradients: Gradients, scale: Scale) -> None:
        for name, rows in zip(("in_x", "in_y"), cost.tensors, strict=True):
            if wants_gradient(rows):
                gradients.add(rows, found[name] if scale == 1 else scale * found[name])

    return factors, descent, (found["value"], differentiate) if debias else None


def _matrix_of(problem: Problem) -> Computable | None:
    """The cost's entries, if a whole descent on them takes fewer multiply-adds than one on the features."""
    (n, m), left, right = problem.counts, problem.x.features, problem.y.features
    assert left is not None and right is not None
    width, products = left.shape[-2], 2 * problem.rank * problem.options.FIXED_BUDGET
    if n * m * (width + products) >= (n + m) * width * products or not fits_whole(torch.Size((*left.shape[:-2], n, m))):
        return None
    return Computable(multiplied_out(FactoredCost.unchecked(left.mT, right.mT), backend=problem.backend))
