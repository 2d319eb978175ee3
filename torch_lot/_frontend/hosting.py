"""Solving on the host for tensors on an accelerator, where a small problem would be all launches."""

import copy
import os
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_lot._backends import choice
from torch_lot._backends.gpu.backend import is_usable
from torch_lot._frontend import tuning
from torch_lot._frontend.method import Method
from torch_lot._runtime.backend import Chain
from torch_lot._runtime.device import converted, widest_float
from torch_lot._runtime.storing import Stored
from torch_lot.costs.adapted import Adapted, Source, adapted, as_operator

_Thing = TypeVar("_Thing")
# The environment variable that replaces the model in `suits_host` by a number of multiply-adds a pass; or by two, for
# passes over pairs and over components.
OVERRIDE = "TORCH_LOT_HOST_WORK"


def work_of(shape: torch.Size, width: int, rank: int | None) -> int:
    """The multiply-adds of one pass: over all pairs of points or, with a `rank`, over points and components."""
    n, m = shape[-2:]
    return shape[:-2].numel() * (n * m if rank is None else (n + m) * min(rank, n, m)) * (width + tuning.PASSED_ENTRY)


def suits_host(backend: Chain, method: Method, source: Source, shape: torch.Size) -> bool:
    """Whether to move the whole problem there: if the core would be done before an accelerator's launches and waits."""
    if backend.on_host is None or method.backend != "auto":
        return backend.on_host is not None and method.backend == "native"
    rank = method.pass_rank(source)
    work = work_of(shape, 1 if as_operator(source).matrix is not None else source.tensors[0].shape[-1], rank)
    if given := os.environ.get(OVERRIDE):
        try:
            return work <= float(given.split(",", 1)[0 if rank is None else -1])
        except ValueError:
            raise ValueError(
                f"{OVERRIDE} must be a number of multiply-adds, or two, as in 0,1e7; got {given!r}"
            ) from None
    # The inputs go one way, and their gradients the other.
    copied_bytes = 2 * sum(each.numel() * each.element_size() for each in source.tensors)
    is_fused = source.tensors[0].dtype != torch.float64 and is_usable(source.tensors[0].device)
    over_components = tuning.FUSED_OVER_COMPONENTS if is_fused else tuning.OVER_COMPONENTS
    launches, waits, core_speed = tuning.OVER_PAIRS if rank is None else over_components
    seconds = launches * tuning.LAUNCH + waits * tuning.WAIT - copied_bytes / tuning.BANDWIDTH
    return work <= seconds * core_speed


def is_asked_to_host(backend: Chain, method: Method, source: Source, shape: torch.Size) -> bool:
    """A fused step makes so few launches that it is done before the host would be. So only the user sends it there."""
    return bool(os.environ.get(OVERRIDE)) and suits_host(backend, method, source, shape)


def on_host(source: Source) -> Source:
    """The same cost over copies in host memory. Gradients flow back through the copy."""
    return adapted(source.map(Tensor.cpu), device=source.tensors[0].device)


def moved(thing: _Thing, device: torch.device) -> _Thing:
    """A solution, or a part of one, with its tensors on `device`. A user's cost is left as it is."""
    found: Any = thing
    if isinstance(thing, Tensor):
        found = converted(thing, device, widest_float(device) if thing.dtype == torch.float64 else thing.dtype)
    elif isinstance(thing, Adapted):
        found = thing.function if thing.dtype is None else replace(thing, device=None)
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
