"""Living in someone else's program."""

import copy
import gc
import io
import pickle
import sys
import weakref

import pytest
import torch
from support import Mahalanobis, assert_near, clouds, run_python, squared_distances, value_and_gradients, weights
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_lot import LowRankOTLoss, SinkhornLoss, functional

VARIANTS = [{}, {"cost": "euclidean"}, {"cost": "cosine"}, {"cost": squared_distances}, {"rho": 1.0}, {"debias": False}]


def test_autocast_changes_nothing(make, device):
    x, y = clouds(device=device)
    with torch.autocast(device.type, dtype=torch.bfloat16):
        found = value_and_gradients(make(), x, y)
        assert torch.is_autocast_enabled(device.type)
    for result, wanted in zip(found, value_and_gradients(make(), x, y), strict=True):
        assert_near(result, wanted, 1e-5)


@pytest.mark.parametrize(
    ("x_type", "y_type", "value_type"),
    [
        (torch.float16, torch.float16, torch.float32),
        (torch.bfloat16, torch.float32, torch.float32),
        (torch.float32, torch.float64, torch.float64),
    ],
)
def test_mixed_types(make, device, x_type, y_type, value_type):
    x, y = clouds(device=device)
    x, y = (10 * x + 300).to(x_type), (10 * y + 300).to(y_type)
    value, gradient_x, gradient_y = value_and_gradients(make(), x, y)
    assert (value.dtype, gradient_x.dtype, gradient_y.dtype) == (value_type, x_type, y_type)
    assert_near(value, make()(x.double(), y.double()))


def test_integer_points(make_plain, device):
    x, y = ((40 * cloud + 128).clamp(0, 255).to(torch.uint8) for cloud in clouds(device=device))
    assert_near(make_plain()(x, y), make_plain()(x.float(), y.float()), 1e-6)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_evaluation_then_training(make, device, mode):
    loss, (x, y) = make(), clouds(device=device)
    with mode():
        quiet = loss(x.requires_grad_(), y + 0)
        assert not torch.is_grad_enabled()
    value, gradient, _ = value_and_gradients(loss, x, y)
    assert not quiet.requires_grad
    assert quiet == value
    assert gradient.abs().sum() > 0


def test_a_cost_that_raises_leaves_no_trace(make_plain, device):
    def cost(x, y):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        make_plain(cost=cost)(*clouds(device=device))
    assert torch.is_grad_enabled()
    assert not torch.is_inference_mode_enabled()


def test_import_and_calls_are_silent_and_touch_no_global_state():
    result = run_python(
        "-c",
        """
import random, sys, torch
x, y = torch.randn(2, 400, 3)
state = lambda: (torch.get_rng_state().tolist(), random.getstate(), torch.get_num_threads(), torch.get_default_dtype())
before = state()
import torch_lot
for loss in torch_lot.LowRankOTLoss(), torch_lot.SinkhornLoss(), torch_lot.SamplesLoss(blur=0.5):
    assert loss(x, y) == loss(x, y)
assert state() == before
assert not {"pykeops", "keopscore", "geomloss"} & set(sys.modules)
""",
    )
    assert result.stdout + result.stderr == ""


@pytest.mark.parametrize("name", ["auto", "torch"])
@pytest.mark.parametrize("options", VARIANTS)
def test_default_device_and_type_are_not_followed(make_plain, device, options, name):
    options = options | {"backend": name}
    inputs = *clouds(400, 30, device=device), weights(400, device=device)
    wanted = value_and_gradients(make_plain(**options), *inputs)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            found = value_and_gradients(make_plain(**options), *inputs)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, wanted, rtol=0, atol=0)


class Watch(TorchDispatchMode):
    """Notes the devices of all results, and counts the reads of single values."""

    def __init__(self):
        super().__init__()
        self.devices, self.reads = set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.reads += (
            "_local_scalar_dense" in str(function) or "is_nonzero" in str(function) or ".item" in str(function)
        )
        self.devices |= {
            leaf.device.type for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor) and leaf.ndim
        }
        return result


@pytest.mark.parametrize("options", VARIANTS)
def test_no_tolerance_reads_nothing_on_the_host(make_plain, options):
    inputs = *clouds(1100, 30, batch=(2,), device="meta"), torch.ones(1100, device="meta")
    with Watch() as watch:
        _, *gradients = value_and_gradients(make_plain(rank=3, tol=None, max_iter=3, **options), *inputs)
    assert [gradient.shape for gradient in gradients] == [tensor.shape for tensor in inputs]
    assert watch.devices == {"meta"}


@pytest.mark.parametrize(
    "options", [{"cost_rank": 4, "cost": "euclidean"}, {"epsilon": 0.1}, {"projection": "dykstra"}]
)
def test_no_tolerance_when_streamed(streamed, options):
    x, y = clouds(400, 30, device="meta")
    assert value_and_gradients(LowRankOTLoss(3, tol=None, max_iter=1, **options), x, y)[1].shape == x.shape


def test_fixed_budget_is_spent_and_is_enough(make, device):
    x, y = clouds(200, 180, device=device)
    solution = make(tol=None, max_iter=40).solve(x, y)
    assert solution.iterations == 40
    assert solution.converged
    assert_near(solution.value, make()(x, y), 1e-2)


@pytest.mark.filterwarnings("ignore::torch_lot.ConvergenceWarning")
def test_one_host_read_an_iteration(make_plain, device):
    counts = []
    make_plain(rank=32).solve(*clouds(device=device))  # the kernels' check on first use reads the device too
    for budget in 14, 22:
        with Watch() as watch:
            loss = make_plain(rank=32, epsilon=1e-3, debias=False, tol=0.0, max_iter=budget)
            counts.append((loss.solve(*clouds(300, 280, device=device)).iterations, watch.reads))
    (iterations, reads), (more_iterations, more_reads) = counts
    assert more_iterations > iterations
    assert 2 < reads <= iterations + 12
    assert more_reads - reads <= more_iterations - iterations


def test_compile(make, device):
    model, loss, (x, y) = torch.nn.Linear(2, 2).to(device), make(), clouds(device=device)
    graphs = []
    torch.compiler.reset()
    step = torch.compile(lambda x: loss(model(x), y), backend=lambda graph, inputs: graphs.append(graph) or graph)
    for scale in (1, 2, 3):
        for found, wanted in zip(
            value_and_gradients(step, scale * x),
            value_and_gradients(lambda x: loss(model(x), y), scale * x),
            strict=True,
        ):
            assert_near(found, wanted, 1e-5)
    assert len(graphs) == 1


def test_func_grad(make, device):
    inputs = *clouds(device=device), weights(30, device=device)
    for found, wanted in zip(
        torch.func.grad(make(), (0, 1, 2))(*inputs), value_and_gradients(make(), *inputs)[1:], strict=True
    ):
        assert_near(found, wanted, 1e-5)


@pytest.mark.parametrize("options", VARIANTS[:2])
def test_func_grad_on_tiles(make_plain, device, streamed, options):
    loss, (x, y) = make_plain(**options), clouds(150, 40, device=device)
    assert_near(torch.func.grad(loss)(x, y), value_and_gradients(loss, x, y)[1], 1e-5)


def test_copies_of_a_loss(make, device):
    loss, (x, y) = make(cost="cosine"), clouds(device=device)
    for twin in pickle.loads(pickle.dumps(loss)), copy.deepcopy(loss), copy.deepcopy(loss).to(device, torch.float64):
        assert twin(x, y) == loss(x, y)


def test_a_state_dict_carries_a_learnt_cost(make_plain, device):
    learnt, fresh = (make_plain(cost=Mahalanobis()).to(device) for _ in range(2))
    x, y = clouds(device=device, dtype=torch.float64)
    learnt.cost.map.detach().mul_(2)
    assert_near(learnt(x, y), 4 * fresh(x, y))
    fresh.load_state_dict(learnt.state_dict())
    assert fresh(x, y) == learnt(x, y)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_a_solution_outlives_its_inputs(make_plain, device, cost):
    x, y = clouds(device=device)
    solution = make_plain(cost=cost).solve(x.requires_grad_(), y)
    plan, stored = solution.plan.to_dense(), io.BytesIO()
    x.detach().mul_(2), y.zero_()
    torch.save(solution, stored)
    stored.seek(0)
    assert torch.equal(torch.load(stored, weights_only=False).plan.to_dense(), plan)


def test_nothing_outlives_a_step_without_the_cycle_collector(make, device):
    loss = make(rank=2, tol=None, max_iter=1)
    x, y = clouds(8, 8, device=device)

    def step():
        points = x.clone().requires_grad_()
        loss(points, y).backward()
        return weakref.ref(points)

    def live_tensors():
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    step()
    gc.collect()
    gc.disable()
    try:
        before = live_tensors()
        assert not any(step()() is not None for _ in range(20))
        assert live_tensors() <= before
    finally:
        gc.enable()


def test_functional_twins(device):
    x, y = clouds(device=device)
    assert functional.low_rank_ot_loss(x, y, rank=3, cost="cosine") == LowRankOTLoss(3, cost="cosine")(x, y)
    # On CUDA, the kernels sum the loss, and torch sums a solution's value.
    assert_near(functional.low_rank_ot_solution(x, y).value, LowRankOTLoss()(x, y), 1e-6 * (device.type == "cuda"))
    assert functional.sinkhorn_loss(x, y, epsilon=0.3) == SinkhornLoss(0.3)(x, y)
    assert_near(SinkhornLoss(0.3).solve(x, y).value, SinkhornLoss(0.3)(x, y), 1e-6)


def test_options_can_be_changed(device):
    loss, (x, y) = SinkhornLoss(1.0), clouds(device=device)
    loss.epsilon = 0.5
    assert loss(x, y) == SinkhornLoss(0.5)(x, y)
    assert "epsilon=0.5" in repr(loss)


def test_progress_without_tqdm(make_plain, monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="progress=True needs tqdm"):
        make_plain(progress=True)(*clouds())


def test_progress_bar(make_plain, capsys):
    solution = make_plain(progress=True, debias=False).solve(*clouds())
    assert f"{solution.iterations}it" in capsys.readouterr().err
