"""Streams that are thin, discrete, sorted, heavy-tailed or moving; and the value in validation."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from streams import batches, flow, picker, pulls_on, streamed, values_of, variance
from support import assert_matches_finite_differences, assert_near, normal, run_python
from test_properties import quick
from torch.nn.functional import one_hot

from torch_lot import LowRankOTLoss, RunningOTLoss

DIGITS = torch.tensor(load_digits().data).float() / 16
TARGETS = {
    "thin": lambda seed: normal(600, 32, seed=seed) * (torch.arange(32) < 4),
    "one-hot": lambda seed: one_hot(torch.arange(600) % (30 - seed)).float(),
    "heavy-tailed": lambda seed: normal(600, 6, seed=seed) * (0.7 * normal(600, 1, seed=seed + 9)).exp(),
    "digits": lambda seed: DIGITS,
}


def noise(size, d, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return lambda: torch.randn(size, d, generator=generator)


def settled(next_x, next_y, steps=200):
    values_of(loss := RunningOTLoss(), next_x, next_y, steps)
    return loss


@pytest.mark.parametrize("name", ["thin", "digits"])
def test_a_thin_target_is_reached_with_its_own_variance(name):
    y = TARGETS[name](0)
    x, loss = normal(1024, y.shape[1], seed=5), settled(noise(32, y.shape[1]), picker(y, 32))
    assert_near(variance(loss.map(x)), variance(y), 0.15)
    assert_near(variance(flow(x, y, 0.2, 128, 250)[0]), variance(y), 0.15)


@settings(quick, max_examples=8)
@given(st.sampled_from(["thin", "one-hot", "heavy-tailed"]), st.integers(0, 5), st.sampled_from([16, 32, 100]))
def test_a_model_that_equals_its_target_stays_there(name, seed, size):
    y = TARGETS[name](seed)
    x, _ = flow(y, y, 0.1, size, 300)
    assert_near(variance(x), variance(y), 0.2)
    assert (x - y).square().sum(1).median() < 0.1 * variance(y)


@pytest.mark.parametrize(("count", "size"), [(1024, 64), (128, 128)])
def test_two_sides_that_are_both_learnt_stay_bounded(count, size):
    for cloud in flow(normal(count, 100), normal(count, 100, seed=1), 0.5, size, 300, moves_y=True):
        assert 50 < variance(cloud) < 200


@pytest.mark.parametrize(("of_x", "of_y", "wanted"), [(1, 1, 16), (0, 0, 16), (1, 0, 0)])
@pytest.mark.parametrize("size", [32, 300])
def test_validation_is_of_the_batches_given(of_x, of_y, wanted, size):
    loss, pairs = settled(noise(32, 16), noise(32, 16, 1), 40).eval(), batches(3200 // size, size, 16, seed=2)
    values, fresh = (
        streamed(each, pairs, lambda x: of_x * x, lambda y: y + of_y) for each in (loss, RunningOTLoss().eval())
    )
    assert torch.equal(values, fresh)
    assert abs(values.mean() - wanted) < 0.03 * wanted + 0.25


def test_validation_with_no_y_is_against_the_held_target(device):
    loss, x = RunningOTLoss().fit(normal(5000, 16, device=device) + 1).eval(), normal(20, 32, 16, seed=1, device=device)
    for batch, wanted in (x + 1, 0), (x, 16), (0 * x + 1, 16):
        assert abs(torch.stack([*map(loss, batch)]).mean() - wanted) < 0.8


@pytest.mark.parametrize("rank", [4, 16])
def test_on_many_points_it_is_the_mixture_distance(rank):
    """In training and in validation, where the shapes differ and the first two moments do not."""
    x, y = normal(20_000, 2), normal(20_000, 2, seed=1).sign() + 0.01 * normal(20_000, 2, seed=2)
    wanted = LowRankOTLoss(rank, moments=2)(x, y)
    assert_near(RunningOTLoss(rank).eval()(x, y), wanted, 0.1)
    assert_near(values_of(RunningOTLoss(rank), picker(x, 128), picker(y, 128, 1), 150)[50:].mean(), wanted, 0.1)


def test_on_few_points_it_lacks_the_bias_of_the_mixture_distance():
    x, y = DIGITS[normal(len(DIGITS)).argsort()].chunk(2)
    assert abs(RunningOTLoss().eval()(x, y)) < 0.1 * LowRankOTLoss(moments=2)(x, y)
    x = 0.3 + 0.3 * normal(3000, 64)
    assert 0.8 < RunningOTLoss().eval()(x, DIGITS) / LowRankOTLoss(moments=2)(x, DIGITS) < 1


def test_equal_streams_are_near_in_training():
    assert values_of(RunningOTLoss(), noise(32, 64), noise(32, 64, 1), 200)[20:].mean() < 0.3


@pytest.mark.parametrize("side", [0, 1])
def test_wide_streams_of_unlike_widths(side):
    widths, streams = torch.linspace(0.2, 2, 200), [noise(128, 200), noise(128, 200, 1)]
    streams[side] = lambda plain=streams[side]: widths * plain()
    assert_near(values_of(RunningOTLoss(), *streams, 80)[40:].mean(), (widths - 1).square().sum(), 0.1)


@quick
@given(st.sampled_from([30, 256, 300, 1500]), st.sampled_from([2, 70]), st.booleans())
def test_the_order_of_a_batchs_rows_does_not_matter(size, d, is_training):
    """Each batch is sorted by its two classes."""
    pairs = batches(12, size, d, dtype=torch.float64) + torch.where(torch.arange(size) < size // 2, -5, 5)[:, None]
    order, losses = normal(size).argsort(), [RunningOTLoss(8).train(is_training) for _ in range(2)]
    for x, y in pairs if is_training else pairs[:2]:
        assert_near(pulls_on(losses[0], x, y)[order], pulls_on(losses[1], x[order], y[order]), 1e-6)
    assert_near(losses[0](x, y), losses[1](x[order], y[order]), 1e-6, scale=1)


def test_sorted_batches_of_a_right_model_are_near():
    pairs = batches(80, 256, 2) + torch.where(torch.arange(256) < 128, -5, 5)[:, None]
    assert streamed(RunningOTLoss(), pairs)[20:].mean() < 0.1


@quick
@given(st.sampled_from(list(TARGETS)), st.floats(-4, 4), st.booleans(), st.sampled_from([3, 32, 200]))
def test_the_pull_is_bounded_by_the_spreads(name, exponent, is_swapped, size):
    y = TARGETS[name](0)
    clouds = [10**exponent * normal(600, y.shape[1], seed=3), y - y.mean(0)][:: -1 if is_swapped else 1]
    loss, (next_x, next_y) = RunningOTLoss(), (picker(cloud, size) for cloud in clouds)
    pulls = torch.cat([pulls_on(loss, next_x(), next_y()) for _ in range(20)])
    assert pulls.square().sum(1).mean().sqrt() < 2 * sum(variance(cloud).sqrt() for cloud in clouds)


@pytest.mark.parametrize("d", [2, 16])
def test_a_small_far_mode_gets_its_share(d):
    y, x = normal(5000, d, seed=1), normal(2000, d, seed=2)
    y[:100, 0] += 20
    for reached in settled(noise(128, d), picker(y, 128)).map(x), flow(x, y, 0.2, 128, 500)[0]:
        assert 0.01 < (reached[:, 0] > 10).float().mean() < 0.035


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("steps", [0, 200])
def test_one_wild_entry_leaves_most_pulls_as_they_were(side, steps):
    streams = noise(32, 16), noise(32, 16, 1)
    loss, pair = RunningOTLoss(), [each() for each in streams]
    values_of(loss, *streams, steps) if steps else None
    pair[side][3, 2] = 999_999
    loss(*pair)
    medians = torch.stack([pulls_on(loss, *(each() for each in streams)).norm(dim=1).median() for _ in range(100)])
    assert medians[4 if steps else 16 :].max() < 4 and medians[50:].mean() < 2


@pytest.mark.parametrize("move", [10, -1e4])
def test_streams_that_move_together_stay_near(move):
    loss = settled(noise(32, 16), noise(32, 16, 1))
    values = streamed(loss, batches(150, 32, 16) + move)
    assert values.max() < 1.5 and values.mean() < 0.3


def test_a_target_that_jumps_alone_is_followed_within_a_few_steps():
    values = streamed(settled(noise(32, 4), noise(32, 4, 1)), batches(100, 32, 4), of_y=lambda y: y + 3)
    assert values[4:].min() > 27
    assert_near(values[4:].mean(), 36, 0.12)  # one batch places the new centre: a standard error of 6%


def test_a_far_mode_that_recurs_is_no_outlier():
    pairs = batches(300, 128, 2)
    pairs[::8, 1, 0] += 1000  # one point in 1,024
    assert_near(streamed(RunningOTLoss(), pairs)[100:].mean(), 2e6 / 1024, 0.15)


def test_wide_streams_whose_widths_are_swapped_along_random_axes():
    turn, widths = torch.linalg.qr(normal(512, 512))[0], torch.tensor([0.2, 1]).repeat(256)
    values = streamed(
        RunningOTLoss(), batches(34, 256, 512), lambda x: x * widths @ turn, lambda y: y * widths.flip(0) @ turn
    )
    assert_near(values[-1], 512 * 0.8**2, 0.15)


@pytest.mark.parametrize("n", [20, 300])
@pytest.mark.parametrize("classes", [None, 2])
def test_in_validation_the_gradient_is_the_values_derivative(n, classes):
    loss, labels = RunningOTLoss(classes=classes), classes and [torch.arange(n) % 2] * 2
    x, y = normal(2, n, 3, dtype=torch.float64)
    loss(x, y - 1, labels=labels)
    assert_matches_finite_differences(lambda x, y: loss.eval()(x, y, labels=labels), x, y * torch.arange(3) + 1)


def test_a_target_whose_batches_alternate_is_not_taken_to_move():
    pairs = batches(200, 32, 4)
    pairs[::2, 1, :, 0] += 10
    assert_near(streamed(loss := RunningOTLoss(), pairs)[100:].mean(), 50 - 10 * (2 / torch.pi) ** 0.5, 0.1)
    assert_near((loss.map(normal(2000, 4))[:, 0] > 5).float().mean(), 0.5, 0.1)


@pytest.mark.left_out
def test_a_huge_batch_takes_a_few_times_its_own_memory():
    script = """
import resource, torch, torch_lot
x, y, loss = torch.randn(200_000, 64, requires_grad=True), torch.randn(200_000, 64), torch_lot.RunningOTLoss()
loss(x[:64], y[:64]).backward()
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
loss(x, y).backward()
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
"""
    assert int(run_python("-c", script).stdout) < 400_000


@pytest.mark.parametrize("options", [{"memory": 10**9}, {"rank": 10**6}])
def test_a_state_that_cannot_fit_is_refused(options):
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GB .* Lower memory or rank"):
        RunningOTLoss(dim=64, **options)
    with pytest.raises(MemoryError, match="needs"):
        RunningOTLoss(**options)(*normal(2, 8, 64))


KINDS = {
    "normal": lambda z: z,
    "constant": torch.ones_like,
    "one-hot": lambda z: (z == z.amax(1, keepdim=True)).float(),
    "heavy-tailed": lambda z: z / z[:, :1].roll(1, 0),
}


@settings(quick, max_examples=60)
@given(st.data(), st.sampled_from([1, 5, 70]), st.sampled_from([None, 1, 3, 40]), st.sampled_from([1, 7, 256]))
def test_any_finite_streams_give_finite_results(data, d, classes, memory):
    loss, kinds = (
        RunningOTLoss(8, classes=classes, memory=memory),
        [data.draw(st.sampled_from(list(KINDS))) for _ in "xy"],
    )
    for step in range(8):
        sizes = [data.draw(st.sampled_from([1, 2, 50])) for _ in "xy"]
        x, y = (
            KINDS[kind](normal(size, d, seed=step + size)).add(5).requires_grad_()
            for kind, size in zip(kinds, sizes, strict=True)
        )
        value = loss.train(step != 5)(
            x, y, labels=classes and [(torch.arange(size) + step) % classes for size in sizes]
        )
        assert all(each.isfinite().all() for each in (value, *torch.autograd.grad(value, (x, y)), *loss.buffers()))
