"""Checks of options and of tensors' shapes. Only `check_finite` reads the values of a cloud."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_flag(name: str, value: object) -> None:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def as_integer(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of at least {least}, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def as_number(name: str, value: object, *, zero: bool = False, infinite: bool = False) -> float:
    """A positive number as a float. A one-element tensor will do, such as a solution's `epsilon`."""
    number: Any = (
        value.item() if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad else value
    )
    is_real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if is_real and (number > 0 or (zero and number == 0)) and (infinite or number < math.inf):
        return float(number)
    message = f"{name} must be a {'' if infinite else 'finite '}number {'>=' if zero else '>'} 0, got {value!r}"
    raise (ValueError if is_real else TypeError)(message)


def check_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    if torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace cannot record a torch_lot solver, whose iterations depend on the data. Trace the model "
            "alone, or use torch.compile."
        )
    if value.is_complex() or value.layout != torch.strided:
        remedy = "" if value.layout == torch.strided else f". Pass {name}.to_dense()."
        raise TypeError(f"{name} must be a dense real tensor, got {value.dtype} with layout {value.layout}{remedy}")


def check_matrices(**named: Tensor) -> None:
    """Each is a batch of non-empty matrices; all share a device, and their batches broadcast."""
    for name, value in named.items():
        check_tensor(name, value)
        if value.ndim < 2:
            raise ValueError(
                f"{name} must have at least 2 dimensions, with a row for each point, got shape "
                f"{tuple(value.shape)}. Points on a line are {name}[:, None]."
            )
        if value.numel() == 0:
            raise ValueError(f"{name} must not be empty, got shape {tuple(value.shape)}")
    if len({value.device for value in named.values()}) > 1:
        devices = " and ".join(str(value.device) for value in named.values())
        raise ValueError(f"{' and '.join(named)} must be on one device, got {devices}")
    batch_shape({name: value.shape[:-2] for name, value in named.items()})


def check_finite(**named: Tensor) -> None:
    for name, cloud in named.items():
        if not cloud.sum().isfinite() and not (is_finite := cloud.isfinite().all(-1)).all():
            raise ValueError(f"{name} must be finite, got NaN or infinity at {(~is_finite).nonzero()[0].tolist()}")


def check_same_width(**named: Tensor) -> None:
    if len({value.shape[-1] for value in named.values()}) > 1:
        shapes = " and ".join(str(tuple(value.shape)) for value in named.values())
        raise ValueError(f"{' and '.join(named)} must have the same last dimension, got shapes {shapes}")


def broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    """As `torch.broadcast_shapes`, but shapes that agree do not pay for its import of sympy: 0.5 s and 30 MB."""
    longest = max(shapes, key=len)
    if all(shape in (longest, (1,) * len(shape)) for shape in shapes):
        return torch.Size(longest)
    return torch.broadcast_shapes(*shapes)


def batch_shape(named: dict[str, torch.Size]) -> torch.Size:
    try:
        return broadcast(*named.values())
    except RuntimeError:
        found = ", ".join(f"{tuple(shape)} for {name}" for name, shape in named.items())
        raise ValueError(f"the batch dimensions must broadcast, got {found}") from None


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """float64 if any of them is, else float32: half precision cannot hold a plan."""
    return torch.float64 if torch.float64 in [tensor.dtype for tensor in tensors] else torch.float32
