import faulthandler
import os
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from hypothesis.internal.conjecture import providers

from torch_lot import LowRankOTLoss, SinkhornLoss

if sys.platform == "linux":
    # Set before anything imports KeOps. The unoptimised builds stay out of the user's own cache.
    cache = Path(__file__).parent.parent / ".keops_cache" / os.environ.get("PYTEST_XDIST_WORKER", "main")
    cache.mkdir(parents=True, exist_ok=True)
    os.environ.update(CXX=str(Path(__file__).parent / "quick_cxx"), KEOPS_CACHE_FOLDER=str(cache))

os.environ["POT_BACKEND_DISABLE_JAX"] = "1"  # or every process that imports POT imports JAX too

from support import KEOPS, NATIVE, await_faults

# Hypothesis also draws from the literals of whatever modules are loaded, so a test's examples would vary.
providers._get_local_constants = lambda: providers._local_constants
# The workers share the cores.
torch.set_num_threads(1)
PLAIN_BACKENDS = [pytest.param("native", marks=NATIVE), "torch", pytest.param("triton", marks=pytest.mark.triton)]
NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        names = ["fake"] if metafunc.config.getoption("--fake-device") else ["cpu", pytest.param("cuda", marks=NO_CUDA)]
        metafunc.parametrize("device", names, indirect=True)


@pytest.fixture
def accelerator(request):
    """With --fake-device, the counters of the device that the test runs within."""
    if not request.config.getoption("--fake-device"):
        yield None
        return
    import fake_device

    remote = fake_device.Remote()
    with (
        fake_device.Literals(),
        remote,
        remote.with_triton() if request.config.getoption("--triton") else nullcontext(),
    ):
        yield remote


@pytest.fixture
def device(request, accelerator):
    yield (device := torch.device({"cuda": "cuda:0", "fake": "remote:0"}.get(request.param, "cpu")))
    await_faults(device)


@pytest.fixture(params=[*PLAIN_BACKENDS, pytest.param("keops", marks=KEOPS)])
def backend(request):
    return request.param


@pytest.fixture(params=PLAIN_BACKENDS)
def plain_backend(request):
    """The backends that take any cost."""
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
    monkeypatch.setattr("torch_lot._runtime.tuning.DENSE_LIMIT", 0)
    monkeypatch.setattr("torch_lot.low_rank.tuning.STORED_LOGITS", 0)
    monkeypatch.setattr("torch_lot._runtime.tuning.CPU_TILE", 1024)
    monkeypatch.setattr("torch_lot._runtime.tuning.ACCELERATOR_TILE", 1024)


@pytest.fixture
def time_limit():
    """Ends the process if the test hangs. A signal would wait for a kernel that never looks for one."""
    faulthandler.dump_traceback_later(300, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def place(request, accelerator):
    """The device that the kernels run on: a GPU, or with `--triton` the host or the fake device."""
    if request.config.getoption("--triton") == "interpreter":
        yield torch.device("cpu" if accelerator is None else "remote:0")
        return
    if not torch.cuda.is_available():
        pytest.skip("needs a CUDA device, or --triton=interpreter")
    pytest.importorskip("triton")
    yield (device := torch.device("cuda:0"))
    await_faults(device)


@pytest.fixture
def unchecked(monkeypatch):
    """Skips the kernels' check on first use, which has tests of its own."""
    monkeypatch.setattr("torch_lot._backends.gpu.launching.check", lambda *_: None)


@pytest.fixture
def staged(monkeypatch):
    """The batch shapes that were left to a solve in stages."""
    from torch_lot._call import stages

    found, run = [], stages.run

    def listing(method, operands, *others):
        if method.backend == "triton":
            found.append(operands[0].shape[:-2])
        return run(method, operands, *others)

    monkeypatch.setattr(stages, "run", listing)
    return found


@pytest.fixture
def remote(accelerator, request):
    if accelerator is None or request.config.getoption("--triton") != "interpreter":
        pytest.skip("needs --fake-device --triton=interpreter")
    return accelerator


@pytest.fixture(autouse=True)
def fresh_launch_plans():
    """Tests change the constants that a cached plan was made from."""
    if launch := sys.modules.get("torch_lot.low_rank.kernels.launch"):
        launch._division.cache_clear()


def pytest_addoption(parser):
    parser.addoption("--left-out", action="store_true", help="run only the slow cases that a plain run leaves out")
    parser.addoption("--release", action="store_true", help="run only the benchmarks and what downloads a model")
    parser.addoption("--fake-device", action="store_true", help="run the tests of a device on fake_device.py's")
    machines = "interpreter", "compiler"
    parser.addoption("--triton", choices=machines, help="run the Triton kernels on one of machines.py's")


def pytest_configure(config):
    if name := config.getoption("--triton"):
        import machines

        machines.install(name)


def pytest_collection_modifyitems(config, items):
    for tier in "left_out", "release":
        items[:] = [item for item in items if bool(item.get_closest_marker(tier)) == config.getoption(tier)]
    if not config.getoption("--triton"):
        items[:] = [item for item in items if not item.get_closest_marker("triton") or _is_on_a_gpu(item)]


def _is_on_a_gpu(item):
    return torch.cuda.is_available() and hasattr(item, "callspec") and item.callspec.params.get("device") == "cuda"
