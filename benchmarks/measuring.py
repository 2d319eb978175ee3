"""Time, memory and exact references, for every benchmark."""

import argparse
import multiprocessing
import re
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import ot
import torch
from matplotlib.figure import Figure
from torch import Tensor


class Measurement(NamedTuple):
    result: Any
    seconds: float
    megabytes: float


def parse_arguments(description: str | None, out: str = "out") -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--out", type=Path, help=f"the folder for what is saved; by default {out}, or out with --quick")
    args = parser.parse_args()
    args.out = args.out or Path("out" if args.quick else out)
    return args


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the least time of up to `repeats` runs. A run of several seconds is not repeated."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < 2:
        start = time.perf_counter()
        result = work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return result, min(times)


def _peak_megabytes(reset: bool) -> float:
    """Peak memory of tensors on CUDA, else peak resident memory, which only Linux lets a process reset."""
    if torch.cuda.is_initialized():
        if reset:
            torch.cuda.reset_peak_memory_stats()
        return torch.cuda.max_memory_allocated() / 1e6
    if sys.platform != "linux":
        return float("nan")
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def _measure(prepare: Callable[..., Callable[[], Any]], arguments: tuple[Any, ...], repeats: int) -> Measurement:
    work = prepare(*arguments)
    before = _peak_megabytes(reset=True)
    result, seconds = timed(work, repeats)
    return Measurement(result, seconds, _peak_megabytes(reset=False) - before)


def measure(
    prepare: Callable[..., Callable[[], Any]], *arguments: Any, isolated: bool, repeats: int = 7
) -> Measurement:
    """Measure the function that `prepare(*arguments)` returns. Memory is right only in an `isolated` process."""
    if not isolated:
        return _measure(prepare, arguments, 1)
    context = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
    context.set_forkserver_preload(["torch_lot", "benchmarks.measuring", "benchmarks.problems"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_measure, prepare, arguments, repeats).result()


def training_step(loss: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor) -> Tensor:
    """Forward and backward; returns the gradient in x."""
    x = x.detach().requires_grad_()
    return torch.autograd.grad(loss(x, y), x)[0]


def exact_cost(costs: Tensor) -> float:
    return float(ot.emd2([], [], costs.double().cpu().numpy(), numItermax=10**8))


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")
