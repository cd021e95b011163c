"""`enmap-nb init`: a folder in which `dvc repro` runs the chain with the user's own copy of the notebooks."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from enmap_nb import __version__
from enmap_nb.errors import OutputError
from enmap_nb.pipeline import levels, manual, sharing
from enmap_nb.pipeline.inputs import by_datatake, find_all
from enmap_nb.pipeline.parameters import ParameterFile, Parameters
from enmap_nb.pipeline.scenes import DATA, PARAMS, RESULTS, unfit_for_dvc
from enmap_nb.pipeline.sharing import ORDERS, PINS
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
SETTINGS = {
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
    # DVC compares bytes, so git must not change the ends of lines.
    ".gitattributes": ["* -text"],
}


def create(folder: Path, inputs: Sequence[Path], *, copy: bool = True, demo: bool = False) -> Iterator[str]:
    """Make what is missing of a workspace. Yields what the user should know.

    copy : bring inputs inside        demo : add the stages that simulate, also where there are inputs
    """
    require_utf8(folder)
    found, top = [(source, find_all([source])) for source in inputs], levels.shipped("notebooks").parent
    is_new = not (folder / PARAMS).exists()
    file = None if is_new else ParameterFile.read(folder / PARAMS)
    is_demo = is_new and not inputs
    demo = demo or is_demo or bool(file and file.simulates)
    folder.mkdir(parents=True, exist_ok=True)
    for notebook in levels.notebooks(top / "notebooks").values():
        yield from _write_missing(folder / notebook.relative_to(top), notebook.read_text(encoding="utf-8"))
    for pipeline in (top / "dvc.yaml", *(sorted(top.glob("pipelines/*/dvc.yaml")) if demo else [])):
        yield from _write_missing(folder / pipeline.relative_to(top), _stages(pipeline, demo))
    for name, patterns in SETTINGS.items():
        if not (folder / name).exists():
            (folder / name).write_text("\n".join(patterns) + "\n", encoding="utf-8")
    if not (folder / PINS).exists():
        (folder / PINS).write_text(sharing.pins(), encoding="utf-8")
    elif not sharing.pinned_version(folder):
        yield f"Kept {folder / PINS}. To pin this release, add the line enmap-nb=={__version__}"
    yield from filter(None, [sharing.version_problem(folder)])

    scenes: dict[str, dict[str, Any]] = {}
    has_copies = False
    for source, products in found:
        is_listed = file is not None and by_datatake(products).keys() <= file.scenes.keys()
        if is_listed or sharing.is_inside(source, folder):
            place = source
        elif copy and (inside := sharing.bring_inside(source, products, folder)):
            place, has_copies = inside, True
            yield f"Copied {source} to {inside}"
        else:
            place = source
            yield (
                f"{source} stays outside the workspace, where a clone will not find it. To share it, move it "
                f"to {folder / ORDERS}, change its 'input:' in {PARAMS}, and run 'dvc add {ORDERS}'."
            )
        _add_scenes(scenes, place, list(by_datatake(products)), folder)
    if file is None:
        text = manual.params_yaml(scenes, []) if scenes else demo_params()
        (folder / PARAMS).write_text(text, encoding="utf-8")
    else:
        yield from filter(None, map(unfit_for_dvc, file.scenes))
        for name in scenes.keys() - file.scenes.keys():
            yield f"Kept {folder / PARAMS}. Add under 'scenes:' there\n  {name}: {scenes[name]}"

    if not (folder / DATA).exists():
        # The stages depend on this folder, and git keeps no empty one.
        yield from _write_missing(folder / DATA / "README.txt", DATA_NOTE)
    if not (folder / ".dvc").exists():
        _start_dvc(folder)
    if is_demo:
        write_demo_data(folder)
        _call(folder, sys.executable, "-m", "dvc", "add", "--quiet", str(DATA))
    elif demo and not (folder / CALIBRATION).exists():
        _write_tables(folder)
    if has_copies and (is_new or (folder / f"{ORDERS}.dvc").exists()):
        _call(folder, sys.executable, "-m", "dvc", "add", "--quiet", str(ORDERS))
    elif scenes and (folder / ORDERS).exists() and not (folder / f"{ORDERS}.dvc").exists():
        yield f"Run 'dvc add {ORDERS}' before you share the workspace, so that a clone gets the inputs."


def demo_params() -> str:
    """The `params.yaml` of the demo."""
    return manual.params_yaml({DEMO: DEMO_SCENE}, [DEMO])


def write_demo_data(folder: Path) -> None:
    """The demo's calibration table, DEM and reference image."""
    from enmap_nb.simulate.datatake import Datatake

    _write_tables(folder)
    (folder / DATA / DEMO).mkdir(exist_ok=True)
    Datatake(Parameters().simulate).write_maps(folder / DATA / DEMO)


def _write_tables(folder: Path) -> None:
    from enmap_nb.formats.instrument.calibration import write_tables
    from enmap_nb.instrument.tables import nominal

    write_tables(nominal(), folder / CALIBRATION / "nominal.nc")


def _add_scenes(scenes: dict[str, dict[str, Any]], source: Path, datatakes: list[str], folder: Path) -> None:
    """One scene for each datatake of an input."""
    path = Path(os.path.relpath(source.absolute(), folder.absolute()))
    if ".." in path.parts:  # from a linked folder, `..` leads elsewhere
        path = Path(os.path.relpath(source.resolve(), folder.resolve()))
    for datatake in datatakes:
        name, count = datatake, 1
        while name in scenes:
            count += 1
            name = f"{datatake}_{count}"
        scenes[name] = {"input": path.as_posix()} | ({"datatake": datatake} if len(datatakes) > 1 else {})


def _stages(pipeline: Path, demo: bool) -> str:
    """The stages of a checkout depend on the package's source, and those of a workspace on its version."""
    text = re.sub(r"(?m)^( *- )enmap_nb$", rf"\g<1>{PINS}", pipeline.read_text(encoding="utf-8"))
    simulating = r"(?m)^(  #.*\n)*  \w+:\n    foreach: \$\{simulated\}\n(    .*\n)+\n?"
    return text if demo else re.sub(simulating, "", text).rstrip() + "\n"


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
