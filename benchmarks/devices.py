"""What a step asks of an accelerator, counted on the tests' stand-in device, and the time that a model gives it."""

import argparse
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

from torch import nn

from benchmarks import problems
from benchmarks.measuring import parse_arguments, training_step
from benchmarks.page import Table, timing, write
from benchmarks.peers import geomloss
from torch_lot import LowRankOTLoss, RunningOTLoss, SinkhornLoss

# Assumed of an accelerator: the bytes a second to its own memory, the operations a second of one of its processors,
# and their number; and the seconds of torch's launch, of Triton's, and of a wait.
MEMORY_BANDWIDTH, PROCESSOR_SPEED, PROCESSORS = 1e12, 1e11, 100
LAUNCH, KERNEL_LAUNCH, WAIT = 8e-6, 15e-6, 20e-6
# The running loss renews parts of its state at intervals, so its counts are means over this many steps.
RUNNING_STEPS = 192
COUNTS = "launches", "kernels", "reads", "uploads", "bytes", "operations", "serial"


def flash_sinkhorn() -> nn.Module:
    from flash_sinkhorn import SamplesLoss

    from tests import stand_in

    stand_in.RemoteTensor.is_cuda = True  # it refuses any other device
    return SamplesLoss(debias=True, autotune=False)


def _set_up_the_interpreter() -> None:
    from tests.gpu import machines

    machines.interpret_faster()


def _calls(make_loss: Callable[[], nn.Module], n: int, d: int) -> tuple[float, float, float, float]:
    """Launches, waits, bytes and modelled seconds. The stand-in cannot be unregistered, so it needs its own process."""
    from tests import stand_in

    loss, clouds = make_loss(), problems.mixtures(n, d)
    with stand_in.Literals(), stand_in.Remote() as device, device.with_triton():
        x, y = (cloud.to(stand_in.DEVICE) for cloud in clouds)
        runs = [(RUNNING_STEPS, n)] * 2 if isinstance(loss, RunningOTLoss) else [(1, 32), (1, n)]
        for steps, count in runs:  # the first run is a warm-up
            vars(device).update(dict.fromkeys(COUNTS, 0))
            for _ in range(steps):
                training_step(loss, x[:count], y[:count])
    launches, kernels, reads, uploads, touched, operations, serial = (getattr(device, each) / steps for each in COUNTS)
    calls = (launches - kernels) * LAUNCH + kernels * KERNEL_LAUNCH + (reads + uploads) * WAIT
    arithmetic = max(operations / PROCESSORS, serial) / PROCESSOR_SPEED
    return launches, reads + uploads, touched, calls + touched / MEMORY_BANDWIDTH + arithmetic


def compare_calls(args: argparse.Namespace) -> Table:
    low_rank = {"`LowRankOTLoss()`": LowRankOTLoss}
    cases = [(n, 64, {"`SinkhornLoss()`": SinkhornLoss}) for n in (128, 1024)]
    cases += [(4096, 64, low_rank | {"`LowRankOTLoss(48, moments=2)`": partial(LowRankOTLoss, 48, moments=2)})]
    cases += [(40_960, 64, low_rank), (128, 384, {})]
    table = Table("calls", "points a side", "dimension", "loss", "launches", "waits", "MB", "modelled time")
    settings = {"TRITON_INTERPRET": "1"}
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _set_up_the_interpreter)
    with mock.patch.dict(os.environ, settings), pool:
        for n, d, ours in [(20, 4, cases[0][2])] if args.quick else cases:
            losses = {name: partial(make, backend="triton") for name, make in ours.items()}
            losses |= {f"{name}, without Triton": make for name, make in ours.items()}
            losses = losses or {"`RunningOTLoss()`": RunningOTLoss}
            losses |= {"GeomLoss": geomloss} if n < 10**4 else {}
            losses |= {"FlashSinkhorn": flash_sinkhorn} if n <= 1024 and ours else {}
            first = None
            for name, make in losses.items():
                launches, waits, touched, seconds = pool.submit(_calls, make, n, d).result()
                table.add(
                    f"{n:,}", d, name, f"{launches:,.0f}", round(waits), f"{touched / 1e6:,.0f}", timing(seconds, first)
                )
                first = first or seconds
    return table


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, out="docs")
    write(arguments.out, {"calls": str(compare_calls(arguments))})
