"""Each call from its arguments to its result: check, choose where to solve, solve, debias, report."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from torch_lot._backends import choice
from torch_lot._frontend import hosting
from torch_lot._frontend.checks import working_dtype
from torch_lot._frontend.clouds import Clouds, points_of
from torch_lot._frontend.inputs import Inputs, check_weights, prepare
from torch_lot._frontend.loss_options import LowRankLossOptions, SinkhornLossOptions, pool_of
from torch_lot._frontend.options import SolverOptions
from torch_lot._frontend.outcome import loss_value, reported, solving
from torch_lot._frontend.widening import in_enough_precision
from torch_lot._runtime.autograd import wants_gradient
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.precision import full_precision
from torch_lot.costs import ground, user_gradients
from torch_lot.costs.dense import DenseCost
from torch_lot.costs.lazy import LazyCost
from torch_lot.costs.operator import CostOperator
from torch_lot.solution import Solution
from torch_lot.solvers.gaussians.value import GaussianPairs
from torch_lot.solvers.low_rank import solve as low_rank
from torch_lot.solvers.low_rank.debiasing import debiased
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.sinkhorn import solve as sinkhorn
from torch_lot.solvers.sinkhorn.value import SinkhornResult
from torch_lot.solvers.term import Term, Tick

LOW_RANK, SINKHORN = "Low-rank OT", "Sinkhorn"
Wanted = Literal["value", "solution", "potentials"]


@torch.compiler.disable
def low_rank_on_clouds(
    x: Tensor,
    y: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    keywords: dict[str, Any],
    wanted: Literal["value", "solution"],
) -> Any:
    pool = pool_of(keywords.get("process_group"))
    with pool.agreement() as facts:
        options = LowRankLossOptions.from_keywords(**keywords)
        points, shape = _checked_clouds(x, y, a, b, options)
        options.check_init(shape, x.device)
        if pool.group is not None:
            facts.update(options.shared_facts())
            facts["the batch shape"], facts["the dimension of x and y"] = tuple(shape[:-2]), x.shape[-1]
            facts["the dtype of x and y"] = str(working_dtype(x, y))
            facts["whether a and b are given and need gradients"] = [
                None if side is None else wants_gradient(side) for side in (a, b)
            ]
    is_linear = ground.is_factored(options.function) or options.cost_rank is not None
    work = hosting.pass_size(shape, x.shape[-1], options.rank if is_linear else None)

    def solve(inputs: Inputs, tick: Tick) -> Any:
        clouds = Clouds.of(inputs)
        if options.cost_rank is not None:
            clouds = clouds.sketched(options.cost_rank, options.seed, options.debias)
        result = low_rank.solve(clouds.cross(), _starting_beside(inputs, options), tick)
        gaussians = GaussianPairs(result) if options.moments == 2 else None
        if gaussians is not None:
            term = gaussians.term()
        else:
            term = debiased(result, clouds.own, ground.is_negative_type(clouds.cost)) if options.debias else result.term
        value = loss_value(term, inputs, options, LOW_RANK)
        if wanted == "value":
            return value
        solution = result.solution(clouds.cost, clouds.tensors, () if gaussians is None else gaussians.maps())
        return reported(solution, value, term.converged)

    return _solved(solve, points, a, b, shape, options, work, LOW_RANK, pool)


@torch.compiler.disable
def sinkhorn_on_clouds(
    x: Tensor,
    y: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    keywords: dict[str, Any],
    wanted: Wanted,
) -> Any:
    """With "potentials", the value and then its dual potentials."""
    options = SinkhornLossOptions.from_keywords(**keywords)
    points, shape = _checked_clouds(x, y, a, b, options)

    def solve(inputs: Inputs, tick: Tick) -> Any:
        clouds = Clouds.of(inputs)
        terms = [clouds.cross(), *(clouds.own(side) for side in (0, 1) if options.debias)]
        return _sinkhorn_loss(terms, options, ground.is_negative_type(clouds.cost), wanted, tick, clouds)

    return _solved(solve, points, a, b, shape, options, hosting.pass_size(shape, x.shape[-1]), SINKHORN)


@torch.compiler.disable
def sinkhorn_on_matrices(
    matrices: list[Tensor], a: Tensor | None, b: Tensor | None, keywords: dict[str, Any], wanted: Wanted
) -> Any:
    """As `sinkhorn_on_clouds`, from the costs between the clouds and, to debias, those within each."""
    options, (cost, *within) = SinkhornLossOptions.from_keywords(**keywords), map(DenseCost, matrices)
    shape = _checked_operator(cost, a, b, options)

    def solve(inputs: Inputs, tick: Tick) -> Any:
        terms, like = [inputs], inputs.a.shares
        for own, given in zip(within, (inputs.a.given, inputs.b.given), strict=False):
            own = own.map(lambda matrix: matrix.to(like).expand(*shape[:-2], -1, -1))
            terms.append(prepare(own, given, given, check_weights(own, given, given, options), options, inputs.backend))
        return _sinkhorn_loss(terms, options, False, wanted, tick)

    return _solved(solve, cost, a, b, shape, options, hosting.pass_size(shape, 1), SINKHORN)


def _sinkhorn_loss(
    terms: list[Inputs],
    options: sinkhorn.SinkhornOptions,
    negative_type: bool,
    wanted: Wanted,
    tick: Tick,
    clouds: Clouds | None = None,
) -> Any:
    """From the cross problem, followed by the two self problems if it is debiased."""
    if len(terms) > 1:
        term, (result, *own) = sinkhorn.solve_debiased(terms, options, negative_type, tick)
    else:
        result, own = sinkhorn.solve(terms[0], options, tick), []
        term = result.term()
    if wanted == "solution":
        return _sinkhorn_solution(result, term, terms[0], options, clouds)
    value = loss_value(term, terms[0], options, SINKHORN)
    if wanted == "value":
        return value
    return value, *(f - own[side].potentials[side] if own else f for side, f in enumerate(result.potentials))


def low_rank_on_operator(cost: CostOperator, a: Tensor | None, b: Tensor | None, options: LowRankOptions) -> Solution:
    shape = _checked_operator(cost, a, b, options)
    options.check_init(shape, cost.device)
    work = hosting.pass_size(shape, _width(cost), None if cost.factored is None else options.rank)

    def solve(inputs: Inputs, tick: Tick) -> Solution:
        result = low_rank.solve(inputs, _starting_beside(inputs, options), tick)
        return reported(result.solution(), loss_value(result.term, inputs, options, LOW_RANK), result.term.converged)

    return _solved(solve, cost, a, b, shape, options, work, LOW_RANK)


def sinkhorn_on_operator(
    cost: CostOperator, a: Tensor | None, b: Tensor | None, options: sinkhorn.SinkhornOptions
) -> Solution:
    shape = _checked_operator(cost, a, b, options)

    def solve(inputs: Inputs, tick: Tick) -> Solution:
        result = sinkhorn.solve(inputs, options, tick)
        return _sinkhorn_solution(result, result.term(), inputs, options)

    return _solved(solve, cost, a, b, shape, options, hosting.pass_size(shape, _width(cost)), SINKHORN)


def _sinkhorn_solution(
    result: SinkhornResult, term: Term, inputs: Inputs, options: SolverOptions, clouds: Clouds | None = None
) -> Solution:
    solution, faults = result.solution() if clouds is None else result.solution(clouds.cost, clouds.tensors)
    term = term.with_faults(faults)
    return reported(solution, loss_value(term, inputs, options, SINKHORN), term.converged)


def _checked_clouds(
    x: Tensor, y: Tensor, a: Tensor | None, b: Tensor | None, options: LowRankLossOptions | SinkhornLossOptions
) -> tuple[LazyCost, torch.Size]:
    points = points_of(options.function, x, y, options.debias)
    shape = check_weights(points, a, b, options)
    if options.backend in ("keops", "native"):
        corners = (cloud[..., :1, :].float() for cloud in (x, y))
        choice.check(options.backend, ground.operator_between(options.function, *corners))
    return points, shape


def _checked_operator(cost: Any, a: Tensor | None, b: Tensor | None, options: SolverOptions) -> torch.Size:
    if not isinstance(cost, CostOperator):
        hint = " Wrap a matrix as DenseCost(C)." if isinstance(cost, Tensor) else ""
        raise TypeError(f"cost must be a DenseCost, FactoredCost or LazyCost, got {type(cost).__name__}.{hint}")
    shape = check_weights(cost, a, b, options)
    choice.check(options.backend, cost)
    return shape


def _width(cost: CostOperator) -> int:
    return 1 if cost.matrix is not None else cost.tensors[0].shape[-1]


def _solved(
    solve: Callable[[Inputs, Tick], Any],
    cost: CostOperator,
    a: Tensor | None,
    b: Tensor | None,
    shape: torch.Size,
    options: SolverOptions,
    work: int,
    solver: str,
    pool: Pool = ALONE,
) -> Any:
    """`solve` on clean inputs, on the device and in the type that suit them. The result is on the caller's device."""
    device = cost.device
    with solving(device, options, solver) as tick, ExitStack() as stack:
        backend = choice.choose(options.backend, cost.tensors[0], options.reads_host)
        # A group's collectives may need the device that the tensors came on.
        if pool.group is None and (host := hosting.host_backend(backend, options, work)) is not None:
            cost, backend = hosting.on_host(cost), host
            a, b = (None if side is None else side.cpu() for side in (a, b))
            stack.enter_context(full_precision(cost.device))
        inputs = prepare(cost, a, b, shape, options, backend, pool)
        if isinstance(cost, LazyCost) and not ground.is_built_in(cost.function):
            # The first call is in the caller's grad mode, since `parametrize.cached()` keeps what it computes.
            user_gradients.learns(inputs.cost)
        found = in_enough_precision(lambda clean: solve(clean, tick), inputs, options)
    return found if cost.device == device else hosting.moved(found, device)


def _starting_beside(inputs: Inputs, options: LowRankOptions) -> LowRankOptions:
    """The options, with an earlier solution on the device of `inputs`."""
    if not isinstance(options.init, Solution) or options.init.value.device == inputs.valid.device:
        return options
    return replace(options, init=hosting.moved(options.init, inputs.valid.device))
