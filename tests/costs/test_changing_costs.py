"""A cost that has changed by the time of backward still gets the gradient of what it was in forward."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from support import Mahalanobis, assert_near, clouds, normal, squared_distances, value_and_gradients
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

from torch_lot import LowRankOTLoss
from torch_lot.costs import LazyCost


@pytest.fixture(params=["one tile", "many tiles"])
def size(request):
    if request.param == "many tiles":
        request.getfixturevalue("streamed")


@pytest.fixture(params=[(), (2,)], ids=["single", "batch"])
def problem(request, device, size):
    where = {"device": device, "dtype": torch.float64}
    upstream = normal(*request.param, seed=4, **where)
    return *clouds(44, 30, batch=request.param, **where), normal(2, 2, seed=9, **where), upstream


@pytest.fixture
def loss_with(make_plain, plain_backend):
    return lambda cost: make_plain(rank=3, epsilon=2.0, cost=cost, reduction="none", backend=plain_backend)


def assert_has_the_gradients_of_mapped_points(function, loss_with, problem):
    """The reference takes a cost that holds nothing."""
    x, y, matrix, upstream = problem
    found = value_and_gradients(lambda *inputs: upstream * function(*inputs), x, y, matrix)
    wanted = value_and_gradients(lambda x, y, w: upstream * loss_with(squared_distances)(x @ w, y @ w), x, y, matrix)
    for result, expected in zip(found, wanted, strict=True):
        assert_near(result, expected, 1e-4)


def test_functional_call(loss_with, problem, device):
    loss = loss_with(Mahalanobis().to(device))
    assert_has_the_gradients_of_mapped_points(
        lambda x, y, matrix: torch.func.functional_call(loss, {"cost.map": 1 * matrix}, (x, y)), loss_with, problem
    )


def test_a_loop_variable_that_has_moved_on(loss_with, problem):
    def first_of_two(x, y, matrix):
        values = []
        for scale, mapping in (0.25, 2 * matrix), (3.0, matrix.flip(0)):
            values.append(loss_with(lambda u, v: scale * squared_distances(u @ mapping, v @ mapping))(x, y))  # noqa: B023
        return values[0]

    assert_has_the_gradients_of_mapped_points(first_of_two, loss_with, problem)


def test_a_tensor_captured_with_one_made_from_it(loss_with, problem):
    def value(x, y, matrix):
        half = matrix / 2
        return loss_with(lambda u, v: squared_distances(u @ matrix, v @ half + v @ half))(x, y)

    assert_has_the_gradients_of_mapped_points(value, loss_with, problem)


def test_a_cached_parametrization(loss_with, problem, device):
    x, y, _, upstream = problem
    cost = Mahalanobis().to(device)
    parametrize.register_parametrization(cost, "map", torch.nn.Tanh())
    with parametrize.cached():
        value = loss_with(cost)(x, y)
    wanted = loss_with(squared_distances)(x @ cost.map, y @ cost.map)
    assert_near(*(torch.autograd.grad(each, [*cost.parameters()], upstream)[0] for each in (value, wanted)), 1e-4)


def test_a_captured_tensor_with_a_history_gets_its_own_gradient(loss_with, problem):
    x, y, matrix, upstream = problem
    made = 2 * matrix.requires_grad_()
    value = loss_with(lambda u, v: squared_distances(u @ made, v @ made))(x, y)
    in_made, in_matrix = torch.autograd.grad(value, [made, matrix], upstream)
    assert in_made.abs().max() > 0
    assert_near(in_matrix, 2 * in_made, 1e-12)


@pytest.mark.parametrize("argument", [0, 1])
def test_under_func_grad(loss_with, problem, device, argument):
    x, y, matrix, _ = problem
    loss = loss_with(Mahalanobis().to(device))

    def value(x, matrix):
        return torch.func.functional_call(loss, {"cost.map": matrix}, (x, y)).sum()

    assert_near(torch.func.grad(value, argument)(x, matrix), value_and_gradients(value, x, matrix)[1 + argument], 1e-6)


def test_a_sketched_cost(problem):
    x, y, matrix, _ = problem
    held = {}
    loss = LowRankOTLoss(3, cost=lambda u, v: torch.cdist(u @ held["map"], v @ held["map"]), cost_rank=6)

    def value(later, x, matrix):
        held["map"] = matrix
        found = loss(x, y)
        held["map"] = later * matrix
        return found

    moved, still = (value_and_gradients(lambda *inputs, k=k: value(k, *inputs), x, matrix) for k in (5, 1))
    torch.testing.assert_close(moved, still)


@pytest.mark.parametrize("is_learnt", [False, True])
def test_a_product_that_must_be_recomputed_refuses_a_changed_cost(size, device, is_learnt):
    x, y = clouds(44, 30, device=device)
    scales = [torch.ones((), device=device, requires_grad=is_learnt)]
    product = LazyCost(lambda u, v: scales[-1] * squared_distances(u, v), x.requires_grad_(), y) @ y
    scales.append(2 * scales[0])
    with pytest.raises(RuntimeError, match="other values in backward"):
        product.sum().backward()


def test_a_plan_refuses_a_cost_that_has_changed(make_plain, device):
    (x, y), cost = clouds(dtype=torch.float64, device=device), Mahalanobis().to(device)
    plan = make_plain(rank=3, cost=cost).solve(x, y).plan
    dense, _ = plan.to_dense(), plan.T.map(y)
    x.mul_(2)
    assert torch.equal(plan.to_dense(), dense)
    cost.map.data.mul_(1.01)
    with pytest.raises(RuntimeError, match="would not be the one that was solved"):
        plan.T.map(y)
    with contextlib.suppress(RuntimeError):
        assert torch.equal(plan.to_dense(), dense)


def test_a_captured_tensor_when_backward_runs_on_another_thread(make_plain, size):
    """Autograd numbers its nodes by thread, and a checkpoint runs the loss again on backward's."""
    (x, y), weight = clouds(44, 30, dtype=torch.float64), normal(2, 2, dtype=torch.float64)

    def value(weight, run):
        doubled = weight * 2
        loss = make_plain(rank=3, epsilon=2.0, cost=lambda u, v: squared_distances(u @ doubled, v @ doubled))
        return run(loss, x.clone().requires_grad_(), y)

    wanted = value_and_gradients(lambda weight: value(weight, lambda loss, *z: loss(*z)), weight)[1]
    found = value(weight.requires_grad_(), partial(checkpoint, use_reentrant=False))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(found.backward).result()
    assert_near(weight.grad, wanted, 1e-6)
