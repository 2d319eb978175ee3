"""Each Sinkhorn kernel against its twin, and the losses that go through them against float64 on the host."""

from functools import partial

import pytest
import torch
from support import assert_near, clouds, normal, squared_distances, value_and_gradients, weights

from torch_lot import AdaptationLoss, ConvergenceWarning, SinkhornLoss, solve_sinkhorn
from torch_lot._runtime.backend import DECLINED, TORCH
from torch_lot._runtime.pool import ALONE
from torch_lot.costs import DenseCost, FactoredCost, PNorm, passes
from torch_lot.costs.ground import Clouds, operator_between, resolve
from torch_lot.solvers.fine_scale import sample_of
from torch_lot.solvers.inputs import Inputs, Weights
from torch_lot.solvers.sinkhorn.problem import pose
from torch_lot.solvers.sinkhorn.schedule import Goals
from torch_lot.solvers.sinkhorn.solve import SinkhornOptions
from torch_lot.solvers.sinkhorn.temperature import temperature_of

# Whether the costs are stored, and whether one launch takes all the turns.
ROUTES = {"whole": (True, True), "stored": (True, False), "streamed": (False, False)}


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    monkeypatch.setattr("torch_lot._backends.gpu.tuning.WHOLE_POINTS", 512 * (request.param == "whole"))
    if request.param == "streamed":
        monkeypatch.setattr("torch_lot._runtime.tuning.DENSE_LIMIT", 0)
    return request.param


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


@pytest.mark.parametrize("cost", ["sqeuclidean", "cosine"])
@pytest.mark.parametrize(("n", "m", "d", "far"), [(5, 3, 2, 0), (150, 67, 19, 0), (40, 70, 3, 100.0)])
def test_weights_centring_costs_and_epsilon(place, cost, n, m, d, far):
    from torch_lot._backends.gpu.sinkhorn import tiles
    from torch_lot._backends.gpu.sinkhorn.workspace import Workspace

    (x, y), options = clouds(n, m, d, batch=(2,)), SinkhornOptions(tol=None)
    x[:, 2] += far
    y[:, 0] += far
    given = [3 * weights(2, k, seed=k) * (torch.arange(k) % 5 != 1) for k in (n, m)]
    work, (a, b) = Workspace(x.to(place), 2, n, m, d, 3, options), (side / side.sum(-1, True) for side in given)
    for cloud, (side, shares) in enumerate(zip(given, (a, b), strict=True)):
        work.weigh(cloud, side.to(place))
        index, is_real = sample_of(shares)
        assert_near(work.SHARES[:, cloud, : side.shape[1]], shares, 1e-6)
        assert work.SAMPLES[:, cloud, 64].tolist() == is_real.sum(-1).tolist()
        assert torch.equal(work.SAMPLES.cpu()[:, cloud, : index.shape[1]][is_real].long(), index[is_real])

    work.take_points([x.to(place), y.mT.contiguous().mT.to(place)], is_cosine=cost == "cosine")
    work.begin(None, Goals.of(1e-3, torch.float32))
    sides, one = (Weights(side, side[:, :1], None) for side in (a, b)), torch.ones(2, dtype=torch.bool)
    cross = Inputs(
        operator_between(resolve(cost), x, y), *sides, one, ALONE, TORCH, clouds=Clouds(resolve(cost), (x, y))
    )
    terms = [cross, cross.own(0), cross.own(1)]
    for term, inputs in enumerate(terms):
        centred, row, column, _ = passes.centred(inputs.cost, inputs.a.shares, inputs.b.shares, TORCH)
        for side, (matrix, offsets) in enumerate([(centred.to_dense(), row), (centred.to_dense().mT, column)]):
            (rows, columns), masks = matrix.shape[1:], [each.shares[0] > 0 for each in inputs.weights][:: 1 - 2 * side]
            width = -(-columns // 64) * 64
            found = work.COSTS.cpu()[:, term, side, : rows * width].view(2, rows, width)[..., :columns]
            assert_near(found[:, masks[0]][..., masks[1]], matrix[:, masks[0]][..., masks[1]], 1e-5)
            assert_near(work.OFFSETS.cpu()[:, term, side, :rows][:, masks[0]], offsets[:, masks[0]], 1e-5)
    wanted = temperature_of(terms, [pose(each, options) for each in terms], None, True).epsilon
    assert_near(work.SETTINGS.cpu()[:, :, tiles.COLD.value] / wanted, 1, 0.02 if far else 1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"cost": "cosine", "debias": False}, {"epsilon": 0.5, "rho": 2.0}, {"rho": (None, 3.0), "debias": False}],
    ids=str,
)
def test_every_route(place, staged, route, options):
    """Past one tile each way, with padding that holds NaN."""
    (x, y), a = clouds(131, 129, 5), 2 * weights(131) * (torch.arange(131) % 9 != 0)
    assert_as_on_host(options, (x.where(a[:, None] > 0, torch.nan), y), place, constants=(a,))
    assert not staged


@pytest.mark.parametrize("size", [(1, 1, 1), (1, 5, 3), (2, 2, 2), (64, 65, 16), (20, 9, 131)], ids=str)
def test_sizes(place, staged, size):
    assert_as_on_host({}, clouds(*size), place)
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
def test_other_costs_are_solved_from_their_matrices(place, staged, options):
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
def test_a_solve_in_stages_iterates_in_the_kernels(place, monkeypatch, build, rho):
    wanted = solve_sinkhorn(build(*clouds(batch=(2,))), rho=rho, backend="torch")
    from torch_lot._backends.gpu.sinkhorn import passes as sinkhorn

    results, iterate = [], sinkhorn.iterate
    monkeypatch.setattr(sinkhorn, "iterate", lambda *given: results.append(iterate(*given)) or results[-1])
    found = solve_sinkhorn(build(*clouds(batch=(2,), device=place)), rho=rho, backend="triton")
    assert found.converged.all() and results and all(each is not DECLINED for each in results)
    assert_near(found.plan.to_dense(), wanted.plan.to_dense(), 3e-3)


def with_an_outlier(x, y):
    x[3], y[5] = 1e3, 1e3


def with_nan(x, y):
    x[3, 0] = torch.nan


@pytest.mark.parametrize(
    "spoil", [with_an_outlier, with_nan, lambda x, y: y.copy_(x + 1e-5), lambda x, y: (x.mul_(1e-17), y.mul_(1e-17))]
)
def test_only_the_item_that_cannot_be_resolved_is_left(place, staged, spoil):
    x, y = clouds(12, 12, batch=(2,))
    spoil(x[1], y[1])
    found, wanted = (
        value_and_gradients(SinkhornLoss(reduction="none", backend=backend), x.to(where), y.to(where))
        for backend, where in (("triton", place), ("torch", "cpu"))
    )
    assert staged == [(1,)]
    for result, truth in zip(found, wanted, strict=True):
        assert torch.equal(result.isnan().cpu(), truth.isnan())
        for item in 0, 1:
            assert_near(result[item].nan_to_num(), truth[item].nan_to_num(), 0.01)


def test_warnings_errors_and_float64_are_the_next_backends(place, staged):
    x, y = clouds(device=place)
    with pytest.warns(ConvergenceWarning, match="did not converge in max_iter=2 "):
        SinkhornLoss(backend="triton", max_iter=2)(x, y)
    with pytest.raises(ValueError, match="a must be non-negative"):
        SinkhornLoss(backend="triton")(x, y, weights(30, device=place) - 0.02)
    assert SinkhornLoss(backend="triton")(x.double(), y).dtype == torch.float64
    assert len(staged) == 3


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_no_tolerance(place, staged, scale):
    """Nothing can be left then. An item that is not finite gives NaN, and one of several scales gets their epsilon."""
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
