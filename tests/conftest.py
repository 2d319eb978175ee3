import os
import sys
from pathlib import Path

import pytest
import torch

from torch_lot import LowRankOTLoss, SinkhornLoss

if sys.platform == "linux":
    # Set before anything imports KeOps. The unoptimised builds stay out of the user's own cache.
    cache = Path(__file__).parent.parent / ".keops_cache" / os.environ.get("PYTEST_XDIST_WORKER", "gw0")
    cache.mkdir(parents=True, exist_ok=True)
    os.environ.update(CXX=str(Path(__file__).parent / "quick_cxx"), KEOPS_CACHE_FOLDER=str(cache))

os.environ["POT_BACKEND_DISABLE_JAX"] = "1"  # or every process that imports POT imports JAX too

from support import KEOPS

# The workers share the cores.
torch.set_num_threads(1)
NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_CUDA)])
def device(request):
    return torch.device(request.param, 0) if request.param == "cuda" else torch.device("cpu")


@pytest.fixture(params=["torch", pytest.param("keops", marks=KEOPS)])
def backend(request):
    return request.param


@pytest.fixture(params=["lowrank", "sinkhorn"])
def kind(request):
    return request.param


@pytest.fixture
def make_plain(kind):
    """Builds either loss. Each ignores the other's resolution, `rank` or `epsilon`."""

    def make(rank=8, epsilon=None, **options):
        return LowRankOTLoss(rank, **options) if kind == "lowrank" else SinkhornLoss(epsilon, **options)

    return make


@pytest.fixture
def make(make_plain, backend):
    """Builds either loss on either backend."""
    return lambda **options: make_plain(backend=backend, **options)


@pytest.fixture
def streamed(monkeypatch):
    """Sends small problems down the paths of large ones: tiles, and nothing stored."""
    monkeypatch.setattr("torch_lot.costs.operator.DENSE_LIMIT", 0)
    monkeypatch.setattr("torch_lot.solvers.low_rank.tuning.STORED_LOGITS", 0)
    monkeypatch.setattr("torch_lot._device.CPU_TILE", 1024)
    monkeypatch.setattr("torch_lot._device.ACCELERATOR_TILE", 1024)


def pytest_addoption(parser):
    parser.addoption("--all-keops", action="store_true", help="run every case of every test on KeOps too")


def pytest_collection_modifyitems(config, items):
    """KeOps is slow on a CPU, so by default it gets only the last case of each test, for each loss and device."""
    if config.getoption("--all-keops"):
        return
    last = {}
    for item in items:
        params = item.callspec.params if hasattr(item, "callspec") else {}
        is_thinned = params.get("backend") == "keops"
        last[(item.function, params.get("kind"), params.get("device")) if is_thinned else item] = item
    items[:] = last.values()
