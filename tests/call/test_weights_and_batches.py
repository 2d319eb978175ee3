import math

import pytest
import torch
from support import assert_near, clouds, line, normal, value_and_gradients, weights

from torch_lot import LowRankOTLoss, SinkhornLoss, solve_low_rank, solve_sinkhorn
from torch_lot.costs import DenseCost


def assert_padding_is_ignored(loss, device, sizes, filler):
    x, y = clouds(max(sizes), max(sizes), batch=(len(sizes),), device=device)
    mask = torch.arange(max(sizes), device=device) < torch.tensor(sizes, device=device)[:, None]
    padded = (cloud.where(mask[..., None], filler) for cloud in (x, y))
    values, gradient, _, gradient_a, _ = value_and_gradients(loss, *padded, mask.float(), mask.float())
    assert not gradient[~mask].any()
    # A finite point of weight 0 is an empty bin, and its weight has a one-sided derivative.
    assert gradient_a.isfinite().all() if math.isfinite(filler) else not gradient_a[~mask].any()
    for item, size in enumerate(sizes):
        value, wanted, _ = value_and_gradients(loss, x[item, :size], y[item, :size])
        assert_near(values[item], value)
        assert_near(gradient[item, :size], wanted, 1e-2)


@pytest.mark.parametrize("filler", [0, 1e6, torch.nan])
def test_padding(make, device, filler):
    assert_padding_is_ignored(make(reduction="none"), device, [4, 7, 10], filler)


@pytest.mark.parametrize("options", [{"cost": "euclidean"}, {"cost": "cosine"}, {"epsilon": 0.05}])
def test_padding_with_any_option(kind, device, options):
    loss = (
        LowRankOTLoss(6, reduction="none", **options)
        if kind == "lowrank"
        else SinkhornLoss(reduction="none", **options)
    )
    assert_padding_is_ignored(loss, device, [4, 7, 20], torch.nan)


def test_padding_past_the_subsample_sizes(make_plain, device):
    assert_padding_is_ignored(make_plain(reduction="none"), device, [200, 500, 1100], torch.inf)


def test_padding_of_a_matrix(kind, device):
    def solve(costs, a=None):
        return (
            solve_low_rank(DenseCost(costs), a, rank=3) if kind == "lowrank" else solve_sinkhorn(DenseCost(costs), a)
        ).value

    costs = normal(9, 7, device=device)
    keep = torch.arange(9, device=device) % 3 > 0
    assert_near(solve(costs.where(keep[:, None], torch.nan), keep), solve(costs[keep]))


def test_all_weight_on_one_point(make, device):
    x, (a, b) = line(0, 1, 2, 3, 4, device=device), torch.eye(5, device=device)[[1, 4]]
    assert_near(make().solve(x, x, a, b).transport_cost, 9)
    _, gradient, *others = value_and_gradients(make(), x, x, a, b)
    assert_near(gradient, -6 * a[:, None])
    assert all(other.isfinite().all() for other in others)


def test_masks_counts_and_rounded_weights(make, device):
    x, y = clouds(device=device)
    counts = torch.arange(30, device=device) % 3
    shares, b = counts / counts.sum(), torch.full((25,), 0.04000001, device=device)
    assert_near(make()(x, y, counts, b), make()(x, y, shares))
    assert_near(make()(x, y, counts.double() * 1e-60), make()(x, y, shares))
    assert_near(make()(x, y, counts > 0), make()(x[counts > 0], y))


@pytest.mark.parametrize(
    ("x_shape", "y_shape"),
    [
        ((3, 20, 2), (3, 15, 2)),
        ((1, 20, 2), (1, 15, 2)),
        ((2, 2, 2), (2, 2, 2)),
        ((3, 20, 2), (15, 2)),
        ((2, 1, 20, 2), (3, 15, 2)),
    ],
)
def test_each_item_is_as_in_its_own_call(make, device, x_shape, y_shape):
    x, y = normal(*x_shape, device=device), normal(*y_shape, seed=1, device=device) + 1
    if x_shape[0] == y_shape[0] == 3:
        scales = torch.tensor([0.01, 1, 100], device=device)[:, None, None]
        x, y = scales * x, scales * y
    loss = make(reduction="none")
    values = loss(x, y)
    xs, ys = (cloud.expand(*values.shape, -1, -1).flatten(0, -3) for cloud in (x, y))
    assert values.shape == torch.broadcast_shapes(x_shape[:-2], y_shape[:-2])
    for value, item_x, item_y in zip(values.flatten(), xs, ys, strict=True):
        assert_near(value, loss(item_x, item_y))


def test_a_batch_of_weights_alone(make_plain, device):
    (x, y), a = clouds(device=device), weights(3, 30, device=device)
    wanted = torch.stack([make_plain()(x, y, row) for row in a])
    assert_near(make_plain(reduction="none")(x, y, a), wanted)
    assert_near(make_plain(reduction="sum")(x, y, a), wanted.sum())
    assert_near(make_plain()(x, y, a), wanted.mean())


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_bad_item_spoils_only_itself(make, device, poison, place):
    inputs = [*clouds(batch=(3,), device=device), weights(3, 30, device=device)]
    loss = make(reduction="none")
    clean, clean_gradient, *_ = value_and_gradients(loss, *inputs)
    inputs[place][1, 4] = poison
    values, gradient, *_ = value_and_gradients(loss, *inputs)
    assert values[1].isnan()
    assert gradient[1].isnan().any()
    assert_near(values[::2], clean[::2])
    assert_near(gradient[::2], clean_gradient[::2])
    solution = loss.solve(*inputs)
    assert solution.converged.tolist() == [True, False, True]
    assert solution.plan.to_dense().isnan().flatten(1).all(1).tolist() == [False, True, False]


def test_a_bad_item_that_is_left_out_spreads_no_nan(make_plain, device):
    x, y = clouds(batch=(2,), device=device)
    x[0, 0] = torch.nan
    for gradient in value_and_gradients(lambda x, y: make_plain(reduction="none")(x, y)[1], x, y[0])[1:]:
        assert gradient.isfinite().all()


def test_nan_returns_at_once(make_plain, device):
    x, y = clouds(device=device)
    assert make_plain().solve(x * torch.nan, y).iterations <= 4


def test_a_cost_that_returns_nan(make_plain, device):
    solution = make_plain(cost=lambda x, y: (x @ y.mT).log()).solve(*clouds(device=device))
    assert solution.value.isnan()
    assert solution.iterations < 30


def test_layout_does_not_matter_and_inputs_are_kept(make, device):
    x, y = normal(2, 40, device=device).T[::2], normal(1, 15, 2, seed=1, device=device).expand(2, -1, -1)
    a = weights(40, device=device)[::2]
    copies = [tensor.clone(memory_format=torch.contiguous_format) for tensor in (x, y, a)]
    assert_near(make()(x, y, a), make()(*copies), 1e-5)
    assert all(
        torch.equal(tensor, copy) and tensor._version == 0 for tensor, copy in zip((x, y, a), copies, strict=True)
    )


@pytest.mark.parametrize("debias", [False, True, "split"])
@pytest.mark.filterwarnings("ignore:.*must have a positive weight")
@pytest.mark.parametrize("d", [2, 40])
def test_an_empty_item_does_not_fail_its_batch(make_plain, device, debias, d):
    (x, y), b = clouds(30, 25, d, batch=(3,), device=device), torch.full((3, 25), 1 / 25, device=device)
    y[1], b[1] = torch.nan, 0
    loss = make_plain(debias=debias, reduction="none")
    assert loss(x, y, None, b).isnan().tolist() == [False, True, False]
    assert_near(loss(x, y, None, b)[::2], loss(x[::2], y[::2], None, b[::2]))
    if not debias:
        values, gradient = value_and_gradients(
            lambda x: make_plain(rho=2.0, debias=False, reduction="none")(x, y, None, b), x
        )
        assert_near(values[1], 2)
        assert_near(gradient[1], 0, 1e-12, scale=1)
