"""`align`, against planted partners."""

import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_near, normal
from test_properties import quick

from torch_lot import ConvergenceWarning, align


def turned(x, width, seed=1):
    return x @ torch.linalg.qr(normal(width, x.shape[1], seed=seed, dtype=x.dtype))[0].T


def two_models(n, seed=0):
    """Skewed items, seen with noise and with unlike stretches, so that the two views' principal axes differ."""
    items = normal(n, 24, seed=seed).mul(0.6).exp() * torch.linspace(1, 0.5, 24)
    stretches = (turned(items, 24, seed + k) * (1 + 0.15 * normal(24, seed=seed + k)) for k in (2, 3))
    x, y = (turned(z, d, d) + 0.04 * normal(n, d, seed=d) for z, d in zip(stretches, (48, 70), strict=True))
    return x, 30 * y - 7


def share_right(found, order):
    return float((order[found.partners.cpu()] == torch.arange(len(found.partners))).float().mean())


@settings(quick, max_examples=8)
@given(st.integers(2, 150), st.integers(1, 9), st.integers(0, 40), st.floats(-15, 15), st.integers(0, 999))
def test_a_turned_copy_at_any_scale(n, d, more, exponent, seed):
    x, order = normal(n + d + 3, d, seed=seed, dtype=torch.float64), normal(n + d + 3, seed=seed + 1).argsort()

    def image(z):
        return 10**exponent * (turned(z, d + more, seed) + 5)

    found, unseen = align(x, image(x)[order]), normal(2, 7, d, seed=seed + 2, dtype=torch.float64)
    assert share_right(found, order) == 1 and found.agreement == 1
    assert_near(found.map(unseen), image(unseen.flatten(0, 1)).view(2, 7, -1), 1e-6)


@pytest.mark.parametrize(("n", "d"), [(40, 300), (3000, 6)])
def test_a_copy_with_few_points_or_many(device, n, d):
    x, order = normal(n, d), normal(n, seed=1).argsort()
    x[0, 0] = 999999
    found = align(x.to(device), turned(x, d + 2)[order].to(device))
    assert found.partners.device == device and found.map(x.to(device)).device == device
    assert share_right(found, order) == 1


@pytest.mark.parametrize("seed", range(2))
def test_two_models(seed):
    (x, y), order, state = two_models(600, seed), normal(500, seed=9).argsort(), torch.get_rng_state()
    found = pickle.loads(pickle.dumps(align(x[:500], y[:500][order], seed=seed)))
    assert share_right(found, order) > 0.95
    assert (torch.cdist(found.map(x[500:]), y[500:]).argmin(1) == torch.arange(100)).float().mean() > 0.95
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(("n", "m"), [(400, 400), (330, 400), (400, 330)])
def test_known_pairs_are_kept_and_need_no_search(monkeypatch, n, m):
    monkeypatch.setattr("torch_lot.alignment.tuning.ATTEMPTS", ())
    x, y = two_models(400)
    found = align(x[:n], y[:m], known=([*range(15), 20], [*range(15), 21]))
    assert found.partners[20] == 21
    assert (found.partners[:330] == torch.arange(330)).float().mean() > 0.8
    assert len(found.partners.unique()) >= min(n, m) - (n > m)


@pytest.mark.parametrize("n", [60, 400])
def test_unrelated_spaces_give_a_warning(monkeypatch, n):
    monkeypatch.setattr("torch_lot.alignment.tuning.ATTEMPTS", [(0.5, [(12, 32, 1)])])
    with pytest.warns(ConvergenceWarning, match="no alignment.*known="):
        found = align(normal(n, 100), normal(n, 80, seed=1))
    assert sorted(found.partners.tolist()) == [*range(n)]


@pytest.mark.filterwarnings("ignore::torch_lot.ConvergenceWarning")
@pytest.mark.parametrize("x", [torch.ones(1, 3), torch.ones(9, 3), torch.eye(3).half(), torch.eye(3).long()])
def test_degenerate_clouds_give_finite_results(x):
    found = align(x, normal(5, 2))
    assert found.map(x).isfinite().all() and found.partners.shape == (len(x),)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x": torch.ones(2, 5, 3)}, ValueError, r"x must have shape \(points, dimension\)"),
        ({"y": torch.full((4, 2), torch.nan)}, ValueError, r"y must be finite, got NaN or infinity at \[0\]"),
        ({"known": 3}, TypeError, "known must be a pair"),
        ({"known": ([0, 1], [0])}, ValueError, "known must hold two lists of one length"),
        ({"known": ([0.5], [0])}, TypeError, r"known\[0\] must hold integers"),
        ({"known": ([0], [4])}, ValueError, r"known\[1\] must hold indices from 0 to 3, got 4"),
        ({"known": ([1, 1], [0, 2])}, ValueError, r"known\[0\] must name each point once, got 1"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        align(**{"x": normal(5, 3), "y": normal(4, 2)} | arguments)


def test_few_points_in_many_dimensions_need_no_square_matrix():
    x, order = turned(normal(40, 12), 100_000), normal(40, seed=1).argsort()
    found = align(x, 3 * x.flip(1)[order])
    assert share_right(found, order) == 1
    assert_near(found.map(x[:3]), 3 * x[:3].flip(1))
    assert len(pickle.dumps(found)) < 20 * 8 * x.numel()


def test_what_cannot_fit_is_refused_with_its_size():
    x = torch.zeros(1, 1).expand(10**6, 10**6)
    with pytest.raises(MemoryError, match=r"align on .* 80,000.0 GB.*principal components"):
        align(x, x)
