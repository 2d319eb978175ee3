"""Collapsed, structured and badly scaled data, on which a descent can stop where it starts."""

import math

import ot
import pytest
import torch
from scipy.sparse.csgraph import shortest_path
from support import (
    NATIVE,
    as_array,
    assert_near,
    clouds,
    collapsed,
    exact_cost,
    normal,
    squared_distances,
    value_and_gradients,
)

from torch_lot import LowRankGWLoss, LowRankOTLoss, SinkhornLoss, match, solve_low_rank_gw
from torch_lot.costs import DenseCost


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("places", [1, 2])
@pytest.mark.parametrize("scale", [1, 1e-4])
@pytest.mark.parametrize("options", [{}, {"cost": "euclidean"}, {"epsilon": 0.01}, {"rho": 5.0}], ids=str)
def test_a_collapsed_generator_is_no_minimum(plain_backend, places, scale, options):
    y = normal(300 if options else 2000, 2)
    x = collapsed(y, places)
    options = {name: value if name == "cost" else scale**2 * value for name, value in options.items()}
    loss = LowRankOTLoss(backend=plain_backend, **options)
    found = loss(scale * x, scale * y)
    assert_near(found, loss(scale * (x + 1e-4 * normal(*x.shape, seed=1)), scale * y), 0.05)
    if not options:  # exact OT, less half of a self term that is under a fifth of it
        assert 0.9 < found / (scale**2 * (x - y[y[:, 0].argsort()]).square().sum(1).mean()) < 1.001


def test_a_collapsed_generator_within_a_fixed_budget(plain_backend):
    y = normal(2000, 2)
    assert_near(LowRankOTLoss(tol=None, backend=plain_backend)(collapsed(y, 1), y), 1.9, 0.06)


@pytest.mark.parametrize("seed", range(6))
def test_two_places_against_a_line_with_an_outlier(plain_backend, seed):
    y = torch.cat([normal(132, 1, seed=seed, dtype=torch.float64), torch.tensor([[10.0]])]) + 10
    x = collapsed(y, 2)
    assert_near(LowRankOTLoss(10, debias=False, backend=plain_backend)(x, y), exact_cost(squared_distances(x, y)), 0.01)


def test_a_collapsed_space(plain_backend):
    x, y = clouds(60, 50)
    loss = LowRankGWLoss(8, backend=plain_backend)
    assert loss(0 * x, y) > 0.5 * squared_distances(y, y).square().mean()
    assert_near(loss(0 * x, y), loss(1e-4 * x, y), 0.02)


@pytest.mark.parametrize(("count", "far"), [(40, 999999), (1000, 999999), (2, 1e4), (3, 1e4)])
def test_a_missing_value_code_in_float32(make_plain, plain_backend, count, far):
    x, y = normal(count, 2), 2 * uniform(count, 2)
    x[0] = y[0] = far
    loss = make_plain(rank=32, backend=plain_backend)
    found = loss(x, y)
    assert_near(found, loss(x.double(), y.double()), 0.02)
    if count > 3:
        assert_near(found, exact_cost(squared_distances(x[1:], y[1:])) * (1 - 1 / count), 0.12)


@pytest.mark.parametrize("count", [2, 7, 20, 32])
def test_the_map_of_an_exact_plan_agrees_with_it(plain_backend, count):
    x, y = clouds(count, count)
    plan = LowRankOTLoss(backend=plain_backend).solve(x, y).plan
    assert_near(plan.map(x), plan.barycenter(y), 1e-2)
    assert_near(plan.T.map(y), plan.T.barycenter(x), 1e-2)


@pytest.mark.parametrize("rho", [(None, 1e-2), (None, 1e-4), (1e-6, None)], ids=str)
def test_a_relaxed_side_costs_no_more(plain_backend, rho):
    x, y, options = uniform(60, 2), uniform(50, 2, seed=1), {"debias": False, "backend": plain_backend}
    assert LowRankOTLoss(8, rho=rho, **options)(x, y) <= 1.001 * LowRankOTLoss(8, **options)(x, y)
    relaxed, strict = (LowRankGWLoss(8, rho=each, **options)(x, y, features=(x, y)) for each in (rho, None))
    assert relaxed <= 1.001 * strict


@pytest.mark.parametrize(("cost", "d"), [("sqeuclidean", 3), ("euclidean", 20)])
@pytest.mark.parametrize("seed", range(4))
def test_self_terms_after_an_empty_plan(plain_backend, cost, d, seed):
    x, y = clouds(24, 42, d, seed=seed)
    assert 0 <= LowRankOTLoss(10, cost=cost, rho=0.02, backend=plain_backend)(x, y + 3) <= 0.04 * 1.001


def graph(count, chance, is_directed=False, seed=0):
    edges = (uniform(count, count, seed=seed) < chance).double().fill_diagonal_(0)
    return edges if is_directed else edges.triu() + edges.triu().T


def distortion(first, second, **options):
    rank = max(len(first), len(second))
    return solve_low_rank_gw(DenseCost(first), DenseCost(second), rank=rank, **options).value


SPACES = {
    "graph": lambda: graph(100, 0.15),
    "hops": lambda: torch.tensor(shortest_path(graph(100, 0.15).numpy())),
    "order of 4": lambda: torch.ones(4, 4).triu(1),
    "order of 8": lambda: torch.ones(8, 8).triu(1),
    "directed graph": lambda: graph(30, 0.2, is_directed=True),
    "ring": lambda: torch.eye(12).roll(1, 0),
}


@pytest.mark.parametrize("space", SPACES)
def test_a_shuffled_copy_of_a_space_is_found(plain_backend, space):
    costs = SPACES[space]()
    order = normal(len(costs)).argsort()
    assert distortion(costs, costs[order][:, order], backend=plain_backend) < 1e-4 * costs.square().mean()


@NATIVE
@pytest.mark.parametrize("is_directed", [False, True])
@pytest.mark.parametrize("count", [6, 12, 25])
def test_small_graphs_are_no_worse_than_in_pot(is_directed, count):
    for seed in range(10):
        first, second = graph(count, 0.3, is_directed, seed), graph(count + seed % 3, 0.3, is_directed, seed + 50)
        assert distortion(first, second) <= 1.001 * ot.gromov.gromov_wasserstein2(as_array(first), as_array(second))


@pytest.mark.parametrize("weights", [None, torch.ones(5)])
def test_an_infinite_cost_within_a_space_is_named(weights):
    hops = torch.ones(5, 5).fill_diagonal_(0)
    broken = hops.index_put((torch.tensor(0), torch.tensor(3)), torch.tensor(torch.inf))
    with pytest.raises(ValueError, match="cost_y must be finite"):
        solve_low_rank_gw(DenseCost(hops), DenseCost(broken), weights, weights, rank=3)


@pytest.mark.parametrize("rank", [8, 60])
def test_an_infinite_fused_cost_forbids_its_pair(plain_backend, rank):
    x, y = uniform(60, 2), uniform(50, 2, seed=1)
    between = squared_distances(x, y)
    between[:30, 25:] = between[30:, :25] = torch.inf
    within = (DenseCost(torch.cdist(side, side)) for side in (x, y))
    solution = solve_low_rank_gw(*within, cost=DenseCost(between), rank=rank, backend=plain_backend)
    assert solution.converged and solution.value.isfinite()
    assert solution.plan.to_dense()[between.isinf()].sum() < 1e-6


def test_a_gaussian_map_with_features_in_other_units(plain_backend):
    x, slopes = normal(300, 3) * torch.tensor([1000, 1, 1]), torch.tensor([1, 3, 0.5])
    plan = LowRankOTLoss(1, moments=2, backend=plain_backend).solve(x, x * slopes).plan
    assert_near((plan.map(torch.eye(3)) - plan.map(torch.zeros(1, 3))).diagonal(), slopes, 0.01)


@pytest.mark.parametrize("shape", ["grid", pytest.param("uniform", marks=NATIVE)])
def test_match_finds_a_shuffled_copy(shape):
    x = torch.cartesian_prod(*[torch.arange(128.0)] * 2) if shape == "grid" else uniform(100_000, 2)
    order = normal(len(x)).argsort()
    assert (order[match(x, x[order])] != torch.arange(len(x))).float().mean() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_match_on_a_circle(seed):
    angles = (2 * math.pi * uniform(2, 10_000, seed=seed).double()).sort().values
    x, y = torch.stack([angles.cos(), angles.sin()], -1)
    best = min((x - y.roll(shift, 0)).square().sum() for shift in range(-300, 300))  # the order is kept, up to a turn
    y = y[normal(10_000).argsort()]
    assert (x - y[match(x, y)]).square().sum() <= 1.01 * best


def test_labels_as_lists():
    x, y = clouds(6, 6)
    labels = [0, 1, 1, 0, 2, 2], [2, 2, 1, 0, 0, 1]
    assert match(x, y, labels=labels).equal(match(x, y, labels=tuple(map(torch.tensor, labels))))


def test_a_barycentre_of_points_padded_with_nan(make_plain, plain_backend):
    x, y = clouds()
    padded, loss = torch.cat([y, torch.full((3, 2), torch.nan)]), make_plain(backend=plain_backend)
    plan = loss.solve(x, padded, None, ~padded[:, 0].isnan()).plan
    assert_near(plan.barycenter(padded), loss.solve(x, y).plan.barycenter(y), 1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_sinkhorn_on_tight_clusters(plain_backend, seed):
    centres = normal(5, 2, seed=seed, dtype=torch.float64)
    x, y = (
        centres[(5 * uniform(count, seed=seed + count)).long()] + 0.01 * normal(count, 2, seed=count)
        for count in (300, 280)
    )
    solution = SinkhornLoss(backend=plain_backend).solve(x, y)
    assert solution.converged
    assert_near(solution.transport_cost, exact_cost(squared_distances(x, y)), 0.01)


def test_the_gradient_after_a_plan_with_next_to_no_mass(plain_backend):
    x, y = clouds(10, 3, 45)
    _, *gradients = value_and_gradients(LowRankOTLoss(5, rho=3.0, backend=plain_backend), 2 * x, 4 * y)
    assert_near(torch.cat(gradients), 0, 1e-6, scale=1)


@pytest.mark.parametrize("seed", range(4))
def test_a_self_term_finds_the_clusters_that_a_collapsed_cloud_hides(plain_backend, seed):
    label = torch.arange(200) % 11 % 4
    y = 0.1 * normal(200, 6, seed=seed) + 10 * torch.eye(4, 6)[label]
    within = squared_distances(y, y)
    own = sum(within[label == k][:, label == k].mean() * (label == k).float().mean() for k in range(4))
    assert_near(
        LowRankOTLoss(4, seed=seed, backend=plain_backend)(y.mean(0).expand_as(y), y), (within.mean() - own) / 2
    )
