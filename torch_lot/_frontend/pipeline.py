"""Each call from its arguments to its result: check, choose where to solve, solve, debias, report."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends import choice
from torch_lot._frontend import hosting
from torch_lot._frontend.checks import working_dtype
from torch_lot._frontend.clouds import Clouds, points_of
from torch_lot._frontend.inputs import Inputs, check_operator, check_weights, prepare
from torch_lot._frontend.loss_options import LowRankLossOptions, SinkhornLossOptions, pool_of
from torch_lot._frontend.options import SolverOptions
from torch_lot._frontend.outcome import Wanted, loss_value, reported, solving
from torch_lot._frontend.second_order import SecondOrder
from torch_lot._frontend.sinkhorn_call import SINKHORN, SinkhornCall
from torch_lot._frontend.widening import in_enough_precision
from torch_lot._runtime.autograd import under_torch_func, wants_gradient
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot._runtime.precision import full_precision
from torch_lot.costs import ground, user_gradients
from torch_lot.costs.dense import DenseCost
from torch_lot.costs.lazy import LazyCost
from torch_lot.costs.norms import SQUARED
from torch_lot.costs.operator import CostOperator
from torch_lot.solution import Solution
from torch_lot.solvers.gaussians.value import GaussianPairs
from torch_lot.solvers.low_rank import solve as low_rank
from torch_lot.solvers.low_rank.debiasing import debiased
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.sinkhorn.solve import SinkhornOptions
from torch_lot.solvers.term import Term, Tick, unseen

LOW_RANK = "Low-rank OT"


@torch.compiler.disable
def low_rank_on_clouds(
    x: Tensor,
    y: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    keywords: dict[str, Any],
    wanted: Wanted,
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

    def terms(inputs: Inputs, tick: Tick) -> tuple[Term, Callable[[], Solution]]:
        clouds = Clouds.of(inputs)
        if options.cost_rank is not None:
            clouds = clouds.sketched(options.cost_rank, options.seed, options.debias)
        result = low_rank.solve(clouds.cross(), _starting_beside(inputs, options), tick)
        if options.moments == 2:
            gaussians = GaussianPairs(result)
            return gaussians.term(), lambda: result.solution(clouds.cost, clouds.tensors, gaussians.maps())
        term = debiased(result, clouds.own, ground.is_negative_type(clouds.cost)) if options.debias else result.term
        return term, lambda: result.solution(clouds.cost, clouds.tensors)

    solve = partial(_low_rank_result, terms, options, wanted)
    return _solved(solve, points, a, b, shape, options, work, LOW_RANK, pool)


def low_rank_on_operator(cost: CostOperator, a: Tensor | None, b: Tensor | None, options: LowRankOptions) -> Solution:
    shape = _checked_operator(cost, a, b, options)
    options.check_init(shape, cost.device)
    work = hosting.pass_size(shape, _width(cost), None if cost.factored is None else options.rank)

    def terms(inputs: Inputs, tick: Tick) -> tuple[Term, Callable[[], Solution]]:
        result = low_rank.solve(inputs, _starting_beside(inputs, options), tick)
        return result.term, result.solution

    return _solved(partial(_low_rank_result, terms, options, "solution"), cost, a, b, shape, options, work, LOW_RANK)


def _low_rank_result(
    terms: Callable[[Inputs, Tick], tuple[Term, Callable[[], Solution]]],
    options: LowRankOptions,
    wanted: Wanted,
    inputs: Inputs,
    tick: Tick,
) -> Any:
    """`terms` solves, and gives the objective and what builds its solution."""
    second = SecondOrder(inputs, options, options.second_order_obstacle(), "in the weights of a low-rank loss")
    # That makes each tensor call cheaper. It suits a solve that records no graph and hands on no tensor.
    with torch.inference_mode() if wanted == "value" and _records_no_graph(inputs) else nullcontext():
        term, solution = terms(second.inputs, tick)
    value = second.attach(loss_value(term, inputs, options, LOW_RANK), lambda again: terms(again, unseen)[0])
    return value if wanted == "value" else reported(solution(), value, term.converged)


def _records_no_graph(inputs: Inputs) -> bool:
    is_plain = inputs.backend is choice.NATIVE and inputs.pool.group is None and not under_torch_func()
    return is_plain and inputs.cost.norm == SQUARED and not (inputs.a.needs_gradient or inputs.b.needs_gradient)


@torch.compiler.disable
def sinkhorn_on_clouds(
    x: Tensor,
    y: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    keywords: dict[str, Any],
    wanted: Wanted,
) -> Any:
    options = SinkhornLossOptions.from_keywords(**keywords)
    points, shape = _checked_clouds(x, y, a, b, options)

    def problems(inputs: Inputs) -> list[Inputs]:
        clouds = Clouds.of(inputs)
        return [clouds.cross(), *(clouds.own(side) for side in (0, 1) if options.debias)]

    call = SinkhornCall(problems, options, wanted, has_clouds=True)
    return _solved(call.result, points, a, b, shape, options, hosting.pass_size(shape, x.shape[-1]), SINKHORN)


@torch.compiler.disable
def sinkhorn_on_matrices(
    matrices: list[Tensor], a: Tensor | None, b: Tensor | None, keywords: dict[str, Any], wanted: Wanted
) -> Any:
    """As `sinkhorn_on_clouds`, from the costs between the clouds and, to debias, those within each."""
    options, (cost, *within) = SinkhornLossOptions.from_keywords(**keywords), map(DenseCost, matrices)
    shape = _checked_operator(cost, a, b, options)

    def problems(inputs: Inputs) -> list[Inputs]:
        found, like = [inputs], inputs.a.shares
        for own, given in zip(within, (inputs.a.given, inputs.b.given), strict=False):
            own = own.map(lambda matrix: matrix.to(like).expand(*shape[:-2], -1, -1))
            found.append(prepare(own, given, given, check_weights(own, given, given, options), options, inputs.backend))
        return found

    call = SinkhornCall(problems, options, wanted, obstacle="with a cost function that takes only whole clouds")
    return _solved(call.result, cost, a, b, shape, options, hosting.pass_size(shape, 1), SINKHORN)


def sinkhorn_on_operator(
    cost: CostOperator, a: Tensor | None, b: Tensor | None, options: SinkhornOptions, wanted: Wanted
) -> Solution:
    shape, call = _checked_operator(cost, a, b, options), SinkhornCall(lambda inputs: [inputs], options, wanted)
    return _solved(call.result, cost, a, b, shape, options, hosting.pass_size(shape, _width(cost)), SINKHORN)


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
    check_operator("cost", cost)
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
        if cost.calls_user:
            # The first call is in the caller's grad mode, since `parametrize.cached()` keeps what it computes.
            user_gradients.learns(inputs.cost)
        found = in_enough_precision(lambda clean: solve(clean, tick), inputs, options)
    return found if cost.device == device else hosting.moved(found, device)


def _starting_beside(inputs: Inputs, options: LowRankOptions) -> LowRankOptions:
    """The options, with an earlier solution on the device of `inputs`."""
    if not isinstance(options.init, Solution) or options.init.value.device == inputs.valid.device:
        return options
    return replace(options, init=hosting.moved(options.init, inputs.valid.device))
