"""`moments=2` against the closed form between Gaussians, and against autograd at the frozen plan."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_matches_finite_differences, assert_near, clouds, normal, value_and_gradients, weights
from torch.nn.functional import normalize

from torch_lot import LowRankOTLoss, SamplesLoss, functional
from torch_lot.gaussians import tuning
from torch_lot.gaussians.bures import overlap

DOUBLE = {"dtype": torch.float64}


def gaussian(rank=4, **options):
    return LowRankOTLoss(rank, moments=2, **options)


def skewed(n=200, m=170, d=3, **where):
    x, y = clouds(n, m, d, **where)
    where = {"device": x.device, "dtype": x.dtype}
    return x @ normal(d, d, seed=8, **where), (y + 0.3 * y**2) @ normal(d, d, seed=9, **where)


def mixture_distance(x, y, q, r, g):
    """sum_k g_k W2^2, from the nuclear norm of the centred points' inner products."""
    total = 0
    for mass, *columns in zip(g, q.T, r.T, strict=True):
        u, v = (column / column.sum() for column in columns)
        left, right = (x - u @ x) * u.sqrt()[:, None], (y - v @ y) * v.sqrt()[:, None]
        singular = torch.linalg.svdvals(left @ right.T)
        overlap = singular[singular > 1e-12 * singular[0]].sum()  # the gradient of one that is 0 is arbitrary
        total = total + mass * (
            (u @ x - v @ y).square().sum() + left.square().sum() + right.square().sum() - 2 * overlap
        )
    return total


def factors(plan):
    return [part.double().cpu() for part in (plan.q, plan.r, plan.g)]


@pytest.mark.parametrize("d", [1, 2, 7, 100])
def test_rank_one_is_the_closed_form(backend, device, d):
    x, y = skewed(d=d, device=device)
    a, b = (side.double().cpu().T.cov(correction=0).view(d, d) for side in (x, y))
    overlap = torch.linalg.eigvals(a @ b).real.clamp(min=0).sqrt().sum()
    wanted = (x.mean(0) - y.mean(0)).square().sum().cpu() + a.trace() + b.trace() - 2 * overlap
    assert_near(gaussian(1, backend=backend)(x, y), wanted, 1e-5)


@pytest.mark.parametrize(("n", "d"), [(400, 150), (120, 200), (30, 300), (20, 4096)])
def test_rank_one_is_the_frechet_distance_of_wide_points(plain_backend, device, n, d):
    """With more points than dimensions, with fewer on each side, and with fewer in all."""
    x, y = (side.cumsum(1).relu() for side in clouds(n, n + 7, d))
    shares = [torch.ones(len(side), 1, **DOUBLE) for side in (x, y)]
    found = value_and_gradients(gaussian(1, backend=plain_backend), x.to(device), y.to(device))
    wanted = value_and_gradients(lambda x, y: mixture_distance(x, y, *shares, [1]), x.double(), y.double())
    assert_near(found[0], wanted[0], 1e-5)
    assert_near(found[1], wanted[1], 1e-3)  # the smaller cloud has a direction for each of its points
    assert found[2].norm() < 2 * wanted[2].norm()


@pytest.mark.parametrize("options", [{"cost": "cosine"}, {"epsilon": 0.5}, {"rho": 30.0}, {"tol": None}, {}], ids=str)
@pytest.mark.parametrize("is_streamed", [False, True])
def test_value_and_gradients_at_the_frozen_plan(backend, device, options, is_streamed, request):
    if is_streamed:
        request.getfixturevalue("streamed")
    (x, y), a = skewed(device=device, **DOUBLE), weights(200, device=device, **DOUBLE)
    loss = gaussian(backend=backend, **options)
    q, r, g = factors(loss.solve(x, y, a).plan)
    assert_near(g, LowRankOTLoss(4, backend=backend, **options).solve(x, y, a).plan.g, 1e-12)

    def frozen(x, y):
        if options.get("cost") == "cosine":
            return mixture_distance(normalize(x), normalize(y), q, r, g) / 2
        pairs = (q.sum(1), a.cpu()), (r.sum(1), 1 / len(y))
        penalty = sum((mass * (mass / wanted).log() - mass + wanted).sum() for mass, wanted in pairs)
        return mixture_distance(x, y, q, r, g) + options.get("rho", 0) * penalty

    found = value_and_gradients(lambda x, y: loss(x, y, a), x, y)
    for ours, wanted in zip(found, value_and_gradients(frozen, x.cpu(), y.cpu()), strict=True):
        assert_near(ours, wanted, 1e-5)


@pytest.mark.parametrize("options", [{}, {"cost": "cosine"}, {"epsilon": 0.5}], ids=str)
def test_rank_one_matches_finite_differences(plain_backend, device, options):
    where = {"device": device, **DOUBLE}
    inputs = *skewed(30, 25, **where), 3 * weights(30, **where), weights(25, seed=1, **where)
    assert_matches_finite_differences(gaussian(1, backend=plain_backend, **options), *inputs, tolerance=1e-5)


@pytest.mark.parametrize("d", [3, tuning.WHOLE_DIMENSION + 9])
def test_weights_gradient_at_the_frozen_plan(plain_backend, device, d):
    """Along changes of the weights that leave each component its mass, so that the same shares are still a plan."""
    x, y = (side @ torch.linalg.qr(normal(d, 3, **DOUBLE))[0].T for side in skewed(**DOUBLE))
    a, loss = weights(200, **DOUBLE), gaussian(backend=plain_backend)
    q, r, g = factors(loss.solve(x.to(device), y.to(device), a.to(device)).plan)
    shares = q / a[:, None]
    found = value_and_gradients(loss, x.to(device), y.to(device), a.to(device))[3].cpu()
    wanted = value_and_gradients(lambda a: mixture_distance(x, y, a[:, None] * shares, r, g), a)[1]
    basis = torch.linalg.qr(shares)[0]
    assert_near(*(each - basis @ (basis.T @ each) for each in (found, wanted)), 2e-3)


def test_weights_gradient_sees_mass_that_crosses_between_components(plain_backend):
    """On a line, the exact gradient is the integral of 2 (x - T(x)). Here T(x) = x + 1."""
    x = torch.linspace(0, 4, 400, **DOUBLE)[:, None]
    gradient = value_and_gradients(gaussian(8, backend=plain_backend), x, x + 1, torch.ones(400, **DOUBLE) / 400)[3]
    assert_near(gradient, -2 * (x[:, 0] - 2), 0.03)


def test_a_large_rho_is_the_balanced_loss(plain_backend):
    inputs = *skewed(30, 25, **DOUBLE), weights(30, **DOUBLE)
    balanced, relaxed = (
        value_and_gradients(gaussian(1, rho=rho, backend=plain_backend), *inputs) for rho in (None, 1e6)
    )
    assert_near(relaxed[0], balanced[0])
    assert_near(relaxed[1], balanced[1])
    assert_near(relaxed[3] - inputs[2] @ relaxed[3], balanced[3])


def test_rho_drops_an_outlier(plain_backend):
    x, y = clouds(300, 300)
    loss = gaussian(rho=10.0, backend=plain_backend)
    assert_near(loss(torch.cat([x, x[:1] + 1e3]), y), loss(x, y), 0.15)


def test_an_empty_bin_has_its_one_sided_derivative(plain_backend):
    (x, y), a = skewed(2000, 25, **DOUBLE), weights(2000, **DOUBLE)
    a[0], loss = 0, gaussian(1, backend=plain_backend)
    value, *_, gradient = value_and_gradients(loss, x, y, a)
    assert_near(gradient[0], (loss(x, y, a + 1e-7 * (a == 0)) - value) / 1e-7, 0.05)


@pytest.mark.parametrize(("n", "d", "rank"), [(7, 2, 3), (40, 60, 4), (500, 2, 32), (5000, 10, 32), (300, 784, 8)])
@pytest.mark.parametrize("cost", ["sqeuclidean", "cosine"])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_equal_clouds_give_zero(plain_backend, device, n, d, rank, cost, is_shuffled):
    x = normal(n, d, device=device)
    y = x.flip(0) if is_shuffled else x
    value, gradient, _ = value_and_gradients(gaussian(rank, cost=cost, backend=plain_backend), x, y)
    plain = value_and_gradients(LowRankOTLoss(rank, cost=cost, debias=False, backend=plain_backend), x, y)
    assert 0 <= value <= 1e-5 * plain[0] + 1e-6
    assert gradient.norm() <= 1e-2 * plain[1].norm()


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.integers(1, 60), st.integers(1, 60), st.sampled_from([1, 2, 5, 70, 150]), st.integers(1, 9), st.integers(-20, 20)
)
def test_bounds_scale_and_translation(n, m, d, rank, power):
    x, y = clouds(n, m, d, seed=rank, **DOUBLE)
    solution, scale = gaussian(rank).solve(x, y), 2.0**power
    assert (x.mean(0) - y.mean(0)).square().sum() * (1 - 1e-5) <= solution.value <= solution.transport_cost * (1 + 1e-5)
    assert solution.value == gaussian(rank, debias=False)(x, y)
    assert_near(gaussian(rank)(scale * (x + 64), scale * (y + 64)), scale**2 * solution.value, 1e-4)
    moved = solution.value + (x.mean(0) - y.mean(0) - 8).square().sum() - (x.mean(0) - y.mean(0)).square().sum()
    assert_near(gaussian(rank)(x, y + 8), moved, 1e-4)


DEGENERATE = {
    "fewer points than dimensions": lambda x: x[:5],
    "repeated points": lambda x: x[:3].repeat(30, 1),
    "constant feature": lambda x: x.index_fill(1, torch.tensor([0, 3], device=x.device), 7.0),
    "collapsed": lambda x: x[:1].expand(90, -1),
    "zeros": torch.zeros_like,
    "one point": lambda x: x[:1],
    "nearly collapsed": lambda x: 1e-20 * x,
    "on a line": lambda x: x[:, :1] * x[:1] + 100,
}


@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("d", [12, 200])
def test_degenerate_clouds_have_bounded_gradients(plain_backend, device, case, d):
    x, y = clouds(90, 80, d, device=device)
    x, loss = DEGENERATE[case](x), gaussian(backend=plain_backend)
    for pair in (x, y), (y, x), (x, x):
        value, *gradients = value_and_gradients(loss, *pair)
        # A gradient is twice the mass times a displacement, whose mean square is at most the value.
        for gradient in gradients:
            assert len(gradient) * gradient.square().sum() <= 4.1 * value + 1e-6 * (1 + x.square().sum(1).max())
        assert loss.solve(*pair).plan.map(pair[0]).abs().max() <= 3 * pair[1].abs().max() + 1e-3


def test_batches_padding_and_a_bad_item(backend, device):
    x, y = skewed(60, 50, batch=(3,), device=device)
    mask = torch.arange(60, device=device) < torch.tensor([[60], [31], [60]], device=device)
    x[1, 31:], x[2, 0] = torch.nan, torch.inf
    loss = gaussian(3, backend=backend, reduction="none")
    values, gradient, _ = value_and_gradients(lambda x, y: loss(x, y, mask), x, y)
    for item, size in (0, 60), (1, 31):
        value, wanted, _ = value_and_gradients(loss, x[item, :size], y[item])
        assert_near(values[item], value)
        assert_near(gradient[item, :size], wanted, 1e-2)
    assert not gradient[1, 31:].any()
    assert values[2].isnan()


def test_high_dimension_is_a_lower_bound_and_exact_in_few_directions(plain_backend, device):
    d = 300
    x, y = clouds(400, 380, d, device=device)
    loss, decay = gaussian(3, backend=plain_backend), 0.97 ** torch.arange(d, device=device)
    turn = torch.linalg.qr(normal(d, d))[0].to(device)
    for scales, least in (decay * (decay > decay[40]), 1 - 1e-4), (decay, 0.9), (1, 0.2):
        pair = [(side * scales) @ turn for side in (x, y)]
        solution = loss.solve(*pair)
        exact = mixture_distance(*(side.double().cpu() for side in pair), *factors(solution.plan))
        assert least * exact <= solution.value.cpu() <= (1 + 1e-4) * exact


def test_high_dimension_matches_finite_differences_in_frozen_directions(plain_backend, monkeypatch):
    basis = torch.linalg.qr(normal(150, 20, **DOUBLE))[0]
    monkeypatch.setattr("torch_lot.gaussians.value.head_directions", lambda *_: basis)
    inputs = *clouds(60, 50, 150, **DOUBLE), weights(60, **DOUBLE)
    assert_matches_finite_differences(gaussian(1, backend=plain_backend), *inputs, tolerance=1e-5)


def test_every_entry_point_and_the_callers_state():
    (x, y), state = skewed(d=150), torch.get_rng_state()
    wanted = gaussian()(x, y)
    assert functional.low_rank_ot_loss(x, y, rank=4, moments=2) == wanted
    assert SamplesLoss("lowrank", rank=4, moments=2)(x, y) == wanted / 2
    assert torch.equal(torch.func.grad(gaussian())(x, y), value_and_gradients(gaussian(), x, y)[1])
    with torch.autocast("cpu"):
        assert gaussian()(x, y) == wanted
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moments": 3}, "moments must be 1 or 2, got 3"),
        ({"moments": 0}, "moments must be .* got 0"),
        ({"moments": 2, "cost": "euclidean"}, "cost must be 'sqeuclidean' or 'cosine' with moments=2, got 'euclidean'"),
        ({"moments": 2, "cost": torch.cdist, "cost_rank": 5}, "with moments=2"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        LowRankOTLoss(**options)


@pytest.mark.parametrize("power", [0, 1, 2])
@pytest.mark.parametrize(("d", "n"), [(1, 9), (64, 500), (64, 32), (150, 400)])
def test_the_gaussian_map_in_float32(device, power, d, n):
    """Against matrix roots in float64, on flat and steep spectra, and with fewer points than dimensions."""
    points = normal(2, 3, n, d, dtype=torch.float64) * torch.arange(1, d + 1) ** (-power / 2)
    scatters = points.mT @ points / n
    scatters += 1e-4 * scatters.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None] * torch.eye(d)

    def raised(matrices, exponent):
        values, vectors = torch.linalg.eigh(matrices)
        return vectors * values[..., None, :] ** exponent @ vectors.mT

    root, inverse = raised(scatters[0], 0.5), raised(scatters[0], -0.5)
    middle = raised(root @ scatters[1] @ root, 0.5)
    found = overlap(1e6 * scatters.float().to(device))
    assert_near(found.value, 1e6 * middle.diagonal(dim1=-2, dim2=-1).sum(-1), 1e-4)
    assert_near(points[0] @ found.slopes[0].cpu().double(), points[0] @ inverse @ middle @ inverse, 2e-3)


def swapped_widths(n, d, **where):
    turn, widths = torch.linalg.qr(normal(d, d, **where))[0], torch.tensor([0.2, 1]).repeat(d // 2)
    return (normal(n, d, seed=seed, **where) * widths.roll(seed).to(turn) @ turn for seed in (1, 2))


@pytest.mark.parametrize("d", [16, 256, 512])
def test_a_difference_in_shape_is_seen_in_any_direction(device, d):
    assert 0.95 < LowRankOTLoss(8, moments=2)(*swapped_widths(3000, d, device=device)) / (0.8**2 * d) < 1.15


@pytest.mark.parametrize("n", [60, 400])
def test_the_gradient_of_wide_components_is_the_values(monkeypatch, n):
    """Two far clusters, so that the plan stays; and in directions that do."""
    basis = torch.eye(140, 64, **DOUBLE)
    monkeypatch.setattr("torch_lot.gaussians.mixture._leading_directions", lambda *_: basis)
    x, y = (each + 9 * (torch.arange(n) % 2)[:, None] for each in swapped_widths(n, 140, **DOUBLE))
    assert_matches_finite_differences(LowRankOTLoss(2, moments=2), x, y, tolerance=0.01)


@pytest.mark.parametrize("order", [1, -1])
def test_fid_works_in_the_span_of_the_smaller_cloud(order):
    x, y = [normal(20, 300), 2 * normal(500, 300, seed=1)][::order]

    def by_svd(x, y):
        u, v = ((z - z.mean(0)) / len(z) ** 0.5 for z in (x, y))
        spreads = u.square().sum() + v.square().sum()
        return (x.mean(0) - y.mean(0)).square().sum() + spreads - 2 * torch.linalg.svdvals(u @ v.T)[:19].sum()

    found = value_and_gradients(LowRankOTLoss(1, moments=2), x, y)
    for result, wanted in zip(found, value_and_gradients(by_svd, x.double(), y.double()), strict=True):
        assert_near(result, wanted)
