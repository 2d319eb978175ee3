"""What Sinkhorn's kernels share: where a problem's arrays are, and a tile of its cost."""

from typing import Any

import torch
import triton
import triton.language as tl

from torch_lot._backends.gpu.kernel import DEPTH, LOG_ZERO, TINY

MACHINE_EPSILON = tl.constexpr(torch.finfo(torch.float32).eps)
# Stands for infinity where that would give NaN.
HUGE = tl.constexpr(1e37)

# A problem's settings. Its epsilon falls from HOT to COLD by the factor RATIO, once the error is ROUGH or STAGE_TURNS
# are spent. If it is not SOUND, it is left to the next backend, as is a divergence below LEAST_VALUE
# for each unit of mass.
HOT, COLD, RATIO, ROUGH, STAGE_TURNS, GOAL, SYMMETRIC, SOUND, LEAST_VALUE = map(tl.constexpr, range(9))
# Its state, which `iteration.py` describes.
PHASE, EPSILON, RELAXATION, COUNT, CHECKED, LEFTOVER, SURPLUS, POLISHED, TILT, LOG_MASS, TURNS = map(
    tl.constexpr, range(11)
)
FIELDS = tl.constexpr(16)
RUNNING, CLOSING, CONVERGED, FAILED = map(tl.constexpr, range(4))


@triton.jit
def clouds_of(term: tl.tensor, side: tl.tensor) -> Any:
    """The cloud on this side of a term, and that on the other."""
    return tl.where(term == 0, side, term - 1), tl.where(term == 0, 1 - side, term - 1)


@triton.jit
def log_of(weights: tl.tensor) -> tl.tensor:
    return tl.where(weights > 0, tl.log(tl.maximum(weights, TINY)), LOG_ZERO)


@triton.jit
def products(
    ROWS: tl.tensor, COLUMNS: tl.tensor, i: tl.tensor, j: tl.tensor, D: tl.tensor, PRECISION: tl.constexpr
) -> tl.tensor:
    """Of the points `i` and `j` of two centred clouds."""
    total = tl.full([i.shape[0], j.shape[0]], 0.0, tl.float32)
    for start in range(0, D, DEPTH):
        k = tl.arange(0, DEPTH) + start
        left = tl.load(ROWS + i.to(tl.int64)[:, None] * D + k[None, :])
        right = tl.load(COLUMNS + j.to(tl.int64)[None, :] * D + k[:, None])
        total = tl.dot(left, right, total, input_precision=PRECISION)
    return total
