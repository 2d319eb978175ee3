"""How every baseline starts and ends."""

from torch import Tensor

from torch_lot._backends.choice import TORCH
from torch_lot._frontend.checks import as_integer, as_number
from torch_lot._frontend.clouds import Clouds, points_of
from torch_lot._frontend.inputs import Inputs, check_weights, prepare
from torch_lot._frontend.outcome import loss_value, reported
from torch_lot.costs.lazy import CostFunction
from torch_lot.solution import Solution
from torch_lot.solvers.sinkhorn.solve import SinkhornOptions
from torch_lot.solvers.term import Term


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
) -> tuple[Clouds, SinkhornOptions]:
    as_integer("rank", rank)
    as_integer("seed", seed, least=0)
    options = SinkhornOptions(
        epsilon=as_number("epsilon", epsilon), tol=as_number("tol", tol), max_iter=max_iter, backend="torch"
    )
    points = points_of(cost, x, y, debias=True)
    return Clouds.of(prepare(points, a, b, check_weights(points, a, b, options), options, TORCH)), options


def finished(solution: Solution, residual: Tensor, inputs: Inputs, options: SinkhornOptions, name: str) -> Solution:
    """`solution` as the caller gets it, after a warning if it did not converge."""
    term = Term(solution.value, solution.converged, (residual,), lambda gradients, scale: None)
    return reported(solution, loss_value(term, inputs, options, name), solution.converged)
