"""Each low-rank kernel against its twin in float64, and the plans that come of them against torch's."""

from functools import partial

import pytest
import torch
from support import assert_near, clouds, normal, value_and_gradients, weights
from torch.utils._pytree import tree_leaves

from torch_lot import LowRankOTLoss
from torch_lot._backends.gpu.backend import ON_DEMAND
from torch_lot._runtime.backend import DECLINED, TORCH
from torch_lot._runtime.pool import ALONE
from torch_lot._runtime.records import with_tensors
from torch_lot.solvers.gaussians.quadratics import quadratic_forms, second_moments
from torch_lot.solvers.low_rank.lloyd import lloyd
from torch_lot.solvers.low_rank.logits import Logits, softmax
from torch_lot.solvers.low_rank.moments import Line, add_slopes, moments
from torch_lot.solvers.low_rank.options import LowRankOptions
from torch_lot.solvers.low_rank.problem import LowRankProblem
from torch_lot.solvers.low_rank.projections import Xi, scale
from torch_lot.solvers.low_rank.side import Side

# (batch, n, m, d, rank): the least; a batch; and past one block of components, of coordinates and of programs.
SIZES = [((), 1, 2, 1, 1), ((2, 1), 37, 70, 3, 5), ((), 300, 67, 35, 33)]
sizes = pytest.mark.parametrize("size", SIZES, ids=str)


def assert_twins(twin, place, *arguments, tolerance=1e-4, kept=lambda found, _: found):
    """`kept` picks what to compare, from a result and the arguments."""

    def results(function, change):
        given = with_tensors(change, arguments)
        found = function(*given)
        assert found is not DECLINED
        return [each for each in tree_leaves(kept(found, given)) if each is not None]

    wanted = results(twin, lambda each: each.double() if each.is_floating_point() else each)
    for found, truth in zip(results(ON_DEMAND.replacements[twin], lambda z: z.clone().to(place)), wanted, strict=True):
        assert found.shape == truth.shape
        assert_near(found, truth, tolerance)


def problem_of(size, is_padded=False, **options):
    (batch, n, m, d, rank), options = size, LowRankOptions(rank=size[-1], **options)
    sides = []
    for points, rho in zip(clouds(n, m, d, batch=batch), options.rhos, strict=True):
        shares = weights(*batch, 1, points.shape[-2]) * (torch.arange(points.shape[-2]) % 7 != 3)
        features = (points - points.mean(-2, keepdim=True) * (n > 1)).mT / d**0.25
        sides.append(Side(shares / shares.sum(-1, True), features[..., :1, :].square(), shares, features, rho))
    alive = (torch.arange(rank)[:, None] < max(rank - 2, 1)).expand(*batch, -1, -1) if is_padded else None
    floor = torch.full((*batch, rank, 1), options.alpha) * (1 if alive is None else alive)
    return LowRankProblem(*sides, None, floor, alive, (n, m), options, ALONE, TORCH, floor[..., :1, :])


def projection_of(problem, sharpness=2.0):
    (*batch, d, _), rank = problem.x.features.shape, problem.rank
    fields = sharpness * normal(2, *batch, rank, d, seed=3) / d**0.25
    one, log_g = torch.ones(*batch, 1, 1), weights(*batch, 1, rank).mT.div(rank).log()
    log_g = log_g if problem.alive is None else log_g.where(problem.alive, -30)
    log_target = log_g if problem.options.g_is_free else log_g - torch.inf
    return Xi(*fields, normal(2, *batch, rank, 1, seed=4), log_target, sharpness * one), one / 10, one


def without_grams(found, given):
    sides = [(side.sums, side.moments) for side in found.tallies]
    penalties = [found.error * 0 + 1 + (0 if side.penalty is None else side.penalty) for side in found.tallies]
    alive = 1 if given[0].alive is None else given[0].alive
    return found.correction.sum(0) * alive + 1, found.tilt, sides, penalties, found.effort


@sizes
@pytest.mark.parametrize(
    "options",
    [{}, {"is_padded": True, "alpha": 0.02}, {"rho": 3.0, "epsilon": 0.2}, {"rho": (None, 0.5)}, {"fixed_g": True}],
    ids=str,
)
def test_newtons_updates(place, size, options):
    problem = problem_of(size, tol=None, **options)
    problem = problem._replace(floor=problem.floor * 0 + 1 / problem.rank) if options.get("fixed_g") else problem
    xi, tilt, one = projection_of(problem)
    assert_twins(scale, place, problem, xi, tilt, -one, 3, tolerance=3e-3, kept=without_grams)


@pytest.mark.parametrize("projection", ["dykstra", "ibp"])
def test_dykstras_sweeps(place, projection):
    problem = problem_of(SIZES[1], projection=projection)
    xi, tilt, one = projection_of(problem)
    assert_twins(scale, place, problem, xi, tilt, one / 20, 2, kept=without_grams)


@pytest.mark.parametrize("size", [SIZES[1], ((), 300, 300, 2, 256)], ids=str)
def test_a_cold_projection_reaches_its_aim(place, size):
    """It takes retreats and several reads, and its items stop at different times."""
    problem = problem_of(size)
    xi, tilt, one = projection_of(problem, sharpness=40.0 if size[-1] < 256 else 1.0)
    found = ON_DEMAND.replacements[scale](*with_tensors(lambda z: z.to(place), (problem, xi, tilt, one / 100, 24)))
    wanted = scale(problem, xi, tilt, one / 100, 24)
    assert (found.error <= 0.01).all() and (found.effort.cpu() <= wanted.effort + 2).all()
    assert_near(found.tallies[0].sums, wanted.tallies[0].sums, 0.02)


@sizes
@pytest.mark.parametrize("options", [{"max_iter": 50}, {"tol": None, "max_iter": 3, "is_padded": True}], ids=str)
def test_lloyds_steps(place, size, options):
    problem = problem_of(size, **options)
    means = problem.x.features[..., : problem.rank].mT
    within = -means.square().sum(-1, keepdim=True)

    def alive(found, _):
        count = problem.rank if problem.alive is None else max(problem.rank - 2, 1)
        return [each[..., :count, :] for each in found[:4]], found.gain + 1, found.passes

    assert_twins(lloyd, place, problem, -means, within, 0.0, 1e-3, 0.01, tolerance=1e-3, kept=alive)


@sizes
def test_the_passes_over_a_factor(place, size):
    problem, (batch, n, _, d, rank) = problem_of(size), size
    xi, mass = projection_of(problem, sharpness=20.0)[0], problem.x.weights
    logits = Logits(problem.x.features, xi.field_x, *xi.bias)
    rows, origin = 100 + normal(*batch, d + 1, n, seed=8).mT, 100 + normal(*batch, 1, d + 1, seed=9)
    assert_twins(softmax, place, logits, True)
    for twin in moments, second_moments:
        assert_twins(twin, place, logits, mass, rows, origin)
    forms = normal(*batch, rank, d + 2, d + 2, dtype=torch.float64)
    assert_twins(quadratic_forms, place, logits, rows, origin, forms + forms.mT)
    line, out = Line(origin, 2.0, normal(*batch, rank, d + 1)), normal(*batch, n, d + 1) / n
    assert_twins(add_slopes, place, out, logits, mass, rows, line, -0.5, kept=lambda _, given: given[0])


def clustered(n, d, batch=()):
    centres = 6 * normal(4, d, seed=9).repeat(n // 4, 1)
    return [cloud + centres for cloud in clouds(n, n, d, batch=batch)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"moments": 2},
        {"rho": 30.0},
        {"epsilon": 0.5},
        {"cost": "cosine"},
        {"debias": "split"},
        {"tol": None, "max_iter": 8},
    ],
    ids=str,
)
def test_the_loss_is_torchs(place, options):
    (x, y), a = clustered(48, 3), weights(48) * (torch.arange(48) % 11 != 0)
    found, wanted = (
        value_and_gradients(
            partial(LowRankOTLoss(4, backend=backend, **options), a=a.to(where)), x.to(where), y.to(where)
        )
        for backend, where in (("triton", place), ("torch", "cpu"))
    )
    for result, truth in zip(found, wanted, strict=True):
        assert_near(result, truth, 0.02)


def test_a_plan_keeps_no_shares_repeats_exactly_and_meets_its_marginals(place):
    x, y = (side.to(place) for side in clouds(70, 60, 2, batch=(2,)))
    solution, again = (LowRankOTLoss(6, debias=False, backend="triton").solve(x, y) for _ in range(2))
    plan = solution.plan.to_dense()
    assert all(len(factor.source) == 4 for factor in solution.plan.factors)
    assert torch.equal(plan, again.plan.to_dense()) and solution.converged.all()
    assert_near(plan.sum(-1) * 70, 1, 1e-5)
    assert_near(plan.sum(-2) * 60, 1, 1e-5)
    assert_near(solution.value, LowRankOTLoss(6, debias=False, reduction="none")(x.cpu(), y.cpu()), 0.02)
