"""The low-rank kernels against the reference. In float64 they take the same steps, so they agree to rounding."""

import copy
import warnings
from importlib import import_module

import machines
import pytest
import torch
from support import assert_near, clouds, exact_cost, normal, squared_distances, value_and_gradients, weights

from torch_lot import ConvergenceWarning, LowRankOTLoss, solve_low_rank
from torch_lot._backends.gpu import status
from torch_lot.costs import FactoredCost

DOUBLE = {"dtype": torch.float64}
pytestmark = pytest.mark.usefixtures("unchecked")


def assert_agrees(place, tensors, tolerance=1e-7, **options):
    x, y, *given = tensors
    found, wanted = (
        value_and_gradients(
            lambda x, y, name=name, to=to: LowRankOTLoss(backend=name, **options)(x, y, *(w.to(to) for w in given)),
            x.to(to),
            y.to(to),
        )
        for name, to in (("triton", place), ("torch", "cpu"))
    )
    for ours, reference in zip(found, wanted, strict=True):
        assert_near(ours.cpu(), reference, tolerance)
    return found


def weighted(n, m, d, **options):
    return *clouds(n, m, d, **DOUBLE, **options), weights(n, **DOUBLE), weights(m, seed=5, **DOUBLE)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((70, 67, 3), {"rank": 5}),
        ((70, 67, 37), {"rank": 20, "cost": "cosine"}),
        ((70, 67, 3), {"rank": 20, "rho": 1.0}),
        ((70, 67, 3), {"rank": 20, "rho": (None, 2.0), "debias": False}),
        ((70, 67, 3), {"rank": 20, "tol": None, "max_iter": 4}),
        ((70, 6, 2), {"rank": 20}),
        ((90, 83, 3), {"rank": 33}),
        ((70, 67, 3), {"rank": 4, "moments": 2, "cost": "cosine", "rho": 1.0}),
    ],
    ids=str,
)
def test_a_whole_step(place, staged, shape, options):
    assert_agrees(place, weighted(*shape), **options)
    assert not staged


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3000, 2500, 5), {"rank": 100}),
        ((3000, 2500, 70), {"rank": 256}),
        ((70_000, 40_000, 10), {"rank": 10}),
        ((600, 500, 1000), {"rank": 32, "cost": "cosine", "rho": 0.5}),
    ],
    ids=str,
)
def test_large_problems_on_a_gpu(place, shape, options):
    if place.type != "cuda":
        pytest.skip("too slow for the interpreter")
    tensors = weighted(*shape)
    wide = assert_agrees(place, tensors, 1e-5, **options)[0]
    loss, narrow = LowRankOTLoss(**options), [each.to(place, torch.float32) for each in tensors]
    found, again = (value_and_gradients(lambda x, y: loss(x, y, *narrow[2:]), *narrow[:2]) for _ in range(2))
    assert_near(found[0], wide, 5e-3)
    assert all(map(torch.equal, found, again))


def test_more_items_than_a_gpu_has_processors(place):
    if place.type != "cuda":
        pytest.skip("too slow for the interpreter")
    x, y = clouds(70, 67, 3, batch=(300,), **DOUBLE)
    y[::2] = y[::2, :1]  # so that those self terms start afresh
    assert_agrees(place, (x, y), 1e-5, rank=4, reduction="none")


def test_a_subsample_and_several_chunks(place, monkeypatch):
    for name, value in dict(ANNEALING_POINTS=70, POINTS_PER_COMPONENT=(1, 1), KERNEL_SHARES=32 * 64).items():
        monkeypatch.setattr(f"torch_lot.low_rank.tuning.{name}", value)
    if place.type != "cuda":  # a compiled kernel keeps its constants
        monkeypatch.setattr("torch_lot.low_rank.tuning.START_POINTS", 48)
    assert_agrees(place, weighted(150, 100, 2), rank=3)


@pytest.mark.parametrize("options", [{"rank": 20}, {"rank": 20, "cost": "cosine", "rho": 1.0}], ids=str)
def test_a_team_gives_what_one_program_gives(request, place, monkeypatch, options):
    """With few distinct points, both self terms start afresh, in two smaller teams."""
    if request.config.getoption("--triton") == "interpreter":
        machines.run_side_by_side(monkeypatch, 4, import_module("torch_lot.low_rank.kernels.launch"), "_stage")
    monkeypatch.setattr("torch_lot._backends.gpu.tuning.NUMBERS_A_MEMBER", 1)
    x, y, a, b = weighted(140, 70, 3)
    if "rho" not in options:  # with it, two steps end where rounding broke the copies' ties, in the reference too
        x, y = x[torch.arange(140) % 11], y[torch.arange(70) % 13]
    (value, *_), (again, *_) = (
        assert_agrees(place, (x, y, a, b), 1e-5, tol=None, max_iter=2, **options) for _ in range(2)
    )
    assert value == again


def test_a_batch_in_rounds_with_padding_and_a_bad_item(place, monkeypatch):
    monkeypatch.setattr("torch_lot._backends.gpu.tuning.SCRATCH_BYTES", 1)
    x, y, a = normal(3, 70, 2), normal(66, 2, seed=1), torch.ones(3, 70)
    x[0, 66:], a[0, 66:], x[1, 3] = torch.nan, 0, torch.inf
    x = x.to(place).requires_grad_()
    values = LowRankOTLoss(20, backend="triton", reduction="none")(x, y.to(place), a.to(place))
    (gradient,) = torch.autograd.grad(values[0] + 2 * values[2], x, retain_graph=True)
    assert values[1].isnan() and not gradient[1].any() and not gradient[0, 66:].any()
    assert torch.autograd.grad(values.sum(), x)[0][1].isnan().all()
    for item, size, scale in (0, 66, 1), (2, 70, 2):
        value, wanted, _ = value_and_gradients(LowRankOTLoss(20, backend="torch"), x[item, :size].cpu(), y)
        assert_near(values[item].cpu(), value, 1e-4)
        assert_near(gradient[item, :size].cpu(), scale * wanted, 1e-3)


@pytest.mark.parametrize("scale", [1e-25, 1.0])
def test_what_float32_cannot_hold_is_solved_in_float64_on_the_device(place, staged, scale):
    centres = normal(3, 4).repeat(24, 1)
    x, y = (scale * (centres + 1e-4 * normal(72, 4, seed=seed)) for seed in (1, 2))
    found = value_and_gradients(LowRankOTLoss(3, backend="triton"), x.to(place), y.to(place))

    def truth(x, y):
        return (x - y).view(24, 3, 4).mean(0).square().sum() / 3

    value, *gradients = value_and_gradients(truth, x.double(), y.double())
    assert_near(found[0].cpu(), value.float(), 1e-4)
    for ours, wanted in zip(found[1:], gradients, strict=True):
        assert_near(ours.cpu().double(), wanted, 1e-4)
    assert not staged


def test_a_collapsed_cloud_and_equal_ones(place):
    y = (0.1 * normal(72, 6) + 10 * torch.eye(4, 6).repeat(18, 1)).to(place)
    within = squared_distances(y, y)
    loss, own = LowRankOTLoss(4, backend="triton"), sum(within[k::4, k::4].mean() for k in range(4)) / 4
    assert_near(loss(y.mean(0).expand_as(y), y), (within.mean() - own) / 2)
    assert_near(torch.cat([each.flatten() for each in value_and_gradients(loss, y, y.clone())]), 0, 1e-6, scale=1)


@pytest.mark.parametrize("limit", [0, 2**25])
def test_the_descent_alone_serves_plans_epsilon_and_a_warm_start(place, monkeypatch, limit):
    monkeypatch.setattr("torch_lot._runtime.tuning.DENSE_LIMIT", limit)
    x, y, a, b = weighted(70, 67, 3)

    def plans(backend, x, y, a, b):
        first = solve_low_rank(FactoredCost(x, y), a, b, rank=20, epsilon=0.05, backend=backend)
        second = solve_low_rank(FactoredCost(1.1 * x, y), a, b, rank=20, init=first, backend=backend)
        return [each.cpu() for found in (first, second) for each in (found.value, found.plan.to_dense())]

    found = plans("triton", *(each.to(place) for each in (x, y, a, b)))
    for ours, reference in zip(found, plans("torch", x, y, a, b), strict=True):
        assert_near(ours, reference, 1e-6)


def test_a_plan_has_the_value_of_the_loss_when_its_shares_are_cold(place):
    (x, y), loss = clouds(device=place), LowRankOTLoss(backend="triton", debias=False)
    assert_near(loss.solve(x, y).value, exact_cost(squared_distances(x, y)), 2e-6)


def test_weights_of_different_types(place):
    x, y, a, b = weighted(70, 67, 2)
    loss, x, y = LowRankOTLoss(20, backend="triton", debias=False), x.float().to(place), y.float().to(place)
    assert_near(loss(x, y, 1e-60 * a.to(place), b.float().to(place)), loss(x, y, a.float().to(place), b.to(place)))


def test_derivatives_that_are_batched_or_of_second_order(place):
    x, y = clouds(70, 67, 2, **DOUBLE)

    def derivatives(backend, x, y):
        value = LowRankOTLoss(20, backend=backend)(x.requires_grad_(), y)
        scales = torch.tensor([1.0, -2.0], device=x.device, **DOUBLE)
        (batched,) = torch.autograd.grad(value, x, scales, retain_graph=True, is_grads_batched=True)
        (first,) = torch.autograd.grad(value, x, create_graph=True)
        return batched.cpu(), torch.autograd.grad(first.square().sum(), x)[0].cpu()

    for ours, reference in zip(
        derivatives("triton", x.to(place), y.to(place)), derivatives("torch", x, y), strict=True
    ):
        assert_near(ours, reference, 1e-6)


FAULTS = {
    "a must be non-negative": ({}, (-1.0, 1.0), RuntimeWarning),
    "b must have a positive weight": ({}, (1.0, 0.0), RuntimeWarning),
    "did not converge": ({"max_iter": 2}, (1.0, 1.0), ConvergenceWarning),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_is_named_once_by_a_later_status(place, words):
    (options, given, category), (x, y) = FAULTS[words], clouds(70, 67, device=place)
    loss, (a, b) = (
        LowRankOTLoss(20, backend="triton", debias=False, **options),
        (torch.ones_like(z[:, 0]) for z in (x, y)),
    )
    a[0], b = given[0], given[1] * b
    (sound := copy.copy(loss)).max_iter = None
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        assert bool(loss(x, y, a, b).isnan()) == (category is RuntimeWarning)
        assert sound(x, y) > 0
    (warning,) = seen
    assert words in str(warning.message) and warning.category is category and warning.filename == __file__


def test_a_member_that_never_comes_is_reported(request, place, monkeypatch):
    if request.config.getoption("--triton") != "interpreter":
        pytest.skip("only the interpreter runs programs one after another")
    from torch_lot._backends.gpu import team

    monkeypatch.setattr("torch_lot._backends.gpu.launching.processors", lambda _: 2)
    monkeypatch.setattr(team, "SPINS", 3)
    with pytest.warns(RuntimeWarning, match="did not run at once"):
        assert LowRankOTLoss(20, backend="triton", tol=None, max_iter=1, debias=False)(*clouds(70, 67)).isnan()
    assert status.status_of("Low-rank OT", place).seen[status.BROKEN_TEAM]
