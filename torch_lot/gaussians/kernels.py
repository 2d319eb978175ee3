"""The iteration of `bures._polar_factor` in one launch, where torch makes two for each of its three dozen steps."""

import torch
import triton.language as tl
from torch import Tensor

from torch_lot._backends.gpu import launching
from torch_lot._backends.gpu.launching import Case
from torch_lot._backends.gpu.team import SHORT, Matrix, dot, kernel, read, write
from torch_lot.gaussians import tuning


@kernel
def newton_schulz(
    MATRICES: tl.tensor, d: tl.tensor, bound: tl.float64, goal: tl.float64, LEAST_BOUND: tl.constexpr
) -> None:
    """A program for each item of `MATRICES` `(items, 3, d, d)`: the factor X, 1.5 - X^T X / 2, and the next factor."""
    AT, blocks = MATRICES + tl.program_id(0).to(tl.int64) * 3 * d * d, (d + SHORT - 1) // SHORT
    least, steps = tl.full([], bound, tl.float64), 0
    while (1 - least > goal) | (steps % 2 == 1):
        safe = tl.maximum(least, LEAST_BOUND)
        gain, factor = tl.sqrt(3 / (1 + safe + safe * safe)), Matrix(AT + steps % 2 * 2 * d * d, d, d, d)
        for turn in tl.static_range(2):
            # First X^T X, and then X times what came of that.
            right = Matrix(AT + (steps % 2 * 2 if turn == 0 else 1) * d * d, d, d, d)
            out = Matrix(AT + (1 if turn == 0 else 2 - steps % 2 * 2) * d * d, d, d, d)
            for block in range(blocks * blocks):
                i, j = tl.arange(0, SHORT) + block // blocks * SHORT, tl.arange(0, SHORT) + block % blocks * SHORT
                found = tl.full([SHORT, SHORT], 0, tl.float64)
                for start in range(0, d, 16):
                    inner = tl.arange(0, 16) + start
                    found += dot(read(factor, i, inner, turn == 0), read(right, inner, j))
                if turn == 0:
                    found = gain * (tl.where(i[:, None] == j[None, :], 1.5, 0.0) - gain * gain * found / 2)
                write(out, i, j, found)
            tl.debug_barrier()
        least, steps = gain * least * (3 - gain * least * gain * least) / 2, steps + 1


def polar_factor(factor: Tensor, least: float, goal: float) -> Tensor:
    """Of float64 matrices `(items, d, d)`, whose singular values are between `least` and 1."""
    matrices = factor.new_empty(len(factor), 3, *factor.shape[1:])
    matrices[:, 0] = factor
    launching.launch(
        newton_schulz, (len(factor),), factor.device,
        MATRICES=matrices, d=factor.shape[-1], bound=least, goal=goal, LEAST_BOUND=tuning.POLAR_BOUND, num_warps=8,
    )  # fmt: skip
    return matrices[:, 0]


def _square(x: Tensor) -> Tensor:
    return (x.reshape(1, -1)[:, : 35**2].view(1, 35, 35) / 35).double()


CASES = {
    "a polar factor": Case(
        lambda x, *_: [polar_factor(_square(x), 1e-6, 1e-12)],
        lambda x, *_: [torch.matmul(*torch.linalg.svd(_square(x))[::2])],
    )
}
