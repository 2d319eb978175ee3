"""The running loss within classes."""

import pytest
import torch
from streams import pulls_on, variance
from support import assert_near, normal, value_and_gradients
from torch.utils.data import DataLoader, TensorDataset

from torch_lot import RunningOTLoss
from torch_lot.running import slopes


class Classes:
    """Normal classes, far apart. Their sizes follow Zipf's law, and their spreads differ a hundredfold."""

    def __init__(self, count, d):
        self.generator, self.sizes = torch.Generator().manual_seed(0), 1 / torch.arange(3.0, count + 3)
        self.centres, self.scales = 30 * normal(count, d), 10 ** (2 * normal(count, 1, seed=1).sigmoid() - 1)

    def labels(self, size):
        return self.sizes.multinomial(size, True, generator=self.generator)

    def points(self, labels, width=1, shift=0):
        z = torch.randn(len(labels), self.centres.shape[1], generator=self.generator)
        return self.centres[labels] + self.scales[labels] * (width * z + shift)

    def mean_variance(self):
        return self.sizes @ self.scales[:, 0].square() / self.sizes.sum() * self.centres.shape[1]


@pytest.mark.parametrize(("count", "d"), [(1, 3), (3, 8), (20, 70), (1000, 8)])
@pytest.mark.parametrize(("width", "shift"), [(1, 0), (2, 1)])
def test_the_value_and_the_map_are_each_classs_own(count, d, width, shift):
    data, loss, values = Classes(count, d), RunningOTLoss(classes=count), []
    for _ in range(300 if count > 100 else 100):
        of_x, of_y = data.labels(128), data.labels(100)
        values.append(loss(data.points(of_x), data.points(of_y, width, shift), labels=(of_x, of_y)))
    wanted, unit = ((width - 1) ** 2 + shift**2) * data.mean_variance(), data.mean_variance()
    assert abs(torch.stack(values[-40:]).mean() - wanted) < 0.15 * max(wanted, unit)
    labels = data.labels(3000)
    x, y = data.points(labels), data.points(labels, width, shift)
    assert abs(loss.eval()(x, y, labels=(labels, labels)) - wanted) < 0.15 * max(wanted, unit)
    z, images = ((each - data.centres[labels]) / data.scales[labels] for each in (x, loss.map(x, labels=labels)))
    assert (images - (width * z + shift)).square().mean(1).nanmedian() < 0.3 * width**2


@pytest.mark.parametrize("count", [4, 60])
def test_a_flow_gives_each_class_its_place_and_spread(count):
    data, loss = Classes(count, 6), RunningOTLoss(classes=count)
    labels = data.labels(2500)
    x = normal(2500, 6)
    for _ in range(900):
        rows, of_y = torch.randperm(2500, generator=data.generator)[:128], data.labels(128)
        x[rows] -= 0.3 * pulls_on(loss, x[rows], data.points(of_y), labels=(labels[rows], of_y))
    z = (x - data.centres[labels]) / data.scales[labels]
    ratios = torch.stack([variance(z[labels == each]) / 6 for each in range(count)])
    assert 0.6 < ratios.quantile(0.1) < ratios.quantile(0.9) < 1.5
    assert max(z[labels == each].mean(0).square().mean() for each in range(count)) < 0.5


def test_a_few_classes_share_the_rank():
    """Each class of the target has two modes, which one Gaussian would not see."""
    loss, labels = RunningOTLoss(classes=2), torch.arange(128) % 2
    for x, y in normal(60, 2, 128, 1):
        value = loss(x + 9 * labels[:, None], y.sign() + 0.01 * y - 9 * labels[:, None], labels=(labels, labels))
    assert (loss.map(x + 9 * labels[:, None], labels=labels) + 9 * labels[:, None] - x.sign()).abs().median() < 0.05
    assert_near(value, 162, 0.05)


def test_a_class_that_one_side_lacks_is_left_out(device):
    loss, labels = RunningOTLoss(classes=5), torch.arange(60).to(device) % 3
    for x, y in normal(20, 2, 60, 4, device=device):
        value, gradient = value_and_gradients(lambda x, y=y: loss(x, y + 2, labels=(labels, labels + 1)), x)
    assert_near(value, 16, 0.2)
    assert not gradient[labels.cpu() == 0].any()
    assert_near(gradient.sum(0), torch.full((4,), -4.0), 0.25)
    assert loss.map(x, labels=labels).isnan().any(1).tolist() == (labels == 0).tolist()


def test_fit_takes_labels_beside_a_tensor_or_from_a_loader():
    data = Classes(50, 4)
    labels = data.labels(9000).sort()[0]
    y, wanted = data.points(labels), data.labels(2000)
    x = data.points(wanted, shift=1)
    losses = (
        RunningOTLoss(classes=50).fit(y, labels=labels.tolist()),
        RunningOTLoss(classes=50).fit(DataLoader(TensorDataset(y, labels), 500)),
    )
    values = [loss(x, labels=wanted) for loss in losses]
    assert values[0] == values[1]
    assert_near(values[0], data.mean_variance(), 0.15)


def test_a_label_out_of_range_raises_on_the_host_and_gives_nan_on_a_device(device):
    label = 3
    loss, (x, y), good = RunningOTLoss(classes=3), normal(2, 9, 2, device=device), torch.arange(9) % 3
    loss(x, y, labels=(good, good))
    with pytest.raises(ValueError, match=rf"labels\[1\] must be from 0 to classes - 1 = 2, got {label}"):
        loss(x, y, labels=(good, bad := good.where(good > 0, label)))
    if device.type != "cpu":
        assert all(
            each.isnan().all() for each in value_and_gradients(lambda x: loss(x, y, labels=(good, bad.to(device))), x)
        )
    assert loss(x, y, labels=(good, good)).isfinite()


def test_a_rare_far_class_is_no_outlier():
    loss, generator, pulls = RunningOTLoss(classes=2), torch.Generator().manual_seed(0), []
    for x, y in normal(300, 2, 128, 4):
        of_x, of_y = (torch.rand(2, 128, generator=generator) < 0.002).long()
        pulls.append(pulls_on(loss, x + 100 * of_x[:, None], y + 100 * of_y[:, None], labels=(of_x, of_y))[of_x == 1])
    assert torch.cat(pulls[100:]).mean(0).abs().max() < 0.5


@pytest.mark.parametrize("d", [4, 70])
def test_classes_that_come_one_after_another(d):
    loss, centres = RunningOTLoss(classes=10), 10 * normal(10, d, seed=1)
    for step, (x, y) in enumerate(normal(250, 2, 64, d)):
        labels = torch.full((64,), step // 25)
        assert pulls_on(loss, centres[labels] + x, centres[labels] + 2 * y + 1, labels=(labels, labels)).any()
    labels, z = torch.arange(1000) % 10, normal(1000, d, seed=2)
    errors = loss.map(centres[labels] + z, labels=labels) - centres[labels] - (2 * z + 1)
    assert errors.square().view(100, 10, d).mean((0, 2))[:-1].max() < 0.5  # the last is not yet taken in whole


@pytest.mark.filterwarnings("ignore:labels give no class")
def test_validation_when_most_classes_have_one_point():
    loss, centres, generator = (
        RunningOTLoss(classes=1000).eval(),
        10 * normal(1000, 16),
        torch.Generator().manual_seed(0),
    )
    pairs = zip(normal(100, 2, 32, 16, seed=1), torch.randint(1000, (100, 32), generator=generator), strict=True)
    values = [loss(*(centres[labels] + z), labels=(labels, labels)) for z, labels in pairs]
    assert abs(torch.stack(values).mean()) < 1
    with pytest.warns(RuntimeWarning, match="labels give no class"):
        assert loss(*normal(2, 8, 16), labels=([0] * 8, [1] * 8)) == 0


def test_only_the_classes_seen_take_any_algebra(monkeypatch):
    counts, overlap = [], slopes.overlap
    monkeypatch.setattr(slopes, "overlap", lambda pair, *rest: counts.append(pair.shape[1]) or overlap(pair, *rest))
    RunningOTLoss(classes=1000)(*normal(2, 60, 4), labels=[torch.arange(60) % 10] * 2)
    assert max(counts) == 10


X, LABELS = normal(6, 2), torch.arange(6) % 2


@pytest.mark.parametrize(
    ("classes", "labels", "error", "message"),
    [
        (0, None, ValueError, "classes must be"),
        (1001, None, ValueError, "classes must be at most 1,000, got 1,001"),
        (None, (LABELS, LABELS), ValueError, "labels must be None unless the loss has classes"),
        (2, None, ValueError, "labels must be given with classes=2"),
        (2, LABELS, TypeError, r"labels must be a pair"),
        (2, (LABELS, LABELS.float()), TypeError, r"labels\[1\] must be integers, got torch.float32"),
        (2, (LABELS[:5], LABELS), ValueError, r"labels\[0\] must have shape \(6,\), got \(5,\)"),
    ],
)
def test_bad_labels_are_explained(classes, labels, error, message):
    with pytest.raises(error, match=message):
        RunningOTLoss(classes=classes)(X, X, labels=labels)
