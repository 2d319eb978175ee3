"""The losses under torch.func, forward mode, torch.compile and torch.export, against plain calls."""

import io
from functools import partial

import pytest
import torch
from support import Mahalanobis, assert_near, clouds, normal, squared_distances, value_and_gradients, weights
from torch import func
from torch.autograd import forward_ad

from torch_lot import LowRankGWLoss, LowRankOTLoss, SamplesLoss, SinkhornLoss
from torch_lot._call import stages
from torch_lot.costs import PNorm

DOUBLE = {"dtype": torch.float64}


@pytest.fixture
def solves(monkeypatch):
    shapes, prepare = [], stages.prepare
    monkeypatch.setattr(stages, "prepare", lambda *given: shapes.append(given[2]) or prepare(*given))
    return shapes


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", squared_distances])
def test_vmap_of_grad_is_one_batched_solve(make_plain, device, solves, cost):
    loss, (x, y), a = make_plain(cost=cost), clouds(batch=(3,), device=device), weights(30, device=device)
    gradients, values = func.vmap(func.grad_and_value(loss, (0, 1, 2)), (1, None, None))(x.transpose(0, 1), y[0], a)
    assert solves == [(3, 30, 25)]
    batch = x, y[:1].expand_as(y), a.expand(3, -1)
    torch.testing.assert_close(
        (values, *gradients), value_and_gradients(make_plain(cost=cost, reduction="none"), *batch)
    )


def test_nested_vmap_over_a_batch_then_backward(make_plain, device):
    x, y = clouds(9, 8, batch=(2, 3, 2), device=device)
    mapped = value_and_gradients(func.vmap(func.vmap(make_plain(), (0, None))), x, y[:, 0])
    plain = value_and_gradients(lambda x, y: make_plain(reduction="none")(x, y[:, None]).mean(-1), x, y[:, 0])
    torch.testing.assert_close(mapped, plain)


def test_forward_mode(make_plain, device):
    loss, inputs = make_plain(), (*clouds(device=device), weights(30, device=device))
    tangents = tuple(normal(*each.shape, seed=5, device=device) for each in inputs)
    value, *gradients = value_and_gradients(loss, *inputs)
    wanted = sum((gradient * tangent).sum() for gradient, tangent in zip(gradients, tangents, strict=True))
    torch.testing.assert_close(func.jvp(loss, inputs, tangents), (value, wanted))
    with forward_ad.dual_level():
        dual = loss(*map(forward_ad.make_dual, inputs, tangents))
        assert_near(forward_ad.unpack_dual(dual).tangent, wanted, 1e-5)
    assert_near(func.jacfwd(loss, 1)(*inputs), gradients[1], 1e-3)


@pytest.mark.parametrize("outer", [func.jacfwd, func.jacrev])
@pytest.mark.parametrize("inner", [func.jacfwd, func.jacrev])
def test_hessians(make_plain, outer, inner):
    x, y = clouds(4, 4, 1, **DOUBLE)

    def value(x):
        return make_plain(2, 0.5)(x.sinh(), y).square()

    assert_near(outer(inner(value))(x), torch.autograd.functional.hessian(value, x), 1e-5)


def test_each_items_own_second_derivative_in_a_shared_cloud(make_plain):
    x, y = clouds(6, 6, batch=(2,), **DOUBLE)

    def penalty(x, y):
        return func.grad(make_plain(2, 0.5))(x, y).square().sum()

    found = func.vmap(func.grad(penalty), (None, 0))(x[0], y)
    assert_near(found, torch.stack([value_and_gradients(penalty, x[0], each)[1] for each in y]), 1e-5)


def test_a_bad_item_under_vmap(make_plain):
    x, y = clouds(batch=(2,))
    x[0, 0] = torch.nan
    values, gradient = value_and_gradients(lambda y: func.vmap(make_plain(), (0, None))(x, y)[1], y[0])
    assert values.isfinite() and gradient.isfinite().all()
    assert func.vmap(func.grad(make_plain()))(x, y).isnan().flatten(1).all(1).tolist() == [True, False]


@pytest.mark.parametrize(
    "call",
    [
        lambda x, y: SinkhornLoss().solve(x, y).value,
        LowRankGWLoss(2),
        LowRankOTLoss(2, cost=Mahalanobis()),
        lambda x, y: SinkhornLoss(cost=lambda u, v: x.sum() * squared_distances(u, v))(y, y),
    ],
    ids=["solve", "gromov", "learnt", "captured"],
)
def test_calls_with_no_rule_raise(call):
    x, y = clouds(**DOUBLE)
    with pytest.raises(RuntimeError, match="vmap and forward mode"):
        func.vmap(call, (0, None))(x[None], y)
    with pytest.raises(RuntimeError, match="vmap and forward mode"):
        func.jvp(partial(call, y=y), (x,), (x,))


@pytest.mark.parametrize("options", [{"epsilon": 0.1}, {"cost": squared_distances}])
def test_a_nested_grad_that_would_be_wrong_raises(options):
    x, y = clouds()
    with pytest.raises(RuntimeError, match="second backward"):
        func.grad(lambda x: func.grad(LowRankOTLoss(3, **options))(x, y).square().sum())(x)


class Model(torch.nn.Module):
    def __init__(self, loss):
        super().__init__()
        self.map, self.loss = torch.nn.Parameter(normal(2, 2)), loss

    def forward(self, x, y):
        return self.loss(x @ self.map, y)


def assert_same_step(found, wanted, n):
    inputs = clouds(n, n + 3)
    torch.testing.assert_close(value_and_gradients(found, *inputs), value_and_gradients(wanted, *inputs))


@pytest.mark.parametrize(
    "loss",
    [
        LowRankOTLoss(),
        LowRankOTLoss(3, cost="cosine", moments=2, rho=(2.0, None)),
        SinkhornLoss(),
        SinkhornLoss(torch.tensor(0.3), cost=PNorm(torch.inf, 2), tol=None, max_iter=8),
        SamplesLoss(blur=0.5),
    ],
    ids=["low rank", "moments", "sinkhorn", "norm", "samples"],
)
def test_one_graph_for_every_size(loss):
    graphs, model = [], Model(loss)
    torch.compiler.reset()

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend=backend)
    for n in 20, 41, 64:
        assert_same_step(compiled, model, n)
    assert len(graphs) == 1
    assert "torch_lot.loss" in graphs[0].code


@pytest.mark.skipif(torch.__version__ < "2.6", reason="older compilers take every float as a constant")
def test_weights_and_a_changing_epsilon():
    loss, (x, y), a = SinkhornLoss(1.0), clouds(batch=(3,)), weights(30)
    torch.compiler.reset()
    compiled = torch.compile(lambda x, a: loss(x, y[0], a), fullgraph=True, backend="aot_eager")
    with torch._dynamo.config.patch(cache_size_limit=2):
        for loss.epsilon in 1.0, 0.7, 0.5, 0.3:
            torch.testing.assert_close(
                value_and_gradients(compiled, x, a), value_and_gradients(lambda x, a: loss(x, y[0], a), x, a)
            )


@pytest.mark.left_out
def test_the_default_compiler():
    model = Model(LowRankOTLoss(4))
    torch.compiler.reset()
    assert_same_step(torch.compile(model, fullgraph=True), model, 50)


def test_your_own_cost_is_a_graph_break(make_plain):
    model = Model(make_plain(cost=squared_distances))
    torch.compiler.reset()
    assert_same_step(torch.compile(model, backend="aot_eager"), model, 20)


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_model_is_stored_and_trains(make_plain, strict):
    model, stored = Model(make_plain()), io.BytesIO()
    sizes = {0: torch.export.Dim("n")}, {0: torch.export.Dim("m")}
    torch.export.save(torch.export.export(model, clouds(), dynamic_shapes=sizes, strict=strict), stored)
    stored.seek(0)
    exported = torch.export.load(stored).module()
    assert_same_step(exported, model, 47)  # y had no gradient when it was exported
    x, y = clouds()
    (gradient,) = torch.autograd.grad(exported(x.requires_grad_(), y), x, create_graph=True)
    with pytest.raises(RuntimeError, match="second backward"):
        gradient.sum().backward()


@pytest.mark.parametrize(
    ("solver", "options"), [("low_rank", '{"rank": {"integer": 0}}'), ("sinkhorn", '{"epsilon": {"real": 0}}')]
)
def test_opcheck(solver, options):
    (x, y), a, reals = clouds(9, 8, batch=(2,)), weights(9), torch.ones(1, **DOUBLE)
    arguments = (
        x.requires_grad_(),
        y[0],
        a.requires_grad_(),
        None,
        reals,
        [3],
        solver,
        options,
        [True, False, True, False],
    )
    assert set(torch.library.opcheck(torch.ops.torch_lot.loss, arguments).values()) == {"SUCCESS"}
