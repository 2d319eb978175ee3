"""What users stored with each release must open in this one. storing.py adds a release's file; never rewrite one."""

import copy
import io
import json
import pickle
import pickletools

import pytest
import torch
from storing import FOLDER, Model, content
from support import assert_near, clouds, normal, run_python

import torch_lot
from torch_lot import LowRankOTLoss, SinkhornLoss, solve_sinkhorn
from torch_lot._runtime import storing
from torch_lot.costs import PNorm


@pytest.fixture(scope="module")
def first():
    return torch.load(FOLDER / "0.1.0.pt", weights_only=False)


@pytest.fixture(params=sorted(FOLDER.glob("*-every-class.pt")), ids=lambda path: path.stem, scope="module")
def stored(request):
    return torch.load(request.param, weights_only=False)


@pytest.mark.parametrize("name", ["every-class.pt", "exported.pt2"])
def test_this_release_has_its_files(name):
    assert (FOLDER / f"{torch_lot.__version__}-{name}").exists()


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch opens no program that a later torch exported")
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pt2")), ids=lambda path: path.stem)
def test_an_exported_program_runs_and_trains(path):
    extra = {"results": ""}
    program = torch.export.load(path, extra_files=extra)
    model, (x, y, a), results = program.module(), program.example_inputs[0], json.loads(extra["results"])
    values = torch.stack(model(x, y, a))
    assert_near(values, results["values"])
    assert_near(torch.autograd.grad(values.sum(), model.map)[0], results["gradient"])
    assert_near(model(x[:7], y[:5], a[:7])[1], Model()(x[:7], y[:5], a[:7])[1])


def test_the_first_files_losses(first):
    losses = [loss for loss, *_ in first["losses"]]
    costs = ["sqeuclidean", "cosine", PNorm(1)]
    made = [*(LowRankOTLoss(3, cost=cost) for cost in costs), LowRankOTLoss(3, cost="euclidean", cost_rank=4)]
    made += [*(SinkhornLoss(0.5, cost=cost) for cost in costs), torch_lot.SamplesLoss()]
    assert [sorted(repr(loss).replace("(", ", ").split(", ")) for loss in losses] == [
        sorted(repr(loss).replace("(", ", ").split(", ")) for loss in made
    ]
    for (loss, state, value), new in zip(first["losses"], made, strict=True):
        new.load_state_dict(state)
        assert_near(loss(*first["clouds"]), value, 0.05)


def test_the_first_files_solutions(first):
    x, y = first["clouds"]
    for solution, dense, mapped in first["solutions"]:
        assert_near(solution.plan.to_dense(), dense)
        assert_near(solution.plan.T @ x, dense.T @ x)
        if mapped is not None:
            assert_near(solution.plan.barycenter(y, at=x + 0.1), mapped)
            assert LowRankOTLoss(3)(x, y, init=solution) > 0


def test_losses(stored):
    for name, (loss, state, value) in stored["losses"].items():
        assert_near(loss(*stored["clouds"]), value, 0.05)
        assert list(state) == (["cost.map"] if "learnable" in name else ["cost_x.map"] if "Gromov" in name else [])
        blank = copy.deepcopy(loss)
        for parameter in blank.parameters():
            parameter.data.zero_()
        blank.load_state_dict(state)
        assert blank(*stored["clouds"]) == loss(*stored["clouds"])


def test_operators(stored):
    for name, (cost, dense) in stored["operators"].items():
        assert_near(cost.to_dense(), dense, 1e-9)
        assert_near(cost.T @ dense, dense.T @ dense, 1e-9)
        assert_near(
            solve_sinkhorn(cost, epsilon=0.5).value, stored["solutions"][f"Sinkhorn on {name}"]["fields"]["value"]
        )


def test_solutions(stored):
    for facts in stored["solutions"].values():
        solution, dense = facts["solution"], facts["dense"]
        for name, field in facts["fields"].items():
            assert torch.equal(getattr(solution, name), field)
        for plan, wanted in (solution.plan, dense), (solution.plan.T, dense.mT), (facts["transposed"], dense.mT):
            assert_near(plan.to_dense(), wanted, 1e-6)
            assert_near(plan @ wanted.mT, wanted @ wanted.mT, 1e-6)
        if hasattr(solution.plan, "g"):
            assert_near(solution.plan.q / solution.plan.g[..., None, :] @ solution.plan.r.mT, dense, 1e-6)
    assert set(stored["solutions"]["history"]["solution"].history) == {"objective", "delta", "step", "epsilon"}


def test_unseen_points_and_warm_starts(stored):
    placing = [facts for facts in stored["solutions"].values() if facts["unseen"] is not None]
    assert len(placing) >= 12
    for facts in placing:
        x, y = facts["points"]
        assert_near(facts["solution"].plan.barycenter(y, at=x + 0.1), facts["unseen"][0], 1e-6)
        assert_near(facts["transposed"].barycenter(x, at=y + 0.1), facts["unseen"][1], 1e-6)
        if hasattr(facts["solution"].plan, "g"):  # only a low-rank plan is a start
            assert LowRankOTLoss(facts["solution"].plan.g.shape[-1])(x, y, init=facts["solution"]) > 0


def test_maps(stored):
    for name, facts in stored["solutions"].items():
        if facts["unseen"] is None:
            continue
        (x, y), plan = facts["points"], facts["solution"].plan
        if "mapped" not in facts and name in ("low rank, cosine", "sketched"):
            with pytest.raises(ValueError, match=r"stored by torch_lot 0\.1\.0 .* use barycenter"):
                plan.map(x)
            continue
        wanted = facts.get("mapped", facts["unseen"])
        assert_near(plan.map(x + 0.1), wanted[0], 1e-6)
        assert_near(plan.T.map(y + 0.1), wanted[1], 1e-6)


def test_an_old_loss_takes_a_new_option(stored):
    loss = copy.deepcopy(stored["losses"]["warm"][0])
    assert loss.moments == 1
    loss.moments = 2
    assert_near(loss(*stored["clouds"]), LowRankOTLoss(3, moments=2, init=loss.init)(*stored["clouds"]))


def test_an_adaptation_loss(stored):
    if "adaptation" not in stored:
        pytest.skip("it came with 0.4.0")
    (loss, state, batch, _), loaded = stored["adaptation"], torch_lot.AdaptationLoss(memory=16)
    loaded.load_state_dict(state)
    again = torch_lot.AdaptationLoss(memory=16)
    for source, target, logits in normal(4, 3, 6, 3, dtype=torch.float64)[:3]:  # the run that was stored
        again(source, target, torch.arange(6) % 3, logits)
    wanted = again(*batch)
    for each in copy.deepcopy(loss), loaded:
        assert_near(each(*batch), wanted, 1e-6)


@pytest.fixture(scope="module")
def fourth():
    """What 0.4.0 stored of the things whose form has since changed, by `storing.changed_in_fifth`."""
    return torch.load(FOLDER / "0.4.0-changed.pt", weights_only=False)


def test_a_wide_running_loss_of_the_fourth_release(fourth):
    loss, state, value = fourth["wide"]
    (fresh := torch_lot.RunningOTLoss(1, memory=4)).load_state_dict(state)
    for each in copy.deepcopy(loss), fresh:
        assert torch.equal(each.get_buffer("y_memory_rows"), state["y_memory_rows"])
        assert_near(each(*normal(2, 2, 260, seed=1)), value, 1e-5)
        assert each.map(normal(3, 260)).isfinite().all()


def test_options_of_the_fourth_release(fourth):
    assert fourth["regression"].regression and fourth["regression"](*normal(2, 6, 2), *normal(2, 6)) > 0
    assert fourth["Gromov-Wasserstein"](*clouds()) == torch_lot.LowRankGWLoss(2)(*clouds())


def test_the_sampler():
    sampler = torch.load(FOLDER / "0.2.0-every-class.pt", weights_only=False)["sampler"]
    assert vars(sampler) == vars(torch_lot.OTPlanSampler(within_labels=True, sweeps=3, seed=5))


def assert_streams_are_whole(loss, old):
    """Release 0.3.0 kept each stream's latest points newest first, and its Gaussians in standard units."""
    state, clock = loss._record(), loss._read_clock()
    for name, (memory, summary), seen in zip("xy", state.sides, (clock.seen_x, clock.seen_y), strict=True):
        rows = memory.latest(seen, seen)[0].flip(0)
        assert seen == old[f"state.{name}.seen"] and len(rows) == min(seen, len(memory.rows))
        assert torch.equal(rows + state.origin, old[f"state.{name}.rows"][: len(rows)])
        assert_near(summary.frame.centres.values, old[f"state.{name}.summary.centre"], 1e-6)
        assert_near(summary.standard(summary.means.values), old[f"state.{name}.summary.means"], 1e-6)
        assert_near(summary.covariances.heads * summary.freedom[:, None], old[f"state.{name}.summary.scatters"], 1e-6)


@pytest.mark.parametrize("name", ["narrow", "wide", "fitted"])
def test_a_running_loss_of_the_third_release_goes_on(name):
    """Those streams were normal, and y's twice as wide and shifted by 1."""
    old = torch.load(FOLDER / "0.3.0-running.pt", weights_only=True)[name]
    d = old["state.y.rows"].shape[1]
    loss, x = torch_lot.RunningOTLoss(2, dim=d, memory=64), normal(64, d)
    loss.load_state_dict(old)
    if name != "fitted":
        assert_streams_are_whole(loss, old)
        assert (loss.map(x) - (2 * x + 1)).square().mean() < (0.5 if d == 3 else 4)  # from only 64 points
    assert_near(loss.eval()(x), 2 * d, 0.25)
    assert_near(loss.train()(x), 2 * d, 0.25)
    other = torch_lot.RunningOTLoss(3, memory=64).fit(x).eval()
    before = other(x)
    with pytest.raises(RuntimeError, match="must be those of the state"):
        other.load_state_dict(old)
    assert other(x) == before


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*-every-class.pt"))[2:], ids=lambda path: path.stem)
def test_what_the_third_release_added(path):
    stored = torch.load(path, weights_only=False)
    for loss, state, steps, _ in stored["running"].values():
        fresh = torch_lot.RunningOTLoss(loss.rank, memory=loss.memory, cost=loss.cost)
        fresh.load_state_dict(state := copy.deepcopy(state))  # it shares its tensors with the loss
        for resumed in loss, fresh:
            if "state.format" in state:
                assert_streams_are_whole(resumed, state)
            else:
                assert all(torch.equal(each, state[name]) for name, each in resumed.named_buffers())
            assert torch.stack([resumed(*step) for step in steps]).isfinite().all()
    found, mapped = stored["alignment"]
    assert found.partners.tolist() == [*range(9)][::-1] and found.agreement == 1
    assert_near(found.map(stored["clouds"][1]), mapped, 1e-9)
    assert vars(stored["entropic sampler"]) | {"within_labels": True} == vars(
        torch_lot.OTPlanSampler("unbalanced", 0.5, 2.0, True)
    )


def test_functions_and_warnings(stored):
    warning, *functions = stored["others"]
    assert isinstance(warning, torch_lot.ConvergenceWarning)
    homes = torch_lot, torch_lot.baselines, torch_lot.functional
    assert all(any(getattr(home, each.__name__, None) is each for home in homes) for each in functions)


@pytest.mark.xdist_group("keops")
@pytest.mark.left_out  # two of its solutions compile KeOps formulas
def test_what_is_stored_now_has_a_version_and_names_no_class():
    everything = content()
    del everything["others"]
    stored = pickle.dumps(everything, protocol=2)
    operations = [(operation.name, argument) for operation, argument, _ in pickletools.genops(stored)]
    assert {name for kind, name in operations if kind == "GLOBAL" and "torch_lot" in name} == {"torch_lot restore"}
    for thing in (
        LowRankOTLoss(),
        *everything["operators"]["norm"][:1],
        everything["solutions"]["history"]["transposed"],
    ):
        assert thing.__getstate__()[storing.FORMAT_KEY] == storing.FORMAT
    assert LowRankOTLoss().state_dict()._metadata[""]["version"] == storing.FORMAT


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storing, "FORMAT", storing.FORMAT + 1)
        stored = pickle.dumps(LowRankOTLoss())
    with pytest.raises(ValueError, match=r"stored in format \d+, and this release .* Upgrade"):
        pickle.loads(stored)


class Scaled(SinkhornLoss):
    def forward(self, x, y):
        return 2 * super().forward(x, y)


def test_a_users_subclass_keeps_its_class():
    assert pickle.loads(pickle.dumps(Scaled(0.5)))(*clouds()) == 2 * SinkhornLoss(0.5)(*clouds())


def test_a_plan_from_the_core_opens_without_it(make_plain, streamed, monkeypatch):
    plan = make_plain().solve(*clouds(90, 80)).plan
    file, wanted = io.BytesIO(), plan @ clouds(90, 80)[1]
    torch.save(plan, file)
    monkeypatch.setattr("torch_lot._backends.library.fastest", lambda: None)
    assert_near(torch.load(io.BytesIO(file.getvalue()), weights_only=False) @ clouds(90, 80)[1], wanted, 1e-4)


def test_no_old_module_exists_until_a_pickle_asks_for_it():
    script = "import sys, torch_lot; print(any(name.startswith('torch_lot.solvers') for name in sys.modules))"
    assert run_python("-c", script).stdout == "False\n"
