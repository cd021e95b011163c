"""An executed notebook as one HTML page that needs no network, and a datatake's index of such pages."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

from jinja2 import Environment, FileSystemLoader

from enmap_nb.pipeline.levels import LEVELS
from enmap_nb.pipeline.publish import REPORTS

if TYPE_CHECKING:
    from nbconvert import HTMLExporter
    from nbformat import NotebookNode

TEMPLATES = Path(__file__).with_name("templates")
INDEX = "index.html"
CONTENTS = {
    "simulate": "the simulated datatake",
    "l0": "counts, from the packets",
    "l1b": "radiance in the sensor's geometry",
    "l1c": "radiance on the map",
    "l2a": "surface reflectance",
    "study_area": "the study area on all dates",
    "truth": "every level against the simulator's truth",
}
ORDER = tuple(CONTENTS)

# Outputs with this metadata key move to the top of the page.
HEAD = "enmap_nb_head"


def render(template: str, **values: object) -> str:
    """Fill a template; every value is escaped."""
    environment = Environment(loader=FileSystemLoader(TEMPLATES), autoescape=True)
    return environment.get_template(template).render(values)


@cache
def exporter() -> "HTMLExporter":
    from nbconvert import HTMLExporter

    return HTMLExporter(
        template_name="basic",
        template_file="cells.html.j2",
        extra_template_paths=[str(TEMPLATES)],
        exclude_input_prompt=True,
        exclude_output_prompt=True,
        exclude_anchor_links=True,
    )


def to_html(notebook: "NotebookNode", scene: str, failure: Exception | None = None) -> str:
    """The page of a notebook: the verdict first, code folded away."""
    from nbformat import NotebookNode

    title, head = scene, []
    cells: list[NotebookNode] = []
    for cell in notebook.cells:
        if "papermill-error-cell-tag" in cell.metadata.get("tags", []):
            continue
        if not cells and cell.cell_type == "markdown" and cell.source.startswith("# "):
            heading, _, text = cell.source.removeprefix("# ").partition("\n")
            title, cell = f"{scene} · {heading}", NotebookNode({**cell, "source": text})
        elif cell.cell_type == "code":
            head += [
                output.data["text/html"] for output in cell.outputs if HEAD in output.get("metadata", {})
            ]
            body = [output for output in cell.outputs if HEAD not in output.get("metadata", {})]
            cell = NotebookNode({**cell, "outputs": body})
        cells.append(cell)
    cells_html, _ = exporter().from_notebook_node(NotebookNode({**notebook, "cells": cells}))
    return render("report.html", title=title, failure=failure, head="".join(head), body=cells_html)


@contextmanager
def indexed(datatake: Path) -> Iterator[None]:
    """After the block, however it ends, list the datatake's reports with their verdicts."""
    try:
        yield
    finally:
        if (datatake / REPORTS).is_dir():
            _write_index(datatake)


def outdated(datatake: Path) -> dict[str, str]:
    """The levels that are older than one before them, each with that one."""
    files = {level: datatake / REPORTS / f"{level}.json" for level in LEVELS}
    made = [
        (level, file.stat().st_mtime)
        for level, file in files.items()
        if file.exists() and not _metrics(file).get("skipped")
    ]
    return {later: earlier for (earlier, first), (later, second) in combinations(made, 2) if second < first}


def _metrics(file: Path) -> dict[str, object]:
    try:
        metrics = json.loads(file.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return metrics if isinstance(metrics, dict) else {}


def _write_index(datatake: Path) -> None:
    rows = []
    for page in (datatake / REPORTS).glob("*.html"):
        metrics, name = _metrics(page.with_suffix(".json")), page.name.partition(".")[0]
        if page.name != INDEX and not metrics.get("skipped"):
            place = ORDER.index(name) if name in ORDER else len(ORDER)
            rows.append((place, page.stem, CONTENTS.get(name, ""), metrics))
    rows.sort(key=lambda row: row[:2])
    text = render(INDEX, title=datatake.name, reports=rows, outdated=outdated(datatake))
    (datatake / REPORTS / INDEX).write_text(text, encoding="utf-8")
