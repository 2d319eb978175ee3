"""A whole training step as one pass: from the points as they came, to the values and their gradients.

A backend that has this pass spares the solver's stages their copies and their calls. It follows their rules for
epsilon and for stopping, but only on ordinary problems. Any other item is left to the stages, which are its twin.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot.costs.lazy import CostFunction
from torch_lot.solvers.options import Debias
from torch_lot.solvers.sinkhorn.schedule import Goals
from torch_lot.solvers.sinkhorn.solve import SinkhornOptions


class Step(NamedTuple):
    """The tensors are checked for their shapes alone, and broadcast to the `batch`.

    With `debias="split"`, the halves are the even and the odd rows, and each has a point of positive weight.
    """

    x: Tensor
    y: Tensor
    a: Tensor | None
    b: Tensor | None
    batch: torch.Size
    function: CostFunction
    debias: Debias
    options: SinkhornOptions

    def goals(self, dtype: torch.dtype) -> Goals:
        """The sampling noise of a split loss is far above what polishing would mend."""
        goals = Goals.of(self.options.tolerance, dtype)
        return goals._replace(polished=goals.plain) if self.debias == "split" and dtype == torch.float32 else goals


class Stepped(NamedTuple):
    """The `values`, with their gradients attached. An item that was left has NaN, and a gradient of 0.

    `is_whole` if no item was left, or if the host may not be read. Only an invalid item is left then.
    """

    values: Tensor
    is_whole: bool


def fused_step(step: Step) -> Stepped | None:
    """None, since torch takes every step in stages."""
    return None
