"""Launches, and the arrays that they share."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torch_lot._backends.gpu.availability import KernelFailure, is_interpreted

# Each thread holds a copy of a sum. Fused multiply-adds would round the copies differently, and threads could then
# disagree on a stop test.
_COMPILER_OPTIONS = {"num_stages": 1, "enable_fp_fusion": False}
# AMD's default matrix tiles are too large to share out a small block, whose copies then spill.
ON_AMD = {"matrix_instr_nonkdim": 16}


def precision_on(device: torch.device) -> str:
    """Three TF32 products are as exact as one in IEEE's float32. NVIDIA has them from Ampere on."""
    is_lacking = device.type == "cuda" and (torch.version.hip or torch.cuda.get_device_capability(device) < (8, 0))
    return "ieee" if is_lacking else "tf32x3"


def flat(tensor: Tensor, batch: torch.Size, trailing: int) -> Tensor:
    """With one batch dimension in front of its `trailing` ones."""
    return tensor.expand(*batch, *tensor.shape[-trailing:]).reshape(-1, *tensor.shape[-trailing:])


def strided(tensor: Tensor) -> dict[str, Any]:
    return dict(zip(("item_stride", "step", "stride"), tensor.stride(), strict=True))


class Launcher:
    """For a batch of `items`. A kernel gets each argument by its name, from the launch or else from the attributes."""

    def __init__(self, device: torch.device, items: int) -> None:
        self.device, self.items, self.PRECISION = device, items, precision_on(device)

    def new(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Never empty, since a kernel needs an address even for what it does not read."""
        return torch.empty(self.items, *(max(size, 1) for size in shape), dtype=dtype, device=self.device)

    def launch(self, kernel: Any, programs: int, rounds: int = 1, /, **given: Any) -> None:
        """With `programs` for each batch item, `rounds` times over, on the tensors' device and its current stream."""
        known, kinds = vars(self) | given, kernel.fn.__annotations__
        arguments = [known[name] for name in kernel.arg_names if kinds[name] is not tl.constexpr]
        options = {name: known[name] for name in kernel.arg_names[len(arguments) :]}
        launch(
            kernel, (self.items * programs, rounds), self.device, *arguments, **options, num_warps=known.get("warps", 4)
        )


def launch(kernel: Any, grid: tuple[int, ...], device: torch.device, /, *arguments: Any, **named: Any) -> None:
    """On the tensors' device and its current stream."""
    try:
        with ExitStack() as stack:
            if device.type == "cuda":
                stack.enter_context(torch.cuda.device(device))
            if is_interpreted():
                stack.enter_context(_interpreting())
            kernel[grid](*arguments, **named, **_COMPILER_OPTIONS, **(ON_AMD if torch.version.hip else {}))
    except Exception as error:
        raise KernelFailure(f"{kernel.fn.__name__} raised {type(error).__name__}: {error}") from error


@contextmanager
def _interpreting() -> Iterator[None]:
    """The interpreter patches its language again at every call within a kernel, and computes every integer sum twice
    for an assertion that is off. Without those it takes a quarter of the time."""
    from unittest import mock

    import numpy
    from triton.runtime.interpreter import InterpretedFunction, interpreter_builder

    call, patched = InterpretedFunction.__call__, set()

    def patching_once(function: Any, *arguments: Any, **named: Any) -> Any:
        if function.fn.__module__ in patched:
            return function.rewrite()(*arguments, **named)
        patched.add(function.fn.__module__)
        return call(function, *arguments, **named)

    options = replace(interpreter_builder.options, sanitize_overflow=False)
    with (
        numpy.errstate(all="ignore"),
        mock.patch.object(InterpretedFunction, "__call__", patching_once),
        mock.patch.object(interpreter_builder, "options", options),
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
