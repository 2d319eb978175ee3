"""Low-rank Gromov-Wasserstein, against the four-index sum, finite differences, POT and planted alignments."""

import copy
import itertools

import numpy as np
import ot
import pytest
import torch
from scipy.sparse.csgraph import shortest_path
from support import (
    KEOPS,
    Mahalanobis,
    as_array,
    assert_matches_finite_differences,
    assert_near,
    normal,
    squared_distances,
    value_and_gradients,
    weights,
)

from torch_lot import ConvergenceWarning, LowRankGWLoss, functional, solve_low_rank_gw
from torch_lot.costs import ground
from torch_lot.costs.norms import PNorm
from torch_lot.costs.on_points import LazyCost
from torch_lot.costs.operators import DenseCost, FactoredCost

WIDE = {"dtype": torch.float64}


def spaces(n=12, m=10, *, batch=(), seed=0, **where):
    return normal(*batch, n, 2, seed=seed, **where), 0.8 * normal(*batch, m, 3, seed=seed + 50, **where) + 1


def four_index_sum(within_x, within_y, plan):
    differences = within_x.double()[:, None, :, None] - within_y.double()[None, :, None, :]
    return torch.einsum("ijkl,ij,kl->", differences.square(), plan.double(), plan.double())


def moved_copy(x, extra=0):
    """Shuffled, turned or mirrored, and shifted, in `extra` more dimensions; and the shuffle."""
    width, order = x.shape[1] + extra, normal(len(x), seed=8).argsort()
    turn = torch.linalg.qr(normal(width, width, seed=9, **WIDE))[0][: x.shape[1]]
    return (x[order].double() @ turn + 3).to(x.dtype), order


def one_way(x, y):
    return (x[..., :, None, :] - y[..., None, :, :]).relu().sum(-1)


@pytest.mark.parametrize("cost", ["sqeuclidean", ("cosine", PNorm(1)), one_way], ids=["squared", "pair", "asymmetric"])
@pytest.mark.parametrize("rho", [None, 3.0])
def test_the_value_is_the_four_index_sum(plain_backend, device, cost, rho):
    (x, y), (u, v) = spaces(device=device), (normal(n, 2, seed=n, device=device) for n in (12, 10))
    a, b = weights(12, device=device), weights(10, seed=1, device=device)
    loss = LowRankGWLoss(3, cost=cost, fused=0.7, rho=rho, debias=False, backend=plain_backend)
    solution = loss.solve(x, y, a, b, features=(u, v))
    plan, sides = solution.plan.to_dense(), cost if isinstance(cost, tuple) else (cost, cost)
    within = (ground.resolve(side)(cloud, cloud).cpu() for side, cloud in zip(sides, (x, y), strict=True))
    wanted = four_index_sum(*within, plan.cpu()) + 0.7 * (plan * squared_distances(u, v)).sum().cpu()
    assert (solution.value.dtype, plan.dtype, plan.device) == (x.dtype, x.dtype, x.device)
    assert_near(solution.transport_cost, wanted, 1e-5)
    for mass, given in (plan.sum(1), a), (plan.sum(0), b):
        if rho is None:
            assert_near(mass, given, 1e-4)
        else:
            wanted = wanted + rho * (torch.xlogy(mass, mass / given) - mass + given).sum().cpu()
    assert_near(solution.value, wanted, 1e-4)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_full_rank_is_no_worse_than_pot(seed, fused):
    x, y = spaces(20, 20, seed=seed, **WIDE)
    within, between = [squared_distances(side, side) for side in (x, y)], squared_distances(x, y[:, :2])
    found = solve_low_rank_gw(*map(DenseCost, within), rank=20, cost=DenseCost(between) if fused else None)
    arrays = [as_array(matrix) for matrix in within]
    if fused:
        theirs = 2 * ot.gromov.fused_gromov_wasserstein2(as_array(between), *arrays, alpha=0.5)
        polished = 2 * ot.gromov.fused_gromov_wasserstein2(as_array(between), *arrays, alpha=0.5, G0=_start(found))
    else:
        theirs, polished = (ot.gromov.gromov_wasserstein2(*arrays, G0=start) for start in (None, _start(found)))
    assert found.value <= 1.01 * theirs
    assert_near(found.value, polished, 1e-6)


def _start(solution):
    return as_array(solution.plan.to_dense())


@pytest.mark.parametrize("form", ["dense", "factored", "lazy", "streamed"])
def test_each_operator_gives_one_value(form, request):
    x, y = spaces(70, 60, **WIDE)
    wanted = LowRankGWLoss(4, debias=False).solve(x, y, features=(x, y[:, :2])).value
    if form == "streamed":
        request.getfixturevalue("streamed")

    def operator(left, right):
        if form == "factored":
            return FactoredCost(*ground.operator_between(PNorm(2, 2), left, right).factors(left, right))
        return (
            DenseCost(squared_distances(left, right)) if form == "dense" else LazyCost(squared_distances, left, right)
        )

    found = solve_low_rank_gw(operator(x, x), operator(y, y), cost=operator(x, y[:, :2]), rank=4)
    assert_near(found.value, wanted, 5e-3)


def grid():
    return torch.cartesian_prod(torch.arange(12.0), torch.arange(12.0))


def circle():
    angles = torch.arange(96) * 2 * torch.pi / 96
    return torch.stack([angles.cos(), angles.sin()], 1)


def whitened():
    """Its principal axes are all of one length."""
    x = normal(400, 4).exp()
    return 20 * torch.linalg.qr(x - x.mean(0))[0]


@pytest.mark.parametrize("cloud", [lambda: normal(1000, 10), whitened, grid, circle])
@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_a_moved_copy_gives_zero(cloud, cost):
    x = cloud()
    solution = LowRankGWLoss(8, cost=cost).solve(x, moved_copy(x, extra=1)[0])
    assert 0 <= solution.value <= 2e-3 * solution.transport_cost


def test_fresh_draws_of_a_shape_with_equal_axes_are_aligned():
    """Three arms of different widths, whitened, so that only their shapes tell the turn."""
    arms = torch.arange(1200) % 3
    angles = 2 * torch.pi / 3 * arms + torch.tensor([0.02, 0.15, 0.35])[arms] * normal(1200)
    x = (1 + normal(1200, 1, seed=1) / 5) * torch.stack([angles.cos(), angles.sin()], 1)
    x = torch.linalg.qr(x - x.mean(0))[0]
    y, order = moved_copy(x[600:], extra=2)
    carried = LowRankGWLoss(24, debias=False).solve(x[:600], y).plan.barycenter(torch.eye(3)[arms[600:][order]])
    assert (carried.argmax(1) == arms[:600]).float().mean() > 0.95


def test_a_graph_finds_its_relabelled_copy():
    points, order = normal(60, 3), normal(60, seed=1).argsort()
    distances = squared_distances(points, points)
    hops = torch.tensor(shortest_path((distances <= distances.kthvalue(7, keepdim=True)[0]).numpy(), directed=False))
    solution = solve_low_rank_gw(DenseCost(hops), DenseCost(hops[order][:, order]), rank=60)
    assert solution.value < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_the_debiased_value_is_not_negative(seed):
    options = [{}, {"cost": one_way}, {"rho": 2.0}, {"epsilon": 0.05}][seed]
    x, y = spaces(40, 30, seed=seed)
    assert LowRankGWLoss(5, **options)(x, y) > 0
    assert LowRankGWLoss(5, **options)(x, x + 0.02 * normal(40, 2, seed=9)) >= 0


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_scale_and_far_offsets(scale):
    x, y = ((64 * side).round() / 64 for side in spaces(50, 40))
    loss = LowRankGWLoss(4)
    assert_near(loss(scale * (x + 4096), scale * y).double() / scale**4, loss(x, y), 1e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"debias": False}, {"cost": ("euclidean", "cosine")}, {"cost": one_way}, {"rho": 5.0}, {"epsilon": 0.1}],
    ids=["default", "biased", "pair", "asymmetric", "rho", "epsilon"],
)
def test_gradients_match_finite_differences(options):
    (x, y), loss = spaces(9, 8, **WIDE), LowRankGWLoss(3, fused=0.5, **options)
    inputs = x, y, weights(9, **WIDE), weights(8, seed=1, **WIDE), normal(9, 1, **WIDE), normal(8, 1, seed=3, **WIDE)
    assert_matches_finite_differences(lambda x, y, a, b, *uv: loss(x, y, a, b, features=uv), *inputs, tolerance=3e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"cost": one_way, "debias": False}, {"cost": ("euclidean", "cosine")}, {"rho": 5.0}],
    ids=["default", "asymmetric", "pair", "rho"],
)
@pytest.mark.parametrize("side", [0, 1])
def test_a_weight_of_zero_has_its_one_sided_derivative(options, side):
    (x, y), loss = spaces(9, 8, **WIDE), LowRankGWLoss(3, fused=0.5, **options)
    both, features = [weights(9, **WIDE), weights(8, seed=1, **WIDE)], spaces(9, 8, seed=3, **WIDE)
    features, step = (features[0], features[1][:, :2]), 1e-5
    both[side][2] = 0
    value, *gradients = value_and_gradients(lambda a, b: loss(x, y, a, b, features=features), *both)
    earlier = loss.solve(x, y, *both, features=features)
    both[side][2] = step
    ahead = loss(x, y, *both, features=features, init=earlier)
    assert_near(gradients[side][2], (ahead - value) / step, 1e-2, scale=gradients[side].abs().max())


@pytest.mark.parametrize("backend", [pytest.param("keops", marks=KEOPS)])
def test_keops_gives_the_same_value(backend):
    x, y = spaces(40, 30)
    assert_near(*(LowRankGWLoss(3, backend=name, debias=False)(x, y) for name in (backend, "torch")), 1e-2)


def test_a_learnable_cost_in_a_pair():
    (x, y), loss = spaces(9, 8, **WIDE), LowRankGWLoss(3, cost=(Mahalanobis(), "sqeuclidean"))
    assert list(loss.state_dict()) == ["cost_x.map"]
    twin = copy.deepcopy(loss)
    assert twin.cost[0] is twin.cost_x is not loss.cost_x

    def at(parameter):
        return torch.func.functional_call(loss, {"cost_x.map": parameter}, (x, y))

    assert_matches_finite_differences(at, loss.cost_x.map.detach() + 0.1)


def test_gradients_in_matrices():
    x, y = spaces(7, 6, **WIDE)
    matrices = one_way(x, x), squared_distances(y, y), normal(7, 6, **WIDE)

    def value(*each):
        return solve_low_rank_gw(*map(DenseCost, each[:2]), cost=DenseCost(each[2]), rank=3).value

    assert_matches_finite_differences(value, *matrices)


def test_batches_padding_and_a_bad_item(device):
    x, y = spaces(14, 10, batch=(3,), device=device, **WIDE)
    mask = (torch.arange(14, device=device) < 11).to(x.dtype)
    x = x.where(mask[:, None] > 0, torch.nan)
    x[1, 0] = torch.nan
    loss = LowRankGWLoss(3, reduction="none")
    values, gradient = value_and_gradients(lambda x: loss(x, y[0], mask), x)
    assert values.isnan().tolist() == [False, True, False]
    alone = value_and_gradients(lambda x: loss(x, y[0]), x[2, :11])
    assert_near(values[2], alone[0], 1e-5)
    assert_near(gradient[2, :11], alone[1], 1e-3)
    assert (gradient[2, 11:] == 0).all()
    solution = loss.solve(x, y[0], mask)
    assert solution.converged.tolist() == [True, False, True]
    assert_near(solution.plan.to_dense()[2, :11], loss.solve(x[2, :11], y[0]).plan.to_dense(), 1e-3)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_warm_start(batch):
    (x, y), loss = spaces(200, 150, batch=batch), LowRankGWLoss(6, debias=False)
    cold = loss.solve(x, y)
    warm = loss.solve(x + 1e-3 * normal(200, 2, seed=7), y, init=cold)
    assert warm.iterations < cold.iterations / 2
    assert_near(warm.value, cold.value, 5e-3)


def test_rho_drops_an_outlier_and_follows_the_closed_form():
    x = normal(40, 2)
    y, _ = moved_copy(torch.cat([x, torch.full((1, 2), 9.0)]))
    plan = LowRankGWLoss(8, rho=10.0, debias=False).solve(x, y).plan.to_dense()
    assert plan[:, y.sub(y.median(0)[0]).norm(dim=1).argmax()].sum() < 1e-4 < 0.5 < plan.sum()
    # One point against two that are d apart has m^2 d^4 / 2 + 2 rho (m log m - m + 1) at mass m.
    masses = torch.linspace(1e-4, 1, 20_000, **WIDE)
    for rho in 0.1, 30.0:
        wanted = (8 * masses**2 + 2 * rho * (masses * masses.log() - masses + 1)).min()
        found = LowRankGWLoss(1, rho=(rho, rho), debias=False)(torch.zeros(1, 1), torch.tensor([[0.0], [2.0]]))
        assert found <= 1.001 * wanted


@pytest.mark.parametrize("clouds", [(torch.ones(1, 2), normal(5, 3)), (torch.ones(6, 2), torch.zeros(4, 1))])
def test_a_collapsed_cloud(clouds):
    value, *gradients = value_and_gradients(LowRankGWLoss(3, debias=False), *clouds)
    assert_near(value, squared_distances(clouds[1], clouds[1]).square().mean(), 1e-5, scale=max(value, 1))
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("m", [1, 2, 5])
def test_a_rank_above_the_smaller_cloud(m):
    solution = LowRankGWLoss(8).solve(*spaces(15, m))
    assert solution.plan.g.shape == (m,)
    assert 0 < solution.value <= solution.transport_cost


def test_a_sketch_is_near_the_distance():
    x, y = spaces(300, 250)
    exact, sketched = (LowRankGWLoss(6, cost="euclidean", cost_rank=rank, debias=False) for rank in (None, 40))
    assert_near(sketched(x, y), exact(x, y), 0.05)


def test_budgets_progress_and_the_callers_state(capsys):
    (x, y), state = spaces(80, 70), torch.get_rng_state()
    converged = functional.low_rank_gw_solution(x, y, rank=4, debias=False, progress=True)
    assert "Gromov" in capsys.readouterr().err
    assert converged.converged
    with pytest.raises(ValueError, match="tol must be a number for Gromov-Wasserstein"):
        LowRankGWLoss(4, tol=None)
    with pytest.warns(ConvergenceWarning, match="max_iter=3 "):
        short = LowRankGWLoss(4, max_iter=3).solve(x, y)
    assert not short.converged
    assert_near(short.plan.to_dense().sum(1), 1 / 80)
    assert torch.equal(state, torch.get_rng_state())


X, Y = spaces()
SQUARE = DenseCost(torch.eye(3))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: LowRankGWLoss(0), ValueError, "rank must be"),
        (lambda: LowRankGWLoss(fused=-1), ValueError, "fused must be"),
        (lambda: LowRankGWLoss(cost=("cosine",) * 3), ValueError, "one cost or a pair"),
        (lambda: LowRankGWLoss(cost_rank=5), ValueError, "cost_rank must be None"),
        (lambda: LowRankGWLoss()(X, Y, features=X), TypeError, "features must be a pair"),
        (lambda: LowRankGWLoss()(X, Y, features=(X, Y)), ValueError, "same last dimension"),
        (lambda: LowRankGWLoss()(X, Y, features=(X, X)), ValueError, r"features\[1\] must have shape \(..., 10, k\)"),
        (lambda: LowRankGWLoss()(X, Y, None, -torch.ones(10)), ValueError, "b must be non-negative"),
        (lambda: LowRankGWLoss()(X, Y, torch.ones(10)), ValueError, r"a must have shape \(..., 12\)"),
        (lambda: LowRankGWLoss()(X, np.ones((3, 2))), TypeError, "y must be a torch.Tensor"),
        (
            lambda: LowRankGWLoss(2)(X, X, init=LowRankGWLoss(2).solve(X, Y)),
            ValueError,
            "init must hold a plan of shape",
        ),
        (lambda: solve_low_rank_gw(SQUARE, torch.eye(3), rank=2), TypeError, r"cost_y must be .* DenseCost\(C\)"),
        (
            lambda: solve_low_rank_gw(DenseCost(X), SQUARE, rank=2),
            ValueError,
            r"cost_x must have shape \(..., 12, 12\)",
        ),
        (lambda: solve_low_rank_gw(SQUARE, DenseCost(1 / torch.eye(3)), rank=2), ValueError, "cost_y must be finite"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def hops_between(links):
    return torch.tensor(shortest_path(links.numpy(), unweighted=True), dtype=torch.float32)


def ring_of(count):
    return torch.eye(count).roll(1, 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("graph", ["directed ring", "torus", "513 nodes"])
def test_a_graph_with_ties_finds_its_shuffled_copy(device, graph, seed):
    links = {
        "directed ring": lambda: ring_of(30),
        "torus": lambda: torch.kron(ring_of(5), torch.eye(6)) + torch.kron(torch.eye(5), ring_of(6)),
        "513 nodes": lambda: (lambda arcs: arcs + arcs.T)(ring_of(513) + (normal(513, 513, seed=seed) > 2.6)),
    }[graph]()
    hops, order = hops_between(links), normal(len(links), seed=seed).argsort()
    costs = (DenseCost(each.to(device)) for each in (hops, hops[order][:, order]))
    solution = solve_low_rank_gw(*costs, rank=len(hops))
    partners = solution.plan.to_dense().argmax(0).cpu()
    assert solution.converged and abs(solution.value) < 1e-6
    assert torch.equal(hops[partners][:, partners], hops[order][:, order])


def test_graphs_that_look_alike_from_every_node_give_a_warning():
    """The 4 x 4 rook's graph and Shrikhande's have the same parameters, and are not copies."""
    others, eye, step = 1 - torch.eye(4), torch.eye(4), ring_of(4)
    arcs = torch.kron(step, eye) + torch.kron(eye, step) + torch.kron(step, step)
    graphs = torch.kron(others, eye) + torch.kron(eye, others), arcs + arcs.T
    with pytest.warns(ConvergenceWarning, match="local minimum"):
        assert not solve_low_rank_gw(*(DenseCost(hops_between(links)) for links in graphs), rank=16).converged


@pytest.mark.parametrize("seed", range(3))
def test_a_small_rho_leaves_a_far_cluster_out(seed):
    points = torch.rand(45, 2, generator=torch.Generator().manual_seed(seed))
    x, y = points[:30], torch.cat([points[:30].flip(0), points[30:] + 10])
    solution = LowRankGWLoss(30, rho=(None, 1e-4), debias=False).solve(x, y)
    assert solution.value < 0.02 and solution.plan.to_dense()[:, 30:].sum() < 1e-3


def test_a_smaller_rho_is_never_costlier():
    (x, y), features = spaces(20, 25), (normal(20, 2, seed=3), normal(25, 2, seed=4))
    a, b = ((5 * n * weights(n)).ceil() for n in (20, 25))
    losses = (LowRankGWLoss(5, rho=(None, rho), debias=False) for rho in (1e-4, 1e-2, 1.0, 100.0))
    values = [float(loss(x, y, a, b, features=features)) for loss in losses]
    assert all(smaller <= 1.001 * larger for smaller, larger in itertools.pairwise(values))
