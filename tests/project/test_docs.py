"""Every code block of the manual runs, and every command in it points at something that exists."""

import doctest
import re

import pytest
import torch
from support import LOOPBACK, ROOT

import torch_lot
import torch_lot.baselines
from torch_lot._backends import library

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    # The front page loads from a clone, and a recipe starts a process group.
    (tmp_path / "torch_lot").symlink_to(ROOT)
    monkeypatch.setattr(library, "is_expected", library.is_expected)
    monkeypatch.setenv(*next(iter(LOOPBACK.items())))
    torch.manual_seed(0)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_have_targets(page):
    text = page.read_text()
    links = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    scripts = [ROOT / path for path in re.findall(r"examples/\w+\.py", text)]
    modules = [ROOT / f"{name.replace('.', '/')}.py" for name in re.findall(r"-m (benchmarks[\w.]+)", text)]
    assert [path for path in links + scripts + modules if not path.exists()] == []


def test_links_to_sections_have_targets():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    links = [
        (page, *link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text())
    ]
    assert links
    assert [link for link in links if link[2] not in anchors(link[0].parent / (link[1] or link[0].name))] == []


MODULES = torch_lot, torch_lot.functional, torch_lot.costs, torch_lot.baselines
NEVER_CALLED = {"Alignment", "ConvergenceWarning", "Solution", "costs", "functional", "restore"}


@pytest.mark.parametrize(
    "public", [getattr(m, name) for m in MODULES for name in m.__all__ if name not in NEVER_CALLED]
)
def test_docstring_examples(public):
    examples = doctest.DocTestParser().get_examples(public.__doc__)
    assert examples
    exec("".join(example.source for example in examples), {"torch": torch, **vars(torch_lot), **vars(torch_lot.costs)})


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"~([\w.]+)", (ROOT / "docs" / "reference" / "index.rst").read_text()))
    public = {f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
    assert public - listed == {"torch_lot.costs", "torch_lot.functional"}


def empty_tables(text):
    """Header rules with no row below, and places for measurements with nothing in them."""
    return re.findall(r"^\|[ :|-]+\|$(?!\n\|)|<!-- [\w ]+ -->\s*<!-- end -->", text, re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_table_is_empty(page):
    assert empty_tables(page.read_text()) == []
