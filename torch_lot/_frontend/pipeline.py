"""Every loss and every solver, from its arguments to its result."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._backends import choice
from torch_lot._frontend import hosting
from torch_lot._frontend.cleaning import in_float64, plan_shape, prepare
from torch_lot._frontend.method import Method, parsed
from torch_lot._frontend.outcome import loss_value, progress_of, reported
from torch_lot._frontend.second_order import SecondOrder
from torch_lot._runtime.autograd import wants_gradient
from torch_lot._runtime.checks import check_flag, working_dtype
from torch_lot._runtime.device import keep_tiles_in_heap
from torch_lot._runtime.pool import pool_of
from torch_lot._runtime.precision import full_precision
from torch_lot._runtime.torch_private import uncompiled
from torch_lot.costs.adapted import Sources
from torch_lot.solution import Solution
from torch_lot.solvers.scales import NeedsFloat64


class Outcome(NamedTuple):
    """`solved` is the method's own result, on the device that it ran on."""

    value: Tensor
    solution: Solution | None
    solved: Any


def run(
    kind: type[Method],
    keywords: dict[str, Any],
    operands: Sequence[Any],
    weights: Sequence[Tensor | None],
    with_plan: bool = False,
    differentiable: bool = False,
) -> Outcome:
    """Solve by the method `kind` with these options. A compiler must not trace it."""
    # Check.
    pool = pool_of(keywords.get("process_group") if hasattr(kind, "process_group") else None, operands[0])
    with pool.sharing_errors():
        method = parsed(kind, keywords)
        sources = method.sources(*operands)
        shape, tensors = plan_shape(sources, weights, method), _tensors_of(sources)
        device, dtype = tensors[0].device, working_dtype(*tensors)
        method.check(sources, shape, device)
    if pool.group is not None:
        pool.agree(_shared_facts(method, shape, tensors, weights))

    # Place. A group's collectives may need the device that the tensors came on.
    backend, place = choice.choose(method.backend, (*tensors, *weights), device), device
    if pool.group is None and method.backend == "native" and device.type != "cpu":
        sources = {sides: hosting.on_host(source) for sides, source in sources.items()}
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
        value, solution = hosting.moved((value, solution), device)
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
    solution = run(kind, keywords, operands, weights, True, differentiable).solution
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
