"""`SamplesLoss` against GeomLoss run to convergence."""

import pytest
import torch
from support import KEOPS, assert_near, clouds, value_and_gradients, weights

from torch_lot import LowRankOTLoss, SamplesLoss

pytestmark = KEOPS[0]  # importing GeomLoss sets KeOps up


def theirs(**options):
    import geomloss

    return geomloss.SamplesLoss(**{"scaling": 0.998, "backend": "tensorized", **options})


def problem(device, batch=(), masses=(1, 1)):
    where = {"device": device, "dtype": torch.float64}
    x, y = clouds(15, 12, batch=batch, **where)
    return masses[0] * weights(*batch, 15, **where), x, masses[1] * weights(*batch, 12, seed=1, **where), y


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("debias", [True, False])
@pytest.mark.parametrize(("reach", "masses"), [(None, (1, 1)), (None, (3, 3)), (1.2, (2, 0.7))])
def test_values_and_gradients(device, p, debias, reach, masses):
    a, x, b, y = problem(device, masses=masses)
    options = {"p": p, "blur": 0.6, "reach": reach, "debias": debias}
    (value, gradient), (wanted, wanted_gradient) = (
        value_and_gradients(lambda x, loss=loss: loss(a, x, b, y), x)
        for loss in (SamplesLoss(**options), theirs(**options))
    )
    shortfall = 1 if reach is None else (reach**p + 0.6**p / 2) / (reach**p + 0.6**p)
    assert value.shape == ()
    assert_near(value, wanted)
    assert_near(gradient, wanted_gradient / shortfall, 1e-2)


@pytest.mark.parametrize("batch", [(), (1,), (2,)])
@pytest.mark.parametrize(("debias", "reach"), [(True, None), (False, None), (True, 1.0), (False, 1.0)])
def test_potentials(device, batch, debias, reach):
    a, x, b, y = problem(device, batch)
    a[..., 0] = 0
    a = 2 * a / a.sum(-1, keepdim=True)
    options = {"blur": 0.6, "reach": reach, "debias": debias, "potentials": True}
    (f, g), (wanted_f, wanted_g) = SamplesLoss(**options)(a, x, 2 * b, y), theirs(**options)(a, x, 2 * b, y)
    # Balanced potentials are defined up to a constant that one gains and the other loses.
    shift = (f - wanted_f).mean(-1, keepdim=True) if reach is None else 0
    assert_near(f - shift, wanted_f, 1e-2)
    assert_near(g + shift, wanted_g, 1e-2)


def test_batches_column_weights_and_a_cost(device):
    a, x, b, y = problem(device, (3,))
    options = {"blur": 0.7, "cost": lambda x, y: (x[:, :, None] - y[:, None]).abs().sum(3)}
    assert_near(SamplesLoss(**options)(a[..., None], x, b[..., None], y), theirs(**options)(a, x, b, y))
    assert_near(SamplesLoss(**options)(x[0], y[0]), theirs(**options)(x[0], y[0]))


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("debias", [None, True])
def test_a_cost_that_returns_a_stored_matrix(device, batch, debias):
    a, x, b, y = problem(device, batch)

    def value(make, cross):
        stored = {(15, 12): cross, (12, 15): cross.mT, (15, 15): torch.cdist(x, x), (12, 12): torch.cdist(y, y)}

        def cost(u, v):
            return stored[u.shape[1], v.shape[1]].view(-1, u.shape[1], v.shape[1]) if u.shape[1] > 1 else cross

        return make(blur=0.6, debias=debias, cost=cost)(a, x, b, y)

    found, gradient = value_and_gradients(lambda cross: value(SamplesLoss, cross), torch.cdist(x, y))
    assert_near(found, value(theirs, torch.cdist(x, y)))
    assert_near(gradient.sum(-1), a)


@pytest.mark.parametrize("reach", [None, 1.0])
@pytest.mark.parametrize("debias", [False, True])
def test_a_rounded_weight_and_an_item_of_no_mass(device, reach, debias):
    a, x, b, y = problem(device, (3,))
    a[0, 1] += a[0, 0]
    a[0, 0], a[1], b[1] = -1e-9, 0, 0
    options = {"blur": 0.6, "reach": reach, "debias": debias}
    value, gradient = value_and_gradients(lambda x: SamplesLoss(**options)(a, x, b, y), x)
    assert_near(value, theirs(**options)(a, x, b, y))
    assert gradient[1].abs().max() < 1e-9 < gradient[0].abs().max()
    with pytest.raises(ValueError, match="a must be non-negative"):
        SamplesLoss(**options)(a - 0.05, x, b, y)


@pytest.mark.parametrize(("batch", "d", "shape"), [((), 2, ()), ((1,), 2, ()), ((), 4, (1,))])
def test_potentials_of_large_clouds_have_the_multiscale_shape(monkeypatch, batch, d, shape):
    monkeypatch.setattr("torch_lot.samples_loss._MULTISCALE_PAIRS", 100)
    f, g = SamplesLoss(blur=1, potentials=True)(*clouds(11, 10, d, batch=batch))
    assert (f.shape, g.shape) == ((*shape, 11), (*shape, 10))


def test_low_rank(device):
    a, x, b, y = problem(device)
    assert_near(SamplesLoss("lowrank", rank=4)(a, x, b, y), LowRankOTLoss(4)(x, y, a, b) / 2, 1e-9)
    assert_near(
        SamplesLoss("lowrank", p=1, reach=2.0, rank=4)(x, y), LowRankOTLoss(4, cost="euclidean", rho=2.0)(x, y), 1e-9
    )


@pytest.mark.parametrize("options", [{"loss": "energy"}, {"loss": "gaussian", "blur": 0.5}])
def test_kernel_losses_are_handed_over(device, options):
    _, x, _, y = problem(device)
    assert SamplesLoss(**options)(x, y) == theirs(**options)(x, y)


def test_hand_over_keeps_the_grad_mode(monkeypatch):
    import geomloss

    def forward(self, x, y):
        torch.autograd.set_grad_enabled(True)  # as GeomLoss's Sinkhorn loop does
        return (x.sum() + y.sum()) * (self.backend == "multiscale")

    monkeypatch.setattr(geomloss.SamplesLoss, "forward", forward)
    x = torch.ones(3, 2, requires_grad=True)
    with torch.no_grad():
        value = SamplesLoss(backend="multiscale")(x, x)
        assert not torch.is_grad_enabled()
    assert value == 12
    assert not value.requires_grad


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SamplesLoss("wasserstein"), "loss must be one of"),
        (lambda: SamplesLoss(blur=0), "blur must be"),
        (lambda: SamplesLoss("lowrank", potentials=True), "needs potentials=False"),
        (lambda: SamplesLoss("energy", tol=0.1), "takes no solver options"),
        (lambda: SamplesLoss()(1, 2, 3), "got 3 arguments"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
