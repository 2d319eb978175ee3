"""With a component for each point of one side, the best plan is exact OT, and needs no descent.

Only the compiled core has an exact solver, which is sequential. Without it the descent finds the same plan.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lot._runtime.numbers import Number, as_constant
from torch_lot.solvers.inputs import Inputs
from torch_lot.solvers.low_rank import tuning
from torch_lot.solvers.low_rank.clustering import block_spread
from torch_lot.solvers.low_rank.descent import Descent
from torch_lot.solvers.low_rank.factor import Factor
from torch_lot.solvers.low_rank.pairing import Factors
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.run import Run
from torch_lot.solvers.low_rank.starts import means_of
from torch_lot.solvers.low_rank.walk import Components, starting_iterate
from torch_lot.solvers.term import Tick


def exact_shares(costs: Tensor, a: Tensor, b: Tensor, rank: int) -> tuple[Tensor, ...]:
    """Exact OT on a block: both sides' shares, the multipliers, and whether each batch item was solved.

    This is the one pass with no version in torch. Callers first ask whether their backend has it.
    """
    raise NotImplementedError("exact OT needs the compiled core")


def exact_items(problem: LowRankProblem) -> Tensor | bool:
    """Whether each batch item is solved exactly: one answer for all, or a mask."""
    options, larger = problem.options, max(problem.counts)
    if exact_shares not in problem.backend or problem.pool.group is not None or not options.may_skip_descent:
        return False
    if problem.rank * larger**2 > tuning.EXACT_WORK or min(problem.counts) * larger > tuning.EXACT_ENTRIES:
        return False
    if problem.alive is None:
        return problem.rank == min(problem.counts)
    x, y = (side.weights.count_nonzero(-1)[..., None] for side in problem.sides)
    mask = x.minimum(y) <= problem.rank
    return True if mask.all() else mask if mask.any() else False


def solve_exactly(
    inputs: Inputs, problem: LowRankProblem, items: Tensor | bool, doomed: Number, tick: Tick
) -> tuple[Run, Descent, Factors]:
    """The result means nothing for the other batch `items`."""
    backend, costs, (a, b) = problem.backend, problem.dense_cost(), (side.weights for side in problem.sides)
    shares_x, shares_y, multipliers, is_solved = backend[exact_shares](
        costs, a.where(items, _one_point(a)) if isinstance(items, Tensor) else a, b, problem.rank
    )
    run, q = Run(problem.options, backend[block_spread](costs, a, b), doomed, tick), shares_x * a
    run.fit_to(inputs, run.spreads, problem.fine)
    run.count()
    means, g = means_of(problem, (q, shares_y * b)), q.sum(-1, keepdim=True)
    iterate = starting_iterate(problem, Components(None, means, g, multipliers), run.spreads)
    # Unseen points are placed by a softmax of this sharpness.
    iterate = iterate._replace(point=iterate.point._replace(sharpness=(run.precision * run.spreads).reciprocal()))
    zero = as_constant(0.0, run.spread)
    factors = Factor((shares_x,), a, solved_on=backend), Factor((shares_y,), b, solved_on=backend)
    return run, Descent(iterate, zero, run.numbers(is_solved)[0], zero), factors


def _one_point(like: Tensor) -> Tensor:
    return pad(torch.ones_like(like[..., :1]), (0, like.shape[-1] - 1))
