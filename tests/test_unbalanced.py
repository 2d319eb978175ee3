import numpy as np
import ot
import pytest
import torch
from support import (
    as_array,
    assert_matches_finite_differences,
    assert_near,
    clouds,
    line,
    squared_distances,
    value_and_gradients,
    weights,
)

from torch_lot import LowRankOTLoss, SinkhornLoss
from torch_lot.costs import PNorm


def problem(device, n=14, m=11):
    where = {"device": device, "dtype": torch.float64}
    return *clouds(n, m, **where), 3 * weights(n, **where), 2 * weights(m, seed=1, **where)


def kl(p, q):
    return (torch.xlogy(p, p / q) - p + q).sum()


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize("rho", [1.5, (0.5, 4.0), (None, 2.0)], ids=str)
def test_finite_differences(make_plain, device, rho, debias):
    loss = make_plain(rank=3, epsilon=0.2, rho=rho, debias=debias, tol=1e-6)
    assert_matches_finite_differences(loss, *problem(device), tolerance=3e-3)


def test_finite_differences_with_entropy(device):
    assert_matches_finite_differences(LowRankOTLoss(3, epsilon=0.05, rho=1.5, debias=False), *problem(device))


@pytest.mark.parametrize("rho", [1e4, 1e9])
def test_large_rho_is_balanced(make, device, rho):
    x, y = clouds(device=device)
    for found, wanted in zip(value_and_gradients(make(rho=rho), x, y), value_and_gradients(make(), x, y), strict=True):
        assert_near(found, wanted, 1e-2)


@pytest.mark.parametrize("distance", [30, 1000])
def test_a_far_outlier_is_dropped(make, device, distance):
    x, y = clouds(60, 50, device=device)
    x[0] = distance
    a, loss = torch.full((60,), 1 / 60, device=device), make(epsilon=0.1, rho=1.0, debias=False)
    solution = loss.solve(x, y, a)
    assert solution.plan.to_dense()[0].sum() < 1e-8
    assert_near(solution.transport_cost, loss.solve(x[1:], y, a[1:]).transport_cost, 0.1)
    assert value_and_gradients(loss, x, y, a)[1][0].abs().max() < 1e-6


@pytest.mark.parametrize("distance", [0.0, 1.0, 3.0, 100.0])
def test_two_points_in_closed_form(make_plain, device, distance):
    a, b = torch.tensor([[2.0], [0.5]], device=device)
    value = make_plain(epsilon=1e-5, rho=1.5, debias=False)(line(0, device=device), line(distance, device=device), a, b)
    assert_near(value, 1.5 * (2.5 - 2 * np.exp(-(distance**2) / 3)))


@pytest.mark.parametrize("rho", [(1.0, 1.0), (0.3, 5.0)])
def test_sinkhorn_against_pot(device, rho):
    x, y, a, b = problem(device)
    costs = squared_distances(x, y)
    plan = ot.unbalanced.sinkhorn_unbalanced(
        *map(as_array, (a, b, costs)), 0.2, rho, reg_type="kl", stopThr=1e-12, numItermax=10**5
    )
    plan = torch.tensor(plan, device=device)
    solution = SinkhornLoss(0.2, rho=rho, debias=False, tol=1e-8).solve(x, y, a, b)
    penalties = 0.2 * kl(plan, a[:, None] * b) + rho[0] * kl(plan.sum(1), a) + rho[1] * kl(plan.sum(0), b)
    assert_near(solution.plan.to_dense(), plan, 1e-5)
    assert_near(solution.value, (plan * costs).sum() + penalties, 1e-6)


@pytest.mark.left_out
def test_low_rank_against_ott(device):
    pytest.importorskip("ott")
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear import sinkhorn_lr

    x, y, a, b = (tensor.float() for tensor in problem(device, 40, 35))
    solution = LowRankOTLoss(4, rho=1.0, debias=False).solve(x, y, a, b)
    theirs = LinearProblem(Geometry(as_array(squared_distances(x, y))), as_array(a), as_array(b), tau_a=0.5, tau_b=0.5)
    factors = (as_array(factor).clip(1e-30) for factor in (solution.plan.q, solution.plan.r, solution.plan.g))
    assert_near(solution.value, float(sinkhorn_lr.compute_reg_ot_cost(*factors, theirs, epsilon=0.0)))
    output = sinkhorn_lr.LRSinkhorn(rank=4, max_iterations=300)(theirs)
    assert solution.value <= 1.001 * float(output.reg_ot_cost)


def test_divergence_is_non_negative_whatever_the_masses(make_plain, device):
    x, _, a, _ = problem(device)
    assert make_plain(epsilon=1.0, rho=0.1)(x, x, 30 * a, 40 * a) > 0


def test_batches_and_padding(make_plain, device):
    (x, y), a = (
        clouds(batch=(2,), device=device),
        weights(2, 30, device=device) * torch.tensor([[1.0], [5.0]], device=device),
    )
    a[0, 20:], x[0, 20:] = 0, torch.nan
    loss = make_plain(rho=1.0, reduction="none")
    assert_near(loss(x, y, a), torch.stack([loss(x[0, :20], y[0], a[0, :20]), loss(x[1], y[1], a[1])]))


@pytest.mark.parametrize(("epsilon", "rho"), [(200.0, 20.0), (200.0, 0.2), (2000.0, 20.0), (20.0, 20.0)])
@pytest.mark.parametrize("total", [1, 150])
def test_the_stop_rule_bounds_the_values_error_under_a_large_epsilon(plain_backend, device, epsilon, rho, total):
    x, noise = clouds(150, 150, 10, device=device)
    a = total * weights(150, device=device) * (torch.arange(150, device=device) % 2)
    inputs = x, x + 0.1 * noise, a, a.roll(2)
    found = SinkhornLoss(epsilon, rho=rho, backend=plain_backend)(*inputs)
    assert_near(found, SinkhornLoss(epsilon, rho=rho, tol=1e-11)(*(each.double() for each in inputs)), 3e-3)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_light_outlier_that_first_takes_all_the_mass(plain_backend, seed):
    """For hundreds of iterations the error is then 1, though the potentials make progress."""
    (x, y), a = clouds(40, 40, 16, seed=seed), weights(40, seed=seed) ** 8
    a /= a.sum()
    x[0], y[0], a[0] = 300, 300, 1e-5
    loss = SinkhornLoss(0.3, cost=PNorm(1.5, 1.5), rho=30.0, debias=False, backend=plain_backend)
    solution = loss.solve(x, y, a, a)
    assert solution.converged and solution.iterations < 1500
    assert_near(solution.value, loss(x.double(), y.double(), a.double(), a.double()), 1e-3)
