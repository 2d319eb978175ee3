"""The check on first use: every kernel of a solver, on every route, against torch on the host."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends.gpu import tuning
from torch_lot._backends.gpu.availability import KernelFailure
from torch_lot._runtime.sampling import uniform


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


def check(cases: dict[str, Case], device: torch.device, dtype: torch.dtype) -> None:
    """Raises `KernelFailure`."""
    for name, case in cases.items():
        wanted = case.by_torch(*(each.double() for each in _clouds(dtype)))
        for ours, twin in zip(case.on_device(device, dtype), wanted, strict=True):
            error = float((ours.detach().cpu() - twin.detach()).norm() / twin.detach().norm())
            if not error <= tuning.AGREEMENT + torch.finfo(dtype).eps:
                raise KernelFailure(f"on {name} in {dtype}, a result differs from torch's by {error:.0e}")
