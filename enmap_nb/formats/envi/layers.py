"""The layers of obs and loc files: which band is which, in what unit, and on which grid."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb import model, records
from enmap_nb.errors import ProductError
from enmap_nb.formats import units
from enmap_nb.formats.raster import grids, images
from enmap_nb.formats.raster.images import Image, Scaling

FILL = -9999.0
ASTRONOMICAL_UNIT = 149_597_870_700.0  # m


@dataclass(frozen=True)
class Band:
    position: int
    """In the order of AVIRIS and PRISM, which holds where the bands have no names."""
    name_pattern: str
    low: float
    high: float
    units: str = "degree"


_ZENITH, _SENSOR, _SUN = "(zen|elev|altitude)", "(sensor|view|obs|sat)", r"(sun|solar|\bsol\b)"
OBS_BANDS = {
    "path_length": Band(0, "path|range|sensor.*dist", 1, 2e6, "m"),
    "view_azimuth": Band(1, rf"{_SENSOR}.*azi|\bvaa\b", -360, 360),
    "view_zenith": Band(2, rf"{_SENSOR}.*zen|view.*elev|\bvza\b", 0, 89),
    "sun_azimuth": Band(3, rf"{_SUN}.*azi|\bsaa\b", -360, 360),
    "sun_zenith": Band(4, rf"{_SUN}.*{_ZENITH}|\bsza\b", 0, 180),
    "slope": Band(6, "slope", 0, 85),
    "aspect": Band(7, "aspect", -360, 360),
    "utc_hours": Band(9, "utc", 1e-6, 24, "h"),
    "sun_distance": Band(10, f"{_SUN}.*dist", 0.98, 1.02, "au"),
}
LOC_BANDS = {
    "longitude": Band(0, r"\blon|easting|^(igm |map )?x\b", -180, 360, "degrees_east"),
    "latitude": Band(1, r"\blat|northing|^(igm |map )?y\b", -90, 90, "degrees_north"),
    "elevation": Band(2, r"elev|height|\balt|\bdem\b|^(igm |map )?z\b", -450, 9000, "m"),
}
ANGLES = ("view_azimuth", "view_zenith", "sun_azimuth", "sun_zenith", "slope", "aspect")


class Facts:
    """What is known so far: lazy layers, a typical value of each, and what the report should say."""

    def __init__(self, tile: xr.Dataset) -> None:
        self.tile = tile
        self.shape = tuple(tile.sizes[dim] for dim in model.grid_dims(tile))
        self.layers: dict[str, Any] = {}
        self.typical: dict[str, float] = {}

    def set_everywhere(self, name: str, value: float | None) -> None:
        if value is not None:
            self.layers[name], self.typical[name] = da.full(self.shape, float(value), chunks=-1), float(value)

    def note(self, text: str, code: str, **values: object) -> None:
        self.tile = records.note(self.tile, text, code=code, **values)

    def warn(self, text: str, code: str, **values: object) -> None:
        self.tile = records.warn(self.tile, text, code=code, **values)

    def has(self, *names: str) -> bool:
        return all(name in self.typical for name in names)


@dataclass(frozen=True)
class Layer:
    """A lazy band, a sample of it, and its name in the file. Both have NaN for fill."""

    values: Any
    sample: np.ndarray
    label: str = ""

    def converted(self, convert: Callable[[Any], Any]) -> "Layer":
        return Layer(convert(self.values), convert(self.sample), self.label)

    @property
    def size(self) -> float:
        """The typical magnitude; NaN if the sample is empty."""
        known = np.abs(self.sample[np.isfinite(self.sample)])
        return float(np.median(known)) if known.size else np.nan


def choose(facts: Facts, cube: Image, candidates: Sequence[Image]) -> Image:
    """The file on the cube's grid; for a cube on a map, else the one in the sensor's."""
    if image := next((image for image in candidates if image.shape[1:] == facts.shape), None):
        return image
    unrectified = next((image for image in candidates if image.transform is None), None)
    if unrectified is None or grids.georeference(facts.tile)[1] is None:
        rows, columns = candidates[0].shape[1:]
        raise ProductError(
            f"{candidates[0].file} has {rows} × {columns} pixels, but {cube.file.name} has "
            f"{facts.shape[0]} × {facts.shape[1]}. Use the file of the same grid, or cut both alike."
        )
    return unrectified


def read(image: Image, bands: Mapping[str, Band]) -> dict[str, Layer]:
    """The bands by their names, else by their order, in the units of `bands` where the names state others."""
    count = image.shape[0]
    # A comma within brackets belongs to the name.
    labels = [label.strip().lower() for label in re.split(r",(?![^(]*\))", image.tags.get("band names", ""))]
    heads = [re.split(r"[(\[]", label.replace("_", " ").removeprefix("cos("))[0] for label in labels]
    positions = {
        name: found[0]
        for name, band in bands.items()
        for texts in (labels, heads)  # A match in the name outranks one in the remark after it.
        if (found := [index for index, text in enumerate(texts) if re.search(band.name_pattern, text)])
    }
    if len(labels) != count or len(set(positions.values())) < 2:
        positions = {name: band.position for name, band in bands.items() if band.position < count}
        labels = [""] * count
    gain, offset = image.per_band.get("gain", np.ones(count)), image.per_band.get("offset", np.zeros(count))
    sample = images.sample(image, Scaling(np.ones(count), np.zeros(count), None))
    stored = {name: images.lazy(image, order=[position])[0] for name, position in positions.items()}
    # Outside the swath, every band may be zero.
    inside = da.stack(list(stored.values())).any(axis=0)
    found_layers = {}
    for name, position in positions.items():
        both = []
        for values, filled in ((stored[name], inside), (sample[position], sample.any(axis=0))):
            valid = filled & (values != FILL) & (values != (image.nodata or FILL))
            if gain[position] != 1 or offset[position]:
                values = values * gain[position] + offset[position]
            both.append(np.where(valid, values, np.nan))
        found_layers[name] = _in_own_unit(name, bands[name], Layer(both[0], both[1], labels[position]))
    return found_layers


def _in_own_unit(name: str, band: Band, layer: Layer) -> Layer:
    label = layer.label
    if band.units == "m":
        return _times(layer, units.metres(label))
    if band.units == "au":
        return _times(layer, (units.metres(label) or ASTRONOMICAL_UNIT) / ASTRONOMICAL_UNIT)
    if band.units == "h":
        return _times(layer, 1 / 3600 if re.search(r"\b(s|sec|seconds)\b", label) else None)
    if name == "slope" and re.search("%|per ?cent", label):
        return layer.converted(lambda values: np.degrees(np.arctan(values / 100)))
    if name.endswith("zenith") and label.startswith("cos"):
        return layer.converted(lambda values: np.degrees(np.arccos(np.clip(values, -1, 1))))
    layer = _times(layer, units.degrees(label))
    if name.endswith("zenith") and not re.search("zen|za", label) and re.search("elev|altitude", label):
        return layer.converted(lambda values: 90 - values)
    return layer


def _times(layer: Layer, factor: float | None) -> Layer:
    return layer if factor in (None, 1) else layer.converted(lambda values: values * factor)


def read_obs(facts: Facts, image: Image) -> dict[str, Layer]:
    """`read`, and radians are known by their size: no sun stands within 1.6° of the zenith, and due north."""
    found = read(image, OBS_BANDS)
    angles = {name: found[name] for name in ANGLES if name in found}
    unlabelled = not any(units.degrees(layer.label) for layer in angles.values())
    sun = [found[name].size if name in found else np.nan for name in ("sun_zenith", "sun_azimuth")]
    if unlabelled and 0 < sun[0] < np.pi / 2 and 0 < sun[1] <= 2 * np.pi:
        facts.note(
            f"The angles in {image.file.name} are so small that they were taken as radians.", "obs_radians"
        )
        found |= {name: layer.converted(np.degrees) for name, layer in angles.items()}
    return found


def adopt(
    facts: Facts, image: Image, found: Mapping[str, Layer], bands: Mapping[str, Band], tables: Sequence[Image]
) -> None:
    """Take each layer in which most values are possible, onto the cube's grid. `tables` are GLT files."""
    same_grid = image.shape[1:] == facts.shape
    table = next((table for table in tables if table.shape == (2, *facts.shape)), None)
    junk = []
    for name, layer in found.items():
        band, values = bands[name], layer.sample[np.isfinite(layer.sample)]
        possible = values[(values >= band.low) & (values <= band.high)]
        if len(possible) <= len(values) / 2:
            junk.append(name.replace("_", " "))
            continue
        typical = float(np.percentile(possible, 50, method="nearest"))
        valid = da.where((layer.values >= band.low) & (layer.values <= band.high), layer.values, np.nan)
        if same_grid or table:
            facts.layers[name] = valid if same_grid or not table else _rectified(valid, table)
            facts.typical[name] = typical
        elif name not in ("slope", "aspect"):
            facts.set_everywhere(name, typical)
    if junk:
        text = f"{image.file.name} holds impossible values of {', '.join(junk)}, which were ignored."
        facts.note(text, "layers_ignored", layers=junk)
    if not same_grid and not table:
        text = f"{image.file.name} is not rectified as the cube is: its median stands for every pixel."
        say = facts.warn if "view_zenith" in found else facts.note
        say(f"{text} Put the GLT file beside it.", "layers_unrectified")


def _rectified(layer: da.Array, table: Image) -> da.Array:
    index = images.lazy(table).rechunk(-1)
    return da.blockwise(_look_up, "yx", layer, "lc", index, "byx", concatenate=True, meta=np.empty((0, 0)))


def _look_up(layer: np.ndarray, table: np.ndarray) -> np.ndarray:
    """A GLT holds sample and line, counted from 1: negative where a neighbour fills in, 0 outside."""
    column, row = np.abs(np.nan_to_num(table)).astype(int) - 1
    inside = (row >= 0) & (row < layer.shape[0]) & (column >= 0) & (column < layer.shape[1])
    return np.where(inside, layer[row * inside, column * inside], np.nan).astype(float)
