"""What users stored with each release must open in this one. Add a file for a new release; never rewrite one.

python tests/test_stored.py   # writes the file of the current version
"""

from pathlib import Path

import pytest
import torch
from support import assert_near, clouds

import torch_lot
from torch_lot import LowRankOTLoss, SamplesLoss, SinkhornLoss
from torch_lot.baselines import nystrom_sinkhorn
from torch_lot.costs import PNorm

FOLDER = Path(__file__).parent / "stored"


@pytest.fixture(params=sorted(FOLDER.glob("*.pt")), ids=lambda path: path.stem)
def stored(request):
    return torch.load(request.param, weights_only=False)


def test_this_release_has_a_file():
    assert (FOLDER / f"{torch_lot.__version__}.pt").exists()


def test_losses(stored):
    for loss, state, value in stored["losses"]:
        loss.load_state_dict(state)
        assert_near(loss(*stored["clouds"]), value, 0.05)


def test_solutions(stored):
    x, y = stored["clouds"]
    for solution, dense, mapped in stored["solutions"]:
        assert_near(solution.plan.to_dense(), dense)
        assert_near(solution.plan.T @ x, dense.T @ x)
        if mapped is not None:
            assert_near(solution.plan.barycenter(y, at=x + 0.1), mapped)
            assert LowRankOTLoss(3)(x, y, init=solution) > 0


def store():
    x, y = clouds(9, 8)
    costs = [{}, {"cost": "cosine"}, {"cost": PNorm(1)}]
    low_rank = [LowRankOTLoss(3, **options) for options in [*costs, {"cost": "euclidean", "cost_rank": 4}]]
    sinkhorn = [SinkhornLoss(0.5, **options) for options in costs]
    solutions = [loss.solve(x, y) for loss in low_rank + sinkhorn] + [nystrom_sinkhorn(x, y, rank=8, epsilon=5.0)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch_lot.solvers.low_rank.tuning.STORED_LOGITS", 0)
        solutions.append(LowRankOTLoss(3).solve(x, y))
    mapped = [each.plan.barycenter(y, at=x + 0.1) if hasattr(each.plan, "g") else None for each in solutions]
    content = {
        "clouds": (x, y),
        "losses": [(loss, loss.state_dict(), loss(x, y)) for loss in [*low_rank, *sinkhorn, SamplesLoss(blur=0.5)]],
        "solutions": [(each, each.plan.to_dense(), points) for each, points in zip(solutions, mapped, strict=True)],
    }
    FOLDER.mkdir(exist_ok=True)
    with (FOLDER / f"{torch_lot.__version__}.pt").open("xb") as file:
        torch.save(content, file)


if __name__ == "__main__":
    store()
