"""Every example and benchmark runs, briefly, and saves its picture."""

import re
import runpy
import sys

import numpy as np
import pytest
from PIL import Image
from support import KEOPS, LOOPBACK, ROOT, assert_near, normal, run_python

pytestmark = pytest.mark.filterwarnings("default::torch_lot.ConvergenceWarning")


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs a script in this process, which saves importing everything again."""

    def run(script, *arguments):
        monkeypatch.setenv("MPLBACKEND", "agg")
        monkeypatch.syspath_prepend(ROOT)
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(ROOT / script), run_name="__main__")
        return capsys.readouterr().out

    return run


def figures(output):
    return [float(number) for number in re.findall(r"\d+\.\d+", output)]


def assert_is_a_picture(path):
    with Image.open(path) as picture:
        assert np.asarray(picture.convert("L")).std() > 5


def own_domains(path, count):
    """Six classes on a ring, turned by nearly half the angle between them: many points land nearer another."""
    rng, classes = np.random.default_rng(0), np.arange(count) % 6
    labels = np.array(["ant", "bee", "cat", "dog", "eel", "fox"])[classes]
    angles = (np.radians(60 * classes + turn) for turn in (0, 25))
    home, away = (
        np.c_[np.cos(side), np.sin(side)].repeat(8, 1) + 0.3 * rng.normal(size=(count, 16)) for side in angles
    )
    np.savez(path, home_x=home, home_y=labels, away_x=away, away_y=labels)
    return path


@pytest.mark.parametrize("loss", ["lowrank", "sinkhorn"])
def test_the_flow_nears_its_target(run, tmp_path, device, loss):
    options = "--steps", 4, "--loss", loss, "--device", device, "--out", tmp_path / "a.gif"
    before, after = figures(run("examples/gradient_flow.py", *options))[:2]
    assert after < 0.8 * before
    assert_is_a_picture(tmp_path / "a.gif")


@pytest.mark.parametrize("choice", [[], ["--moments", 1], ["--loss", "lowrank"], ["--loss", "sinkhorn"]], ids=str)
def test_digits(run, tmp_path, device, choice):
    options = "--steps", 150, "--batch", 128, "--seeds", 1, *choice, "--device", device, "--out", tmp_path / "a.png"
    real_frechet, real_two_sample_accuracy, _, frechet, *others = figures(run("examples/digits.py", *options))
    # Copies of the mean digit have a Fréchet distance of 4.7.
    assert real_frechet < frechet < 2.5
    assert choice or frechet < others[-3]  # the running loss against Sinkhorn
    assert abs(real_two_sample_accuracy - 0.5) < 0.06
    assert_is_a_picture(tmp_path / "a.png")


def test_low_rank_generator(run, tmp_path, device):
    options = "--steps", 150, "--batch", 256, "--device", device, "--out", tmp_path / "a.png"
    before, after = figures(run("examples/low_rank_generator.py", *options))[:2]
    assert after < 1.5 < before
    assert_is_a_picture(tmp_path / "a.png")


@pytest.mark.parametrize("name", [pytest.param("triton", marks=pytest.mark.triton), pytest.param("keops", marks=KEOPS)])
def test_low_rank_generator_takes_the_cpus_steps(run, tmp_path, device, name):
    options = (
        "--steps",
        2,
        "--batch",
        128,
        "--check",
        "--backend",
        name,
        "--device",
        device,
        "--out",
        tmp_path / "a.png",
    )
    values, on_cpu, errors = np.reshape(figures(run("examples/low_rank_generator.py", *options))[:6], (2, 3)).T
    assert_near(values.tolist(), on_cpu.tolist(), 1e-3)
    assert errors.max() < 1e-2


def test_the_autoencoder_learns(run, tmp_path, device):
    options = "--steps", 150, "--points", 48, "--device", device, "--out", tmp_path / "a.png"
    before, after, between_samples = figures(run("examples/autoencode_clouds.py", *options))[:3]
    assert after < between_samples < before
    assert_is_a_picture(tmp_path / "a.png")


def test_generate_images(run, tmp_path, device):
    options = "--compare", "--unconditional", "--directions", 48, "--seeds", 1, "--steps", 300, "--batch", 64
    output = run("examples/generate_images.py", *options, "--device", device, "--out", tmp_path / "a.png")
    real, running, split, rival, sinkhorn, gaussian, plain = figures(output)[:21:3]
    # Copies of the mean image have a Fréchet distance of 43.
    assert real < max(running, split, rival, gaussian) < min(sinkhorn, plain) <= max(sinkhorn, plain) < 30
    assert_is_a_picture(tmp_path / "a.png")


def test_generate_images_of_each_class(run, tmp_path, device):
    options = "--seeds", 1, "--steps", 60, "--batch", 100, "--device", device, "--out", tmp_path / "a.png"
    real, *trained = figures(run("examples/generate_images.py", *options))[:15:3]
    assert real < min(trained) <= max(trained) < 35  # copies of the mean image have 53
    assert_is_a_picture(tmp_path / "a.png")


def test_the_scores_have_their_closed_forms():
    scores, x = runpy.run_path(str(ROOT / "examples" / "scores.py")), normal(500, 3)
    x = x - x.mean(0)
    assert_near(scores["frechet_distance"](2 * x + 1, x), 3 + x.var(0).sum())
    assert scores["two_sample_accuracy"](x, x + 100) == 1
    assert scores["two_sample_accuracy"](x, x + 1e-3) == 0
    assert (scores["coverage"](x + 1e-3, x), scores["coverage"](x + 100, x)) == (1, 0)


@pytest.mark.parametrize(
    ("script", "options", "loss"),
    [("adapt_domains", ["--steps", 120, "--seeds", 1], "adaptation")]
    + [
        pytest.param("adapt_domains", ["--steps", 120, "--seeds", 1], loss, marks=pytest.mark.left_out)
        for loss in ("lowrank", "running", "sinkhorn")
    ]
    + [("transfer_labels", ["--rank", 12], loss) for loss in ("lowrank", "sinkhorn")],
)
def test_adaptation_on_own_data(run, tmp_path, device, loss, script, options):
    data = own_domains(tmp_path / "domains.npz", 1800 if script == "adapt_domains" else 180)
    output = run(
        f"examples/{script}.py",
        *options,
        "--data",
        data,
        "--loss",
        loss,
        "--device",
        device,
        "--out",
        tmp_path / "a.png",
    )
    # In both outputs the first figure is for no adaptation, and the third for adaptation.
    scores = figures(output)
    unadapted, adapted = scores[:3:2]
    assert adapted > max(unadapted + 8, 90)
    assert_is_a_picture(tmp_path / "a.png")


def test_features_are_mapped(run, tmp_path, device):
    labels = np.arange(900) % 3
    home, away = np.array([[0, 0], [3, 0], [1, 3]])[labels] + np.random.default_rng(0).normal(size=(2, 900, 2)) / 2
    np.savez(tmp_path / "d.npz", home_x=home, home_y=labels, away_x=away * [3, 0.5] + 4, away_y=labels)
    options = "--data", tmp_path / "d.npz", "--device", device, "--out", tmp_path / "a.png"
    output = run("examples/adapt_features.py", *options)
    unadapted, _, _, mapped = figures(output)[:4]
    assert unadapted < 70 and mapped > 95
    assert figures(run("examples/adapt_features.py", *options, "--partial"))[3] < mapped - 10
    assert_is_a_picture(tmp_path / "a.png")


@pytest.mark.release
def test_pretrained_features_are_mapped(run, tmp_path):
    pytest.importorskip("transformers")
    unadapted, _, _, mapped = figures(
        run("examples/adapt_features.py", "--pretrained", "--images", 1500, "--out", tmp_path / "a.png")
    )[:4]
    assert mapped > unadapted + 5


@pytest.mark.release
def test_two_models_words_are_aligned(run):
    pytest.importorskip("transformers")
    output = run("examples/align_spaces.py", "--pretrained")
    assert figures(output)[0] > 80 and " -> " in output


@pytest.mark.left_out
def test_labels_cross_the_packaged_domains(run, tmp_path, device):
    output = run("examples/transfer_labels.py", "--rounds", 1, "--device", device, "--out", tmp_path / "a.png")
    unadapted, _, adapted, unseen = figures(output)[8:12]
    assert min(adapted, unseen) > unadapted + 3


@pytest.mark.parametrize("loss", ["lowrank", "sinkhorn"])
def test_transfer_colours(run, tmp_path, device, loss):
    ramp = np.linspace(0, 255, 30 * 20 * 3).reshape(30, 20, 3)
    Image.fromarray(ramp[..., 0].astype(np.uint8)).save(tmp_path / "grey.png")
    Image.fromarray((ramp * [1, 0.3, 0.1]).astype(np.uint8)).convert("RGBA").save(tmp_path / "red.png")
    data = ["--data", tmp_path / "grey.png", tmp_path / "red.png"]
    before, after = figures(
        run(
            "examples/transfer_colours.py",
            *data,
            "--rank",
            8,
            "--loss",
            loss,
            "--device",
            device,
            "--out",
            tmp_path / "a.png",
        )
    )[:2]
    assert after < 0.1 * before
    assert_is_a_picture(tmp_path / "a.png")


@pytest.mark.parametrize("options", [[], ["--conditional"]], ids=str)
def test_flow_matching(run, tmp_path, device, options):
    moon = np.arange(600) % 2
    points = np.c_[2 * np.random.default_rng(0).normal(size=(600, 2)) + 6 * moon[:, None] - 3, moon]
    np.save(tmp_path / "points.npy", points[:, : 2 + len(options)])
    options = *options, "--data", tmp_path / "points.npy", "--steps", 120, "--pool", 5, "--device", device
    scores = figures(run("examples/flow_matching.py", *options, "--out", tmp_path / "a.png"))
    independent, exact, pooled = scores[:9:3]
    assert max(exact, pooled) < independent / 2
    assert_is_a_picture(tmp_path / "a.png")


def test_align_spaces(run, tmp_path, device):
    classes = np.repeat(np.arange(4), [20, 30, 40, 50])
    for name, d in ("x", 3), ("y", 5):
        rng = np.random.default_rng(d)
        points = np.array([[0, 0, 0], [4, 0, 0], [0, 7, 0], [3, 3, 9]])[classes] + rng.normal(size=(140, 3)) / 2
        table = np.c_[d * points @ np.linalg.qr(rng.normal(size=(d, d)))[0][:3], classes]
        np.savetxt(tmp_path / name, rng.permutation(table), delimiter=",", header="v," * d + "label", comments="")
    options = "--data", tmp_path / "x", tmp_path / "y", "--rank", 8, "--steps", 25, "--device", device
    _, accuracy, before, after = figures(run("examples/align_spaces.py", *options, "--out", tmp_path / "a.png"))[:4]
    assert accuracy > 95
    assert after < before / 3
    assert_is_a_picture(tmp_path / "a.png")


@pytest.mark.left_out
@pytest.mark.parametrize("loss", ["lowrank", "running"])
def test_generate_distributed(tmp_path, loss):
    options = "--steps", 5, "--loss", loss, "--out", tmp_path / "a.png"
    result = run_python("examples/generate_distributed.py", *options, env=LOOPBACK)
    assert figures(result.stdout)[0] < 8
    assert_is_a_picture(tmp_path / "a.png")


def write(path, content):
    with path.open("wb") as file:
        if isinstance(content, dict):
            np.savez(file, **content)
        elif isinstance(content, bytes):
            file.write(content)
        else:
            np.save(file, content)


ROWS = {"a_x": np.ones((20, 3)), "a_y": np.ones(20)}


@pytest.mark.parametrize(
    ("script", "content", "cause"),
    [
        ("generate_images", None, "No such file"),
        ("generate_images", b"", "cannot read it"),
        ("generate_images", np.ones((200, 9)), r"got shape \(200, 9\)"),
        ("generate_images", np.full((200, 3, 3), np.nan), "finite"),
        ("gradient_flow", b"1,2\n3,4\n", "saved by numpy.save"),
        ("gradient_flow", ROWS, "one numeric array"),
        ("gradient_flow", np.ones((9, 3)), r"got shape \(9, 3\)"),
        ("flow_matching", np.ones((9, 3)), r"shape \(n, 2\), got shape \(9, 3\)"),
        ("transfer_labels", np.ones(3), "wanted an .npz file"),
        ("transfer_labels", ROWS, r"found the domains \['a'\]"),
        ("transfer_labels", {**ROWS, "b_x": np.ones((20, 3))}, "b_y"),
        ("adapt_domains", {**ROWS, "b_x": np.ones((20, 4)), "b_y": np.ones(20)}, r"features, got \[3, 4\]"),
        ("adapt_domains", {**ROWS, "b_x": np.ones((20, 3)), "b_y": np.ones(19)}, "a label each"),
        ("transfer_colours", b"not a photograph", "cannot read it as an image"),
    ],
)
def test_bad_data_is_explained(run, tmp_path, script, content, cause):
    if content is not None:
        write(tmp_path / "data", content)
    with pytest.raises(SystemExit, match=f"--data .*{cause}"):
        run(f"examples/{script}.py", "--data", *[tmp_path / "data"] * (2 if script == "transfer_colours" else 1))


@pytest.mark.release
@pytest.mark.parametrize(
    ("script", "picture"),
    [
        ("paper/couplings", "couplings"),
        ("paper/tradeoff", "tradeoff"),
        ("paper/graph", "graph"),
    ],
)
def test_benchmark_figures(run, tmp_path, device, script, picture):
    assert "nan" not in run(f"benchmarks/{script}.py", "--quick", "--device", device, "--out", tmp_path).replace(
        "nan MB", ""
    )
    assert_is_a_picture(tmp_path / f"{picture}.png")


@pytest.mark.release
def test_the_benchmark_writes_every_table_of_its_page(run, tmp_path, device):
    printed = run("benchmarks/compare.py", "--quick", "--device", device, "--out", tmp_path)
    run_python("-m", "benchmarks.devices", "--quick", "--device", device, "--out", tmp_path / "gpu")
    places, page = r"<!-- ([\w ]+) -->\n(.*?)<!-- end -->", ROOT / "docs" / "benchmarks.md"
    new, old = (dict(re.findall(places, path.read_text(), re.DOTALL)) for path in (tmp_path / page.name, page))
    new["gpu"] = dict(re.findall(places, (tmp_path / "gpu" / page.name).read_text(), re.DOTALL))["gpu"]
    assert len(old) == 6 and printed.count("\n| --- ") == 15 and "nan" not in printed.replace("nan MB", "")
    assert all(new[name] != old[name] and "nan" not in new[name].replace("nan MB", "") for name in old)
    assert all(re.search(r"\d m?s\b", new[name]) for name in old if name != "machine")
    assert_is_a_picture(tmp_path / "figures" / "time_against_size.png")


@pytest.mark.release
def test_the_peers_solve_the_same_sinkhorn_problem():
    printed = run_python("-m", "benchmarks.sinkhorn_peers", "--quick").stdout
    ours, tensorized, in_keops, by_ott = map(float, re.findall(r"([\d.]+)%", printed.splitlines()[-1]))
    assert max(ours, by_ott) < 0.5 and abs(tensorized - in_keops) < 0.1  # GeomLoss does not iterate to convergence


@pytest.mark.release
@pytest.mark.parametrize(("script", "rows"), [("sketch", 3), ("rounding", 6), ("budget", 3), ("matrices", 7)])
def test_tables_of_other_pages(run, device, script, rows):
    assert run(f"benchmarks/{script}.py", "--quick", "--device", device).count("\n|") == rows + 2
