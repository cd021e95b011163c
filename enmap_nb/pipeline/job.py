"""What a notebook needs around its steps: parameters, inputs, outputs and the report's head."""

import json
import math
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from warnings import simplefilter

import numpy as np
import pandas as pd
import xarray as xr
from IPython.display import HTML, display
from rasterio.errors import NotGeoreferencedWarning

from enmap_nb import formats, plots, threads
from enmap_nb.errors import OutputError, ProductError
from enmap_nb.model import cube, grid_dims
from enmap_nb.pipeline import compute, levels, report, scenes
from enmap_nb.pipeline.checksums import checksum, digest
from enmap_nb.pipeline.inputs import find_all, of_datatake, one_per_tile
from enmap_nb.pipeline.parameters import ParameterFile, Parameters
from enmap_nb.pipeline.publish import REPORTS
from enmap_nb.pipeline.reading import merge, validate
from enmap_nb.plots import display as drawing
from enmap_nb.plots.images import colour_bands, stretch_of, to_rgba
from enmap_nb.scene import quality

SCRATCH = Path("scratch")
LIBRARIES = ("enmap-nb", "numpy", "scipy", "xarray", "dask", "numba", "rasterio", "pyproj", "sasktran2")

Source = str | os.PathLike[str]


class Job:
    """One run of one notebook.

    name : the notebook's name, such as `l2a`.
    scene : a scene of the workspace's `params.yaml`, whose input and parameters are used without `source`.
    source : one or more products, orders or cubes; `params.yaml` is then not read.
    out : the folder for products and metrics. Without it they go to `scratch/<scene>`, where a rerun
        replaces them; the results of `dvc repro` are not touched.
    settings : parameters, nested or dotted: `{"l2a.aot550": 0.06}`.
    """

    def __init__(
        self,
        name: str,
        *,
        scene: str,
        source: Source | Sequence[Source] | None = None,
        out: Source | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.name, self.scene = name, scene
        if source is None:
            os.chdir(scenes.workspace())
            entry = ParameterFile.read(scenes.PARAMS).scene(scene)
            self.parameters = validate(Parameters, merge(entry.settings, settings or {}), "settings")
            source = scenes.sources_of(name, scene, entry, self.parameters)
        else:
            self.parameters = validate(Parameters, merge(settings or {}), "settings")
        self.sources = [
            Path(path) for path in ([source] if isinstance(source, str | os.PathLike) else source)
        ]
        self.out = SCRATCH / scene if out is None else Path(out)
        self.written: list[xr.Dataset] = []
        self._may_replace = out is None
        self._sections = levels.SECTIONS.get(name, (name,))
        self._checksum = cache(checksum)
        declared = self.parameters.files(self._sections).values()
        self._inputs = {path.name: self._checksum(path) for paths in declared for path in paths}
        # The readers' own filter is lost when another thread restores the filters at the same moment.
        simplefilter("ignore", NotGeoreferencedWarning)
        drawing.enable()
        compute.start()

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
            sums = sorted(threads.each(self._checksum, product.paths))
            self._inputs[label] = sums[0] if len(sums) == 1 else digest(sums)
        return chosen

    def record(self, files: Iterable[Path]) -> None:
        """Name inputs that are not products in the report and the history."""
        self._inputs |= {file.name: self._checksum(file) for file in files}

    def open(self) -> list[xr.Dataset]:
        """The input tiles, lazy and sorted by number."""
        return [product.open(self.parameters.envi) for product in self.products()]

    def write(self, tiles: Iterable[xr.Dataset]) -> list[xr.Dataset]:
        """Stream each tile through all its steps into `<out>/<name>/<tile>`, and return the products."""
        self.written = []
        for tile in tiles:
            # Only numbered folders go on to the next level.
            numbered = tile.attrs.get("kind", "earth") == "earth"
            folder = (
                self.out / self.name / (levels.tile_name(tile.attrs["tile"]) if numbered else "calibration")
            )
            history = {"inputs": self._inputs, "parameters": self._values(), "software": version("enmap-nb")}
            tile = tile.assign_attrs(provenance={**tile.attrs.get("provenance", {}), **history})
            if tile.attrs["level"] == "L0" and "lost" in tile:
                tile = quality.flag_raw(tile)
            with compute.progress():
                formats.write_product(
                    tile, folder, self.parameters.output, replace=self._may_replace, review=quality.assess
                )
            self.written.append(formats.open_product(folder))
        return self.written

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
        warnings = [*warnings, *self._gathered("warnings")]
        counts = {"tiles": len(self.written)} if self.written else {}
        figures = {key: _plain(value) for key, value in {**counts, **metrics}.items()}
        checked = {key: _plain(value) for key, value in quality.summarise(self.written, warnings).items()}
        (self.out / REPORTS).mkdir(parents=True, exist_ok=True)
        stored = json.dumps({**checked, **figures, "warnings": len(warnings)}, indent=1, ensure_ascii=False)
        (self.out / REPORTS / f"{self.name}.json").write_text(stored + "\n", encoding="utf-8")

        if self.name == "l2a" and self.written:
            _mean_spectrum(self.written[0]).to_csv(self.out / REPORTS / "l2a.csv", float_format="%.6g")

        summary = report.render(
            "summary.html",
            rating=figures.get("quality", checked.get("quality")),
            warnings=list(dict.fromkeys([*self._gathered("reasons"), *warnings])),
            notes=self._gathered("notes"),
            quicklook=self._quicklook(),
            figures=plots.table(figures).data,
        )
        display(HTML(summary), metadata={report.HEAD: True})
        tables = {
            "Inputs and their SHA-256": self._inputs,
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

    def _gathered(self, key: str) -> list[str]:
        """The tiles' notes, warnings or reasons, each once, with its tiles named if they are not all."""
        tiles_of: dict[str, list[str]] = {}
        for tile in self.written:
            for text in {**tile.attrs, **(quality.verdict_of(tile) or {})}.get(key, []):
                tiles_of.setdefault(text, []).append(str(tile.attrs["tile"]))
        return [
            text if len(tiles) == len(self.written) else f"Tile {', '.join(tiles)}: {text}"
            for text, tiles in tiles_of.items()
        ]

    def _quicklook(self) -> str | None:
        if not self.written:
            return None
        bands = colour_bands(self.written).values
        return drawing.data_url(to_rgba(bands, stretch_of(bands)))


def _mean_spectrum(tile: xr.Dataset) -> pd.Series:
    """What `dvc plots` compares between runs."""
    sample = cube(tile).isel({dim: slice(None, None, 1 + tile.sizes[dim] // 128) for dim in grid_dims(tile)})
    mean = pd.DataFrame(sample.values.reshape(tile.sizes["band"], -1)).mean(axis=1)
    return mean.set_axis(pd.Index(tile["wavelength"].values, name="wavelength")).dropna().rename(sample.name)


def _plain(value: Any) -> Any:
    """A metric as JSON holds it: NaN is null, and six digits are enough."""
    if isinstance(value, np.generic | np.ndarray | xr.DataArray):
        value = np.asarray(value).tolist()
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
