"""The paper's algorithms, as options of the one solver."""

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize
from support import as_array, assert_near, clouds, normal, squared_distances, weights

from torch_lot import LowRankOTLoss, solve_low_rank, solve_sinkhorn
from torch_lot._backends.choice import TORCH
from torch_lot._call.inputs import prepare
from torch_lot.baselines.as_printed import algorithm_1_sinkhorn, algorithm_2_lr_dykstra, algorithm_3_lot
from torch_lot.costs import DenseCost
from torch_lot.low_rank import paper
from torch_lot.low_rank.factor import Logits
from torch_lot.low_rank.options import LowRankOptions
from torch_lot.low_rank.problem import pose

N, M, RANK = 5, 4, 3
DOUBLE = {"dtype": torch.float64}


def project(kernels, a, b, **options):
    options, cost = LowRankOptions(rank=RANK, **options), DenseCost(a.new_zeros(N, M))
    problem = pose(prepare({(0, 1): cost}, (a, b), cost.shape, options, TORCH)[0], options)
    bias = a.new_zeros(RANK, 1)
    target = kernels[2][:, None].log() if options.g_is_free else bias - torch.inf
    logits = [Logits(None, kernel.log(), bias, bias) for kernel in kernels[:2]]
    found = paper.Projection(problem, logits, target, paper.floor_of(problem)).run(1e-12)
    return torch.cat([*(side.moments.flatten() for side in found.sums), found.g.flatten()])


def project_by_scipy(kernels, a, b, lower, upper):
    xi = np.concatenate([as_array(kernel).ravel() for kernel in kernels])
    eye, zeros = np.eye, np.zeros
    constraints = np.block(
        [
            [np.tile(eye(N), RANK), zeros((N, RANK * M + RANK))],
            [zeros((M, RANK * N)), np.tile(eye(M), RANK), zeros((M, RANK))],
            [np.kron(eye(RANK), np.ones(N)), zeros((RANK, RANK * M)), -eye(RANK)],
            [zeros((RANK, RANK * N)), np.kron(eye(RANK), np.ones(M)), -eye(RANK)],
        ]
    )[:-1]  # the last follows from the others
    sums = np.concatenate([as_array(a), as_array(b), zeros(2 * RANK - 1)])
    return minimize(
        lambda z: (np.sum(z * (np.log(z / xi) - 1)), np.log(z / xi)),
        np.full_like(xi, 0.1),
        jac=True,
        bounds=[(1e-12, None)] * (RANK * (N + M)) + [(lower, upper)] * RANK,
        constraints=LinearConstraint(constraints, sums, sums),
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 500},
    ).x


@pytest.mark.parametrize(
    ("options", "bounds"),
    [
        *(({"projection": name}, (1e-12, None)) for name in ("newton", "dykstra", "ibp")),
        *(({"projection": name, "alpha": 0.3}, (0.3, None)) for name in ("newton", "dykstra")),
        *(({"projection": name, "fixed_g": True}, (1 / 3 - 1e-9, 1 / 3 + 1e-9)) for name in ("newton", "dykstra")),
    ],
)
def test_projections_agree_with_a_generic_convex_solver(device, options, bounds):
    kernels = [
        normal(*shape, seed=seed, device=device, **DOUBLE).exp()
        for seed, shape in enumerate([(RANK, N), (RANK, M), (RANK,)])
    ]
    kernels[2][0] /= 100  # so that a floor of 0.3 binds
    a, b = weights(N, device=device, **DOUBLE), weights(M, seed=1, device=device, **DOUBLE)
    wanted = project_by_scipy(kernels, a, b, *bounds)
    assert_near(project(kernels, a, b, **options), wanted, 1e-5)
    if "fixed_g" not in options:
        q, r, g = algorithm_2_lr_dykstra(kernels[0].T, kernels[1].T, kernels[2], a, b, bounds[0], 1e-12)
        assert_near(torch.cat([q.T.flatten(), r.T.flatten(), g]), wanted, 1e-5)


def test_sinkhorn_is_algorithm_1(device, plain_backend):
    costs, a = squared_distances(*clouds(12, 10, device=device, **DOUBLE)), weights(12, device=device, **DOUBLE)
    b, kernel = weights(10, seed=1, device=device, **DOUBLE), (-costs / 0.3).exp()
    u, v = algorithm_1_sinkhorn(kernel, a, b, 1e-13, torch.ones_like(a))
    plan = solve_sinkhorn(DenseCost(costs), a, b, epsilon=0.3, tol=1e-10, backend=plain_backend).plan
    assert_near(plan.to_dense(), u[:, None] * kernel * v, 1e-8)


def three_clusters(device):
    """Rank 3 must match the clusters, so the best cost is known."""
    label = torch.arange(60, device=device) % 3
    centres = torch.tensor([[0.0, 0], [2, 0], [0, 3]], device=device)[label]
    x, y = (centres + 0.1 * normal(60, 2, seed=side, device=device) for side in (0, 1))
    return x, y, squared_distances(x, y)[label[:, None] == label].mean()


@pytest.mark.parametrize(
    "options",
    [
        *({"projection": name} for name in ("newton", "dykstra", "ibp")),
        *({"init": name} for name in ("kmeans", "random", "rank2")),
        {"fixed_g": True},
        {"fixed_g": True, "projection": "dykstra", "step": 1.0, "init": "rank2", "stop": "delta", "tol": 1e-9},
        {"step": 0.5, "init": "random", "projection": "dykstra"},
        {"step": 0.5},
        {"stop": "delta"},
    ],
    ids=str,
)
def test_each_variant_finds_the_clusters(device, options):
    x, y, best = three_clusters(device)
    solution = LowRankOTLoss(3, debias=False, **options).solve(x.double(), y.double())
    assert_near(solution.value, best, 1e-2)
    assert solution.marginal_error < 1e-5
    assert 0 <= LowRankOTLoss(3, **options)(x.double(), y.double()) < best


def test_fixed_g_and_floor_hold(device):
    x, y = clouds(80, 70, device=device)
    g = torch.tensor([0.6, 0.1, 0.3], device=device)
    assert_near(LowRankOTLoss(3, fixed_g=g).solve(x, y).plan.q.sum(0), g, 1e-5)
    x[0] = y[0] = 30
    assert LowRankOTLoss(4).solve(x, y).plan.g.min() < 0.02
    assert_near(LowRankOTLoss(4, alpha=0.1).solve(x, y).plan.g.min(), 0.1)


def literal_steps(costs, q, r, g, step, epsilon, count):
    for _ in range(count):
        _, q, r, g = algorithm_3_lot(costs, q.sum(1), r.sum(1), [step], q, r, g, epsilon, 1e-20, 1e-13)
        yield q, r, g


@pytest.mark.parametrize("epsilon", [0.0, 0.05])
def test_constant_steps_are_algorithm_3(device, plain_backend, epsilon):
    costs = squared_distances(*clouds(12, 10, device=device, **DOUBLE))
    options = {"rank": 3, "epsilon": epsilon, "step": 0.4, "init": "random", "projection": "dykstra", "tol": None}
    options["backend"] = plain_backend
    first = solve_low_rank(DenseCost(costs), max_iter=1, **options).plan
    history = solve_low_rank(DenseCost(costs), max_iter=3, history=True, **options).history
    iterates = [(first.q, first.r, first.g), *literal_steps(costs, first.q, first.r, first.g, 0.4, epsilon, 2)]
    objectives = [
        (costs * (q / g @ r.T)).sum() + epsilon * sum((p * (p.log() - 1)).sum() for p in (q, r, g))
        for q, r, g in iterates
    ]
    delta = sum(((new - old) * (new / old).log()).sum() for old, new in zip(*iterates[1:], strict=True)) / 0.4**2
    assert_near(history["objective"], torch.stack(objectives), 1e-6)
    assert_near(history["delta"][-1], delta, 1e-4)


@pytest.mark.parametrize("fixed_g", [False, True])
def test_the_theorems_step_descends_but_barely_moves(device, fixed_g):
    x, y, best = three_clusters(device)
    costs, alpha = squared_distances(x, y).double(), 0.3
    options = {"alpha": alpha, "fixed_g": fixed_g, "step": "theorem", "tol": None, "max_iter": 20, "history": True}
    solution = solve_low_rank(DenseCost(costs), rank=3, init="random", **options)
    norm = torch.linalg.matrix_norm(costs, 2)
    smoothness = (
        2**0.5 * 3 * norm if fixed_g else 2 * (3 * (2 * norm**2 / alpha**4 + (2 * norm / alpha**3) ** 2)).sqrt()
    )
    assert_near(solution.history["step"][-1], 1 / smoothness)
    assert (solution.history["objective"].diff() <= 1e-9).all()
    assert solution.value > 0.9 * costs.mean()
    assert_near(
        solve_low_rank(DenseCost(costs), rank=3, init=solve_low_rank(DenseCost(costs), rank=3), **options).value, best
    )


def test_entropy_is_the_papers_and_is_minimised(device):
    costs = squared_distances(*clouds(12, 10, device=device, **DOUBLE))
    solution = solve_low_rank(DenseCost(costs), rank=3, epsilon=0.1, history=True)
    factors = solution.plan.q, solution.plan.r, solution.plan.g
    assert_near(solution.value, solution.transport_cost + 0.1 * sum((p * (p.log() - 1)).sum() for p in factors), 1e-9)
    for after, before in zip(next(literal_steps(costs, *factors, 1.0, 0.1, 1)), factors, strict=True):
        assert_near(after, before)
    assert_near(solution.history["epsilon"][-1], 0.1)


@pytest.mark.filterwarnings("ignore::torch_lot.ConvergenceWarning")
def test_the_theorems_step_is_finite_in_float64(device):
    x, y = clouds(100, 100, device=device, **DOUBLE)
    value = LowRankOTLoss(step="theorem", debias=False, max_iter=20)(x, y)
    assert 0 < value <= 1.0001 * squared_distances(x, y).mean()
