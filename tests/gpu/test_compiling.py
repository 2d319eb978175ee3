"""The kernels compile for four GPUs and fit them, and a new size needs no compiling. Nothing is run."""

import re
import subprocess
from functools import partial
from pathlib import Path

import pytest
import torch
from support import ROOT, clouds, weights

from gpu.machines import TARGETS, compiled_for
from torch_lot import LowRankOTLoss, SinkhornLoss

pytestmark = pytest.mark.triton
# The bytes of a thread's registers that may go to memory.
SPILL = 256
# On AMD, the stack of a kernel that makes calls also holds the registers that each callee saves.
CALL_FRAMES = 512


@pytest.fixture
def compiling(request, monkeypatch):
    """Given a target, it returns the kernels that are compiled for it from then on, in place of their launches."""
    if request.config.getoption("--triton") == "interpreter":
        pytest.skip("a process either interprets or compiles")
    import triton

    monkeypatch.setattr("torch_lot._backends.gpu.backend.check", lambda *_: None)
    monkeypatch.setattr("gpu.machines._poisoned", torch.Tensor.zero_)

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


def launch_all(dtype):
    """What Sinkhorn's check on first use launches."""
    from torch_lot._backends.gpu.sinkhorn import trial

    for case in trial.CASES.values():
        case.on_device(torch.device("cpu"), dtype)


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
    for dtype in torch.float32, torch.float16, torch.bfloat16:
        launch_all(dtype)
    launch_low_rank(9, 8, 2, moments=2)
    assert {built.name for built in found.values()} == every_kernel()
    for built in found.values():
        assert built.metadata.shared <= 1024 * TARGETS[target], built.name
        if target.startswith("sm_"):
            assert spilled(built, tmp_path) <= SPILL, built.name
        else:
            stack = int(re.search(r"private_segment_fixed_size:\s*(\d+)", built.asm["amdgcn"])[1])
            assert stack <= SPILL + CALL_FRAMES * (built.name == "solve"), built.name


def test_the_check_on_first_use_compiles_all_that_any_size_needs(compiling):
    found = compiling("sm_86")
    launch_all(torch.float32)
    launch_low_rank(9, 8, 2)
    checked = set(found)
    for batch, n, m, d in (1, 1, 1, 1), (3, 16, 32, 16), (2, 65, 513, 17), (1, 5000, 4097, 3), (1, 70, 2, 1025):
        x, y = clouds(n, m, d, batch=(batch,))
        for options in {}, {"cost": "cosine", "debias": False}, {"rho": 2.0, "epsilon": 1.0}:
            loss = SinkhornLoss(backend="triton", **options)
            loss(x.requires_grad_(), y.mT.contiguous().mT, weights(n)).backward()
        launch_low_rank(n, m, d, (batch,), rank=1, cost="cosine", rho=1.0, seed=n)
    assert set(found) == checked
