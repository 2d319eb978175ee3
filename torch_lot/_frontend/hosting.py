"""Solving on the host for tensors on an accelerator, which `backend="native"` asks for."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_lot._backends import choice
from torch_lot._runtime.backend import Chain
from torch_lot._runtime.device import converted, widest_float
from torch_lot._runtime.storing import Stored
from torch_lot.costs.adapted import Adapted, Source, adapted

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
    elif isinstance(thing, Chain):
        found = choice.choose("auto", (), device)
    elif isinstance(thing, tuple):
        found = tuple(moved(part, device) for part in thing)
    elif isinstance(thing, dict):
        found = {name: moved(part, device) for name, part in thing.items()}
    elif isinstance(thing, Stored) and not isinstance(thing, nn.Module):
        found = copy.copy(thing)
        vars(found).update(moved(vars(found), device))
    return found
