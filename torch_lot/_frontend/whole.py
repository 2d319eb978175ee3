"""A loss as one opaque step, from plain tensors to its values and their gradients.

`torch.func` and `torch.compile` cannot look into a solver, whose iterations depend on the data. They get this.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torch_lot._frontend import pipeline
from torch_lot._frontend.checks import batch_shape, check_matrices, check_tensor, working_dtype
from torch_lot._runtime.autograd import against, pulled_back

SOLVERS = {"low_rank": pipeline.low_rank_on_clouds, "sinkhorn": pipeline.sinkhorn_on_clouds}
# How many dimensions follow the batch, in x, y, a and b.
TRAILING = 2, 2, 1, 1
Tensors = Sequence[Any]  # x, y, a and b, of which the weights may be None


@dataclass(frozen=True)
class Loss:
    """`wanted` says in which of x, y, a and b to differentiate."""

    solver: str
    keywords: dict[str, Any]
    wanted: Sequence[bool]

    def value(self, *tensors: Any) -> Tensor:
        x, y, a, b = tensors
        return SOLVERS[self.solver](x, y, a, b, self.keywords, "value")

    def with_gradients(self, tensors: Tensors) -> tuple[Tensor, ...]:
        """For tensors of one batch shape: the values, and then each item's own gradients, in the values' type."""
        leaves = [
            None if tensor is None else tensor.detach().to(working_dtype(tensor)).requires_grad_(wanted)
            for tensor, wanted in zip(tensors, self.wanted, strict=True)
        ]
        with torch.set_grad_enabled(any(self.wanted)):
            value = self.value(*leaves)
        inputs: list[Any] = [*compress(leaves, self.wanted)]
        gradients = pulled_back([value], inputs, [torch.ones_like(value)])
        return value.detach().contiguous(), *(each.to(value.dtype).contiguous() for each in gradients)


def on_one_batch(tensors: Tensors) -> list[Any]:
    """Checked as far as that takes, and broadcast."""
    check_matrices(x=tensors[0], y=tensors[1])
    shapes = {}
    for name, tensor, count in zip("xyab", tensors, TRAILING, strict=True):
        if tensor is not None:
            check_tensor(name, tensor)
            shapes[name] = tensor.shape[:-count]
    batch = batch_shape(shapes)
    pairs = zip(tensors, TRAILING, strict=True)
    return [None if tensor is None else tensor.expand(batch + tensor.shape[-count:]) for tensor, count in pairs]


def scaled(upstream: Tensor, gradient: Tensor) -> Tensor:
    """An item that the caller left out gets zero, even if it is NaN."""
    upstream = against(upstream, gradient)
    return upstream * gradient.where(upstream != 0, 0)
