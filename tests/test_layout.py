"""Imports point one way, as the manual's table of the layout says."""

import ast
import re

import pytest

from tests import ROOT

PAGE = (ROOT / "docs/adding-a-family.md").read_text()
PARTS = re.findall(r"^\| `(\w+)` \|", PAGE[: PAGE.index("## A family")], re.MULTILINE)
BARRED = {
    "inference": {"pandas", "matplotlib"},
    "data": {"jax", "numpyro", "ecojax.distributions", "ecojax.kernels"},
    "distributions": {"pandas", "ecojax.plots"},
    "kernels": {"numpyro", "pandas", "ecojax.plots"},
    "plots": {"jax", "numpyro"},
}


def imports(path):
    """Those inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_table_has_every_part():
    folders = {path.parent.name for path in (ROOT / "ecojax").glob("*/__init__.py")}
    assert sorted(PARTS) == sorted(folders)


@pytest.mark.parametrize("part", PARTS)
def test_imports_point_down(part):
    barred = BARRED.get(part, set()) | {f"ecojax.{name}" for name in PARTS[: PARTS.index(part)]}
    wrong = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in (ROOT / "ecojax" / part).rglob("*.py")
        for name in imports(path)
        if any(f"{name}.".startswith(f"{other}.") for other in barred)
        # The package's own exports would lead anywhere.
        or re.fullmatch(rf"ecojax(\.(?!({'|'.join(PARTS)}|__version__|_imported)\b)\w+)?", name)
    ]
    assert wrong == []
