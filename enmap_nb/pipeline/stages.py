"""The commands behind the stages of `dvc.yaml`. They run in the workspace's top folder."""

import json
from pathlib import Path

from enmap_nb.errors import ProductError
from enmap_nb.pipeline import levels, publish, report
from enmap_nb.pipeline.checksums import checksum
from enmap_nb.pipeline.execute import run_notebook
from enmap_nb.pipeline.inputs import with_valid_tables
from enmap_nb.pipeline.parameters import ParameterFile
from enmap_nb.pipeline.publish import REPORTS
from enmap_nb.pipeline.scenes import DATA, PARAMS, RESULTS, products_of, sources_of


def run_stage(name: str, scene_name: str) -> Path | None:
    """Run the workspace's notebook `name` for a scene. Returns its report; none if the scene skips it."""
    scene = ParameterFile.read(PARAMS).scene(scene_name)
    parameters = scene.parameters
    notebook = levels.notebooks(Path("notebooks")).get(name)
    if notebook is None:
        raise ProductError(f"notebooks/ has no notebook '{name}'. Run 'enmap-nb init .' to restore it.")
    sources = sources_of(name, scene_name, scene, parameters)
    skipped = name in levels.LEVELS and not sources
    if name == "l1b":
        parameters = with_valid_tables(parameters, products_of(scene))
    folder = RESULTS / scene_name
    with publish.claimed(folder), report.indexed(folder), publish.staged(folder, name) as partial:
        if skipped:
            _leave_placeholders(partial, name)
        else:
            run_notebook(notebook, scene_name, sources, partial, parameters.changed())
        publish.replace_whole(partial)
    return None if skipped else folder / REPORTS / f"{name}.html"


def list_inputs(scene_name: str) -> list[Path]:
    """Write, for each level, what else it depends on: the scene's own settings and its files' checksums.

    DVC then reruns a level only when its list changes. Returns the files that lie outside `data/`, whose
    changes DVC cannot see.
    """
    scene = ParameterFile.read(PARAMS).scene(scene_name)
    products = products_of(scene)
    parameters = with_valid_tables(scene.parameters, products)
    folder = RESULTS / scene_name / "inputs"
    folder.mkdir(parents=True, exist_ok=True)
    unwatched = set()
    for level in levels.LEVELS:
        sections = levels.SECTIONS[level]
        files = parameters.files(sections)
        listing = {
            "datatake": products[0].datatake,
            "settings": {section: scene.own.get(section) for section in sections},
            "files": {name: [checksum(path) for path in paths] for name, paths in files.items()},
        }
        (folder / f"{level}.json").write_text(json.dumps(listing, indent=1) + "\n", encoding="utf-8")
        unwatched |= {path for paths in files.values() for path in paths}
    return sorted(path for path in unwatched if not path.absolute().is_relative_to(DATA.absolute()))


def _leave_placeholders(out: Path, level: str) -> None:
    """DVC wants every output of a stage, also from a scene that starts after it."""
    reason = f"This scene does not pass through {level.upper()}"
    (out / level).mkdir()
    (out / level / "README.txt").write_text(f"{reason}.\n", encoding="utf-8")  # DVC warns of an empty folder
    (out / REPORTS).mkdir()
    (out / REPORTS / f"{level}.json").write_text('{"skipped": 1}\n', encoding="utf-8")
    (out / REPORTS / f"{level}.html").write_text(report.render("page.html", title=reason), encoding="utf-8")
