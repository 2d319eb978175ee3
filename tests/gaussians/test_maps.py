"""`plan.map` and `barycenter(at=)`: plans on points that they have not seen."""

import pickle

import pytest
import torch
from support import Mahalanobis, assert_matches_finite_differences, assert_near, clouds, normal, weights
from torch.nn.functional import normalize

from torch_lot import LowRankOTLoss, SinkhornLoss, solve_low_rank, solve_sinkhorn
from torch_lot.costs import FactoredCost

DOUBLE = {"dtype": torch.float64}
LOSSES = {
    "low rank": lambda **options: LowRankOTLoss(5, epsilon=0.02, **options),
    "Gaussian": lambda **options: LowRankOTLoss(5, moments=2, **options),
    "Sinkhorn": lambda **options: SinkhornLoss(0.2, **options),
}
losses = pytest.mark.parametrize("name", LOSSES)


def gaussian_plan(x, y, rank=8, **options):
    return LowRankOTLoss(rank, moments=2, **options).solve(x, y).plan


@pytest.mark.parametrize("name", ["low rank", "Sinkhorn"])
@pytest.mark.parametrize(
    "options",
    [{"cost": "euclidean"}, {"cost": "cosine"}, {"cost": Mahalanobis()}, {"rho": 1.0}, {"rho": (None, 1.0)}, {}],
    ids=str,
)
def test_the_plans_own_points_go_to_their_barycenters(plain_backend, name, options):
    (x, y), b = clouds(60, 50, **DOUBLE), weights(50, **DOUBLE)
    plan = LOSSES[name](backend=plain_backend, **options).solve(x, y, None, b).plan
    for facing, source, target in (plan, x, y), (plan.T, y, x):
        assert_near(facing.map(source), facing.barycenter(target), 1e-6 if name == "Sinkhorn" else 0.1)
        assert_near(facing.map(source + 0.1), facing.barycenter(target, at=source + 0.1), 1e-9)


def test_sinkhorn_between_gaussians(backend, device):
    """From N(0, 1) to N(3, 4) the mean of the entropic plan is linear, with the slope of Janati et al. (2020)."""
    x = torch.special.ndtri((torch.arange(500) + 0.5) / 500)[:, None].to(device)
    z, epsilon = torch.linspace(-1.5, 1.5, 7, device=device)[:, None], 1.0
    plan, slope = (
        SinkhornLoss(epsilon, backend=backend).solve(x, 2 * x + 3).plan,
        (4 + epsilon**2 / 16) ** 0.5 - epsilon / 4,
    )
    assert_near(plan.map(z), 3 + slope * z, 3e-3)
    assert_near(plan.barycenter(2 * x[:, 0], at=z), slope * z[:, 0], 1e-2)


def test_sinkhorn_between_far_clouds():
    x, y = clouds(80, 70)
    plan = SinkhornLoss(0.05).solve(x + 3000, y).plan
    assert_near(plan.map(x + 3000), plan.barycenter(y), 1e-3)


@pytest.mark.parametrize("rank", [1, 6])
def test_an_affine_map_is_found(backend, device, rank):
    x, z, root = (
        normal(3000, 3, device=device),
        normal(500, 3, seed=1, device=device),
        normal(3, 3, seed=2, device=device),
    )
    slope = root @ root.T + torch.eye(3, device=device)
    plan = gaussian_plan(x, x @ slope + 5, rank, backend=backend)
    assert_near(plan.map(z), z @ slope + 5, 1e-3 if rank == 1 else 2e-2)
    assert_near(plan.T.map(z @ slope + 5), z, 1e-3 if rank == 1 else 2e-2)


@pytest.mark.parametrize("d", [2, 40, 300])
def test_few_points_give_a_scaling_and_a_shift(plain_backend, device, d):
    x, z = normal(30, d, device=device), normal(20, d, seed=1, device=device)
    assert_near(gaussian_plan(x, 3 * x + 1, 4, backend=plain_backend).map(z), 3 * z + 1, 1e-2)


def test_a_bent_map_is_smooth_and_beats_the_barycentric_one():
    def bent(points):
        return points + (2 * points).tanh()

    x, y, z = normal(4000, 2), bent(normal(4000, 2, seed=1)), normal(2000, 2, seed=2)
    plans = gaussian_plan(x, y, 16), LowRankOTLoss(16).solve(x, y).plan
    errors = [(plan.map(z) - bent(z)).square().mean() for plan in plans]
    assert errors[0] < min(0.02, errors[1] / 5)
    path = torch.linspace(-2, 2, 2001)[:, None] * torch.tensor([0.8, 0.6])
    assert plans[0].map(path).diff(dim=0).norm(dim=1).max() < 2 * 3 * 0.002  # twice the steepest true slope


def test_the_cosine_map_turns_directions_and_takes_the_targets_lengths():
    x, y = (
        normal(2000, 3) + torch.tensor([6.0, 0, 0]),
        5 * normalize(normal(2000, 3, seed=1) + torch.tensor([6.0, 2, 0])),
    )
    plan = gaussian_plan(x, y, 4, cost="cosine")
    assert_near(plan.map(7 * x), plan.map(x), 1e-4)
    assert_near(plan.map(x).norm(dim=1), 5.0)
    for moved, wanted in (plan.map(x), y), (plan.T.map(y), x):
        assert_near(normalize(moved).mean(0), normalize(wanted).mean(0), 1e-2)
        assert_near(normalize(moved).std(0), normalize(wanted).std(0), 0.1)
    assert ((normalize(plan.T.map(plan.map(x))) - normalize(x)).norm(dim=1) < 0.05).float().mean() > 0.95


@losses
@pytest.mark.parametrize("cost", ["sqeuclidean", "cosine"])
def test_derivatives(name, cost, device, streamed):
    x, y = clouds(90, 80, 3, device=device, **DOUBLE)
    plan, z = LOSSES[name](cost=cost).solve(x, y).plan, normal(150, 3, seed=5, device=device, **DOUBLE)
    assert_matches_finite_differences(lambda z: plan.map(z).sin().sum(), z, tolerance=1e-4)
    assert_matches_finite_differences(lambda v: plan.barycenter(v, at=z).sin().sum(), y, tolerance=1e-4)
    assert not plan.barycenter(y, at=z.requires_grad_()).requires_grad


@pytest.mark.parametrize("name", ["low rank", "Sinkhorn"])
@pytest.mark.parametrize("cost", ["euclidean", Mahalanobis()], ids=["euclidean", "learnable"])
def test_derivatives_through_other_costs(name, cost):
    plan = LOSSES[name](cost=cost).solve(*clouds(**DOUBLE)).plan
    assert_matches_finite_differences(lambda z: plan.map(z).sin().sum(), normal(9, 2, seed=5, **DOUBLE), tolerance=1e-4)


@losses
def test_backward_saves_only_the_points(name):
    plan, z, saved = LOSSES[name]().solve(*clouds(300, 300)).plan, normal(5000, 2).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor.numel()) or tensor, lambda t: t):
        plan.map(z)
    assert z.numel() <= sum(saved) < 1.5 * z.numel()


@losses
def test_batches_padding_pickling_and_a_bad_item(name, device):
    (x, y), z = clouds(40, 30, batch=(3,), device=device), normal(7, 2, seed=9, device=device)
    mask = torch.arange(30, device=device) < torch.tensor([[30], [20], [30]], device=device)
    y[1, 20:], x[2, 0] = torch.nan, torch.nan
    plan = LOSSES[name]().solve(x, y, None, mask).plan
    mapped = plan.map(z)
    for item, size in (0, 30), (1, 20):
        assert_near(mapped[item], LOSSES[name]().solve(x[item], y[item, :size]).plan.map(z), 1e-2)
    assert mapped[2].isnan().all()
    x.zero_(), y.zero_()
    assert torch.equal(plan.map(z)[:2], mapped[:2])
    if device.type == "cpu":
        assert torch.equal(pickle.loads(pickle.dumps(plan)).map(z)[:2], mapped[:2])


@losses
def test_points_with_more_batch_dimensions_than_the_plan(name):
    plan, z = LOSSES[name]().solve(*clouds()).plan, normal(2, 3, 7, 2, seed=9)
    assert_near(plan.map(z), plan.map(z.flatten(0, 2)).view(z.shape), 1e-5)
    assert plan.map(z.half()).dtype == torch.float32


@losses
def test_refusals(name):
    x, y = clouds()
    plan = LOSSES[name]().solve(x, y).plan
    with pytest.raises(ValueError, match=r"z must have shape \(..., l, 2\), got \(4, 3\)"):
        plan.map(normal(4, 3))
    with pytest.raises(TypeError, match=r"z must be a torch\.Tensor, got list"):
        plan.map([[0.0, 1.0]])
    for solution in solve_low_rank(FactoredCost(x, y), rank=3), solve_sinkhorn(FactoredCost(x, y)):
        with pytest.raises(ValueError, match="z needs a plan from a loss's solve on point clouds"):
            solution.plan.map(x)
