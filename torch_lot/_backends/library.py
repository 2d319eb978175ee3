"""Finding the compiled core, and calling its kernels."""

import importlib
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch._C import _from_dlpack, _functorch
from torch.utils.dlpack import to_dlpack

from torch_lot._backends.sources import fingerprint
from torch_lot._runtime.autograd import under_torch_func

_TYPES = {torch.float32: "float32", torch.float64: "float64"}
Build = dict[torch.dtype, ModuleType]


@cache
def builds() -> tuple[dict[str, Build], str]:
    """The builds that this processor can run, by instruction set, the fastest last; and why there is no other."""
    found: dict[str, Build] = {}
    expected = fingerprint()
    for instructions in "baseline", "avx2", "avx512":
        try:
            build = {
                dtype: importlib.import_module(f"torch_lot._backends._core_{instructions}_{name}")
                for dtype, name in _TYPES.items()
            }
        except ModuleNotFoundError:
            return found, "it was not built when torch_lot was installed"
        except ImportError as error:
            return found, f"it cannot be loaded: {error}"
        if any(expected not in (None, module.fingerprint) for module in build.values()):
            return found, "its source has changed since it was built"
        found[instructions] = build
        if len(found) == build[torch.float32].instruction_sets:
            break
    return found, ""


@cache
def fastest() -> Build | None:
    return next(reversed(builds()[0].values()), None)


def is_built() -> bool:
    return fastest() is not None


def can_read(tensor: Tensor | None) -> bool:
    """Once it is on the host. A subclass may have no memory of its own."""
    return tensor is None or type(tensor) in (Tensor, torch.nn.Parameter)


def require(device: torch.device) -> None:
    if not is_built():
        raise RuntimeError(
            f"backend='native' needs torch_lot's compiled core, but {builds()[1]}. Install GCC or Clang and "
            "Python's headers, then reinstall torch_lot with `pip install -v .`; or use backend='auto' or 'torch'."
        )
    if device.type == "meta":
        raise ValueError("backend must be 'auto' or 'torch' for meta tensors, which hold no values, got 'native'")


def run(
    kernel: str, dtype: torch.dtype, report: Callable[[int], object] | None = None, **arguments: Any
) -> dict[str, Any]:
    """The results of `kernel`, by name. It checks the type and shape of each array that it reads.

    A long one calls `report` now and then, with the iterations that it has done.
    """
    build: Any = fastest()
    bridges = (_export_unwrapped, _import_wrapped) if under_torch_func() else (to_dlpack, _from_dlpack)
    return build[dtype].run(kernel, arguments, *bridges, report, torch.get_num_threads())


def _export_unwrapped(tensor: Tensor) -> Any:
    """Under `torch.func.grad` a tensor wraps the one that has the memory."""
    while _functorch.is_gradtrackingtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return to_dlpack(tensor)


def _import_wrapped(capsule: Any) -> Tensor:
    """There, only a wrapped tensor may be changed in place. A view is wrapped, and shares the memory."""
    return _from_dlpack(capsule).detach()
