"""What users stored with each release must open in this one. storing.py adds a release's file; never rewrite one."""

import copy

import pytest
import torch
from storing import FOLDER
from support import assert_near

import torch_lot
from torch_lot import LowRankOTLoss, solve_sinkhorn


@pytest.fixture(scope="module")
def first():
    return torch.load(FOLDER / "0.1.0.pt", weights_only=False)


@pytest.fixture(params=sorted(FOLDER.glob("*-every-class.pt")), ids=lambda path: path.stem, scope="module")
def stored(request):
    return torch.load(request.param, weights_only=False)


def test_this_release_has_a_file():
    assert (FOLDER / f"{torch_lot.__version__}-every-class.pt").exists()


def test_the_first_files_losses(first):
    for loss, state, value in first["losses"]:
        loss.load_state_dict(state)
        assert_near(loss(*first["clouds"]), value, 0.05)


def test_the_first_files_solutions(first):
    x, y = first["clouds"]
    for solution, dense, mapped in first["solutions"]:
        assert_near(solution.plan.to_dense(), dense)
        assert_near(solution.plan.T @ x, dense.T @ x)
        if mapped is not None:
            assert_near(solution.plan.barycenter(y, at=x + 0.1), mapped)
            assert LowRankOTLoss(3)(x, y, init=solution) > 0


def test_losses(stored):
    for name, (loss, state, value) in stored["losses"].items():
        assert_near(loss(*stored["clouds"]), value, 0.05)
        assert list(state) == (["cost.map"] if "learnable" in name else [])
        blank = copy.deepcopy(loss)
        for parameter in blank.parameters():
            parameter.data.zero_()
        blank.load_state_dict(state)
        assert blank(*stored["clouds"]) == loss(*stored["clouds"])


def test_operators(stored):
    for name, (cost, dense) in stored["operators"].items():
        assert_near(cost.to_dense(), dense, 1e-9)
        assert_near(cost.T @ dense, dense.T @ dense, 1e-9)
        assert_near(
            solve_sinkhorn(cost, epsilon=0.5).value, stored["solutions"][f"Sinkhorn on {name}"]["fields"]["value"]
        )


def test_solutions(stored):
    for facts in stored["solutions"].values():
        solution, dense = facts["solution"], facts["dense"]
        for name, field in facts["fields"].items():
            assert torch.equal(getattr(solution, name), field)
        for plan, wanted in (solution.plan, dense), (solution.plan.T, dense.mT), (facts["transposed"], dense.mT):
            assert_near(plan.to_dense(), wanted, 1e-6)
            assert_near(plan @ wanted.mT, wanted @ wanted.mT, 1e-6)
        if hasattr(solution.plan, "g"):
            assert_near(solution.plan.q / solution.plan.g[..., None, :] @ solution.plan.r.mT, dense, 1e-6)
    assert set(stored["solutions"]["history"]["solution"].history) == {"objective", "delta", "step", "epsilon"}


def test_unseen_points_and_warm_starts(stored):
    placing = [facts for facts in stored["solutions"].values() if facts["unseen"] is not None]
    assert len(placing) >= 12
    for facts in placing:
        x, y = facts["points"]
        assert_near(facts["solution"].plan.barycenter(y, at=x + 0.1), facts["unseen"][0], 1e-6)
        assert_near(facts["transposed"].barycenter(x, at=y + 0.1), facts["unseen"][1], 1e-6)
        assert LowRankOTLoss(3)(x, y, init=facts["solution"]) > 0


def test_functions_and_warnings(stored):
    warning, *functions = stored["others"]
    assert isinstance(warning, torch_lot.ConvergenceWarning)
    homes = torch_lot, torch_lot.baselines, torch_lot.functional
    assert all(any(getattr(home, each.__name__, None) is each for home in homes) for each in functions)
