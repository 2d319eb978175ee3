"""Inputs whose value is known."""

import warnings

import pytest
import torch
from support import assert_near, clouds, exact_cost, line, normal, squared_distances, value_and_gradients, weights

from torch_lot import ConvergenceWarning, LowRankOTLoss, SinkhornLoss


@pytest.mark.parametrize(("cost", "wanted"), [("sqeuclidean", 1.75), ("euclidean", 7 / 6)])
def test_three_points_on_a_line(make, device, cost, wanted):
    loss = make(rank=3, epsilon=1e-3, cost=cost, debias=False)
    assert_near(loss.solve(line(0, 1, 2, device=device), line(0.5, 2, 4, device=device)).transport_cost, wanted)


def test_translation_costs_its_squared_length(make, device):
    x, shift = normal(60, 2, device=device), torch.tensor([3.0, 4.0], device=device)
    value, gradient, _ = value_and_gradients(make(), x, x + shift)
    assert_near(value, 25)
    assert_near(gradient, (-2 * shift / 60).expand(60, 2))


def test_rank_one_is_the_independent_plan(backend, device):
    (x, y), a, b = clouds(device=device), weights(30, device=device), weights(25, seed=1, device=device)
    solution = LowRankOTLoss(1, backend=backend).solve(x, y, a, b)
    assert_near(solution.plan.to_dense(), a[:, None] * b)
    assert_near(solution.value, (a @ x - b @ y).square().sum())


@pytest.mark.parametrize("n", [1500, 7, 200])
@pytest.mark.parametrize("shuffled", [False, True])
def test_equal_clouds_give_zero(make, device, n, shuffled):
    x = normal(n, 2, device=device)
    value, *gradients = value_and_gradients(make(), x, x[normal(n, seed=1).argsort()] if shuffled else x)
    assert 0 <= value < 1e-5
    assert_near(n * torch.stack(gradients), 0, scale=1)


@pytest.mark.parametrize("options", [{"cost": "euclidean"}, {"cost": "cosine"}, {"rho": 1.0}, {"epsilon": 0.05}])
def test_equal_clouds_give_zero_with_any_option(kind, device, options):
    x = normal(90, 3, device=device)
    loss = LowRankOTLoss(6, **options) if kind == "lowrank" else SinkhornLoss(**options)
    value, gradient, _ = value_and_gradients(loss, x, x.flip(0))
    assert_near(value, 0, scale=1)
    assert_near(90 * gradient, 0, 3e-3, scale=1)


def test_near_copies_are_positive_and_pull_together(make, backend, device):
    for seed in range(20 if backend == "torch" else 3):
        x, a = normal(40, 8, seed=seed, device=device), weights(40, seed=seed, device=device)
        y = x + 0.05 * normal(40, 8, seed=seed + 50, device=device)
        value, gradient = value_and_gradients(lambda x, y=y, a=a: make()(x, y, a, a), x)
        assert value > 0
        assert (gradient * (x - y)).sum() > 0


@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1e3, 1e6])
def test_scale(make, device, scale):
    x, y = clouds(80, 70, device=device)
    assert_near(make()(scale * x, scale * y), scale**2 * make()(x, y))


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_far_offset_in_float32(make_plain, device, cost):
    x, y = ((64 * cloud).round() / 64 for cloud in clouds(80, 70, device=device))
    loss = make_plain(cost=cost)
    for far, near in zip(value_and_gradients(loss, x + 4096, y + 4096), value_and_gradients(loss, x, y), strict=True):
        assert_near(far, near)


@pytest.mark.parametrize("seed", range(5))
def test_mass_stays_within_tight_clusters(kind, backend, device, seed):
    label = torch.arange(100, device=device) % 4
    centres = torch.tensor([[5.0, 5], [5, -5], [-5, 5], [-5, -5]], device=device)[label]
    x, y = (centres + 0.01 * normal(100, 2, seed=2 * seed + side, device=device) for side in (0, 1))
    loss = LowRankOTLoss(4, seed=seed, backend=backend) if kind == "lowrank" else SinkhornLoss(backend=backend)
    assert loss.solve(x, y).plan.to_dense()[label[:, None] == label].sum() > 0.99


@pytest.mark.parametrize(("count", "place"), [(1, 1.5), (16, 0.3), (16, 0.0)])
@pytest.mark.parametrize("debias", [True, False])
def test_degenerate_clouds(make, device, count, place, debias):
    x = torch.full((count, 2), place, device=device)
    for result in value_and_gradients(make(debias=debias), x, x):
        assert_near(result, 0, 1e-6, scale=1)


def test_collapsed_cloud_against_a_spread_one(make, device):
    y = normal(50, 2, device=device)
    value, gradient, _ = value_and_gradients(make(), 1e-5 * normal(40, 2, seed=1, device=device), y)
    assert 0.5 < value < 1.1 * y.square().sum(-1).mean()
    assert_near(gradient.sum(0), -2 * y.mean(0))


@pytest.mark.parametrize("cap", ["points", "distinct points", "weighted points"])
def test_rank_is_capped(backend, device, cap):
    (x, y), a = clouds(12, 15, device=device), None
    if cap == "distinct points":
        x = x[:3].repeat(4, 1)
    elif cap == "weighted points":
        a = (torch.arange(12, device=device) < 3).float()
    solution = LowRankOTLoss(10**6, debias=False, backend=backend).solve(x, y, a)
    assert solution.plan.g.shape == (12,)
    assert_near(solution.value, exact_cost(squared_distances(x, y), a))


@pytest.mark.parametrize("epsilon", [1e-2, 1e-4, 1e-6])
def test_tiny_epsilon_is_finite_and_honest(kind, backend, device, epsilon):
    x, y = (cloud.sigmoid() for cloud in clouds(20, 25, device=device))
    y = y + torch.tensor([3.0, 0], device=device)
    options = {"epsilon": epsilon, "debias": False, "backend": backend}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = (LowRankOTLoss(8, **options) if kind == "lowrank" else SinkhornLoss(**options)).solve(x, y)
    plan = solution.plan.to_dense()
    error = (plan.sum(0) - 1 / 25).abs().sum() + (plan.sum(1) - 1 / 20).abs().sum()
    assert solution.value.isfinite()
    assert solution.transport_cost >= (x.mean(0) - y.mean(0)).square().sum()
    assert bool(solution.converged) == (not caught)
    assert_near(solution.marginal_error, error, 2e-4, scale=1)
    assert error < 1.2e-3 or not solution.converged


def test_one_iteration_warns_once(make, device):
    with pytest.warns(ConvergenceWarning, match=r"residual .*tolerance tol=0\.001.*Raise max_iter") as caught:
        solution = make(max_iter=1).solve(*clouds(device=device))
    assert [warning.filename for warning in caught] == [__file__]
    assert solution.value.isfinite()
    assert not solution.converged
    assert solution.iterations == 1
