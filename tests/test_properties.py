"""What must hold for any clouds."""

import warnings

import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import assert_near, clouds, exact_cost, normal, squared_distances, value_and_gradients, weights

from torch_lot import ConvergenceWarning, LowRankOTLoss, SinkhornLoss

quick = settings(
    max_examples=10, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
sizes = st.integers(1, 60)
problems = st.tuples(sizes, sizes, st.integers(1, 5), st.integers(0, 10**6))
ranks = st.integers(1, 12)
costs = st.sampled_from(["sqeuclidean", "euclidean"])


def weighted(problem, device):
    """Clouds with uneven weights, of which a few are 0."""
    n, m, d, seed = problem
    a, b = weights(n, seed=seed, device=device), weights(m, seed=seed + 1, device=device)
    a[1::7] = 0
    return *clouds(n, m, d, seed=seed, device=device), a / a.sum(), b


@quick
@given(problems, ranks, costs)
def test_low_rank_plan_is_feasible_and_between_the_bounds(device, problem, rank, cost):
    x, y, a, b = weighted(problem, device)
    solution = LowRankOTLoss(rank, cost=cost, debias=False).solve(x, y, a, b)
    plan, matrix = solution.plan.to_dense(), squared_distances(x, y) ** (1 if cost == "sqeuclidean" else 0.5)
    assert plan.min() >= 0
    assert (plan.sum(1) - a).abs().sum() + (plan.sum(0) - b).abs().sum() < 1e-5
    assert_near(solution.value, (plan * matrix).sum(), 1e-5)
    assert 0.9999 * exact_cost(matrix, a, b) <= solution.value <= 1.0001 * a @ matrix @ b


def shaped(shape, x, y):
    """Clouds of the kinds that users bring, from two plain ones of one size."""
    label = (torch.arange(len(x), device=x.device) % 3)[:, None]
    if shape == "outlier":
        x[-1] = y[-1] = 300
    return {
        "clusters": (0.1 * x + 4 * label, 0.1 * y + 4 * label.roll(1)),
        "classes": (torch.cat([x, 100 * label], 1), torch.cat([y, 100 * label], 1)),
        "lattice": (x.round(), y.round()),
        "heavy tails": (x.exp(), y.exp()),
        "near": (x, x.flip(0) + 0.01 * y),
    }.get(shape, (x, y))


@settings(quick, max_examples=60)
@given(
    problems,
    ranks,
    costs,
    st.sampled_from(["plain", "outlier", "clusters", "classes", "lattice", "heavy tails", "near"]),
    st.sampled_from([0, 2, 8]),
    st.sampled_from([None, None, 1e-3, 1.0]),
)
def test_what_is_reported_is_true_of_the_plan(make_plain, kind, device, problem, rank, cost, shape, skew, rho):
    n, _, d, seed = problem
    x, y = shaped(shape, *clouds(n, n, d, seed=seed, device=device))
    a = (skew * normal(n, seed=seed + 2, device=device)).softmax(0)
    matrix = squared_distances(x.double(), y.double()) ** (1 if cost == "sqeuclidean" else 0.5)
    independent = float(a.double() @ matrix @ a.double())
    rho, rounding = rho and rho * (independent or 1), 1e-5 * independent + 1e-12
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        solution = make_plain(rank=rank, cost=cost, debias=False, rho=rho).solve(x.requires_grad_(), y, a, a)
    plan = solution.plan.to_dense().double()
    assert solution.converged == (not caught)
    assert solution.converged or (kind == "lowrank" and rho is not None and skew == 8)
    assert torch.autograd.grad(solution.value, x)[0].isfinite().all()
    assert abs(solution.transport_cost - (plan * matrix).sum()) <= 2e-3 * solution.transport_cost + rounding
    if rho is None:
        error = (plan.sum(1) - a).abs().sum() + (plan.sum(0) - a).abs().sum()
        assert error <= min(solution.marginal_error + 1e-4, 2e-3)
        assert solution.transport_cost <= 1.002 * independent + rounding
    if kind == "lowrank" and rho is not None:
        assert solution.value <= 2.002 * rho
    elif kind == "lowrank" and rank >= n:
        assert solution.value <= 1.02 * exact_cost(matrix, a, a) + rounding


@quick
@given(problems, ranks, costs)
def test_symmetric_and_non_negative(make_plain, device, problem, rank, cost):
    x, y, a, b = weighted(problem, device)
    loss = make_plain(rank=rank, cost=cost)
    assert loss(x, y, a, b) >= 0
    # On a line the Euclidean cost has many best plans, and rounding picks the one that the self terms start from.
    if cost == "sqeuclidean" or x.shape[-1] > 1:
        assert_near(loss(y, x, b, a), loss(x, y, a, b))


@quick
@given(problems, ranks, st.floats(-5, 5), st.floats(-30, 30))
def test_scale_and_translation(make_plain, device, problem, rank, exponent, shift):
    x, y, a, b = weighted(problem, device)
    loss, scale = make_plain(rank=rank), 10**exponent
    assert_near(loss(scale * (x + shift), scale * (y + shift), a, b), scale**2 * loss(x, y, a, b))


@quick
@given(problems, ranks)
def test_batch_equals_loop(make_plain, device, problem, rank):
    _, y, a, b = weighted(problem, device)
    x = normal(2, problem[0], problem[2], seed=problem[3] + 1, device=device)
    loss = make_plain(rank=rank, reduction="none")
    assert_near(loss(x, y, a, b), torch.stack([loss(item, y, a, b) for item in x]))


@settings(quick, max_examples=25)
@given(problems, st.floats(0, 3), st.floats(1, 4), st.sampled_from([1, 100]))
def test_sinkhorn_is_right_with_rho_far_below_epsilon(device, problem, exponent, ratio, total):
    x, y, a, b = weighted(problem, device)
    inputs, epsilon = (x, y, total * a, total * b), 10**exponent
    wanted = SinkhornLoss(epsilon, rho=epsilon / 10**ratio, tol=1e-11)(*(each.double() for each in inputs))
    assert_near(SinkhornLoss(epsilon, rho=epsilon / 10**ratio)(*inputs), wanted, 5e-3)


@quick
@given(st.integers(4, 40), st.integers(1, 30), st.integers(0, 10**6), ranks)
def test_split_has_no_bias_between_equal_populations(make_plain, device, n, d, seed, rank):
    x, y = normal(2, 100, n, d, seed=seed, device=device)
    values, gradients, _ = value_and_gradients(make_plain(rank=rank, debias="split", reduction="none"), x, y)
    for draws in values, (gradients * x).sum((1, 2)):  # the value, and the push outwards
        assert draws.mean().abs() <= 4 * draws.std() / len(draws) ** 0.5


@quick
@given(problems, ranks, st.integers(1, 5))
def test_labels_give_the_mean_of_the_shared_classes(make_plain, device, problem, rank, classes):
    x, y, a, b = weighted(problem, device)
    of_x, of_y = (torch.arange(len(z), device=device) % count for z, count in ((x, classes), (y, 3)))
    loss, values, masses = make_plain(rank=rank, epsilon=0.5, debias=False), [], []
    for label in range(classes):
        if a[rows := of_x == label].sum() > 0 and (columns := of_y == label).any():
            values.append(loss(x[rows], y[columns], a[rows], b[columns]))
            masses.append(a[rows].sum())
    values, masses = torch.stack(values), torch.stack(masses)
    assert_near(loss(x, y, a, b, labels=(of_x, of_y)), values @ masses / masses.sum(), 2e-3)
