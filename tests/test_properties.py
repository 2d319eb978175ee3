"""What must hold for any clouds."""

import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import assert_near, clouds, exact_cost, normal, squared_distances, weights

from torch_lot import LowRankOTLoss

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
