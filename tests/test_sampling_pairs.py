"""`plan.sample`, against the dense plan."""

import pytest
import torch
from support import assert_near, clouds, normal, weights

from torch_lot import LowRankOTLoss
from torch_lot.baselines import positive_feature_sinkhorn

COUNT = 20_000


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def assert_follows(plan):
    """Each pair's count is within five standard deviations, and a pair of no mass is never drawn."""
    rows, columns = (side.cpu() for side in plan.sample(COUNT, seeded()))
    assert rows.shape == columns.shape == (*plan.shape[:-2], COUNT)
    dense = plan.to_dense().cpu().double().flatten(-2)
    wanted = COUNT * dense / dense.sum(-1, keepdim=True)
    counts = torch.zeros_like(wanted).scatter_add_(-1, rows * plan.shape[-1] + columns, torch.ones_like(rows).double())
    assert ((counts - wanted).abs() <= 5 * wanted.sqrt() + 2 * (wanted > 0)).all()


@pytest.mark.parametrize("options", [{}, {"rho": 0.5}, {"cost": "euclidean"}], ids=str)
def test_pairs_follow_the_plan(make_plain, device, options):
    x, y = clouds(13, 11, batch=(2, 1), device=device)
    a, b = (weights(3, n, device=device) * (torch.arange(n, device=device) % 4 != 0) for n in (13, 11))
    plan = make_plain(rank=3, epsilon=0.5, debias=False, **options).solve(x, y, a, b).plan
    assert_follows(plan)
    assert_follows(plan.T)


def test_pairs_from_a_streamed_plan(make_plain, streamed):
    x, y = clouds(200, 9, batch=(2,))
    a = torch.stack([weights(200), weights(200) * (torch.arange(200) > 90)])
    assert_follows(make_plain(rank=4, epsilon=0.5, debias=False).solve(x, y, a).plan)


def test_pairs_from_a_baseline():
    assert_follows(positive_feature_sinkhorn(*clouds(9, 8), rank=20, epsilon=5.0).plan)


def test_no_dense_plan_is_formed():
    x = normal(200_000, 1)
    rows, columns = LowRankOTLoss(2, debias=False).solve(x, x + 3).plan.sample(1000, seeded())
    assert (x[rows].sign() == x[columns].sign()).float().mean() > 0.95


def test_the_generator_fixes_the_draws(make_plain):
    plan, state = make_plain().solve(*clouds()).plan, torch.get_rng_state()
    first, again, other = (torch.stack(plan.sample(50, seeded(seed))) for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(plan.sample(50)[0], plan.sample(50)[0])
    assert plan.sample(0)[1].shape == (0,)


def test_bad_requests(make_plain):
    x, y = clouds()
    with pytest.raises(ValueError, match="count must be"):
        make_plain().solve(x, y).plan.sample(-1)
    with pytest.raises(TypeError, match=r"generator must be a torch\.Generator or None, got int"):
        make_plain().solve(x, y).plan.sample(3, 0)
    with pytest.raises(ValueError, match="positive mass, got a mass of nan"):
        make_plain().solve(x * torch.nan, y).plan.sample(3)


def test_unseen_points_draw_by_the_plans_rule(make_plain, device):
    x, y = clouds(40, 12, batch=(2,), device=device)
    b, z = (torch.arange(12, device=device) > 0).float(), x[0, :3] + 0.1
    plan, generator = make_plain(rank=3, epsilon=1.0).solve(x, y, b=b).plan, torch.Generator().manual_seed(0)
    rows, columns = plan.sample(at=z.repeat(4000, 1), generator=generator)
    assert rows.cpu().equal(torch.arange(12_000).expand(2, -1)) and (columns > 0).all()
    shares = torch.nn.functional.one_hot(columns, 12).view(2, 4000, 3, 12).float().mean(1)
    assert_near(shares, plan.barycenter(torch.eye(12, device=device), at=z), 0.03, scale=1)
    assert plan.T.sample(at=y)[1].max() >= 12
    for arguments, error in ({}, TypeError), ({"count": 1, "at": z}, TypeError), ({"at": z / 0}, ValueError):
        with pytest.raises(error, match=r"\bat\b"):
            plan.sample(**arguments)
