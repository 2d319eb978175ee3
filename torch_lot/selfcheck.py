"""Checks an installation on one device, and prints what a bug report needs: `python -m torch_lot.selfcheck`."""

import argparse
import io
import os
import platform
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from importlib import metadata

import torch
from torch import Tensor

from torch_lot._backends import lazy_tensors, library
from torch_lot._frontend import hosting
from torch_lot.losses import LowRankGWLoss, LowRankOTLoss, SinkhornLoss
from torch_lot.running import RunningOTLoss
from torch_lot.solvers.options import DEFAULT_RANK

__all__: list[str] = []
_Loss = Callable[[Tensor, Tensor], Tensor]
# Two devices round differently, and a low-rank plan can then differ. On the data below they agree far better than this.
_VALUE_ERROR, _GRADIENT_ERROR = 0.01, 0.05
_LOSSES: dict[str, Callable[..., _Loss]] = {
    "Sinkhorn": SinkhornLoss,
    "Sinkhorn, Euclidean": partial(SinkhornLoss, cost="euclidean"),
    "Sinkhorn, unbalanced": partial(SinkhornLoss, rho=100.0),
    "low rank": partial(LowRankOTLoss, 4),
    "low rank, moments=2": partial(LowRankOTLoss, 4, moments=2),
    "low rank, Euclidean": partial(LowRankOTLoss, 4, cost="euclidean"),
    "Gromov-Wasserstein": partial(LowRankGWLoss, 4),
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
    times: list[float] = []
    while len(times) < 2 or (len(times) < 6 and sum(times) < 0.5):
        start = time.perf_counter()
        _step(loss, x, y)
        times.append(time.perf_counter() - start)
    return 1000 * min(times)


@contextmanager
def _kept_on_the_device() -> Iterator[None]:
    before = os.environ.get(hosting.OVERRIDE, "")
    os.environ[hosting.OVERRIDE] = "0"
    try:
        yield
    finally:
        os.environ[hosting.OVERRIDE] = before


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _describe(device: torch.device) -> None:
    print(", ".join(map(_version, ("torch_lot", "torch", "pykeops", "geomloss", "scipy"))))
    print(f"Python {platform.python_version()} on {platform.platform()}, {torch.get_num_threads()} threads")
    name = f": {torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}" if device.type == "cuda" else ""
    print(f"Device {device}{name}. {hosting.OVERRIDE} is {os.environ.get(hosting.OVERRIDE) or 'not set'}.")


def _working_backends(device: torch.device) -> list[str]:
    print("\nBackends\n  torch   works")
    working = ["auto", "torch"]
    for name, require in ("native", library.require), ("keops", lazy_tensors.require):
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


def _agrees(name: str, make: Callable[[], _Loss], make_reference: Callable[[], _Loss], device: torch.device) -> bool:
    x, y = _clouds(400, 4)
    try:
        with redirect_stdout(io.StringIO()):  # KeOps reports each compilation
            found, wanted = _step(make(), x.to(device), y.to(device)), _step(make_reference(), x, y)
    except Exception:
        print(f"  {name:32} FAILED\n{traceback.format_exc()}")
        return False
    value, gradient = (float((own - truth).norm() / truth.norm()) for own, truth in zip(found, wanted, strict=True))
    agrees = value <= _VALUE_ERROR and gradient <= _GRADIENT_ERROR
    print(f"  {name:32} {value:.0e}  {gradient:.0e}  {'ok' if agrees else 'FAILED'}", flush=True)
    return agrees


def _count_failures(device: torch.device, backends: list[str]) -> int:
    print("\nRelative error of the value and of the gradient, against torch on the CPU")
    cases = [(name, backend) for name in _LOSSES for backend in ("auto", "torch")]
    # KeOps takes seconds to compile each formula, and "auto" uses it on CUDA alone.
    cases += [("Sinkhorn", "keops")] if "keops" in backends and device.type == "cuda" else []
    results = [_agrees("running", partial(RunningOTLoss, 4), partial(RunningOTLoss, 4), device)]
    with _kept_on_the_device():
        for name, backend in cases:
            make, reference = (partial(_LOSSES[name], backend=each) for each in (backend, "torch"))
            results.append(_agrees(f"{name} ({backend})", make, reference, device))
    return results.count(False)


def _geomloss() -> _Loss | None:
    try:
        with redirect_stdout(io.StringIO()):
            from geomloss import SamplesLoss
    except ImportError:
        return None
    return SamplesLoss(backend="tensorized")


def _time_steps(device: torch.device, has_core: bool) -> None:
    """On an accelerator, each loss is timed in both places."""
    print("\nMilliseconds a step, in 64-D")
    peer = _geomloss()
    for count in (128, 1024) if device.type == "cpu" else (128, 1024, 4096):
        x, y = (cloud.to(device) for cloud in _clouds(count, 64))
        print(f"  {count} points: GeomLoss " + (f"{_milliseconds(peer, x, y):.1f}" if peer else "is not installed"))
        print(f"    RunningOTLoss {_milliseconds(RunningOTLoss(), x, y):.1f}")
        for make, rank in (SinkhornLoss, None), (LowRankOTLoss, DEFAULT_RANK):
            line = f"    {make.__name__} {_milliseconds(make(), x, y):.1f}"
            if device.type != "cpu" and has_core:
                with _kept_on_the_device():
                    line += f": {_milliseconds(make(), x, y):.1f} on the device"
                line += f", {_milliseconds(make(backend='native'), x, y):.1f} on the host"
                line += f", for work of {hosting.work_of(torch.Size((count, count)), 64, rank):.1e}"
            print(line, flush=True)
    if device.type != "cpu" and has_core:
        print(f"If the default is not the faster place, set {hosting.OVERRIDE} to the most work that suits the host.")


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
    _time_steps(device, "native" in backends)
    print("\nAll checks passed.")
    return 0


if __name__ == "__main__":
    sys.exit(_main())
