"""`enmap-nb init`: a folder in which `dvc repro` runs the chain with the user's own copy of the notebooks."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from enmap_nb.errors import OutputError
from enmap_nb.pipeline import levels, manual
from enmap_nb.pipeline.inputs import by_datatake, find_all
from enmap_nb.pipeline.parameters import ParameterFile, Parameters
from enmap_nb.pipeline.scenes import DATA, PARAMS, RESULTS, unfit_for_dvc
from enmap_nb.settings import require_utf8

DEMO = "demo"
CALIBRATION = DATA / "calibration"
DEMO_SCENE = {
    "input": (RESULTS / DEMO / "raw").as_posix(),
    "dem": (DATA / DEMO / "dem.tif").as_posix(),
    "reference": (DATA / DEMO / "reference.tif").as_posix(),
    "l0": {"tile_lines": 256},
    "l1b": {"calibration": CALIBRATION.as_posix()},
}
DATA_NOTE = "DVC watches this folder for DEMs, reference images and tables. 'dvc add data' versions it.\n"
IGNORED = {
    ".gitignore": [
        "/orders/",
        "/scratch/",
        ".enmap-nb/",
        ".ipynb_checkpoints/",
        "/results/*/reports/*.ipynb",
        "*.log",
        "/results/calibration/",
        "/results/airborne/",
    ],
    ".dvcignore": ["__pycache__/", ".enmap-nb/", ".ipynb_checkpoints/"],
}


def create(folder: Path, inputs: Sequence[Path]) -> Iterator[str]:
    """Make what is missing of a workspace. Yields what the user should know."""
    require_utf8(folder)
    scenes, top = _scenes(inputs, folder), levels.shipped("notebooks").parent
    folder.mkdir(parents=True, exist_ok=True)
    for notebook in levels.notebooks(top / "notebooks").values():
        yield from _write_missing(folder / notebook.relative_to(top), notebook.read_text(encoding="utf-8"))
    for pipeline in (top / "dvc.yaml", *sorted(top.glob("pipelines/*/dvc.yaml"))):
        yield from _write_missing(folder / pipeline.relative_to(top), _stages(pipeline))
    for name, patterns in IGNORED.items():
        if not (folder / name).exists():
            (folder / name).write_text("\n".join(patterns) + "\n", encoding="utf-8")

    is_new = not (folder / PARAMS).exists()
    if is_new:
        text = manual.params_yaml(scenes, []) if scenes else demo_params()
        (folder / PARAMS).write_text(text, encoding="utf-8")
    else:
        listed = ParameterFile.read(folder / PARAMS).scenes
        yield from filter(None, map(unfit_for_dvc, listed))
        for name in scenes.keys() - listed.keys():
            yield f"Kept {folder / PARAMS}. Add under 'scenes:' there\n  {name}: {scenes[name]}"

    if not (folder / DATA).exists():
        # The stages depend on this folder, and git keeps no empty one.
        yield from _write_missing(folder / DATA / "README.txt", DATA_NOTE)
    if not (folder / ".dvc").exists():
        _start_dvc(folder)
    if is_new and not scenes:
        write_demo_data(folder)
        _call(folder, sys.executable, "-m", "dvc", "add", "--quiet", str(DATA))


def demo_params() -> str:
    """The `params.yaml` of the demo."""
    return manual.params_yaml({DEMO: DEMO_SCENE}, [DEMO])


def write_demo_data(folder: Path) -> None:
    """The demo's calibration table, DEM and reference image."""
    from enmap_nb.formats.instrument.calibration import write_tables
    from enmap_nb.instrument.tables import nominal
    from enmap_nb.simulate.datatake import Datatake

    write_tables(nominal(), folder / CALIBRATION / "nominal.nc")
    (folder / DATA / DEMO).mkdir(exist_ok=True)
    Datatake(Parameters().simulate).write_maps(folder / DATA / DEMO)


def _scenes(inputs: Sequence[Path], folder: Path) -> dict[str, dict[str, Any]]:
    """One scene for each datatake of each input."""
    scenes: dict[str, dict[str, Any]] = {}
    for source in inputs:
        datatakes = by_datatake(find_all([source]))
        path = Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix()
        for datatake in datatakes:
            name, count = datatake, 1
            while name in scenes:
                count += 1
                name = f"{datatake}_{count}"
            scenes[name] = {"input": path}
            if len(datatakes) > 1:
                scenes[name]["datatake"] = datatake
    return scenes


def _stages(pipeline: Path) -> str:
    """Only a checkout holds the package's source for its stages to depend on."""
    lines = pipeline.read_text(encoding="utf-8").splitlines(keepends=True)
    return "".join(line for line in lines if line.strip() != "- enmap_nb")


def _write_missing(path: Path, text: str) -> Iterator[str]:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    elif path.read_text(encoding="utf-8", errors="replace") != text:
        yield f"Kept {path}, which differs from this release's. Move it away and rerun for a new copy."


def _start_dvc(folder: Path) -> None:
    if not shutil.which("git"):
        options = ["--no-scm"]
    elif any((parent / ".git").exists() for parent in folder.resolve().parents) and not _ignored(folder):
        options = [] if (folder / ".git").exists() else ["--subdir"]
    else:
        options = []
        _call(folder, "git", "init", "--quiet")
    _call(folder, sys.executable, "-m", "dvc", "init", "--quiet", *options)
    with (folder / ".dvc" / "config").open("a", encoding="utf-8") as config:
        config.write(
            ("" if "--no-scm" in options else "[core]\n")
            + "    analytics = false\n    check_update = false\n"
        )


def _ignored(folder: Path) -> bool:
    return (
        subprocess.run(["git", "check-ignore", "--quiet", "."], cwd=folder, capture_output=True).returncode
        == 0
    )


def _call(folder: Path, *command: str) -> None:
    environment = {**os.environ, "DVC_NO_ANALYTICS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        cause = " ".join(done.stderr.split())
        raise OutputError(f"{folder}: '{' '.join(command)}' failed: {cause} Mend that, and run init again.")
