"""The package from a wheel, from a git URL and from torch.hub, in an environment outside the checkout."""

import re
import shutil
import subprocess
import sys
import venv
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from support import ROOT


def call(*command, cwd):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def link_distribution(name, site):
    """Link an installed distribution and its requirements, which is quicker than installing torch again."""
    distribution = metadata.distribution(name)
    for top in {path.parts[0] for path in distribution.files} - {"..", "__pycache__"}:
        if not (site / top).exists():
            (site / top).symlink_to(distribution.locate_file(top))
    for requirement in map(Requirement, distribution.requires or []):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            link_distribution(requirement.name, site)


@pytest.fixture
def python(tmp_path):
    """A new environment that holds torch and nothing else."""
    venv.create(tmp_path / "env", symlinks=True)
    link_distribution("torch", next((tmp_path / "env").glob("lib/*/site-packages")))
    return tmp_path / "env" / "bin" / "python"


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    shutil.copytree(ROOT / "torch_lot", folder / "torch_lot", ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for name in "setup.cfg", "setup.py", "pyproject.toml", "MANIFEST.in", "README.md", "hubconf.py":
        shutil.copy(ROOT / name, folder)
    return folder


# The routes compile the same source, so an object is kept under the checksum of its preprocessed text.
CACHING_COMPILER = """#!/bin/bash
set -eo pipefail
[[ " $* " != *" -mavx"* ]] || exit 1
[[ " $* " == *" -c "* ]] || exec {compiler} "$@"
flags=()
while [ $# -gt 0 ]; do
  if [ "$1" = -o ]; then object=$2; shift; else flags+=("$1"); fi
  shift
done
kept="{cache}/$({compiler} "${{flags[@]}}" -E -P | cksum | tr ' ' -).o"
[ -f "$kept" ] || {compiler} "${{flags[@]}}" -O0 -o "$kept"
cp "$kept" "$object"
"""
NATIVE_OR_WHY = """
import torch_lot
x, y = torch.rand(2, 50, 2)
print(torch_lot.__path__[0])
try:
    print(float(torch_lot.SinkhornLoss(backend="native")(x, y)) > 0)
except RuntimeError as error:
    print(error)
"""


@pytest.mark.parametrize(
    "route",
    ["no compiler", *(pytest.param(name, marks=pytest.mark.left_out) for name in ("folder", "source archive", "git"))],
)
def test_the_readme_example_runs_once_installed(tmp_path, python, source, route):
    """Every route goes through a wheel. For speed, only the baseline core is built, and without optimising."""
    pip, origin, compiler = (sys.executable, "-m", "pip"), source, "false" if route == "no compiler" else "g++"
    if route == "git":
        identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for command in ["init"], ["add", "."], [*identity, "commit", "-m", "test"]:
            call("git", *command, cwd=source)
        origin = f"git+{source.as_uri()}"
    elif route == "source archive":
        call(sys.executable, "-c", "from setuptools import build_meta; build_meta.build_sdist('dist')", cwd=source)
        (origin,) = source.glob("dist/*")
    wrapper = tmp_path / "compile"
    wrapper.write_text(CACHING_COMPILER.format(compiler=compiler, cache=tmp_path.parent))
    wrapper.chmod(0o755)
    tools = "env", f"CC={wrapper}", f"CXX={wrapper}"
    call(*tools, *pip, "wheel", "--no-deps", "--no-build-isolation", "--no-cache-dir", origin, cwd=tmp_path)
    call(*pip, "--python", python, "install", "--no-deps", *tmp_path.glob("*.whl"), cwd=tmp_path)
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    package, verdict = call(python, "-c", example + NATIVE_OR_WHY, cwd=tmp_path).splitlines()[-2:]
    assert Path(package).is_relative_to(tmp_path / "env")
    assert (Path(package) / "py.typed").exists()
    assert re.search(
        "not built.*Install GCC or Clang.*backend='torch'" if route == "no compiler" else "^True$", verdict
    )


def test_hub_with_only_torch_beside_the_users_own_modules(tmp_path, python, source):
    for name in "utils", "models":
        (tmp_path / f"{name}.py").write_text("MINE = True")
    script = f"""
import torch, utils, models
assert torch.hub.load({str(source)!r}, "low_rank_ot_loss", source="local", rank=4).rank == 4
for name in "low_rank_ot_loss", "sinkhorn_loss":
    loss = torch.hub.load({str(source)!r}, name, source="local", cost="euclidean")
    x, y = torch.randn(2, 20, 2)
    before = loss(x.requires_grad_(), y + 2)
    before.backward()
    assert loss(x - 10 * x.grad, y + 2) < before
assert torch.hub.load({str(source)!r}, "low_rank_gw_loss", source="local", rank=2)(x, 2 * x) > 0
assert torch.hub.load({str(source)!r}, "running_ot_loss", source="local")(x, x + 2) > 7
assert torch.hub.load({str(source)!r}, "adaptation_loss", source="local")(x, y, [0, 1] * 10, y) > 0
assert utils.MINE and models.MINE
"""
    call(python, "-W", "error::RuntimeWarning", "-c", script, cwd=tmp_path)


def test_hub_entry_points_have_help():
    names = {}
    exec((ROOT / "hubconf.py").read_text(), names)
    public = {name: value for name, value in names.items() if callable(value) and not name.startswith("_")}
    assert set(public) == {
        f"{name}_loss" for name in ("adaptation", "emd", "low_rank_gw", "low_rank_ot", "running_ot", "sinkhorn")
    }
    assert all("Takes the arguments" in value.__doc__ for value in public.values())
