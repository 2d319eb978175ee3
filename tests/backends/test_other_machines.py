"""What a machine with more cores, no compiler, a GPU or MPS would meet, as far as this one can show it."""

import sys
from unittest import mock

import numpy as np
import pytest
import torch
from support import NATIVE, assert_near, clouds, run_python, weights
from torch.fx.experimental.proxy_tensor import make_fx

from torch_lot import LowRankOTLoss, SinkhornLoss, match
from torch_lot._backends import keops, library
from torch_lot._backends.choice import Backend
from torch_lot.costs.operators import SquaredDistances
from torch_lot.costs.passes import goes_to_keops

LINUX = pytest.mark.skipif(sys.platform != "linux", reason="reads the process's state as Linux gives it")

SHARE_OF_THE_CALLER = """
import time, torch, torch_lot
torch_lot.SinkhornLoss()(*torch.randn(2, 9, 3))
for threads, batch in (8, 12), (8, 20), (8, 30), (24, 32), (24, 64):
    torch.set_num_threads(threads)
    x, y = torch.randn(2, batch, 100, 3)
    own, whole = time.thread_time(), time.process_time()
    torch_lot.SinkhornLoss(1e-3, debias=False, tol=0, max_iter=40_000 // batch)(x, y)
    print((time.thread_time() - own) / (time.process_time() - whole))
"""


@NATIVE
@LINUX
def test_a_batch_of_small_items_is_shared_among_the_threads():
    shares = run_python("-c", SHARE_OF_THE_CALLER, env={"OMP_WAIT_POLICY": "passive"}).stdout.split()
    assert len(shares) == 5 and max(map(float, shares)) < 0.7


FIRST_PARALLEL_WORK = """
import torch, torch_lot
torch.set_num_threads(4)
x, y = torch.randn(2, 8, 30, 2)
torch_lot.SinkhornLoss(backend="native")(x, y)
assert (torch.full((2**20,), 1e-40) * 2).count_nonzero() == 2**20
"""

FIRST_CALL_IN_A_CHILD = """
import os, signal, torch
torch.set_num_threads(4)
x, y = torch.randn(2, 8, 30, 2)
torch.ones(2**22).exp()
if os.fork() == 0:
    signal.alarm(120)
    import torch_lot
    torch.set_num_threads(1)
    wanted = torch_lot.LowRankOTLoss(4)(x, y)
    torch.get_num_threads = lambda: 4  # torch's own threads would hang
    os._exit(0 if torch_lot.LowRankOTLoss(4)(x, y) == wanted else 1)
assert os.wait()[1] == 0
"""

IDLE_THREADS = """
import resource, torch, torch_lot
x, y, peaks = *torch.randn(2, 300, 128), []
for threads in 1, 64:
    torch.set_num_threads(threads)
    torch_lot.LowRankOTLoss(32, moments=2)(x.requires_grad_(), y).backward()
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
assert peaks[1] - peaks[0] < 100, peaks
"""


@NATIVE
@LINUX
@pytest.mark.parametrize(
    "script", [FIRST_PARALLEL_WORK, FIRST_CALL_IN_A_CHILD, IDLE_THREADS], ids=["denormals", "fork", "memory"]
)
def test_the_core_leaves_its_process_in_order(script):
    assert run_python("-c", script, env={"OMP_WAIT_POLICY": "passive"}).returncode == 0


@pytest.mark.parametrize("place", [1, 2, 3])
def test_a_wrapper_subclass_has_no_memory_to_read(make_plain, place):
    inputs = [*clouds(), weights(30), weights(25)]
    wanted = make_plain()(*inputs)
    inputs[place] = Wrapper(inputs[place])
    assert_near(make_plain()(*inputs), wanted, 1e-2)


class Wrapper(torch.Tensor):
    """Like the result of a functional collective: any operation gives plain tensors."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, contents):
        tensor = torch.Tensor._make_wrapper_subclass(cls, contents.shape, dtype=contents.dtype)
        tensor.contents = contents
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        args, kwargs = torch.utils._pytree.tree_map_only(cls, lambda each: each.contents, (args, kwargs or {}))
        found = operation(*args, **kwargs)
        return cls(found) if operation.is_view and isinstance(found, torch.Tensor) else found


def test_a_view_with_the_negative_bit(make_plain, plain_backend):
    (x, y), b, loss = clouds(), weights(25), make_plain(backend=plain_backend)
    assert loss(x, torch._neg_view(-y), None, torch._neg_view(-b)) == loss(x, y, None, b)
    assert match(x, torch._neg_view(-y)).equal(match(x, y))


def test_a_traced_loss_follows_new_inputs(make_plain):
    loss = make_plain()
    traced = make_fx(lambda x, y: loss(x, y))(*clouds())
    assert_near(traced(*clouds(seed=1)), loss(*clouds(seed=1)))


@pytest.fixture
def no_core(monkeypatch):
    def missing(name):
        raise ModuleNotFoundError(name)

    with mock.patch.object(library.importlib, "import_module", missing):
        found = library.builds.__wrapped__()
    monkeypatch.setattr(library, "builds", lambda: found)
    monkeypatch.setattr(library, "fastest", lambda: None)
    monkeypatch.setattr(library, "is_expected", True)


def test_a_missing_core_is_told_once_with_its_cause(no_core):
    x, y = clouds()
    SinkhornLoss(backend="torch")(x, y)
    with pytest.warns(RuntimeWarning, match=r"Python is using the source in .* `pip install -v -e \.`") as caught:
        for _ in range(2):
            SinkhornLoss()(x, y)
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match="Python is using the source in"):
        SinkhornLoss(backend="native")(x, y)


def test_windows_is_not_told_to_install_a_compiler(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert "cannot be built on Windows" in library._why_not_built()


def test_a_failed_import_of_keops_is_tried_once(monkeypatch):
    failing = mock.Mock(side_effect=ImportError("no KeOps"))
    monkeypatch.setattr(keops, "_lazy_tensor", failing)
    keops._import_failure.cache_clear()
    try:
        assert not any(keops.is_usable(torch.device("cpu")) for _ in range(3))
    finally:
        keops._import_failure.cache_clear()
    assert failing.call_count == 1


@pytest.mark.parametrize(("d", "is_taken"), [(3, True), (64, True), (512, False), (6144, False)])
def test_keops_gets_only_narrow_costs(monkeypatch, d, is_taken):
    monkeypatch.setattr(keops, "is_usable", lambda device: True)
    monkeypatch.setattr("torch_lot.costs.passes.is_capturing", lambda device: False)
    monkeypatch.setattr(SquaredDistances, "device", torch.device("cuda"))
    cost = SquaredDistances(*torch.empty(2, 6000, d, device="meta"))
    assert goes_to_keops(cost, Backend("auto")) == is_taken


def test_keops_waits_for_the_callers_stream(monkeypatch):
    cuda = mock.MagicMock()
    monkeypatch.setattr(torch, "cuda", cuda)
    own, default = cuda.current_stream(), cuda.default_stream()
    with keops.on_default_stream(torch.device("cuda")):
        default.wait_stream.assert_called_once_with(own)
        cuda.stream.assert_called_once_with(default)
        own.wait_stream.assert_not_called()
    own.wait_stream.assert_called_once_with(default)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
def test_no_cuda_graph_captures_the_operator():
    assert torch.Tag.cudagraph_unsafe in torch.ops.torch_lot.loss.default.tags


@pytest.mark.parametrize(
    "options", [{"seed": 2**63}, {"rank": np.int64(4)}, {"epsilon": np.float32(0.1), "tol": np.float64(1e-3)}], ids=str
)
def test_unusual_numbers_as_options_in_one_graph(options):
    torch.compiler.reset()
    loss, (x, y) = LowRankOTLoss(**{"rank": 3} | options), clouds()
    assert_near(torch.compile(loss, fullgraph=True, backend="aot_eager")(x, y), loss(x, y), 1e-6)
