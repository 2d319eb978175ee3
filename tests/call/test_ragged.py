"""Padded and broadcast batches, which are solved in blocks, against a loop over their items."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_near, normal, value_and_gradients, weights
from test_properties import quick
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from torch_lot import LowRankOTLoss, SinkhornLoss
from torch_lot._call import batch, stages


@pytest.fixture
def solves(monkeypatch):
    """Makes small batches worth cutting, and lists the batch of each solve."""
    monkeypatch.setattr("torch_lot._call.tuning.BLOCK_OVERHEAD", 0.05)
    monkeypatch.setattr("torch_lot._call.batch.tile_entries", lambda device: 2**19)
    found, run = [], stages.run

    def listing(*arguments):
        found.append((outcome := run(*arguments)).value.shape)
        return outcome

    monkeypatch.setattr(stages, "run", listing)
    return found


def texts(*batch, length=24, d=16, seed=0, fill=torch.nan, **where):
    """Clouds with holes anywhere, and their weights."""
    is_real = normal(*batch, length, seed=seed + 50) > normal(*batch, 1, seed=seed + 60)
    is_real[..., 5:8] = True
    points = (normal(*batch, length, d, seed=seed) + seed / 3).where(is_real[..., None], fill)
    return points.to(**where), (weights(*batch, length, seed=seed) * is_real).to(**where)


def looped(loss, a, b):
    def values(x, y):
        batch = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
        x, y, left, right = (t.expand(*batch, *t.shape[-k:]) for t, k in ((x, 2), (y, 2), (a, 1), (b, 1)))
        items = ((x[k], y[k], left[k], right[k]) for k in itertools.product(*map(range, batch)))
        return torch.stack([loss(u[p > 0], v[q > 0], p[p > 0], q[q > 0]) for u, v, p, q in items]).view(batch)

    return values


def assert_as_looped(loss, x, y, a, b, solves, tolerance=3e-3):
    factors = 1 + weights(*torch.broadcast_shapes(a.shape[:-1], b.shape[:-1]), device=x.device)
    found = value_and_gradients(lambda x, y: loss(x, y, a, b) * factors, x, y)
    assert solves != [found[0].shape]
    for result, wanted in zip(
        found, value_and_gradients(lambda *z: looped(loss, a, b)(*z) * factors, x, y), strict=True
    ):
        assert_near(result, wanted, tolerance)


@pytest.mark.parametrize("batches", [((7,), (7,)), ((4, 1), (3,)), ((5,), ()), ((2, 1, 3), (2, 3))], ids=str)
@pytest.mark.parametrize(
    "options",
    [{}, {"epsilon": 2.0}, {"cost": "cosine", "debias": False}, {"cost": "euclidean", "epsilon": 0.2}, {"rho": 30.0}],
    ids=str,
)
@pytest.mark.parametrize("d", [2, 16])
def test_sinkhorn(solves, batches, options, d):
    (x, a), (y, b) = texts(*batches[0], d=d), texts(*batches[1], length=19, d=d, seed=1, fill=1e6)
    assert_as_looped(SinkhornLoss(reduction="none", **options), x, y, a, b, solves)


@pytest.mark.parametrize("make", [lambda **o: LowRankOTLoss(1, moments=2, **o), lambda **o: SinkhornLoss(0.5, **o)])
def test_on_any_device(solves, device, make):
    (x, a), (y, b) = texts(3, 1, d=8, device=device), texts(2, d=8, seed=1, device=device)
    assert_as_looped(make(reduction="none"), x, y, a, b, solves)


@pytest.mark.parametrize("epsilon", [None, 1.0])
@pytest.mark.parametrize("change", [lambda z: z + 3e3, lambda z: z + 1e4 * (torch.arange(24) == 6)[:, None]])
def test_what_a_matrix_would_round_away(solves, epsilon, change):
    (x, a), (y, b) = texts(3, 1), texts(4, seed=1)
    assert_as_looped(SinkhornLoss(epsilon, reduction="none"), change(x), change(y), a, b, solves, 0.01)


@pytest.mark.parametrize("epsilon", [None, 0.02])
def test_all_pairs_have_a_diagonal_of_zeros(solves, epsilon):
    x, a = texts(6)
    values = SinkhornLoss(epsilon, cost="cosine", reduction="none")(x[:, None], x, a[:, None], a)
    assert values.min() >= 0 and values.diagonal().max() < 1e-7
    assert_near(values, values.T)


def test_a_zero_vector_under_the_cosine_cost(solves):
    """It is at cost 1 from itself, so the self terms' diagonals are not 0."""
    (x, a), (y, b) = texts(7), texts(7, seed=1)
    x[:, 6] = 0
    loss = SinkhornLoss(0.05, cost="cosine", reduction="none")
    assert_near(loss(x, y, a, b), looped(loss, a, b)(x, y), 1e-4)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_callers_modes_and_types(solves, mode, dtype):
    (x, a), (y, b) = texts(3, 1, dtype=dtype), texts(4, seed=1, dtype=dtype)
    loss = SinkhornLoss(2.0, reduction="none")
    with mode():
        found = loss(x.requires_grad_(), y, a > 0, b)
    assert found.dtype == torch.float32
    assert_near(found, looped(loss, (a > 0).float(), b.float())(x.float(), y.float()))


def test_under_checkpointing(solves):
    (x, a), (y, b) = texts(3, 1), texts(4, seed=1)
    found = value_and_gradients(lambda x: checkpoint(SinkhornLoss(2.0), x, y, a, b, use_reentrant=False), x)
    assert_near(found[1], value_and_gradients(lambda x: SinkhornLoss(2.0)(x, y, a, b), x)[1], 1e-6)


def test_a_self_term_is_solved_once(solves):
    (x, a), (y, b) = texts(6, 1), texts(5, seed=1)
    SinkhornLoss(0.05, cost="cosine")(x, y, a, b)
    assert sum(shape.numel() for shape in solves) == 6 * 5 + 6 + 5


@pytest.mark.parametrize("epsilon", [None, 1.0])
def test_nan_stays_with_its_cloud(solves, epsilon):
    (x, a), (y, b) = texts(3, 1), texts(4, seed=1)
    loss, x[0, 0, 6, 0] = SinkhornLoss(epsilon, reduction="none"), torch.nan
    assert loss(x, y, a, b).isnan().all(1).tolist() == [True, False, False]
    found, wanted = (
        value_and_gradients(each, y) for each in (lambda y: loss(x, y, a, b)[1:], lambda y: loss(x[1:], y, a[1:], b))
    )
    assert_near(found[1], wanted[1], 3e-3)


def test_bad_weights_are_named(solves):
    (x, a), (y, b) = texts(5), texts(5, seed=1, fill=0.0)
    with pytest.raises(ValueError, match="b must be non-negative"):
        SinkhornLoss()(x, y, a, b - 1e-3)


@pytest.mark.parametrize("cost", ["sqeuclidean", "cosine"])
def test_second_derivatives(solves, cost):
    (x, a), (y, b) = texts(3, 1, fill=0.0, dtype=torch.float64), texts(2, seed=1, fill=0.0, dtype=torch.float64)
    loss, direction = SinkhornLoss(0.5, cost=cost, reduction="none", tol=1e-7), normal(*x.shape, dtype=x.dtype)
    found, wanted = (
        torch.autograd.functional.hvp(lambda x, each=each: each(x, y).square().sum(), x, direction)[1]
        for each in (lambda x, y: loss(x, y, a, b), looped(loss, a, b))
    )
    assert_near(found, wanted, 1e-4)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.untyped_storage().nbytes() // 4)
        return result


def test_no_cloud_is_copied_for_each_pair():
    (x, a), (y, b) = texts(30, 1, length=40, d=256), texts(30, length=40, d=256, seed=1)
    with LargestTensor() as largest:
        value_and_gradients(lambda x, y: SinkhornLoss(0.02, cost="cosine")(x, y, a, b), x, y)
    assert x.numel() <= largest.entries < 5 * x.numel()


@quick
@given(st.lists(st.tuples(st.integers(1, 99), st.integers(1, 99)), min_size=1), st.floats(0, 1e4), st.floats(1, 1e5))
def test_runs_have_each_item_once_and_are_bounded(sizes, overhead, most):
    rows, columns = zip(*sizes, strict=True)
    found = batch.size_groups(rows, columns, overhead, most)
    assert sorted(itertools.chain(*found)) == [*range(len(sizes))]
    assert all((len(run) - 1) * max(rows[k] for k in run) * max(columns[k] for k in run) <= most for run in found)
