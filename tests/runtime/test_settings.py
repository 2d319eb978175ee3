"""torch's global settings and modes, which belong to the caller."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from support import assert_near, clouds, squared_distances, value_and_gradients, weights
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from torch_lot import LowRankOTLoss, SinkhornLoss

BACKENDS = torch.backends
NEWER = pytest.mark.skipif(not hasattr(BACKENDS, "fp32_precision"), reason="this torch has only the older interface")


@pytest.fixture(autouse=True)
def default_precision():
    yield
    torch.set_float32_matmul_precision("highest")
    if hasattr(BACKENDS, "fp32_precision"):
        BACKENDS.fp32_precision = BACKENDS.cuda.matmul.fp32_precision = BACKENDS.mkldnn.matmul.fp32_precision = "none"


def exact_cost(x, y):
    assert not BACKENDS.cuda.matmul.allow_tf32
    assert torch.get_float32_matmul_precision() == "highest"
    return squared_distances(x, y)


def precisions():
    return BACKENDS.cuda.matmul.fp32_precision, BACKENDS.mkldnn.matmul.fp32_precision


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_reduced_precision_products_are_suspended(make_plain, device, precision):
    torch.set_float32_matmul_precision(precision)
    value_and_gradients(make_plain(cost=exact_cost), *clouds(device=device))
    assert torch.get_float32_matmul_precision() == precision
    assert BACKENDS.cuda.matmul.allow_tf32


@NEWER
@pytest.mark.parametrize("own", ["none", "tf32", "ieee"])
def test_nothing_stays_pinned(make_plain, own):
    BACKENDS.fp32_precision, BACKENDS.cuda.matmul.fp32_precision = "tf32", own
    before = precisions()
    value_and_gradients(make_plain(cost=exact_cost), *clouds())
    assert precisions() == before
    BACKENDS.fp32_precision = "ieee"
    assert precisions() == ("tf32" if own == "tf32" else "ieee", "ieee")


def test_overlapping_calls_both_stay_exact():
    both_inside, first_done, arrived = threading.Barrier(2, timeout=60), threading.Event(), set()

    def cost(is_second, x, y):
        if is_second not in arrived:
            arrived.add(is_second)
            both_inside.wait()
            assert not is_second or first_done.wait(60)
        return exact_cost(x, y)

    torch.set_float32_matmul_precision("high")
    with ThreadPoolExecutor(2) as pool:
        first, second = (pool.submit(SinkhornLoss(cost=partial(cost, k)), *clouds()) for k in (False, True))
        first.add_done_callback(lambda _: first_done.set())
        assert first.result() == second.result()
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.parametrize("cost", ["sqeuclidean", squared_distances])
@pytest.mark.parametrize("is_selective", [False, True])
def test_activation_checkpointing(make_plain, plain_backend, cost, is_selective):
    loss, (x, y), runs = make_plain(cost=cost, backend=plain_backend), clouds(), []
    saved = partial(create_selective_checkpoint_contexts, [torch.ops.aten.mm.default, torch.ops.aten.bmm.default])
    options = {"context_fn": saved} if is_selective else {}

    def step(x):
        runs.append(1)
        return loss((x @ y[:2]).tanh() @ y[2:4], y)

    found = value_and_gradients(lambda x: checkpoint(step, x, use_reentrant=False, **options), x)
    assert len(runs) == 2
    torch.testing.assert_close(found, value_and_gradients(step, x))


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no torch.jit.trace")
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_tracing_is_refused(make_plain):
    with pytest.raises(RuntimeError, match=r"torch\.jit\.trace cannot record"):
        torch.jit.trace(make_plain(), clouds())


class RefusedOnCuda(TorchDispatchMode):
    """What torch 2.5 lists as having no deterministic form on CUDA, of the operations that a solver might use."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__.rstrip("_")
        assert name not in ("histc", "bincount", "kthvalue", "median", "put", "scatter_reduce")
        assert name != "cumsum" or not args[0].is_floating_point()
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "loss",
    [
        LowRankOTLoss(4, backend="torch", cost="euclidean", cost_rank=6),
        LowRankOTLoss(4, backend="torch", cost="euclidean", init="rank2"),
        LowRankOTLoss(4, backend="torch", rho=1.0),
        SinkhornLoss(0.5, backend="torch", cost="euclidean"),
    ],
)
def test_deterministic_algorithms(loss):
    inputs = *clouds(400, 120), weights(400)
    wanted = value_and_gradients(loss, *inputs)
    torch.use_deterministic_algorithms(True)
    try:
        with RefusedOnCuda():
            found = value_and_gradients(loss, *inputs)
    finally:
        torch.use_deterministic_algorithms(False)
    for result, expected in zip(found, wanted, strict=True):
        assert_near(result, expected, 1e-5)
