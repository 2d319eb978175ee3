import ot
import pytest
import torch
from support import as_array, assert_near, clouds, exact_cost, normal, squared_distances, value_and_gradients, weights

from torch_lot import SinkhornLoss, solve_sinkhorn
from torch_lot.costs import DenseCost


@pytest.mark.parametrize("epsilon", [0.02, 0.5, 50.0])
@pytest.mark.parametrize("tiled", [False, True])
def test_plan_and_value_against_pot(device, epsilon, tiled, request):
    if tiled:
        request.getfixturevalue("streamed")
    where = {"device": device, "dtype": torch.float64}
    (x, y), a, b = clouds(50, 40, **where), weights(50, **where), weights(40, seed=1, **where)
    costs = squared_distances(x, y)
    plan = torch.tensor(
        ot.sinkhorn(*map(as_array, (a, b, costs)), epsilon, method="sinkhorn_log", numItermax=20000), device=device
    )
    solution = SinkhornLoss(epsilon, debias=False, tol=1e-8).solve(x, y, a, b)
    assert_near(solution.plan.to_dense(), plan, 1e-5)
    assert_near(solution.transport_cost, (plan * costs).sum(), 1e-6)
    assert_near(solution.value, (plan * costs + epsilon * torch.xlogy(plan, plan / a[:, None] / b)).sum(), 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_small_epsilon_nears_exact_transport(device, seed):
    costs, a = squared_distances(*clouds(14, 11, seed=seed, device=device)), weights(14, seed=seed, device=device)
    assert_near(solve_sinkhorn(DenseCost(costs), a, epsilon=1e-4, tol=1e-4).transport_cost, exact_cost(costs, a))


def test_two_points_in_closed_form(device):
    plan = solve_sinkhorn(DenseCost(1 - torch.eye(2, device=device)), epsilon=0.5).plan.to_dense()
    assert_near(plan[0, 0], torch.tensor(2.0).sigmoid() / 2, 1e-5)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", lambda x, y: (x[..., :1] - y[..., None, :, 0]).exp()])
def test_divergence_is_three_solves_at_the_reported_epsilon(device, cost):
    x, y = clouds(device=device)
    solution = SinkhornLoss(cost=cost).solve(x, y)
    plain = SinkhornLoss(solution.epsilon, cost=cost, debias=False, tol=1e-5)
    wanted = value_and_gradients(lambda x, y: plain(x, y) - plain(x, x) / 2 - plain(y, y) / 2, x, y)
    for found, truth in zip(value_and_gradients(SinkhornLoss(cost=cost), x, y), wanted, strict=True):
        assert_near(found, truth, 5e-3)


def test_default_epsilon_ignores_order_offsets_and_storage(device):
    x, y = clouds(700, 600, device=device)
    wanted = SinkhornLoss().solve(x, y).epsilon
    assert_near(SinkhornLoss().solve(x.flip(0), y + 7).epsilon, wanted)
    assert_near(solve_sinkhorn(DenseCost(squared_distances(x, y))).epsilon, wanted)


def test_outliers_at_small_epsilon(device):
    x, y = clouds(200, 180, device=device, dtype=torch.float64)
    x[:3], y[:2] = 40 * normal(3, 2, device=device), -60
    assert_near(
        SinkhornLoss(0.01, debias=False, tol=1e-5).solve(x, y).transport_cost, exact_cost(squared_distances(x, y))
    )


def clustered(count, seed):
    """Tight clusters of unequal mass, on which plain scaling is slow."""
    return 5 * normal(5, 2, seed=seed)[normal(count, seed=seed + count).abs().mul(2).long() % 5] + normal(count, 2) / 5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("epsilon", [None, 0.05])
def test_scaling_in_float32_agrees_with_anderson_in_float64(device, seed, epsilon):
    """An easy item beside a hard one, with padding: one stops early, and the other is handed on."""
    x, y = (torch.stack([normal(n, 2, seed=seed + n), clustered(n, seed + n % 7)]).to(device) for n in (150, 130))
    a, b = (weights(2, n, seed=seed, device=device) * (torch.arange(n, device=device) > 9) for n in (150, 130))
    loss = SinkhornLoss(epsilon, backend="torch", reduction="none")
    solution = loss.solve(x, y, a, b)
    plan = solution.plan.to_dense()
    error = (plan.sum(-1) - a / a.sum(-1, True)).abs().sum(-1) + (plan.sum(-2) - b / b.sum(-1, True)).abs().sum(-1)
    assert solution.converged.all() and error.max() <= 1.1e-3
    assert_near(solution.marginal_error, error, 1, scale=1e-4)
    assert_near(solution.value / loss(x.double(), y.double(), a, b), 1, 2e-3)


def test_a_short_fixed_budget_is_no_worse_than_plain_iterations(plain_backend, device):
    costs = 4 * normal(40 if (plain_backend, device.type) == ("triton", "cpu") else 16_384, 4, 4, device=device)
    plan = solve_sinkhorn(DenseCost(costs), epsilon=1.0, tol=None, max_iter=20, backend=plain_backend).plan.to_dense()
    plain = (-costs).exp()
    for _ in range(20):
        plain = plain / plain.sum(-2, keepdim=True)
        plain = plain / plain.sum(-1, keepdim=True)
    assert (4 * plan.sum(-2) - 1).abs().max() <= (plain.sum(-2) - 1).abs().max()


def test_a_dense_plan_has_its_tiny_entries():
    plan = solve_sinkhorn(DenseCost(70 * (1 - torch.eye(2, dtype=torch.float64))), epsilon=1.0).plan.to_dense()
    assert_near((2 * plan[0, 1]).log(), -70)


def test_the_coarse_correction_removes_the_slow_modes(monkeypatch):
    """Between tight clusters of unequal mass."""
    monkeypatch.setattr("torch_lot._runtime.tuning.DENSE_LIMIT", 0)
    centres, noise = normal(10, 16), normal(2, 2048, 16, seed=1)
    x, y = centres[normal(2, 2048, 10, seed=2).argmax(-1)] + 0.3 * noise
    found = [SinkhornLoss(debias=False, backend=name).solve(x, y) for name in ("auto", "torch")]
    monkeypatch.setattr("torch_lot.sinkhorn.tuning.COARSE_POINTS", 10**9)
    plain = SinkhornLoss(debias=False, backend="torch").solve(x, y)
    for solution in found:
        assert solution.iterations < 0.7 * plain.iterations
        assert_near(solution.value, plain.value)
