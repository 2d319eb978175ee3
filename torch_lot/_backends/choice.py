"""Which backend a call gets.

A function that has a faster form takes the `Backend` as an argument, and picks that form itself.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lot._backends import library


class Backend(NamedTuple):
    """The `backend=` of a call, and whether the compiled core can read its tensors."""

    name: str = "torch"
    has_core: bool = False


TORCH = Backend()


def choose(name: str, tensors: Iterable[Tensor | None], device: torch.device) -> Backend:
    """For a problem on `tensors` that `check_backend` has passed."""
    return Backend(name, library.serves(name, tensors, device))


def automatic(tensors: list[Tensor]) -> Backend:
    """The fastest backend that leaves these tensors where they are."""
    return choose("auto", tensors, tensors[0].device)
