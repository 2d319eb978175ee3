"""Checks an installation on one device, and prints what a bug report needs: `python -m torch_lot.selfcheck`."""

import argparse
import io
import platform
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from importlib import import_module, metadata
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lot._backends import keops, library
from torch_lot._backends.gpu import launching
from torch_lot.adaptation.loss import AdaptationLoss
from torch_lot.losses import LowRankGWLoss, LowRankOTLoss, SinkhornLoss
from torch_lot.running.loss import RunningOTLoss

__all__: list[str] = []
_Loss = Callable[[Tensor, Tensor], Tensor]
# Two devices round differently, and a low-rank plan can then differ. On the data below they agree far better than this.
_VALUE_ERROR, _GRADIENT_ERROR = 0.01, 0.05
# A mean time is of at least so many steps, which takes in the running loss's renewals, or else of so many seconds.
_STEPS, _SECONDS = 64, 3.0


class _Case(NamedTuple):
    """A loss for each `backend=`, the size of its clouds, and how many steps come before the one that is checked."""

    make: Callable[..., _Loss]
    points: int = 400
    width: int = 4
    dtype: torch.dtype = torch.float32
    steps: int = 0


def _by_plan(backend: str) -> _Loss:
    return lambda x, y: SinkhornLoss(backend=backend).solve(x, y).value


def _with_labels(make: Callable[..., Any], backend: str) -> _Loss:
    loss = make(backend=backend)

    def call(x: Tensor, y: Tensor) -> Tensor:
        labels = torch.arange(len(x), device=x.device) % 4
        return loss(x, y, labels, y) if make is AdaptationLoss else loss(x, y, labels=(labels, labels))

    return call


def _replayed(backend: str) -> _Loss:
    """On CUDA, from a graph that was captured on other clouds."""
    loss = SinkhornLoss(backend=backend) if backend == "triton" else SinkhornLoss(tol=None, backend=backend)

    def call(x: Tensor, y: Tensor) -> Tensor:
        others = y.detach().requires_grad_(), 2 * y
        graphed: Any = torch.cuda.make_graphed_callables(loss, others) if x.is_cuda else loss
        return graphed(x, y)

    return call


_LOW_RANK = partial(LowRankOTLoss, 4)
_CASES = {
    "Sinkhorn": _Case(SinkhornLoss),
    "Sinkhorn, Euclidean": _Case(partial(SinkhornLoss, cost="euclidean")),
    "Sinkhorn, unbalanced": _Case(partial(SinkhornLoss, rho=100.0)),
    "Sinkhorn, split cosine": _Case(partial(SinkhornLoss, cost="cosine", debias="split")),
    "Sinkhorn, float16": _Case(SinkhornLoss, dtype=torch.float16),
    "Sinkhorn, bfloat16": _Case(SinkhornLoss, dtype=torch.bfloat16),
    "Sinkhorn, labels": _Case(partial(_with_labels, SinkhornLoss)),
    "Sinkhorn, plan": _Case(_by_plan),
    "Sinkhorn, CUDA graph": _Case(_replayed),
    "low rank": _Case(_LOW_RANK),
    "low rank, moments=2": _Case(partial(_LOW_RANK, moments=2)),
    "low rank, unbalanced": _Case(partial(_LOW_RANK, rho=300.0)),
    "low rank, Dykstra": _Case(partial(_LOW_RANK, projection="dykstra")),
    "low rank, Euclidean": _Case(partial(_LOW_RANK, cost="euclidean")),
    "Gromov-Wasserstein": _Case(partial(LowRankGWLoss, 4)),
    "running": _Case(lambda backend: RunningOTLoss(4), steps=_STEPS),
    "adaptation": _Case(partial(_with_labels, AdaptationLoss), points=64, steps=8),
}
# These reach the branches that only a large problem takes on an accelerator.
_LARGE_CASES = {
    "Sinkhorn, a team": _Case(SinkhornLoss, 1000, 100),
    "Sinkhorn, streamed": _Case(partial(SinkhornLoss, debias=False), 6000),
    "low rank, subsampled": _Case(_LOW_RANK, 40_000, 40),
    "low rank, rank 100": _Case(partial(LowRankOTLoss, 100, epsilon=1.0, debias=False), 4000),
    "low rank, moments=2, wide": _Case(partial(_LOW_RANK, moments=2), 4000, 200),
    "running, wide": _Case(lambda backend: RunningOTLoss(4), 128, 384, steps=_STEPS),
}


def _clouds(count: int, width: int) -> tuple[Tensor, Tensor]:
    """Four clusters a side, so that a plan of rank 4 has one clear optimum."""
    generator, centres = torch.Generator().manual_seed(0), torch.eye(4, width) * torch.tensor([[4.0], [6], [9], [13]])
    x, y = centres.repeat(count // 4, 1) + torch.randn(2, count, width, generator=generator) / width**0.5
    return x, 1.3 * y + 0.5


def _step(loss: _Loss, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the gradient on the host, which waits for the device."""
    value = loss(x := x.detach().requires_grad_(), y)
    return value.detach().cpu(), torch.autograd.grad(value, x)[0].cpu()


def _milliseconds(loss: _Loss, x: Tensor, y: Tensor) -> float:
    _step(loss, x, y)
    start, steps = time.perf_counter(), 0
    while steps < _STEPS and time.perf_counter() - start < _SECONDS:
        _step(loss, x, y)
        steps += 1
    return 1000 * (time.perf_counter() - start) / steps


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _describe(device: torch.device) -> None:
    print(", ".join(map(_version, ("torch_lot", "torch", "triton", "pykeops", "geomloss", "flash-sinkhorn", "scipy"))))
    print(f"Python {platform.python_version()} on {platform.platform()}, {torch.get_num_threads()} threads")
    name = f": {torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}" if device.type == "cuda" else ""
    print(f"Device {device}{name}.")


def _working_backends(device: torch.device) -> list[str]:
    print("\nBackends\n  torch   works")
    working = ["torch"]
    for name, require in ("native", library.require), ("triton", launching.require), ("keops", keops.require):
        try:
            with redirect_stdout(io.StringIO()):
                require(device)
        except RuntimeError as error:
            print(f"  {name:7} does not: {error}")
        else:
            print(
                f"  {name:7} works" + (f", with {[*library.builds()[0]][-1]} instructions" if name == "native" else "")
            )
            working.append(name)
    return working


def _agrees(name: str, case: _Case, backend: str, device: torch.device) -> bool:
    def results(backend: str, place: torch.device) -> list[Tensor]:
        loss, (x, y) = case.make(backend=backend), (side.to(place, case.dtype) for side in _clouds(*case[1:3]))
        return [each.float() for each in [_step(loss, x, y) for _ in range(case.steps + 1)][-1]]

    try:
        with redirect_stdout(io.StringIO()):  # KeOps reports each compilation
            found, wanted = results(backend, device), results("torch", torch.device("cpu"))
    except Exception:
        print(f"  {name:40} FAILED\n{traceback.format_exc()}")
        return False
    value, gradient = (float((own - truth).norm() / truth.norm()) for own, truth in zip(found, wanted, strict=True))
    agrees = value <= _VALUE_ERROR and gradient <= _GRADIENT_ERROR
    print(f"  {name:40} {value:.0e}  {gradient:.0e}  {'ok' if agrees else 'FAILED'}", flush=True)
    return agrees


def _count_failures(device: torch.device, backends: list[str]) -> int:
    print("\nRelative error of the value and of the gradient, against torch on the CPU")
    # Asked for by name, Triton raises where "auto" would go on without it.
    fastest = "triton" if "triton" in backends else "auto"
    routes = [(fastest, _CASES), ("torch", _CASES)]
    if device.type != "cpu":
        routes += [(fastest, _LARGE_CASES)]
    if device.type == "cuda" and "keops" in backends:  # it takes seconds to compile each formula
        routes += [("keops", {name: _CASES[name] for name in ("Sinkhorn", "low rank")})]
    checks = ((name, case, backend) for backend, cases in routes for name, case in cases.items())
    return sum(not _agrees(f"{name} ({backend})", case, backend, device) for name, case, backend in checks)


def _peer_time(package: str, options: dict[str, Any], x: Tensor, y: Tensor) -> str:
    try:
        with redirect_stdout(io.StringIO()):
            return f"{_milliseconds(import_module(package).SamplesLoss(**options), x, y):.1f}"
    except ImportError:
        return "is not installed"
    except Exception as error:
        return f"raised {type(error).__name__}"


def _time_steps(device: torch.device) -> None:
    print("\nMean milliseconds a step, in 64-D")
    for count in (128, 1024) if device.type == "cpu" else (128, 1024, 4096):
        x, y = (cloud.to(device) for cloud in _clouds(count, 64))
        times = [
            f"{make.__name__} {_milliseconds(make(), x, y):.1f}"
            for make in (SinkhornLoss, LowRankOTLoss, RunningOTLoss)
        ]
        times += [f"GeomLoss {_peer_time('geomloss', {'backend': 'tensorized'}, x, y)}"]
        times += [f"FlashSinkhorn {_peer_time('flash_sinkhorn', {'debias': True}, x, y)}"] if x.is_cuda else []
        print(f"  {count} points: {', '.join(times)}", flush=True)


def _main() -> int:
    parser = argparse.ArgumentParser(prog="python -m torch_lot.selfcheck", description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu", help="such as cuda or mps")
    name = parser.parse_args().device
    try:
        device = torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        parser.error(f"--device must be one that torch {torch.__version__} can use, got {name!r}: {error}")
    _describe(device)
    backends = _working_backends(device)
    if failures := _count_failures(device, backends):
        print(f"\n{failures} checks FAILED. Please put all of this output in a bug report.")
        return 1
    _time_steps(device)
    print("\nAll checks passed.")
    return 0


if __name__ == "__main__":
    sys.exit(_main())
