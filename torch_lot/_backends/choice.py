"""Which backend a call gets."""

from collections.abc import Iterable
from functools import cache

import torch
from torch import Tensor

from torch_lot._backends import accelerator, keops, library, native, native_low_rank
from torch_lot._runtime.backend import TORCH, Backend
from torch_lot.costs.adapted import Source

NATIVE = Backend(
    exact_shares=native_low_rank.exact_shares,
    replacements=native.PASSES.replacements | native_low_rank.PASSES.replacements,
)


def choose(name: str, tensors: Iterable[Tensor | None], device: torch.device, may_sync: bool = False) -> Backend:
    """The backend of this name, for a problem on these `tensors` that `check` has passed.

    One that `may_sync` may leave small work to the core.
    """
    wants_core = name == "native" or (name == "auto" and (may_sync or device.type == "cpu"))
    has_core = wants_core and library.can_read(tensors) and library.is_built_or_warn()
    return _chosen(name, device.type, has_core, may_sync)


def automatic(tensors: list[Tensor]) -> Backend:
    """The fastest backend that leaves these tensors where they are."""
    return choose("auto", tensors, tensors[0].device)


@cache
def _chosen(name: str, device: str, has_core: bool, may_sync: bool) -> Backend:
    if name in ("torch", "keops"):
        return TORCH if name == "torch" else keops.backend(is_demanded=True, on_host=None)
    if device == "cpu":
        return NATIVE if has_core else TORCH
    if name == "native":
        return Backend(on_host=NATIVE)
    on_host = NATIVE if has_core and may_sync else None
    backend = keops.backend(is_demanded=False, on_host=on_host) if device == "cuda" else Backend(on_host)
    backend.replacements |= accelerator.PASSES.replacements if on_host else {}
    return backend


def check(name: str, device: torch.device, source: Source | None) -> None:
    """Raise, with the cause and the remedy, if the backend of this name cannot work there, or on this `source`."""
    if name == "keops":
        keops.require(device, source)
    elif name == "native":
        library.require(device)
