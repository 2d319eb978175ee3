"""Which backend a call gets."""

from collections.abc import Iterable
from functools import cache

import torch
from torch import Tensor

from torch_lot._backends import accelerator, keops, library, native_low_rank
from torch_lot._backends.declared import Backend
from torch_lot._backends.gpu import backend as triton
from torch_lot._runtime.backend import Chain
from torch_lot.costs.adapted import Source

_AFTER_TRITON = keops.FOR_LARGE_COSTS, accelerator.BACKEND, native_low_rank.BACKEND
# For each value of `backend=`, who gets a call first. Torch takes what they all decline.
ORDERS: dict[str, tuple[Backend, ...]] = {
    "auto": (triton.WHERE_USABLE, *_AFTER_TRITON),
    "triton": (triton.ON_DEMAND, *_AFTER_TRITON),
    "native": (native_low_rank.BACKEND,),
    "keops": (keops.ON_DEMAND,),
    "torch": (),
}


def choose(name: str, tensors: Iterable[Tensor | None], device: torch.device, may_sync: bool = False) -> Chain:
    """The chain of this name, for a problem on `tensors` that `check` has passed.

    If a solve on an accelerator `may_sync`, it can leave small work to the core.
    """
    wants_core = name == "native" or (name in ("auto", "triton") and (may_sync or device.type == "cpu"))
    return chain_for(name, device.type, wants_core and library.can_read(tensors) and library.is_built_or_warn())


def automatic(tensors: list[Tensor]) -> Chain:
    """The fastest chain that leaves these tensors where they are."""
    return choose("auto", tensors, tensors[0].device)


@cache
def chain_for(name: str, device: str, has_core: bool) -> Chain:
    usable = (each for each in ORDERS[name] if each.serves(device) and (has_core or not each.needs_core))
    on_host = chain_for("auto", "cpu", True) if has_core and device != "cpu" else None
    return Chain(*(each.replacements for each in usable), on_host=on_host)


def check(name: str, device: torch.device, source: Source | None) -> None:
    """Raise, with the cause and the remedy, if the backend of this name cannot work there, or on this `source`."""
    if name == "keops":
        keops.require(device, source)
    elif name == "native":
        library.require(device)
    elif name == "triton":
        triton.require(device)
