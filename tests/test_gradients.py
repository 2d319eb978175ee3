"""Gradients against closed forms and finite differences."""

import pytest
import torch
from support import (
    Mahalanobis,
    assert_matches_finite_differences,
    assert_near,
    clouds,
    line,
    normal,
    squared_distances,
    value_and_gradients,
    weights,
)

from torch_lot import LowRankOTLoss, SinkhornLoss, solve_low_rank, solve_sinkhorn
from torch_lot.costs import DenseCost, FactoredCost, PNorm

DOUBLE = {"dtype": torch.float64}


@pytest.mark.parametrize("debias", [True, False])
def test_rows_sum_to_the_difference_of_means(make, device, debias):
    x, y = clouds(300, 280, device=device)
    _, gradient_x, gradient_y = value_and_gradients(make(debias=debias), x, y)
    assert_near(gradient_x.sum(0), 2 * (x.mean(0) - y.mean(0)), 1e-4)
    assert_near(gradient_y.sum(0), 2 * (y.mean(0) - x.mean(0)), 1e-4)


def test_gradient_in_weights_is_the_potential(make, device):
    x, y = line(0, 1, 2, device=device), line(0.5, 2, 4, device=device)
    a, b = torch.tensor([[0.2, 0.5, 0.3], [0.3, 0.3, 0.4]], device=device)
    value, _, _, gradient, _ = value_and_gradients(make(rank=3, epsilon=1e-3, debias=False), x, y, a, b)
    assert_near(value, 2.475)
    assert_near(gradient, [1.5, 1.5, -3.5])


def softmax_problem(loss, device):
    logits = normal(13, seed=5, device=device, **DOUBLE), normal(11, seed=6, device=device, **DOUBLE)
    return (
        lambda x, y, a, b: loss(x, y, a.softmax(-1), b.softmax(-1)),
        *clouds(13, 11, device=device, **DOUBLE),
        *logits,
    )


@pytest.mark.parametrize("debias", [True, False])
def test_points_and_softmax_weights(make, device, debias):
    assert_matches_finite_differences(*softmax_problem(make(rank=4, epsilon=0.2, debias=debias, tol=1e-6), device))


@pytest.mark.parametrize(
    "cost", ["sqeuclidean", "euclidean", "cosine", PNorm(1), PNorm(3, power=3), PNorm(1.5, power=0.8)]
)
def test_every_cost_at_the_default_tolerance(make_plain, device, cost):
    assert_matches_finite_differences(
        *softmax_problem(make_plain(rank=4, epsilon=0.2, cost=cost), device), tolerance=5e-3
    )


@pytest.mark.parametrize("debias", [True, False])
def test_low_rank_entropy(device, debias):
    assert_matches_finite_differences(*softmax_problem(LowRankOTLoss(3, epsilon=0.05, debias=debias), device))


def test_tiles_give_the_same_gradients(make_plain, device, request):
    inputs = *clouds(150, 130, device=device), weights(150, device=device), weights(130, seed=1, device=device)
    losses = [make_plain(cost=cost) for cost in ("sqeuclidean", "euclidean")]
    stored = [value_and_gradients(loss, *inputs) for loss in losses]
    request.getfixturevalue("streamed")
    for loss, results in zip(losses, stored, strict=True):
        for found, wanted in zip(value_and_gradients(loss, *inputs), results, strict=True):
            assert_near(found, wanted, 1e-2)


@pytest.mark.parametrize("tiled", [False, True])
def test_learnable_cost(make_plain, device, tiled, request):
    if tiled:
        request.getfixturevalue("streamed")
    x, y = clouds(40, 35, device=device, **DOUBLE)
    loss = make_plain(rank=4, epsilon=0.3, cost=Mahalanobis(), tol=1e-6).to(device)
    assert list(loss.state_dict()) == ["cost.map"]

    def captured(matrix):
        return make_plain(rank=4, epsilon=0.3, cost=lambda u, v: squared_distances(u @ matrix, v @ matrix), tol=1e-6)(
            x, y
        )

    assert_matches_finite_differences(captured, loss.cost.map.detach())
    loss(x, y).backward()
    assert_near(loss.cost.map.grad, value_and_gradients(captured, loss.cost.map)[1])
    assert_near(loss.cost.map.grad, torch.func.grad(captured)(loss.cost.map.detach()))


def solver(kind, **options):
    if kind == "lowrank":
        return lambda cost: solve_low_rank(cost, rank=4, **options)
    return lambda cost: solve_sinkhorn(cost, epsilon=0.2, **options)


def test_gradient_in_a_matrix_is_the_plan(kind, device):
    costs = normal(2, 12, 9, device=device).requires_grad_()
    solution = solver(kind)(DenseCost(costs))
    assert_near(torch.autograd.grad(solution.value.sum(), costs)[0], solution.plan.to_dense(), 1e-5)


def test_gradient_in_factors(kind, device):
    solve = solver(kind, tol=1e-6)
    assert_matches_finite_differences(
        lambda A, B: solve(FactoredCost(A, B)).value, *clouds(12, 9, 3, device=device, **DOUBLE)
    )


def test_upstream_gradients_scale(make, device):
    x, y = clouds(batch=(3,), device=device)
    loss, vector = make(reduction="none"), torch.tensor([-1.0, 1024.0, 0.0], device=device)
    plain, scaled = (value_and_gradients(lambda x, by=by: by * loss(x, y), x)[1] for by in (1, vector))
    torch.testing.assert_close(scaled, plain * vector[:, None, None])


@pytest.mark.parametrize(
    ("cost", "d"), [("euclidean", 1), ("euclidean", 12), (PNorm(2, power=0.5), 12), (PNorm(1.5), 2), ("cosine", 2)]
)
def test_coincident_points(make_plain, device, cost, d):
    x, y = clouds(12, 12, d, device=device)
    x[0] = 0
    y[:6] = x[:6]
    for gradient in value_and_gradients(make_plain(cost=cost), x, y)[1:]:
        assert gradient.abs().max() < 2


def test_coincident_points_on_each_backend(make, device):
    _, gradient, _ = value_and_gradients(
        make(cost="euclidean", epsilon=0.01), line(0, 1, 5, device=device), line(0, 1, 4, device=device)
    )
    assert gradient.isfinite().all()
    assert_near(gradient[2], 1 / 3)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", squared_distances])
def test_what_is_saved_is_small_and_fixed(kind, device, cost):
    x, y = (cloud.requires_grad_() for cloud in clouds(200, 190, device=device))

    def saved(max_iter):
        sizes = []
        options = {"cost": cost, "tol": None, "max_iter": max_iter}
        with torch.autograd.graph.saved_tensors_hooks(
            lambda tensor: sizes.append(tensor.numel()) or tensor, lambda tensor: tensor
        ):
            (LowRankOTLoss(4, **options) if kind == "lowrank" else SinkhornLoss(**options))(x, y)
        return sizes

    assert saved(10) == saved(120)
    # The low-rank kernels keep their components' means and slopes, padded to 32 x 32, whatever the number of points.
    assert max(saved(10)) <= (9 * 32 * 32 if (kind, device.type, cost) == ("lowrank", "cuda", "sqeuclidean") else 1600)


@pytest.mark.parametrize("seed", range(3))
def test_a_sketch_of_more_than_the_datas_rank_adds_no_noise(seed):
    """Between clusters in the plane that barely touch, many of 100 directions are rounding."""
    x, y = 0.22 * normal(2, 2100, 2, seed=seed)
    x = (x + torch.tensor([[0.0, 0], [0, 1], [1, 1]]).repeat(700, 1)).requires_grad_()
    y = y + torch.tensor([[0.5, 0.5], [-0.5, 0.5]]).repeat(1050, 1)
    solution = LowRankOTLoss(6, cost="euclidean", cost_rank=100, debias=False, seed=seed).solve(x, y)
    true_cost = (torch.cdist(x, y) * solution.plan.to_dense()).sum()
    found, wanted = (torch.autograd.grad(value, x)[0] for value in (solution.value, true_cost))
    assert (found - wanted).norm() < 0.15 * wanted.norm()
