"""The rules that exist in both languages, run for long enough on hard data to reach each of their branches.

Each case names the constants of its branches. It fails if switching one off in torch changes nothing, since the
comparison would then say nothing of that branch. All is in float64: these iterations amplify rounding.
"""

import pytest
import torch
from support import NATIVE as NEEDS_CORE
from support import normal, weights
from torch.utils._pytree import tree_leaves

from torch_lot import LowRankOTLoss
from torch_lot._backends.choice import TORCH, Backend
from torch_lot._call.inputs import prepare
from torch_lot.costs.operators import SquaredDistances
from torch_lot.low_rank import tuning as low_rank
from torch_lot.sinkhorn import tuning as sinkhorn
from torch_lot.sinkhorn.options import Schedule, SinkhornOptions
from torch_lot.sinkhorn.problem import pose, spread_of
from torch_lot.sinkhorn.solve import anneal

pytestmark = NEEDS_CORE
NATIVE = Backend("native", has_core=True)


def cloud(kind, count, seed):
    points = normal(count, 3, seed=seed, dtype=torch.float64)
    if kind == "clustered":
        return 0.05 * points + normal(5, 3, seed=9, dtype=torch.float64)[torch.arange(count) % 5]
    return points.exp() * torch.tensor([30.0, 1.0, 0.01])


def inputs_of(kind, options):
    x, y = cloud(kind, 83, 0), cloud(kind, 71, 1)
    sides = [weights(len(points), seed=len(points), dtype=torch.float64) for points in (x, y)]
    return prepare({(0, 1): SquaredDistances(x, y)}, sides, torch.Size((83, 71)), options, TORCH)[0]


def distance(one, other):
    pairs = (map(torch.as_tensor, pair) for pair in zip(tree_leaves(one), tree_leaves(other), strict=True))
    return max(float((ours - theirs).abs().max() / theirs.abs().max()) for ours, theirs in pairs)


@pytest.fixture
def agree(monkeypatch):
    def check(call, tuning, tolerance, **switched_off):
        reference = call(TORCH)
        assert distance(call(NATIVE), reference) < tolerance
        for name, value in switched_off.items():
            with monkeypatch.context() as patch:
                patch.setattr(tuning, name, value)
                assert not distance(call(TORCH), reference) < 100 * tolerance, name

    return check


@pytest.fixture(params=["clustered", "badly scaled"])
def kind(request):
    return request.param


def swept(kind, rho, share, budget, tolerance=0.0, goal=0.0, stages=0):
    options = SinkhornOptions(rho=rho)
    inputs = inputs_of(kind, options)
    problem, schedule = pose(inputs, options), Schedule(tolerance, goal, goal, budget, stages, 0.9, 1e-3, 0)
    spread = spread_of(inputs, problem)

    def call(backend):
        start = 0 * problem.a, 0 * problem.b
        fixed = anneal(problem._replace(backend=backend), start, share * spread, spread, schedule)
        return (g := fixed.potentials()[1] / fixed.epsilon) - g.mean(), fixed.sweep.error, fixed.iterations

    return call


@pytest.mark.parametrize(
    ("kind", "rho", "share", "count"),
    [("clustered", None, 0.01, 80), ("clustered", 1e4, 0.03, 40), ("badly scaled", None, 0.1, 80)],
)
def test_andersons_safeguards(agree, kind, rho, share, count):
    """From a cold start, v moves by more than a stored matrix allows, and extrapolations fail."""
    call = swept(kind, rho, share, count)
    assert call(TORCH)[0].abs().max() > sinkhorn.ABSORBING
    agree(call, sinkhorn, 1e-5, SETBACK=torch.inf, JUMP=torch.inf, MEMORY=40)


def test_sinkhorns_stop_rule(agree, kind):
    agree(swept(kind, None, 0.02, 500, tolerance=0.3), sinkhorn, 1e-4, POLISH_ITERATIONS=60)
    at_goal = swept(kind, None, 1.0, 500, tolerance=1e-2, goal=1e-4)
    assert at_goal(TORCH)[1] <= 1e-4
    agree(at_goal, sinkhorn, 1e-4)


def test_sinkhorns_stages(agree, kind):
    agree(swept(kind, None, 3e-4, 100, stages=9), sinkhorn, 1e-4, ANNEALING_BUDGET=0.3, ROUGH_STAGES=9)


def descended(kind, rank, skew=0.6, far=0, **options):
    x, y = cloud(kind, 83, 0), cloud(kind, 61, 1)
    x[:far], y[:far] = (10 * x.abs().max() * normal(far, 3, seed=seed, dtype=torch.float64) for seed in (2, 3))
    a, b = ((skew * normal(count, seed=count, dtype=torch.float64)).softmax(0) for count in (83, 61))

    def call(backend):
        solution = LowRankOTLoss(rank, debias=False, backend=backend.name, **options).solve(x, y, a, b)
        return solution.plan.to_dense(), solution.iterations

    return call


def test_the_descents_safeguards(agree, kind):
    """Heavy points make Newton's steps overshoot and stall, and the mirror steps oscillate."""
    agree(descended(kind, 9, skew=2), low_rank, 1e-6, RETREAT=0.9, GROWTH=1.0, WAITING_STEP=1.0, POLISH=1.0, STILL=0.0)
    agree(descended(kind, 9, skew=2, rho=30.0), low_rank, 1e-6, WAITING_STEP=1.0, POLISH=1.0)


def test_a_stall_raises_the_temperature(agree):
    agree(descended("badly scaled", 20, skew=3), low_rank, 1e-6, STALL_PASSES=1000)


def test_the_starts_cooling(agree, kind):
    """Far points make the first stage hot, and the stages then follow the finer scale."""
    agree(descended(kind, 12, far=2), low_rank, 1e-6, PAIRING_HOT_SHARE=0.0, PAIRING_STAGES=1)
