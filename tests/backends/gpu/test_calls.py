"""A step's launches and waits with the kernels, on the fake device."""

import copy

import pytest
from support import assert_near, clouds

from torch_lot import LowRankOTLoss, SinkhornLoss


@pytest.mark.parametrize(
    ("loss", "size", "launches", "waits"),
    [
        (SinkhornLoss(backend="triton"), (70, 70, 8), 10, 0),
        (SinkhornLoss(backend="triton", tol=None, max_iter=20), (30, 30, 8), 10, 0),
        (SinkhornLoss(backend="triton", debias="split"), (40, 40, 8), 20, 0),
        (LowRankOTLoss(20, backend="triton"), (100, 100, 8), 14, 0),
        (LowRankOTLoss(4, backend="triton", moments=2), (100, 100, 8), 160, 0),
    ],
    ids=["sinkhorn", "no tolerance", "split", "lowrank", "gaussians"],
)
def test_a_step_makes_few_calls(remote, place, loss, size, launches, waits):
    x, y = clouds(*size, device=place)
    loss(x[:10], y[:10])
    SinkhornLoss(debias="split", backend="torch")(x, y)  # the shuffle of a size is made once
    remote.launches = remote.kernels = remote.reads = remote.uploads = 0
    (value := loss(x.requires_grad_(), y)).backward()
    assert remote.kernels >= 2 and remote.launches <= launches and remote.reads + remote.uploads <= waits
    (on_host := copy.copy(loss)).backend = "auto"
    assert_near(value / on_host(*clouds(*size)), 1, 0.02)
