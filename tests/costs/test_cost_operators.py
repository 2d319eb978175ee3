"""One conformance suite: every operator against its own dense matrix, in value and gradient."""

import pytest
import torch
from support import KEOPS, assert_near, clouds, normal, squared_distances, value_and_gradients, weights

from torch_lot._backends.choice import choose
from torch_lot.costs import DenseCost, FactoredCost, LazyCost, PNorm
from torch_lot.costs.ground import operator_between, resolve
from torch_lot.costs.passes import centred, factor_cost, product
from torch_lot.costs.sketch import lr_distance
from torch_lot.sinkhorn.gibbs import Gibbs, gibbs_cost, gibbs_product, log_sums


def uphill(x, y):
    """An asymmetric cost."""
    return (y[..., None, :, :] - x[..., :, None, :]).exp().sum(-1)


def named(cost):
    return lambda x, y: operator_between(resolve(cost), x, y)


def norm(p, power=1):
    return lambda x, y: torch.linalg.vector_norm(x[..., :, None, :] - y[..., None, :, :], p, dim=-1) ** power


def cosine(x, y):
    return 1 - torch.cosine_similarity(x[..., :, None, :], y[..., None, :, :], dim=-1)


def sketched(x, y):
    """At this rank the sketch of a squared distance is exact, wherever the points move."""
    even = [torch.ones_like(cloud[..., 0]) for cloud in (x, y)]
    return lr_distance(squared_distances, x, y, *even, rank=5, seed=0).between(x, y)


OPERATORS = {
    "dense": (lambda x, y: DenseCost(uphill(x, y)), uphill),
    "factored": (FactoredCost, lambda x, y: x @ y.mT),
    "lazy": (lambda x, y: LazyCost(uphill, x, y), uphill),
    "squared": (named("sqeuclidean"), squared_distances),
    "cosine": (named("cosine"), cosine),
    "euclidean": (named("euclidean"), norm(2)),
    "manhattan": (named(PNorm(1)), norm(1)),
    "maximum": (named(PNorm(torch.inf)), norm(torch.inf)),
    "power": (named(PNorm(3, power=1.5)), norm(3, 1.5)),
    "sketch": (sketched, squared_distances),
}
CASES = [
    *((name, "torch") for name in OPERATORS),
    *(pytest.param((name, "keops"), marks=KEOPS) for name in ("factored", "euclidean")),
]


@pytest.fixture(params=CASES, ids="-".join)
def case(request):
    return request.param


@pytest.fixture
def chosen(case, device):
    return choose(case[1], (), device)


@pytest.fixture
def check(case, device, streamed):
    """Compares `on_operator(operator)` with `on_matrix(matrix)`, for a batch of 3 against one y."""
    build, reference = OPERATORS[case[0]]
    x, y = normal(3, 23, 2, device=device), normal(101, 2, seed=1, device=device)

    def compare(on_operator, on_matrix, differentiable=True):
        def found(x, y):
            return on_operator(build(x, y.expand(3, -1, -1)))

        def wanted(x, y):
            return on_matrix(reference(x, y))

        assert_near(found(x, y), wanted(x, y), 1e-4)
        if differentiable:
            probe = normal(*wanted(x, y).shape, seed=9, device=device)
            results = (
                value_and_gradients(lambda x, y, side=side: side(x, y) * probe, x, y)[1:] for side in (found, wanted)
            )
            for gradient, truth in zip(*results, strict=True):
                assert_near(gradient, truth, 1e-3)

    return compare


@pytest.fixture
def gibbs(device):
    f, g, u, v = (normal(3, size, seed=seed, device=device) for seed, size in enumerate((23, 101, 23, 101)))
    return Gibbs(f, g, u - 5, v, torch.tensor([[1.0], [2.0], [3.0]], device=device))


def logits(gibbs, matrix):
    f, g, u, v, epsilon = gibbs
    return (f[..., None] + g[..., None, :] - matrix.detach()) / epsilon[..., None] + u[..., None] + v[..., None, :]


def test_entries_and_transpose(check):
    check(lambda cost: cost.to_dense(), lambda matrix: matrix)
    check(lambda cost: cost.T.to_dense(), lambda matrix: matrix.mT)


def test_products(check, chosen, device):
    right, left = normal(3, 101, 19, device=device), normal(3, 23, 1, device=device)
    check(lambda cost: cost @ right, lambda matrix: matrix @ right)
    check(lambda cost: cost.T @ left, lambda matrix: matrix.mT @ left)
    check(
        lambda cost: product(cost, right.mT, backend=chosen), lambda matrix: (matrix @ right).mT, differentiable=False
    )


def test_factor_cost(check, chosen, device):
    left, right = normal(3, 5, 23, device=device), normal(3, 5, 101, device=device)
    check(
        lambda cost: factor_cost(cost, left, right, backend=chosen),
        lambda matrix: (matrix * (left.mT @ right)).sum((1, 2)),
    )


def test_sub_blocks(check, device):
    rows, columns = torch.tensor([4, 0, 4], device=device), torch.tensor([100, 7], device=device)
    check(
        lambda cost: cost.take(rows.expand(3, -1), columns.expand(3, -1)).to_dense(),
        lambda matrix: matrix[:, rows][..., columns],
    )


def test_centring(check, chosen, device):
    a, b = weights(3, 23, device=device), weights(3, 101, device=device)

    def joined(cost):
        rest, row, column, _ = centred(cost, a, b, chosen)
        assert_near(rest @ b[..., None], 0, 1e-4, scale=1)
        assert_near(rest.T @ a[..., None], 0, 1e-4, scale=1)
        return rest.to_dense() + row[..., None] + column[..., None, :]

    check(joined, lambda matrix: matrix, differentiable=False)


def test_log_sum_exp(check, chosen, gibbs):
    check(
        lambda cost: log_sums(cost, gibbs, backend=chosen),
        lambda matrix: logits(gibbs, matrix).logsumexp(-1),
        differentiable=False,
    )


def test_gibbs_product(check, chosen, gibbs, device):
    v = normal(101, 3, device=device)
    check(
        lambda cost: gibbs_product(cost, gibbs, v, backend=chosen),
        lambda matrix: logits(gibbs, matrix).exp() @ v,
        differentiable=False,
    )


def test_gibbs_cost(check, chosen, gibbs):
    mass = weights(3, 23, device=gibbs.f.device)
    check(
        lambda cost: gibbs_cost(cost, gibbs, mass, backend=chosen),
        lambda matrix: (mass[..., None] * logits(gibbs, matrix).exp() * matrix).sum((1, 2)),
    )


def test_wide_euclidean_distances_are_exact_near_zero(device):
    x, y = clouds(20, 20, 30, device=device)
    x, y = x + 100, torch.cat([x[:10] + 1e-3 * y[:10], y[10:]]) + 100
    torch.testing.assert_close(PNorm(2)(x, y), norm(2)(x, y), rtol=1e-4, atol=1e-6)


def test_a_lazy_cost_is_never_evaluated_whole(make_plain, device, streamed, monkeypatch):
    monkeypatch.setattr("torch_lot._runtime.tuning.CPU_TILE", 2**16)
    monkeypatch.setattr("torch_lot._runtime.tuning.ACCELERATOR_TILE", 2**16)
    sizes = []

    def cost(x, y):
        sizes.append(x.shape[-2] * y.shape[-2])
        return torch.cdist(x, y)

    value_and_gradients(make_plain(rank=4, epsilon=0.5, cost=cost), *clouds(700, 600, device=device))
    assert max(sizes) <= 320**2
