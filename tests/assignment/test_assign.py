"""`assign`, `EMDLoss` and `match` under any cost, against SciPy."""

import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from support import NATIVE, Mahalanobis, assert_matches_finite_differences, assert_near, clouds, normal
from test_properties import quick

from torch_lot import EMDLoss, assign, match
from torch_lot.costs import PNorm
from torch_lot.costs.ground import resolve

often = settings(quick, max_examples=40)
sizes, seeds = st.integers(1, 40), st.integers(0, 10**6)
KINDS = {
    "distinct": lambda costs: costs,
    "tied": lambda costs: costs.round(),
    "with sentinels": lambda costs: costs.where(costs < 0.5, 1e9),
    "with an offset": lambda costs: costs + 1e4,
    "integers": lambda costs: (1e8 * costs.double()).long(),
    "half": lambda costs: costs.bfloat16(),
}


@pytest.fixture(params=[pytest.param("native", marks=NATIVE), "torch"])
def on_host(request):
    return request.param


def least_total(costs):
    costs = costs.detach().cpu().double()
    return costs[linear_sum_assignment(costs)].sum()


def assert_is_best(found, costs, rows=None, columns=None):
    rows, columns = (
        torch.ones(size).bool() if mask is None else mask
        for mask, size in zip((rows, columns), costs.shape, strict=True)
    )
    found, is_matched = found.cpu(), found.cpu() >= 0
    assert len(found[is_matched].unique()) == is_matched.sum() == min(rows.sum(), columns.sum())
    assert rows[is_matched].all() and columns[found[is_matched]].all()
    total, least = costs[is_matched, found[is_matched]].double().sum(), least_total(costs[rows][:, columns])
    assert abs(total - least) <= 1e-13 * (1 + abs(least))


@pytest.mark.parametrize("kind", KINDS)
@often
@given(sizes, sizes, seeds, st.booleans())
def test_assign_is_as_cheap_as_scipy(on_host, device, kind, n, m, seed, is_square):
    m = n if is_square else m
    costs, rows, columns = KINDS[kind](normal(3, n, m, seed=seed)), normal(3, n, seed=1) > -1, normal(m, seed=2) > -1
    for found, own in zip(assign(costs.to(device), backend=on_host), costs, strict=True):
        assert_is_best(found, own)
    padded = costs.where(rows[..., None] & columns, torch.nan if costs.is_floating_point() else 0)
    found = assign(*(each.to(device) for each in (padded, rows, columns)), backend=on_host)
    assert found.device == device and found.dtype == torch.int64
    for item in range(3):
        assert_is_best(found[item], costs[item], rows[item], columns)


@pytest.mark.parametrize("shape", [(16, 300, 50), (64, 120, 120), (2, 40, 700)], ids=str)
def test_it_gives_scipys_own_pairs(device, shape):
    costs = normal(*shape)
    for found, own in zip(assign(costs.to(device)).cpu(), costs, strict=True):
        rows, columns = linear_sum_assignment(own)
        assert found[rows].tolist() == columns.tolist()


@pytest.mark.parametrize("kind", KINDS)
def test_a_large_square_matrix_is_exact_too(device, kind):
    costs = KINDS[kind](torch.cdist(*clouds(600, 600)) / 3)
    assert_is_best(assign(costs.to(device)), costs)


@often
@given(st.integers(1, 8), st.integers(1, 8), seeds)
def test_forbidden_pairs(on_host, n, m, seed):
    costs = normal(n, m, seed=seed).where(normal(n, m, seed=seed + 1) > 0, torch.inf)
    try:
        least_total(costs)
    except ValueError:
        with pytest.warns(RuntimeWarning, match="assign found no matching that avoids every forbidden pair$"):
            assert (assign(costs, backend=on_host) == -1).all()
    else:
        assert_is_best(assign(costs, backend=on_host), costs)


def test_bad_items_are_named_and_spoil_no_other(on_host):
    costs = normal(5, 6, 4)
    costs[1, 2, 3], costs[3, :, 0], costs[4, 0, 0] = torch.nan, torch.inf, -torch.inf
    with pytest.warns(RuntimeWarning) as caught:
        found = assign(costs, backend=on_host)
    assert [str(each.message).split("no matching")[1] for each in caught] == [
        ", since a cost is NaN or -inf, in batch item 1, 4",
        " that avoids every forbidden pair, in batch item 3",
    ]
    assert (found[[1, 3, 4]] == -1).all() and found[[0, 2]].equal(assign(costs[[0, 2]]))


@pytest.mark.parametrize("shape", [(2, 5, 0), (2, 0, 5), (0, 3, 3)], ids=str)
def test_nothing_to_match(device, shape):
    assert assign(torch.zeros(shape, device=device)).cpu().equal(torch.full(shape[:-1], -1))


def test_views_gradients_and_vmap():
    costs = normal(4, 9, 7).requires_grad_()
    wanted = assign(costs.detach().mT.contiguous())
    assert assign(costs.mT).equal(wanted) and torch.vmap(assign)(costs.mT).equal(wanted)
    assert assign(costs[0], columns=torch.ones(3, 7).bool()).equal(assign(costs[0]).expand(3, -1))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: assign([[1.0]]), TypeError, "cost must be a torch.Tensor"),
        (lambda: assign(torch.ones(3)), ValueError, r"cost must have shape \(..., n, m\)"),
        (lambda: assign(torch.ones(3, 2), torch.ones(3)), TypeError, "rows must be a boolean mask"),
        (lambda: assign(torch.ones(3, 2), columns=torch.ones(3).bool()), ValueError, r"columns must .* \(..., 2\)"),
        (lambda: assign(torch.ones(2, 3, 2), torch.ones(3, 3).bool()), ValueError, "must broadcast"),
        (lambda: assign(torch.ones(3, 2), backend="keops"), ValueError, "backend must be one of"),
        (lambda: EMDLoss()(*clouds(5, 6)), ValueError, "got 5 and 6. SinkhornLoss takes"),
        (lambda: EMDLoss(tol=-1), ValueError, "tol must be"),
        (lambda: EMDLoss("manhattan"), ValueError, "cost must be one of"),
        (lambda: EMDLoss()(*torch.zeros(2, 1, 1).expand(2, 10**7, 1)), MemoryError, "SinkhornLoss"),
        (lambda: match(*clouds(), cost=lambda x, y: torch.cdist(x, y) / 0), ValueError, "avoids every forbidden pair"),
        (lambda: match(*clouds(), cost=lambda x, y: (x @ y.mT).sqrt()), ValueError, "a cost is NaN"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


COSTS = ["euclidean", "sqeuclidean", "cosine", PNorm(1), PNorm(2, 0.5), lambda x, y: 0.1 - (x @ y.mT).tanh()]
PAIRS = {
    "apart": lambda x, y: (x, y),
    "near": lambda x, y: (x, x.flip(-2) + 1e-3 * y),
    "equal": lambda x, y: (x, x.flip(-2)),
    "repeated": lambda x, y: (x.round(), y.round()),
    "collapsed": lambda x, y: (0 * x, y),
    "tiny": lambda x, y: (1e-12 * x, 1e-12 * y),
    "with a shared outlier": lambda x, y: [side.index_fill(-2, torch.tensor(0), 1e7) for side in (x, y)],
}


@pytest.mark.parametrize("pair", PAIRS)
@settings(quick, max_examples=20)
@given(st.integers(1, 150), st.integers(1, 5), seeds, st.sampled_from(COSTS), st.sampled_from([0, 1e-3, 0.1]))
def test_emd_is_within_its_tolerance(device, pair, n, d, seed, cost, tol):
    x, y = PAIRS[pair](*clouds(n, n, d, batch=(2,), seed=seed))
    values = EMDLoss(cost, tol=tol, reduction="none")(x.to(device), y.to(device)).cpu()
    for value, costs in zip(values, resolve(cost)(x.double(), y.double()), strict=True):
        exact = least_total(costs) / n
        rounding = 1e-6 * (abs(exact) + (not isinstance(resolve(cost), PNorm)))
        assert -rounding <= value - exact <= tol * abs(exact) + rounding


def test_emd_beyond_a_thousand_points_and_in_runs(monkeypatch):
    x, y = clouds(1100, 1100, 3, batch=(3,))
    values = EMDLoss(reduction="none")(x, y)
    assert 0 <= values[0] / (least_total(torch.cdist(x[0], y[0])) / 1100) - 1 + 1e-6 <= 1e-3
    monkeypatch.setattr("torch_lot.assignment.tuning.MATRIX_ENTRIES", 2 * 1100**2)
    assert EMDLoss(reduction="none")(x, y).equal(values)


@pytest.mark.parametrize("cost", COSTS, ids=range(len(COSTS)))
def test_emds_gradients(on_host, cost):
    loss, (x, y) = EMDLoss(cost, tol=0, backend=on_host), clouds(40, 40, 3, batch=(2,), dtype=torch.float64)
    assert_matches_finite_differences(loss, x, y[0], tolerance=1e-6)
    assert torch.autograd.gradgradcheck(loss, (x[0, :4].requires_grad_(), y[0, :4].requires_grad_()))


def test_emd_of_equal_clouds_has_no_gradient(device):
    x = normal(30, 3, device=device).requires_grad_()
    (value := EMDLoss()(x, x.detach().flip(0))).backward()
    assert value == 0 and not x.grad.any()


def test_emd_learns_its_cost_and_is_stored():
    loss, (x, y) = EMDLoss(Mahalanobis(), tol=0), clouds(50, 50, dtype=torch.float64)
    (found,) = torch.autograd.grad(value := loss(x, y), loss.parameters())
    costs = loss.cost(x, y)
    assert_near(found, torch.autograd.grad(costs[linear_sum_assignment(costs.detach())].mean(), loss.cost.map)[0], 1e-9)
    assert pickle.loads(pickle.dumps(loss))(x, y) == value


def test_emd_under_transforms():
    loss, (x, y) = EMDLoss(), clouds(30, 30, batch=(3,))
    wanted = torch.autograd.grad(3 * loss(x.requires_grad_(), y), x)[0]
    assert_near(torch.vmap(torch.func.grad(loss))(x, y), wanted, 1e-6)
    assert_near(torch.autograd.grad(3 * torch.compile(loss, backend="eager")(x, y), x)[0], wanted, 1e-6)


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_emd_of_a_bad_item_is_nan(poison):
    x, y = clouds(20, 20, batch=(3,))
    x[1, 4, 0] = poison
    with pytest.warns(RuntimeWarning, match="EMDLoss found no matching.* batch item 1$"):
        values = EMDLoss(reduction="none")(x.requires_grad_(), y)
    assert values.isnan().tolist() == [False, True, False] and values[2] == EMDLoss()(x[2], y[2])
    # A gradient scaler looks for NaN in the gradients; an item that the caller leaves out must not spread it.
    assert torch.autograd.grad(values.sum(), x, retain_graph=True)[0][1].isnan().any()
    assert torch.autograd.grad(values[0] + values[2], x)[0].isfinite().all()


def least_with_slots(costs):
    """Each column is used floor(n / m) or ceil(n / m) times."""
    (n, m), costs = costs.shape, costs.double()
    if n <= m:
        return least_total(costs)
    return least_total(torch.cat([costs.repeat(1, n // m) - 1e3, costs], 1)) + 1e3 * (n // m * m)


def assert_uses_evenly(partners, m):
    uses = partners.bincount(minlength=m)
    assert len(partners) // m <= uses.min() <= uses.max() <= -(-len(partners) // m)


@often
@given(sizes, sizes, seeds, st.sampled_from(COSTS))
def test_match_takes_any_cost(device, n, m, seed, cost):
    x, y = clouds(n, m, 3, seed=seed, dtype=torch.float64)
    x[::5], y[::4] = 0, 0
    partners, costs = match(x.to(device), y.to(device), cost=cost).cpu(), resolve(cost)(x, y)
    assert_uses_evenly(partners, m)
    assert_near(costs[torch.arange(n), partners].sum(), least_with_slots(costs), 1e-9, scale=n)


def test_match_under_a_cost_with_labels_and_batches():
    (x, y), labels = clouds(30, 30, batch=(2,)), torch.arange(30) % 3
    for item, partners in enumerate(match(x, y, cost="euclidean", labels=(labels, labels))):
        costs = torch.cdist(x[item], y[item]).where(labels[:, None] == labels, torch.inf)
        assert partners.equal(assign(costs))


def across_widths(x, y):
    return torch.cdist(x, -y[..., :2]).where((x[..., :1] - y[..., None, :, 2]).abs() > 0.1, torch.inf)


@pytest.mark.parametrize(("n", "m"), [(900, 900), (900, 400), (700, 1000)])
@pytest.mark.parametrize(("cost", "width"), [("euclidean", 2), (across_widths, 3)])
def test_match_under_a_cost_too_large_to_store(monkeypatch, n, m, cost, width):
    monkeypatch.setattr("torch_lot.assignment.any_cost.DENSE_LIMIT", 0)
    x, y = normal(n, 2), 0.7 * normal(m, width, seed=1) + 0.5
    partners, costs = match(x, y, cost=cost), resolve(cost)(x, y)
    assert_uses_evenly(partners, m)
    assert costs[torch.arange(n), partners].sum() <= 1.02 * least_with_slots(costs)


def test_a_few_points_among_many_are_matched_exactly(monkeypatch):
    monkeypatch.setattr("torch_lot.assignment.any_cost.DENSE_LIMIT", 20**3)
    x, y = clouds(20, 3000)
    assert match(x / 50, y, cost=PNorm(1)).equal(assign(torch.cdist(x / 50, y, 1), backend="torch"))
