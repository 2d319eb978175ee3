"""The compiled core in a running program: threads, forks, signals and bad numbers."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import NATIVE, assert_near, clouds, normal, run_python, value_and_gradients

from torch_lot import LowRankOTLoss, SinkhornLoss, solve_low_rank, solve_sinkhorn
from torch_lot._backends import library
from torch_lot.costs import DenseCost, FactoredCost, LazyCost, PNorm

pytestmark = [NATIVE, pytest.mark.usefixtures("time_limit")]


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


def test_the_default_on_a_cpu_is_the_core(make_plain):
    x, y = clouds(150, 140)
    assert make_plain()(x, y) == make_plain(backend="native")(x, y)


@pytest.mark.parametrize(
    "options", [{}, {"cost": "euclidean"}, {"cost": "cosine"}, {"rho": 1.0}, {"epsilon": 0.05}], ids=str
)
def test_whole_solves_agree_with_torch(kind, options):
    inputs, loss = (
        clouds(401, 333, 3, batch=(2,), dtype=torch.float64),
        LowRankOTLoss if kind == "lowrank" else SinkhornLoss,
    )
    results = (value_and_gradients(loss(backend=name, **options), *inputs) for name in ("native", "torch"))
    for found, wanted in zip(*results, strict=True):
        assert_near(found, wanted, 1e-7)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("batch", [(), (13,)])
@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_the_same_input_and_thread_count_give_the_same_bits(make_plain, threads, count, batch, cost):
    threads(count)
    inputs, loss = clouds(*((90, 80) if batch else (700, 600)), 9, batch=batch), make_plain(cost=cost, backend="native")
    first = value_and_gradients(loss, *inputs)
    for _ in range(3):
        assert all(map(torch.equal, value_and_gradients(loss, *inputs), first))


def test_several_python_threads(make_plain, threads):
    def step(seed):
        threads(2)
        return value_and_gradients(make_plain(backend="native"), *clouds(500, 450, 5, seed=seed))

    wanted = [step(seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        for found, alone in zip(pool.map(step, range(8)), wanted, strict=True):
            assert all(map(torch.equal, found, alone))


FORKED = """
import torch, torch_lot
torch.set_num_threads(2)
x, y = torch.randn(2, 600, 8)
losses = [torch_lot.LowRankOTLoss(backend="native"), torch_lot.SinkhornLoss(backend="native")]
wanted = [loss(x, y) for loss in losses]

class Values(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        # A worker has one thread, since torch's own would hang after a fork. The core's do not.
        torch.get_num_threads = lambda: 2
        return losses[index](x, y)

loader = torch.utils.data.DataLoader(Values(), None, num_workers=2, multiprocessing_context="fork", timeout=60)
torch.testing.assert_close(list(loader), wanted, rtol=1e-3, atol=0)
"""


def test_a_forked_data_loader_worker():
    run_python("-c", FORKED)


@pytest.mark.parametrize("batch", [(), (8,)])
def test_ctrl_c_stops_a_kernel(threads, batch, monkeypatch):
    """The solve would take hours, and its first call alone minutes."""
    threads(2)
    x, y = clouds(30_000, 30_000, 12, batch=batch)
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))

    def run(kernel, *arguments, **named):
        if kernel == "sinkhorn_anneal" and timer.ident is None:  # setting up can itself take longer than the timer
            timer.start()
        return library.run(kernel, *arguments, **named)

    monkeypatch.setattr("torch_lot.sinkhorn.native.run", run)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            SinkhornLoss(1e-4, debias=False, tol=0, max_iter=10**6, backend="native")(x, y)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert caught.traceback[-1].path.name == "library.py"
    assert SinkhornLoss(backend="native")(*clouds()) > 0


@pytest.mark.filterwarnings("ignore::torch_lot.ConvergenceWarning")
@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 1e38])
@pytest.mark.parametrize("options", [{}, {"rho": 1.0}], ids=str)
@pytest.mark.parametrize("is_streamed", [False, True])
def test_bad_numbers_that_pass_the_checks_hang_nothing(poison, options, is_streamed, request, monkeypatch):
    if is_streamed:
        request.getfixturevalue("streamed")
    monkeypatch.setattr("torch_lot._call.inputs._total", lambda tensors: 0.0)
    x, y = clouds(150, 9)
    x[3], matrix = poison, normal(150, 9)
    matrix[3] = -poison  # in a matrix, +inf is no bad number: it forbids a pair
    for cost in DenseCost(matrix), FactoredCost(x, y), LazyCost(PNorm(2), x, y):
        for solve, own in (
            (solve_low_rank, {"rank": 4}),
            (solve_low_rank, {"rank": 9}),
            (solve_sinkhorn, {"epsilon": 0.1}),
        ):
            solution = solve(cost, backend="native", **own, **options)
            if poison != 1e38 or not solution.value.isfinite():
                assert solution.value.isnan() and not solution.converged
            elif solution.converged:  # 1e38 is finite, so a right result is possible too
                assert_near(solution.value, solve(cost.map(torch.Tensor.double), **own, **options).value, 1e-2)


def slopes_call():
    """The arguments of a kernel that adds to `out`."""
    shares = normal(4, 3, 5).softmax(-2)
    tensors = dict(out=torch.zeros(4, 5, 2), mass=torch.ones(4, 1, 5), rows=normal(4, 5, 2), slopes=normal(4, 3, 2))
    return tensors | dict(source=(shares,), origin=torch.zeros(4, 1, 2), curvature=0.0)


@pytest.mark.parametrize(
    ("name", "bad", "message"),
    [
        ("mass", torch.ones(4, 1, 6), r"must have shape \(4, 1, 5\), got \(4, 1, 6\)"),
        ("mass", torch.ones(4, 5, 1), "must have shape"),
        ("mass", torch.ones(20), "must have shape"),
        ("mass", torch.ones(4, 1, 5, dtype=torch.int32), "has the wrong dtype"),
        ("mass", torch.ones(4, 1, 5, dtype=torch.float64), "has the wrong dtype"),
        ("mass", None, "must be a tensor"),
        ("origin", torch.ones(3, 1, 2), "must have shape"),
        ("curvature", torch.ones(()), "must be a number"),
        ("out", torch.zeros(4, 2, 5).mT, "must be contiguous"),
        ("out", torch.zeros(5, 2).expand(4, 5, 2), "must be contiguous"),
    ],
)
def test_a_wrong_call_is_refused(name, bad, message):
    with pytest.raises(ValueError, match=f"argument {name} {message}"):
        library.run("add_slopes", torch.float32, **slopes_call() | {name: bad})


def test_a_missing_argument_and_a_tensor_with_no_memory_are_refused():
    with pytest.raises(ValueError, match="argument source is missing"):
        library.run("add_slopes", torch.float32)
    with pytest.raises((BufferError, RuntimeError), match="meta"):
        library.run("add_slopes", torch.float32, **slopes_call() | {"mass": torch.ones(4, 1, 5, device="meta")})


def test_an_array_to_read_may_have_any_strides():
    arguments = slopes_call()
    arguments |= dict(slopes=arguments["slopes"].mT.contiguous().mT, mass=torch.ones(()).expand(4, 1, 5))
    library.run("add_slopes", torch.float32, **arguments)
    assert_near(arguments["out"], arguments["source"][0].mT @ arguments["slopes"], 1e-6)


def test_a_core_built_from_other_source_is_not_used(monkeypatch):
    monkeypatch.setattr(library, "fingerprint", lambda: "other")
    found, cause = library.builds.__wrapped__()
    assert found == {} and cause.startswith("its source has changed since it was built. Run `pip install")
