"""`debias="split"`, against its formula and against populations that are known."""

import pytest
import torch
from support import assert_matches_finite_differences, assert_near, clouds, normal, value_and_gradients, weights

from torch_lot import LowRankOTLoss, SamplesLoss, SinkhornLoss, functional
from torch_lot._call import batch


def by_formula(plain):
    def value(x, y):
        orders = zip((x, y), batch.orders(x.device, x.shape[-2]), strict=True)
        (x1, x2), (y1, y2) = ((z[..., order[::2], :], z[..., order[1::2], :]) for z, order in orders)
        return (plain(x1, y1) + plain(x2, y2) - plain(x1, x2) - plain(y1, y2)) / 2

    return value


@pytest.mark.parametrize("batch", [(), (2, 3)])
@pytest.mark.parametrize(
    "options",
    [{}, {"cost": "cosine"}, {"cost": "euclidean"}, {"cost": torch.cdist}, {"rho": 20.0}],
    ids=lambda options: str(options).partition(" at ")[0],
)
def test_it_is_the_formula(make_plain, plain_backend, device, options, batch):
    inputs, options = clouds(24, 24, 5, batch=batch, device=device), options | {"backend": plain_backend, "rank": 1}
    found = value_and_gradients(make_plain(debias="split", reduction="none", **options), *inputs)
    wanted = value_and_gradients(by_formula(make_plain(debias=False, reduction="none", **options)), *inputs)
    for result, truth in zip(found, wanted, strict=True):
        assert_near(result, truth, 3e-3)


MAKERS = {
    "sinkhorn": SinkhornLoss,
    "low rank": lambda **options: LowRankOTLoss(2, **options),
    "gaussians": lambda **options: LowRankOTLoss(1, moments=2, **options),
}


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize(("n", "m", "d"), [(2, 2, 3), (3, 3, 3), (10, 10, 16), (7, 7, 8), (4, 13, 8), (13, 4, 8)])
def test_equal_populations_give_zero_on_average(name, n, m, d):
    """Within four standard errors. The usual debiasing is over twenty away."""
    x, y = normal(1500, n, d, seed=1), normal(1500, m, d, seed=2)

    def errors(debias):
        values, gradient = value_and_gradients(lambda x: MAKERS[name](debias=debias, reduction="none")(x, y), x)
        assert debias is True or gradient.abs().sum(-1).min() > 0
        return [abs(each.mean() / each.std()) * len(each) ** 0.5 for each in (values, (gradient * x).sum((1, 2)))]

    assert max(errors("split")) < 4 and max(errors(True)) > 20


@pytest.mark.parametrize("name", MAKERS)
def test_a_shift_costs_its_square_on_average(name):
    x, y = normal(400, 17, 6, seed=1), normal(400, 40, 6, seed=2) + 1
    assert_near(MAKERS[name](debias="split")(x, y), 6, 0.06)


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("period", [2, 10])
def test_classes_that_come_in_turn(name, period):
    """Even and odd rows would hold different classes, and give minus several times the variance within one."""
    x, y = normal(2, 100, 200, 4) + 3 * normal(10, 4, seed=1)[torch.arange(200) % period]
    between = MAKERS[name](debias=False)(x[:, ::2], x[:, 1::2])
    assert abs(MAKERS[name](debias="split")(x, y)) < 0.1 * between


@pytest.mark.parametrize("name", MAKERS)
def test_uneven_weights_on_one_side_give_zero_on_average(name):
    a = torch.rand(1500, 32, generator=torch.Generator().manual_seed(0)) ** 4
    values = MAKERS[name](debias="split", reduction="none")(*normal(2, 1500, 32, 4), a)
    assert abs(values.mean() / values.std()) * len(values) ** 0.5 < 4


def test_rank_1_lacks_the_bias_of_a_small_sample():
    x, y = normal(30, 200, 40, seed=1), 1.2 * normal(30, 200, 40, seed=2)
    split, usual = (LowRankOTLoss(1, moments=2, debias=debias)(x, y) - 40 * 0.2**2 for debias in ("split", True))
    assert abs(split) < 0.1 * usual


@pytest.mark.parametrize("options", [{}, {"rho": 30.0}, {"cost": "cosine"}], ids=str)
def test_padding_anywhere_changes_nothing(make_plain, device, options):
    x, y = clouds(15, 12, 4, batch=(4,), device=device)
    a, b = (weights(4, k, seed=k) * (normal(4, k, seed=k) > -0.3) for k in (15, 12))
    x, y = x.where(a.to(device)[..., None] > 0, torch.nan), y.where(b.to(device)[..., None] > 0, 1e6)
    loss, places = make_plain(rank=1, debias="split", reduction="none", **options), (a > 0, b > 0)

    def looped(x, y):
        sides = zip(x.cpu(), y.cpu(), a, b, *places, strict=True)
        return torch.stack([loss(u[i], v[j], p[i], q[j]) for u, v, p, q, i, j in sides])

    found = value_and_gradients(lambda x, y: loss(x, y, a.to(device), b.to(device)), x, y)
    for result, wanted in zip(found, value_and_gradients(looped, x, y), strict=True):
        assert_near(result, wanted, 3e-3)


@pytest.mark.parametrize(("n", "m"), [(8, 8), (7, 12)])
@pytest.mark.parametrize("rho", [None, 5.0])
def test_gradients_in_points_and_weights(n, m, rho):
    inputs = *clouds(n, m, dtype=torch.float64), weights(n, dtype=torch.float64), weights(m, dtype=torch.float64)
    assert_matches_finite_differences(SinkhornLoss(0.5, debias="split", rho=rho), *inputs)
    assert_matches_finite_differences(SinkhornLoss(0.5, debias="split", rho=rho), *inputs[:2])


def test_second_derivatives_transforms_and_compiling():
    (x, y), loss = clouds(6, 9, dtype=torch.float64), SinkhornLoss(0.5, debias="split", tol=1e-7)
    assert torch.autograd.gradgradcheck(lambda x: loss(x, y), x.requires_grad_(), fast_mode=True, atol=1e-4)
    wanted = value_and_gradients(loss, x, y)
    assert_near(torch.func.vmap(torch.func.grad(loss), (0, None))(x[None], y)[0], wanted[1])
    assert_near(value_and_gradients(torch.compile(loss, fullgraph=True, backend="aot_eager"), x, y)[1], wanted[1])


def test_no_tolerance_reads_nothing(make_plain):
    x, y = (each.to("meta") for each in clouds(9, 14))
    make_plain(debias="split", tol=None, max_iter=4)(x.requires_grad_(), y, torch.ones(9, device="meta")).backward()
    assert x.grad.shape == x.shape


def test_nan_stays_with_its_item(make_plain):
    x, y = clouds(10, 10, batch=(3,))
    x[1, 4, 0], loss = torch.nan, make_plain(rank=2, debias="split", reduction="none")
    values, gradient, _ = value_and_gradients(loss, x, y)
    assert values.isnan().tolist() == gradient.isnan().flatten(1).any(1).tolist() == [False, True, False]
    assert_near(values[::2], loss(x[::2], y[::2]))


def test_a_solution_has_the_value_and_the_whole_clouds_plan(make_plain):
    x, y = clouds()
    found, loss = make_plain(debias="split").solve(x, y), make_plain(debias="split")
    assert found.value == loss(x, y) and not loss.state_dict()
    assert_near(found.plan.to_dense(), make_plain(debias=False).solve(x, y).plan.to_dense(), 0)


def test_errors(make_plain):
    (x, y), loss = clouds(), make_plain(debias="split")
    with pytest.raises(ValueError, match=r"y must have at least 2 points .* got 1"):
        loss(x, y[:1])
    with pytest.raises(ValueError, match=r"x must have at least 2 points of positive weight .* got 1"):
        loss(x, y, torch.arange(30) == 3)
    with pytest.raises(ValueError, match="b must be non-negative"):
        loss(x, y, None, weights(25) - 0.03)
    with pytest.raises(ValueError, match="debias must be True or False, or 'split', got 'halves'"):
        make_plain(debias="halves")
    with pytest.raises(ValueError, match="init must be the name of a start with debias='split'"):
        functional.low_rank_ot_loss(x, y, debias="split", init=LowRankOTLoss().solve(x, y))
    with pytest.raises(ValueError, match="SinkhornLoss takes that"):
        SamplesLoss(debias="split")


def test_a_negative_weight_gives_nan_where_it_cannot_raise():
    a = weights(30).index_fill(0, torch.tensor(4), -0.01)
    assert SinkhornLoss(debias="split", tol=None)(*clouds(30, 30), a).isnan()
