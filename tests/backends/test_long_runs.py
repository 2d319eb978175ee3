"""The rules that exist in both languages, run for long enough on hard data to reach each of their branches.

Each case names the constants of its branches. It fails if switching one off in torch changes nothing, since the
comparison would then say nothing of that branch. All is in float64: these iterations amplify rounding.
"""

import pytest
import torch
from support import NATIVE as NEEDS_CORE
from support import normal, squared_distances, weights
from torch.utils._pytree import tree_leaves

from torch_lot._backends.choice import chain_for
from torch_lot._frontend.cleaning import prepare
from torch_lot._runtime.backend import TORCH
from torch_lot.costs.factored import SquaredDistances
from torch_lot.solvers import low_rank, sinkhorn
from torch_lot.solvers.low_rank.clustering import paired_clusters
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.problem import pose
from torch_lot.solvers.low_rank.starts import Sample
from torch_lot.solvers.low_rank.walk import start_walk
from torch_lot.solvers.sinkhorn.iteration import Aim, iterate
from torch_lot.solvers.sinkhorn.solve import SinkhornOptions

pytestmark = NEEDS_CORE
NATIVE = chain_for("native", "cpu", True)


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
        twin = call(TORCH)
        assert distance(call(NATIVE), twin) < tolerance
        for name, value in switched_off.items():
            with monkeypatch.context() as patch:
                patch.setattr(tuning, name, value)
                assert not distance(call(TORCH), twin) < 100 * tolerance, name

    return check


@pytest.fixture(params=["clustered", "badly scaled"])
def kind(request):
    return request.param


def swept(kind, rho, share, aim):
    options = SinkhornOptions(rho=rho)
    inputs = inputs_of(kind, options)
    problem = sinkhorn.problem.pose(inputs, options)
    start = 0 * problem.a, 0 * problem.b, share * sinkhorn.problem.spread_of(inputs, problem, is_rough=False)

    def call(backend):
        sweep, taken = backend[iterate](problem._replace(backend=backend), *start, aim, id)
        return sweep.v - sweep.v.mean(), sweep.error, taken

    return call


@pytest.mark.parametrize(
    ("kind", "rho", "share", "count"),
    [("clustered", None, 0.01, 80), ("clustered", 1e4, 0.03, 40), ("badly scaled", None, 0.1, 40)],
)
def test_andersons_safeguards(agree, kind, rho, share, count):
    """From a cold start, v moves by more than a stored matrix allows, and extrapolations fail."""
    call = swept(kind, rho, share, Aim(0, 0, count))
    assert call(TORCH)[0].abs().max() > sinkhorn.tuning.REBUILD
    agree(call, sinkhorn.tuning, 1e-5, SETBACK=torch.inf, JUMP=torch.inf, MEMORY=40)


def test_sinkhorns_stop_rule(agree, kind):
    agree(swept(kind, None, 0.02, Aim(0.3, 0, 500)), sinkhorn.tuning, 1e-4, POLISH_ITERATIONS=60)
    at_goal = swept(kind, None, 1.0, Aim(1e-2, 1e-4, 500))
    assert at_goal(TORCH)[1] <= 1e-4
    agree(at_goal, sinkhorn.tuning, 1e-4)


@pytest.mark.parametrize("rho", [None, 1e4])
def test_newtons_retreat_and_radius(agree, kind, rho):
    """A cold step from multipliers that are far off."""
    options = LowRankOptions(rank=9, rho=rho)
    problem = pose(inputs_of(kind, options), options)
    sample = Sample(problem)
    components = sample.paired_clusters()
    start = components._replace(multipliers=components.multipliers.roll(1, -2))
    epsilon = 0.02 * sample.spread

    def call(backend):
        walk = backend[start_walk](problem._replace(backend=backend), start, sample.spread)
        report = walk.attempt(1 / epsilon, epsilon, 1e-3, 24, False)
        walk.keep(True)
        return report.effort, report.lagrangian, walk.current.point.g, walk.current.point.means_x

    agree(call, low_rank.tuning, 1e-7, RETREAT=0.9, LEAST_RADIUS=3.0)


def test_the_starts_cooling(agree, kind):
    """Far points make the first stage hot, and several scales add stages at the end."""
    x, y = cloud(kind, 83, 0), cloud(kind, 71, 1)
    far = 10 * x.abs().max()
    x[:2], y[:2] = (far * normal(2, 3, seed=seed, dtype=torch.float64) for seed in (2, 3))
    block = squared_distances(x, y), x.new_full((1, 83), 1 / 83), x.new_full((1, 71), 1 / 71)

    def call(backend):
        q, r, _ = backend[paired_clusters](*block, 12, None, 0, 0.03, 3)
        return r.T @ (q / q.sum(-1, keepdim=True))

    agree(call, low_rank.tuning, 1e-7, PAIRING_HOT_SHARE=0.0)
    agree(call, low_rank.clustering, 1e-7, COOLING=1.0)
