"""The kernels compile for four GPUs and fit them, and a new size needs no compiling. Nothing is run."""

import re
import subprocess
from functools import partial
from pathlib import Path

import pytest
import torch
from machines import TARGETS, compiled_for
from support import ROOT, clouds, normal, weights

from torch_lot import LowRankOTLoss, SinkhornLoss, assign
from torch_lot.assignment import exact
from torch_lot.functional import log_sinkhorn

pytestmark = pytest.mark.triton
# The bytes of a thread's registers that may go to memory.
SPILL = 256
# A kernel's stack also holds the registers that are saved round its calls: on AMD, and wherever a callee uses them all.
CALL_FRAMES = 512


@pytest.fixture
def compiling(request, monkeypatch):
    """Given a target, it returns the kernels that are compiled for it from then on, in place of their launches."""
    if request.config.getoption("--triton") == "interpreter":
        pytest.skip("a process either interprets or compiles")
    import triton

    monkeypatch.setattr("torch_lot._backends.gpu.launching.check", lambda *_: None)
    monkeypatch.setattr("machines._poisoned", torch.Tensor.zero_)

    def start(target):
        def record(kernel, *arguments, **options):
            built = compiled_for(target, kernel, *arguments, **options)
            found[built.hash] = built

        found = {}
        monkeypatch.setattr(triton.JITFunction, "__getitem__", lambda kernel, _: partial(record, kernel))
        return found

    return start


def every_kernel():
    sources = (path.read_text() for path in (ROOT / "torch_lot").rglob("*.py"))
    return {name for source in sources for name in re.findall(r"@kernel\ndef (\w+)", source)}


def launch_sinkhorn(n, m, d, batch=(), **options):
    x, y = clouds(n, m, d, batch=batch)
    SinkhornLoss(backend="triton", **options)(x.requires_grad_(), y.mT.contiguous().mT, weights(n)).backward()


def launch_low_rank(n, m, d, batch=(), **options):
    x, y = clouds(n, m, d, batch=batch)
    LowRankOTLoss(backend="triton", **options)(x.requires_grad_(), y, weights(n)).backward()


def spilled(built, folder):
    import triton

    (path := folder / "kernel.cubin").write_bytes(built.asm["cubin"])
    dump = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    return int(re.search(r"STACK:(\d+)", subprocess.check_output([dump, "-res-usage", path], text=True))[1])


@pytest.mark.parametrize("target", TARGETS)
def test_each_kernel_compiles_and_fits(compiling, target, tmp_path):
    found = compiling(target)
    launch_sinkhorn(1024, 1024, 64)
    launch_sinkhorn(6000, 6000, 64)
    if target == "sm_86":  # each takes half a minute
        launch_sinkhorn(128, 128, 3, cost="euclidean")
        launch_sinkhorn(128, 128, 3, cost=lambda x, y: x @ y.mT)
    launch_low_rank(9, 8, 2, moments=2)
    assign(normal(2, 900, 100), columns=normal(100) > 0, backend="triton")
    exact.solve(normal(2048, 2048), tolerance=1e-3, backend="triton", call="EMDLoss")
    for scores, a in (normal(300, 4, 4), None), (normal(400, 400), weights(400)):
        log_sinkhorn(scores.requires_grad_(), a, tol=None, backend="triton").sum().backward()
    assert {built.name for built in found.values()} == every_kernel()
    for built in found.values():
        assert built.metadata.shared <= 1024 * TARGETS[target], built.name
        if target.startswith("sm_"):
            assert spilled(built, tmp_path) <= SPILL + CALL_FRAMES * (built.name == "sinkhorn"), built.name
        else:
            stack = int(re.search(r"private_segment_fixed_size:\s*(\d+)", built.asm["amdgcn"])[1])
            assert stack <= SPILL + CALL_FRAMES * (built.name in ("solve", "sinkhorn")), built.name


def test_low_rank_compiles_once_for_any_size(compiling):
    found = compiling("sm_86")
    launch_low_rank(9, 8, 2)
    first = set(found)
    for batch, n, m, d in (1, 1, 1, 1), (3, 16, 32, 16), (2, 65, 513, 17), (1, 5000, 4097, 3), (1, 70, 2, 1025):
        launch_low_rank(n, m, d, (batch,), rank=1, cost="cosine", rho=1.0, seed=n)
    assert set(found) == first


def test_sinkhorn_compiles_once_for_sizes_up_to_one_power_of_two(compiling):
    found = compiling("sm_86")
    launch_sinkhorn(1024, 1024, 64)
    first = set(found)
    for batch, n, m, d in (1, 513, 1, 1), (3, 16, 1000, 16), (2, 1024, 513, 17), (1, 700, 2, 1025):
        for options in {}, {"cost": "cosine", "tol": None}, {"rho": 2.0, "epsilon": 1.0}:
            launch_sinkhorn(n, m, d, (batch,), **options)
    assert set(found) == first
