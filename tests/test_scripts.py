"""Every example and benchmark runs, briefly, and saves its picture."""

import re
import runpy
import sys

import numpy as np
import pytest
from PIL import Image
from support import LOOPBACK, ROOT, run_python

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


def own_domains(path):
    rng = np.random.default_rng(0)
    labels = np.array(["cat", "dog"] * 30)
    sides = (rng.normal(size=(60, 4)) + 5 * np.eye(4)[(labels == "cat").astype(int)] + shift for shift in (0, 1))
    np.savez(path, home_x=next(sides), home_y=labels, away_x=next(sides), away_y=labels)
    return path


@pytest.mark.parametrize("loss", ["lowrank", "sinkhorn"])
@pytest.mark.parametrize(("script", "picture"), [("digits", "a.png"), ("gradient_flow", "a.gif")])
def test_the_distance_falls(run, tmp_path, device, loss, script, picture):
    output = run(f"examples/{script}.py", "--steps", 4, "--loss", loss, "--device", device, "--out", tmp_path / picture)
    before, after = figures(output)[:2]
    assert after < 0.8 * before
    assert_is_a_picture(tmp_path / picture)


def test_generate_images(run, tmp_path, device):
    output = run(
        "examples/generate_images.py", "--seconds", 0.5, "--batch", 64, "--device", device, "--out", tmp_path / "a.png"
    )
    real, mean, *generated = figures(output)[:4]
    assert real < mean
    assert max(generated) < 1.5 * mean
    assert_is_a_picture(tmp_path / "a.png")


@pytest.mark.parametrize("loss", ["lowrank", "sinkhorn"])
@pytest.mark.parametrize(
    ("script", "options"), [("adapt_domains", ["--steps", 6, "--seeds", 1]), ("transfer_labels", ["--rank", 4])]
)
def test_adaptation_on_own_data(run, tmp_path, device, loss, script, options):
    data = own_domains(tmp_path / "domains.npz")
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
    assert min(figures(output)) > 75
    assert_is_a_picture(tmp_path / "a.png")


def test_labels_cross_the_packaged_domains(run, tmp_path, device):
    output = run("examples/transfer_labels.py", "--rank", 20, "--device", device, "--out", tmp_path / "a.png")
    assert min(figures(output)) > 30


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


def test_generate_distributed(tmp_path):
    result = run_python("examples/generate_distributed.py", "--steps", 5, "--out", tmp_path / "a.png", env=LOOPBACK)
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


def test_the_benchmark_writes_every_table_of_its_page(run, tmp_path, device):
    run("benchmarks/compare.py", "--quick", "--device", device, "--out", tmp_path)
    places, page = r"<!-- ([\w ]+) -->\n(.*?)<!-- end -->", ROOT / "docs" / "benchmarks.md"
    new, old = (dict(re.findall(places, path.read_text(), re.DOTALL)) for path in (tmp_path / page.name, page))
    assert len(old) == 5
    assert all(new[name] != old[name] and "nan" not in new[name].replace("nan MB", "") for name in old)
    assert all(re.search(r"\d m?s\b", new[name]) for name in old if name != "machine")
    assert_is_a_picture(tmp_path / "figures" / "time_against_size.png")


def test_sketch_table(run, device):
    assert run("benchmarks/sketch.py", "--quick", "--device", device).count("\n|") == 3 + 2
