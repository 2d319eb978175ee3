"""Whether a call gets the Triton kernels, their check on first use, and their launches. This imports no Triton."""

import importlib
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.gpu import tuning
from torch_lot._runtime.autograd import saving_plainly
from torch_lot._runtime.device import refuse_capture
from torch_lot._runtime.sampling import uniform
from torch_lot._runtime.torch_private import is_traced, under_torch_func
from torch_lot.solution import warn

# Set to 0, this environment variable switches the kernels off.
SWITCH = "TORCH_LOT_TRITON"
# The oldest release that CI compiles the kernels with. Torch 2.9 brings it.
OLDEST = 3, 5


class KernelFailure(Exception):
    """A kernel did not compile, did not launch, or disagreed with its reference."""


def is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def obstacle(device: torch.device) -> str | None:
    """Why the kernels are not to be tried there. That is no fault, so "auto" says nothing of it."""
    if os.environ.get(SWITCH) == "0":
        return f"{SWITCH}=0 switches it off"
    if device.type == "meta" or not (device.type == "cuda" or is_interpreted()):
        return "Triton runs on CUDA devices, or under TRITON_INTERPRET=1"
    return _obstacle_to_importing()


@cache
def _obstacle_to_importing() -> str | None:
    try:
        version = importlib.import_module("triton").__version__
    except Exception as error:
        return f"importing Triton raised {type(error).__name__}: {error}"
    is_old = tuple(map(int, version.split(".")[:2])) < OLDEST
    return f"it needs Triton {OLDEST[0]}.{OLDEST[1]} or later, and found {version}" if is_old else None


class Case(NamedTuple):
    """Each function takes x, y and a."""

    by_kernels: Callable[..., Sequence[Tensor]]
    by_torch: Callable[..., Sequence[Tensor]]

    def on_device(self, device: torch.device, dtype: torch.dtype) -> Sequence[Tensor]:
        return self.by_kernels(*(each.to(device) for each in _clouds(dtype)))


def _clouds(dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """They have more than one tile, and no size is a multiple of one."""
    numbers = uniform(torch.arange(131 * 19, device="cpu"), 0).view(131, 19)
    x, y, a = numbers[:70, 1:] - 0.5, numbers[70:, 1:].square() - 0.25, numbers[:70, 0]
    return x.to(dtype), y.to(dtype), a / a.sum()


def _compare(cases: dict[str, Case], device: torch.device, dtype: torch.dtype) -> None:
    """Raises `KernelFailure`."""
    for name, case in cases.items():
        wanted = case.by_torch(*(each.double() for each in _clouds(dtype)))
        for ours, reference in zip(case.on_device(device, dtype), wanted, strict=True):
            error = float((ours.detach().cpu() - reference.detach()).norm() / reference.detach().norm())
            if not error <= tuning.AGREEMENT + torch.finfo(dtype).eps:
                raise KernelFailure(f"on {name} in {dtype}, a result differs from torch's by {error:.0e}")


_Tensors = Sequence[Tensor | None]
_Cases = dict[str, Case]
# The solvers, devices and types whose kernels have agreed with their references; and why a device's have failed.
_checked: set[tuple[Hashable, torch.device, torch.dtype]] = set()
_failures: dict[torch.device, str] = {}


def require(device: torch.device) -> None:
    if (cause := obstacle(device) or _failures.get(device)) is not None:
        raise RuntimeError(f"backend='triton' cannot run on {device}: {cause}. Use backend='auto' or 'torch'.")


def is_usable(device: torch.device) -> bool:
    """Whether "auto" tries the kernels. It never takes the interpreter, which is only for finding faults."""
    return device.type == "cuda" and not is_interpreted() and obstacle(device) is None and device not in _failures


def check(solver: Hashable, cases: Callable[[], _Cases], device: torch.device, dtype: torch.dtype) -> None:
    """Once, and in a graph of its own, whatever the caller's grad mode."""
    if (solver, device, dtype) not in _checked:
        refuse_capture(device, "the check of the kernels on first use", "Take one step before the capture.")
        with torch.inference_mode(False), torch.enable_grad(), saving_plainly():
            _compare(cases(), device, dtype)
        _checked.add((solver, device, dtype))


def attempt(backend: str, tensors: _Tensors, run: Callable[[torch.device], Any]) -> Any:
    """`run`, which launches kernels on these `tensors`, or else None. They must have memory of their own."""
    given = [each for each in tensors if each is not None]
    device, is_demanded = given[0].device, backend == "triton"
    is_plain = is_interpreted() or all(type(each) in (Tensor, torch.nn.Parameter) for each in given)
    is_wanted = obstacle(device) is None if is_demanded else backend == "auto" and is_usable(device)
    if not (is_plain and is_wanted) or under_torch_func() or is_traced():
        return None
    try:
        return run(device)
    except KernelFailure as failure:
        _failures[device] = str(failure)
    if is_demanded:
        require(device)
    warn(
        f"torch_lot goes on without its Triton kernels on {device}, more slowly: {_failures[device]}. Please report "
        f"this, with the output of `python -m torch_lot.selfcheck`. {SWITCH}=0 avoids the attempt.",
        RuntimeWarning,
    )
    return None


# AMD's default matrix tiles are too large to share out a small block, whose copies then spill.
ON_AMD = {"matrix_instr_nonkdim": 16}
# Each thread holds a copy of a sum. Fused multiply-adds would round the copies differently, and threads could then
# disagree on a stop test.
_COMPILER_OPTIONS = {"num_stages": 1, "enable_fp_fusion": False} | (ON_AMD if torch.version.hip else {})


def launch(
    kernel: Any, grid: tuple[int, ...], device: torch.device, /, is_team: bool = False, **arguments: Any
) -> None:
    """On the tensors' device and its current stream. The programs of a team must all run at once."""
    try:
        if device.type != "cuda" or is_interpreted():
            with _interpreting() if is_interpreted() else nullcontext():
                kernel[grid](**arguments, **_COMPILER_OPTIONS)
        else:
            with torch.cuda.device(device):
                kernel[grid](**arguments, **_COMPILER_OPTIONS, launch_cooperative_grid=is_team)
    except Exception as error:
        raise KernelFailure(f"{kernel.fn.__name__} raised {type(error).__name__}: {error}") from error


@contextmanager
def _interpreting() -> Iterator[None]:
    """The interpreter patches its language again at every call within a kernel, and computes every integer sum twice
    for an assertion that is off. Without those it takes a quarter of the time."""
    from unittest import mock

    import numpy
    from triton.runtime.interpreter import InterpretedFunction, TensorHandle, interpreter_builder

    call, patched = InterpretedFunction.__call__, set()

    def patching_once(function: Any, *arguments: Any, **named: Any) -> Any:
        if function.fn.__module__ in patched:
            return function.rewrite()(*arguments, **named)
        patched.add(function.fn.__module__)
        return call(function, *arguments, **named)

    def splat(shape: Any, scalar: Any) -> Any:  # it would give a comparison the type of the numbers compared
        return TensorHandle(numpy.full(shape.shape, scalar.data, scalar.data.dtype), scalar.dtype.scalar)

    options = replace(interpreter_builder.options, sanitize_overflow=False)
    with (
        numpy.errstate(all="ignore"),
        mock.patch.object(InterpretedFunction, "__call__", patching_once),
        mock.patch.object(interpreter_builder, "options", options),
        mock.patch.object(interpreter_builder, "create_splat", splat),
    ):
        yield


@cache
def processors(device: torch.device) -> int:
    """How many programs can run at once, and so meet. The interpreter runs one after another."""
    return (
        1
        if is_interpreted() or device.type != "cuda"
        else torch.cuda.get_device_properties(device).multi_processor_count
    )


def scratch(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Memory that a kernel writes before it reads."""
    return torch.empty(count, dtype=dtype, device=device)
