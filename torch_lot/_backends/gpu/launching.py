"""Launches, and the arrays that they share."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.gpu.availability import KernelFailure, is_interpreted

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
