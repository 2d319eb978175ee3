"""Writes this version's files for test_stored.py: an object of every class that a user can pickle, and an exported
program, with their results.

python tests/storing.py
"""

import copy
import json
import warnings
from functools import partial

import pytest
import torch
from support import ROOT, Mahalanobis, clouds, normal, squared_distances, weights

import torch_lot
from torch_lot import (
    ConvergenceWarning,
    LowRankGWLoss,
    LowRankOTLoss,
    SamplesLoss,
    SinkhornLoss,
    solve_low_rank,
    solve_sinkhorn,
)
from torch_lot.baselines import factored_ot, nystrom_sinkhorn, positive_feature_sinkhorn
from torch_lot.costs import DenseCost, FactoredCost, LazyCost, PNorm

FOLDER = ROOT / "tests" / "stored"
STREAM_EVERYTHING = "torch_lot.low_rank.tuning.STORED_LOGITS", 0


def trained_cost():
    cost = Mahalanobis()
    cost.map.data += 0.25
    return cost


def losses(x, y):
    return {
        "low rank, learnable": LowRankOTLoss(3, cost=trained_cost()),
        "Sinkhorn, learnable": SinkhornLoss(0.5, cost=trained_cost(), reduction="sum"),
        "GeomLoss's, learnable": SamplesLoss(blur=0.7, cost=trained_cost()),
        "GeomLoss's, low rank": SamplesLoss("lowrank", rank=3, reach=2.0, tol=1e-4),
        "unbalanced": SinkhornLoss(0.5, cost=PNorm(3, power=1.5), rho=(None, 2.0), debias=False),
        "variant": LowRankOTLoss(3, fixed_g=torch.tensor([0.5, 0.3, 0.2]), projection="dykstra", debias=False),
        "Gaussian": LowRankOTLoss(2, moments=2),
        "Gromov-Wasserstein": LowRankGWLoss(3, cost=(trained_cost(), "euclidean"), fused=2.0),
        "warm": LowRankOTLoss(3, init=LowRankOTLoss(3).solve(x, y)),
    }


def operators(x, y):
    plain = {
        "dense": DenseCost(squared_distances(x, y)),
        "factored": FactoredCost(x, y),
        "norm": LazyCost(PNorm(1), x, y),
        "function": LazyCost(squared_distances, x, y),
        "learnable": LazyCost(trained_cost(), x, y),
    }
    return plain | {f"{name}, transposed": cost.T for name, cost in plain.items()}


def solutions(x, y):
    """Each with the clouds that it can place unseen points of, or None."""
    batch, a = normal(2, 3, 9, 2, seed=4, dtype=x.dtype), weights(9, dtype=x.dtype) * (torch.arange(9) != 2)
    found = {}
    for kind, loss in ("low rank", partial(LowRankOTLoss, 3)), ("Sinkhorn", partial(SinkhornLoss, 0.5)):
        for name, options, source, given in [
            ("squared", {}, x, None),
            ("cosine", {"cost": "cosine"}, x, None),
            ("Euclidean", {"cost": "euclidean"}, x, None),
            ("learnable", {"cost": trained_cost()}, x, None),
            ("batched and padded", {}, batch, a),
            ("batched, Euclidean", {"cost": "euclidean"}, batch, None),
            ("unbalanced", {"rho": 2.0}, x, 3 * a),
            ("unbalanced, Euclidean", {"rho": (None, 1.0), "cost": "euclidean"}, x, None),
            ("KeOps", {"backend": "keops", "debias": False}, x, None),
        ]:
            found[f"{kind}, {name}"] = loss(**options).solve(source, y, given), (source, y)
    found["sketched"] = LowRankOTLoss(3, cost="euclidean", cost_rank=4).solve(x, y), (x, y)
    for cost in "sqeuclidean", "cosine":
        found[f"Gaussian, {cost}"] = LowRankOTLoss(2, moments=2, cost=cost).solve(x, y), (x, y)
    found["Gromov-Wasserstein"] = LowRankGWLoss(3).solve(batch[0], y), None
    found["history"] = LowRankOTLoss(3, epsilon=0.05, history=True).solve(x, y), (x, y)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(*STREAM_EVERYTHING)
        found["streamed"] = LowRankOTLoss(3, rho=2.0).solve(batch, y), (batch, y)
    for name, cost in operators(x, y).items():
        found[f"low rank on {name}"] = solve_low_rank(cost, rank=3), None
        found[f"Sinkhorn on {name}"] = solve_sinkhorn(cost, epsilon=0.5), None
    for baseline in factored_ot, nystrom_sinkhorn, positive_feature_sinkhorn:
        found[baseline.__name__] = baseline(x, y, rank=8, epsilon=5.0), None
    return found


def facts(solution, points):
    plan, unseen, mapped = solution.plan, None, None
    if points is not None:
        x, y = points
        unseen = plan.barycenter(y, at=x + 0.1), plan.T.barycenter(x, at=y + 0.1)
        mapped = plan.map(x + 0.1), plan.T.map(y + 0.1)
    fields = {name: getattr(solution, name) for name in ("value", "transport_cost", "converged", "epsilon")}
    return {"solution": solution, "transposed": plan.T, "dense": plan.to_dense(), "points": points} | {
        "unseen": unseen,
        "mapped": mapped,
        "fields": {name: field.detach().clone() for name, field in fields.items()},
    }


def running_losses():
    """Each part way through a run, with its `state_dict`, the next batches, and its values on them."""
    found, batches = {}, normal(9, 2, 8, 3, dtype=torch.float64)
    for name, options in {"streamed": {}, "fitted, cosine": {"cost": "cosine"}}.items():
        loss = torch_lot.RunningOTLoss(2, memory=16, save_points=True, **options)
        steps = batches if name == "streamed" else batches[:, :1]
        if name != "streamed":
            loss.fit(batches[:, 1].flatten(0, 1))
        for step in steps[:6]:
            loss(*step)
        later = copy.deepcopy(loss)
        found[name] = loss, loss.state_dict(), steps[6:], torch.stack([later(*step) for step in steps[6:]])
    return found


def adaptation_loss():
    """Part way through a run, with its `state_dict`, the next batch, and its value on that."""
    loss, steps = torch_lot.AdaptationLoss(memory=16, save_points=True), normal(4, 3, 6, 3, dtype=torch.float64)
    batches = [(source, target, torch.arange(6) % 3, logits) for source, target, logits in steps]
    for batch in batches[:3]:
        loss(*batch)
    return loss, loss.state_dict(), batches[3], copy.deepcopy(loss)(*batches[3])


def changed_in_fifth():
    """Run once under 0.4.0, for 0.4.0-changed.pt."""
    wide, regression = torch_lot.RunningOTLoss(1, memory=4), torch_lot.AdaptationLoss(memory=4)
    for x, y in normal(4, 2, 2, 260):
        wide(x, y + 1)
    regression(*normal(2, 6, 2), *normal(2, 6))
    value = copy.deepcopy(wide)(*normal(2, 2, 260, seed=1))
    return {
        "wide": (wide, wide.state_dict(), value),
        "regression": regression,
        "Gromov-Wasserstein": LowRankGWLoss(2, tol=None),
    }


def content():
    x, y = clouds(9, 8, dtype=torch.float64)
    return {
        "clouds": (x, y),
        "losses": {name: (loss, loss.state_dict(), loss(x, y).detach()) for name, loss in losses(x, y).items()},
        "operators": {name: (cost, cost.to_dense().detach()) for name, cost in operators(x, y).items()},
        "solutions": {name: facts(*pair) for name, pair in solutions(x, y).items()},
        "sampler": torch_lot.OTPlanSampler(within_labels=True, sweeps=3, seed=5),
        "entropic sampler": torch_lot.OTPlanSampler("unbalanced", 0.5, 2.0, True),
        "running": running_losses(),
        "adaptation": adaptation_loss(),
        "alignment": (found := torch_lot.align(x, 2 * x.flip(0, 1)), found.map(y)),
        "others": [
            ConvergenceWarning("kept"),
            torch_lot.align,
            torch_lot.match,
            torch_lot.solve_low_rank_gw,
            *(solve_low_rank, solve_sinkhorn, factored_ot, nystrom_sinkhorn, positive_feature_sinkhorn),
            *(getattr(torch_lot.functional, name) for name in torch_lot.functional.__all__),
        ],
    }


class Model(torch.nn.Module):
    """Both losses behind a layer, with every kind of option that an exported program can hold."""

    def __init__(self):
        super().__init__()
        self.map = torch.nn.Parameter(normal(2, 2, seed=3, dtype=torch.float64))
        self.low_rank = LowRankOTLoss(3, cost=PNorm(2, power=1.5), tol=1e-4, seed=2, debias=False)
        self.sinkhorn = SinkhornLoss(0.5, rho=(None, 2.0))

    def forward(self, x, y, a):
        return self.low_rank(x @ self.map, y), self.sinkhorn(x @ self.map, y, a)


def export(file):
    """The model's program. Its example inputs, and its values and gradient on them, are stored with it."""
    model, inputs = Model(), (*clouds(9, 8, dtype=torch.float64), weights(9, dtype=torch.float64))
    sizes = {0: (n := torch.export.Dim("n"))}, {0: torch.export.Dim("m")}, {0: n}
    values = torch.stack(model(*inputs))
    results = {"values": values.tolist(), "gradient": torch.autograd.grad(values.sum(), model.map)[0].tolist()}
    program = torch.export.export(model, inputs, dynamic_shapes=sizes)
    for node in program.graph.nodes:  # these name the folders of the machine that exported it
        node.meta.pop("stack_trace", None)
    torch.export.save(program, file, extra_files={"results": json.dumps(results)})


if __name__ == "__main__":
    warnings.simplefilter("error", ConvergenceWarning)
    everything = content()
    with (FOLDER / f"{torch_lot.__version__}-every-class.pt").open("xb") as file:
        torch.save(everything, file)
    with (FOLDER / f"{torch_lot.__version__}-exported.pt2").open("xb") as file:
        export(file)
