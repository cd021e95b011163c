"""What a notebook needs around its steps: parameters, inputs and outputs."""

import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from warnings import simplefilter

import xarray as xr
from IPython.display import HTML, display
from rasterio.errors import NotGeoreferencedWarning

from enmap_nb import formats, records
from enmap_nb.errors import OutputError, ProductError
from enmap_nb.pipeline import compute, levels, report, scenes, summary
from enmap_nb.pipeline.checksums import checksum, digest
from enmap_nb.pipeline.inputs import find_all, of_datatake, one_per_tile
from enmap_nb.pipeline.parameters import ParameterFile, Parameters
from enmap_nb.pipeline.publish import REPORTS
from enmap_nb.plots import display as drawing
from enmap_nb.scene import quality
from enmap_nb.settings.reading import merge, validate

SCRATCH = Path("scratch")
LIBRARIES = ("enmap-nb", "numpy", "scipy", "xarray", "dask", "numba", "rasterio", "pyproj", "sasktran2")

Source = str | os.PathLike[str]


class Job:
    """One run of one notebook.

    name : the notebook's name, such as `l2a`.
    scene : a scene of the workspace's `params.yaml`, whose input and parameters are used without `source`;
        by default the first.
    source : one or more products, orders or cubes; `params.yaml` is then not read.
    out : the folder for products and metrics. Without it they go to `scratch/<scene>`, where a rerun
        replaces them; the results of `dvc repro` are not touched.
    settings : parameters, nested or dotted: `{"l2a.aot550": 0.06}`.
    """

    def __init__(
        self,
        name: str,
        *,
        scene: str | None = None,
        source: Source | Sequence[Source] | None = None,
        out: Source | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        if source is None:
            os.chdir(scenes.workspace())
            file = ParameterFile.read(scenes.PARAMS)
            scene = scene or file.first_scene()
            entry = file.scene(scene)
            self.parameters = validate(Parameters, merge(entry.settings, settings or {}), "settings")
            source = scenes.sources_of(name, scene, entry, self.parameters)
        else:
            self.parameters = validate(Parameters, merge(settings or {}), "settings")
        self.name, self.scene = name, scene or "unnamed"
        self.sources = [
            Path(path) for path in ([source] if isinstance(source, str | os.PathLike) else source)
        ]
        self.out = SCRATCH / self.scene if out is None else Path(out)
        self.written: list[xr.Dataset] = []
        self._may_replace = out is None
        self._sections = levels.SECTIONS.get(name, (name,))
        self._checksum = cache(checksum)
        self._hasher = ThreadPoolExecutor(1)  # it reads the products while the first steps run
        self._inputs: dict[str, str | Future[str]] = {}
        self.record(path for paths in self.parameters.files(self._sections).values() for path in paths)
        # The readers' own filter is lost when another thread restores the filters at the same moment.
        simplefilter("ignore", NotGeoreferencedWarning)
        drawing.enable()
        compute.start()
        if compute.on_cluster():  # whose workers have another working directory
            self.parameters, self.out = self.parameters.absolute(), self.out.absolute()
            self.sources = [path.absolute() for path in self.sources]

    def products(self) -> list[formats.ProductRef]:
        """The inputs of this level, one for each tile."""
        wanted = levels.reads(self.name, self.parameters)
        found = find_all(self.sources)
        usable = [product for product in found if product.level in wanted]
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
        for product in chosen:
            label = f"{product.datatake} {product.level} {levels.tile_name(product.tile)}"
            self._inputs[label] = self._hasher.submit(self._checksum_of, product.paths)
        return chosen

    def _checksum_of(self, files: Iterable[Path]) -> str:
        sums = sorted(map(self._checksum, files))
        return sums[0] if len(sums) == 1 else digest(sums)

    def _checksums(self) -> dict[str, str]:
        return {name: own if isinstance(own, str) else own.result() for name, own in self._inputs.items()}

    def record(self, files: Iterable[Path]) -> None:
        """Name inputs that are not products in the report and the history."""
        for file in files:
            own = self._checksum(file)
            is_twin = self._inputs.get(file.name, own) != own
            self._inputs[f"{file.name} ({own[:6]})" if is_twin else file.name] = own

    def open(self) -> list[xr.Dataset]:
        """The input tiles, lazy and sorted by number."""
        return [product.open(self.parameters.envi) for product in self.products()]

    def write(self, tiles: Iterable[xr.Dataset], *, total: int | None = None) -> list[xr.Dataset]:
        """Stream each tile through all its steps into `<out>/<name>/<tile>`, and return the products.

        total : the number of tiles for the progress bar, if they come from a generator
        """
        self.written = []
        with compute.progress(tiles, total) as each:
            self.written.extend(map(self._write, each))
        return self.written

    def _write(self, tile: xr.Dataset) -> xr.Dataset:
        # Only numbered folders go on to the next level.
        numbered = tile.attrs.get("kind", "earth") == "earth"
        folder = self.out / self.name / (levels.tile_name(tile.attrs["tile"]) if numbered else "calibration")
        tile = records.record(
            tile, inputs=self._checksums(), parameters=self._values(), software=version("enmap-nb")
        )
        if tile.attrs["level"] == "L0" and "lost" in tile:
            tile = quality.flag_raw(tile)
        formats.write_product(
            tile, folder, self.parameters.output, replace=self._may_replace, review=quality.assess
        )
        return formats.open_product(folder)

    def folder(self, entry: str) -> Path:
        """The free path `<out>/<name>/<entry>`, for a product to be written to."""
        folder = self.out / self.name / entry
        if folder.exists() and not self._may_replace:
            raise OutputError(f"{folder} exists. Choose another 'out', or remove it first.")
        shutil.rmtree(folder, ignore_errors=True)
        folder.parent.mkdir(parents=True, exist_ok=True)
        return folder

    def finish(self, metrics: Mapping[str, Any], warnings: Sequence[str] = ()) -> None:
        """Store the metrics for DVC, and show the verdict, the key figures and the provenance."""
        head = summary.conclude(self.out / REPORTS / f"{self.name}.json", self.written, metrics, warnings)
        display(HTML(head), metadata={report.HEAD: True})
        tables = {
            "Inputs and their SHA-256": self._checksums(),
            "Parameters": self._values(),
            "Versions": {library: version(library) for library in LIBRARIES},
        }
        display(HTML(report.render("provenance.html", tables=tables)))

    def _values(self) -> dict[str, Any]:
        """The parameters by dotted name. Files go by their names, so a product tells nothing of folders."""
        files = self.parameters.files(self._sections)
        values = {
            f"{section}.{name}": value
            for section, named in self.parameters.of(self._sections).items()
            for name, value in named.items()
        }
        return values | {name: [path.name for path in paths] for name, paths in files.items()}
