"""Which backend a call gets."""

from collections.abc import Iterable
from functools import cache

import torch
from torch import Tensor

from torch_lot._backends import keops, library, native
from torch_lot._backends.declared import Backend
from torch_lot._backends.gpu import launching
from torch_lot._runtime.backend import Chain
from torch_lot.costs.adapted import Source

# For each value of `backend=`, who gets a pass first. Torch takes what they all decline.
ORDERS: dict[str, tuple[Backend, ...]] = {
    "auto": (keops.FOR_LARGE_COSTS, native.BACKEND),
    "triton": (native.BACKEND,),
    "native": (native.BACKEND,),
    "keops": (keops.ON_DEMAND,),
    "torch": (),
}


def choose(name: str, tensors: Iterable[Tensor | None], device: torch.device) -> Chain:
    """The chain of this name, for a problem on `tensors` that `check` has passed."""
    wants_core = name in ("auto", "native", "triton") and device.type == "cpu"
    return chain_for(name, device.type, wants_core and library.can_read(tensors) and library.is_built_or_warn())


def automatic(tensors: list[Tensor]) -> Chain:
    """The fastest chain that leaves these tensors where they are."""
    return choose("auto", tensors, tensors[0].device)


@cache
def chain_for(name: str, device: str, has_core: bool) -> Chain:
    usable = (each for each in ORDERS[name] if each.serves(device) and (has_core or not each.needs_core))
    return Chain(*(each.replacements for each in usable), name=name, has_core=has_core)


def check(name: str, device: torch.device, source: Source | None) -> None:
    """Raise, with the cause and the remedy, if the backend of this name cannot work there, or on this `source`."""
    if name == "keops":
        keops.require(device, source)
    elif name == "native":
        library.require(device)
    elif name == "triton":
        launching.require(device)
