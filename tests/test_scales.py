"""Several scales at once: outliers, class coordinates, forbidden pairs, tiny weights and tight clusters."""

import warnings

import pytest
import torch
from support import assert_near, await_faults, clouds, exact_cost, line, normal, squared_distances, value_and_gradients

from torch_lot import ConvergenceWarning, LowRankOTLoss, SinkhornLoss, solve_low_rank, solve_sinkhorn
from torch_lot.costs import DenseCost, LazyCost


def uniform(*shape, seed=0, device="cpu"):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed)).to(device)


def bulk(n, device, seed=0):
    return normal(n, 3, seed=seed, device=device), uniform(n, 3, seed=seed, device=device) + 1


def with_point(cloud, place):
    return torch.cat([cloud, torch.full_like(cloud[:1], place)])


def plan_cost(solution, x, y):
    return (solution.plan.to_dense().double() * squared_distances(x.double(), y.double())).sum()


@pytest.mark.parametrize("place", [30, 1e4, 100])
def test_a_shared_outlier_at_full_rank(backend, device, place):
    x, y = (with_point(cloud, place) for cloud in bulk(30, device))
    solution = LowRankOTLoss(31, debias=False, backend=backend).solve(x, y)
    assert_near(solution.value, exact_cost(squared_distances(x, y)), 0.01)
    assert_near(plan_cost(solution, x, y), solution.value)
    assert {solution.value.dtype, solution.plan.T.q.dtype, solution.plan.barycenter(y).dtype} == {torch.float32}


@pytest.mark.parametrize(("n", "place"), [(200, 40), (3000, 1e4), (200, 1000)])
def test_a_shared_outlier_costs_one_component(backend, device, n, place):
    x, y = bulk(n, device)
    alone = LowRankOTLoss(15, debias=False, backend=backend)(x, y)
    found = LowRankOTLoss(16, debias=False, backend=backend)(with_point(x, place), with_point(y, place))
    assert found * (n + 1) / n < 1.015 * alone


@pytest.mark.parametrize("n", [1500, 150])
@pytest.mark.parametrize("step", [30, 1000])
def test_a_class_coordinate(kind, backend, device, n, step):
    (x, y), label = bulk(n, device), torch.arange(n, device=device) % 3
    joined = [torch.cat([cloud, step * label[:, None]], -1) for cloud in (x, y)]
    whole, each = (
        LowRankOTLoss(rank, debias=False, backend=backend) if kind == "lowrank" else SinkhornLoss(backend=backend)
        for rank in (24, 8)
    )
    wanted = sum(each.solve(x[label == k], y[label == k]).transport_cost for k in range(3)) / 3
    assert_near(whole.solve(*joined).transport_cost, wanted, 0.02)


@pytest.mark.parametrize("sides", ["x", "both"])
@pytest.mark.parametrize(("n", "place"), [(300, 1e4), (30, 30), (30, 100)])
def test_one_point_does_not_set_epsilon(backend, device, sides, n, place):
    x, y = bulk(n, device)
    loss = SinkhornLoss(backend=backend)
    found = loss.solve(with_point(x, place), with_point(y, place if sides == "both" else 1.5))
    assert 0.5 < found.epsilon / loss.solve(x, y).epsilon < 1.6


@pytest.mark.parametrize("d", [1, 2, 40])
@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("shape", ["normal", "mixture", "lattice"])
def test_under_one_scale_epsilon_is_a_twentieth_of_the_spread(plain_backend, device, d, cost, shape):
    x, y = clouds(150, 140, d, device=device)
    if shape == "mixture":
        x[::2, 0] += 4
    elif shape == "lattice":
        x, y = (0.37 * (2 * cloud).round() + 10 for cloud in (x, y))
    costs = squared_distances(x, y).double() ** (1 if cost == "sqeuclidean" else 0.5)
    centred = costs - costs.mean(0) - costs.mean(1, keepdim=True) + costs.mean()
    epsilon = SinkhornLoss(cost=cost, debias=False, backend=plain_backend).solve(x, y).epsilon
    assert_near(epsilon, 0.05 * centred.square().mean().sqrt())


def test_a_very_far_outlier_in_float32(backend, device):
    x, y = (with_point(cloud, 1e4) for cloud in bulk(30, device))
    loss = SinkhornLoss(0.01, backend=backend)
    for found, wanted in zip(
        value_and_gradients(loss, x, y), value_and_gradients(loss, x.double(), y.double()), strict=True
    ):
        assert found.dtype == torch.float32
        assert_near(found, wanted, 0.01)


def test_what_float32_cannot_hold_is_not_converged(make_plain, device):
    """With no tolerance the host is not read, so the solve cannot move to float64."""
    x, y = (with_point(cloud, 1e4) for cloud in bulk(30, device))
    assert not make_plain(epsilon=0.01, tol=None).solve(x, y).converged


def test_what_float64_cannot_hold_warns(make_plain, device):
    x, y = (with_point(cloud, 1e9).double() for cloud in bulk(30, device))
    with pytest.warns(ConvergenceWarning, match="cannot resolve this problem in torch.float64"):
        make_plain(epsilon=0.01, max_iter=50)(x, y)
        await_faults(device)


def forbidding(device, price):
    is_forbidden = (uniform(30, 30, seed=1, device=device) < 0.3) & ~torch.eye(30, dtype=torch.bool, device=device)
    return uniform(30, 30, device=device).masked_fill(is_forbidden, price), is_forbidden


def as_function(matrix):
    index = torch.arange(30.0, device=matrix.device)[:, None]
    return LazyCost(lambda x, y: matrix[x[..., 0].long()][..., y[..., 0].long()], index, index)


@pytest.mark.parametrize("form", [DenseCost, as_function])
@pytest.mark.parametrize("solver", ["default", "epsilon", "full rank"])
def test_forbidden_pairs(plain_backend, device, form, solver):
    results = []
    for price in 1e4, 1e9, 1e30, torch.inf:
        matrix, is_forbidden = forbidding(device, price)
        cost = form(matrix.requires_grad_())
        if solver == "full rank":
            solution = solve_low_rank(cost, rank=30, backend=plain_backend)
        else:
            solution = solve_sinkhorn(cost, epsilon=0.01 if solver == "epsilon" else None, backend=plain_backend)
        plan = solution.plan.to_dense()
        assert plan[is_forbidden].sum() < 1e-6
        assert_near(solution.transport_cost, (plan * matrix)[~is_forbidden].sum())
        assert_near(torch.autograd.grad(solution.value, matrix)[0], plan)
        results.append(solution.value)
    assert_near(torch.stack(results), results[0])
    assert 0.999 <= solution.transport_cost / exact_cost(forbidding(device, 1e4)[0]) < 1.3


@pytest.mark.parametrize("price", [1e4, 1e9, 1e30, torch.inf])
def test_a_low_rank_that_cannot_avoid_them_says_so(plain_backend, device, price):
    matrix, _ = forbidding(device, price)
    with pytest.warns(ConvergenceWarning, match="forbidden pairs.*Raise rank"):
        solution = solve_low_rank(DenseCost(matrix), rank=3, backend=plain_backend)
    assert not solution.converged
    assert solution.value >= 1e-3 * price


@pytest.mark.parametrize("price", [1e6, torch.inf])
def test_classes_kept_apart_by_a_cost(kind, plain_backend, device, price):
    def cost(x, y):
        return squared_distances(x[..., :3], y[..., :3]).masked_fill(x[..., 3:] != y[..., None, :, 3], price)

    (x, y), label = bulk(90, device), torch.arange(90, device=device) % 3
    joined = [torch.cat([cloud, label[:, None]], -1) for cloud in (x, y)]
    loss = (
        LowRankOTLoss(3, cost=cost, backend=plain_backend)
        if kind == "lowrank"
        else SinkhornLoss(0.3, cost=cost, backend=plain_backend)
    )
    each = LowRankOTLoss(1) if kind == "lowrank" else SinkhornLoss(0.3)
    wanted = value_and_gradients(lambda x: sum(each(x[label == k], y[label == k]) for k in range(3)) / 3, x)
    value, gradient, _ = value_and_gradients(loss, *joined)
    assert_near(value, wanted[0])
    assert_near(gradient[:, :3], wanted[1], 1e-2)


def test_a_row_with_no_allowed_pair(kind, plain_backend, device):
    matrix = forbidding(device, torch.inf)[0].expand(2, -1, -1).clone()
    matrix[1, 4] = torch.inf
    cost, options = DenseCost(matrix), {"backend": plain_backend}
    solution = solve_low_rank(cost, rank=30, **options) if kind == "lowrank" else solve_sinkhorn(cost, **options)
    assert solution.value.isnan().tolist() == [False, True]


@pytest.mark.parametrize("d", [2, 1])
def test_tiny_weights(backend, device, d):
    axis = torch.linspace(0, 1, 50 if d == 1 else 24, device=device)
    grid = torch.stack(torch.meshgrid(*[axis] * d, indexing="ij"), -1).reshape(-1, d)
    centres = torch.tensor([[0.25, 0.5], [0.75, 0.5]], device=device)[:, :d]
    a, b = (-squared_distances(centres, grid) / (2 * 0.08**2)).exp()
    solution = SinkhornLoss(backend=backend).solve(grid, grid, a, b)
    assert_near(solution.value, 0.25, 4e-3)
    assert solution.iterations < 400


@pytest.mark.parametrize("seed", range(3))
def test_a_far_point_of_tiny_weight_holds_no_more_than_that(plain_backend, device, seed):
    x, y = (with_point(cloud, 300).double() for cloud in bulk(150, device, seed))
    a = (8 * normal(151, seed=seed, device=device, dtype=torch.float64)).softmax(0)
    a[-1], a[x[:-1].sum(1).argmax()] = 1e-13, 1e-4
    solution = SinkhornLoss(debias=False, backend=plain_backend).solve(x, y, a, a)
    assert solution.plan.to_dense()[:, -1].sum() < 1e-12
    assert plan_cost(solution, x, y) < 1.01 * exact_cost(squared_distances(x, y), a, a)


def test_clouds_whose_costs_are_near_the_least_float32(make_plain, device):
    x, y = clouds(40, 30, device=device)
    tiny, plain = (make_plain().solve(scale * x, scale * y) for scale in (2.0**-57, 1))
    assert_near(tiny.value.double() * 2.0**114, plain.value, 1e-2)


@pytest.mark.parametrize("cost", [lambda x, y: torch.cdist(x, y), "euclidean"])
def test_one_point_against_several(plain_backend, device, cost):
    for seed in range(20):
        x, y = normal(1, 3, seed=seed, device=device), normal(5, 3, seed=seed + 50, device=device)
        solution = SinkhornLoss(cost=cost, debias=False, backend=plain_backend).solve(x, y)
        assert_near(solution.plan.to_dense(), 0.2)
        assert_near(solution.marginal_error, (solution.plan.to_dense() - 0.2).abs().sum(), 1e-5, scale=1)


@pytest.mark.parametrize("rho", [1e-3, 0.1, 0.01])
def test_a_small_rho_is_no_worse_than_the_empty_plan(backend, device, rho):
    x, y = uniform(40, 20, device=device), uniform(45, 20, seed=1, device=device) + 0.2
    assert 0 < LowRankOTLoss(8, rho=rho, debias=False, backend=backend)(x, y) <= 2.00001 * rho


@pytest.mark.parametrize("rho", [None, 0.01, (None, 0.5)])
def test_a_solve_that_is_cut_short_is_no_worse_than_a_trivial_plan(plain_backend, device, rho):
    x, y = clouds(40, 45, 20, device=device)
    bound = 0.02 if rho == 0.01 else squared_distances(x, y).mean()
    for seed in range(5):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            start = LowRankOTLoss(8, seed=seed).solve(x, -y)
            solution = LowRankOTLoss(8, rho=rho, debias=False, max_iter=1, backend=plain_backend).solve(
                x, y, init=start
            )
        assert solution.value <= 1.0001 * bound
        assert_near(solution.transport_cost, plan_cost(solution, x, y), 1e-4, scale=bound)


def tight_clusters(count, d, n, device, seed=0):
    centres, chances = normal(count, d, seed=seed), normal(count, seed=seed + 1).softmax(0)
    generator = torch.Generator().manual_seed(seed)
    return [
        (centres[torch.multinomial(chances, n, True, generator=generator)] + 0.01 * normal(n, d, seed=seed + side)).to(
            device
        )
        for side in (2, 3)
    ]


@pytest.mark.parametrize("seed", range(3))
def test_tight_clusters_at_a_far_higher_rank(backend, device, seed):
    x, y = tight_clusters(5, 4, 500, device, seed)
    low, high = (LowRankOTLoss(rank, debias=False, backend=backend)(x, y) for rank in (10, 64))
    assert high <= 1.001 * low


@pytest.mark.parametrize("seed", range(2))
def test_far_more_tight_clusters_than_components(plain_backend, device, seed):
    x, y = tight_clusters(100, 100, 1000, device, seed)
    best = min(LowRankOTLoss(8, debias=False, seed=restart)(x, y) for restart in range(1, 21))
    assert LowRankOTLoss(8, debias=False, backend=plain_backend)(x, y) <= 1.01 * best


def test_a_self_terms_rank_is_capped_by_its_own_cloud(backend, device):
    bins, loss = line(*range(9), device=device), LowRankOTLoss(backend=backend, reduction="none")
    a, b = torch.eye(9, device=device)[[0, 8]].mean(0), torch.eye(9, device=device)[4]
    assert_near(loss(bins, bins, a, b), 16)
    assert_near(loss(bins[4:5], bins[[0, 8]]), 16)
    assert_near(loss(bins, bins, torch.stack([a, b]), b), [16.0, 0])


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize("options", [{"rho": 4.0}, {"cost": "euclidean"}, {}], ids=str)
def test_empty_bins_get_their_one_sided_derivative(make, kind, device, debias, options):
    bins = torch.tensor([[0.0, 0], [1, 0.3], [2, -0.2], [3, 0.1], [torch.nan, 0]], dtype=torch.float64, device=device)
    a, b = torch.tensor([[0.6, 0.4, 0, 0, 0], [0, 0, 0.3, 0.7, 0]], dtype=torch.float64, device=device)
    loss = make(epsilon=6.0, debias=debias, tol=1e-8, **options)
    value, in_a, in_b = value_and_gradients(lambda a, b: loss(bins, bins, a, b), a, b)
    nudges = 2e-3 * torch.eye(5, dtype=torch.float64, device=device)[:4]
    assert_near(in_a[:4], torch.stack([loss(bins, bins, a + nudge, b) - value for nudge in nudges]) / 2e-3, 0.02)
    assert_near(in_b[:4], torch.stack([loss(bins, bins, a, b + nudge) - value for nudge in nudges]) / 2e-3, 0.02)
    assert in_a[4] == in_b[4] == 0


@pytest.mark.parametrize("n", [2, 3, 5, 8, 40])
def test_an_outlier_among_few_points_does_not_set_epsilon(plain_backend, device, n):
    x, y = (with_point(cloud, 1e4) for cloud in bulk(n - 1, device))
    found = SinkhornLoss(backend=plain_backend)(x, y)
    assert_near(found, exact_cost(squared_distances(x.double(), y.double()).clamp(max=1e4)), 0.03)


@pytest.mark.parametrize("entry", [-1e8, -1e10])
@pytest.mark.parametrize("form", [DenseCost, as_function])
def test_one_huge_negative_entry_does_not_spoil_the_rest(plain_backend, device, form, entry):
    rest = uniform(30, 30, device=device)
    matrix = rest.clone()
    matrix[3, 5], rest[3, 5] = entry, -30
    for solve, options in (solve_sinkhorn, {}), (solve_low_rank, {"rank": 30}):
        solution = solve(form(matrix), backend=plain_backend, **options)
        assert_near(solution.value, entry / 30)
        assert_near((solution.plan.to_dense() * rest).sum() + 1, exact_cost(rest + 30) - 29, 0.15)


@pytest.mark.parametrize("form", [DenseCost, as_function])
def test_with_rho_a_row_that_has_no_partner_is_dropped(kind, device, form):
    def solved(price):
        matrix = uniform(30, 30, device=device).index_fill(0, torch.tensor(1, device=device), price)
        return (
            solve_low_rank(form(matrix), rank=3, rho=1.0)
            if kind == "lowrank"
            else solve_sinkhorn(form(matrix), rho=1.0)
        )

    assert_near(solved(torch.inf).value, solved(1e30).value)
    assert solved(torch.inf).plan.to_dense()[1].sum() < 1e-9
