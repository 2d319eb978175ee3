"""Each error names the argument, what came and what is wanted."""

import pytest
import torch
from support import clouds, squared_distances

from torch_lot import LowRankOTLoss, SinkhornLoss, functional, solve_low_rank, solve_sinkhorn
from torch_lot.costs import DenseCost, FactoredCost, PNorm

X, Y = clouds(6, 5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"a": torch.tensor([1, 1, -0.5, 1, 1, 1])}, "a must be non-negative, got -0.5"),
        ({"b": torch.zeros(5)}, "b must have a positive weight.*got all zeros"),
        ({"b": torch.zeros(2, 5)}, "b must have a positive weight"),
        ({"x": X.to_sparse()}, r"x must be a dense real tensor.* Pass x.to_dense\(\)"),
        ({"a": torch.ones(5)}, r"a must have shape \(\.\.\., 6\).*got \(5,\)"),
        ({"a": [1.0] * 6}, "a must be a torch.Tensor, got list"),
        ({"x": X[:0]}, r"x must not be empty, got shape \(0, 2\)"),
        ({"x": X[:, 0]}, r"x must have at least 2 dimensions.*got shape \(6,\)"),
        ({"x": X.numpy()}, "x must be a torch.Tensor, got ndarray"),
        ({"x": X.cfloat()}, "x must be a dense real tensor, got torch.complex64"),
        ({"y": Y[:, :1]}, r"x and y must have the same last dimension, got shapes \(6, 2\) and \(5, 1\)"),
        ({"y": Y.to("meta")}, "x and y must be on one device, got cpu and meta"),
        ({"a": torch.ones(6, device="meta")}, "a must be on the device of the points or cost, cpu, got meta"),
        ({"x": X.expand(2, 6, 2), "y": Y.expand(3, 5, 2)}, r"must broadcast, got \(2,\) for x, \(3,\) for y"),
        ({"x": X.to("meta"), "y": Y.to("meta")}, "tol must be None for meta tensors"),
    ],
)
def test_bad_input(make, backend, arguments, message):
    if backend == "triton" and ("non-negative" in message or "positive weight" in message):
        with pytest.warns(RuntimeWarning, match=message.removesuffix(" -0.5")):  # the kernels never wait to raise
            assert make()(**{"x": X, "y": Y, **arguments}).isnan()
        return
    with pytest.raises((ValueError, TypeError), match=message):
        make()(**{"x": X, "y": Y, **arguments})


@pytest.mark.parametrize("loss", [LowRankOTLoss, SinkhornLoss])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("cost", "manhattan"), ("cost", 2), ("backend", "jax"), ("reduction", "max"), ("debias", "yes")],
        *[("epsilon", -1.0), ("epsilon", float("nan")), ("rho", 0), ("rho", (1, 2, 3)), ("tol", -1), ("max_iter", 0)],
    ],
)
def test_bad_option(loss, name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} must be .*, got "):
        loss(**{name: value})


@pytest.mark.parametrize(
    "options",
    [
        *[
            {"rank": 0},
            {"rank": 2.5},
            {"rank": True},
            {"seed": -1},
            {"alpha": 0.5},
            {"init": "best"},
            {"projection": "lbfgs"},
        ],
        *[
            {"step": "huge"},
            {"stop": "never"},
            {"fixed_g": torch.ones(3)},
            {"cost_rank": 8},
            {"process_group": "world"},
        ],
        *[{"rho": 1.0, "fixed_g": True}, {"step": 10.0, "epsilon": 1.0}],
    ],
)
def test_bad_low_rank_option(options):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(options))} must .*, got "):
        LowRankOTLoss(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SinkhornLoss(0.0), "epsilon must be a finite number > 0, got 0.0"),
        (lambda: functional.low_rank_ot_loss(X, Y, ranks=3), "unknown option ranks=3; the solver takes .*rank"),
        (lambda: functional.sinkhorn_loss(X, Y, process_group=1), "unknown option process_group=1"),
        (lambda: solve_low_rank(X, rank=2), r"cost must be a DenseCost.*Wrap a matrix as DenseCost\(C\)"),
        (lambda: solve_low_rank(DenseCost(X), rank=2, fixed_g=torch.tensor([1.0, 0])), "fixed_g must be positive"),
        (lambda: FactoredCost(X, Y[:, :1]), "A and B must have the same last dimension"),
        (lambda: PNorm(0.5), "p must be at least 1, got 0.5"),
        (
            lambda: SinkhornLoss(cost=lambda x, y: x)(X, Y),
            r"cost must map blocks .* to a tensor of shape .*, got shape",
        ),
        (lambda: SinkhornLoss(cost=squared_distances, backend="keops")(X, Y), "KeOps can express.*backend='auto'"),
        (lambda: solve_sinkhorn(DenseCost(X), backend="keops"), "KeOps can express"),
        (lambda: SinkhornLoss().solve(X, Y).plan @ X, r"v must have shape \(5,\) or \(\.\.\., 5, k\), got \(6, 2\)"),
        (lambda: LowRankOTLoss(2)(Y, X, init=LowRankOTLoss(2).solve(X, Y)), r"init must hold a plan of shape \(5, 6\)"),
        (
            lambda: LowRankOTLoss(2)(X, Y, init=SinkhornLoss().solve(X, Y)),
            "init must be a solution with a low-rank plan",
        ),
    ],
)
def test_misuse(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_bad_weights_give_nan_when_the_host_is_not_read(make_plain):
    a = torch.tensor([[1.0] * 6, [0.0] * 6, [-1.0] + [1.0] * 5])
    assert make_plain(tol=None, max_iter=8, reduction="none")(X, Y, a).isnan().tolist() == [False, True, True]


def test_requests_beyond_memory_are_refused(device):
    x, y = clouds(10**6, 10**6, 1, device=device)
    with pytest.raises(MemoryError, match=r"rank=500000 .* needs [\d,.]+ GB"):
        LowRankOTLoss(500_000)(x, y)
    with pytest.raises(MemoryError, match=r"to_dense.* needs 4,000.0 GB"):
        LowRankOTLoss(1, debias=False).solve(x, y).plan.to_dense()
