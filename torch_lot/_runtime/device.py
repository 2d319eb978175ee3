"""What depends on the device: float types, tile sizes and memory."""

import os

import torch

# An n x m array is kept whole only up to this many entries, batch included: 128 MiB in float32.
DENSE_LIMIT = 2**25
# A CPU tile and its temporaries should stay in cache; a GPU tile must hide the kernel launches.
CPU_TILE = 2**19
ACCELERATOR_TILE = 2**24
# Backward recomputes this many tiles under one graph node: a node for each would fragment the heap.
TILES_PER_GROUP = 8
# No tile is narrower than this, however large the batch.
LEAST_TILE = 64
# exp of this is still a float64.
LARGEST_EXPONENT = 600
# Just under the largest block whose release makes glibc keep blocks of that size in its heap.
HEAP_BLOCK_BYTES = 30 * 2**20


def tile_entries(device: torch.device) -> int:
    return CPU_TILE if device.type == "cpu" else ACCELERATOR_TILE


def fits_whole(shape: torch.Size) -> bool:
    return shape.numel() <= DENSE_LIMIT


def point_tiles(count: int, per_point: torch.Tensor) -> list[slice]:
    """Runs of `count` points, each of which has as many numbers as `per_point`."""
    width = max(tile_entries(per_point.device) // per_point.numel(), LEAST_TILE)
    return [slice(start, start + width) for start in range(0, count, width)]


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def exponent_floor(dtype: torch.dtype) -> float:
    """Below rounding error, yet a product of two such exponentials is no denormal (those are slow)."""
    return -60.0 if dtype == torch.float64 else -30.0


def keep_tiles_in_heap(device: torch.device) -> None:
    """Free one large untouched block, which raises glibc's threshold for returning memory to the system.

    Otherwise every tile's temporaries are unmapped and faulted in again, which can double the time.
    """
    if device.type == "cpu":
        torch.empty(HEAP_BLOCK_BYTES, dtype=torch.uint8, device=device)


def require_memory(entries: int, like: torch.Tensor, what: str, remedy: str) -> None:
    """Refuse a request that exceeds all of the device's memory, before the system kills the process."""
    if like.device.type == "cuda":
        total = torch.cuda.get_device_properties(like.device).total_memory
    elif like.device.type == "cpu" and hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        return
    needed = entries * like.element_size()
    if needed > total:
        raise MemoryError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, but {like.device} has {total / 1e9:,.1f} GB. {remedy}"
        )
