import os
import sys

import pytest
from support import NATIVE, run_python

from torch_lot import SinkhornLoss, selfcheck
from torch_lot._frontend.hosting import OVERRIDE


@pytest.fixture
def check(monkeypatch, capsys, device):
    """KeOps and the timings are left to the whole run below."""

    def refuse(device):
        raise RuntimeError("no compiler")

    monkeypatch.setattr("torch_lot._backends.lazy_tensors.require", refuse)
    monkeypatch.setattr(selfcheck, "_milliseconds", lambda *_: 1.0)
    monkeypatch.setattr(sys, "argv", ["selfcheck", "--device", str(device)])
    return lambda: (selfcheck._main(), capsys.readouterr().out)


def test_a_sound_device_passes(check, device):
    status, output = check()
    assert status == 0 and output.count("  ok") == (34 if device.type == "cpu" else 57)
    assert "keops   does not: no compiler" in output


@pytest.mark.parametrize(
    "fault", [lambda value: 1.1 * value, lambda value: 2 * value - value.detach(), lambda _: 1 / 0]
)
def test_a_wrong_value_a_wrong_gradient_and_an_error_are_reported(check, monkeypatch, device, fault):
    def make(backend):
        return SinkhornLoss() if backend == "torch" else lambda x, y: fault(SinkhornLoss()(x, y))

    monkeypatch.setattr(selfcheck, "_CASES", {"broken": selfcheck._Case(make)})
    monkeypatch.setattr(selfcheck, "_LARGE_CASES", {})
    status, output = check()
    assert status == 1 and f"{1 if device.type == 'cpu' else 2} checks FAILED" in output


@NATIVE
def test_it_ends_on_the_setting_to_use(check, monkeypatch, device):
    if device.type == "cpu":
        pytest.skip("needs a device")
    monkeypatch.setattr(selfcheck, "_count_failures", lambda *_: 0)
    monkeypatch.setattr(selfcheck, "_milliseconds", lambda _, x, y: len(x) if os.getenv(OVERRIDE) == "inf" else 300)
    assert check()[1].endswith(f"set {OVERRIDE}={256 * 256 * 96},{512 * 32 * 96}\n")


def test_an_unknown_device_is_explained(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["selfcheck", "--device", "abacus"])
    with pytest.raises(SystemExit):
        selfcheck._main()
    assert "--device must be one that torch" in capsys.readouterr().err


@pytest.mark.left_out
def test_the_whole_run():
    output = run_python("-m", "torch_lot.selfcheck").stdout
    assert "GeomLoss" in output and output.endswith("All checks passed.\n")
