"""The low-rank solver's plans: their quality, their interface, and unseen points."""

import numpy as np
import ot
import pytest
import torch
from sklearn.datasets import load_breast_cancer, load_digits, load_sample_images
from support import as_array, assert_near, clouds, exact_cost, normal, squared_distances, value_and_gradients, weights

from torch_lot import LowRankOTLoss, solve_low_rank
from torch_lot.costs import DenseCost, FactoredCost, LazyCost


@pytest.mark.parametrize("seed", range(8))
def test_full_rank_is_exact_transport(device, seed):
    (x, y), a, b = (
        clouds(9, 13, 3, seed=seed, device=device),
        weights(9, seed=seed, device=device),
        weights(13, device=device),
    )
    assert_near(LowRankOTLoss(9, debias=False)(x, y, a, b), exact_cost(squared_distances(x, y), a, b))


def test_a_line_at_rank_two_is_split_at_the_best_quantile(device):
    x, y = (cloud.sort(0).values for cloud in clouds(200, 200, 1, device=device))
    costs = squared_distances(x, y)
    best = min(costs[:k, :k].sum() / k + costs[k:, k:].sum() / (200 - k) for k in range(1, 200)) / 200
    assert_near(LowRankOTLoss(2, debias=False)(x, y), best, 5e-3)


def real_clouds(name):
    rng = np.random.default_rng(0)
    if name == "digits":
        images, labels = load_digits(return_X_y=True)
        return images[labels < 5][:300], images[labels >= 5][:300]
    if name == "repeated pixels":
        return [rng.choice(image.reshape(-1, 3), 600) // 32 * 32 for image in load_sample_images().images]
    if name == "unscaled features":
        features, labels = load_breast_cancer(return_X_y=True)
        return features[labels == 0], features[labels == 1]
    if name == "heavy tails":
        return rng.standard_t(2, (700, 4)), rng.standard_t(2, (600, 4))
    centres = 6 * rng.normal(size=(25, 6))
    return [centres[rng.choice(25, 700, p=rng.dirichlet(np.ones(25)))] + rng.normal(size=(700, 6)) / 2 for _ in "xy"]


@pytest.mark.parametrize("name", ["digits", "repeated pixels", "unscaled features", "heavy tails", "uneven clusters"])
def test_defaults_come_near_exact_transport(device, name):
    x, y = (torch.tensor(cloud, dtype=torch.float32, device=device) for cloud in real_clouds(name))
    costs, solution = squared_distances(x, y), LowRankOTLoss(30, debias=False).solve(x, y)
    assert solution.marginal_error < 1e-5
    exact = exact_cost(costs)
    assert solution.value - exact < 0.4 * (costs.mean() - exact)


def test_cheaper_than_pot(device):
    x, y = clouds(150, 140, 3, device=device)
    q, r, g = ot.lowrank.lowrank_sinkhorn(as_array(x), as_array(y), rank=10, warn=False)
    assert LowRankOTLoss(10, debias=False)(x, y) < np.sum(q / g * (as_array(squared_distances(x, y)) @ r))


@pytest.mark.parametrize("tiled", [False, True])
def test_every_form_of_a_cost_gives_one_answer(device, tiled, request):
    x, y = clouds(120, 100, device=device)
    wanted = LowRankOTLoss(6, debias=False)(x, y)
    if tiled:
        request.getfixturevalue("streamed")
    norms = x.square().sum(-1, keepdim=True), y.square().sum(-1, keepdim=True)
    factors = torch.cat([norms[0], norms[0] ** 0, -2 * x], -1), torch.cat([norms[1] ** 0, norms[1], y], -1)
    for cost in DenseCost(squared_distances(x, y)), FactoredCost(*factors), LazyCost(squared_distances, x, y):
        assert_near(solve_low_rank(cost, rank=6).value, wanted)


def test_a_planted_block_matrix(device):
    rows, columns = normal(90).argsort().to(device) % 5, normal(60, seed=1).argsort().to(device) % 5
    inside = rows[:, None] == columns
    offsets = 10 * normal(90, 1, device=device) - 50
    plan = solve_low_rank(DenseCost(offsets + ~inside + 0.1 * normal(90, 60, device=device)), rank=5).plan
    assert plan.to_dense()[inside].sum() > 0.999


def test_an_asymmetric_cost_between_different_spaces(device):
    x, y = normal(7, 3, device=device), normal(9, 2, seed=1, device=device)

    def cost(x, y):
        return (y[..., None, :, 0] - x[..., :, None, 2]).exp()

    assert_near(LowRankOTLoss(7, cost=cost, debias=False)(x, y), exact_cost(cost(x, y)))


def test_large_clouds_near_the_gaussian_closed_form(device):
    x, y = normal(60_000, 2, device=device) + 1, 0.5 * normal(50_000, 2, seed=1, device=device)
    value, gradient, _ = value_and_gradients(LowRankOTLoss(48), x, y)
    assert_near(value, 2 + 2 * 0.5**2, 0.02)
    wanted = 2 * (x - 0.5 * (x - 1)) / len(x)
    assert (gradient - wanted).norm() < 0.15 * wanted.norm()


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_a_warm_start_is_quicker_and_as_good(device, cost):
    loss, (x, y) = LowRankOTLoss(10, cost=cost, debias=False), clouds(400, 380, device=device)
    earlier = loss.solve(x, y)
    moved = x + 0.01 * normal(400, 2, seed=7, device=device) + 0.3
    warm, cold = loss.solve(moved, y, init=earlier), loss.solve(moved, y)
    assert warm.iterations < cold.iterations
    assert warm.value < 1.01 * cold.value


@pytest.mark.parametrize("tiled", [False, True])
def test_plan_interface(make_plain, device, tiled, request):
    if tiled:
        request.getfixturevalue("streamed")
    (x, y), a = clouds(90, 70, batch=(2,), device=device), weights(90, device=device)
    plan = make_plain().solve(x, y, a).plan
    dense, v = plan.to_dense(), normal(70, 3, device=device)
    assert plan.shape == dense.shape == (2, 90, 70)
    assert_near(plan.T.to_dense(), dense.mT, 1e-4)
    assert_near(plan @ v, dense @ v, 1e-4)
    assert_near(plan @ v[:, 0], dense @ v[:, 0], 1e-4)
    assert_near(plan @ y[..., 0], (dense @ y)[..., 0], 1e-4)
    assert_near(plan.T @ x, dense.mT @ x, 1e-4)
    assert_near(plan.barycenter(y), dense @ y / a[:, None], 1e-4)
    assert_near(value_and_gradients(plan.__matmul__, v)[1], dense.sum((0, 1))[:, None].expand(70, 3), 1e-4)


def test_factors(device):
    solution = LowRankOTLoss(5).solve(*clouds(device=device))
    plan = solution.plan
    assert (plan.q.shape, plan.r.shape, plan.g.shape) == ((30, 5), (25, 5), (5,))
    assert_near(plan.q.sum(0), plan.g, 1e-5)
    assert_near(plan.r.sum(0), plan.g, 1e-5)
    with pytest.raises(AttributeError):
        solution.value = 0


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cost": "cosine"},
        {"cost": "euclidean"},
        {"cost": "euclidean", "cost_rank": 20},
        {"epsilon": 0.05},
        {"rho": 3.0},
    ],
)
def test_unseen_points_follow_the_rule_of_the_seen_ones(device, options):
    x, y = clouds(500, 450, device=device)
    plan = LowRankOTLoss(8, **options).solve(x, y + 2).plan
    for side, source, target in (plan, x, y), (plan.T, y + 2, x):
        misses = (side.barycenter(target, at=source) - side.barycenter(target)).norm(dim=-1)
        assert misses.mean() < 0.03


def test_unseen_points_follow_the_true_map(device):
    x, y, fresh = (
        normal(3000, 2, device=device),
        2 * normal(3000, 2, seed=1, device=device) + 5,
        normal(500, 2, seed=2, device=device),
    )
    mapped = LowRankOTLoss(60, debias=False).solve(x, y).plan.barycenter(y, at=fresh)
    assert (mapped - (2 * fresh + 5)).norm(dim=-1).mean() < 0.5


def test_unseen_points_need_a_plan_on_points():
    x, y = clouds()
    with pytest.raises(ValueError, match=r"at needs a plan from a loss's solve on point clouds"):
        solve_low_rank(FactoredCost(x, y), rank=2).plan.barycenter(y, at=x)
    with pytest.raises(ValueError, match=r"at must have shape \(\.\.\., l, 2\), got \(30, 1\)"):
        LowRankOTLoss(2).solve(x, y).plan.barycenter(y, at=x[:, :1])


def test_sketch_approximates_the_value_and_gradient_at_its_plan(device):
    x, y = clouds(600, 500, device=device)
    solution = LowRankOTLoss(8, cost="euclidean", cost_rank=40, debias=False).solve(x.requires_grad_(), y)
    true_cost = (solution.plan.to_dense() * torch.cdist(x, y)).sum()
    found, wanted = (torch.autograd.grad(value, x)[0] for value in (solution.value, true_cost))
    assert_near(solution.value, true_cost, 0.01)
    assert (found - wanted).norm() < 0.15 * wanted.norm()
    assert true_cost < 1.02 * LowRankOTLoss(8, cost="euclidean", debias=False)(x, y)


def test_sketch_debiased(device):
    loss, (x, y) = LowRankOTLoss(8, cost="euclidean", cost_rank=40), clouds(300, 300, device=device)
    assert_near(loss(x, y), LowRankOTLoss(8, cost="euclidean")(x, y), 0.1)
    assert_near(loss(x, x.flip(0)), 0, scale=1)
    assert_near(loss(0 * x, 0 * y), 0, scale=1)
