"""The data model: helpers for the one kind of dataset that every level takes and returns.

`docs/architecture.md` lists its variables and attributes.
"""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from enmap_nb.records import note as note
from enmap_nb.records import record as record
from enmap_nb.records import warn as warn

RADIANCE_UNITS = "mW m-2 sr-1 nm-1"

# From L1B on, a block is a few whole bands: resampling and adjacency need all of a band at once.
BANDS_PER_BLOCK = 4

FLAG_MEANINGS: Mapping[str, Sequence[str]] = {
    "classes": ("unclassified", "land", "water", "background"),
    "cloud": ("clear", "cloud"),
    "cloud_shadow": ("clear", "cloud_shadow"),
    "haze": ("clear", "haze"),
    "cirrus": ("none", "thin", "medium", "thick"),
    "snow": ("no_snow", "snow"),
    "pixel_mask": ("normal", "defective"),
}
UNCLASSIFIED, LAND, WATER, BACKGROUND = range(4)


def cube(tile: xr.Dataset) -> xr.DataArray:
    """The tile's spectral image, whatever its level."""
    return next(tile[name] for name in ("reflectance", "radiance", "counts") if name in tile)


def grid_dims(tile: xr.Dataset | xr.DataArray) -> tuple[str, str]:
    """The names of the row and column dimensions."""
    return ("y", "x") if "y" in tile.dims else ("line", "column")


def band_index(tile: xr.Dataset | xr.DataArray, wavelength: float) -> int:
    """Position of the band whose centre is nearest to `wavelength` [nm]."""
    return int(np.abs(tile["wavelength"].values - wavelength).argmin())


def good_bands(tile: xr.Dataset) -> np.ndarray:
    """The tile's `good_band`, or true for every band if it has none."""
    return tile["good_band"].values if "good_band" in tile.coords else np.ones(tile.sizes["band"], bool)


def good_band_index(tile: xr.Dataset, wavelength: float) -> int:
    """Position of the good band whose centre is nearest to `wavelength` [nm]."""
    return int(np.where(good_bands(tile), np.abs(tile["wavelength"].values - wavelength), np.inf).argmin())


def flag_attrs(long_name: str, meanings: Sequence[str]) -> dict[str, object]:
    """CF attributes of a uint8 layer whose codes 0, 1, ... have the given meanings."""
    return {
        "long_name": long_name,
        "flag_values": np.arange(len(meanings), dtype=np.uint8),
        "flag_meanings": " ".join(meanings),
    }


def merged_test_flags(vnir: Any, swir: Any) -> Any:
    """The worse of the detectors' overall qualities (the two low bits), and all of their other flags."""
    return np.maximum(vnir & 3, swir & 3) | ((vnir | swir) & 0b11111100)


def adjacent_runs(tiles: Sequence[xr.Dataset], *, alone: bool = False) -> list[list[xr.Dataset]]:
    """Split tiles, sorted by number, into runs of neighbours of one datatake, level and version.

    What is estimated from imagery is estimated over a run. With `alone`, each tile is its own run.
    """
    if alone:
        return [[tile] for tile in tiles]

    def run_key(item: tuple[int, xr.Dataset]) -> tuple[object, ...]:
        position, attrs = item[0], item[1].attrs
        return attrs["datatake"], attrs["level"], attrs.get("processor_version"), attrs["tile"] - position

    return [[tile for _, tile in run] for _, run in groupby(enumerate(tiles), run_key)]
