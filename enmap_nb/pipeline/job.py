"""What a notebook needs around its steps: parameters, inputs and outputs."""

import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, overload
from warnings import simplefilter

import xarray as xr
from IPython.display import HTML, display
from rasterio.errors import NotGeoreferencedWarning

from enmap_nb import formats, records
from enmap_nb.catalog import references
from enmap_nb.errors import OutputError, ParameterError, ProductError
from enmap_nb.formats.archives import is_clutter
from enmap_nb.geometry.earth import Pair
from enmap_nb.pipeline import HEADLESS, compute, levels, publish, report, scenes, sharing, summary
from enmap_nb.pipeline.area import StudyArea
from enmap_nb.pipeline.checksums import Watch, checksum, digest, files_of, stamp
from enmap_nb.pipeline.inputs import (
    find_all,
    near_area,
    of_datatake,
    one_per_tile,
    route_of,
    with_chosen_rasters,
)
from enmap_nb.pipeline.parameters import ParameterFile, Parameters, Settings, from_notebook
from enmap_nb.pipeline.publish import REPORTS
from enmap_nb.pipeline.scenes import Source
from enmap_nb.plots import display as drawing
from enmap_nb.scene import quality
from enmap_nb.scene.stage import as_datatake
from enmap_nb.settings import require_utf8
from enmap_nb.settings.reading import expand_home, merge, validate

SCRATCH = Path("scratch")
LIBRARIES = ("enmap-nb", *sharing.LIBRARIES)

# What this kernel has written, by folder and sources, with the stamp of a finished product. It outlives
# a Job, since the cell that makes the Job can be run again too.
_written: dict[tuple[Path, tuple[Path, ...]], object] = {}


class Job:
    """One run of one notebook. Relative paths start at the top of the workspace, if there is one.

    name : the notebook's name, such as `l2a`.
    scene : a scene of the workspace's `params.yaml`, whose input and parameters are used without `source`;
        by default the first.
    source : one or more products, orders or cubes; `params.yaml` is then not read.
    out : the folder for products and metrics; only what this kernel wrote there is ever replaced. Without
        it they go to `scratch/<scene>`, where a rerun replaces them, and `dvc repro`'s results stay.
    settings : parameters as a nested or dotted dict, as `"l2a.aot550=0.06"` with or without `--set`, as the
        path of a parameter file, or as a list of those.
    """

    def __init__(
        self,
        name: str,
        *,
        scene: str | None = None,
        source: Source | Iterable[Source] | None = None,
        out: Source | None = None,
        settings: Settings = None,
    ) -> None:
        chosen, entry = from_notebook(settings, scenes.locate), None
        if source is None:
            file = ParameterFile.read(scenes.workspace() / scenes.PARAMS)
            scene = str(scene or file.first_scene())
            entry = file.scene(scene)
            chosen = merge(entry.settings, chosen)
        self.name, self.scene = name, str(scene or "unnamed")
        self.parameters = validate(Parameters, chosen, "settings").absolute(scenes.locate)
        if entry:
            source = scenes.sources_of(name, self.scene, entry, self.parameters, to=name)
        self.sources = scenes.locate_all([] if source is None else source)
        self.out = scenes.top() / (SCRATCH / self.scene if out is None else expand_home(out))
        require_utf8(self.out)
        self.written: list[xr.Dataset] = []
        self._is_scratch = out is None
        self._sections = levels.SECTIONS.get(name, (name,))
        self._watch = Watch()
        self._hasher = ThreadPoolExecutor(1)  # it reads the inputs while the first steps run
        self._sums: dict[str, Future[str]] = {}
        self._arguments: dict[Path, Future[str]] = {}  # files that count if a parameter names them
        self._recorded: dict[Path, Future[str]] = {}
        self._products: dict[str, list[Future[str]]] = {}
        self._fetched: dict[int, xr.Dataset] = {}
        self.parameters.files(self._sections)
        self.area = StudyArea.of(self.parameters.l1c) if name in ("l1c", "l2a") else None
        if name in ("l1c", "l2a"):
            self._find_rasters()
        self._used = self._values()
        for paths in self.parameters.files(self._sections).values():
            self._arguments |= {path: self._take(path) for path in paths}
        # The readers' own filter is lost when another thread restores the filters at the same moment.
        simplefilter("ignore", NotGeoreferencedWarning)
        drawing.enable()
        compute.start()

    def _find_rasters(self) -> None:
        """Replace folders of rasters and `auto` by files, which the history can name."""
        p = self.parameters
        fetches = self.name == "l1c" and p.l1c.adjust and "auto" in p.l1c.reference
        if not (fetches or any(Path(path).is_dir() for path in (*p.dem.files, *p.l1c.reference))):
            return
        products = self.products()
        self.parameters = with_chosen_rasters(p, products)
        if fetches:
            tiles, paths = references.resolve([one.open(p.envi) for one in products], self.parameters.l1c)
            self._fetched = {product.tile: tile for product, tile in zip(products, tiles)}
            self.parameters = self.parameters.updated("l1c", reference=paths)

    def path(self, path: Source) -> Path:
        """A file for a stage's argument, found as those in `settings` are. The history gets its checksum."""
        found = scenes.locate(path)
        if not found.exists():
            raise ProductError(f"{found} does not exist. Check the path.")
        self._arguments[found] = self._take(found)
        return found

    def products(self) -> list[formats.ProductRef]:
        """The inputs of this level, one for each tile; with a study area, those that it needs."""
        wanted = levels.reads(self.name, self.parameters)
        found = find_all(self.sources, envi=self.parameters.envi)
        usable = [
            product
            for product in found
            if product.level in wanted
            or (product.level == self.name == "l1c" and route_of(product, "l1c", self.parameters))
        ]
        if not usable:
            subject = (
                f"{found[0]} is {found[0].level.upper()}" if found else f"Scene '{self.scene}' starts later"
            )
            raise ProductError(
                f"{subject}; {self.name.upper()} is made from {wanted[0].upper()}. "
                "Use the notebook that reads this level, or 'enmap-nb process', which finds it."
            )
        named = self.scene if any(product.datatake == self.scene for product in usable) else None
        chosen = one_per_tile(of_datatake(usable, named, self.sources[0]))
        chosen = near_area(chosen, self.parameters) if self.area else chosen
        for product in chosen:
            label = f"{product.datatake} {product.level} {levels.tile_name(product.tile)}"
            self._watch.add(files_of(product.paths, ask_gdal=False))
            self._products[label] = [self._sum([path]) for path in product.paths]
        return chosen

    def record(self, files: Iterable[Path]) -> None:
        """Name inputs that are not products in the report and the history."""
        self._recorded |= {file: self._take(file) for file in map(scenes.locate, files)}

    def open(self) -> list[xr.Dataset]:
        """The input tiles, lazy and sorted by number."""
        tiles = [
            self._fetched[one.tile] if one.tile in self._fetched else one.open(self.parameters.envi)
            for one in self.products()
        ]
        return self.area.with_margin(tiles) if self.area and self.name == "l2a" else tiles

    def within(self, tiles: Sequence[xr.Dataset]) -> Pair | None:
        """For `l1c.resample`: points around what the study area needs of these tiles; None for all."""
        return self.area.outline(tiles[0]) if self.area else None

    def windows(self, tiles: Sequence[xr.Dataset]) -> list[xr.Dataset]:
        """The tiles' parts around the study area, so that no more is computed; without one, the tiles."""
        return self.area.windows(tiles) if self.area else list(tiles)

    @overload
    def write(self, tiles: xr.Dataset) -> xr.Dataset: ...  # type: ignore[overload-overlap]
    @overload
    def write(self, tiles: Iterable[xr.Dataset], *, total: int | None = None) -> list[xr.Dataset]: ...

    def write(self, tiles: Any, *, total: int | None = None) -> xr.Dataset | list[xr.Dataset]:
        """Stream a tile or several through all their steps into `<out>/<name>/<tile>`.

        Returns the products, opened: one for a tile, and otherwise a list. With a study area, the tiles
        become one clipped product, unless the next level needs a margin.

        total : the number of tiles for the progress bar, if they come from a generator
        """
        is_one = isinstance(tiles, xr.Dataset | xr.DataArray) or not isinstance(tiles, Iterable)
        tiles = [tiles] if is_one else tiles
        if self.area and (self.name == "l2a" or self.area.margin == 0):
            tiles, total = self.area.clipped(as_datatake(list(tiles), "job.write")), None
        with compute.progress(tiles, total) as each, self._watch.blamed():
            folders: list[Path] = []
            for tile in each:
                folders.append(self._write(tile, folders))
        self.written = [formats.open_product(folder) for folder in folders]
        self.wrote(*folders)
        if others := sorted(set((self.out / self.name).glob("[0-9]*")) - set(folders)):
            print(f"Beside them, from an earlier write: {', '.join(path.name for path in others)}")
        return self.written[0] if is_one else self.written

    def _write(self, tile: xr.Dataset, taken: Sequence[Path]) -> Path:
        if not isinstance(tile, xr.Dataset):
            raise ParameterError(
                f"job.write takes a tile (an xarray.Dataset) or a list, and got {type(tile).__name__}."
            )
        # Only numbered folders go on to the next level.
        numbered = tile.attrs.get("kind", "earth") == "earth"
        entry = levels.tile_name(tile.attrs.get("tile", 1)) if numbered else "calibration"
        if self.out / self.name / entry in taken:
            raise ParameterError(f"job.write got tile {entry} twice. Give each its own attribute 'tile'.")
        folder = self._free(entry)
        tile = records.record(tile, inputs={}, parameters=self._values(), software=version("enmap-nb"))
        self._used = records.provenance(records.for_history(tile))["parameters"]
        tile = records.record(tile, inputs=self._checksums())
        if tile.attrs.get("level") == "L0" and "lost" in tile:
            tile = quality.flag_raw(tile)
        self._watch.check()
        formats.write_product(tile, folder, self.parameters.output, replace=True, review=self._review)
        _written[self._key(folder)] = _stamp_of(folder)
        return folder

    def _review(self, stored: xr.Dataset) -> xr.Dataset:
        self._watch.check()  # the inputs are read by now, and the product is not yet in place
        return quality.assess(stored)

    def folder(self, entry: str) -> Path:
        """The free path `<out>/<name>/<entry>`, for a product to be written to."""
        folder = self._free(entry)
        if folder.is_file():
            folder.unlink()
        shutil.rmtree(folder, ignore_errors=True)
        folder.parent.mkdir(parents=True, exist_ok=True)
        _written[self._key(folder)] = None
        return folder

    def wrote(self, *paths: Path | None) -> None:
        """Say where results lie."""
        for path in filter(None, paths):
            # The command line moves `out` into place when it is whole, and then says where.
            moves = os.environ.get(HEADLESS) and path.is_relative_to(self.out)
            print(f"Wrote {path.relative_to(self.out) if moves else path}")

    def may_replace(self, entry: Source) -> bool:
        """Whether a path in `out` is this notebook's to write over. If it is free, it is from now on."""
        path = self.out / entry
        if not path.exists():
            _written[self._key(path)] = None
        return self._owns(path)

    def finish(self, metrics: Mapping[str, Any], warnings: Sequence[str | records.Finding] = ()) -> None:
        """Store the metrics for DVC, and show the verdict, the key figures and the provenance."""
        self._watch.check()
        file = self.out / REPORTS / f"{self.name}.json"
        head = summary.conclude(file, self.written, metrics, list(map(str, warnings)))
        display(HTML(head), metadata={report.HEAD: True})
        tables = {
            "Inputs and their SHA-256": self._checksums(),
            "Parameters": self._used,
            "Versions": {library: version(library) for library in LIBRARIES},
        }
        display(HTML(report.render("provenance.html", tables=tables)))

    def _key(self, path: Path) -> tuple[Path, tuple[Path, ...]]:
        return path.resolve(), tuple(self.sources)

    def _owns(self, path: Path) -> bool:
        if self._is_scratch or self._key(path) not in _written:
            return self._is_scratch
        return (own := _written[self._key(path)]) is None or own == _stamp_of(path)

    def _free(self, entry: str) -> Path:
        folder = self.out / self.name / entry
        if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
            publish.protect(folder, [*self.sources, *self._arguments], "'out'")
            if not self._owns(folder):
                raise OutputError(
                    f"{folder} exists, and this kernel did not make it from this source. "
                    "Choose another 'out', or remove it first."
                )
        return folder

    def _take(self, path: Path) -> Future[str]:
        """Watch a dataset's files from now on, and start on its checksum."""
        files = files_of([path])
        self._watch.add(files)
        return self._sum(files, path)

    def _sum(self, files: list[Path], dataset: Path | None = None) -> Future[str]:
        key = digest([list(map(str, files)), str(dataset), stamp(files)])  # many tiles may share an archive
        if key not in self._sums:
            self._sums[key] = self._hasher.submit(checksum, dataset or files[0], files)
        return self._sums[key]

    def _checksums(self) -> dict[str, str]:
        named = [name for value in self._used.values() if isinstance(value, list) for name in value]
        files = {path: own for path, own in self._arguments.items() if path.name in named} | self._recorded
        inputs: dict[str, str] = {}
        for path, future in files.items():
            own = future.result()
            inputs[f"{path.name} ({own[:6]})" if inputs.get(path.name, own) != own else path.name] = own
        for label, futures in self._products.items():
            sums = sorted(future.result() for future in futures)
            inputs[label] = sums[0] if len(sums) == 1 else digest(sums)
        return inputs

    def _values(self) -> dict[str, Any]:
        """The parameters by dotted name. Files go by their names, so a product tells nothing of folders."""
        files = self.parameters.files(self._sections)
        values = {
            f"{section}.{name}": value
            for section, named in self.parameters.of(self._sections).items()
            for name, value in named.items()
        }
        return values | {name: [path.name for path in paths] for name, paths in files.items()}


def _stamp_of(product: Path) -> object:
    """A GIS that has shown the product leaves statistics beside it, which change nothing."""
    return stamp(file for file in files_of([product]) if not is_clutter(file.name))
