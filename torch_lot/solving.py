"""The solvers as the caller sees them: on a cost operator, with no points and no debiasing."""

from typing import Any

from torch import Tensor

from torch_lot._call.method import options_among
from torch_lot._call.options import DEFAULT_TOL, Rho
from torch_lot._call.stages import solution_of
from torch_lot.costs.operators import CostOperator
from torch_lot.gromov.method import GromovOnOperators
from torch_lot.low_rank.method import LowRankOnOperator
from torch_lot.sinkhorn.method import SinkhornOnOperator
from torch_lot.solution import Solution

__all__ = ["solve_low_rank", "solve_low_rank_gw", "solve_sinkhorn"]


def solve_low_rank(
    cost: CostOperator,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    rank: int,
    epsilon: float = 0.0,
    rho: Rho = None,
    backend: str = "auto",
    tol: float | None = DEFAULT_TOL,
    max_iter: int | None = None,
    seed: int = 0,
    **solver_options: Any,
) -> Solution:
    """Minimise <C, Q diag(1/g) R^T> - epsilon H(Q, R, g) over Q with marginals (a, g) and R with (b, g).

    Args:
        cost: a `DenseCost`, `FactoredCost` or `LazyCost` of shape `(..., n, m)`.
        a, b: weights `(..., n)` and `(..., m)`, uniform by default. Without `rho` each is scaled to sum to 1.
        rank: the number of components, capped at the number of weighted points on either side.
        epsilon: the weight of the entropy of (Q, R, g), in cost units.
        rho: the weight of KL(P 1, a) + KL(P^T 1, b) in place of the marginal constraints: one number, or
            one a side, where None keeps that side's constraint.
        backend: "native" (the compiled core), "triton", "keops", "torch", or "auto", which picks the fastest.
        tol: stop when a full step would gain less than `tol` times a quarter of the objective, or times the centred
            cost if that is less. None spends all of `max_iter` and reads nothing on the host.
        max_iter: the budget of mirror steps; None picks one that suits `tol`.
        seed: fixes the subsamples and the start.
        **solver_options: `init` ("auto", "kmeans", "random", "rank2", or an earlier `Solution`), `progress`,
            `history`, and the paper's variants: `alpha` (the floor on g), `projection` ("newton", "dykstra",
            "ibp"), `fixed_g` (True for uniform, or a tensor), `step` ("adaptive", "theorem", or a number)
            and `stop` ("objective", "delta").

    Returns:
        A `Solution`, with values `(...)` and a plan `(..., n, m)`.

    Example:
        >>> costs = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
        >>> solution = solve_low_rank(DenseCost(costs), rank=2)

    Scetbon, Cuturi and Peyré, Low-Rank Sinkhorn Factorization, 2021. With `rho`: Scetbon, Klein, Palla and
    Cuturi, Unbalanced Low-rank Optimal Transport Solvers, 2023.
    """
    return solution_of(LowRankOnOperator, options_among(locals(), but_for=("cost", "a", "b")), (cost,), (a, b))


def solve_sinkhorn(
    cost: CostOperator,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    epsilon: float | None = None,
    rho: Rho = None,
    backend: str = "auto",
    tol: float | None = DEFAULT_TOL,
    max_iter: int | None = None,
    progress: bool = False,
    differentiable: bool = False,
) -> Solution:
    """Minimise <C, P> + epsilon KL(P, a x b) over plans P with marginals a and b.

    Args:
        cost, a, b, rho, backend: as for `solve_low_rank`.
        epsilon: in cost units. None picks one from the spread of the cost, and the solution reports it.
        tol: stop when the L1 error of the marginals is at most `tol`. None spends all of `max_iter` and
            reads nothing on the host.
        max_iter: the budget of iterations; None picks one that suits `tol`.
        progress: show a progress bar.
        differentiable: let gradients reach the cost and the weights through the plan and `transport_cost` too.

    Returns:
        A `Solution`, with values `(...)` and a plan `(..., n, m)`.

    Example:
        >>> costs = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
        >>> solution = solve_sinkhorn(DenseCost(costs), epsilon=0.1)

    Cuturi, Sinkhorn Distances, 2013.
    """
    options = options_among(locals(), but_for=("cost", "a", "b", "differentiable"))
    return solution_of(SinkhornOnOperator, options, (cost,), (a, b), differentiable)


def solve_low_rank_gw(
    cost_x: CostOperator,
    cost_y: CostOperator,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    rank: int,
    cost: CostOperator | None = None,
    fused: float = 1.0,
    epsilon: float = 0.0,
    rho: Rho = None,
    backend: str = "auto",
    tol: float | None = DEFAULT_TOL,
    max_iter: int | None = None,
    seed: int = 0,
    init: str | Solution = "auto",
    progress: bool = False,
) -> Solution:
    """Minimise sum (A_ik - B_jl)^2 P_ij P_kl + fused <C, P> - epsilon H(Q, R, g), for P = Q diag(1/g) R^T.

    The solution's `transport_cost` is the first two terms.

    Args:
        cost_x, cost_y: A `(..., n, n)` and B `(..., m, m)`, the costs within each space. They may be asymmetric, and
            must be finite.
        cost: C `(..., n, m)`, if there are costs between the spaces too.
        epsilon, rho: as for `solve_low_rank`, but in the units of a squared cost.
        tol: stop when a round gains less than this share of the transport cost.
        max_iter: the budget of mirror steps, over all rounds.
        init: "auto", or an earlier `Solution`.
        a, b, rank, backend, seed, progress: as for `solve_low_rank`.

    Returns:
        A `Solution`, with values `(...)` and a plan `(..., n, m)`.

    Example:
        >>> path = (torch.arange(6.0)[:, None] - torch.arange(6.0)).abs()
        >>> solution = solve_low_rank_gw(DenseCost(path), DenseCost(path[:4, :4]), rank=2)
    """
    options = options_among(locals(), but_for=("cost_x", "cost_y", "cost", "a", "b"))
    return solution_of(GromovOnOperators, options, (cost_x, cost_y, cost), (a, b))
