"""What depends on the device: float types, tile sizes and memory."""

import inspect
import os
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from torch_lot._runtime import tuning


def tile_entries(device: torch.device) -> int:
    return tuning.CPU_TILE if device.type == "cpu" else tuning.ACCELERATOR_TILE


def fits_whole(shape: torch.Size) -> bool:
    return shape.numel() <= tuning.DENSE_LIMIT


def point_tiles(count: int, per_point: torch.Tensor) -> list[slice]:
    """Runs of `count` points, each of which has as many numbers as `per_point`."""
    width = max(tile_entries(per_point.device) // per_point.numel(), tuning.LEAST_TILE)
    return [slice(start, start + width) for start in range(0, count, width)]


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type in tuning.NARROW_DEVICES else torch.float64


def converted(tensor: torch.Tensor, device: torch.device | str, dtype: torch.dtype) -> torch.Tensor:
    """In two steps, with float64 on the side that has it: MPS cannot copy and convert at once, forward or backward."""
    return tensor.to(device).to(dtype) if dtype == torch.float64 else tensor.to(dtype).to(device)


def decomposed(function: Callable[..., Any], *matrices: torch.Tensor) -> Any:
    """`function(*matrices)`, such as `eigh`, on the host if their device may lack it."""
    if (device := matrices[0].device).type not in tuning.NARROW_DEVICES:
        return function(*matrices)
    found = function(*(each.cpu() for each in matrices))
    return found.to(device) if isinstance(found, torch.Tensor) else [each.to(device) for each in found]


def least_log_share(dtype: torch.dtype) -> float:
    """A share below exp of this is rounding error."""
    return tuning.LEAST_LOG_SHARE_64 if dtype == torch.float64 else tuning.LEAST_LOG_SHARE_32


def least_scale(dtype: torch.dtype) -> float:
    """Dividing an ordinary cost by less than this could overflow."""
    return torch.finfo(dtype).tiny ** (3 / 4)


@cache
def keep_tiles_in_heap() -> None:
    """Free one large untouched block, which raises glibc's threshold for returning memory to the system for good.

    Otherwise every tile's temporaries are unmapped and faulted in again, which can double the time.
    """
    torch.empty(tuning.HEAP_BLOCK_BYTES, dtype=torch.uint8, device="cpu")


@cache
def _memory_of(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    is_known = device.type == "cpu" and hasattr(os, "sysconf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if is_known else torch.inf


def require_memory(entries: int, like: torch.Tensor, what: str, remedy: str) -> None:
    """Refuse a request that exceeds all of the device's memory, before the system kills the process."""
    needed, total = entries * like.element_size(), _memory_of(like.device)
    if needed > total:
        raise MemoryError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, but {like.device} has {total / 1e9:,.1f} GB. {remedy}"
        )


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def refuse_capture(device: torch.device, what: str, remedy: str = "Call it outside the graph.") -> None:
    if is_capturing(device):
        raise RuntimeError(f"a CUDA graph cannot capture {what}, which waits for the host. {remedy}")


# The arguments of `custom_op` that keep an operator out of CUDA graphs. Older versions of torch lack them.
_HAS_TAG = hasattr(torch.Tag, "cudagraph_unsafe") and "tags" in inspect.signature(torch.library.custom_op).parameters
READS_THE_HOST: dict[str, Any] = {"tags": (torch.Tag.cudagraph_unsafe,)} if _HAS_TAG else {}
