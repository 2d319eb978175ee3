"""Gradients through Sinkhorn's plan, against finite differences."""

import pickle

import pytest
import torch
from support import (
    assert_matches_finite_differences,
    assert_near,
    clouds,
    normal,
    squared_distances,
    value_and_gradients,
    weights,
)

from torch_lot import ConvergenceWarning, LowRankOTLoss, SinkhornLoss, functional, solve_sinkhorn
from torch_lot.costs import DenseCost, FactoredCost

DOUBLE = {"dtype": torch.float64}
EXACT = {"tol": 1e-11}
RESULTS = {
    "product": lambda solution, x, y: solution.plan @ y,
    "barycenter": lambda solution, x, y: solution.plan.barycenter(y),
    "transposed": lambda solution, x, y: solution.plan.T.barycenter(x),
    "unseen": lambda solution, x, y: solution.plan.barycenter(y.sin(), at=x.detach().round(decimals=1)),
    "map": lambda solution, x, y: solution.plan.map(x / 2),
    "map back": lambda solution, x, y: solution.plan.T.map(y / 2),
    "dense": lambda solution, x, y: solution.plan.to_dense(),
    "cost": lambda solution, x, y: solution.transport_cost,
    "value": lambda solution, x, y: solution.value,
}


def problem(n=8, m=7, **where):
    x, y = clouds(n, m, **DOUBLE, **where)
    return x, y, 2 * weights(n, **DOUBLE).to(x), 3 * weights(m, seed=1, **DOUBLE).to(x)


def scalar(result):
    return (result * normal(*result.shape, seed=4).to(result)).sum()


def everything(solution, x, y):
    return sum(scalar(result(solution, x, y)) for result in RESULTS.values())


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize("rho", [None, 1.5])
def test_each_result(name, rho):
    loss, inputs = SinkhornLoss(0.4, rho=rho, debias=False, **EXACT), problem()

    def value(x, y, a, b, differentiable=True):
        return scalar(RESULTS[name](loss.solve(x, y, a, b, differentiable=differentiable), x, y))

    assert_near(value(*inputs), value(*inputs, differentiable=False), 1e-8)
    assert_matches_finite_differences(value, *inputs, tolerance=1e-5)


@pytest.mark.parametrize(
    "options", [{"cost": "cosine"}, {"cost": "euclidean"}, {"rho": (2.0, None), "backend": "torch"}]
)
def test_other_costs_on_a_batch(device, options):
    loss = SinkhornLoss(0.4, **EXACT, **options)
    assert_matches_finite_differences(
        lambda x, y, a, b: everything(loss.solve(x, y, a, b, differentiable=True), x, y),
        *problem(batch=(2,), device=device),
        tolerance=1e-5,
    )


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_on_tiles(streamed, plain_backend, cost):
    def value(x, y):
        options = dict(epsilon=0.5, cost=cost, debias=False, backend=plain_backend, **EXACT)
        return everything(functional.sinkhorn_solution(x, y, differentiable=True, **options), x, y)

    assert_matches_finite_differences(value, *problem(45, 40)[:2], tolerance=1e-5)


def test_a_learnt_cost():
    x, y = problem()[:2]

    def value(matrix):
        loss = SinkhornLoss(0.4, cost=lambda u, v: squared_distances(u @ matrix, v @ matrix), **EXACT)
        return everything(loss.solve(x, y, differentiable=True), x, y)

    assert_matches_finite_differences(value, normal(2, 2, **DOUBLE), tolerance=1e-5)


def test_operators_and_forbidden_pairs():
    x, y, a, b = problem()
    forbidden = torch.zeros(8, 7, **DOUBLE).index_put((torch.arange(3),) * 2, torch.tensor(torch.inf, **DOUBLE))

    def value(cost, a):
        solution = solve_sinkhorn(cost, a, b, epsilon=0.4, differentiable=True, **EXACT)
        return scalar(solution.plan.to_dense()) + scalar(solution.plan @ y) + solution.transport_cost

    assert_matches_finite_differences(lambda costs, a: value(DenseCost(costs + forbidden), a), x @ y.T, a)
    assert_matches_finite_differences(lambda x, y: value(FactoredCost(x, y), a), x, y)


def test_padding_gets_no_gradient():
    x, y, a, b = problem()
    x[5:], a[5:] = torch.nan, 0

    def value(x, a):
        return scalar(
            SinkhornLoss(0.4, **EXACT).solve(x, y, a, b, differentiable=True).plan.T.barycenter(x[:, :1].nan_to_num())
        )

    padded, plain = value_and_gradients(value, x, a), value_and_gradients(value, x[:5], a[:5])
    for found, wanted in zip(padded[1:], plain[1:], strict=True):
        assert_near(found[:5], wanted, 1e-6)
        assert (found[5:] == 0).all()


@pytest.mark.parametrize("offset", [0, 1000])
def test_float32_at_the_default_tolerance(device, offset):
    def gradient(dtype, tol):
        x, y = (((cloud * 1024).round() / 1024).to(dtype) for cloud in clouds(300, 280, device=device))
        loss = SinkhornLoss(0.05, tol=tol)
        return value_and_gradients(
            lambda x: scalar(loss.solve(x, y + offset, differentiable=True).plan.barycenter(y)), x
        )[1]

    rough, exact = gradient(torch.float32, 1e-3), gradient(torch.float64, 1e-9)
    assert rough.dtype == torch.float32
    assert (rough - exact).norm() < 5e-3 * exact.norm()


def test_under_func_grad_and_with_a_fixed_budget():
    x, y = problem()[:2]

    def value(x, **options):
        return scalar(SinkhornLoss(0.4, **options).solve(x, y, differentiable=True).plan.barycenter(y))

    wanted = value_and_gradients(value, x)[1]
    assert_near(torch.func.grad(value)(x), wanted, 1e-6)
    assert_near(value_and_gradients(lambda x: value(x, tol=None, max_iter=40), x)[1], wanted)


def test_what_is_saved_is_linear_and_fixed():
    x, y = (cloud.requires_grad_() for cloud in clouds(200, 190))

    def saved(max_iter):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda each: sizes.append(each.numel()) or each, lambda each: each
        ):
            solution = SinkhornLoss(tol=None, max_iter=max_iter).solve(x, y, differentiable=True)
            solution.plan.barycenter(y), solution.plan.map(x)
        return sizes

    assert saved(10) == saved(60)
    assert max(saved(10)) <= 8 * 200


def test_a_linear_solve_that_is_cut_short_warns():
    x, y = clouds(60, 60)
    with pytest.warns(ConvergenceWarning):
        plan = SinkhornLoss(0.01, max_iter=4).solve(x.requires_grad_(), y, differentiable=True).plan
    with pytest.warns(ConvergenceWarning, match="linear solve.*max_iter=4"):
        scalar(plan.barycenter(y)).backward()
    assert x.grad.isfinite().all()


def test_the_default_is_frozen_and_a_second_backward_raises():
    x, y = clouds()
    frozen, live = (SinkhornLoss().solve(x.requires_grad_(), y, differentiable=flag) for flag in (False, True))
    assert not (frozen.plan.barycenter(y).requires_grad or frozen.transport_cost.requires_grad)
    (gradient,) = torch.autograd.grad(scalar(live.plan.barycenter(y)), x, create_graph=True)
    with pytest.raises(RuntimeError, match=r"second backward.*differentiable plan"):
        gradient.square().sum().backward()
    with pytest.raises(TypeError, match="differentiable must be True or False"):
        SinkhornLoss().solve(x, y, differentiable="yes")


def test_it_samples_and_is_stored_as_the_frozen_plan():
    x, y = clouds()
    frozen, live = (SinkhornLoss().solve(x.requires_grad_(), y, differentiable=flag).plan for flag in (False, True))
    assert torch.equal(pickle.loads(pickle.dumps(live.T)).to_dense(), frozen.T.to_dense())
    draws = [plan.sample(9, torch.Generator().manual_seed(0)) for plan in (frozen, live)]
    torch.testing.assert_close(*draws)


@pytest.mark.parametrize("options", [{}, {"rho": 2.0}, {"cost": "euclidean"}], ids=str)
def test_the_potentials_give_the_plan(device, options):
    where = {"device": device, "dtype": torch.float64}
    (x, y), a, b = clouds(9, 7, batch=(2,), **where), weights(9, **where), weights(7, **where)
    loss = SinkhornLoss(0.5, tol=1e-11, **options)
    plan = loss.solve(x, y + 3, a, b).plan
    (f, g), costs = plan.potentials, torch.cdist(x, y + 3) ** (1 if "cost" in options else 2)
    assert_near(a[:, None] * b * ((f[..., None] + g[:, None] - costs) / 0.5).exp(), plan.to_dense(), 1e-8)
    assert plan.T.potentials[0].equal(g) and pickle.loads(pickle.dumps(plan)).potentials[0].equal(f)

    def some_potentials(*inputs):
        f, g = loss.solve(*inputs, differentiable=True).plan.potentials
        return f[0, 1] + 2 * g[1, 2]

    assert_matches_finite_differences(some_potentials, x, y, a, b, tolerance=1e-5)
    with pytest.raises(AttributeError, match="potentials needs a plan from a Sinkhorn solve"):
        _ = LowRankOTLoss(2).solve(x, y).plan.potentials
