"""What the package's source is held to."""

import ast
from collections import Counter

from support import ROOT

TREES = {path: ast.parse(path.read_text()) for path in (ROOT / "torch_lot").rglob("*.py")}


def test_each_class_name_has_one_meaning():
    names = Counter(node.name for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_there_are_at_most_300_tuning_constants():
    nodes = [node for path, tree in TREES.items() if path.name == "tuning.py" for node in ast.walk(tree)]
    assert 100 < sum(isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) for node in nodes) <= 300
