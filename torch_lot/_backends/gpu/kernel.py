"""What all the kernels share."""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

import triton


def kernel(function: Callable[..., None]) -> Any:
    varying = [name for name in inspect.signature(function).parameters if name.islower()]
    return triton.jit(function, do_not_specialize=varying, do_not_specialize_on_alignment=varying)


def fingerprint(*modules: ModuleType) -> int:
    """Of their numbers. Triton's cache of compiled kernels does not see the constants that come from other modules."""
    return hash(tuple(each for module in modules for each in vars(module).values() if type(each) in (int, float)))
