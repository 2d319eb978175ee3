"""Sinkhorn's kernel, and the losses that go through it, against float64 on the host."""

from functools import partial
from importlib import import_module

import machines
import pytest
import torch
from support import assert_near, await_faults, clouds, normal, squared_distances, value_and_gradients, weights

from torch_lot import AdaptationLoss, ConvergenceWarning, RunningOTLoss, SinkhornLoss, solve_sinkhorn
from torch_lot._backends.gpu.tuning import SCRATCH_BYTES
from torch_lot.costs import DenseCost, FactoredCost, PNorm


@pytest.fixture
def kernels(place):
    return import_module("torch_lot.sinkhorn.kernels.launch")


@pytest.fixture(params=["stored", "streamed"])
def route(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr("torch_lot._runtime.tuning.DENSE_LIMIT", 0)
        monkeypatch.setattr("torch_lot.sinkhorn.tuning.COARSE_POINTS", 16)


def assert_as_on_host(options, inputs, place, tolerance=3e-3, constants=()):
    """`constants` are weights, which get no gradient."""

    def results(backend, moved, **more):
        loss = SinkhornLoss(reduction="none", backend=backend, **options | more)
        return value_and_gradients(
            lambda *z: loss(*z, *(each if each is None else moved(each) for each in constants)), *map(moved, inputs)
        )

    wanted = results("torch", lambda each: each.double(), tol=1e-7, max_iter=20_000)
    for found, truth in zip(results("triton", lambda each: each.to(place)), wanted, strict=True):
        assert found.device == place
        assert_near(found, truth, tolerance)


@pytest.mark.parametrize(
    "options",
    [{}, {"cost": "cosine", "debias": False}, {"epsilon": 0.5, "rho": 2.0}, {"rho": (None, 3.0), "debias": False}],
    ids=str,
)
def test_every_route(place, staged, route, options):
    """Past one tile each way, with padding that holds NaN."""
    (x, y), a = clouds(67, 65, 5), 2 * weights(67) * (torch.arange(67) % 9 != 0)
    assert_as_on_host(options, (x.where(a[:, None] > 0, torch.nan), y), place, constants=(a,))
    assert not staged


@pytest.mark.parametrize("options", [{}, {"cost": "euclidean", "rho": 2.0, "debias": False}], ids=str)
def test_a_team_gives_the_same_bits_twice(request, place, kernels, route, monkeypatch, options):
    if request.config.getoption("--triton") == "interpreter":
        machines.run_side_by_side(monkeypatch, 3, kernels, "_solve")
        monkeypatch.setattr("torch_lot._backends.gpu.launching.check", lambda *_: None)
    x, y = clouds(260, 70 if options else 60, 2)
    assert kernels.route_of(kernels.Cost(0), (1, len(x), len(y), 2), 1 if options else 3, x.dtype, place).programs > 1
    loss = SinkhornLoss(1.0, backend="triton", **options)
    found, again = (value_and_gradients(loss, x.to(place), y.to(place)) for _ in range(2))
    wanted = value_and_gradients(SinkhornLoss(1.0, tol=1e-7, **options), x.double(), y.double())
    for result, second, truth in zip(found, again, wanted, strict=True):
        assert torch.equal(result, second)
        assert_near(result, truth, 3e-3)


@pytest.mark.parametrize("processors", [20, 132])
@pytest.mark.parametrize("family", range(3))
@pytest.mark.parametrize("sizes", [(1, 5760, 5760, 3), (1, 4096, 4096, 64), (200_000, 8, 8, 3), (64, 1024, 1024, 64)])
def test_the_workspace_is_bounded(place, kernels, monkeypatch, processors, family, sizes):
    """Beyond a padded copy in float64 of the clouds that are being solved."""
    monkeypatch.setattr("torch_lot._backends.gpu.launching.processors", lambda _: processors)
    route = kernels.route_of(kernels.Cost(family), sizes, 3, torch.float32, place)
    assert 8 * route.words <= SCRATCH_BYTES == 128 * 2**20


@pytest.mark.parametrize("size", [(1, 1, 1), (1, 5, 3), (2, 2, 2), (64, 65, 16), (20, 9, 131)], ids=str)
def test_sizes(place, staged, size):
    assert_as_on_host({"tol": 1e-4}, clouds(*size), place)
    assert not staged


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_strides_and_broadcasting(place, staged, dtype):
    x, y = (300 + 8 * normal(3, 2, 40)).to(dtype).permute(1, 2, 0)[:, ::2], (300 + 8 * normal(17, 3, seed=1)).to(dtype)
    assert_as_on_host({}, (x, y), place, 0.01, constants=(None, torch.arange(17) != 3))
    assert not staged


def lopsided(u, v):
    return squared_distances(u, 0.8 * v)


@pytest.mark.parametrize(
    "options",
    [{"cost": "euclidean"}, {"cost": PNorm(1), "rho": 2.0}, {"cost": lopsided}],
    ids=["euclidean", "l1", "function"],
)
def test_other_costs(place, staged, options):
    (x, y), b = clouds(23, 18, 3), weights(18) * (torch.arange(18) != 4)
    assert_as_on_host(options, (x, y.where(b[:, None] > 0, torch.nan)), place, constants=(None, b))
    assert not staged


def test_split_labels_and_adaptation(place, staged):
    (x, y), labels, logits = clouds(20, 20, 4), torch.arange(20) % 2, normal(20, 2, seed=5)
    for call in (
        lambda backend, x, y: SinkhornLoss(debias="split", backend=backend)(x, y),
        lambda backend, x, y: SinkhornLoss(backend=backend)(x, y, labels=(labels, labels)),
        lambda backend, x, y: AdaptationLoss(backend=backend)(x, y, labels, logits.to(x.device)),
    ):
        found = value_and_gradients(partial(call, "triton"), x.to(place), y.to(place))
        for result, wanted in zip(found, value_and_gradients(partial(call, "torch"), x, y), strict=True):
            assert_near(result, wanted, 3e-3)
    assert not staged


@pytest.mark.parametrize("rho", [None, 1.0])
@pytest.mark.parametrize("build", [FactoredCost, lambda x, y: DenseCost(squared_distances(x, y))])
def test_a_plan_is_solved_in_the_kernel(place, monkeypatch, build, rho):
    wanted = solve_sinkhorn(build(*clouds(batch=(2,))), rho=rho, backend="torch")
    monkeypatch.setattr("torch_lot.sinkhorn.native.anneal", pytest.fail)
    found = solve_sinkhorn(build(*clouds(batch=(2,), device=place)), rho=rho, backend="triton")
    assert found.converged.all()
    assert_near(found.plan.to_dense(), wanted.plan.to_dense(), 3e-3)


def test_the_running_loss_prices_its_cells_in_the_kernel(place, monkeypatch):
    x, y = clouds(40, 40)
    wanted = value_and_gradients(RunningOTLoss(3), x, y)
    monkeypatch.setattr("torch_lot._backends.gpu.launching.is_usable", lambda _: True)
    monkeypatch.setattr("torch_lot.sinkhorn.native.anneal", pytest.fail)
    for found, truth in zip(value_and_gradients(RunningOTLoss(3), x.to(place), y.to(place)), wanted, strict=True):
        assert_near(found, truth, 0.02)


def with_an_outlier(x, y):
    x[3], y[5] = 1e3, 1e3


def with_nan(x, y):
    x[3, 0] = torch.nan


@pytest.mark.parametrize(
    "spoil", [with_an_outlier, with_nan, lambda x, y: y.copy_(x + 1e-5), lambda x, y: (x.mul_(1e-17), y.mul_(1e-17))]
)
def test_hard_items_stay_on_the_device(place, staged, spoil):
    x, y = clouds(12, 12, batch=(2,))
    spoil(x[1], y[1])
    found, wanted = (
        value_and_gradients(SinkhornLoss(reduction="none", backend=backend), x.to(where), y.to(where))
        for backend, where in (("triton", place), ("torch", "cpu"))
    )
    assert not staged
    for result, truth in zip(found, wanted, strict=True):
        assert torch.equal(result.isnan().cpu(), truth.isnan())
        for item in 0, 1:
            assert_near(result[item].nan_to_num(), truth[item].nan_to_num(), 0.01)


def test_faults_come_as_warnings(place, staged):
    x, y = clouds(device=place)
    with pytest.warns(ConvergenceWarning, match="Sinkhorn did not converge in max_iter"):
        SinkhornLoss(backend="triton", max_iter=2)(x, y)
        await_faults(place)
    with pytest.warns(RuntimeWarning, match="gave NaN: a must be non-negative"):
        assert SinkhornLoss(backend="triton")(x, y, weights(30, device=place) - 0.02).isnan()
        await_faults(place)
    assert not staged


def test_float64(place, staged):
    x, y = clouds(dtype=torch.float64)
    assert_as_on_host({"tol": 1e-7}, (x, y), place, 1e-6)
    assert not staged


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_no_tolerance(place, staged, scale):
    """An item that is not finite gives NaN, and one of several scales gets their epsilon."""
    x, y = clouds(30, 30, batch=(3,))
    x[1, 0, 0], x[2, 0], y[2, 0] = torch.inf, 30, 30
    loss = SinkhornLoss(tol=None, reduction="none", backend="triton")
    values, gradient, _ = value_and_gradients(loss, scale * x.to(place), scale * y.to(place))
    assert not staged and values[1].isnan() and gradient[1].isnan().all()
    wanted = value_and_gradients(SinkhornLoss(reduction="none"), x[::2], y[::2])
    assert_near(values[::2] / scale**2, wanted[0], 3e-3)
    assert_near(gradient[::2] / scale, wanted[1], 0.02)


def test_second_derivatives_and_the_callers_modes(place):
    (x, y), direction = clouds(10, 9), normal(10, 2, seed=4)
    found, wanted = (
        torch.autograd.functional.hvp(
            partial(SinkhornLoss(0.5, backend=backend), y=y.to(where)), x.to(where), direction.to(where)
        )[1]
        for backend, where in (("triton", place), ("torch", "cpu"))
    )
    assert_near(found, wanted, 3e-3)
    with torch.inference_mode(), torch.autocast(place.type, torch.bfloat16):
        assert_near(SinkhornLoss(backend="triton")(x.to(place), y.to(place)), SinkhornLoss()(x, y))
