"""How every baseline starts and ends."""

from torch import Tensor

from torch_lot._backends.choice import TORCH
from torch_lot._call.inputs import Inputs, plan_shape, prepare
from torch_lot._call.method import checked_clouds
from torch_lot._call.stages import loss_value, reported
from torch_lot._call.term import Term
from torch_lot._runtime.checks import as_integer, as_number
from torch_lot.costs.adapted import Sources
from torch_lot.costs.on_points import CostFunction
from torch_lot.sinkhorn.options import SinkhornOptions
from torch_lot.solution import Solution


def checked(
    cost: CostFunction,
    x: Tensor,
    y: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    rank: int,
    epsilon: float,
    seed: int,
    tol: float,
    max_iter: int,
) -> tuple[Inputs, SinkhornOptions]:
    as_integer("rank", rank)
    as_integer("seed", seed, least=0)
    options = SinkhornOptions(
        epsilon=as_number("epsilon", epsilon), tol=as_number("tol", tol), max_iter=max_iter, backend="torch"
    )
    sources: Sources = {(0, 1): checked_clouds(cost, x, y, debias=True)}
    (inputs,) = prepare(sources, (a, b), plan_shape(sources, (a, b), options), options, TORCH)
    return inputs._replace(may_widen=False), options


def finished(solution: Solution, residual: Tensor, inputs: Inputs, options: SinkhornOptions, name: str) -> Solution:
    """`solution` as the caller gets it, after a warning if it did not converge."""
    term = Term(solution.value, solution.converged, residual, lambda gradients, scale: None)
    return reported(solution, loss_value(term, inputs, inputs.a.shares.dtype, options, name), solution.converged)
