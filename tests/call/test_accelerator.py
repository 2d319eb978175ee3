"""What only an accelerator shows: where a solve runs, and how often it calls the device. Needs `--fake-device`."""

from functools import partial

import pytest
import torch
from support import NATIVE, Mahalanobis, assert_near, clouds, squared_distances, value_and_gradients, weights
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_lot import (
    AdaptationLoss,
    LowRankGWLoss,
    LowRankOTLoss,
    OTPlanSampler,
    RunningOTLoss,
    SamplesLoss,
    SinkhornLoss,
    align,
    solve_low_rank,
    solve_sinkhorn,
)
from torch_lot.costs import DenseCost, FactoredCost, LazyCost
from torch_lot.gaussians.bures import overlap


@pytest.fixture(autouse=True)
def remote(accelerator):
    if accelerator is None:
        pytest.skip("needs --fake-device")
    return accelerator


@NATIVE
@pytest.mark.parametrize("options", [{}, {"cost": "euclidean"}, {"cost": "cosine"}, {"rho": 1.0}], ids=str)
def test_the_native_backend_solves_on_the_host(make_plain, remote, device, options):
    inputs, loss = (*clouds(200, 190, batch=(2,)), weights(200)), make_plain(backend="native", **options)
    found = value_and_gradients(loss, *(tensor.to(device) for tensor in inputs))
    assert remote.launches < 30
    for result, wanted in zip(found, value_and_gradients(loss, *inputs), strict=True):
        assert result.device == device
        assert torch.equal(result.cpu(), wanted)


@pytest.mark.parametrize("backend", ["auto", pytest.param("native", marks=NATIVE)])
def test_solutions_and_learnable_costs_stay_on_the_device(make_plain, kind, device, backend):
    (x, y), wanted = clouds(60, 50, dtype=torch.float64), make_plain(cost=Mahalanobis())
    dense = wanted.solve(x, y).plan.to_dense()
    wanted(x, y).backward()
    matrix = wanted.cost.map.detach().to(device).requires_grad_()
    loss = make_plain(cost=lambda u, v: squared_distances(u @ matrix, v @ matrix), backend=backend)
    x, y = x.to(device), y.to(device)
    solution = loss.solve(x, y)
    solution.value.backward()
    assert_near(matrix.grad, wanted.cost.map.grad)
    assert {field.device for field in vars(solution).values() if torch.is_tensor(field)} == {device}
    assert_near(solution.plan.T @ x, dense.T @ x.cpu())
    if kind == "lowrank":
        assert solution.plan.barycenter(y, at=x).device == device
        assert_near(loss(x, y, init=solution), solution.value, 1e-2)


@pytest.mark.parametrize(
    "solve", [lambda cost: solve_low_rank(cost, rank=4), solve_sinkhorn], ids=["lowrank", "sinkhorn"]
)
def test_operators(device, solve):
    for build in FactoredCost, lambda x, y: DenseCost(x @ y.T), lambda x, y: LazyCost(squared_distances, x, y):
        found, wanted = (solve(build(*clouds(device=where))) for where in (device, "cpu"))
        assert found.plan.to_dense().device == device
        assert_near(found.plan.to_dense(), wanted.plan.to_dense())


@NATIVE
@pytest.mark.parametrize("options", [{}, {"moments": 2}, {"rho": 50.0}, {"epsilon": 0.1}, {"cost": "cosine"}], ids=str)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_descent_on_the_device_is_the_hosts(device, options, batch):
    centres = 9 * torch.eye(4).repeat(600, 1)
    inputs = *(cloud + centres for cloud in clouds(2400, 2400, 4, batch=batch)), weights(2400)
    loss = LowRankOTLoss(4, **options)
    found = value_and_gradients(loss, *(tensor.to(device) for tensor in inputs))
    for result, wanted in zip(found, value_and_gradients(loss, *inputs), strict=True):
        assert_near(result, wanted, 0.02)


def test_sinkhorn_in_torch_makes_few_calls(remote, device):
    x, y = clouds(300, 300, 64, device=device)
    SinkhornLoss()(x.requires_grad_(), y).backward()
    assert 100 < remote.launches <= 2100 and remote.reads + remote.uploads <= 30


def squared_gradient(loss):
    return lambda x, y: torch.autograd.grad(loss(x, y), x, create_graph=True)[0].square().sum()


def with_features(loss):
    return lambda x, y: loss(x, y, features=(x[:, :1], y[:, :1]))


ON_THE_DEVICE = {
    "Gaussians, cosine": LowRankOTLoss(3, moments=2, cost="cosine"),
    "Fréchet": LowRankOTLoss(1, moments=2),
    "Gromov-Wasserstein": LowRankGWLoss(3),
    "Gromov-Wasserstein, fused": with_features(LowRankGWLoss(3, cost="euclidean", debias=False)),
    "Gromov-Wasserstein, full rank": lambda x, y: LowRankGWLoss(tol=1e-2)(x[:3], y[:3]),
    "second derivative, low rank": squared_gradient(LowRankOTLoss(3)),
    "second derivative, Sinkhorn": squared_gradient(SinkhornLoss(2.0)),
}


@pytest.mark.parametrize("name", ON_THE_DEVICE)
def test_every_loss_on_the_device(remote, device, name):
    centres = torch.tensor([[6.0, 0, 0], [0, 10, 0], [0, 0, 17]]).repeat(10, 1)
    inputs = [cloud + centres for cloud in clouds(30, 30, 3, dtype=torch.float64)]
    found = value_and_gradients(ON_THE_DEVICE[name], *(side.to(device) for side in inputs))
    assert remote.launches > 100
    for result, wanted in zip(found, value_and_gradients(ON_THE_DEVICE[name], *inputs), strict=True):
        assert result.device == device
        assert_near(result, wanted, 0.01)


def test_no_tolerance_never_waits(make_plain, remote, device):
    value_and_gradients(make_plain(tol=None), *clouds(400, 380, device=device))
    assert remote.reads == 0


def test_torch_alone_waits_seldom(make_plain, kind, remote, device):
    value_and_gradients(make_plain(backend="torch"), *clouds(400, 380, device=device))
    assert 0 < remote.reads <= (30 if kind == "sinkhorn" else remote.launches / 40)


@pytest.mark.parametrize(
    ("size", "d", "moves_y"), [(32, 32, False), (512, 384, False), (128, 32, True), (128, 384, True)]
)
def test_the_running_loss_makes_few_calls(remote, device, size, d, moves_y):
    loss, (x, y) = RunningOTLoss(), clouds(size, size, d, device=device)
    for step in range(96):
        if step == 32:
            remote.launches = remote.reads = remote.uploads = 0
        loss(x.detach().requires_grad_(), y.detach().requires_grad_(moves_y)).backward()
    assert remote.launches <= 64 * (150 if size < 512 and not moves_y else 200) and remote.reads == remote.uploads == 0


def test_classes_take_no_more_calls_and_no_wait(remote, device):
    counts = []
    for classes in 40, 1000:
        loss, (x, y), labels = (
            RunningOTLoss(classes=classes),
            clouds(64, 64, 8, device=device),
            torch.arange(64).to(device),
        )
        for step in range(40):
            if step == 1:
                remote.launches = remote.reads = remote.uploads = 0
            loss(x, y, labels=(labels % 40, labels % 40))
        counts.append(remote.launches)
        assert remote.reads == remote.uploads == 0
        assert loss.eval()(x, y, labels=(labels % 20, labels % 20)).isfinite()
    assert counts[1] <= 1.05 * counts[0]


def test_gaussian_maps_never_wait(remote, device):
    overlap(torch.eye(40, device=device).expand(2, 48, 40, 40))
    assert remote.reads == 0 and remote.launches < 2 * 48


class LikeMPS(TorchDispatchMode):
    """Refuses what Apple's GPUs lack before torch 2.7: float64, a copy that also converts, and most decompositions."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result, name = operation(*args, **kwargs or {}), operation.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
        if any(not tensor.is_cpu for tensor in tensors):
            assert torch.float64 not in [tensor.dtype for tensor in tensors], name
            lacking = "eigh", "svd", "linalg_qr", "pinv", "cholesky", "solve_ex", "inv_ex", "lu_factor"
            assert not any(part in name for part in lacking), name
        return result


class LikeDeterministicCUDA(TorchDispatchMode):
    """Refuses what `torch.use_deterministic_algorithms` does on torch 2.5, of what a solver might call."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result, name = operation(*args, **kwargs or {}), operation.overloadpacket.__name__.rstrip("_")
        if any(isinstance(leaf, torch.Tensor) and not leaf.is_cpu for leaf in args):
            assert not (name == "cumsum" and result.is_floating_point()), name
            assert not (name == "bincount" and result.is_floating_point()), name
            assert operation != torch.ops.aten.median.dim and name not in ("histc", "kthvalue", "put"), name
        return result


def every_call(x, y, backend):
    """A sum over every loss and map. The calls that give indices are made too."""
    classes, own = [torch.arange(len(side), device=x.device) % 2 for side in (x, y)], {"backend": backend}
    plan = SinkhornLoss(0.5, **own).solve(x, y, differentiable=True).plan
    options = [{}, {"moments": 2}, {"cost": "euclidean", "cost_rank": 8}, {"rho": 1.0}, {"debias": "split"}]
    values = [LowRankOTLoss(2, **own, **each)(x, y) for each in options]
    values += [SinkhornLoss(debias="split", **own)(x, y, labels=classes), SamplesLoss(blur=0.5)(x, y)]
    values += [RunningOTLoss(2)(x, y), RunningOTLoss(2, classes=2).eval()(x, y, labels=classes)]
    values += [AdaptationLoss()(x, y, classes[0], y), plan.barycenter(y).square().mean()]
    values += [LowRankGWLoss(rank, tol=0.01, **own)(x[:count], y[:count]) / 100 for rank, count in ((2, 30), (4, 4))]
    for loss in LowRankOTLoss(2, **own), LowRankOTLoss(2, moments=2, **own), SinkhornLoss(**own):
        plan = loss.solve(x, y).plan
        values.append(plan.map(x).square().mean())
        plan.sample(5)
    align(x, 2 * x, known=[torch.arange(25)] * 2).map(x)
    for method, replace in ("exact", True), ("sinkhorn", True), ("unbalanced", False):
        sampler = OTPlanSampler(method, 0.5, normalize_cost=True)
        sampler.sample_trajectory(torch.stack(sampler.sample_plan(x, y, replace), 1))
    return sum(values)


@pytest.mark.parametrize("backend", ["auto", "torch", pytest.param("native", marks=NATIVE)])
def test_every_call_on_a_device_that_lacks_operations(device, backend, monkeypatch):
    monkeypatch.setattr("torch_lot._runtime.tuning.NARROW_DEVICES", (device.type,))
    with LikeMPS(), LikeDeterministicCUDA():
        found = value_and_gradients(partial(every_call, backend=backend), *(side.to(device) for side in clouds()))
    for result, wanted in zip(found, value_and_gradients(partial(every_call, backend=backend), *clouds()), strict=True):
        assert_near(result, wanted, 0.05)


@pytest.mark.parametrize(
    ("mode", "call"), [(LikeMPS, torch.linalg.cholesky_ex), (LikeDeterministicCUDA, lambda eye: eye.cumsum(0))]
)
def test_those_devices_do_refuse(device, mode, call):
    with pytest.raises(AssertionError), mode():
        call(torch.eye(3, device=device))
