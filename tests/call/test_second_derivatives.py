"""Second derivatives against finite differences of the gradient, closed forms, and what must raise."""

from functools import partial

import pytest
import torch
from support import Mahalanobis, assert_near, clouds, normal, squared_distances, weights
from torch.autograd import functional, gradgradcheck

from torch_lot import LowRankGWLoss, LowRankOTLoss, SinkhornLoss, solve_low_rank, solve_sinkhorn
from torch_lot.costs import DenseCost, FactoredCost, PNorm

DOUBLE = {"dtype": torch.float64}
EXACT = {"tol": 1e-11}


def leaves(*tensors):
    return [tensor.detach().requires_grad_() for tensor in tensors]


def assert_hessian_matches(function, *inputs, tolerance=1e-4):
    """A Hessian-vector product in all inputs at once, against central differences of the gradient."""
    directions = [normal(*each.shape, seed=40 + k).to(each) * each.abs().mean() for k, each in enumerate(inputs)]

    def gradients_at(step, create_graph=False):
        points = leaves(*(each + step * direction for each, direction in zip(inputs, directions, strict=True)))
        values = function(*points)
        total = (values * normal(*values.shape, seed=9).to(values)).sum()
        return points, torch.autograd.grad(total, points, create_graph=create_graph)

    points, gradients = gradients_at(0, create_graph=True)
    products = torch.autograd.grad(gradients, points, directions)
    wanted = [
        (ahead - behind) / 2e-5 for ahead, behind in zip(gradients_at(1e-5)[1], gradients_at(-1e-5)[1], strict=True)
    ]
    for found, each in zip(products, wanted, strict=True):
        assert_near(found, each, tolerance, scale=max(each.abs().max(), 1e-3))


def problem(n=7, m=6, d=2, **where):
    x, y = clouds(n, m, d, **DOUBLE, **where)
    return x, y, 2 * weights(n, **DOUBLE).to(x), 3 * weights(m, seed=1, **DOUBLE).to(x)


@pytest.mark.parametrize("rho", [None, 2.0])
def test_sinkhorn_passes_gradgradcheck(rho):
    assert gradgradcheck(SinkhornLoss(0.5, rho=rho), leaves(*problem(3, 2)))


def test_low_rank_passes_gradgradcheck():
    assert gradgradcheck(LowRankOTLoss(2), leaves(*problem(6, 4)[:2]), fast_mode=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"debias": False, "backend": "torch"},
        {"rho": 1.5},
        {"rho": (None, 1.5)},
        {"cost": "cosine"},
        {"cost": "euclidean"},
        {"cost": PNorm(3, power=2), "rho": 3.0},
        {"cost": lambda x, y: squared_distances(x.exp(), y)},
    ],
    ids=["default", "biased", "rho", "one rho", "cosine", "euclidean", "norm", "function"],
)
def test_sinkhorn_in_points_and_weights(device, options):
    loss = SinkhornLoss(0.5, reduction="none", **EXACT, **options)
    assert_hessian_matches(loss, *problem(batch=(2,), device=device))


@pytest.mark.parametrize(("cost", "d"), [("sqeuclidean", 2), ("cosine", 3), ("euclidean", 8), (PNorm(3, power=2), 2)])
def test_low_rank_in_points(plain_backend, cost, d):
    loss = LowRankOTLoss(3, cost=cost, reduction="none", backend=plain_backend)
    assert_hessian_matches(loss, *problem(12, 12, d, batch=(2,))[:2], tolerance=2e-3)


def test_on_tiles(streamed):
    assert_hessian_matches(SinkhornLoss(0.5, cost="euclidean", debias=False, **EXACT), *problem(45, 40))


def test_on_cost_operators():
    costs, (x, y, a, b) = normal(7, 6, **DOUBLE), problem()
    costs[0, 1] = 40
    solve = partial(solve_sinkhorn, epsilon=0.5, **EXACT)
    assert_hessian_matches(lambda costs, a: solve(DenseCost(costs), a, b).value, costs, a)
    assert_hessian_matches(lambda x, y: solve(FactoredCost(x, y), rho=2.0).value, x, y)
    assert_hessian_matches(
        lambda x, y: solve_low_rank(FactoredCost(x, y), rank=2).value, x, y[[*range(6), 0]] ** 2, tolerance=2e-3
    )


def test_a_learnt_cost(make_plain, kind):
    def value(x, y, logarithm):
        matrix, options = logarithm.exp(), EXACT if kind == "sinkhorn" else {}
        return make_plain(2, 0.5, cost=lambda u, v: squared_distances(u @ matrix, v @ matrix), **options)(x, y)

    assert_hessian_matches(value, *problem(6, 6)[:2], normal(2, 2, **DOUBLE) / 3, tolerance=2e-3)


def test_a_plan_that_falls_into_blocks():
    x, y = problem(12, 12)[:2]
    far = 50.0 * (torch.arange(12) < 6)[:, None]
    assert_hessian_matches(lambda x, y: SinkhornLoss(0.3, tol=1e-10)(x + far, y + far), x, y, tolerance=1e-3)


def test_batched_first_derivatives(make_plain):
    loss, (x, y) = make_plain(reduction="none"), clouds(batch=(2,))
    torch.testing.assert_close(*(functional.jacobian(loss, (x, y), vectorize=flag) for flag in (True, False)))


def test_padding():
    x, y, a, b = problem()
    mask = torch.arange(7) < 5

    def value(x, a):
        return SinkhornLoss(0.5, **EXACT)(x.where(mask[:, None], torch.nan), y, a * mask, b)

    assert_hessian_matches(value, x, a)


@pytest.mark.parametrize("offset", [0, 1000])
def test_a_translation_has_curvature_two_at_the_defaults(make_plain, device, offset):
    """W2^2 is |shift|^2 plus what is linear in the shift. `hvp` takes a third backward, in the vector."""
    x, y = clouds(300, 280, device=device)
    shift = torch.tensor([1.0, -2.0], device=device).expand_as(x)
    assert_near(functional.hvp(lambda x: make_plain()(x, y + offset), x, shift)[1].mean(0), 2 * shift[0] / 300)


def test_float32_at_the_default_tolerance():
    (x, y), direction = clouds(400, 380), normal(400, 2, seed=5)
    rough, exact = (
        functional.vhp(partial(SinkhornLoss(0.05, tol=tol), y=y.to(dtype)), x.to(dtype), direction.to(dtype))[1]
        for tol, dtype in ((1e-3, torch.float32), (1e-9, torch.float64))
    )
    assert (rough - exact).norm() < 5e-3 * exact.norm()


def test_a_target_from_inference_mode(make_plain):
    with torch.inference_mode():
        y = normal(9, 2)
    assert functional.vhp(lambda x: make_plain()(x, y), normal(8, 2), normal(8, 2))[1].isfinite().all()


def second_backward(value, first, second):
    (gradient,) = torch.autograd.grad(value + first.pow(3).sum(), first, create_graph=True)
    return torch.autograd.grad(gradient.square().sum(), second)[0]


@pytest.mark.parametrize(
    "loss",
    [
        LowRankOTLoss(3, epsilon=0.1),
        LowRankOTLoss(3, rho=1.0),
        LowRankOTLoss(3, moments=2),
        LowRankOTLoss(3, cost="euclidean", cost_rank=4),
        LowRankGWLoss(2),
    ],
    ids=["epsilon", "rho", "moments", "sketch", "gromov"],
)
def test_a_plan_that_moves_raises(device, loss):
    x, y, a, _ = leaves(*problem(device=device))
    for target in x, y, a:
        with pytest.raises(RuntimeError, match=r"second backward|_cdist_backward"):  # torch may get there first
            second_backward(loss(x, y, a), x, target)


def test_low_rank_weights_raise_only_when_asked_for(device):
    x, y, a, _ = leaves(*problem(device=device))
    assert second_backward(LowRankOTLoss(3)(x, y, a), x, y).abs().sum() > 0
    for pair in (x, a), (a, x), (a, a):
        with pytest.raises(RuntimeError, match=r"second backward.*weights"):
            second_backward(LowRankOTLoss(3)(x, y, a), *pair)


def test_an_empty_bin_raises():
    x, y, a, _ = leaves(*problem())
    with pytest.raises(RuntimeError, match="weights that are 0"):
        second_backward(SinkhornLoss()(x, y, a * (torch.arange(7) > 0)), a, x)


@pytest.mark.parametrize("scale", [1, 2])
def test_a_cost_that_has_changed_raises(make_plain, scale):
    loss, (x, y) = make_plain(cost=Mahalanobis()), leaves(*problem()[:2])
    (matrix,) = leaves(scale * loss.cost.map)
    with pytest.raises(RuntimeError, match="has changed since forward"):
        second_backward(torch.func.functional_call(loss, {"cost.map": matrix}, (x, y)), x, matrix)


def test_a_learnt_cost_on_a_batch_raises(make_plain):
    x, y = leaves(*problem(batch=(2,))[:2])
    with pytest.raises(RuntimeError, match="being learnt"):
        second_backward(make_plain(cost=Mahalanobis())(x, y), x, y)


def test_a_third_derivative_raises(make_plain):
    x, y = leaves(*problem()[:2])
    found = make_plain()(x, y)
    for _ in range(2):
        found = torch.autograd.grad(found, x, create_graph=True)[0].square().sum()
    with pytest.raises(RuntimeError, match="third derivative"):
        found.backward()


def test_a_map_is_twice_differentiable_in_its_points():
    x, y = problem()[:2]
    assert gradgradcheck(SinkhornLoss(0.5).solve(x, y).plan.map, leaves(x[:2]), fast_mode=True)
