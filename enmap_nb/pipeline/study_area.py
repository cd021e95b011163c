"""The stage `study_area`, which reads the L2A products of all scenes of a workspace."""

import json
from pathlib import Path

from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.pipeline import levels, publish, report
from enmap_nb.pipeline.checksums import checksum
from enmap_nb.pipeline.execute import run_notebook
from enmap_nb.pipeline.parameters import ParameterFile, Parameters
from enmap_nb.pipeline.publish import REPORTS
from enmap_nb.pipeline.scenes import DATA, PARAMS, RESULTS, STUDY_AREA, all_reflectance
from enmap_nb.settings.reading import validate

FOLDER = RESULTS / "all_scenes"


def announce(scene: str) -> None:
    """Leave the checksum of a scene's L2A in a folder, since no DVC stage can depend on a list of stages."""
    if STUDY_AREA in levels.notebooks(Path("notebooks")) or STUDY_AREA in _stages():
        file = FOLDER / "scenes" / f"{scene}.json"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps({"l2a": checksum(RESULTS / scene / "l2a")}) + "\n", encoding="utf-8")


def _stages() -> str:
    return (
        Path("dvc.yaml").read_text(encoding="utf-8", errors="replace") if Path("dvc.yaml").is_file() else ""
    )


def run_stage() -> Path | None:
    """Returns the report. Scenes that do not suit the notebook are no error until its section is set."""
    from enmap_nb.analysis import study

    file = ParameterFile.read(PARAMS)
    parameters = validate(Parameters, file.settings, str(PARAMS))
    notebook = levels.notebooks(Path("notebooks")).get(STUDY_AREA)
    if notebook is None:
        raise ProductError(f"notebooks/ has no notebook '{STUDY_AREA}'. Run 'enmap-nb init .' to restore it.")
    for paths in parameters.files([STUDY_AREA]).values():
        if not paths[0].absolute().is_relative_to(DATA.absolute()):
            print(f"{paths[0]} lies outside data/, so DVC will not notice if its contents change.")
    sources, reason = all_reflectance(Path()), None
    with publish.claimed(FOLDER), report.indexed(FOLDER), publish.staged(FOLDER, STUDY_AREA) as partial:
        try:
            study.open_tiles(sources)  # which saves starting a kernel in vain
            run_notebook(notebook, "all scenes", sources, partial, parameters.changed())
        except (ProductError, ParameterError) as error:
            if STUDY_AREA in parameters.changed():
                raise
            _leave_placeholders(partial, reason := f"No study area was made: {error}")
        publish.replace_whole(partial)
    if reason:
        print(reason)
    return None if reason else FOLDER / REPORTS / f"{STUDY_AREA}.html"


def _leave_placeholders(out: Path, reason: str) -> None:
    """DVC wants every output of a stage."""
    for folder in (STUDY_AREA, REPORTS):
        (out / folder).mkdir(exist_ok=True)
    (out / STUDY_AREA / "README.txt").write_text(f"{reason}\n", encoding="utf-8")
    (out / REPORTS / f"{STUDY_AREA}.json").write_text('{"skipped": 1}\n', encoding="utf-8")
    (out / REPORTS / f"{STUDY_AREA}.html").write_text(
        report.render("page.html", title=reason), encoding="utf-8"
    )
