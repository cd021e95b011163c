"""The form of the shipped notebooks, which lets any cell be run again."""

import ast
from collections import Counter

import nbformat
import pytest

from enmap_nb.pipeline import levels
from testbed import ROOT

NOTEBOOKS = levels.notebooks(ROOT / "notebooks")
MOST_IMPORTS = 8
LOOPS = (ast.For, ast.While, ast.comprehension)


def faults(cells):
    """What in these sources would make a second run of a cell differ, or hides a loop over tiles."""
    nodes = [node for cell in cells for node in ast.walk(ast.parse(cell))]
    written = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store | ast.Del)]
    names = [node.id for node in written if isinstance(node, ast.Name)]
    names += [node.asname or node.name for node in nodes if isinstance(node, ast.alias)]
    found = [f"{name} is bound {count} times" for name, count in Counter(names).items() if count > 1]
    found += [
        f"{ast.unparse(node)} is changed"
        for node in written
        if isinstance(node, ast.Attribute | ast.Subscript)
    ]
    found += ["a loop" for node in nodes if isinstance(node, LOOPS)]
    imports = [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    found += ["an import of released names" for node in imports if "released" in ast.unparse(node)]
    return found + [f"{len(imports)} imports"] * (len(imports) > MOST_IMPORTS)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_binds_each_name_once_and_has_no_loops(name):
    cells = nbformat.read(NOTEBOOKS[name], 4).cells
    assert faults([cell.source for cell in cells if cell.cell_type == "code"]) == []


@pytest.mark.parametrize(
    ("cell", "fault"),
    [
        ("tiles = step(tiles)", "tiles is bound 2 times"),
        ("tiles += more", "tiles is bound 2 times"),
        ("done = [step(tile) for tile in tiles]", "a loop"),
        ("tiles[0].attrs['a'] = 1", "tiles[0].attrs['a'] is changed"),
    ],
)
def test_the_check_finds_what_it_should(cell, fault):
    assert faults(["tiles = job.open()", cell]) == [fault]
