"""Each compiled kernel against its torch twin: on every build, at sizes that are no multiple of a vector's width."""

import re
from collections import Counter
from types import SimpleNamespace

import ot
import pytest
import torch
from support import NATIVE as NEEDS_CORE
from support import ROOT, as_array, assert_near, clouds, normal, squared_distances, value_and_gradients, weights
from torch.utils._pytree import tree_leaves

from torch_lot._backends import library
from torch_lot._backends.choice import NATIVE
from torch_lot._frontend.cleaning import plan_shape, prepare
from torch_lot._runtime.backend import TORCH
from torch_lot._runtime.sampling import subsample
from torch_lot.costs import DenseCost, FactoredCost, LazyCost, PNorm
from torch_lot.costs.factored import SquaredDistances
from torch_lot.costs.passes import centre, factor_cost, multiplied_out, product, stored
from torch_lot.solvers.fine_scale import fine_scale
from torch_lot.solvers.gaussians.quadratics import quadratic_forms, second_moments
from torch_lot.solvers.low_rank import problem as low_rank
from torch_lot.solvers.low_rank.clustering import block_spread, paired_clusters
from torch_lot.solvers.low_rank.lloyd import lloyd
from torch_lot.solvers.low_rank.logits import Logits, Relaxation, softmax, tally
from torch_lot.solvers.low_rank.moments import Line, add_slopes, moments, summarise
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.starts import Sample
from torch_lot.solvers.low_rank.walk import start_walk, starting_iterate
from torch_lot.solvers.matching.blocks import assign, group_points, solve_blocks
from torch_lot.solvers.matching.slots import slots_of
from torch_lot.solvers.sinkhorn import problem as sinkhorn
from torch_lot.solvers.sinkhorn.gibbs import Gibbs, gibbs_cost, log_sums, row_means
from torch_lot.solvers.sinkhorn.iteration import Aim, iterate
from torch_lot.solvers.sinkhorn.schedule import solve_annealed
from torch_lot.solvers.sinkhorn.solve import SinkhornOptions
from torch_lot.solvers.sinkhorn.value import PlanFromRows, add_factored_gradient, dual_value
from torch_lot.solvers.term import unseen

pytestmark = NEEDS_CORE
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


@pytest.fixture(params=list(library.builds()[0]), autouse=True)
def build(request, monkeypatch):
    monkeypatch.setattr(library, "fastest", lambda: library.builds()[0][request.param])
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def calls(build, monkeypatch):
    """Counts each kernel's runs, so that no test passes by falling back on torch."""
    counts = Counter()

    def counting(core):
        return SimpleNamespace(run=lambda kernel, *rest: counts.update([kernel]) or core.run(kernel, *rest))

    cores = {dtype: counting(core) for dtype, core in library.fastest().items()}
    monkeypatch.setattr(library, "fastest", lambda: cores)
    return counts


@pytest.fixture
def agree(dtype, calls):
    """Checks that `call(backend)` runs `kernel`, and gives what it gives on torch, to `slack` times rounding."""

    def check(kernel, call, slack=1):
        calls.clear()
        found, wanted = tree_leaves(call(NATIVE)), tree_leaves(call(TORCH))
        assert calls[kernel] > 0
        for ours, twins in zip(found, wanted, strict=True):
            assert (ours is None) == (twins is None)
            if ours is not None:
                ours, twins = torch.as_tensor(ours), torch.as_tensor(twins)
                assert (ours.shape, ours.dtype) == (twins.shape, twins.dtype)
                tolerance = slack * (2e-5 if dtype == torch.float32 else 1e-11)
                assert_near(ours, twins, tolerance, scale=max(float(twins.abs().max()), 0.1))

    return check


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


def gauge_free(duals, g_is_free):
    """One side's duals can gain a constant that the other's lose, to no effect; with a fixed g, each its own."""
    return duals - duals.mean(-2, keepdim=True), duals.sum(0) if g_is_free else None


def test_every_kernel_has_a_test():
    kernels = set(re.findall(r"KERNEL\((?!name)(\w+)\)", (ROOT / "torch_lot/_backends/core/module.cpp").read_text()))
    with open(__file__) as file:
        tested = set(re.findall(r'(?:agree\(\s*|calls\[)"(\w+)"', file.read()))
    assert len(kernels) > 15
    assert kernels == tested


@sizes
@pytest.mark.parametrize("cost", ["squared", "product"])
def test_centring_and_its_spread(agree, dtype, size, cost):
    x, y, a, b = weighted_clouds(size, dtype)
    agree("centre", lambda backend: [(each := backend[centre](COSTS[cost](x + 3, y), a, b)).cost.tensors, each[1:]])
    agree("centre", lambda backend: backend[centre](COSTS[cost](x, x), a, a)[1:])
    problem = sinkhorn.pose(inputs_of(cost, size, dtype, SinkhornOptions()), SinkhornOptions())
    agree("factored_spread", lambda backend: backend[sinkhorn.factored_spread](problem, a, b))


@sizes
@pytest.mark.parametrize("count", [3, 30, 1000])
def test_subsample(agree, dtype, size, count):
    x, _, a, _ = weighted_clouds(size, dtype)
    a, leverage = a[..., None, :], x.square().sum(-1)[..., None, :]
    agree("subsample", lambda backend: backend[subsample](a, leverage, count, min(count, size[1]), 5))


@sizes
@pytest.mark.parametrize("cost", ["squared", "product", "matrix", "distance"])
@pytest.mark.parametrize("far", [1, 300])
@pytest.mark.parametrize("may_sync", [False, True])
def test_fine_scale(agree, dtype, size, cost, far, may_sync):
    x, y, a, b = weighted_clouds(size, dtype)
    x[..., 0, :], y[..., 0, :] = far, far
    # Infinity stands for a scale that is not known.
    agree("fine_scale", lambda backend: [1 / each for each in backend[fine_scale](COSTS[cost](x, y), a, b, may_sync)])


@sizes
def test_start(agree, dtype, size):
    """On clusters, so that rounding decides nothing."""
    x, y, a, b = weighted_clouds(size, dtype)
    x, y = (cloud / 4 + 3.0 * (torch.arange(cloud.shape[-2]) % 3)[:, None] for cloud in (x, y))
    a, b, alive = a[..., None, :], b[..., None, :], (torch.arange(3) < 2).expand(*size[0], 3)[..., None]
    for costs, rows, columns in (squared_distances(x, y), a, b), (squared_distances(y, x), b, a):
        agree("block_spread", lambda backend, block=(costs, rows, columns): backend[block_spread](*block))

        def start(backend, block=(costs, rows, columns)):
            """Tries that find one clustering tie, and number its clusters differently."""
            q, r, multipliers = backend[paired_clusters](*block, 3, alive, 1, 1.0, 0)
            g = q.sum(-1, keepdim=True)
            return q.mT @ q, r.mT @ (q / g), (g * multipliers).sum(-2)

        agree("paired_clusters", start, slack=1000)


@pytest.mark.parametrize(("depth", "deeper"), [(1.0, 0), (0.1, 2)])
def test_start_with_many_clusters(depth, deeper):
    x, y, a, b = weighted_clouds(((), 203, 197, 5), torch.float64)
    found, wanted = (
        each[paired_clusters](squared_distances(x, y), a[None], b[None], 67, None, 0, depth, deeper)
        for each in (NATIVE, TORCH)
    )
    for ours, twins in zip(found, wanted, strict=True):
        assert_near(ours, twins, 1e-7)


@sizes
@pytest.mark.parametrize("has_features", [True, False])
@pytest.mark.parametrize(("rho", "epsilon"), [(torch.inf, 0.0), (torch.inf, 0.1), (30.0, 0.0), (30.0, 0.1)])
def test_tally_and_softmax(agree, dtype, size, has_features, rho, epsilon):
    logits, a = logits_of(size, dtype, has_features), weighted_clouds(size, dtype)[2][..., None, :]
    side, one = low_rank.Side(a, 40 * a, a, logits.features, rho), torch.ones_like(a[..., :1])
    for wanted in (True, True), (False, False):
        agree("tally", lambda backend, w=wanted: backend[tally](side, logits, Relaxation(2 * one, one, epsilon), *w))
    agree("softmax", lambda backend: backend[softmax](logits, with_totals=True))


@sizes
@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize(
    ("cost", "options"),
    [
        ("squared", {}),
        ("squared", {"epsilon": 0.05, "rho": (40.0, None)}),
        ("product", {"fixed_g": True}),
        ("product", {"alpha": 0.12}),
        ("matrix", {"rho": 30.0}),
        ("distance", {"epsilon": 0.01}),
    ],
    ids=str,
)
def test_mirror_steps(agree, calls, dtype, size, is_streamed, cost, options, monkeypatch):
    if is_streamed:
        monkeypatch.setattr("torch_lot.solvers.low_rank.tuning.STORED_LOGITS", 0)
    options = LowRankOptions(rank=7 if size[1] > 7 else 2, **options)
    problem = low_rank.pose(inputs_of(cost, size, dtype, options), options)
    sample = Sample(problem)
    start = starting_iterate(problem, sample.paired_clusters(), sample.spread)
    epsilon = (0.3 * start.mean_gap).clamp(min=options.epsilon)

    def walked(backend):
        own = problem._replace(backend=backend)
        walk = backend[start_walk](own, start, sample.spread)
        for share in 1.0, 0.5:
            report = walk.attempt(share / epsilon, epsilon, -1.0, 3, False)
            walk.keep(torch.ones_like(epsilon, dtype=torch.bool))
        point, slope, multipliers, *rest = walk.current
        return (
            report,
            point._replace(bias=gauge_free(point.bias + point.correction, options.g_is_free), correction=None),
            slope,
            gauge_free(multipliers, options.g_is_free),
            rest,
        )

    if problem.cost is None:
        agree("attempt", walked, slack=50)
        assert calls["start_walk"] == calls["walk_iterate"] == 1
    else:
        agree("advance", walked, slack=50)
        assert calls["assess"] > 0


@sizes
def test_lloyd(agree, dtype, size):
    batch, n, _, d = size
    options = LowRankOptions(rank=3, max_iter=4)
    problem = low_rank.pose(inputs_of("product", size, dtype, options), options)
    features = problem.x.features + 4.0 * (torch.arange(n) % 3)
    problem = problem._replace(x=problem.x._replace(features=features))
    means, tiny = features[..., :3].mT, torch.full((*batch, 1, 1), 1e-2, dtype=dtype)
    within = -means.square().sum(-1, keepdim=True)
    agree(
        "lloyd",
        lambda backend: backend[lloyd](problem._replace(backend=backend), -means, within, 0 * tiny, tiny, tiny),
        d * 50,
    )


@sizes
@pytest.mark.parametrize("is_streamed", [False, True])
def test_passes_over_a_factor(agree, dtype, size, is_streamed):
    x, _, a, _ = weighted_clouds(size, dtype)
    logits, mass, origin = logits_of(size, dtype), a[..., None, :], x[..., :1, :]
    source = tuple(logits) if is_streamed else softmax(logits)[:1]
    slopes = normal(*size[0], 7, size[3], seed=5, dtype=dtype)

    def added(backend):
        out = torch.ones_like(x)
        backend[add_slopes](out, source, mass, x, Line(origin, 2.0, slopes), size[1])
        return out

    agree("add_slopes", added)
    agree("moments", lambda backend: backend[moments](source, mass, x, origin))
    agree("second_moments", lambda backend: backend[second_moments](source, mass, x, origin).to(dtype))
    forms = normal(*size[0], 7, size[3] + 1, size[3] + 1, seed=6, dtype=torch.float64)
    agree("quadratic_forms", lambda backend: backend[quadratic_forms](source, x, origin, forms + forms.mT))


@sizes
@pytest.mark.parametrize("cost", ["squared", "product"])
@pytest.mark.parametrize("floor", [None, 1e-20, 0.12])
def test_summary(agree, dtype, size, cost, floor):
    x, _, a, _ = weighted_clouds(size, dtype)
    shares = softmax(logits_of(size, dtype))[0]
    sums = [moments((each,), a[..., None, :], x, 0 * x[..., :1, :]) for each in (shares, shares.flip(-2))]
    floors = None if floor is None else torch.full((*size[0], 7, 1), floor, dtype=dtype)
    agree("summarise", lambda backend: backend[summarise](COSTS[cost](x, x), sums, floors))


@sizes
def test_entries_and_products(agree, dtype, size):
    x, y, a, b = weighted_clouds(size, dtype)
    v, distances = normal(*size[0], 5, size[2], dtype=dtype), COSTS["distance"](x, y)
    for cost in distances, distances.less(a, b):
        agree("entries", lambda backend, cost=cost: backend[stored](cost).to_dense())
        agree("product", lambda backend, cost=cost: backend[product](cost, v))
    agree("entries", lambda backend: backend[multiplied_out](FactoredCost(x, y)))
    agree("entries", lambda backend: backend[multiplied_out](FactoredCost(x, -x), is_symmetric=True))


def normalised(cost, size, dtype):
    batch, n, m, _ = size
    f, g, v = (normal(*batch, count, seed=seed, dtype=dtype) for seed, count in enumerate((n, m, m)))
    matrix = Gibbs(f, g, 0 * f, v, torch.full((*batch, 1), 0.7, dtype=dtype))
    return matrix._replace(u=-log_sums(cost, matrix))


@sizes
@pytest.mark.parametrize("cost", list(COSTS)[1:])
@pytest.mark.parametrize("count", [3, 32, 71])
def test_row_means(agree, dtype, size, cost, count):
    operator, v = COSTS[cost](*weighted_clouds(size, dtype)[:2]), normal(size[2], count, dtype=dtype)
    agree("row_means", lambda backend: backend[row_means](operator, normalised(operator, size, dtype), v, backend))


@sizes
def test_euclidean_cost_and_gradients(agree, dtype, size):
    x, y, a, b = weighted_clouds(size, dtype)
    y[..., 0, :] = x[..., 0, :]
    q, r = (normal(*size[0], 5, count, dtype=dtype).abs() / count for count in size[1:3])
    matrix = normalised(COSTS["distance"](x, y).less(a, b), size, dtype)

    def through(total):
        return lambda backend: value_and_gradients(lambda x, y: total(backend, COSTS["distance"](x, y)), x, y)

    agree("distance_cost", through(lambda backend, cost: backend[factor_cost](cost, q, r)))
    agree("distance_cost", through(lambda backend, cost: backend[gibbs_cost](cost.less(a, b), matrix, a)))


@pytest.mark.parametrize("size", [*SIZES[:2], ((), 311, 279, 2), ((), 71, 131, 19)], ids=str)
@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize("cost", ["squared", "matrix", "transposed matrix", "distance"])
@pytest.mark.parametrize("rho", [None, (3.0, 8.0)], ids=str)
def test_sweeps(agree, dtype, size, is_stored, cost, rho, monkeypatch):
    if not is_stored:
        monkeypatch.setattr("torch_lot._runtime.tuning.DENSE_LIMIT", 0)
    options = SinkhornOptions(rho=rho)
    inputs = inputs_of(cost, size, dtype, options)
    problem = sinkhorn.pose(inputs, options)
    problem = problem._replace(cost=problem.lean)
    epsilon = 0.15 * sinkhorn.spread_of(inputs, problem, is_rough=False)

    def swept(backend):
        f, g = -0 * problem.row, 0 * problem.column
        own = problem._replace(backend=backend)
        sweep, taken = backend[iterate](own, f, g, epsilon, Aim(0, 0, 3), lambda count: None)
        return sweep._replace(v=sweep.v * (problem.b > 0)), taken

    agree("iterate", swept, slack=50)


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize("rho", [None, 3.0])
def test_symmetric_sweeps(agree, dtype, is_stored, rho, monkeypatch):
    if not is_stored:
        monkeypatch.setattr("torch_lot._runtime.tuning.DENSE_LIMIT", 0)
    options, x = SinkhornOptions(rho=rho), normal(2, 203, 3, dtype=dtype)
    cost = SquaredDistances(x, x)
    problem = sinkhorn.pose(prepared(cost, None, None, options), options)
    arguments = -problem.row, -problem.row, torch.full((2, 1), 0.2, dtype=dtype), Aim(0, 0, 3, is_symmetric=True), id
    agree("iterate", lambda backend: backend[iterate](problem._replace(backend=backend), *arguments), slack=5)


@sizes
@pytest.mark.parametrize("cost", ["squared", "product"])
@pytest.mark.parametrize("is_balanced", [True, False])
def test_sinkhorns_value_and_gradient(agree, dtype, size, cost, is_balanced):
    inputs = inputs_of(cost, size, dtype, SinkhornOptions())
    problem, (x, _) = sinkhorn.pose(inputs, SinkhornOptions()), inputs.cost.tensors
    matrix, scale = normalised(problem.cost, size, dtype), size[1] * weights(*size[0], 1, 1, dtype=dtype)
    fixed = solve_annealed(problem, matrix.epsilon, 0 * matrix.epsilon if size[0] else 0.0, False, unseen)
    agree("dual_value", lambda backend: backend[dual_value](problem, fixed))

    def added(backend):
        out = torch.ones_like(x)
        plan = PlanFromRows(problem.cost, matrix, problem.a, problem.b, is_balanced, backend)
        backend[add_factored_gradient](out, inputs.cost, plan, scale)
        return out

    agree("add_factored_gradient", added)


@pytest.mark.parametrize("seed", range(12))
def test_exact_transport(calls, dtype, seed):
    """This kernel has no torch twin, so its reference is POT's exact solver."""
    n, m = [(23, 23), (5, 61), (47, 13)][seed % 3]
    x, y, a, b = weighted_clouds(((), n, m, 1 + seed % 4), dtype)
    a, b = ((side ** (seed // 3) * (side > 0)).softmax(0) if seed < 3 else side ** (seed // 3) for side in (a, b))
    a, b, costs = a / a.sum(), b / b.sum(), squared_distances(x.round() if seed % 2 else x, y)
    q, r, multipliers, is_solved = NATIVE.exact_shares(costs, a[None], b[None], min(n, m))
    assert calls["exact_shares"] == 1
    assert is_solved
    q, r = q * a, r * b
    g = q.sum(-1, keepdim=True)
    assert_near(r.sum(-1, keepdim=True), g, 1e-5)
    exact = ot.emd2(*(as_array(side) / as_array(side).sum() for side in (a, b)), as_array(costs))
    assert_near((q.T @ (r / g) * costs).sum(), exact, 1e-5)
    within = ((q / g) @ costs * (r / g)).sum(-1, keepdim=True)
    assert_near(g * multipliers.sum(0), g * within, 1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (3, 7, 7), (131, 131)], ids=str)
def test_assign(agree, dtype, shape):
    agree("assign", lambda backend: backend[assign](normal(*shape, dtype=dtype)).double())


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize(("count", "d", "blocks"), [(5, 1, 1), (43, 3, 3), (611, 19, 37)])
def test_group_points(agree, dtype, batch, count, d, blocks):
    points, draws = normal(*batch, count, d, dtype=dtype), normal(count, seed=1).argsort().int()
    block_of_place = torch.bucketize(torch.arange(count), count * torch.arange(blocks) // blocks, right=True)
    agree(
        "group_points", lambda backend: block_of_place[backend[group_points](points, blocks, draws).argsort()].double()
    )


@pytest.mark.parametrize(("n", "m", "d"), [(5, 5, 1), (43, 37, 3), (611, 611, 19), (203, 41, 2)])
def test_solve_blocks(agree, dtype, n, m, d):
    def solved(backend):
        slots = slots_of(*clouds(n, m, d, dtype=dtype), torch.Generator().manual_seed(0))
        count = len(slots.y)
        slices = torch.tensor([[0, 1, 1], [1, count, 2], [2, count, 2]])
        return backend[solve_blocks](slots, normal(count).argsort(), slices), slots.partners(m).double()

    agree("solve_blocks", solved)


def test_nan_cannot_hang_a_block(dtype, time_limit):
    slots = slots_of(*clouds(70, 70, dtype=dtype), torch.Generator().manual_seed(0))
    slots.x[3], slots.y[5], slots.prices[9] = torch.nan, torch.inf, torch.nan
    order = NATIVE[group_points](slots.x, 2, torch.arange(70).int())
    NATIVE[solve_blocks](slots, order, torch.tensor([[0, 35, 1], [35, 70, 1]]))
    assert sorted(slots.sources.tolist()) == list(range(70))
