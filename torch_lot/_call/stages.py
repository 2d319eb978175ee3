"""A solve in stages, for whatever no backend takes in one step: clean the inputs, solve, debias and report."""

import copy
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_lot._backends import choice
from torch_lot._backends.choice import Backend
from torch_lot._call.inputs import Inputs, Weights, in_float64, plan_shape, prepare
from torch_lot._call.method import Method, parsed, sharing_errors
from torch_lot._call.options import SolverOptions
from torch_lot._call.term import NeedsFloat64, Term, progress_of, unseen
from torch_lot._runtime.autograd import Gradients, first_order_only, refusal, wants_gradient
from torch_lot._runtime.checks import check_flag, working_dtype
from torch_lot._runtime.curvature import Curvature, with_constant_gradient, with_curvature
from torch_lot._runtime.device import converted, keep_tiles_in_heap, widest_float
from torch_lot._runtime.pool import pool_of
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.records import Pair
from torch_lot._runtime.storing import Stored
from torch_lot._runtime.torch_private import uncompiled, under_torch_func
from torch_lot.costs import user_gradients
from torch_lot.costs.adapted import Adapted, Source, Sources, adapted, as_operator
from torch_lot.costs.operators import SquaredDistances
from torch_lot.costs.tuning import SAME
from torch_lot.costs.user_gradients import Substitution, leaves_of
from torch_lot.solution import Solution, warn


class Outcome(NamedTuple):
    """`solved` is the method's own result, on the device that it ran on."""

    value: Tensor
    solution: Solution | None
    solved: Any


def run(
    method: Method,
    operands: Sequence[Any],
    weights: Sequence[Tensor | None],
    with_plan: bool = False,
    differentiable: bool = False,
) -> Outcome:
    """A compiler must not trace this."""
    # Check.
    pool = pool_of(method.process_group, operands[0])
    with pool.sharing_errors():
        sources = method.sources(*operands)
        shape, tensors = plan_shape(sources, weights, method), _tensors_of(sources)
        device, dtype = tensors[0].device, working_dtype(*tensors)
        method.check(sources, shape, device)
    if pool.group is not None:
        pool.agree(_shared_facts(method, shape, tensors, weights))

    # Place. A group's collectives may need the device that the tensors came on.
    backend, place = choice.choose(method.backend, (*tensors, *weights), device), device
    if pool.group is None and method.backend == "native" and device.type != "cpu":
        sources = {sides: on_host(source) for sides, source in sources.items()}
        place, weights = torch.device("cpu"), [None if side is None else side.cpu() for side in weights]
        backend = choice.choose("auto", [*_tensors_of(sources), *weights], place)

    keep_tiles_in_heap()
    with full_precision(device, place, whole=True), progress_of(method.TITLE, method.progress) as tick:
        # Solve and debias. A problem that float32 cannot hold is solved again.
        problems = prepare(sources, weights, shape, method, backend, pool)
        while True:
            try:
                second = SecondOrder(problems[0], method)
                solved = method.solve([second.inputs, *problems[1:]], tick)
                term = method.term(solved)
                break
            except NeedsFloat64:
                problems = [in_float64(inputs) for inputs in problems]

        # Report.
        solution = None
        if with_plan:
            live = problems[0] if differentiable and torch.is_grad_enabled() else None
            solution, term = method.solution(solved, term, live)
        value = second.attach(loss_value(term, problems[0], dtype, method, method.TITLE))
        solution = solution and reported(solution, value, term.converged)
    if place != device:
        value, solution = moved((value, solution), device)
    return Outcome(value if solution is None else solution.value, solution, solved)


@uncompiled
def solution_of(
    kind: type[Method],
    keywords: dict[str, Any],
    operands: Sequence[Any],
    weights: Sequence[Tensor | None],
    differentiable: bool = False,
) -> Solution:
    check_flag("differentiable", differentiable)
    with sharing_errors(keywords.get("process_group"), operands[0]):
        method = parsed(kind, keywords)
    solution = run(method, operands, weights, True, differentiable).solution
    assert solution is not None
    return solution


def _tensors_of(sources: Sources) -> list[Tensor]:
    return [each for cost in sources.values() for each in cost.tensors]


def _shared_facts(
    method: Method, shape: torch.Size, clouds: list[Tensor], weights: Sequence[Tensor | None]
) -> dict[str, Any]:
    """All that decides which sums the processes of a group exchange, and when."""
    options = {
        each.name: getattr(method, each.name)
        for each in fields(method)
        if each.name not in ("process_group", "progress")
    }
    return {name: "a Solution" if isinstance(value, Solution) else repr(value) for name, value in options.items()} | {
        "the batch shape": tuple(shape[:-2]),
        "the dimension of x and y": clouds[0].shape[-1],
        "the dtype of x and y": str(working_dtype(*clouds)),
        "whether a and b are given and need gradients": [
            None if side is None else wants_gradient(side) for side in weights
        ],
    }


_CHANGED = refusal("through a cost function that has changed since forward, or that hides its parameters from torch")
_MAPPED = refusal("under vmap of a graph that was made outside it. Use torch.func for the whole derivative")


class SecondOrder:
    """Solve on `inputs`, and then `attach` the value's second derivatives, or a refusal of them."""

    def __init__(self, inputs: Inputs, method: Method) -> None:
        self._given = self.inputs = inputs
        self._method, self._obstacle = method, method.second_order_obstacle()
        self._learnt: list[Tensor] = []
        if self._obstacle is not None or not torch.is_grad_enabled():
            return
        if under_torch_func():
            self._obstacle = "under torch.func with solve, init, a solver on a cost operator or your own cost"
        elif inputs.cost.calls_user and user_gradients.learns(inputs.cost):
            self._learnt = user_gradients.learnt_tensors(inputs.cost)
            self._obstacle = "through a batch under a cost that is being learnt" if inputs.valid.ndim else None
        # The gradients in the weights, and under the squared cost, are constants as they are.
        if self._obstacle is None and not isinstance(inputs.cost, SquaredDistances):
            self.inputs = inputs.over(inputs.source.map(with_constant_gradient))

    def attach(self, value: Tensor) -> Tensor:
        if not value.requires_grad:
            return value
        if self._obstacle is not None:
            return first_order_only(value, self._obstacle)
        (_, a, b, *rest, _), source, method = self._given, self._given.source, self._method
        # The graph frees the tensors that it saves, but not those that the model holds.
        tensors = [a.given, b.given, a.shares, b.shares, value.detach(), *source.tensors, *self._learnt]
        model = partial(_model, method, source.over(), (a.total, b.total), rest, self._learnt)
        refusals = _refusal_for(a, method), _refusal_for(b, method), *[None] * (len(tensors) - 2)
        return with_curvature(value, Curvature(model, tuple(map(wants_gradient, tensors)), refusals), tensors)


def _refusal_for(weights: Weights, method: Method) -> str | None:
    if not weights.needs_gradient:
        return None
    obstacle = method.WEIGHTS_OBSTACLE
    if obstacle is None and weights.empty is not None and (not method.may_sync or weights.empty.mask.any()):
        obstacle = "in weights that are 0 at a finite point, or that may be, under tol=None"
    return obstacle and refusal(obstacle)


def _model(
    method: Method, blank: Source, totals: Pair, rest: list[Any], learnt: list[Tensor], *tensors: Tensor
) -> Tensor:
    """`rest` has the fields of the `Inputs` from `valid` on, but for the clouds."""
    given_a, given_b, shares_a, shares_b, value, *others = tensors
    if value.shape != rest[0].shape:
        raise RuntimeError(_MAPPED)
    source, parameters = blank.over(*others[: len(others) - len(learnt)]), others[len(others) - len(learnt) :]
    if learnt:
        source = adapted(source, substitution=Substitution([*map(id, learnt)], parameters))
    a, b = Weights(shares_a, totals[0], given_a), Weights(shares_b, totals[1], given_b)
    inputs = Inputs(as_operator(source), a, b, *rest).over(source)
    term = method.term(method.solve([inputs], unseen))
    if source.calls_user:
        has_same_leaves = {*map(id, leaves_of(user_gradients.corner(inputs.cost)))} == {*map(id, parameters)}
        if not has_same_leaves or ((term.value.to(value.dtype) - value).abs() > SAME * value.abs()).any():
            raise RuntimeError(_CHANGED)
    return term.model()


def loss_value(term: Term, inputs: Inputs, dtype: torch.dtype, options: SolverOptions, solver: str) -> Tensor:
    """The differentiable value, with NaN for the items that were not finite. Warns once about the rest."""
    value, gradients = term.value.to(dtype), Gradients()
    valid = inputs.valid & (value.abs() < torch.inf)
    for fault in term.faults:  # a plan that cannot avoid a forbidden pair does cost infinity
        valid = valid | (inputs.valid & fault.items & (value == torch.inf))
    is_clean = options.may_sync and bool((valid & term.converged).all())
    if options.may_sync and not is_clean and (missed := valid & ~term.converged).any():
        causes = [f"{solver} {fault.cause}" for fault in term.faults if (fault.items & missed).any()]
        residual = term.residual.nan_to_num(0, torch.inf).where(missed, 0).max().item()
        warn(
            causes[0]
            if causes
            else f"{solver} did not converge in max_iter={options.budget} iterations: residual {residual:.0e}, "
            f"tolerance tol={options.tolerance:g}. Raise max_iter, tol or epsilon, or pass float64 inputs."
        )
    if torch.is_grad_enabled():
        term.differentiate(gradients, inputs.pool.size)  # DistributedDataParallel divides by the number of processes
    return gradients.attach(value, None if is_clean else valid)


def reported(solution: Solution, value: Tensor, converged: Tensor) -> Solution:
    """A solver's `solution` with the loss's `value`, and NaN wherever that has it."""
    valid = ~value.isnan()
    return replace(
        solution,
        value=value,
        transport_cost=solution.transport_cost.to(value.dtype).where(valid, torch.nan),
        plan=solution.plan.spoiled(valid).reporting_in(value.dtype),
        epsilon=solution.epsilon.to(value.dtype),
        history=solution.history and {name: rows.to(value.dtype) for name, rows in solution.history.items()},
        converged=converged & valid,
        marginal_error=solution.marginal_error.to(value.dtype).where(valid, torch.nan),
    )


_Thing = TypeVar("_Thing")


def on_host(source: Source) -> Source:
    """The same cost over copies in host memory. Gradients flow back through the copy."""
    return adapted(source.map(Tensor.cpu), device=source.tensors[0].device)


def moved(thing: _Thing, device: torch.device) -> _Thing:
    """A solution, or a part of one, with its tensors on `device`. A user's cost is left as it is."""
    found: Any = thing
    if isinstance(thing, Tensor):
        found = converted(thing, device, widest_float(device) if thing.dtype == torch.float64 else thing.dtype)
    elif isinstance(thing, Adapted):
        found = replace(thing, device=None)
    elif isinstance(thing, Backend):
        found = choice.choose("auto", (), device)
    elif isinstance(thing, tuple):
        found = tuple(moved(part, device) for part in thing)
    elif isinstance(thing, dict):
        found = {name: moved(part, device) for name, part in thing.items()}
    elif isinstance(thing, Stored) and not isinstance(thing, nn.Module):
        found = copy.copy(thing)
        vars(found).update(moved(vars(found), device))
    return found
