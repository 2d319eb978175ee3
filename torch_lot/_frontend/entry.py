"""The one way into `LowRankOTLoss` and `SinkhornLoss`."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_lot._call.inputs import with_traces
from torch_lot._call.method import Tensors
from torch_lot._call.stages import solution_of
from torch_lot._frontend import ragged, registered, transforms
from torch_lot._frontend.classes import within_classes
from torch_lot._frontend.whole import METHODS, Call
from torch_lot._runtime.torch_private import is_traced, uncompiled, under_torch_func
from torch_lot.solution import Solution


def loss_values(solver: str, tensors: Tensors, keywords: dict[str, Any], labels: Any = None) -> Tensor:
    """A value for each batch item, by the first route that suits the call."""
    call = Call(solver, keywords)

    # Classes become batch items, which then take any of the other routes.
    if labels is not None:
        return within_classes(call, tensors, labels, partial(loss_values, solver, keywords=keywords))

    # A compiler records one operator, if the options can be written down. It traces none of the other routes.
    is_recorded = (torch.compiler.is_compiling() or is_traced()) and not under_torch_func()
    if is_recorded and (values := registered.as_operator(call, tensors)) is not None:
        return values

    # `torch.func` and forward mode see one step, with a rule for each transform.
    if transforms.has_rules_for(call, tensors):
        return transforms.by_rules(call, tensors)

    # Halves are solved as one batch.
    if call.is_split:
        return call.values(*tensors)

    # A backend may take the whole step in one pass. All that follows ends in `pipeline.run`.
    if (values := call.fused(tensors)) is not None:
        return values

    # A padded or broadcast batch is cut into blocks, if that saves work.
    if ragged.is_uneven(tensors) and (values := ragged.by_blocks(call, tensors)) is not None:
        return values

    return call.values(*tensors, may_fuse=False)


@uncompiled
def loss_solution(solver: str, tensors: Tensors, keywords: dict[str, Any], differentiable: bool = False) -> Solution:
    """A split loss has four plans. Its solution has its value, and the plan between the whole clouds."""
    call = Call(solver, keywords)
    tensors = with_traces(tensors, keywords)
    own = call.plain if call.is_split else call
    solution = solution_of(METHODS[solver], own.keywords, tensors[:2], tensors[2:], differentiable)
    return replace(solution, value=call.values(*tensors)) if call.is_split else solution
