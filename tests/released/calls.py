"""Finds the names of the package that notebooks use, and how they call them.

`python -m tests.released.calls FOLDER` prints the list for the notebooks in a folder.
"""

import ast
import json
import re
import sys
from pathlib import Path

PARAMETERS = "enmap_nb.pipeline.Job.parameters"


def uses(folder):
    """Lines such as `enmap_nb.l2a.sky.solve(_, ...)`: `_` is an argument, `...` one that is unpacked."""
    found = set()
    for notebook in Path(folder).rglob("*.ipynb"):
        cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
        code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
        found |= _uses(ast.parse(code))
    return sorted(found)


def _uses(tree):
    known = {}

    def dotted(node):
        if isinstance(node, ast.Attribute) and (owner := dotted(node.value)):
            return f"{owner}.{node.attr}"
        return known.get(node.id) if isinstance(node, ast.Name) else None

    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("enmap_nb"):
            known |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Assign):
            target, value = node.targets[0], node.value
            both = isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple)
            for name, source in zip(target.elts, value.elts) if both else [(target, value)]:
                # An instance stands for its class, and a section of parameters for its path.
                is_call = isinstance(source, ast.Call)
                origin = dotted(source.func if is_call else source) or ""
                if origin.rpartition(".")[2][:1].isupper() if is_call else origin.startswith(PARAMETERS):
                    known[name.id] = origin

    calls = {node.func: node for node in ast.walk(tree) if isinstance(node, ast.Call)}
    owners = {node.value for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    lines = {
        name + (_arguments(calls[node]) if node in calls else "")
        for node in ast.walk(tree)
        if node not in owners and (name := dotted(node))
    }
    # What an instance holds shows only when a notebook runs.
    held = re.compile(r"\.[A-Z][a-z]\w*\.\w+($|\.)")
    return {line for line in lines if line.startswith(PARAMETERS) or not held.search(line)}


def _arguments(call):
    given = ["..." if isinstance(value, ast.Starred) else "_" for value in call.args]
    return f"({', '.join(given + [f'{word.arg}=' if word.arg else '...' for word in call.keywords])})"


if __name__ == "__main__":
    print(*uses(sys.argv[1]), sep="\n")
