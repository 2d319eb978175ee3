"""What all the kernels share."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl

from torch_lot.solvers import tuning

# The points in a tile, and the coordinates in one step of a product: the least that Triton takes.
TILE, DEPTH = tl.constexpr(tuning.SAMPLE), tl.constexpr(16)
LOG_ZERO, TINY = tl.constexpr(tuning.LOG_ZERO), tl.constexpr(torch.finfo(torch.float32).tiny)


def kernel(function: Callable[..., None]) -> Any:
    varying = [name for name in inspect.signature(function).parameters if name.islower()]
    return triton.jit(function, do_not_specialize=varying, do_not_specialize_on_alignment=varying)
