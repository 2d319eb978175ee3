"""The solver in the compiled core, whose source is in `core/`."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_lot._backends.library import run
from torch_lot._call.inputs import Inputs
from torch_lot._runtime.autograd import Gradients, Scale, wants_gradient
from torch_lot._runtime.device import fits_whole
from torch_lot._runtime.sampling import key_offset, level_offset
from torch_lot.costs.ground import is_factored
from torch_lot.costs.operators import FactoredCost
from torch_lot.costs.passes import Computable, computable, multiplied_out
from torch_lot.low_rank import tuning
from torch_lot.low_rank.factor import Factor, Factors, Logits
from torch_lot.low_rank.kmeans import tries_at
from torch_lot.low_rank.problem import Problem, annealing_size, start_size
from torch_lot.low_rank.reference import Descent
from torch_lot.low_rank.start import Start

Divergence = tuple[Tensor, Callable[[Gradients, Scale], None]]


def takes(problem: Problem) -> bool:
    """Factored and stored costs and the Euclidean one, on one process."""
    is_computable = problem.cost is None or (not problem.cost.is_factored and computable(problem.cost) is not None)
    return problem.backend.has_core and is_computable and problem.pool.group is None and not problem.options.history


def solve(
    inputs: Inputs,
    problem: Problem,
    start: Start | None,
    debias: bool,
    wanted: list[bool],
    show: Callable[[Tensor], None],
) -> tuple[Callable[[], Factors], Descent, Divergence | None]:
    """The self terms are solved too if they are k-means on the cross term's features."""
    options, cost, rank, (n, m) = problem.options, inputs.cost, problem.rank, problem.counts
    debias = debias and inputs.clouds is not None and is_factored(inputs.clouds.function) and not options.is_smooth
    width = None if problem.x.features is None else problem.x.features.shape[-2]
    is_small = rank * max(n, m) ** 2 <= tuning.EXACT_WORK and n * m <= tuning.EXACT_ENTRIES
    may_be_exact = options.may_skip_descent and is_small and (rank == min(n, m) or _is_padded(inputs))
    entries = problem.cost and computable(problem.cost)
    entries = _matrix_of(problem) if entries is None and start is None else entries
    is_dense = may_be_exact or entries is not None
    found = run(
        "solve_low_rank",
        problem.x.weights.dtype,
        (lambda steps: show(torch.tensor(steps))) if options.progress else None,
        problem=problem,
        cost=entries,
        start=start,
        annealing=(annealing_size(rank, width, max(n, m)), level_offset(options.seed + 1)),
        starts=[_start_options(each, options.seed) for each in (rank, min(options.rank, n), min(options.rank, m))],
        may_be_exact=may_be_exact,
        clouds=cost.map(Tensor.detach) if debias else None,
        wanted=wanted,
    )
    descent = Descent(found["multipliers"], *found["numbers"].split(1, -1), *found["flags"].split(1, -1))

    def factors() -> Factors:
        x, y = (
            Factor.from_logits(
                Logits(None if is_dense else side.features, found[f"field_{name}"], bias, correction),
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


def _start_options(rank: int, seed: int) -> tuple[int, ...]:
    """For the cross term or a self term: its sample's size and key, and its clustering's rank, tries and key."""
    return start_size(rank), level_offset(seed), rank, tries_at(rank), key_offset(seed)


def _is_padded(inputs: Inputs) -> bool:
    return any(side.given is not None for side in inputs.weights)


def _matrix_of(problem: Problem) -> Computable | None:
    """The cost's entries, if a whole descent on them takes fewer multiply-adds than one on the features."""
    (n, m), left, right = problem.counts, problem.x.features, problem.y.features
    assert left is not None and right is not None
    width, products = left.shape[-2], 2 * problem.rank * problem.options.FIXED_BUDGET
    if n * m * (width + products) >= (n + m) * width * products or not fits_whole(torch.Size((*left.shape[:-2], n, m))):
        return None
    return Computable(multiplied_out(FactoredCost.unchecked(left.mT, right.mT), backend=problem.backend))
