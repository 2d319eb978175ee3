"""Suspending, for the length of a call, the settings of the caller's that a solver cannot work under."""

import threading
from collections.abc import Callable
from typing import Any

import torch

from torch_lot._runtime.torch_private import pauses_of_selective_checkpointing

_BACKENDS: Any = torch.backends


class _ExactProducts:
    """TF32 and bfloat16 products are set for the whole process: the last call to end puts them back."""

    def __init__(self) -> None:
        self._lock, self._calls = threading.Lock(), 0
        self._restore: Callable[[], None] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._restore = self._restore or _suspend_reduced_products()
            self._calls += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0 and self._restore is not None:
                self._restore()
                self._restore = None


def _suspend_reduced_products() -> Callable[[], None] | None:
    """Returns what undoes it. Only the older setter keeps torch's two interfaces in step, so that both can be read."""
    settings = []
    if hasattr(torch.backends, "fp32_precision"):
        products = _BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul
        if all(each.fp32_precision in ("ieee", "none") for each in products):
            return None
        settings = list(zip(products, _own_precisions(products), strict=True))
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # the caller used the newer interface
        for each, _ in settings:
            each.fp32_precision = "ieee"
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for each, precision in settings:
            each.fp32_precision = precision

    return restore


def _own_precisions(products: tuple[Any, ...]) -> list[str]:
    """What each was itself set to. Reading gives an inherited value too, and writing that back would pin it."""
    inherited, found = _BACKENDS.fp32_precision, []
    _BACKENDS.fp32_precision = "none"
    for each, parent in zip(products, (_BACKENDS.cudnn, _BACKENDS.mkldnn), strict=True):
        found.append("none" if each.fp32_precision == parent.fp32_precision else each.fp32_precision)
    _BACKENDS.fp32_precision = inherited
    return found


_EXACT_PRODUCTS = _ExactProducts()


class full_precision:
    """Suspends autocast on these devices, and reduced-precision float32 products (TF32, bfloat16).

    With `whole=True` it suspends selective checkpointing too, which would keep every iteration's products and
    refuse their reuse in place. The solve is then recomputed whole.
    """

    def __init__(self, *devices: torch.device, whole: bool = False) -> None:
        self._contexts: list[Any] = [_EXACT_PRODUCTS]
        for kind in {device.type for device in devices}:
            if torch.amp.autocast_mode.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                self._contexts.append(torch.autocast(kind, enabled=False))
        self._contexts += pauses_of_selective_checkpointing() if whole else []

    def __enter__(self) -> None:
        for context in self._contexts:
            context.__enter__()

    def __exit__(self, *error: object) -> None:
        for context in reversed(self._contexts):
            context.__exit__(None, None, None)
