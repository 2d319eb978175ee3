"""Each call from its arguments to its result: check, choose where to solve, solve, debias, report."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
from torch_lot._runtime.autograd import wants_gradient
from torch_lot._runtime.device import full_precision
from torch_lot._runtime.pool import ALONE, Pool
from torch_lot.costs import ground
from torch_lot.costs.lazy import LazyCost
from torch_lot.costs.operator import CostOperator
from torch_lot.solution import Solution
from torch_lot.solvers.low_rank import solve as low_rank
from torch_lot.solvers.low_rank.debiasing import debiased
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.sinkhorn import solve as sinkhorn
from torch_lot.solvers.term import Tick

LOW_RANK, SINKHORN = "Low-rank OT", "Sinkhorn"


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
    with _placed(points, a, b, shape, options, work, LOW_RANK, pool) as (inputs, tick):
        clouds = Clouds.of(inputs)
        if options.cost_rank is not None:
            clouds = clouds.sketched(options.cost_rank, options.seed, options.debias)
        result = low_rank.solve(clouds.cross(), _starting_beside(inputs, options), tick)
        term = debiased(result, clouds.own, ground.is_negative_type(clouds.cost)) if options.debias else result.term
        found: Any = loss_value(term, inputs, options, LOW_RANK)
        if wanted == "solution":
            found = reported(result.solution(clouds.cost, clouds.tensors), found, term.converged)
    return _returned(found, inputs, x.device)


@torch.compiler.disable
def sinkhorn_on_clouds(
    x: Tensor,
    y: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    keywords: dict[str, Any],
    wanted: Literal["value", "solution", "potentials"],
) -> Any:
    """With "potentials", the value and then its dual potentials."""
    options = SinkhornLossOptions.from_keywords(**keywords)
    points, shape = _checked_clouds(x, y, a, b, options)
    with _placed(points, a, b, shape, options, hosting.pass_size(shape, x.shape[-1]), SINKHORN) as (inputs, tick):
        clouds = Clouds.of(inputs)
        if options.debias:
            three = [clouds.cross(), clouds.own(0), clouds.own(1)]
            term, (result, *own) = sinkhorn.solve_debiased(three, options, ground.is_negative_type(clouds.cost), tick)
        else:
            result, own = sinkhorn.solve(clouds.cross(), options, tick), []
            term = result.term()
        found: Any = loss_value(term, inputs, options, SINKHORN)
        if wanted == "solution":
            found = reported(result.solution(), found, term.converged)
        elif wanted == "potentials":
            found = found, *(f - own[side].potentials[side] if own else f for side, f in enumerate(result.potentials))
    return _returned(found, inputs, x.device)


def low_rank_on_operator(cost: CostOperator, a: Tensor | None, b: Tensor | None, options: LowRankOptions) -> Solution:
    shape = _checked_operator(cost, a, b, options)
    options.check_init(shape, cost.device)
    work = hosting.pass_size(shape, _width(cost), None if cost.factored is None else options.rank)
    with _placed(cost, a, b, shape, options, work, LOW_RANK) as (inputs, tick):
        result = low_rank.solve(inputs, _starting_beside(inputs, options), tick)
        value = loss_value(result.term, inputs, options, LOW_RANK)
        return _returned(reported(result.solution(), value, result.term.converged), inputs, cost.device)


def sinkhorn_on_operator(
    cost: CostOperator, a: Tensor | None, b: Tensor | None, options: sinkhorn.SinkhornOptions
) -> Solution:
    shape = _checked_operator(cost, a, b, options)
    with _placed(cost, a, b, shape, options, hosting.pass_size(shape, _width(cost)), SINKHORN) as (inputs, tick):
        result = sinkhorn.solve(inputs, options, tick)
        term = result.term()
        value = loss_value(term, inputs, options, SINKHORN)
        return _returned(reported(result.solution(), value, term.converged), inputs, cost.device)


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


@contextmanager
def _placed(
    cost: CostOperator,
    a: Tensor | None,
    b: Tensor | None,
    shape: torch.Size,
    options: SolverOptions,
    work: int,
    solver: str,
    pool: Pool = ALONE,
) -> Iterator[tuple[Inputs, Tick]]:
    """Clean inputs on the device that will solve them, within the setting that a solve runs in."""
    with solving(cost.device, options, solver) as tick, ExitStack() as stack:
        backend = choice.choose(options.backend, cost.tensors[0], options.reads_host)
        # A group's collectives may need the device that the tensors came on.
        if (
            backend.on_host is not None
            and pool.group is None
            and (options.backend == "native" or work <= hosting.SMALL)
        ):
            cost, backend = hosting.on_host(cost), backend.on_host
            a, b = (None if side is None else side.cpu() for side in (a, b))
            stack.enter_context(full_precision(cost.device))
        yield prepare(cost, a, b, shape, options, backend, pool), tick


def _starting_beside(inputs: Inputs, options: LowRankOptions) -> LowRankOptions:
    """The options, with an earlier solution on the device of `inputs`."""
    if not isinstance(options.init, Solution) or options.init.value.device == inputs.valid.device:
        return options
    return replace(options, init=hosting.moved(options.init, inputs.valid.device))


def _returned(found: Any, inputs: Inputs, device: torch.device) -> Any:
    return found if inputs.valid.device == device else hosting.moved(found, device)
