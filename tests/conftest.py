import pytest
import torch
from support import KEOPS

from torch_lot import LowRankOTLoss, SinkhornLoss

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
