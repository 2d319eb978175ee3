"""Finding the compiled core, and calling its kernels."""

import importlib
import sys
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from torch_lot._backends.sources import fingerprint
from torch_lot._runtime.torch_private import dlpack_reader, is_traced, under_torch_func, unwrapped_to_dlpack
from torch_lot.solution import warn

_TYPES = {torch.float32: "float32", torch.float64: "float64"}
Build = dict[torch.dtype, ModuleType]
_TORCH_INSTEAD = "or pass backend='torch'."
_REINSTALL = (
    f"Run `pip install -v --no-cache-dir --force-reinstall --no-deps .` in torch_lot's folder, {_TORCH_INSTEAD}"
)
# torch.hub compiles nothing, so hubconf.py clears this.
is_expected = True


def _why_not_built() -> str:
    if sys.platform == "win32":
        return f"it cannot be built on Windows. Use WSL, {_TORCH_INSTEAD}"
    if (folder := Path(__file__).parents[2]).joinpath("hubconf.py").exists():
        return (
            f"Python is using the source in {folder}, where it is not built. Start Python elsewhere to use an "
            f"installed copy, run `pip install -v -e .` there, {_TORCH_INSTEAD}"
        )
    return f"it was not built when torch_lot was installed. Install GCC or Clang, and Python's headers. {_REINSTALL}"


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
            return found, _why_not_built()
        except ImportError as error:
            return found, f"it cannot be loaded: {error}. {_REINSTALL}"
        if any(expected not in (None, module.fingerprint) for module in build.values()):
            return found, f"its source has changed since it was built. {_REINSTALL}"
        found[instructions] = build
        if len(found) == build[torch.float32].instruction_sets:
            break
    return found, ""


@cache
def fastest() -> Build | None:
    return next(reversed(builds()[0].values()), None)


def is_built() -> bool:
    return fastest() is not None


def is_built_or_warn() -> bool:
    """The warning comes once, and only if the core `is_expected`."""
    global is_expected
    if is_expected and not is_built():
        is_expected = False
        warn(f"torch_lot runs several times more slowly without its compiled core, and {builds()[1]}", RuntimeWarning)
    return is_built()


def can_read(tensors: Iterable[Tensor | None]) -> bool:
    """A subclass may have no memory of its own, and a tracer would not see what the core does."""
    are_plain = all(each is None or not each.is_cpu or type(each) in (Tensor, torch.nn.Parameter) for each in tensors)
    return are_plain and not is_traced()


def serves(backend: str, tensors: Iterable[Tensor | None], device: torch.device) -> bool:
    is_wanted = backend in ("auto", "native", "triton") and device.type == "cpu"
    return is_wanted and can_read(tensors) and is_built_or_warn()


def require(device: torch.device) -> None:
    if not is_built():
        raise RuntimeError(f"backend='native' needs torch_lot's compiled core, but {builds()[1]}")
    if device.type == "meta":
        raise ValueError("backend must be 'auto' or 'torch' for meta tensors, which hold no values, got 'native'")


def run(
    kernel: str, dtype: torch.dtype, report: Callable[[int], object] | None = None, **arguments: Any
) -> dict[str, Any]:
    """The results of `kernel`, by name. It checks the type and shape of each array that it reads.

    A long one calls `report` now and then, with the iterations that it has done.
    """
    build: Any = fastest()
    bridges = (unwrapped_to_dlpack, _import_wrapped) if under_torch_func() else (to_dlpack, dlpack_reader())
    return build[dtype].run(kernel, arguments, *bridges, report, torch.get_num_threads())


def _import_wrapped(capsule: Any) -> Tensor:
    """Under `torch.func.grad`, only a wrapped tensor may be changed in place. A view of the result is one."""
    return dlpack_reader()(capsule).detach()
