"""The commands behind the stages of `dvc.yaml`. They run in the workspace's top folder."""

import json
import os
from pathlib import Path

from enmap_nb.errors import ProductError
from enmap_nb.pipeline import levels, publish, report, study_area
from enmap_nb.pipeline.checksums import Watch, checksum, files_of
from enmap_nb.pipeline.execute import run_notebook
from enmap_nb.pipeline.inputs import (
    check_scene,
    near_area,
    route_of,
    with_chosen_rasters,
    with_valid_tables,
)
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
    watch = Watch()
    if name in levels.LEVELS:
        declared = with_chosen_rasters(parameters, products_of(scene)).files(levels.SECTIONS[name]).values()
        watch.add(files_of(path for paths in declared for path in paths))
        entering = [path for one in products_of(scene) if one.address in sources for path in one.paths]
        watch.add(files_of([*entering, *filter(Path.is_dir, map(Path, sources))], ask_gdal=False))
    folder = RESULTS / scene_name
    with publish.claimed(folder), report.indexed(folder), publish.staged(folder, name) as partial:
        if skipped:
            _leave_placeholders(partial, name)
        else:
            run_notebook(notebook, scene_name, sources, partial, parameters.changed(), watch=watch)
        publish.replace_whole(partial)
    if name == "l2a":
        study_area.announce(scene_name)
    return None if skipped else folder / REPORTS / f"{name}.html"


def list_inputs(scene_name: str) -> list[Path]:
    """Write, for each level, what else it depends on: the scene's own settings and its files' checksums.

    DVC then reruns a level only when its list changes. Returns the files that lie outside `data/`, whose
    changes DVC cannot see.
    """
    scene = ParameterFile.read(PARAMS).scene(scene_name)
    products = products_of(scene)
    near_area(products, scene.parameters)
    parameters = with_chosen_rasters(with_valid_tables(scene.parameters, products), products)
    routes = [route_of(product, levels.LEVELS[-1], parameters) for product in products]
    check_scene(products, {level for route in routes for level in route}, parameters)
    folder = RESULTS / scene_name / "inputs"
    folder.mkdir(parents=True, exist_ok=True)
    read = set()
    for level in levels.LEVELS:
        sections = levels.SECTIONS[level]
        files = parameters.files(sections)
        # DVC sees the input itself, and not the cube behind a header or the obs file beside it.
        entering = [
            path for one, route in zip(products, routes) if route[:1] == [level] for path in one.paths
        ]
        beside = [file for file in files_of(entering, ask_gdal=False) if not _is_in(file, scene.input)]
        sums = {name: [checksum(path) for path in paths] for name, paths in files.items()}
        listing = {
            "datatake": products[0].datatake,
            "settings": {section: scene.own.get(section) for section in sections},
            "files": sums | ({"input": [checksum(file, [file]) for file in beside]} if beside else {}),
        }
        (folder / f"{level}.json").write_text(json.dumps(listing, indent=1) + "\n", encoding="utf-8")
        for path in (path for paths in files.values() for path in paths):
            read |= {path, *(file for file in files_of([path]) if not _is_in(file, path))}
        read |= set(beside)
    return sorted(path for path in read if not _is_in(path, DATA))


def _is_in(path: Path, folder: Path) -> bool:
    return Path(os.path.normpath(path.absolute())).is_relative_to(os.path.normpath(folder.absolute()))


def _leave_placeholders(out: Path, level: str) -> None:
    """DVC wants every output of a stage, also from a scene that starts after it."""
    reason = f"This scene does not pass through {level.upper()}"
    (out / level).mkdir()
    (out / level / "README.txt").write_text(f"{reason}.\n", encoding="utf-8")  # DVC warns of an empty folder
    (out / REPORTS).mkdir()
    (out / REPORTS / f"{level}.json").write_text('{"skipped": 1}\n', encoding="utf-8")
    (out / REPORTS / f"{level}.html").write_text(report.render("page.html", title=reason), encoding="utf-8")
