"""`enmap-nb process`: takes each datatake of the inputs through its levels, and skips what is done."""

import json
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from enmap_nb import __version__
from enmap_nb.errors import OutputError, ProductError
from enmap_nb.formats import ProductRef
from enmap_nb.l2a.daylight import require_daylight
from enmap_nb.pipeline import levels, publish, report
from enmap_nb.pipeline.checksums import checksum, digest, files_of, stamp
from enmap_nb.pipeline.execute import run_notebook
from enmap_nb.pipeline.inputs import with_valid_tables
from enmap_nb.pipeline.kernel import Kernel, kernel
from enmap_nb.pipeline.parameters import Parameters
from enmap_nb.pipeline.publish import REPORTS, WORK
from enmap_nb.scene.grid import typical

RECORD_FORMAT = 1


@dataclass(frozen=True)
class _Step:
    """One level of one datatake."""

    level: str
    given: list[ProductRef]  # the inputs that enter the chain at this level
    tiles: set[str] | None  # the folders that it will write, where that is known beforehand
    fingerprint: str


def process_datatake(
    products: Sequence[ProductRef], folder: Path, to: str, parameters: Parameters, *, overwrite: bool
) -> Iterator[tuple[str, bool]]:
    """Process a datatake's tiles into `folder`. Yields each level as it ends, and whether it had to run."""
    parameters = with_valid_tables(parameters, products)
    steps = _plan(products, to, parameters)
    with publish.claimed(folder), report.indexed(folder), kernel() as shared:
        for step in steps:
            if _finished(folder, step) is None:
                _check_targets(folder, step, products, overwrite)
                _check_inputs(step, to, parameters)
        made: list[str] = []
        for step, following in zip_longest(steps, [later.level for later in steps[1:]]):
            entries = _finished(folder, step)
            ran = entries is None
            if entries is None:
                sources = [*made, *(product.address for product in step.given)]
                entries = _run(folder, step, sources, parameters, shared, following)
            made = [str(folder / step.level / entry) for entry in entries if entry.isdigit()]
            yield step.level, ran
            if not made:  # a calibration datatake ends at L0
                break


def _plan(products: Sequence[ProductRef], to: str, parameters: Parameters) -> list[_Step]:
    routes = [(product, levels.route(product.level, to, parameters)) for product in products]
    if not any(route for _, route in routes):
        first = products[0]
        remedy = (
            "Give the L1B or L1C product of this tile" if first.level == "l2a" else "Ask for a later level"
        )
        raise ProductError(
            f"{first} is {first.level.upper()} already, so {to.upper()} cannot be made from it. {remedy}."
        )
    steps, fingerprint = [], __version__
    notebooks = levels.notebooks()
    for level in levels.LEVELS:
        passing = [(product, route) for product, route in routes if level in route]
        if not passing:
            continue
        given = [product for product, route in passing if route[0] == level]
        declared = [path for paths in parameters.files(levels.SECTIONS[level]).values() for path in paths]
        fingerprint = digest(
            [
                fingerprint,
                checksum(notebooks[level], [notebooks[level]]),
                parameters.absolute().of(levels.SECTIONS[level]),
                [(product.tile, product.revision) for product in given],
                stamp(files_of([*declared, *(file for product in given for file in product.paths)])),
            ]
        )
        from_raw = any(product.level == "raw" for product, _ in passing)
        tiles = None if from_raw else {levels.tile_name(product.tile) for product, _ in passing}
        steps.append(_Step(level, given, tiles, fingerprint))
    return steps


def _record(folder: Path, level: str) -> dict[str, list[str]]:
    """The folders that each earlier run wrote, by its fingerprint; the latest run is last."""
    try:
        record = json.loads((folder / WORK / f"{level}.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return record["runs"] if record.get("format") == RECORD_FORMAT else {}


def _finished(folder: Path, step: _Step) -> list[str] | None:
    entries = _record(folder, step.level).get(step.fingerprint)
    return entries if entries and all((folder / step.level / entry).exists() for entry in entries) else None


def _check_inputs(step: _Step, to: str, parameters: Parameters) -> None:
    """Opening finds damaged files, and a night scene need not wait for L2A to be refused."""
    for product in step.given:
        if product.level in ("l1b", "l1c"):
            sun_zenith = typical(product.open(parameters.envi), "sun_zenith", default=0.0)
            if to == "l2a":
                require_daylight(sun_zenith, product)


def _check_targets(folder: Path, step: _Step, products: Sequence[ProductRef], overwrite: bool) -> None:
    own = _record(folder, step.level).get(step.fingerprint, [])
    for existing in sorted((folder / step.level).glob("[!.]*")):
        if step.tiles is not None and existing.name not in step.tiles:
            continue
        publish.protect(existing, [product.path for product in products])
        if not overwrite and existing.name not in own:
            raise OutputError(
                f"{existing} exists, and was made from other inputs or parameters. "
                "Add --overwrite to replace it, or choose another --out."
            )


def _run(
    folder: Path,
    step: _Step,
    sources: list[str],
    parameters: Parameters,
    shared: Kernel,
    following: str | None,
) -> list[str]:
    level = step.level
    with publish.staged(folder, level) as partial:
        notebook = levels.notebooks()[level]
        run_notebook(notebook, folder.name, sources, partial, parameters.changed(), shared, following)
        entries = sorted(entry.name for entry in (partial / level).iterdir())
        earlier = _record(folder, level)
        if step.tiles is None:  # raw data is the whole datatake, however it was cut into tiles before
            earlier = {}
            publish.replace_whole(partial)
        kept = {key: [name for name in names if name not in entries] for key, names in earlier.items()}
        if earlier and (others := list(kept.values())[-1]):
            # The tiles of an earlier order stay, and so does their report.
            for file in (folder / REPORTS).glob(f"{level}.*"):
                if file.stem == level:
                    shutil.copy(
                        file, partial / REPORTS / f"{level}.tiles-{others[0]}-{others[-1]}{file.suffix}"
                    )
        runs = {key: names for key, names in earlier.items() if kept[key] == names}
        (partial / WORK).mkdir()
        (partial / WORK / f"{level}.json").write_text(
            json.dumps({"format": RECORD_FORMAT, "runs": {**runs, step.fingerprint: entries}}),
            encoding="utf-8",
        )
    return entries
