"""A step's launches and waits with the kernels, on the fake device."""

import copy

import pytest
from support import assert_near, clouds, normal

from torch_lot import EMDLoss, LowRankOTLoss, SinkhornLoss, assign
from torch_lot._backends.gpu.status import status_of
from torch_lot.log_plans.call import log_sinkhorn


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
def test_a_step_makes_few_calls(remote, place, unchecked, loss, size, launches, waits):
    x, y = clouds(*size, device=place)
    status_of("Sinkhorn", place), status_of("Low-rank OT", place)
    SinkhornLoss(debias="split", backend="torch")(x, y)  # the shuffle of a size is made once
    remote.launches = remote.kernels = remote.reads = remote.uploads = 0
    (value := loss(x.requires_grad_(), y)).backward()
    assert remote.kernels >= 2 and remote.launches <= launches and remote.reads + remote.uploads <= waits
    (on_host := copy.copy(loss)).backend = "auto"
    assert_near(value / on_host(*clouds(*size)), 1, 0.02)


def test_matrices_take_one_kernel_and_no_wait(remote, place, unchecked):
    scores, columns = normal(300, 4, 4, device=place).requires_grad_(), normal(2, 4, device=place) > 0
    status_of("assign", place), status_of("EMDLoss", place)
    for call, launches in (
        (lambda: log_sinkhorn(scores, tol=None, max_iter=2, backend="triton"), 1),
        (lambda: assign(scores[:2], columns=columns, backend="triton"), 2),
        (lambda: EMDLoss(backend="triton")(scores[0], scores[1]), 50),
    ):
        remote.launches = remote.kernels = remote.reads = remote.uploads = 0
        call()
        assert remote.kernels == 1 and remote.launches <= launches and remote.reads + remote.uploads == 0
