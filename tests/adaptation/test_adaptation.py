"""`AdaptationLoss`: its value against POT, its memory, and what it does for a model."""

import copy
import pickle
from functools import partial

import ot
import pytest
import torch
from support import as_array, assert_near, normal, squared_distances, value_and_gradients
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss, one_hot

from torch_lot import AdaptationLoss
from torch_lot.adaptation import tuning


def batch(seed=0, n=16, m=12, d=5, classes=3, **where):
    source, target, logits = (
        normal(*shape, seed=3 * seed + k, **where) for k, shape in enumerate([(n, d), (m, d), (m, classes)])
    )
    return source, target, torch.arange(n, device=source.device) % classes, logits


def results(loss, source, target, labels, logits):
    return value_and_gradients(lambda s, t, z: loss(s, t, labels, z), source, target, logits)


@pytest.mark.parametrize("is_regression", [False, True])
def test_it_is_unbalanced_transport_under_the_joint_cost(device, is_regression):
    source, target, labels, logits = batch(dtype=torch.float64)
    labels = normal(16, 3, seed=9, dtype=torch.float64) if is_regression else labels
    nearest = squared_distances(target, target).topk(tuning.NEIGHBOURS, largest=False)[1]

    def in_variances(u, v):
        return 2 * squared_distances(u, v) / (u.var(0, correction=0) + v.var(0, correction=0)).sum()

    def by_pot(source, target, labels, logits):
        guesses = (logits if is_regression else logits.log_softmax(1))[nearest].mean(1)
        of_labels = in_variances(labels, guesses) if is_regression else -guesses.T[labels]
        costs = tuning.FEATURES * in_variances(source, target) + tuning.GUESSES * of_labels
        a, b = (torch.full((k,), 1 / k, dtype=costs.dtype) for k in costs.shape)
        plan = torch.tensor(
            ot.sinkhorn_unbalanced(*map(as_array, (a, b, costs)), tuning.EPSILON, tuning.RHO, reg_type="kl")
        )
        plan = plan / plan.sum()
        pairs = (plan, a[:, None] * b), (plan.sum(1), a), (plan.sum(0), b)
        entropy, rows, columns = ((p * (p / q).log()).sum() for p, q in pairs)
        unit = tuning.WEIGHT * (tuning.REGRESSION_SHARE * labels.var(0, correction=0).sum() if is_regression else 1)
        return unit * ((plan * costs).sum() + tuning.EPSILON * entropy + tuning.RHO * (rows + columns))

    inputs = source, target, labels, logits
    for found, wanted in zip(
        results(AdaptationLoss(regression=is_regression), *(each.to(device) for each in inputs)),
        results(by_pot, *inputs),
        strict=True,
    ):
        assert_near(found, wanted)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_features_scale_and_origin_do_not_matter(scale):
    losses = AdaptationLoss(), AdaptationLoss()
    for seed in range(3):
        source, target, labels, logits = batch(seed)
        found = results(losses[0], scale * (source + 30), scale * (target + 30), labels, logits)
        wanted = results(losses[1], source, target, labels, logits)
        for result, truth, unit in zip(found, wanted, (1, scale, scale, 1), strict=True):
            assert_near(result * unit, truth)


@pytest.mark.parametrize("classes", [3, 33])
def test_the_plan_sees_the_remembered_points(device, classes):
    """The gradient is scaled to that of a batch. The unlikely classes, which a long row drops, tie here."""
    loss, steps = AdaptationLoss(memory=64), [batch(seed, classes=classes, device=device) for seed in range(3)]
    steps = [(*step[:3], step[3].relu() * (torch.arange(classes, device=device) < 16)) for step in steps]
    found = [results(loss, *step) for step in steps][-1]
    wanted = results(AdaptationLoss(memory=0), *map(torch.cat, zip(*steps[::-1], strict=True)))
    assert_near(found[0], wanted[0])
    for result, truth in zip(found[1:], wanted[1:], strict=True):
        assert_near(result, 3 * truth[: len(result)], 3e-3)


def test_no_memory_and_eval_mode_keep_nothing():
    stateless, loss = AdaptationLoss(memory=0), AdaptationLoss(save_points=True)
    stateless(*batch(1)), loss(*batch(1))
    before = copy.deepcopy(dict(loss.named_buffers()))
    assert not stateless.state_dict() and stateless(*batch()) == loss.eval()(*batch()) == AdaptationLoss()(*batch())
    assert all(torch.equal(each, before[name]) for name, each in loss.named_buffers())


@pytest.mark.parametrize("dim", [None, 5])
def test_it_resumes_bit_for_bit(dim):
    loss, loaded = AdaptationLoss(memory=40, dim=dim, save_points=True), AdaptationLoss(memory=40, dim=dim)
    born = {name: each.shape for name, each in loss.state_dict().items()}
    for seed in range(5):
        loss(*batch(seed, classes=100))
    assert dim is None or born == {name: each.shape for name, each in loss.state_dict().items()}
    loaded.load_state_dict(loss.state_dict())
    assert len({float(each(*batch(9, classes=100))) for each in (loaded, pickle.loads(pickle.dumps(loss)), loss)}) == 1


@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("earlier", [0, 2])
def test_a_batch_with_nan_is_forgotten(device, place, earlier):
    loss, bad = AdaptationLoss(), batch(7, device=device)
    bad[place][2, 1] = torch.nan
    for seed in range(earlier):
        loss(*batch(seed, device=device))
    assert all(each.isnan().any() for each in results(loss, *bad)[:3])
    assert all(each.isfinite().all() for each in results(loss, *batch(8, device=device)))


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 300), (1500, 1100)])
def test_any_batch_sizes_types_and_masked_classes(n, m):
    loss = AdaptationLoss()
    for seed in range(2):
        source, target, labels, logits = batch(seed, n, m, dtype=torch.bfloat16)
        logits[:, 2] = -torch.inf
        with torch.autocast("cpu"):
            found = results(loss, source, target * seed, labels, logits)
        assert found[0].dtype == torch.float32 and all(each.isfinite().all() for each in found)


def on_a_ring(kept, count, is_target):
    """Six clusters. The target has `kept` of them, turned by nearly half the angle between two."""
    labels = torch.randint(kept if is_target else 6, (count,))
    angles = torch.deg2rad(60.0 * labels + 25 * is_target)
    return torch.stack([angles.cos(), angles.sin()], 1).repeat(1, 12) + torch.randn(count, 24) / 3, labels


def on_a_surface(count, is_target):
    """The label is one of its two coordinates. The target is shifted and sheared."""
    places = 3 * torch.rand(count, 2)
    points = torch.cat([places, (2 * places).sin(), places.cos()], 1) @ normal(6, 24) / 2 + torch.randn(count, 24) / 5
    return points + is_target * (normal(24, seed=1) + points @ normal(24, 24, seed=2) / 3), places[:, :1]


def adapted_error(loss, domain, start=0):
    torch.manual_seed(0)
    is_regression = domain is on_a_surface
    encoder, head = nn.Sequential(nn.Linear(24, 32), nn.Tanh()), nn.Linear(32, 1 if is_regression else 6)
    optimiser = torch.optim.Adam([*encoder.parameters(), *head.parameters()])
    for step in range(300):
        (x, labels), (z, _) = domain(16, False), domain(16, True)
        source, target, optimiser.param_groups[0]["lr"] = encoder(x), encoder(z), 0.01 * (1 - step / 300)
        objective = (mse_loss if is_regression else cross_entropy)(head(source), labels)
        optimiser.zero_grad()
        (objective + (loss(source, target, labels, head(target)) if loss and step >= start else 0)).backward()
        optimiser.step()
    z, truth = domain(1000, True)
    found = head(encoder(z)).detach()
    return mse_loss(found, truth) if is_regression else (found.argmax(1) != truth).float().mean()


@pytest.mark.parametrize("domain", [partial(on_a_ring, 6), partial(on_a_ring, 4), on_a_surface])
@pytest.mark.parametrize("start", [0, 100])
def test_it_adapts_on_batches_of_16(domain, start):
    with torch.random.fork_rng():
        loss = AdaptationLoss(regression=domain is on_a_surface)
        assert adapted_error(loss, domain, start) < adapted_error(None, domain) / 2


def test_shrinking_the_features_gains_nothing():
    source, target, labels, logits = batch()
    _, of_source, of_target, _ = results(AdaptationLoss(), source, target, labels, logits)
    assert_near((of_source * source).sum(), -(of_target * target).sum())


@pytest.mark.parametrize("gap", [4, 100])
def test_a_far_target_is_still_pulled(gap):
    source, target, labels, logits = batch()
    near, far = (results(AdaptationLoss(), source, target + each, labels, logits)[2].sum() for each in (1, gap))
    assert far > near > 0


def test_labels_are_read_as_cross_entropy_reads_them(device):
    source, target, labels, logits = batch(device=device, classes=2)
    hard, gaps = one_hot(labels).float(), logits[:, 1] - logits[:, 0]
    wanted = AdaptationLoss()(source, target, labels, logits)
    for given in (hard, logits), (labels.float(), gaps), (labels[:, None].bool(), gaps[:, None]):
        assert_near(AdaptationLoss()(source, target, *given), wanted)
    even = AdaptationLoss()(source, target, torch.full_like(hard, 0.5), 0 * logits)
    assert_near(even, AdaptationLoss()(source, target, labels, 0 * logits))


def test_a_negative_label_leaves_its_point_out(device):
    whole, part = AdaptationLoss(), AdaptationLoss()
    for seed in range(2):
        source, target, labels, logits = batch(seed, device=device)
        found = results(whole, torch.cat([source, source + 9]), target, torch.cat([labels, labels - 100]), logits)
        wanted = results(part, source, target, labels, logits)
        assert not found[1][16:].any()
        for result, truth in zip(found, wanted, strict=True):
            assert_near(result[:16] if result.ndim else result, truth)
    assert all(not each.any() for each in results(AdaptationLoss(), source, target, labels - 100, logits))


def test_no_point_is_stored_by_default():
    loss, loaded = AdaptationLoss(), AdaptationLoss()
    loss(*batch())
    for stored in loss.state_dict(), pickle.loads(pickle.dumps(loss))._buffers:
        assert not any(each.any() for name, each in stored.items() if name != "meaning")
    loaded.load_state_dict(loss.state_dict())
    assert loaded(*batch(1)) == AdaptationLoss()(*batch(1)) != copy.deepcopy(loss)(*batch(1)) == loss(*batch(1))


def test_errors():
    (source, target, labels, logits), loss = batch(), AdaptationLoss()
    for arguments, message in [
        ((source[None], target, labels, logits), r"source must have shape \(n, d\)"),
        ((source, target[:, :4], labels, logits), "source and target must have the same last dimension"),
        ((source, target, labels + 1, logits), "labels must be from 0 to 2, one for each logit, got 3"),
        ((source, target, labels[1:], logits), r"labels must be integers of shape \(16,\) .* of shape \(15,\)"),
        ((source, target, labels.float(), logits), "labels must be integers .* got torch.float32"),
        ((source, target, labels, logits[1:]), r"logits must have shape \(12, classes\)"),
        ((source, target, normal(16, 3), logits), "labels must be probabilities.* regression=True"),
        ((source, target, normal(16).sigmoid(), logits[:, 0]), "labels must be 0 or 1 .* regression=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            loss(*arguments)
    with pytest.raises(ValueError, match="outputs must be at least the 40 of this regression"):
        AdaptationLoss(regression=True)(source, target, normal(16, 40), normal(12, 40))
    loss(source, target, labels, logits)
    with pytest.raises(ValueError, match="logits must have the 3 columns of the earlier batches"):
        loss(*batch(classes=4))
    with pytest.raises(ValueError, match="source must have the dimension of the earlier batches, 5"):
        loss(*batch(d=6))
    with pytest.raises(ValueError, match="memory must be an integer of at least 0"):
        AdaptationLoss(memory=-1)
