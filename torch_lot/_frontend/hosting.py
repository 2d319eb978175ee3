"""Solving on the host for tensors on an accelerator, where a small problem would be all launches."""

import copy
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_lot._backends.interface import Backend
from torch_lot._frontend.options import SolverOptions
from torch_lot._runtime.device import widest_float
from torch_lot._runtime.storing import Stored
from torch_lot.costs.lazy import CostFunction, LazyCost
from torch_lot.costs.operator import CostOperator

_Thing = TypeVar("_Thing")
# Up to this `pass_size`, the core does a pass in about the time that an accelerator takes to launch one.
SMALL = 2**25
# The exponential and the sums of one entry cost about this many multiply-adds.
ENTRY_COST = 32


def pass_size(shape: torch.Size, width: int, rank: int | None = None) -> int:
    """The multiply-adds of one pass over points of this `width`: to all others, or to `rank` components."""
    n, m = shape[-2:]
    return shape[:-2].numel() * (n * m if rank is None else (n + m) * min(rank, n, m)) * (width + ENTRY_COST)


def host_backend(backend: Backend, options: SolverOptions, work: int) -> Backend | None:
    """The backend to solve with in host memory, if a problem of this `pass_size` should move there."""
    return backend.on_host if options.backend == "native" or work <= SMALL else None


@dataclass(frozen=True)
class _Relayed:
    """A user's cost, called on the `device` that its parameters are on."""

    function: CostFunction
    device: torch.device

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        block = self.function(x.to(self.device), y.to(self.device))
        return block.cpu() if isinstance(block, Tensor) else block


def on_host(cost: CostOperator) -> CostOperator:
    """The same cost over copies in host memory. Gradients flow back through the copy."""
    copied = cost.map(Tensor.cpu)
    if isinstance(copied, LazyCost) and copied.calls_user:
        return copied.calling(_Relayed(copied.function, cost.device))
    return copied


def moved(thing: _Thing, device: torch.device) -> _Thing:
    """A solution, or a part of one, with its tensors on `device`. A user's cost is left as it is."""
    found: Any = thing
    if isinstance(thing, Tensor):
        found = thing.to(device, widest_float(device) if thing.dtype == torch.float64 else None)
    elif isinstance(thing, _Relayed):
        found = thing.function
    elif isinstance(thing, tuple):
        found = tuple(moved(part, device) for part in thing)
    elif isinstance(thing, dict):
        found = {name: moved(part, device) for name, part in thing.items()}
    elif isinstance(thing, Stored) and not isinstance(thing, nn.Module):
        found = copy.copy(thing)
        vars(found).update(moved(vars(found), device))
    return found
