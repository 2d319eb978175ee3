"""Whether Triton can be used at all. This file does not import it."""

import importlib
import os
from functools import cache

import torch

# Set to 0, this environment variable switches the kernels off.
SWITCH = "TORCH_LOT_TRITON"
# The oldest release that CI compiles the kernels with. Torch 2.9 brings it.
OLDEST = 3, 5


class KernelFailure(Exception):
    """A kernel did not compile, did not launch, or disagreed with its twin."""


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
