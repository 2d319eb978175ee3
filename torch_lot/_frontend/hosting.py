"""Solving on the host for tensors on an accelerator, where a small problem would be all launches."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_lot._backends import choice
from torch_lot._frontend.method import Method
from torch_lot._runtime.backend import Backend
from torch_lot._runtime.device import converted, widest_float
from torch_lot._runtime.storing import Stored
from torch_lot.costs.adapted import Adapted, Source, adapted, as_operator, mapped

_Thing = TypeVar("_Thing")
# Up to this many multiply-adds, the core does a pass in about the time that an accelerator takes to launch one.
SMALL = 2**25
# The exponential and the sums of one entry cost about this many multiply-adds.
ENTRY_COST = 32


def suits_host(backend: Backend, method: Method, source: Source, shape: torch.Size) -> bool:
    """Whether to move the whole problem there."""
    if backend.on_host is None or method.backend == "native":
        return backend.on_host is not None
    (n, m), rank = shape[-2:], method.pass_rank(source)
    width = 1 if as_operator(source).matrix is not None else source.tensors[0].shape[-1]
    entries = shape[:-2].numel() * (n * m if rank is None else (n + m) * min(rank, n, m))
    return entries * (width + ENTRY_COST) <= SMALL


def on_host(source: Source) -> Source:
    """The same cost over copies in host memory. Gradients flow back through the copy."""
    return adapted(mapped(source, Tensor.cpu), device=source.tensors[0].device)


def moved(thing: _Thing, device: torch.device) -> _Thing:
    """A solution, or a part of one, with its tensors on `device`. A user's cost is left as it is."""
    found: Any = thing
    if isinstance(thing, Tensor):
        found = converted(thing, device, widest_float(device) if thing.dtype == torch.float64 else thing.dtype)
    elif isinstance(thing, Adapted):
        found = thing.function if thing.dtype is None else replace(thing, device=None)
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
