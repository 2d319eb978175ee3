"""Launches, and the arrays that they share."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from torch_lot._backends.gpu.availability import KernelFailure, is_interpreted

# Each thread holds a copy of a sum. Fused multiply-adds would round the copies differently, and threads could then
# disagree on a stop test.
_COMPILER_OPTIONS = {"num_stages": 1, "enable_fp_fusion": False}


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
        try:
            with ExitStack() as stack:
                if self.device.type == "cuda":
                    stack.enter_context(torch.cuda.device(self.device))
                if is_interpreted():
                    stack.enter_context(np.errstate(all="ignore"))
                grid = self.items * programs, rounds
                kernel[grid](*arguments, **options, num_warps=known.get("warps", 4), **_COMPILER_OPTIONS)
        except Exception as error:
            raise KernelFailure(f"{kernel.fn.__name__} raised {type(error).__name__}: {error}") from error
