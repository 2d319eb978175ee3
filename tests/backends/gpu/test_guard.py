"""Kernels that are wrong, or that cannot run, are never used."""

import sys
import warnings
from functools import partial
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from support import assert_near, clouds, run_python

from torch_lot import LowRankOTLoss, SinkhornLoss
from torch_lot._backends.gpu import launching
from torch_lot._backends.gpu.tuning import AGREEMENT

CUDA = torch.device("cuda")


def test_the_package_imports_neither_triton_nor_the_compiler():
    script = """
import sys, torch, torch_lot
x, y = torch.randn(2, 9, 2, requires_grad=True), torch.randn(2, 9, 2)
for loss in torch_lot.SinkhornLoss(), torch_lot.LowRankOTLoss(2, moments=2):
    loss(x, y).sum().backward()
    loss.solve(x, y).plan.map(x)
torch_lot.match(x, y)
assert not {"triton", "torch._dynamo", "sympy"} & set(sys.modules)
"""
    run_python("-c", script)


def test_no_module_needs_numpy():
    """torch.hub installs no requirements."""
    pytest.importorskip("triton")
    script = """
import importlib, pkgutil, sys
sys.modules["numpy"] = None
import torch_lot
for module in pkgutil.walk_packages(torch_lot.__path__, "torch_lot."):
    if module.module_finder.find_spec(module.name).origin.endswith(".py"):
        importlib.import_module(module.name)
assert "torch_lot.sinkhorn.kernels.launch" in sys.modules
"""
    run_python("-c", script, env={"TRITON_INTERPRET": "0"})


@pytest.mark.parametrize(
    ("switch", "triton", "words"),
    [
        ("0", SimpleNamespace(__version__="3.7.1"), "TORCH_LOT_TRITON=0"),
        ("1", SimpleNamespace(__version__="3.1.0"), "or later, and found 3.1.0"),
        ("1", None, "importing Triton raised ModuleNotFoundError"),
    ],
)
def test_auto_passes_over_what_triton_refuses(monkeypatch, switch, triton, words):
    monkeypatch.setenv(launching.SWITCH, switch)
    monkeypatch.setenv("TRITON_INTERPRET", "0")
    monkeypatch.setitem(sys.modules, "triton", triton)
    monkeypatch.setattr(launching, "_obstacle_to_importing", launching._obstacle_to_importing.__wrapped__)
    assert not launching.is_usable(CUDA)
    with pytest.raises(RuntimeError, match=f"backend='triton' cannot run on cuda: .*{words}"):
        launching.require(CUDA)


def test_the_host_is_refused(request):
    if request.config.getoption("--triton"):
        pytest.skip("the host stands in for a GPU")
    with pytest.raises(RuntimeError, match="Triton runs on CUDA devices"):
        SinkhornLoss(backend="triton")(*clouds())


def fails_to_compile(launch, *arguments, **given):
    launch(*arguments, **given | {"SCRATCH": "no tensor"})


def has_no_c_compiler(launch, kernel, *arguments, **given):
    def build(*_):
        raise RuntimeError("Failed to find C compiler. Please specify via CC environment variable.")

    with mock.patch.object(type(kernel), "__getitem__", build):
        launch(kernel, *arguments, **given)


def is_wrong(launch, *arguments, **given):
    launch(*arguments, **given)
    if given["REAL"].is_fp64():
        given["in_x"].mul_(1.02)


@pytest.fixture
def spoiled(request, place, monkeypatch):
    """A first use, in which each launch goes through the test's parameter. "auto" takes the kernels, as on a GPU."""
    monkeypatch.setattr(launching, "launch", partial(request.param, launching.launch))
    monkeypatch.setattr(launching, "_checked", set())
    monkeypatch.setattr(launching, "_failures", {})
    monkeypatch.setattr(launching, "is_usable", lambda device: device not in launching._failures)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)


FAULTS = [(fails_to_compile, "raised"), (has_no_c_compiler, "C compiler"), (is_wrong, "differs from torch's by 2e-02")]


@pytest.mark.parametrize(("spoiled", "words"), FAULTS, indirect=["spoiled"])
def test_auto_warns_once_and_goes_on(place, spoiled, words):
    x, y = clouds(batch=(2,), device=place)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        values = [SinkhornLoss()(x, y) for _ in range(2)]
    (warning,) = (each for each in seen if "without its Triton kernels" in str(each.message))
    assert words in str(warning.message) and warning.filename == __file__
    assert_near(torch.stack(values), SinkhornLoss(backend="torch")(x, y))


@pytest.mark.parametrize(("spoiled", "words"), FAULTS, indirect=["spoiled"])
def test_triton_raises_with_the_cause(place, spoiled, words):
    for _ in range(2):
        with pytest.raises(RuntimeError, match=f"backend='triton' cannot run on .*{words}"):
            SinkhornLoss(backend="triton")(*clouds(device=place))


@pytest.mark.parametrize(
    ("loss", "checks"),
    [(SinkhornLoss(backend="triton"), 1), (LowRankOTLoss(2, moments=2, backend="triton"), 2)],
    ids=["sinkhorn", "low_rank"],
)
def test_sound_kernels_pass_on_first_use_with_room_to_spare(place, monkeypatch, loss, checks):
    monkeypatch.setattr(launching, "_checked", set())
    monkeypatch.setattr("torch_lot._backends.gpu.tuning.AGREEMENT", AGREEMENT / 4)
    assert loss(*clouds(device=place)) > 0
    assert len(launching._checked) == checks


def test_low_rank_goes_on_without_kernels_that_fail(place, monkeypatch):
    def failing(*_, **__):
        raise launching.KernelFailure("solve raised")

    monkeypatch.setattr("torch_lot._backends.gpu.launching.launch", failing)
    monkeypatch.setattr(launching, "_checked", set())
    monkeypatch.setattr(launching, "_failures", {})
    monkeypatch.setattr(launching, "is_usable", lambda device: device not in launching._failures)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
    with pytest.warns(RuntimeWarning, match="without its Triton kernels.*solve raised"):
        value = LowRankOTLoss(3)(*clouds(device=place))
    assert_near(value, LowRankOTLoss(3, backend="torch")(*clouds(device=place)))
