import sys

import pytest
from support import run_python

from torch_lot import SinkhornLoss, selfcheck


@pytest.fixture
def check(monkeypatch, capsys, device):
    """KeOps and the timings are left to the whole run below."""

    def refuse(device):
        raise RuntimeError("no compiler")

    monkeypatch.setattr("torch_lot._backends.keops.require", refuse)
    monkeypatch.setattr(selfcheck, "_milliseconds", lambda *_: 1.0)
    monkeypatch.setattr(sys, "argv", ["selfcheck", "--device", str(device)])
    return lambda: (selfcheck._main(), capsys.readouterr().out)


def test_a_sound_device_passes(check, device):
    status, output = check()
    assert status == 0 and output.count("  ok") == (34 if device.type == "cpu" else 40)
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
    assert status == 1 and "1 checks FAILED" in output


def test_an_unknown_device_is_explained(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["selfcheck", "--device", "abacus"])
    with pytest.raises(SystemExit):
        selfcheck._main()
    assert "--device must be one that torch" in capsys.readouterr().err


@pytest.mark.release
def test_the_whole_run():
    output = run_python("-m", "torch_lot.selfcheck").stdout
    assert "GeomLoss" in output and output.endswith("All checks passed.\n")
