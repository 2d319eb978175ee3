"""A debiased Sinkhorn step beside GeomLoss, FlashSinkhorn and OTT: its time, and the error of its gradient.

All have our default epsilon, and are otherwise at their own defaults. A peer that cannot run on the device says why.
"""

import argparse
import os
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks import problems
from benchmarks.measuring import parse_arguments, timed, training_step
from benchmarks.page import Table, timing
from torch_lot import SinkhornLoss

Step = Callable[[], Any]
# Batch, points a side, dimension.
SHAPES = [(1, 128, 64), (1, 512, 64), (1, 1024, 64), (1, 1024, 3072), (1, 4096, 64), (1, 4096, 768), (1, 16_384, 64)]
SHAPES += [(1, 65_536, 64), (1, 100_000, 3), (32, 2048, 3), (256, 64, 16), (64, 196, 768)]
# Up to this many pairs of points, the true gradient is found, and a peer may store the costs.
PAIRS = 2**28


def step_of(loss: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor, scale: float = 1.0) -> Step:
    return partial(training_step, lambda x, y: scale * loss(x, y).sum(), x, y)


def ours(x: Tensor, y: Tensor, epsilon: float) -> Step:
    return partial(training_step, SinkhornLoss(epsilon, reduction="sum"), x, y)


def geomloss(backend: str, x: Tensor, y: Tensor, epsilon: float) -> Step:
    from geomloss import SamplesLoss

    if backend == "tensorized" and x.shape[:-1].numel() * y.shape[-2] > PAIRS:
        raise MemoryError
    return step_of(SamplesLoss(blur=(epsilon / 2) ** 0.5, backend=backend), x, y, 2.0)  # its cost is half of ours


def flash_sinkhorn(x: Tensor, y: Tensor, epsilon: float) -> Step:
    from flash_sinkhorn import SamplesLoss

    return step_of(SamplesLoss(blur=epsilon**0.5, debias=True), x, y)


def ott(x: Tensor, y: Tensor, epsilon: float) -> Step:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX would leave torch little memory
    import jax
    from ott.geometry.pointcloud import PointCloud
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    rows = None if x.shape[:-1].numel() * y.shape[-2] <= PAIRS else 1024
    gradient = jax.grad(lambda x, y: sinkhorn_divergence(PointCloud, x, y, epsilon=epsilon, batch_size=rows)[0])
    compiled = jax.jit(gradient if x.ndim == 2 else jax.vmap(gradient))
    arrays = jax.device_put((x.cpu().numpy(), y.cpu().numpy()), jax.devices("gpu" if x.is_cuda else "cpu")[0])
    return lambda: compiled(*arrays).block_until_ready()


PEERS = {
    "GeomLoss, tensorized": partial(geomloss, "tensorized"),
    "GeomLoss, KeOps": partial(geomloss, "online"),
    "FlashSinkhorn": flash_sinkhorn,
    "OTT": ott,
}


def measured(step: Step, truth: Tensor | None) -> tuple[float, str]:
    """The median time, and the gradient's relative error."""
    gradient = torch.from_dlpack(step())
    seconds = statistics.median(timed(step)[1] for _ in range(int(min(3 + 0.5 / timed(step)[1], 100))))
    return seconds, "" if truth is None else f", {float((gradient - truth).norm() / truth.norm()):.2%}"


def compare(args: argparse.Namespace) -> None:
    table = Table("sinkhorn", "batch", "points a side", "dimension", "`SinkhornLoss`", *PEERS)
    for batch, n, d in [(2, 20, 4)] if args.quick else SHAPES:
        x, y = (cloud.to(args.device).view(batch, n, d).squeeze(0) for cloud in problems.mixtures(batch * n, d))
        epsilon = float(SinkhornLoss().solve(x[..., :2048, :], y[..., :2048, :]).epsilon.mean())
        exact = SinkhornLoss(epsilon, reduction="sum", tol=1e-6, backend="torch")
        truth = training_step(exact, x.double(), y.double()) if batch * n * n <= PAIRS else None
        own, own_error = measured(ours(x, y, epsilon), truth)
        cells = []
        for peer in PEERS.values():
            try:
                seconds, error = measured(peer(x, y, epsilon), truth)
                cells.append(timing(seconds, own) + error)
            except Exception as failure:
                cells.append(f"not run: {type(failure).__name__}")
        table.add(batch, f"{n:,}", d, timing(own) + own_error, *cells)


if __name__ == "__main__":
    arguments = parse_arguments(__doc__)
    print(torch.cuda.get_device_name(arguments.device) if arguments.device.startswith("cuda") else arguments.device)
    compare(arguments)
