"""Which backend a call gets."""

from torch import Tensor

from torch_lot._backends import keops, library
from torch_lot._backends.interface import Backend
from torch_lot._backends.keops import KeOpsBackend
from torch_lot._backends.native import NativeBackend
from torch_lot.costs.operator import CostOperator

TORCH, NATIVE = Backend(), NativeBackend()


def automatic(like: Tensor, reads_host: bool = False) -> Backend:
    """The fastest backend for tensors `like` this one. If it `reads_host`, it may leave small work to the core."""
    if library.can_read(like) and library.is_built():
        return NATIVE
    helper = NATIVE if reads_host and not like.is_cpu and library.is_built() else None
    return KeOpsBackend(is_demanded=False, on_host=helper) if like.is_cuda else Backend(helper)


def choose(name: str, like: Tensor, reads_host: bool) -> Backend:
    """The backend of this name, for a problem that `check` has passed."""
    if name == "auto":
        return automatic(like, reads_host)
    if name == "native":
        return NATIVE if like.is_cpu else Backend(on_host=NATIVE)
    return KeOpsBackend(is_demanded=True) if name == "keops" else TORCH


def check(name: str, cost: CostOperator) -> None:
    """Raise, with the cause and the remedy, if the backend of this name cannot take `cost`."""
    if name == "keops":
        keops.require(cost)
    elif name == "native":
        library.require(cost.device)
