"""`labels=`, against a loop over the classes."""

import pytest
import torch
from support import assert_matches_finite_differences, assert_near, clouds, normal, value_and_gradients, weights

from torch_lot import LowRankOTLoss, OTPlanSampler, RunningOTLoss, SinkhornLoss, functional, match
from torch_lot._call import stages

# Class 0 has one point of x, class 5 is x's alone, and class 9 is y's alone.
OF_X = torch.tensor([3, 1, 5, 1, 3, 3, 0, 1, 3, 5, 1, 3, 3, 1, 3])
OF_Y = torch.tensor([1, 3, 9, 0, 3, 1, 1, 0, 3, 1, 1, 9, 1])


def looped(loss, of_x, of_y, least=1):
    def value(x, y, a=None, b=None):
        total = mass = 0
        for name in of_x.unique():
            i, j = (side == name for side in (of_x, of_y))
            if min(i.sum(), j.sum()) >= least:
                share = i.sum() if a is None else a[i].sum()
                own = loss(x[i], y[j], *(w if w is None else w[k] * w.sum() / w[k].sum() for w, k in ((a, i), (b, j))))
                total, mass = total + share * own, mass + share
        return total / mass

    return value


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("debias", [True, False, "split"])
@pytest.mark.parametrize("options", [{}, {"cost": "euclidean"}, {"rho": 20.0}], ids=str)
def test_it_is_the_mean_of_the_classes(make_plain, device, options, debias, is_weighted):
    inputs = (*clouds(15, 13, 3), weights(15), weights(13, seed=1))[: 4 if is_weighted else 2]
    loss = make_plain(rank=1, epsilon=0.5, debias=debias, **options)
    labels = OF_X.to(device), OF_Y.to(device)
    found = value_and_gradients(lambda *z: loss(*z, labels=labels), *(each.to(device) for each in inputs))
    wanted = value_and_gradients(looped(loss, OF_X, OF_Y, 1 + (debias == "split")), *inputs)
    for result, truth in zip(found, wanted, strict=True):
        assert_near(result, truth, 3e-3)


def test_each_batch_item_has_its_own_classes(make_plain):
    (x, y), loss = clouds(15, 13, batch=(2, 3)), make_plain(rank=1, reduction="none")
    of_x = torch.stack([OF_X.roll(k) * (k != 1) for k in range(3)])
    wanted = [[looped(loss, of_x[k], OF_Y)(x[i, k], y[0, 0]) for k in range(3)] for i in range(2)]
    assert_near(loss(x, y[0, 0], labels=(of_x, OF_Y.tolist())), torch.tensor(wanted))


def test_all_classes_are_one_solve(monkeypatch):
    solves, run = [], stages.run
    monkeypatch.setattr(stages, "run", lambda *arguments: solves.append(1) or run(*arguments))
    labels = torch.arange(400) % 37
    functional.low_rank_ot_loss(*clouds(400, 400), rank=2, labels=(labels, labels))
    assert len(solves) == 1


def test_one_large_class_does_not_pad_the_small_ones():
    labels = (torch.arange(6000) // 2 - 1500).clamp(min=0)
    x = normal(6000, 2)
    assert_near(LowRankOTLoss(1)(x, x + 2, labels=(labels, labels)), 8)


def test_a_class_of_padding_is_left_out(make_plain):
    (x, y), loss = clouds(15, 13), make_plain(rank=1)
    value, gradient = value_and_gradients(
        lambda x: loss(x, y, OF_X != 1, labels=(OF_X, OF_Y)), x.where(OF_X[:, None] != 1, torch.nan)
    )
    assert_near(value, looped(loss, OF_X.where(OF_X != 1, 7), OF_Y)(x, y))
    assert gradient[(OF_X == 1) | (OF_X == 5)].abs().max() == 0 < gradient[OF_X == 3].abs().min()


@pytest.mark.parametrize("debias", [True, "split"])
def test_no_shared_class_gives_zero_and_a_warning(make_plain, debias):
    with pytest.warns(RuntimeWarning, match="labels give no class"):
        found = value_and_gradients(lambda *z: make_plain(debias=debias)(*z, labels=(OF_X, OF_Y + 10)), *clouds(15, 13))
    assert all(each.abs().max() == 0 for each in found)


def test_gradients_and_compiling():
    inputs = *clouds(15, 13, dtype=torch.float64), weights(15, dtype=torch.float64)

    def loss(*given):
        return SinkhornLoss(0.5)(*given, labels=(OF_X, OF_Y))

    assert_matches_finite_differences(loss, *inputs)
    wanted = value_and_gradients(loss, *inputs)[1]
    assert_near(torch.func.grad(loss)(*inputs), wanted)
    assert_near(value_and_gradients(torch.compile(loss, backend="aot_eager"), *inputs)[1], wanted)


def test_errors(make_plain):
    (x, y), loss = clouds(15, 13), make_plain()
    with pytest.raises(TypeError, match="labels must be a pair"):
        loss(x, y, labels=OF_X)
    with pytest.raises(ValueError, match=r"labels\[1\] must have shape \(..., 13\), got \(15,\)"):
        loss(x, y, labels=(OF_X, OF_X))
    with pytest.raises(ValueError, match="a must be non-negative"):
        loss(x, y, 1.0 - 2 * (OF_X == 5), labels=(OF_X, OF_Y))


def test_the_default_weights_passed_by_hand_change_nothing(make_plain):
    (x, y), a, b = clouds(15, 13), torch.full((15,), 1 / 15), torch.full((13,), 1 / 13)
    for debias in True, "split":
        loss = make_plain(rank=2, epsilon=0.5, rho=1.0, debias=debias)
        assert_near(loss(x, y, a, b, labels=(OF_X, OF_Y)), loss(x, y, labels=(OF_X, OF_Y)))
    assert_near(make_plain(rank=2, epsilon=0.5, rho=1.0)(x, x, a, labels=(OF_X, OF_X)), 0, scale=1)


@pytest.mark.parametrize("label", [-1, -100])
def test_a_negative_label_is_left_out_of_every_call(make_plain, label):
    x, y = clouds(20, 20)
    labels = (torch.arange(20) % 2).where(is_kept := torch.arange(20) % 5 > 0, label)
    x, both, kept = x.where(is_kept[:, None], 50), (labels, labels), (labels[is_kept],) * 2
    assert_near(make_plain(rank=2)(x, y, labels=both), make_plain(rank=2)(x[is_kept], y[is_kept], labels=kept))
    partners = match(x, y, labels=both)
    assert (partners[~is_kept] == -1).all()
    assert torch.equal(y[partners[is_kept]], y[is_kept][match(x[is_kept], y[is_kept], labels=kept)])
    assert torch.equal(OTPlanSampler().sample_plan_with_labels(x, y, None, labels)[1], y[partners[is_kept]])
    for mode in True, False:
        whole, part = (RunningOTLoss(2, classes=2).train(mode) for _ in range(2))
        value, gradient = value_and_gradients(lambda x, whole=whole: whole(x, y + 9, labels=both), x)
        assert not gradient[~is_kept].any()
        assert_near(value, part(x[is_kept], y[is_kept] + 9, labels=kept), 0.02)
