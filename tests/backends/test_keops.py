"""KeOps against the torch path, and life without it."""

import sys
from pathlib import Path

import pytest
import torch
from support import KEOPS, assert_near, clouds, normal, run_python, value_and_gradients

from torch_lot import LowRankOTLoss, solve_low_rank
from torch_lot._backends import keops
from torch_lot._backends.choice import choose
from torch_lot.costs import FactoredCost, LazyCost, PNorm
from torch_lot.costs.passes import product

pytestmark = KEOPS


@pytest.mark.parametrize("options", [{}, {"cost": "euclidean"}, {"rho": 2.0}])
def test_a_batch_against_one_target(make_plain, kind, device, options):
    # This low-rank plan is flat in one point's shares, which float32 settles only to the root of its rounding.
    dtype, tolerance = (torch.float64, 1e-9) if kind == "lowrank" and "rho" in options else (torch.float32, 3e-3)
    x, y = normal(3, 21, 2, device=device, dtype=dtype), normal(17, 2, seed=1, device=device, dtype=dtype)
    results = (
        value_and_gradients(make_plain(rank=4, backend=name, reduction="none", **options), x, y)
        for name in ("keops", "torch")
    )
    for found, wanted in zip(*results, strict=True):
        assert_near(found, wanted, tolerance)


@pytest.mark.parametrize("is_operator", [False, True], ids=["default", "FactoredCost"])
def test_low_rank_sums_a_factored_cost_in_keops_and_keeps_no_factor(monkeypatch, device, is_operator):
    (x, y), reductions, evaluate, rank = clouds(90, 80, device=device), [], keops._evaluate, 12
    monkeypatch.setattr(keops, "_evaluate", lambda *given: reductions.append(given) or evaluate(*given))

    def solution(backend):
        if is_operator:
            return solve_low_rank(FactoredCost(x, y), rank=rank, backend=backend)
        return LowRankOTLoss(rank, backend=backend).solve(x, y)

    wanted = solution("torch")
    assert not reductions
    found = solution("keops")
    # A pass takes at least four on each side: the peaks, the totals, the moments and the Gram matrix.
    assert len(reductions) >= 8 * found.iterations > 0
    assert_near(found.value, wanted.value)
    assert max(part.numel() for factor in found.plan.factors for part in factor.source) < 80 * rank


@pytest.mark.parametrize("cost", [PNorm(torch.inf), PNorm(1.5, power=0.7)])
def test_norms_with_coincident_points(device, cost):
    x, y = clouds(9, 7, device=device)
    y[:2] = x[:2]
    v = normal(7, 2, device=device)
    results = (
        value_and_gradients(
            lambda x, name=name: product(LazyCost(cost, x, y), v.mT, backend=choose(name, (), device)), x
        )
        for name in ("keops", "torch")
    )
    for found, wanted in zip(*results, strict=True):
        assert_near(found, wanted)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_new_sizes_ranks_and_epsilons_compile_nothing(make_plain, device, cost):
    value_and_gradients(make_plain(rank=3, epsilon=0.3, cost=cost, backend="keops"), *clouds(20, 15, device=device))
    folder = Path(sys.modules["pykeops"].get_build_folder())
    compiled = set(folder.iterdir())
    value_and_gradients(
        make_plain(rank=18, epsilon=0.11, cost=cost, backend="keops"), *clouds(33, 47, batch=(2,), device=device)
    )
    make_plain(cost=cost, backend="keops")(*clouds(1, 5, device=device))
    assert compiled
    assert set(folder.iterdir()) == compiled


@pytest.mark.parametrize(("name", "cause"), [("cuda", "fallen back to the CPU"), ("mps", "CUDA devices alone")])
def test_keops_gets_no_pointer_that_it_cannot_read(monkeypatch, name, cause):
    monkeypatch.setattr("pykeops.config.gpu_available", False)
    monkeypatch.setattr(keops, "_trial_failure", lambda device: pytest.fail("KeOps was called"))
    assert not keops.is_usable(torch.device(name))
    with pytest.raises(RuntimeError, match=cause):
        keops.require(torch.device(name))


SCRIPT = """
import torch, torch_lot
x, y = torch.randn(2, 20, 2)
for loss in torch_lot.LowRankOTLoss, torch_lot.SinkhornLoss:
    assert loss(cost="euclidean")(x, y) > 0
    try:
        loss(backend="keops")(x, y)
    except RuntimeError as error:
        print(error)
"""


@pytest.mark.parametrize("failure", ["ModuleNotFoundError('no pykeops')", "OSError('no libcuda')"])
def test_keops_that_cannot_be_imported(tmp_path, failure):
    (tmp_path / "pykeops.py").write_text(f"raise {failure}")
    output = run_python("-c", SCRIPT, cwd=tmp_path).stdout
    assert output.count(failure.split("'")[1]) == output.count("Install pykeops and a C++ compiler") == 2


def test_keops_with_no_compiler(tmp_path):
    environment = {"CXX": "false", "KEOPS_CACHE_FOLDER": str(tmp_path)}
    assert run_python("-c", SCRIPT, env=environment).stdout.count("Install pykeops and a C++ compiler") == 2
