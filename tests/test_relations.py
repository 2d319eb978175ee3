"""What must hold between two calls. Low rank finds local minima, so most margins are wide."""

import warnings

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import NATIVE, clouds, collapsed, exact_cost, normal, squared_distances
from test_properties import quick, shaped

from torch_lot import ConvergenceWarning, LowRankGWLoss, LowRankOTLoss, SinkhornLoss, match

SHAPES = ["plain", "outlier", "clusters", "classes", "lattice", "heavy tails", "near"]
LOSSES = {
    "low rank": LowRankOTLoss,
    "moments": lambda rank, **options: LowRankOTLoss(rank, moments=2, **options),
    "sinkhorn": lambda rank, **options: SinkhornLoss(0.05, **options),
    "gromov": LowRankGWLoss,
}
every_loss = pytest.mark.parametrize("name", LOSSES)
few = settings(quick, max_examples=8)
ranks = st.integers(1, 40)


@st.composite
def problems(draw, shapes=SHAPES, most=60):
    """Two clouds of one size in float64, whose typical squared distance is 1."""
    count, d, seed = draw(st.integers(3, most)), draw(st.integers(1, 6)), draw(st.integers(0, 10**6))
    return problem_of(draw(st.sampled_from(shapes)), count, d, seed)


def problem_of(shape, count, d, seed):
    x, y = shaped(shape, *clouds(count, count, d, seed=seed, dtype=torch.float64))
    unit = float(squared_distances(y, y).median() + squared_distances(x, y).median()) or 1.0
    return x / unit**0.5, y / unit**0.5


def shuffled(x):
    return x[normal(len(x), seed=5).argsort()]


def assert_alike(one, other, noise=0.02):
    assert abs(one - other) <= 0.25 * max(abs(one), abs(other)) + noise


def noise_of(name, x, y):
    """Gromov-Wasserstein is of the fourth power of the distances, which an outlier rules."""
    return 0.02 * max(squared_distances(z, z).square().mean() for z in (x, y)) + 1e-9 if name == "gromov" else 0.02


@every_loss
@few
@given(problems(), ranks)
def test_a_shuffled_copy_is_at_no_distance(name, problem, rank):
    x, _ = problem
    assert abs(LOSSES[name](rank)(x, shuffled(x))) <= noise_of(name, x, x) / 2


@every_loss
@few
@given(problems(), ranks, st.integers(1, 3))
def test_a_tiny_jitter_of_a_collapsed_cloud(name, problem, rank, places):
    _, y = problem
    x, loss = collapsed(y, places), LOSSES[name]
    assert_alike(loss(rank)(x, y), loss(rank)(x + 1e-4 * normal(*x.shape), y), noise_of(name, x, y))


# In these, an unguarded step overshoots from an optimal start.
@example(problem_of("clusters", 79, 6, 793235), 2, 35, 1)
@example(problem_of("clusters", 100, 5, 346624), 5, 41, 1)
@example(problem_of("clusters", 107, 6, 7), 5, 40, 1)
@example(problem_of("classes", 194, 2, 13308), 5, 39, 0.5)
@example(problem_of("classes", 145, 6, 569024), 2, 44, 1)
@settings(quick, max_examples=150)
@given(problems(most=250), st.integers(2, 5), st.integers(10, 48), st.sampled_from([0.5, 1]))
def test_a_few_places_get_exact_transport(problem, places, rank, power):
    _, y = problem
    x = collapsed(y, places)
    found = LowRankOTLoss(rank, cost="sqeuclidean" if power == 1 else "euclidean", debias=False)(x, y)
    assert found <= 1.05 * exact_cost(squared_distances(x, y) ** power) + 1e-6


@every_loss
@few
@given(problems(), ranks, st.floats(-5, 1), st.sampled_from([(1, None), (None, 1), (1, 1)]))
def test_a_relaxed_constraint_costs_no_more(name, problem, rank, exponent, sides):
    rho = tuple(side and 10**exponent for side in sides)
    relaxed, strict = (LOSSES[name](rank, debias=False, rho=each).solve(*problem) for each in (rho, None))
    # With moments=2, the plan minimises its transport cost and not the value.
    bound = strict.transport_cost if name == "moments" else strict.value
    assert relaxed.value <= 1.05 * bound + noise_of(name, *problem) / 20


@every_loss
@few
@given(problems(), ranks, st.floats(0, 6))
def test_float32_with_a_far_point(name, problem, rank, exponent):
    x, y = (torch.cat([side, torch.full_like(side[:1], 10**exponent)]).float() for side in problem)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        narrow, wide = LOSSES[name](rank)(x, y), LOSSES[name](rank)(x.double(), y.double())
    assert all("cannot resolve" in str(each.message) for each in caught)
    if not caught:
        assert_alike(narrow, wide, noise_of(name, x, y))


@NATIVE
@every_loss
@settings(quick, max_examples=4)
@given(problems(most=30), ranks)
def test_the_core_against_torch(name, problem, rank):
    assert_alike(
        *(LOSSES[name](rank, backend=each)(*problem) for each in ("native", "torch")), noise_of(name, *problem)
    )


@pytest.mark.parametrize("name", ["low rank", "sinkhorn"])
@few
@given(problems(), ranks)
def test_the_map_sends_the_plans_own_points_where_it_does(name, problem, rank):
    x, y = (side + 0.05 * normal(*side.shape, seed=k) for k, side in enumerate(problem))
    plan = LOSSES[name](rank, debias=False).solve(x, y).plan
    assert (plan.map(x) - plan.barycenter(y)).square().sum(1).median() < 0.01


def matching_cost(x, y):
    return (x - y[match(x, y)]).double().square().sum(1).mean()


@few
@given(problems(most=3000))
def test_match_under_a_shuffle_a_jitter_and_float32(problem):
    x, y = problem
    cost = matching_cost(x, y)
    assert matching_cost(x, shuffled(x)) <= 1e-9
    for other in (x, shuffled(y)), (x + 1e-6 * normal(*x.shape), y), (x.float(), y.float()):
        assert abs(matching_cost(*other) - cost) <= 0.02 * cost + 1e-5


@few
@given(problems(most=1000))
def test_match_without_its_labels_costs_no_more(problem):
    x, y = problem
    labels = torch.arange(len(x)) % 3
    assert matching_cost(x, y) <= (x - y[match(x, y, labels=(labels, labels))]).square().sum(1).mean() + 1e-9


@NATIVE
@settings(quick, max_examples=3)
@given(problems(most=1500))
def test_match_on_the_core_against_scipy(problem):
    cost = matching_cost(*problem)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch_lot._backends.library.can_read", lambda tensors: False)
        assert abs(matching_cost(*problem) - cost) <= 0.02 * cost + 1e-9
