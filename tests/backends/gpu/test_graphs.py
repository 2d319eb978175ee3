"""What a CUDA graph needs: a step whose calls do not depend on the data, and a clear refusal of any other."""

from contextlib import contextmanager
from functools import partial
from unittest import mock

import pytest
import torch
from support import assert_near, clouds, value_and_gradients, weights
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_lot import LowRankGWLoss, LowRankOTLoss, SinkhornLoss, align, match
from torch_lot._backends.gpu.launching import _interpreting
from torch_lot._backends.gpu.status import status_of
from torch_lot._runtime import device as devices

needs_tag = pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")


class Graph(TorchDispatchMode):
    """As in a CUDA graph, a replay repeats the calls on the same memory, and none of the Python between them. Kernels
    run only then."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        outputs = [each for each in tree_leaves(result) if isinstance(each, torch.Tensor) and not each.is_cpu]

        def repeat():
            again = tree_leaves(operation(*args, **kwargs or {}))
            for old, new in zip(outputs, again, strict=True):
                old is new or old.copy_(new)

        is_view = operation.is_view or torch.Tag.inplace_view in operation.tags
        if outputs and not is_view and "empty" not in operation.__name__:
            self.calls.append(repeat)
        return result

    @contextmanager
    def with_kernels(self):
        from triton.runtime.interpreter import InterpretedFunction

        def recorded(*given, **named):
            self.calls.append(_interpreting()(partial(run, *given, **named)))

        run = InterpretedFunction.run
        with mock.patch.object(InterpretedFunction, "run", recorded), self:
            yield

    @torch.no_grad()
    def replay(self):
        for call in self.calls:
            call()


RECORDED = {
    f"{backend} {options}": SinkhornLoss(backend=backend, **budget | options)
    for backend, budget in (("triton", {}), ("torch", {"tol": None, "max_iter": 12}))
    for options in ({}, {"debias": "split", "tol": None}, {"cost": "cosine", "rho": 1.0}, {"cost": "euclidean"})
} | {"low rank": LowRankOTLoss(backend="triton")}


@pytest.mark.parametrize("name", RECORDED)
def test_a_recorded_step_is_right_on_new_data(remote, place, unchecked, name):
    loss = RECORDED[name]
    inputs = [each.to(place) for each in (*clouds(20, 18, 3), weights(20))]

    def step(x, y, a):
        return value_and_gradients(lambda x, y: loss(x, y, a), x, y)

    status_of("Sinkhorn", place), status_of("Low-rank OT", place)
    SinkhornLoss(debias="split", backend="torch", tol=None, max_iter=1)(*inputs)  # its constants are made once
    remote.reads = remote.uploads = 0
    with (graph := Graph()).with_kernels():
        results = step(*inputs)
    assert remote.reads == remote.uploads == 0
    x, y = clouds(20, 18, 3, seed=7)
    for old, new in zip(inputs, (30 * x, 20 * y + 5, weights(20, seed=3) * (torch.arange(20) > 2)), strict=True):
        old.copy_(new.to(place))
    graph.replay()
    for found, wanted in zip(results, step(*inputs), strict=True):
        assert_near(found, wanted.cpu(), 1e-6)


def operators_of(loss, *epsilons):
    """The operator that each new graph calls, for tensors that are not on the host."""
    torch.compiler.reset()
    found, x = [], torch.empty(9, 2, device="meta")

    def compiler(graph, _):
        found.extend(node.target for node in graph.graph.nodes if "torch_lot" in str(node.target))
        return lambda *_: (x.sum(),)

    compiled = torch.compile(loss, fullgraph=True, backend=compiler)
    for loss.epsilon in epsilons:
        compiled(x, x)
    return [torch.Tag.cudagraph_unsafe in each.tags for each in found]


@needs_tag
def test_the_compiler_need_not_cut_its_graph_without_a_tolerance():
    assert operators_of(SinkhornLoss(tol=None), None) == operators_of(SinkhornLoss(tol=None, rho=1.5), 0.1) == [False]
    assert operators_of(SinkhornLoss(), 0.1) == operators_of(SinkhornLoss(tol=None, progress=True), 0.1) == [True]
    # A graph would keep one epsilon of a schedule, and there are too many for a graph each.
    assert operators_of(SinkhornLoss(tol=None), 0.4, 0.3, 0.2, 0.1) == [False, True]


@needs_tag
def test_with_the_kernels_it_need_not_at_the_defaults(monkeypatch):
    monkeypatch.setattr("torch_lot._backends.gpu.launching.is_usable", lambda _: True)
    assert operators_of(SinkhornLoss(), None) == operators_of(LowRankOTLoss(), 0.0) == [False]
    assert operators_of(SinkhornLoss(backend="torch"), None) == [True]


@needs_tag
def test_the_operator_for_graphs_gives_the_plain_calls_results(monkeypatch):
    monkeypatch.setattr("torch_lot._compiled._is_capturable", lambda *_: True)
    torch.compiler.reset()
    loss = SinkhornLoss(0.25, rho=(2.0, 2.0), tol=None, max_iter=30)
    found = value_and_gradients(torch.compile(loss, fullgraph=True, backend="aot_eager"), *clouds())
    for result, wanted in zip(found, value_and_gradients(loss, *clouds()), strict=True):
        assert_near(result, wanted, 1e-6)


LABELS = torch.arange(30) % 2, torch.arange(25) % 2
WAITING = {
    "this call of Sinkhorn": SinkhornLoss(backend="torch"),
    "debias='split' with weights": partial(SinkhornLoss(debias="split"), a=weights(30)),
    "this call of Low-rank OT": LowRankOTLoss(tol=None, backend="native"),
    "this call of .*Gromov": LowRankGWLoss(),
    "a loss with labels": partial(SinkhornLoss(tol=None), labels=LABELS),
    "match": match,
    "align": align,
}


@pytest.mark.parametrize("what", WAITING)
def test_whatever_waits_is_refused(monkeypatch, what):
    monkeypatch.setattr(devices, "is_capturing", lambda _: True)
    SinkhornLoss(tol=None, max_iter=3)(*clouds())
    with pytest.raises(RuntimeError, match=f"a CUDA graph cannot capture {what}"):
        WAITING[what](*clouds())


def test_a_first_use_is_refused(place, monkeypatch):
    monkeypatch.setattr(devices, "is_capturing", lambda _: True)
    monkeypatch.setattr("torch_lot._backends.gpu.launching._checked", set())
    with pytest.raises(RuntimeError, match="Take one step before the capture"):
        SinkhornLoss(backend="triton")(*clouds(device=place))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("loss", [SinkhornLoss(), LowRankOTLoss()], ids=["sinkhorn", "lowrank"])
@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_real_graph(loss, is_compiled):
    x, y = clouds(device="cuda")
    if is_compiled:
        graphed = torch.compile(loss, mode="reduce-overhead", fullgraph=True)
        for _ in range(3):  # it warms up, and then records
            value_and_gradients(graphed, x, y)
    else:
        graphed = torch.cuda.make_graphed_callables(lambda x, y: loss(x, y), (x.requires_grad_(), y.requires_grad_()))
    inputs = clouds(seed=3, device="cuda")
    for found, wanted in zip(value_and_gradients(graphed, *inputs), value_and_gradients(loss, *inputs), strict=True):
        assert_near(found, wanted.cpu(), 1e-5)
