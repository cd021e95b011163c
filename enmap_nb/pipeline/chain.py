"""`enmap-nb process`: takes each datatake of the inputs through its levels, and skips what is done."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from enmap_nb import __version__
from enmap_nb.errors import OutputError, ProductError
from enmap_nb.formats import ProductRef
from enmap_nb.pipeline import levels, publish, report
from enmap_nb.pipeline.checksums import Watch, checksum, digest, files_of, stamp
from enmap_nb.pipeline.execute import run_notebook
from enmap_nb.pipeline.finished import Record
from enmap_nb.pipeline.inputs import check_scene, route_of, with_chosen_rasters, with_valid_tables
from enmap_nb.pipeline.kernel import Kernel, kernel
from enmap_nb.pipeline.parameters import Parameters
from enmap_nb.pipeline.publish import REPORTS


@dataclass(frozen=True)
class _Step:
    """One level of one datatake."""

    level: str
    given: list[ProductRef]  # the inputs that enter the chain at this level
    tiles: set[str] | None  # the folders that it will write, where that is known beforehand
    fingerprint: str
    watch: Watch


def process_datatake(
    products: Sequence[ProductRef],
    folder: Path,
    to: str,
    parameters: Parameters,
    *,
    overwrite: bool,
    force: bool = False,
) -> Iterator[tuple[str, bool]]:
    """Process a datatake's tiles into `folder`. Yields each level as it ends, and whether it had to run.

    force : redo and replace also what is done
    """
    parameters = with_chosen_rasters(with_valid_tables(parameters, products), products)
    steps = _plan(products, to, parameters)
    with publish.claimed(folder), report.indexed(folder), kernel() as shared:
        due = [step for step in steps if force or not Record(folder, step.level).is_done(step.fingerprint)]
        for step in due:
            _check_targets(folder, step, products, overwrite or force)
        check_scene([one for step in due for one in step.given], [step.level for step in due], parameters)
        following = {step.level: later.level for step, later in pairwise(due)}
        made: list[Path] = []
        for step in steps:
            if step in due:
                _run(folder, step, made, parameters, shared, following.get(step.level))
            elif due and steps.index(due[0]) < steps.index(step):
                # The level before was restored as it had been, so this one is not outdated.
                (folder / REPORTS / f"{step.level}.json").touch()
            entries = Record(folder, step.level).runs[step.fingerprint]
            made = [folder / step.level / entry for entry in entries if entry.isdigit()]
            yield step.level, step in due
            if not made:  # a calibration datatake ends at L0
                break


def _plan(products: Sequence[ProductRef], to: str, parameters: Parameters) -> list[_Step]:
    routes = [(product, route_of(product, to, parameters)) for product in products]
    if not any(route for _, route in routes):
        first = products[0]
        remedy = (
            "Give the L1B or L1C product of this tile" if first.level == "l2a" else "Ask for a later level"
        )
        if parameters.l1c.aoi is not None:
            remedy = "To clip it as it is, use 'enmap-nb export --aoi'"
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
        files = files_of(declared) + files_of((path for one in given for path in one.paths), ask_gdal=False)
        watch = Watch(files)
        fingerprint = digest(
            [
                fingerprint,
                checksum(notebooks[level], [notebooks[level]]),
                parameters.absolute().of(levels.SECTIONS[level]),
                [(product.tile, product.revision) for product in given],
                stamp(files),
            ]
        )
        from_raw = any(product.level == "raw" for product, _ in passing)
        # The product of one study area must not stay beside that of another.
        is_whole = from_raw or (parameters.l1c.aoi is not None and level in ("l1c", "l2a"))
        tiles = None if is_whole else {levels.tile_name(product.tile) for product, _ in passing}
        steps.append(_Step(level, given, tiles, fingerprint, watch))
    return steps


def _check_targets(folder: Path, step: _Step, products: Sequence[ProductRef], overwrite: bool) -> None:
    record = Record(folder, step.level)
    own = record.runs.get(step.fingerprint, [])
    for existing in sorted((folder / step.level).glob("[!.]*")):
        if step.tiles is not None and existing.name not in step.tiles:
            continue
        publish.protect(existing, [product.path for product in products])
        if not overwrite and existing.name not in own:
            raise OutputError(
                f"{existing} exists, and was made from other inputs or parameters. "
                "Add --overwrite to replace it, or choose another --out."
            )
    if not overwrite and (edited := record.edited(step.fingerprint)):
        raise OutputError(
            f"{edited[0]} was changed after it was made. "
            "Add --overwrite to replace it, or choose another --out."
        )


def _run(
    folder: Path,
    step: _Step,
    made: list[Path],
    parameters: Parameters,
    shared: Kernel,
    following: str | None,
) -> None:
    level, sources = step.level, [*map(str, made), *(product.address for product in step.given)]
    step.watch.add(files_of(made))
    with publish.staged(folder, level) as partial:
        notebook, settings = levels.notebooks()[level], parameters.changed()
        run_notebook(notebook, folder.name, sources, partial, settings, shared, following, step.watch)
        if step.tiles is None:  # raw data is the whole datatake, however it was cut into tiles before
            publish.replace_whole(partial)
        Record(folder, level).add(step.fingerprint, partial, alone=step.tiles is None)
