"""The rules of style that ruff has no check for. docs/development.md lists them."""

import ast
import collections

from tests.helpers.paths import ROOT

NODES = [
    (f"{path.relative_to(ROOT)}:{node.lineno}", node)
    for path in (ROOT / "torchdewa").rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
    if isinstance(node, ast.ClassDef | ast.Assign | ast.Compare)
]


def of_kind(kind):
    return [(place, node) for place, node in NODES if isinstance(node, kind)]


def names_in(node):
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def test_no_two_classes_share_a_name():
    counts = collections.Counter(node.name.lstrip("_") for _, node in of_kind(ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_a_statement_assigns_one_value_unless_it_swaps():
    def is_packed(node):
        target, *more = node.targets
        if not (isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple)):
            return bool(more)
        return names_in(target) != names_in(node.value)

    assert [place for place, node in of_kind(ast.Assign) if is_packed(node)] == []


def test_a_chain_of_comparisons_is_a_range():
    def is_plain(node):
        is_rising = all(isinstance(operator, ast.Lt | ast.LtE) for operator in node.ops)
        return len(node.ops) == 1 or (len(node.ops) == 2 and is_rising)

    assert [place for place, node in of_kind(ast.Compare) if not is_plain(node)] == []
