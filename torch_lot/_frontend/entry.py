"""The one way into `LowRankOTLoss` and `SinkhornLoss`."""

from typing import Any

import torch
from torch import Tensor

from torch_lot._frontend import ragged, registered, transforms
from torch_lot._frontend.whole import Call, Tensors
from torch_lot._runtime.torch_private import is_traced, under_torch_func


def loss_values(solver: str, tensors: Tensors, keywords: dict[str, Any]) -> Tensor:
    """A value for each batch item, by the first route that suits the call. Each route ends in `pipeline.run`."""
    call = Call(solver, keywords)

    # A compiler records one operator, if the options can be written down. It traces none of the other routes.
    is_recorded = (torch.compiler.is_compiling() or is_traced()) and not under_torch_func()
    if is_recorded and (values := registered.as_operator(call, tensors)) is not None:
        return values

    # `torch.func` and forward mode see one step, with a rule for each transform.
    if transforms.has_rules_for(call, tensors):
        return transforms.by_rules(call, tensors)

    # A padded or broadcast batch is cut into blocks, if that saves work.
    if ragged.is_uneven(tensors) and (values := ragged.by_blocks(call, tensors)) is not None:
        return values

    return call.values(*tensors)
