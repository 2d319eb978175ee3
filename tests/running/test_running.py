"""The running loss: its value and gradient on known streams, what it trains, and how it keeps its state."""

import copy
import io
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from streams import batches, same_state, state_of, streamed, trained
from support import assert_near, clouds, normal, value_and_gradients
from test_properties import quick
from torch import nn
from torch.nn.functional import normalize
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from torch_lot import LowRankOTLoss, RunningOTLoss, SinkhornLoss


def spreads(d, device="cpu"):
    """Standard deviations of x and of y, which differ in every feature."""
    x = torch.arange(1, d + 1, device=device) ** -0.5
    return x, x * (2 - 1.5 * (torch.arange(d, device=device) % 2))


@pytest.mark.parametrize(("rank", "d"), [(1, 1), (1, 8), (32, 1), (32, 2), (32, 32), (32, 100), (8, 300)])
def test_the_value_is_the_distance_between_two_gaussians(device, rank, d):
    (of_x, of_y), pairs = spreads(d, device), batches(30, 256, d, device=device)
    values = streamed(RunningOTLoss(rank), pairs, lambda x: of_x * x, lambda y: of_y * y + d**-0.5)
    assert_near(values[15:].mean(), (of_x - of_y).square().sum() + 1, 0.12)


@pytest.mark.parametrize("d", [2, 32, 200])
@pytest.mark.parametrize("size", [8, 128])
def test_equal_populations_are_near_and_neither_shrink_nor_grow(d, size):
    loss, scale, pulls = RunningOTLoss(), spreads(d)[0], []
    for x, y in batches(6400 // size, size, d) * scale:
        value, gradient = value_and_gradients(lambda x, y=y: loss(x, y), x)
        pulls.append((gradient * x).sum() / (2 * scale.square().sum()))
    assert 0 <= value < 0.08 * scale.square().sum()
    assert abs(torch.stack(pulls[len(pulls) // 2 :]).mean()) < 0.05


@pytest.mark.parametrize("cost", ["sqeuclidean", "cosine"])
@pytest.mark.parametrize(("widths", "compared"), [([2.0, 1, 0.5], 1), ([1.2, 1, 0.85], 3)])
def test_a_first_batch_at_rank_1_is_the_low_rank_loss(device, cost, widths, compared):
    """The value at any distance. The slopes are bounded, so the gradients agree only where the shapes are near."""
    x, y = clouds(3000, 2500, 3, device=device)
    x = x * torch.tensor(widths).to(device)
    wanted = value_and_gradients(LowRankOTLoss(1, moments=2, cost=cost), x, y)[:compared]
    for found, expected in zip(
        value_and_gradients(RunningOTLoss(1, memory=4096, cost=cost), x, y), wanted, strict=False
    ):
        assert_near(found, expected, 0.04)


@pytest.mark.parametrize(("d", "noise"), [(4, 0.35), (80, 0.5)])
def test_the_gradient_reaches_both_batches(device, d, noise):
    loss, pairs = RunningOTLoss(4), batches(41, 64, d, device=device)
    streamed(loss, pairs[1:], of_y=lambda y: (3 * y + 2).requires_grad_())
    x, y = pairs[0, 0], 3 * pairs[0, 1, :40] + 2
    _, of_x, of_y = value_and_gradients(loss, x, y)
    for found, wanted in (of_x, 2 * (x - (3 * x + 2)) / 64), (of_y, 2 * (y - (y - 2) / 3) / 40):
        assert (found - wanted).norm() < noise * wanted.norm()
        assert_near((found * wanted).sum(), wanted.square().sum(), 0.06)


@quick
@given(st.floats(-12, 12), st.floats(-300, 300), st.sampled_from([1, 3, 70]), st.integers(1, 40))
def test_any_scale_and_offset(exponent, offset, d, size):
    pairs, scale = batches(6, size, d, dtype=torch.float64), 10**exponent
    pairs[:, 1] = 2 * pairs[:, 1] + 1
    wanted = streamed(RunningOTLoss(4), pairs)
    assert_near(streamed(RunningOTLoss(4), (scale * (pairs + offset)).float()), scale**2 * wanted, 0.05)


def fit_a_generator(loss, target, steps, size, is_collapsed=False):
    torch.manual_seed(0)
    d = target.shape[1]
    model = nn.Sequential(nn.Linear(d + 2, 64), nn.SiLU(), nn.Linear(64, d))
    if is_collapsed:
        nn.init.zeros_(model[2].weight)
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.8, 0.99))
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 1e-2 * (1 - step / steps)
        optimiser.zero_grad()
        loss(model(torch.randn(size, d + 2)), target[torch.randint(len(target), (size,))]).backward()
        optimiser.step()
    return model(torch.randn(2000, d + 2)).detach()


@pytest.mark.parametrize("is_collapsed", [False, True])
def test_batches_of_8_keep_the_variance_that_sinkhorn_loses(is_collapsed):
    target = normal(20_000, 16) * spreads(16)[0] + 3
    ours, rival = (fit_a_generator(loss, target, 1500, 8, is_collapsed) for loss in (RunningOTLoss(), SinkhornLoss()))
    assert 0.85 < ours.var(0).sum() / target.var(0).sum() < 1.15
    assert rival.var(0).sum() < 0.7 * target.var(0).sum()
    assert_near(ours.mean(0), target.mean(0), 0.05)


def test_it_sees_more_than_a_covariance():
    """From a normal cloud to the four corners of a square, the OT map takes each coordinate to its sign."""
    loss, x = RunningOTLoss(), normal(64, 2, seed=5)
    streamed(loss, batches(60, 64, 2), of_y=lambda y: y.sign() + 0.01 * y)
    value, gradient = value_and_gradients(loss, x)
    assert_near(value, 4 - 4 * (2 / torch.pi) ** 0.5, 0.15)
    assert (loss.map(x) - x.sign()).norm(dim=1).median() < 0.1
    # The pull leaves out most of what would shrink x: the mean of <x, sign x> / 2 is only 0.8.
    assert (x - 32 * gradient - x.sign() - 0.14 * x).norm(dim=1).median() < 0.15


def test_a_collapsed_stream_is_far_from_its_target():
    assert_near(streamed(RunningOTLoss(), batches(20, 64, 6), torch.zeros_like)[-1], 6, 0.1)
    assert_near(streamed(RunningOTLoss(), batches(20, 64, 6), of_y=torch.zeros_like)[-1], 6, 0.15)
    assert all(not each.any() for each in value_and_gradients(RunningOTLoss(), torch.ones(9, 3), torch.ones(1, 3)))


def test_memory_is_counted_in_points():
    """After the model jumps, the old points are gone after as many new ones, whatever the batch. The value
    follows at the next renewal that takes in y."""
    for size in 8, 50, 700:
        loss = RunningOTLoss(2, memory=512)
        streamed(loss, batches(3000 // size, size, 2), lambda x: x * torch.tensor([4, 0.25]))
        values = streamed(loss, batches(max(1000 // size, 48), size, 2, seed=1))
        assert values[0] > 0.3 and values[-1] < 0.1


def test_the_widest_points_take_no_matrix_for_each_component():
    loss = RunningOTLoss()
    assert streamed(loss, batches(3, 32, 2048), of_y=lambda y: y + 1)[-1] > 2000
    assert sum(each.numel() for each in loss.state_dict().values()) < 3 * 2048**2


def test_the_state_does_not_grow():
    sizes = [{name: each.shape for name, each in trained(steps=steps).state_dict().items()} for steps in (1, 60)]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(("d", "noise"), [(3, 0.02), (80, 0.15)])
def test_the_map(device, d, noise):
    loss, z = RunningOTLoss(4), normal(2, 50, d, seed=9, device=device)
    streamed(loss, batches(30, 128, d, device=device), of_y=lambda y: 3 * y + 2)
    assert (loss.map(z) - (3 * z + 2)).square().mean() < noise * 9
    assert_near(
        value_and_gradients(lambda z: (loss.map(z) * z.detach()).sum(), z)[1].mul(z).mean(), 3 * z.square().mean(), 0.15
    )


def test_the_cosine_cost_sees_directions():
    pairs, lengths = batches(10, 32, 5), normal(32, 1).exp()
    losses = RunningOTLoss(4, cost="cosine"), RunningOTLoss(4)
    found = streamed(losses[0], pairs, lambda x: lengths * x, lambda y: y + 1)
    assert_near(found, streamed(losses[1], pairs, normalize, lambda y: normalize(y + 1)) / 2, 1e-2)
    assert_near(losses[0].map(pairs[0, 0]), normalize(losses[1].map(normalize(pairs[0, 0]))), 0.05)


def test_fit_takes_a_tensor_or_batches_in_any_order(device, capsys, monkeypatch):
    monkeypatch.setattr("torch_lot.running.tuning.FIT_POINTS", 4000)
    y = (2 * normal(20_000, 3) + 1).to(device)
    y, x = y[y[:, 0].argsort()], normal(2000, 3, seed=1, device=device)
    loader = DataLoader(TensorDataset(y.cpu(), torch.zeros(len(y))), 300)
    sources = y, iter(y.split(77)), ([batch.to(device), labels] for batch, labels in loader)
    values = [RunningOTLoss().fit(source, progress=True)(x) for source in sources]
    assert "20000" in capsys.readouterr().err
    assert values[0] == values[1] == values[2]
    assert_near(values[0], 6, 0.08)


def test_a_fitted_target_stays_until_another_comes():
    loss, pairs = trained(d=3).fit(normal(5000, 3) + 2), batches(40, 64, 3, seed=1)
    target = {name: each for name, each in state_of(loss).items() if name.startswith("y_")}
    assert_near(torch.stack([loss(x) for x, _ in pairs])[20:].mean(), 12, 0.08)
    assert same_state(target, {name: loss.get_buffer(name) for name in target})
    assert streamed(loss, pairs)[-1] < 0.3


def test_eval_mode_changes_nothing(device):
    x, y = clouds(16, 16, 5, device=device)
    for loss in RunningOTLoss(4).to(device).eval(), trained().to(device).eval():
        before, _ = state_of(loss), value_and_gradients(loss, x, y)
        assert same_state(before, state_of(loss))
        loss.train()(x, y)
        assert not same_state(before, state_of(loss))


def through_a_file(loss):
    torch.save(nn.Sequential(loss).state_dict(), file := io.BytesIO())
    fresh = nn.Sequential(RunningOTLoss(4, memory=128))
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh[0]


@pytest.mark.parametrize("copied", [through_a_file, copy.deepcopy, lambda loss: pickle.loads(pickle.dumps(loss))])
@pytest.mark.parametrize("d", [5, 70])
@pytest.mark.parametrize("stage", ["new", "fitted", "trained"])
def test_a_copy_resumes_bit_for_bit(copied, d, stage):
    loss = RunningOTLoss(4, memory=128, save_points=copied is not copy.deepcopy)
    loss = {"new": lambda: loss, "fitted": lambda: loss.fit(normal(300, d)), "trained": lambda: trained(loss, d)}[
        stage
    ]()
    other = copied(loss)
    for x, y in batches(20, 16, d, seed=1):
        assert all(map(torch.equal, value_and_gradients(other, x, y), value_and_gradients(loss, x, y)))


@pytest.mark.parametrize("steps", [1, 60])
@pytest.mark.parametrize("classes", [None, 200])
@pytest.mark.parametrize("save_points", [False, True])
def test_no_training_row_is_stored_unless_that_is_asked_for(steps, classes, save_points):
    loss, pairs = RunningOTLoss(classes=classes, save_points=save_points), batches(steps, 32, 24)
    pairs[-1, :, 0] *= 5  # a point that gets a cell of its own
    for x, y in pairs:
        loss(x, y, labels=classes and [(50 * z[:, 0].abs()).long().clamp(max=199) for z in (x, y)])
    for stored in loss.state_dict(), pickle.loads(pickle.dumps(loss))._buffers:
        rows = torch.cat([each.reshape(-1, 24) for each in stored.values() if each.shape[-1] == 24 and each.ndim > 1])
        centre, scale = stored["y_summary_frame_centres_values"][:1], stored["y_summary_frame_scales"][:1]
        guesses = torch.cat([rows, rows * scale + centre]) + stored["origin"]
        assert (torch.cdist(guesses, pairs.flatten(0, 2)).min() < 0.5) == save_points


@pytest.mark.parametrize("d", [5, 70])
@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_run_goes_on_as_well_without_its_points(device, d, is_fitted):
    widths, loss = torch.linspace(0.3, 2, d), RunningOTLoss(8)
    loss = loss.fit(2 * normal(3000, d) + 1) if is_fitted else loss
    sides = (lambda x: x * widths.to(x)), lambda y: None if is_fitted else 2 * y + 1
    streamed(loss, batches(75, 64, d), *sides)
    (resumed := RunningOTLoss(8).to(device)).load_state_dict(loss.state_dict())
    x, later = normal(500, d, seed=4) * widths, batches(70, 64, d, seed=1)
    assert_near(resumed.map(x.to(device)), loss.map(x))
    assert_near(resumed.eval()(x.to(device)), loss.eval()(x), 0.08)
    # The first step's past is drawn, and has its own sampling noise.
    assert_near(
        streamed(resumed.train(), later.to(device), *sides)[1:], streamed(loss.train(), later, *sides)[1:], 0.08
    )


def test_a_transposed_batch():
    x, y = clouds(16, 16, 5)
    assert all(map(torch.equal, *(value_and_gradients(trained(), z, y) for z in (x, x.T.contiguous().T))))


def test_a_state_that_does_not_suit_is_refused():
    state = trained().state_dict()
    for options, changed, message in [
        ({"rank": 5}, {}, "size mismatch"),
        ({"dim": 4}, {}, "size mismatch"),
        ({"cost": "cosine"}, {}, "another cost"),
        ({}, {"more": torch.ones(1)}, 'Unexpected key.*"more"'),
    ]:
        with pytest.raises(RuntimeError, match=message):
            RunningOTLoss(**{"rank": 4, "memory": 128} | options).load_state_dict(state | changed)
    del state["x_memory_rows"]
    with pytest.raises(RuntimeError, match=r'Missing key.*"x_memory_rows"'):
        RunningOTLoss(4, memory=128).load_state_dict(state)


def test_half_precision_never_reaches_the_state(device):
    (x, y), loss = clouds(16, 16, 5, device=device), trained().to(device)
    x, y, before = x.bfloat16(), y.bfloat16(), state_of(loss)
    wanted = value_and_gradients(copy.deepcopy(loss), x.float(), y.float())[0]
    assert same_state(state_of(nn.Sequential(loss).half().bfloat16()[0]), before)
    with torch.autocast(device.type, torch.bfloat16):
        value, gradient, _ = value_and_gradients(loss, x, y)
    assert value == wanted and gradient.dtype == torch.bfloat16
    assert loss.double().state_dict()["x_memory_rows"].dtype == torch.float64


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 1e30])
@pytest.mark.parametrize("steps", [0, 3, 12])
@pytest.mark.parametrize("side", [0, 1])
def test_a_batch_that_is_not_finite_gives_nan_and_is_forgotten(device, poison, steps, side):
    loss, pair = RunningOTLoss(4, memory=128), batches(1, 16, 5, seed=2)[0]
    loss = (trained(loss, steps=steps) if steps else loss).to(device)
    before, pair[side, 3, 1] = state_of(loss), poison
    value, gradient, _ = value_and_gradients(loss, *pair.to(device))
    assert value.isnan() and gradient.isnan().all()
    # An accelerator is not waited for, so its clock goes on, and with it the renewals.
    kept = [name for name in before if device.type == "cpu" or "memory" in name or name == "origin"]
    assert all(torch.equal(before[name], loss.get_buffer(name)) for name in kept)
    assert streamed(loss, batches(10, 16, 5, device=device)).isfinite().all()


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_checkpointing_is_refused_and_counts_nothing_twice(is_reentrant):
    loss, (x, y) = trained(), clouds(16, 16, 5)
    value = checkpoint(lambda x: loss(x.tanh(), y), x.requires_grad_(), use_reentrant=is_reentrant)
    before = state_of(loss)
    with pytest.raises(RuntimeError, match=r"checkpointing it would count the batch twice"):
        value.backward()
    assert same_state(before, state_of(loss))


def test_a_compiled_model_holds_it():
    torch.compiler.reset()
    loss, (x, y) = trained(), clouds(16, 16, 5)
    wanted = value_and_gradients(lambda x: copy.deepcopy(loss)(2 * x, y), x)
    found = value_and_gradients(torch.compile(lambda x: loss(2 * x, y), backend="aot_eager"), x)
    assert all(map(torch.equal, found, wanted))


def test_nothing_of_the_callers_changes():
    loss, (x, y), random = RunningOTLoss(4), clouds(16, 16, 5), torch.get_rng_state()
    with torch.inference_mode():
        loss.fit(y)(x)
    assert all(map(torch.equal, (x, y, random), (*clouds(16, 16, 5), torch.get_rng_state())))
    before, _ = state_of(loss), (x.zero_(), y.zero_())
    assert same_state(before, state_of(loss))
    with torch.device("meta"):
        assert value_and_gradients(loss, x + 1)[1].isfinite().all()


X, Y = clouds(9, 8, 5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: RunningOTLoss(0), ValueError, "rank must be"),
        (lambda: RunningOTLoss(memory=0.5), TypeError, "memory must be"),
        (lambda: RunningOTLoss(cost="euclidean"), ValueError, "cost must be one of 'sqeuclidean', 'cosine'"),
        (lambda: RunningOTLoss(process_group=2), TypeError, "process_group must be"),
        (lambda: RunningOTLoss()(X), ValueError, r"y must be given .* fit\(y\)"),
        (lambda: RunningOTLoss()(X[None], Y), ValueError, r"x must have shape \(n, d\)"),
        (lambda: RunningOTLoss()(X, Y[:, :2]), ValueError, "same last dimension"),
        (lambda: trained()(X[:, :2], Y[:, :2]), ValueError, r"x must have the dimension .* 5, got .* reset\(\)"),
        (lambda: trained().fit(Y[:, :2]), ValueError, r"y must have the dimension .* reset\(\)"),
        (lambda: RunningOTLoss().fit([]), ValueError, "y must have at least one batch"),
        (lambda: RunningOTLoss().fit(3), TypeError, "y must be a tensor .* or an iterable"),
        (lambda: RunningOTLoss().fit([Y, X[:, :2]]), ValueError, "one dimension throughout"),
        (lambda: RunningOTLoss().fit(Y / 0), ValueError, "y must be finite"),
        (lambda: RunningOTLoss().fit(Y).map(X), RuntimeError, "map needs a batch of x"),
        (lambda: torch.func.grad(RunningOTLoss())(X, Y), RuntimeError, "torch.func"),
        (lambda: torch.autograd.functional.hvp(lambda x: RunningOTLoss()(x, Y), X, X), RuntimeError, "second backward"),
    ],
)
def test_bad_calls_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_reset_allows_another_dimension():
    loss = trained()
    loss.reset()
    assert loss(*clouds()) == RunningOTLoss(4, memory=128)(*clouds())
