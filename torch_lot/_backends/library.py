"""Finding the compiled core, and calling its kernels."""

import importlib
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.fingerprint import fingerprint
from torch_lot._runtime.autograd import under_torch_func

_TYPES = {torch.float32: "float32", torch.float64: "float64"}
Build = dict[torch.dtype, ModuleType]


@cache
def builds() -> tuple[dict[str, Build], str]:
    """The builds that this processor can run, by instruction set, the fastest last; and why there is no other."""
    found: dict[str, Build] = {}
    wanted = fingerprint()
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
        if any(wanted not in (None, module.fingerprint) for module in build.values()):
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


def can_read(tensor: Tensor) -> bool:
    """A subclass may have no memory of its own."""
    return tensor.is_cpu and type(tensor) in (Tensor, torch.nn.Parameter)


def require(device: torch.device) -> None:
    if not is_built():
        raise RuntimeError(
            f"backend='native' needs torch_lot's compiled core, but {builds()[1]}. Install GCC or Clang and "
            "Python's headers, then reinstall torch_lot with `pip install -v .`; or use backend='auto' or 'torch'."
        )
    if device.type == "meta":
        raise ValueError("backend must be 'auto' or 'torch' for meta tensors, which hold no values, got 'native'")


def constants(tuning: ModuleType, *names: str) -> dict[str, float]:
    """The constants of these names, which are separated by spaces, as a kernel's arguments."""
    return {name: getattr(tuning, name) for name in " ".join(names).split()}


def run(
    kernel: str,
    dtype: torch.dtype,
    batch: int,
    arguments: dict[str, Any],
    report: Callable[[int], object] | None = None,
) -> None:
    """Run `kernel` on numbers and host tensors. It writes its results into contiguous tensors among them.

    A long one calls `report` now and then, with the iterations that it has done.
    """
    _core(dtype).run(kernel, batch, torch.get_num_threads(), _plain(arguments), None, report)


def bound(dtype: torch.dtype, batch: int, shared: dict[str, Any]) -> Callable[[str, dict[str, Any]], None]:
    """`run` for many calls whose `shared` arguments are read once. A call's own arguments take precedence."""
    core, threads = _core(dtype), torch.get_num_threads()
    held = core.bind(_plain(shared))
    return lambda kernel, arguments: core.run(kernel, batch, threads, _plain(arguments), held, None)


def _core(dtype: torch.dtype) -> ModuleType:
    build = fastest()
    assert build is not None
    return build[dtype]


def _plain(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: _unwrapped(value) for name, value in arguments.items()} if under_torch_func() else arguments


def _unwrapped(value: Any) -> Any:
    """Under `torch.func.grad` a tensor wraps the one that has the memory."""
    value = value.contiguous() if isinstance(value, Tensor) else value
    while isinstance(value, Tensor) and torch._C._functorch.is_gradtrackingtensor(value):
        value = torch._C._functorch.get_unwrapped(value)
    return value
