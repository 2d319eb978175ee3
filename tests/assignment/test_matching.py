"""`match` and `OTPlanSampler`, against exact solvers and planted optima."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment, linprog
from scipy.sparse import eye, kron, vstack
from support import NATIVE, as_array, assert_near, clouds, exact_cost, normal, squared_distances
from torch.utils._python_dispatch import TorchDispatchMode

from torch_lot import OTPlanSampler, match
from torch_lot._backends import library
from torch_lot._runtime.device import keep_tiles_in_heap
from torch_lot.assignment import tuning


@pytest.fixture(params=[pytest.param("core", marks=NATIVE), "SciPy"])
def solver(request, monkeypatch):
    if request.param == "SciPy":
        monkeypatch.setattr(library, "fastest", lambda: None)
        monkeypatch.setattr(library, "is_expected", False)


@pytest.fixture
def small_blocks(monkeypatch):
    """Sends a few hundred points through the sweeps."""
    for name, value in {"EXACT_POINTS": 0, "START_BLOCK": 16, "BLOCK": 48}.items():
        monkeypatch.setattr(tuning, name, value)


def cost_of(x, y, partners):
    return (x.cpu().double() - y.cpu().double()[partners.cpu()]).square().sum(-1).mean()


def least_cost(x, y):
    """Of using each point of y floor(n / m) or ceil(n / m) times."""
    (n, m), costs = (len(x), len(y)), squared_distances(x.cpu().double(), y.cpu().double())
    if n % m == 0:
        return exact_cost(costs)
    if n > 200:  # the linear program is slow. The copies of y that must be used are made far cheaper instead
        copies = costs.repeat(1, n // m + 1)
        rows, columns = linear_sum_assignment(copies - 1e4 * (torch.arange(copies.shape[1]) < n // m * m))
        return float(copies[rows, columns].mean())
    rows, columns = kron(eye(n), np.ones((1, m))), kron(np.ones((1, n)), eye(m))
    bounds = np.r_[np.full(m, n // m + 1), np.full(m, -(n // m))]
    return linprog(as_array(costs).ravel(), vstack([columns, -columns]), bounds, rows, np.ones(n)).fun / n


def assert_is_even(partners, m):
    counts = partners.cpu().bincount(minlength=m)
    assert (partners.dtype, len(counts)) == (torch.int64, m)
    assert len(partners) // m <= counts.min() <= counts.max() <= -(-len(partners) // m)


def planted(n, d):
    """A cloud, its shuffled image under the gradient of a convex function, and the cost of that map."""
    x, planes = normal(n, d), normal(d, 3 * d, seed=1) / d**0.5
    y = x / 4 + (2 * x @ planes).tanh() @ planes.T
    return x, y[normal(n, seed=2).argsort()], cost_of(x, y, torch.arange(n))


@pytest.mark.parametrize(("n", "m", "d"), [(1, 1, 2), (7, 1, 1), (97, 97, 3), (101, 17, 2), (50, 49, 40), (60, 20, 2)])
def test_small_problems_are_exact(solver, device, n, m, d):
    x, y = clouds(n, m, d, device=device)
    partners = match(x, y)
    assert partners.device == x.device
    assert_is_even(partners, m)
    assert_near(cost_of(x, y, partners), least_cost(x, y), 1e-9)


def test_the_largest_exact_size(solver):
    x, y = clouds(1024, 1024)
    assert_near(cost_of(x, y, match(x, y, sweeps=0)), least_cost(x, y), 1e-10)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 24), st.integers(0, 40), st.integers(1, 4), st.integers(0, 999), st.booleans())
def test_any_small_problem_is_exact(m, more, d, seed, has_ties):
    x, y = (side.round() if has_ties else side for side in clouds(m + more, m, d, seed=seed))
    partners = match(x * (1 + seed % 3), y, seed=seed)
    assert_is_even(partners, m)
    assert_near(cost_of(x * (1 + seed % 3), y, partners), least_cost(x * (1 + seed % 3), y), 1e-9, scale=1)


@pytest.mark.parametrize(("n", "d", "slack"), [(2003, 1, 1e-5), (3001, 3, 1e-3), (1500, 24, 1e-2)])
def test_near_a_planted_optimum(solver, n, d, slack):
    x, y, optimum = planted(n, d)
    partners = match(x, y)
    assert_is_even(partners, n)
    assert 1 - 1e-9 <= cost_of(x, y, partners) / optimum <= 1 + slack


@pytest.mark.parametrize("m", [1, 7, 130, 331, 400])
def test_sweeps_share_y_out_evenly(solver, small_blocks, m):
    x, y = clouds(401, m, 2)
    partners = match(x, y)
    assert_is_even(partners, m)
    assert cost_of(x, y, partners) < 1.01 * least_cost(x, y)


@pytest.mark.parametrize("m", [307, 200])
def test_more_sweeps_are_never_costlier(solver, small_blocks, m):
    x, y = clouds(307, m, 6)
    costs = [cost_of(x, y, match(x, y, sweeps=sweeps)) for sweeps in (0, 1, 2, 3, 5, 8, 30)]
    assert costs == sorted(costs, reverse=True)
    assert costs[-1] < 0.99 * costs[0]


def with_outliers(x, y):
    x[:2], y[5], y[6] = 1e6, 1e6, 1e6 + 1
    return x, y


@pytest.mark.parametrize("n", [200, 1200])
@pytest.mark.parametrize(
    "changed",
    [
        lambda x, y: (x + 3e4, y + 3e4),
        lambda x, y: (x * 2.0**100, y * 2.0**100),
        lambda x, y: (x * 2.0**-100, y * 2.0**-100),
        lambda x, y: (x.round(), y.round()),
        lambda x, y: (0 * x, y),
        lambda x, y: (0 * x, 0 * y),
        lambda x, y: (x.bfloat16(), y.half()),
        lambda x, y: ((20 * x).long(), (20 * y).to(torch.int8)),
        lambda x, y: (x**5, y**5),
        lambda x, y: tuple(torch.cat([side, 1e3 * (torch.arange(len(side)) % 3)[:, None]], 1) for side in (x, y)),
        with_outliers,
    ],
    ids=["offset", "huge", "tiny", "ties", "collapsed", "equal", "half", "integers", "tails", "classes", "outliers"],
)
def test_hard_inputs(changed, n):
    x, y = changed(*clouds(n, n, 3))
    partners = match(x, y)
    assert_is_even(partners, n)
    costs = squared_distances(x.double(), y.double())
    scale = float(costs.diagonal().median()) or 1.0
    optimum = scale * exact_cost((costs / scale).clamp(max=1e8))
    assert cost_of(x, y, partners) <= optimum * (1 + (1e-6 if n < 1000 else 5e-3))


def test_a_cloud_finds_its_shuffled_copy():
    x, order = normal(3000, 5), normal(3000, seed=1).argsort()
    assert torch.equal(match(x[order], x), order)


@pytest.mark.parametrize("n", [40, 1100])
def test_each_item_of_a_batch_gets_its_own_result(solver, n):
    x, y = normal(2, 1, n, 3), normal(2, n - 3, 3, seed=1)
    found = match(x, y, sweeps=1)
    assert found.shape == (2, 2, n)
    assert all(torch.equal(found[i, j], match(x[i, 0], y[j], sweeps=1)) for i, j in [(0, 1), (1, 0)])


def test_the_seed_fixes_the_result_and_nothing_else_changes(solver, device):
    x, y = clouds(1100, 1100, 8, device=device)
    before, state = x.clone(), torch.get_rng_state()
    first, again, other = (match(x.requires_grad_(), y, sweeps=1, seed=seed) for seed in (5, 5, 6))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(x, before)
    assert torch.equal(state, torch.get_rng_state())


def test_the_threads_do_not_change_the_result():
    x, y = clouds(2500, 2300, 4)
    alone = match(x, y, sweeps=2)
    torch.set_num_threads(3)
    try:
        assert torch.equal(match(x, y, sweeps=2), alone)
    finally:
        torch.set_num_threads(1)


def test_the_callers_modes(capsys):
    x, y = clouds(1100, 1100)
    wanted = match(x, y, sweeps=1)
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        assert torch.equal(match(x, y, sweeps=1, progress=True), wanted)
    assert "match" in capsys.readouterr().err


@pytest.mark.parametrize("copies", [1, 2])
def test_labels_keep_pairs_within_a_class(solver, device, copies):
    x, y = clouds(30 * copies, 30, batch=(2,), device=device)
    of_y = torch.tensor([7, 2, 7, 100, 7] * 6, device=device)
    of_x = of_y.flip(0).repeat(copies)
    partners = match(x, y, labels=(of_x, of_y))[1]
    assert_is_even(partners, 30)
    assert torch.equal(of_y[partners], of_x)
    for label in 7, 2, 100:
        own = x[1, of_x == label]
        assert_near(cost_of(own, y[1], partners[of_x == label]), least_cost(own, y[1, of_y == label]), 1e-9)


X, LABELS = normal(6, 2), torch.tensor([0, 0, 0, 1, 1, 2])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (dict(y=X[:, :1]), ValueError, "same last dimension"),
        (dict(y=X.numpy()), TypeError, "y must be a torch.Tensor"),
        (dict(y=X.index_fill(0, torch.tensor(3), torch.nan)), ValueError, r"y must be finite.* \[3\]"),
        (dict(x=X / 0), ValueError, "x must be finite"),
        (dict(sweeps=-1), ValueError, "sweeps must be"),
        (dict(seed=0.5), TypeError, "seed must be"),
        (dict(labels=LABELS), TypeError, "labels must be a pair"),
        (dict(labels=(LABELS, LABELS[:5])), ValueError, r"labels\[1\] must have shape \(..., 6\)"),
        (dict(labels=(LABELS, LABELS / 0)), ValueError, "got NaN"),
        (dict(labels=(LABELS, 2 - LABELS)), ValueError, "class 0 has 3 in x and 1 in y; class 2 has 1 in x and 3"),
        (dict(y=X[:3], labels=(LABELS, torch.arange(3))), ValueError, "2 times as many .* class 0 has 3 in x and 1"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        match(**{"x": X, "y": X, **arguments})


@pytest.mark.parametrize("sizes", [(20, 20), (20, 7), (7, 20)])
def test_the_sampler_pairs_images_with_their_labels(device, sizes):
    x0, x1 = (normal(size, 2, 3, 3, seed=seed, device=device) for seed, size in enumerate(sizes))
    sampler = pickle.loads(pickle.dumps(OTPlanSampler("exact", seed=3, within_labels=False)))
    left, right, rows, columns = sampler.sample_plan_with_labels(x0, x1, *map(torch.arange, sizes))
    assert torch.equal(left, x0[rows]) and torch.equal(right, x1[columns])
    assert_is_even(rows, sizes[0])
    assert_is_even(columns, sizes[1])
    optimum = least_cost(*sorted([x0.flatten(1), x1.flatten(1)], key=len, reverse=True))
    assert_near((left - right).square().sum() / 20, optimum, 1e-5)
    assert torch.equal(sampler.sample_plan(x0, x1, replace=False)[1], right)
    assert sampler.sample_plan_with_labels(x0, x1)[2:] == (None, None)


@pytest.mark.parametrize("is_one_hot", [False, True])
def test_the_sampler_within_labels(is_one_hot):
    """Across classes, the left half of the noise would go to the left class."""
    classes = torch.arange(200) % 2
    noise, data = normal(200, 1), normal(200, 1, seed=1) + 10 * classes[:, None]
    labels = torch.eye(2)[classes] if is_one_hot else classes
    for is_within in False, True:
        x0, x1, y0, y1 = OTPlanSampler(within_labels=is_within).sample_plan_with_labels(noise, data, None, labels)
        found = y1.argmax(1) if is_one_hot else y1
        assert y0 is None
        assert torch.equal(found, (x1[:, 0] > 5).long())
        assert (x0[found == 0].mean().abs() < 0.3) == is_within


@pytest.mark.parametrize("method", ["exact", "sinkhorn", "unbalanced", "partial"])
@pytest.mark.parametrize("normalize_cost", [False, True])
def test_the_sampler_has_the_plans_of_torchcfm(method, normalize_cost):
    transport = pytest.importorskip("torchcfm.optimal_transport")
    arguments, (x0, x1) = (
        (method, 0.05 if normalize_cost else 0.5, 2.0, normalize_cost),
        clouds(12, 12, dtype=torch.float64),
    )
    ours, plan = OTPlanSampler(*arguments), transport.OTPlanSampler(*arguments).get_map(x0, x1)
    assert_near(ours.get_map(x0, x1), plan, 5e-3)
    torch.manual_seed(0)
    counts = np.zeros_like(plan)
    np.add.at(counts, ours.sample_map(plan, 20_000), 1 / 20_000)
    assert_near(counts, plan / plan.sum(), 0.1)
    for replace in True, False:
        left, right, rows, columns = ours.sample_plan_with_labels(x0, x1, *[torch.arange(12)] * 2, replace=replace)
        assert torch.equal(left, x0[rows]) and torch.equal(right, x1[columns])
        assert replace or len((12 * rows + columns).unique()) == 12


def test_the_sampler_follows_points_through_time():
    paths = normal(30, 1, 2) + torch.arange(4.0)[:, None]
    shuffled = torch.stack([paths[normal(30, seed=t).argsort() if t else slice(None), t] for t in range(4)], 1)
    assert_near(OTPlanSampler().sample_trajectory(shuffled), paths, 0)


def test_the_sampler_in_torchcfm():
    matchers = pytest.importorskip("torchcfm.conditional_flow_matching")
    matcher = matchers.ExactOptimalTransportConditionalFlowMatcher(sigma=0.0)
    matcher.ot_sampler = OTPlanSampler()
    x0, x1 = normal(64, 1, 4, 4).requires_grad_(), normal(64, 1, 4, 4, seed=1)
    t, place, velocity, _, labels = matcher.guided_sample_location_and_conditional_flow(x0, x1, y1=torch.arange(64))
    assert_is_even(labels, 64)
    assert_near(place + (1 - t).view(-1, 1, 1, 1) * velocity, x1[labels], 1e-5)
    velocity = matcher.sample_location_and_conditional_flow(x0, x1)[2]
    assert_near(velocity.square().sum() / 64, least_cost(x0.detach().flatten(1), x1.flatten(1)), 1e-5)
    assert velocity.requires_grad


@pytest.mark.parametrize("seed", range(6))
def test_a_grid_finds_its_shuffled_copy(seed):
    grid = torch.cartesian_prod(*[torch.arange(128.0)] * 2)
    order = normal(len(grid), seed=seed).argsort()
    assert torch.equal(match(grid[order], grid), order)


@pytest.mark.parametrize(("n", "m", "slack"), [(1, 9, 0), (20, 21, 0), (64, 3000, 0), (1100, 2500, 0.01)])
def test_with_more_y_each_x_gets_a_partner_of_its_own(solver, device, n, m, slack):
    x, y = clouds(n, m, 3, device=device)
    partners, costs = match(x, y), squared_distances(x.double(), y.double()).cpu()
    assert len(partners.unique()) == n
    assert cost_of(x, y, partners) <= (1 + slack + 1e-9) * costs[linear_sum_assignment(costs)].mean()


def test_labels_with_more_y():
    (x, y), of_x, of_y = clouds(10, 40), torch.arange(10) % 2, torch.arange(40) % 3
    partners = match(x, y, labels=(of_x, of_y))
    assert len(partners.unique()) == 10 and torch.equal(of_y[partners], of_x)
    with pytest.raises(ValueError, match=r"at most as many .* class 1 has 5 in x and 0 in y"):
        match(x, y, labels=(of_x, 2 * of_y))


@pytest.mark.parametrize("replace", [True, False])
def test_the_sampler_draws_from_a_plan_whose_mass_underflows(replace):
    """Each image has one far nearer partner, at a cost of hundreds of times rho."""
    x0, sampler = normal(64, 3, 32, 32), OTPlanSampler("unbalanced", within_labels=False)
    x1 = x0.flip(0) + 0.5 * normal(64, 3, 32, 32, seed=1)
    _, _, rows, columns = sampler.sample_plan_with_labels(x0, x1, *[torch.arange(64)] * 2, replace=replace)
    assert torch.equal(rows, 63 - columns)
    assert_near(sampler.get_map(x0, x1).sum(), 1)


def test_the_sampler_takes_strings_and_warns_of_continuous_conditions():
    (x0, x1), names, sampler = clouds(12, 12), ["cat", "dog", "eel"] * 4, OTPlanSampler(within_labels=True)
    found = sampler.sample_plan_with_labels(x0, x1, names, names)
    assert found[2] == found[3]
    assert torch.equal(found[1], sampler.sample_plan_with_labels(x0, x1, *[torch.arange(12) % 3] * 2)[1])
    with pytest.warns(RuntimeWarning, match="A continuous condition"):
        sampler.sample_plan_with_labels(x0, x1, None, normal(12))


@pytest.mark.parametrize("replace", [True, False])
def test_the_sampler_has_no_limit_on_a_plans_entries(replace):
    count, (x0, x1) = 4097, clouds(4097, 4097)
    rows, columns = OTPlanSampler().sample_map(np.eye(count, dtype=np.float32)[::-1].copy(), 50, replace)
    assert (rows + columns == count - 1).all() and (replace or len(set(rows)) == 50)
    left, right = OTPlanSampler("sinkhorn").sample_plan(x0, x1, replace)
    assert (left - right).square().mean() < (left - right.flip(0)).square().mean() / 2


class Largest(TorchDispatchMode):
    """The most entries of any tensor made."""

    entries = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        self.entries = max(self.entries, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@pytest.mark.parametrize("method", ["exact", "sinkhorn"])
def test_paths_and_normalised_costs_take_linear_memory(streamed, small_blocks, method):
    populations = torch.stack(clouds(600, 600), 1)
    keep_tiles_in_heap()
    with Largest() as seen:
        paths = OTPlanSampler(method, 0.01, normalize_cost=True).sample_trajectory(populations)
    assert 0 < seen.entries < 600**2 / 8
    assert np.square(paths[:, 0] - paths[:, 1]).mean() < (populations[:, 0] - populations[:, 1]).square().mean() / 1.5


def test_the_samplers_scipy_method_keeps_x0_in_order():
    x0, x1 = normal(20, 2, 3), normal(20, 2, 3, seed=1)
    left, right = OTPlanSampler("sinkhorn").sample_plan_with_scipy(x0, x1)
    assert torch.equal(left, x0)
    assert torch.equal(right, x1[linear_sum_assignment(squared_distances(x0.flatten(1), x1.flatten(1)))[1]])


@pytest.mark.parametrize("method", ["exact", "sinkhorn"])
@pytest.mark.parametrize("count", [400, 300])
def test_by_default_each_class_gets_all_of_the_noise(method, count):
    classes = torch.arange(400) % 2
    noise, data = normal(count, 1), normal(400, 1, seed=1) + 3 * classes[:, None]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x0, _, _, labels = OTPlanSampler(method, 0.5).sample_plan_with_labels(noise, data, None, classes)
    assert max(x0[labels == each].mean().abs() for each in (0, 1)) < 0.25


def test_the_sampler_takes_classes_of_other_sizes_on_each_side():
    x0, x1 = clouds(6, 6)
    *_, y0, y1 = OTPlanSampler().sample_plan_with_labels(x0, x1, LABELS, 2 - LABELS)
    assert torch.equal(y0, LABELS) and torch.equal(y1, LABELS)
    with pytest.raises(ValueError, match="y1 must have every class of y0, got no point of class 2"):
        OTPlanSampler().sample_plan_with_labels(x0, x1, LABELS, LABELS % 2)


@pytest.mark.parametrize(("n", "m", "shift"), [(1, 50, 0), (40, 3000, 0), (40, 3000, 9), (1025, 7000, 0)])
def test_few_among_many_are_matched_exactly(n, m, shift):
    x, y = normal(n, 3) + shift, normal(m, 3, seed=1)
    costs, partners = torch.cdist(x.double(), y.double()).square(), match(x, y)
    assert len(partners.unique()) == n
    assert_near(costs[range(n), partners].sum(), costs[linear_sum_assignment(costs)].sum(), 1e-6)
