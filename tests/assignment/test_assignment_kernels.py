"""The Triton kernel of `assign` and `EMDLoss`, against SciPy."""

import pytest
import torch
from support import await_faults, clouds, normal

from torch_lot import EMDLoss, assign


@pytest.mark.parametrize("shape", [(2, 40, 12), (2, 12, 40), (2, 33, 33), (1, 1)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_gives_scipys_pairs(place, shape, dtype):
    costs = normal(*shape, dtype=dtype).mT
    assert assign(costs.to(place), backend="triton").cpu().equal(assign(costs, backend="torch"))


def test_ties_in_half_precision(place):
    costs = normal(20, 25).round().half()
    found, wanted = assign(costs.to(place), backend="triton").cpu(), assign(costs, backend="torch")
    assert len(found.unique()) == 20 and costs[torch.arange(20), found].sum() == costs[torch.arange(20), wanted].sum()


def test_ragged_items_turn_either_way(place):
    rows, columns = normal(5, 14) > 0, normal(5, 12, seed=1) > torch.tensor([-9, -1, 0, 1, 9])[:, None]
    costs = normal(5, 14, 12).where(rows[..., None] & columns[:, None], torch.nan)
    costs[:, 0, 0] = torch.inf
    found = assign(*(each.to(place) for each in (costs, rows, columns)), backend="triton")
    assert found.cpu().equal(assign(costs, rows, columns, backend="torch"))


@pytest.mark.parametrize(("poison", "cause"), [(torch.nan, "NaN"), (-torch.inf, "NaN"), (torch.inf, "forbidden")])
@pytest.mark.parametrize("rows", [4, 6])
def test_a_bad_item_is_named(place, poison, cause, rows):
    costs = normal(3, rows, 4)
    costs[1, :, 2] = poison
    with pytest.warns(RuntimeWarning, match=f"assign found no matching.*{cause}.* batch item 1"):
        found = assign(costs.to(place), backend="triton").cpu()
        await_faults(place)
    assert (found[1] == -1).all() and found[::2].equal(assign(costs[::2], backend="torch"))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_emd(place, dtype):
    x, y = clouds(12, 12, batch=(3,), dtype=dtype)
    y[1], x[2, 0], y[2, 0] = x[1].flip(0), 1e9, 1e9  # the last is left to the exact solver
    found, exact = (
        EMDLoss(backend="triton", reduction="none")(x.to(place), y.to(place)),
        EMDLoss(backend="torch", reduction="none")(x, y),
    )
    assert ((1 - 1e-6) * exact <= found.cpu()).all() and (found.cpu() <= 1.001 * exact).all()
