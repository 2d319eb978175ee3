"""Backends are declared, and a pass that one declines falls to the next."""

import re

import pytest
from support import NATIVE, ROOT, assert_near, clouds

from torch_lot import SinkhornLoss
from torch_lot._backends import choice
from torch_lot._backends.declared import PASSES, Backend
from torch_lot._runtime.backend import DECLINED, Chain
from torch_lot.costs.passes import centre


def test_a_declined_call_falls_to_the_next_backend_and_then_to_torch():
    def taking(wanted, name):
        return {str: lambda number: name if number in wanted else DECLINED}

    chain = Chain(taking({1}, "first"), {}, taking({1, 2}, "third"))
    assert [chain[str](number) for number in (1, 2, 3)] == ["first", "third", "3"]
    assert chain[repr] is repr


def test_the_list_has_just_the_passes_that_the_solvers_call():
    source = "".join(path.read_text() for path in (ROOT / "torch_lot").rglob("*.py") if path.name != "backend.py")
    assert set(re.findall(r"backend\[(?:\w+\.)?(\w+)\]", source)) == {each.__name__ for each in PASSES}


def test_only_a_listed_pass_can_be_replaced():
    with pytest.raises(AssertionError, match="not listed"):
        Backend(serves=bool).replaces(print)


@pytest.mark.parametrize(
    ("kind_of_device", "has_core", "wanted"),
    [("cpu", True, True), ("cpu", False, False), ("mps", True, False), ("cuda", False, False)],
)
def test_a_backend_gets_only_the_devices_that_it_serves(kind_of_device, has_core, wanted):
    assert (centre in choice.chain_for("auto", kind_of_device, has_core)) == wanted


@pytest.mark.parametrize("behind", [pytest.param("native", marks=NATIVE), "torch"])
def test_a_backend_that_declines_changes_nothing_behind_it(monkeypatch, behind):
    (x, y), calls = clouds(30, 30), []
    wanted = SinkhornLoss(backend=behind).solve(x, y).value
    declining = {centre: lambda *given: calls.append(given) or DECLINED}
    chain = Chain(declining, *(each.replacements for each in choice.ORDERS[behind]), has_core=behind == "native")
    monkeypatch.setattr(choice, "chain_for", lambda *_: chain)
    assert_near(SinkhornLoss(backend=behind).solve(x, y).value, wanted, 0)
    assert len(calls) == 3
