"""The work of the commands `process` and `run`, with what they print."""

import sys
import time
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

from enmap_nb.errors import EnmapError, OutputError, OutsideError, ParameterError, ProductError, one_line
from enmap_nb.formats import ProductRef
from enmap_nb.pipeline import chain, levels, publish, report
from enmap_nb.pipeline.execute import run_notebook
from enmap_nb.pipeline.inputs import (
    by_datatake,
    check_files,
    find_all,
    located,
    near_area,
    one_per_tile,
    route_of,
    with_downloads,
)
from enmap_nb.pipeline.parameters import Parameters
from enmap_nb.pipeline.publish import REPORTS
from enmap_nb.settings import require_utf8


def process(
    inputs: Sequence[Path],
    out: Path,
    to: str,
    parameters: Parameters,
    *,
    overwrite: bool,
    force: bool = False,
    online: bool = False,
) -> bool:
    """Process every datatake of the inputs; a bad one does not stop the others. True if all succeeded.

    Datatakes outside a study area are skipped, unless all are.
    """
    if parameters.l1c.aoi is not None and to in ("l0", "l1b"):
        raise ParameterError(f"{to.upper()} is not on a map. Leave out --aoi, or ask for --to l1c or l2a.")
    if parameters.l1c.aoi is not None and to == "l1c" and parameters.l1c.aoi_margin == "auto":
        parameters = parameters.updated("l1c", aoi_margin=0.0)  # no estimates follow
    misses: list[tuple[str, OutsideError]] = []
    outcomes: list[tuple[object, str]] = []

    def fail(subject: object, error: Exception) -> None:
        place = "" if isinstance(error, EnmapError | OSError) else f"{subject}: "
        print(f"error: {place}{one_line(error)}", file=sys.stderr, flush=True)
        outcomes.append((subject, "failed"))

    products: list[ProductRef] = []
    for source in inputs:
        try:
            products += find_all([source], fail, parameters.envi)
        except Exception as error:
            fail(source, error)
    datatakes = by_datatake(products)
    for number, (datatake, members) in enumerate(datatakes.items(), 1):
        if len(datatakes) > 1:
            print(f"{datatake}: datatake {number} of {len(datatakes)}", flush=True)
        try:
            own = with_downloads(parameters, members) if online else parameters
            worked = _process(members, out / datatake, to, own, overwrite, force)
            outcomes.append((datatake, "done" if worked else "already done"))
        except OutsideError as error:
            misses.append((datatake, error))
        except Exception as error:
            fail(datatake, error)
    for datatake, miss in misses:
        if len(misses) == len(datatakes):
            fail(datatake, miss)
        else:
            print(f"Skipped: {miss}")
            outcomes.append((datatake, "outside"))
    if len(outcomes) > 1:
        print("\nSummary", *(f"  {outcome:<13} {subject}" for subject, outcome in outcomes), sep="\n")
    return all(outcome != "failed" for _, outcome in outcomes)


def _process(
    products: list[ProductRef], folder: Path, to: str, parameters: Parameters, overwrite: bool, force: bool
) -> bool:
    chosen = one_per_tile(products)
    for product in products:
        if product not in chosen:
            print(
                f"Left out {product}: the same tile is given at a lower level, in a newer version, or twice."
            )
        elif len(chosen) > 1 and not route_of(product, to, parameters):
            print(f"Left out {product}: it is {product.level.upper()} already.")
    near = near_area([one for one in chosen if route_of(one, to, parameters)] or chosen, parameters)
    if parameters.l1c.aoi is not None:
        if skipped := [str(product.tile) for product in chosen if product not in near]:
            print(f"Skipped, outside the study area: tile {', '.join(skipped)}.")
        chosen = near
    worked, start = False, time.monotonic()
    for level, ran in chain.process_datatake(
        chosen, folder, to, parameters, overwrite=overwrite, force=force
    ):
        status = f"{time.monotonic() - start:.0f} s" if ran else "already done"
        print(f"{folder.name} {level.upper()}: {status}. Report: {folder / REPORTS / level}.html", flush=True)
        worked, start = worked or ran, time.monotonic()
    for later, earlier in report.outdated(folder).items():
        if levels.LEVELS.index(later) > levels.LEVELS.index(to):
            print(f"{folder / later} is older than {earlier.upper()}. To renew it, rerun with --to {later}.")
    if worked and to in ("l1c", "l2a") and _lacks_heights(chosen, parameters):
        print("No DEM was used. --online fetches one, which places hills rightly and corrects their light.")
    print(f"All reports: {folder / REPORTS / report.INDEX}")
    return worked


def _lacks_heights(products: Sequence[ProductRef], parameters: Parameters) -> bool:
    if parameters.dem.files or parameters.dem.fetch:
        return False
    tiles = located(products, parameters)
    return not tiles or any("rpc" in tile and "elevation" not in tile for tile in tiles)


def run_one(
    which: str, sources: Sequence[Path], out: Path, parameters: Parameters, *, overwrite: bool
) -> Path:
    """Run a notebook, given by name or path, into `out`. Returns its report."""
    notebook = _notebook(which)
    name = levels.notebook_name(notebook)
    for source in sources:
        require_utf8(source)
        if not source.exists():
            raise ProductError(f"{source} does not exist. Check the path.")
    if name in levels.SECTIONS:
        check_files(parameters, levels.SECTIONS[name])

    def refuse_if_there(path: Path) -> None:
        publish.protect(path, sources)
        if path.exists() and not overwrite:
            raise OutputError(f"{path} exists. Add --overwrite to replace it, or choose another --out.")

    with publish.claimed(out), publish.staged(out, name) as partial:
        refuse_if_there(out / REPORTS / f"{name}.json")
        run_notebook(notebook, out.resolve().name, sources, partial, parameters.changed())
        for part in partial.iterdir():
            if part.name != REPORTS:
                refuse_if_there(out / part.name)
        publish.replace_whole(partial)
    return out / REPORTS / f"{name}.html"


def _notebook(which: str) -> Path:
    if which.endswith(".ipynb"):
        return Path(which)
    shipped = levels.notebooks()
    if which not in shipped:
        nearest = get_close_matches(which, shipped, n=1, cutoff=0)[0]
        raise ParameterError(f"There is no notebook '{which}'. Did you mean '{nearest}'?")
    return shipped[which]
