"""A first look at a tile: lost lines, detector map, quicklooks, masks and cloud index.

The radiance behind them comes from the nominal tables, without the finer corrections of L1B. So L0 does not
change when the calibration does.
"""

import dask.array as da
import numba
import numpy as np
import xarray as xr

from enmap_nb.errors import EnmapError
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.facts import FULL_SCALE, LOST, LOW_GAIN_BIT
from enmap_nb.instrument.tables import response
from enmap_nb.model import band_index
from enmap_nb.records import warn
from enmap_nb.scene import masks
from enmap_nb.scene.housekeeping import geolocate
from enmap_nb.scene.masks import spectral_tests

QUICKLOOKS = {"VNIR": (850, 670, 550), "SWIR": (2200, 1650, 1050)}  # red, green and blue [nm]


def map_detector(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Add `lost` (band, line), and `detector_map` (band, column): each pixel's mean signal over the tile."""
    lost = tile["counts"].data[:, :, 0] == LOST
    total = _signal(tile, tables).sum(axis=1)
    arrived = (~lost).sum(axis=1, keepdims=True)
    mean = da.where(arrived > 0, total / da.maximum(arrived, 1), np.nan).astype(np.float32)
    return tile.assign(
        lost=(("band", "line"), lost, {"long_name": "row whose packet is lost"}),
        detector_map=(("band", "column"), mean, {"long_name": "mean signal", "units": "count"}),
    )


def add_quicklooks(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Add `quicklook_vnir` and `quicklook_swir` (line, column, colour), stretched to 8 bits."""
    for name, bands in detector_slices(tile).items():
        chosen = [bands.start + band_index(tile.isel(band=bands), centre) for centre in QUICKLOOKS[name]]
        radiance = _radiance(tile, tables, chosen).rechunk(-1)
        picture = radiance.map_blocks(_stretched, meta=np.empty((0, 0, 0), np.uint8)).transpose(1, 2, 0)
        tile = tile.assign({f"quicklook_{name.lower()}": (("line", "column", "colour"), picture)})
    return tile


def add_masks(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Add the first masks of an Earth tile, and `cloud_index`, the share of cloud in per cent."""
    if tile.attrs["kind"] != "earth":
        return tile
    chosen = sorted({band_index(tile, centre) for centre, _ in spectral_tests.BANDS.values()})
    few = tile.isel(band=chosen).assign(radiance=(tile["counts"].dims, _radiance(tile, tables, chosen)))
    try:
        found = masks.classify(geolocate(few, tables.isel(band=chosen)))
    except EnmapError as error:
        cause = str(error).removeprefix(f"{tile.attrs['source']}: ")
        # L0 is the archive: what arrived is kept, whatever else is missing.
        return warn(tile, f"There are no first masks: {cause}", code="no_first_masks")
    cloud_index = (100 * found["cloud"].variable.mean()).data
    layers = {name: found[name].variable for name in masks.FLAGS}
    return tile.assign(layers).assign(cloud_index=((), cloud_index, {"units": "%"}))


def lost_lines(tile: xr.Dataset) -> np.ndarray:
    """The lines of a surveyed tile that lack any band."""
    return np.flatnonzero(tile["lost"].values.any(axis=0))


def _signal(tile: xr.Dataset, tables: xr.Dataset) -> da.Array:
    """Counts above the dark signal, at high gain; 0 where they are lost."""
    nominal = (tables["dark_reference"] + tables["offset"]).values
    before, after = da.asarray(tile["dark"].data).rechunk(-1)
    dark = da.map_blocks(_first_known, before, after, da.from_array(nominal, -1), dtype=np.float32)
    ratio = da.from_array(tables["gain_ratio"].values, -1)
    counts = tile["counts"].data
    return da.blockwise(
        _above_dark,
        "blc",
        counts,
        "blc",
        dark,
        "gbc",
        ratio,
        "bc",
        concatenate=True,
        meta=np.empty((0, 0, 0), "f4"),
    )


def _first_known(before: np.ndarray, after: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(before), np.where(np.isnan(after), nominal, after), before).astype(np.float32)


def _above_dark(counts: np.ndarray, dark: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    return _subtract(*(np.require(array, requirements=["C", "W"]) for array in (counts, dark, ratio)))


@numba.njit(cache=True, nogil=True)
def _subtract(counts: np.ndarray, dark: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    signal = np.empty(counts.shape, np.float32)
    for band in range(counts.shape[0]):
        for line in range(counts.shape[1]):
            for column in range(counts.shape[2]):
                sample = counts[band, line, column]
                count = np.float32(np.int32(sample & FULL_SCALE))
                high = count - dark[0, band, column]
                low = (count - dark[1, band, column]) * ratio[band, column]
                value = low if sample & LOW_GAIN_BIT else high
                signal[band, line, column] = np.float32(0) if sample == LOST else value
    return signal


def _radiance(tile: xr.Dataset, tables: xr.Dataset, chosen: list[int]) -> da.Array:
    """Approximate radiance of a few bands. A defective column repeats the nearest good one."""
    tables = tables.isel(band=chosen)
    factor = (tables["coefficient"].values[:, None] / response(tables)).astype(np.float32)
    column = np.arange(tile.sizes["column"])
    nearest = np.tile(column, (len(chosen), 1))
    for band, defects in enumerate(tables["defects"].values):
        good, bad = np.flatnonzero(defects == 0), np.flatnonzero(defects)
        nearest[band, bad] = good[np.abs(good - bad[:, None]).argmin(axis=1)]
    few = tile[["counts", "dark"]].isel(band=chosen).chunk(band=-1)
    meta = np.empty((0, 0, 0), np.float32)
    return da.map_blocks(
        _scaled, _signal(few, tables), few["counts"].data, factor=factor, nearest=nearest, meta=meta
    )


def _scaled(signal: np.ndarray, counts: np.ndarray, factor: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    radiance = np.where(counts == LOST, np.float32(np.nan), signal * factor[:, None])
    return np.take_along_axis(radiance, nearest[:, None], axis=2)


def _stretched(radiance: np.ndarray) -> np.ndarray:
    colours = np.zeros(radiance.shape, np.uint8)
    for colour, plane in zip(colours, radiance):
        if (valid := np.isfinite(plane)).any():
            values = plane[valid]
            low, high = np.percentile(values[:: values.size // 50_000 * 2 + 1], [2, 98])
            colour[valid] = np.clip(1 + 254 * (values - low) / (high - low or 1), 1, 255)
    return colours
