"""Any release of torch may lack one of its private names."""

import re
import sys
from types import SimpleNamespace

import pytest
import torch
from support import ROOT, assert_near, clouds, run_python, value_and_gradients
from torch.autograd import forward_ad
from torch.utils.checkpoint import CheckpointPolicy, checkpoint, create_selective_checkpoint_contexts

from torch_lot import LowRankOTLoss, RunningOTLoss, SinkhornLoss, match
from torch_lot._runtime import torch_private
from torch_lot._runtime.torch_private import REASONS


class Without:
    """`whole` as this package would see it in a torch that lacks `path`. Torch's own code still has the name."""

    def __init__(self, whole, prefix, path):
        self.parts = whole, prefix, path

    def __getattr__(self, name):
        whole, prefix, path = self.parts
        if f"{prefix}.{name}" == path:
            raise AttributeError(name)
        found = getattr(whole, name)
        return Without(found, f"{prefix}.{name}", path) if path.startswith(f"{prefix}.{name}.") else found


def remove(monkeypatch, path):
    modules = {
        name: Without(sys.modules.get(name), name, path) for name in (each.rpartition(".")[0] for each in REASONS)
    }
    monkeypatch.setattr(torch_private, "sys", SimpleNamespace(modules=modules))
    monkeypatch.setattr(torch_private, "torch", Without(torch, "torch", path))


def in_forward_mode(x, y):
    with forward_ad.dual_level():
        SinkhornLoss()(forward_ad.make_dual(x, x), y)


def under_torch_func(x, y):
    torch.func.vmap(torch.func.grad(LowRankOTLoss(3)), (0, None))(x[None], y)
    torch.func.jvp(lambda x: SinkhornLoss()(x, y), (x,), (x,))
    torch.func.grad(lambda x: x[match(x[:25].detach(), y)].sum())(x)


def selectively_checkpointed(x, y):
    contexts = create_selective_checkpoint_contexts(lambda *_, **__: CheckpointPolicy.PREFER_RECOMPUTE)
    checkpoint(SinkhornLoss(), x.requires_grad_(), y, use_reentrant=False, context_fn=lambda: contexts)


def with_a_captured_tensor(x, y):
    scale = torch.ones(2, requires_grad=True)
    SinkhornLoss(cost=lambda u, v: torch.cdist(u * scale, v * scale))(x, y).backward()


FEATURES = in_forward_mode, under_torch_func, selectively_checkpointed, with_a_captured_tensor


@pytest.mark.parametrize("path", REASONS)
def test_a_plain_call_needs_no_private_name(monkeypatch, path):
    x, y = clouds()
    makers = SinkhornLoss, lambda: LowRankOTLoss(4), lambda: LowRankOTLoss(2, moments=2), lambda: RunningOTLoss(2)
    wanted = [value_and_gradients(make(), x, y) for make in makers]
    remove(monkeypatch, path)
    for make, results in zip(makers, wanted, strict=True):
        for found, result in zip(value_and_gradients(make(), x, y), results, strict=True):
            assert_near(found, result, 1e-5)


@pytest.mark.parametrize(
    "path", [path for path, reason in REASONS.items() if not reason.startswith(("to tell", "to take"))]
)
def test_only_the_feature_that_needs_a_name_raises(monkeypatch, path):
    remove(monkeypatch, path)
    errors = []
    for feature in FEATURES:
        try:
            feature(*clouds())
        except RuntimeError as error:
            errors.append(str(error))
    assert 0 < len(errors) < len(FEATURES)
    assert all(f"needs {path} {REASONS[path]}" in error for error in errors)


def test_objects_may_lack_their_private_attributes():
    bare = object()
    assert torch_private.version_of(bare) != torch_private.version_of(bare)
    assert not torch_private.is_replica(bare)


def test_importing_reads_none_of_them():
    script = f"""
import sys, torch, torch._dynamo
for path in {list(REASONS)}:
    module, _, name = path.rpartition(".")
    delattr(sys.modules[module], name)
import torch_lot
"""
    assert run_python("-c", script).returncode == 0


def test_no_other_file_names_one():
    private = re.compile(r"\btorch(\.\w+)*\._[A-Za-z]|from torch\b[\w.]* import .*\b_\w")
    users = {path.name for path in (ROOT / "torch_lot").rglob("*.py") if private.search(path.read_text())}
    assert users == {"torch_private.py"}
