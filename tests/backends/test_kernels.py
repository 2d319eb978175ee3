"""Each backend's passes against their references in torch, at sizes that are no multiple of a vector's width."""

from collections import Counter
from functools import partial
from types import SimpleNamespace
from unittest import mock

import ot
import pytest
import torch
from support import (
    KEOPS,
    NATIVE,
    as_array,
    assert_near,
    clouds,
    normal,
    squared_distances,
    value_and_gradients,
    weights,
)
from torch.utils._pytree import tree_leaves

from torch_lot import LowRankOTLoss, SinkhornLoss, solve_low_rank
from torch_lot._backends import keops, library
from torch_lot._backends.choice import TORCH, Backend
from torch_lot._call.inputs import plan_shape, prepare
from torch_lot.assignment.blocks import group_points, slots_of, solve_blocks
from torch_lot.assignment.exact import assign
from torch_lot.costs import DenseCost, FactoredCost, LazyCost, PNorm
from torch_lot.costs.ground import resolve
from torch_lot.costs.operators import SquaredDistances
from torch_lot.costs.passes import centre, factor_cost, multiplied_out, product, stored, subsample
from torch_lot.gaussians.quadratics import quadratic_forms, second_moments
from torch_lot.low_rank.factor import Factor, Logits
from torch_lot.low_rank.kmeans import kmeans
from torch_lot.sinkhorn import native
from torch_lot.sinkhorn import problem as sinkhorn
from torch_lot.sinkhorn.gibbs import Gibbs, gibbs_cost, gibbs_product, log_sums, row_means
from torch_lot.sinkhorn.options import SinkhornOptions
from torch_lot.sinkhorn.scales import fine_scale
from torch_lot.sinkhorn.solve import anneal

# (batch, n, m, d): smaller than a vector; threads over items; threads over points, in several tiles.
SIZES = [((), 5, 3, 1), ((2, 3), 37, 43, 3), ((), 611, 579, 19)]
sizes = pytest.mark.parametrize("size", SIZES, ids=str)
COSTS = {
    "squared": SquaredDistances,
    "product": FactoredCost,
    "matrix": lambda x, y: DenseCost(squared_distances(x, y)),
    "transposed matrix": lambda x, y: DenseCost(squared_distances(y, x)).T,
    "distance": lambda x, y: LazyCost(PNorm(2), x, y),
}


# The core has a build for each kind of CPU.
BUILDS = [pytest.param(("native", each), marks=NATIVE, id=f"native-{each}") for each in library.builds()[0]]
FORMULAS = [pytest.param(("keops", None), marks=KEOPS, id="keops-formulas")]
in_the_core, in_keops, in_both = (
    pytest.mark.parametrize("contender", each, indirect=True) for each in (BUILDS, FORMULAS, BUILDS + FORMULAS)
)


@pytest.fixture
def contender(request, monkeypatch):
    """Its `backend`, and the `calls` of its kernels, so that no test passes by falling back on torch."""
    (name, variant), calls, reduce = request.param, Counter(), keops.reduce

    def counting_kernels(core):
        return SimpleNamespace(run=lambda kernel, *rest: calls.update([kernel]) or core.run(kernel, *rest))

    if name == "native":
        cores = {dtype: counting_kernels(core) for dtype, core in library.builds()[0][variant].items()}
        monkeypatch.setattr(library, "fastest", lambda: cores)
    monkeypatch.setattr(keops, "reduce", lambda *given: calls.update(["keops"]) or reduce(*given))
    torch.set_num_threads(3)
    yield SimpleNamespace(name=name, backend=Backend(name, has_core=name == "native"), calls=calls)
    torch.set_num_threads(1)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def agree(dtype, contender):
    """Checks that `call(backend)` is served, in the core by `kernel`, and gives torch's result to `slack` roundings."""

    def compare(kernel, call, slack=1):
        contender.calls.clear()
        found, wanted = tree_leaves(call(contender.backend)), tree_leaves(call(TORCH))
        assert contender.calls[kernel if contender.name == "native" else "keops"] > 0
        for ours, reference in zip(found, wanted, strict=True):
            assert (ours is None) == (reference is None)
            if ours is not None:
                ours, reference = torch.as_tensor(ours), torch.as_tensor(reference)
                assert (ours.shape, ours.dtype) == (reference.shape, reference.dtype)
                tolerance = slack * (2e-5 if dtype == torch.float32 else 1e-11)
                assert_near(ours, reference, tolerance, scale=max(float(reference.abs().max()), 0.1))

    return compare


def weighted_clouds(size, dtype):
    """With uneven weights, of which some are 0."""
    batch, n, m, d = size
    a, b = weights(*batch, n, dtype=dtype), weights(*batch, m, seed=1, dtype=dtype)
    a[..., 3::7], b[..., 2::5] = 0, 0
    return *clouds(n, m, d, batch=batch, dtype=dtype), a / a.sum(-1, keepdim=True), b / b.sum(-1, keepdim=True)


def prepared(cost, a, b, options):
    sources = {(0, 1): cost}
    return prepare(sources, (a, b), plan_shape(sources, (a, b), options), options, TORCH)[0]


def inputs_of(cost, size, dtype, options):
    x, y, a, b = weighted_clouds(size, dtype)
    return prepared(COSTS[cost](x, y), a, b, options)


def logits_of(size, dtype, has_features=True, rank=7):
    batch, n, _, d = size
    bias, correction = normal(2, *batch, rank, 1, seed=3, dtype=dtype)
    if not has_features:
        return Logits(None, 9 * normal(*batch, rank, n, dtype=dtype), bias, correction)
    return Logits(normal(*batch, d, n, dtype=dtype), 3 * normal(*batch, rank, d, seed=1, dtype=dtype), bias, correction)


@sizes
@pytest.mark.parametrize("cost", ["squared", "product"])
@in_the_core
def test_centring(agree, dtype, size, cost):
    x, y, a, b = weighted_clouds(size, dtype)
    agree(
        "centre",
        lambda backend: [(each := centre(COSTS[cost](x + 3, y), a, b, backend=backend)).cost.tensors, each[1:]],
    )
    agree("centre", lambda backend: centre(COSTS[cost](x, x), a, a, backend=backend)[1:])


@sizes
@pytest.mark.parametrize("count", [3, 30, 1000])
@in_the_core
def test_subsample(agree, dtype, size, count):
    x, _, a, _ = weighted_clouds(size, dtype)
    a, leverage = a[..., None, :], x.square().sum(-1)[..., None, :]
    agree("subsample", lambda backend: subsample(a, leverage, count, min(count, size[1]), 5, backend=backend))


@sizes
@pytest.mark.parametrize("cost", ["squared", "product", "matrix", "distance"])
@pytest.mark.parametrize("far", [1, 300])
@pytest.mark.parametrize("may_sync", [False, True])
@in_the_core
def test_fine_scale(agree, dtype, size, cost, far, may_sync):
    x, y, a, b = weighted_clouds(size, dtype)
    x[..., 0, :], y[..., 0, :] = far, far
    # Infinity stands for a scale that is not known.
    agree(
        "fine_scale",
        lambda backend: [1 / each for each in fine_scale(COSTS[cost](x, y), a, b, may_sync, backend=backend)],
    )


@pytest.mark.parametrize("size", [((2,), 6, 4, 1), ((2, 3), 38, 44, 3), ((2,), 212, 178, 77)], ids=str)
@pytest.mark.parametrize("cost", ["sqeuclidean", "cosine"])
@pytest.mark.parametrize(("debias", "epsilon"), [(False, None), (False, 1.0), ("split", None)])
@in_the_core
def test_a_sinkhorn_step(contender, dtype, size, cost, debias, epsilon):
    """Its reference is the solve in stages. Here it must leave no item to that."""
    (batch, n, m, d), tol = size, 1e-5 if dtype == torch.float32 else 1e-9
    x, y = clouds(n, m, d + (cost == "cosine"), batch=batch, dtype=dtype)
    a, b = (weights(*batch, k, dtype=dtype) * (torch.arange(k) % 7 != 5) for k in (n, m))
    x, y[..., 0, :] = x.where(a[..., None] > 0, torch.nan), 0
    options, plain = SinkhornOptions(epsilon=epsilon, tol=tol), SinkhornLoss(epsilon, cost=cost, debias=False, tol=tol)
    plain.backend, plain.reduction = "torch", "none"

    def fused(x, y):
        values, is_whole = native.step((x, y, a, b), resolve(cost), debias, options, None)
        assert is_whole
        return values

    def in_stages(x, y):
        if not debias:
            return plain(x, y, a, b)
        x1, y1, x2, y2 = ((z[..., k::2, :], w[..., k::2]) for k in (0, 1) for z, w in ((x, a), (y, b)))
        terms = [plain(u, v, p, q) for (u, p), (v, q) in ((x1, y1), (x2, y2), (x1, x2), (y1, y2))]
        return (terms[0] + terms[1] - terms[2] - terms[3]) / 2

    for found, wanted in zip(*(value_and_gradients(each, x, y) for each in (fused, in_stages)), strict=True):
        assert_near(found, wanted, 30 * tol)
    assert contender.calls["sinkhorn_step"] == 1


@sizes
@pytest.mark.parametrize("has_features", [True, False])
@in_the_core
def test_softmax(agree, dtype, size, has_features):
    agree("softmax", logits_of(size, dtype, has_features).shares)


@sizes
@in_the_core
def test_lloyd(agree, dtype, size):
    """One seed is far, so its cluster falls empty."""
    x, _, a, _ = weighted_clouds(size, dtype)
    features = (x / 4 + 4.0 * (torch.arange(size[1]) % 3)[:, None]).mT.contiguous()
    seeds = features[..., [2, 0, 1]].mT + torch.tensor([[300.0], [0], [0]])
    agree("lloyd", lambda backend: kmeans(features, a[..., None, :], seeds, 3, backend)[1:4], slack=50)


@sizes
@pytest.mark.parametrize("is_streamed", [False, True])
@in_the_core
def test_passes_over_a_factor(agree, dtype, size, is_streamed):
    x, _, a, _ = weighted_clouds(size, dtype)
    logits, origin = logits_of(size, dtype), x[..., :1, :]
    slopes = normal(*size[0], 7, size[3], seed=5, dtype=dtype)

    def factor(backend):
        return Factor(tuple(logits) if is_streamed else logits.softmax()[:1], a[..., None, :], solved_on=backend)

    def added(backend):
        factor(backend).add_slopes(out := torch.ones_like(x), x, origin, 2.0, slopes, size[1])
        return out

    agree("add_slopes", added)
    agree("moments", lambda backend: factor(backend).moments(x, origin))
    agree("second_moments", lambda backend: second_moments(factor(backend), x, origin).to(dtype))
    forms = normal(*size[0], 7, size[3] + 1, size[3] + 1, seed=6, dtype=torch.float64)
    agree("quadratic_forms", lambda backend: quadratic_forms(factor(backend), x, origin, forms + forms.mT))


@sizes
@pytest.mark.parametrize("options", [{}, {"cost": "euclidean", "rho": (9.0, None)}, {"epsilon": 0.05}], ids=str)
@in_the_core
def test_a_low_rank_step(contender, dtype, size, options):
    """On clusters, so that rounding decides nothing."""
    x, y, a, b = weighted_clouds(size, dtype)
    x, y = (cloud / 4 + 3.0 * (torch.arange(cloud.shape[-2]) % 2)[:, None] for cloud in (x, y))
    losses = (LowRankOTLoss(2, backend=name, reduction="none", tol=1e-5, **options) for name in ("native", "torch"))
    results = (value_and_gradients(partial(loss, a=a, b=b), x, y) for loss in losses)
    for found, wanted in zip(*results, strict=True):
        assert_near(found, wanted, 1e-2 if dtype == torch.float32 else 1e-7)
    assert contender.calls["solve_low_rank"] > 0


@sizes
@in_both
def test_products(agree, dtype, size):
    x, y, a, b = weighted_clouds(size, dtype)
    v, distances = normal(*size[0], 5, size[2], dtype=dtype), COSTS["distance"](x, y)
    for cost in distances, distances.less(a, b):
        agree("product", lambda backend, cost=cost: product(cost, v, backend=backend))


@sizes
@in_the_core
def test_stored_distances(agree, dtype, size):
    x, y, a, b = weighted_clouds(size, dtype)
    for cost in COSTS["distance"](x, y), COSTS["distance"](x, y).less(a, b):
        agree("entries", lambda backend, cost=cost: stored(cost, backend=backend).to_dense())


@sizes
@in_the_core
def test_factors_multiplied_out(agree, dtype, size):
    x, y, _, _ = weighted_clouds(size, dtype)
    agree("entries", lambda backend: multiplied_out(FactoredCost(x, y), backend=backend))
    agree("entries", lambda backend: multiplied_out(FactoredCost(x, -x), is_symmetric=True, backend=backend))


def normalised(cost, size, dtype):
    batch, n, m, _ = size
    f, g, v = (normal(*batch, count, seed=seed, dtype=dtype) for seed, count in enumerate((n, m, m)))
    matrix = Gibbs(f, g, 0 * f, v, torch.full((*batch, 1), 0.7, dtype=dtype))
    return matrix._replace(u=-log_sums(cost, matrix))


@sizes
@pytest.mark.parametrize("cost", list(COSTS)[1:])
@pytest.mark.parametrize("count", [3, 32, 71])
@in_the_core
def test_row_means(agree, dtype, size, cost, count):
    operator, v = COSTS[cost](*weighted_clouds(size, dtype)[:2]), normal(size[2], count, dtype=dtype)
    agree("row_means", lambda backend: row_means(operator, normalised(operator, size, dtype), v, backend=backend))


@sizes
@pytest.mark.parametrize("cost", ["product", "distance"])
@in_keops
def test_gibbs_sums(agree, dtype, size, cost):
    operator, v = COSTS[cost](*weighted_clouds(size, dtype)[:2]), normal(*size[0], size[2], 3, dtype=dtype)
    matrix = normalised(operator, size, dtype)
    agree(None, lambda backend: log_sums(operator, matrix._replace(u=0 * matrix.u), backend=backend))
    agree(None, lambda backend: gibbs_product(operator, matrix, v, backend=backend))


def through_distances(total, size, dtype):
    """The value and gradients of `total(backend, cost)`, where two points coincide."""
    x, y, _, _ = weighted_clouds(size, dtype)
    y[..., 0, :] = x[..., 0, :]
    return lambda backend: value_and_gradients(lambda x, y: total(backend, COSTS["distance"](x, y)), x, y)


@sizes
@in_both
def test_distances_under_a_low_rank_plan(agree, dtype, size):
    q, r = (normal(*size[0], 5, count, dtype=dtype).abs() / count for count in size[1:3])
    agree(
        "distance_cost", through_distances(lambda backend, cost: factor_cost(cost, q, r, backend=backend), size, dtype)
    )


@sizes
@in_the_core
def test_distances_under_an_entropic_plan(agree, dtype, size):
    x, y, a, b = weighted_clouds(size, dtype)
    y[..., 0, :] = x[..., 0, :]
    matrix = normalised(COSTS["distance"](x, y).less(a, b), size, dtype)
    agree(
        "distance_cost",
        through_distances(lambda backend, cost: gibbs_cost(cost.less(a, b), matrix, a, backend=backend), size, dtype),
    )


def three_sweeps(problem, start, epsilon, backend):
    schedule = problem.options.schedules[epsilon.dtype]._replace(tolerance=0.0, goal=0.0, budget=3, most_stages=0)
    with mock.patch("torch_lot.sinkhorn.tuning.PLAIN_ITERATIONS", 1):  # as the core has it
        fixed = anneal(problem._replace(backend=backend), start, epsilon, epsilon, schedule)
    return fixed.sweep._replace(v=fixed.sweep.v * (problem.b > 0)), fixed.iterations


@pytest.mark.parametrize("size", [*SIZES[:2], ((), 311, 279, 2), ((), 71, 131, 19)], ids=str)
@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize("cost", ["squared", "matrix", "transposed matrix", "distance"])
@pytest.mark.parametrize("rho", [None, (3.0, 8.0)], ids=str)
@in_the_core
def test_sweeps(agree, dtype, size, is_stored, cost, rho, monkeypatch):
    if not is_stored:
        monkeypatch.setattr("torch_lot._runtime.tuning.DENSE_LIMIT", 0)
    options = SinkhornOptions(rho=rho)
    inputs = inputs_of(cost, size, dtype, options)
    problem = sinkhorn.pose(inputs, options)
    problem = problem._replace(cost=problem.lean)
    epsilon = 0.15 * sinkhorn.spread_of(inputs, problem)
    agree("sinkhorn_anneal", partial(three_sweeps, problem, (0 * problem.row, 0 * problem.column), epsilon), slack=50)


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize("rho", [None, 3.0])
@in_the_core
def test_symmetric_sweeps(agree, dtype, is_stored, rho, monkeypatch):
    if not is_stored:
        monkeypatch.setattr("torch_lot._runtime.tuning.DENSE_LIMIT", 0)
    options, x = SinkhornOptions(rho=rho), normal(2, 203, 3, dtype=dtype)
    cost = SquaredDistances(x, x)
    problem = sinkhorn.pose(prepared(cost, None, None, options), options, is_symmetric=True)
    start, epsilon = (-problem.row, -problem.row), torch.full((2, 1), 0.2, dtype=dtype)
    agree("sinkhorn_anneal", partial(three_sweeps, problem, start, epsilon), slack=5)


@pytest.mark.parametrize("seed", range(12))
@in_the_core
def test_exact_transport(contender, dtype, seed):
    """At full rank the core solves exactly, so the reference is POT's exact solver."""
    n, m = [(23, 23), (5, 61), (47, 13)][seed % 3]
    x, y, a, b = weighted_clouds(((), n, m, 1 + seed % 4), dtype)
    a, b = ((side ** (seed // 3) * (side > 0)).softmax(0) if seed < 3 else side ** (seed // 3) for side in (a, b))
    a, b, costs = a / a.sum(), b / b.sum(), squared_distances(x.round() if seed % 2 else x, y)
    solution = solve_low_rank(DenseCost(costs), a, b, rank=min(n, m), backend="native")
    assert solution.converged and solution.iterations == 1 and solution.marginal_error < 1e-5
    exact = ot.emd2(*(as_array(side) / as_array(side).sum() for side in (a, b)), as_array(costs))
    assert_near((solution.plan.to_dense() * costs).sum(), exact, 1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (3, 7, 7), (131, 131)], ids=str)
@in_the_core
def test_assign(agree, dtype, shape):
    agree("assign", lambda backend: assign(normal(*shape, dtype=dtype), backend=backend.name).double())


@NATIVE
@pytest.mark.parametrize(("n", "m"), [(1, 1), (9, 5), (23, 31)])
def test_exact_shares_give_an_optimal_plan(n, m):
    costs, a, b = normal(n, m, dtype=torch.float64), *(weights(size, dtype=torch.float64)[None] for size in (n, m))
    found = library.run("exact_shares", costs.dtype, costs=costs, a=a, b=b, rank=min(n, m))
    q = found["shares_x"] * a
    plan = q.mT @ (found["shares_y"] * b / q.sum(-1, keepdim=True))
    assert_near(plan, ot.emd(a[0], b[0], costs), 1e-9)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize(("count", "d", "blocks"), [(5, 1, 1), (43, 3, 3), (611, 19, 37)])
@in_the_core
def test_group_points(agree, dtype, batch, count, d, blocks):
    points, draws = normal(*batch, count, d, dtype=dtype), normal(count, seed=1).argsort().int()
    block_of_place = torch.bucketize(torch.arange(count), count * torch.arange(blocks) // blocks, right=True)
    agree(
        "group_points",
        lambda backend: block_of_place[group_points(points, blocks, draws, backend=backend).argsort()].double(),
    )


@pytest.mark.parametrize(("n", "m", "d"), [(5, 5, 1), (43, 37, 3), (611, 611, 19), (203, 41, 2)])
@in_the_core
def test_solve_blocks(agree, dtype, n, m, d):
    def solved(backend):
        slots = slots_of(*clouds(n, m, d, dtype=dtype), torch.Generator().manual_seed(0))
        count = len(slots.y)
        slices = torch.tensor([[0, 1, 1], [1, count, 2], [2, count, 2]])
        return solve_blocks(slots, normal(count).argsort(), slices, backend=backend), slots.partners(m).double()

    agree("solve_blocks", solved)


@in_the_core
def test_nan_cannot_hang_a_block(contender, dtype, time_limit):
    slots = slots_of(*clouds(70, 70, dtype=dtype), torch.Generator().manual_seed(0))
    slots.x[3], slots.y[5], slots.prices[9] = torch.nan, torch.inf, torch.nan
    order = group_points(slots.x, 2, torch.arange(70).int(), backend=contender.backend)
    solve_blocks(slots, order, torch.tensor([[0, 35, 1], [35, 70, 1]]), backend=contender.backend)
    assert sorted(slots.sources.tolist()) == list(range(70))
