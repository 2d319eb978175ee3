"""Whether a call gets the Triton kernels, and what happens if they fail."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lot._backends.gpu import trial
from torch_lot._backends.gpu.availability import SWITCH, KernelFailure, is_interpreted, obstacle
from torch_lot._runtime.backend import DECLINED
from torch_lot._runtime.captures import saving_plainly
from torch_lot._runtime.device import refuse_capture
from torch_lot._runtime.torch_private import is_traced, under_torch_func
from torch_lot.solution import warn

_Tensors = Sequence[Tensor | None]
_Cases = dict[str, trial.Case]
# The solvers, devices and types whose kernels have agreed with their twins; and why a device's have failed.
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
            trial.check(cases(), device, dtype)
        _checked.add((solver, device, dtype))


def attempt(backend: str, tensors: _Tensors, run: Callable[[torch.device], Any]) -> Any:
    """`run`, which launches kernels on these `tensors`, or else DECLINED. They must have memory of their own."""
    given = [each for each in tensors if each is not None]
    device, is_demanded = given[0].device, backend == "triton"
    is_plain = is_interpreted() or all(type(each) in (Tensor, torch.nn.Parameter) for each in given)
    is_wanted = obstacle(device) is None if is_demanded else backend == "auto" and is_usable(device)
    if not (is_plain and is_wanted) or under_torch_func() or is_traced():
        return DECLINED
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
    return DECLINED
