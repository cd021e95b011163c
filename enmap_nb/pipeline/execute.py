"""Runs one notebook with papermill and leaves its report."""

import logging
import os
import shutil
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import nbformat
import papermill
from nbclient.exceptions import DeadKernelError

from enmap_nb import errors
from enmap_nb.pipeline import TERMINAL, report
from enmap_nb.pipeline.checksums import Watch
from enmap_nb.pipeline.kernel import Kernel, kernel
from enmap_nb.pipeline.levels import LEVELS, notebook_name
from enmap_nb.pipeline.publish import NO_SPACE, REPORTS, no_space


def run_notebook(
    notebook: Path,
    scene: str,
    sources: Sequence[str | Path],
    out: Path,
    settings: Mapping[str, Any],
    shared: Kernel | None = None,
    following: str | None = None,
    watch: Watch | None = None,
) -> None:
    """Run a notebook into `out`. Its `.ipynb`, `.html` and `.log` go to `out/reports`, also when it fails.

    following : the level that the `shared` kernel runs next; without one the kernel ends
    watch : inputs that must still be the same at the end
    """
    name, reports = notebook_name(notebook), out / REPORTS
    title = f"{scene}: {name.upper() if name in LEVELS else name.replace('_', ' ')}"
    arguments = {"scene": scene, "source": list(map(str, sources)), "out": str(out), "settings": settings}
    try:
        source = nbformat.read(notebook, as_version=4)
    except (OSError, ValueError, nbformat.ValidationError) as error:
        raise errors.ProductError(
            f"{notebook} cannot be read as a notebook ({type(error).__name__}). "
            "Check the path. In a workspace, delete it and run 'enmap-nb init .' for a new copy."
        ) from None
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    if sys.stderr.isatty() and sys.platform != "win32":
        os.environ[TERMINAL] = os.ttyname(sys.stderr.fileno())
    failure: errors.EnmapError | None = None
    running = [source]
    with (
        nullcontext(shared) if shared else kernel() as manager,
        ThreadPoolExecutor(1) as helper,
    ):
        with manager.interruptible():
            manager.prepare()
            helper.submit(report.exporter)  # it loads while the notebook runs
            try:
                papermill.execute_notebook(
                    source,
                    None,
                    parameters=arguments,
                    kernel_name="python3",
                    language="python",
                    km=manager,
                    on_notebook_start=lambda notebook: running.append(notebook),
                    request_save_on_cell_execute=False,
                    autosave_cell_every=0,
                    progress_bar={"desc": title, "leave": False, "disable": None},
                )
            except papermill.PapermillExecutionError as error:
                failure = _cause(error, title, out)
            except DeadKernelError:
                failure = errors.ProcessingError(f"{title}: the kernel died {manager.cause_of_death()}")
            else:
                manager.turn_to(following)
        try:
            (watch or Watch()).check()
        except errors.ProductError as error:
            failure = error
        result = nbformat.from_dict(running[-1])
        try:
            reports.mkdir(parents=True, exist_ok=True)
            nbformat.write(result, reports / f"{name}.ipynb")
            (reports / f"{name}.log").write_text(
                _log(result, manager.complaints(), failure), encoding="utf-8"
            )
            (reports / f"{name}.html").write_text(report.to_html(result, scene, failure), encoding="utf-8")
        except OSError as error:  # On a full disk, the first failure says more.
            shutil.rmtree(reports, ignore_errors=True)
            raise failure or error from None
    if failure:
        raise failure


def _cause(error: papermill.PapermillExecutionError, title: str, out: Path) -> errors.EnmapError:
    message = " ".join(str(error.evalue).split())
    if ours := getattr(errors, error.ename, None):
        return ours(message)
    if full := next((cause for cause in map(os.strerror, NO_SPACE) if cause in message), None):
        return no_space(out, full)
    return errors.ProcessingError(f"{title} failed: {error.ename}: {message}")


def _log(notebook: nbformat.NotebookNode, complaints: str, failure: Exception | None) -> str:
    """When each step ran, how long it took and what it printed."""
    lines, heading = [], ""
    for cell in notebook.cells:
        timing = cell.metadata.get("papermill", {})
        if cell.cell_type == "markdown" and cell.source.startswith("#"):
            heading = cell.source.splitlines()[0].lstrip("# ")
        elif cell.cell_type == "code" and timing.get("duration") is not None:
            lines.append(f"{timing['start_time']}  {timing['duration']:7.2f} s  {heading}")
            lines += [output.text.rstrip() for output in cell.outputs if output.output_type == "stream"]
    if complaints:
        lines += ["The kernel's own messages:", complaints]
    lines.append(f"{datetime.now(UTC).isoformat()}  {f'failed: {failure}' if failure else 'done'}")
    return "\n".join(lines) + "\n"
