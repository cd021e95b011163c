"""An executed notebook as one HTML page that needs no network, and a datatake's index of such pages."""

import json
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from jinja2 import Environment, FileSystemLoader

if TYPE_CHECKING:
    from nbconvert import HTMLExporter
    from nbformat import NotebookNode

TEMPLATES = Path(__file__).with_name("templates")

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


def write_index(folder: Path, title: str, order: tuple[str, ...]) -> Path:
    """List the reports of `folder` with their verdicts, those named in `order` first."""
    rows = []
    for page in folder.glob("*.html"):
        metrics_file = page.with_suffix(".json")
        metrics = json.loads(metrics_file.read_text(encoding="utf-8")) if metrics_file.exists() else None
        if page.name != "index.html" and not (metrics and metrics.get("skipped")):
            name = page.name.partition(".")[0]
            rows.append((order.index(name) if name in order else len(order), page.stem, metrics))
    index = folder / "index.html"
    rows.sort(key=lambda row: row[:2])
    index.write_text(render("index.html", title=title, reports=rows), encoding="utf-8")
    return index
