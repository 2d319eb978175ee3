"""The Triton kernel of a fixed number of iterations, against the reference."""

from functools import partial
from importlib import import_module

import machines
import pytest
import torch
from support import assert_near, normal, results_of, weights

from torch_lot.log_plans.call import log_sinkhorn


def assert_agrees(place, *inputs, steps=3):
    solve = partial(log_sinkhorn, tol=None, max_iter=steps)
    found = results_of(partial(solve, backend="triton"), *(each.to(place) for each in inputs))
    wanted = results_of(partial(solve, backend="torch"), *(each.double() for each in inputs))
    for ours, theirs in zip(found, wanted, strict=True):
        assert ours.isfinite().cpu().equal(theirs.isfinite())
        assert_near(ours.nan_to_num(0, 0, 0), theirs := theirs.nan_to_num(0, 0, 0), 1e-4, scale=theirs.abs().max() + 1)


@pytest.mark.parametrize("shape", [(300, 4, 4), (1, 1, 2), (5, 3, 17), (2, 70, 45), (9, 600)], ids=str)
@pytest.mark.parametrize("sharpness", [3, 1e9])
def test_every_shape(place, shape, sharpness):
    assert_agrees(place, sharpness * normal(*shape).mT.contiguous().mT)


@pytest.mark.parametrize(("n", "m"), [(5, 6), (70, 40)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_weights_masks_and_forbidden_pairs(place, n, m, dtype):
    scores, a, b = normal(4, n, m, dtype=dtype), weights(4, n, dtype=dtype), weights(4, m, dtype=dtype)
    a[:, 1], b[:, 2], b[3], scores[:, 1], scores[:, 0, 0], scores[2, 3] = 0, 0, 0, torch.nan, -torch.inf, -torch.inf
    assert_agrees(place, scores, a, b)


def test_nan_spoils_only_its_item(place):
    scores = normal(3, 4, 4)
    scores[1, 2, 3] = torch.nan
    logs = log_sinkhorn(scores.to(place), tol=None, max_iter=1, backend="triton")
    assert logs[1].isnan().all() and logs[::2].isfinite().all()


def test_a_team(request, place, monkeypatch):
    if request.config.getoption("--triton") == "interpreter":
        monkeypatch.setattr("torch_lot._backends.gpu.launching.check", lambda *_: None)
        machines.run_side_by_side(monkeypatch, 3, import_module("torch_lot.log_plans.kernels"), "_solve")
    assert_agrees(place, 3 * normal(200, 100), steps=2)
