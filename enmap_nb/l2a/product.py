"""The L2A product of a corrected tile, and the figures of its report."""

from collections.abc import Sequence

import dask
import numpy as np
import xarray as xr

from enmap_nb.l2a import atmosphere, background, datatake, layers, uncertainty, water
from enmap_nb.l2a.land import aerosol
from enmap_nb.l2a.runs import Run
from enmap_nb.l2a.water import fitting
from enmap_nb.model import WATER, good_band_index
from enmap_nb.records import record
from enmap_nb.scene import masks

WORKING_VARIABLES = (
    "background",
    *background.CELL_DIMS,
    "column_shift",
    *masks.SIGNALS,
    *water.WORKING_VARIABLES,
)
WORKING_ATTRIBUTES = (
    atmosphere.DEFINITION,
    background.ATTACHED,
    uncertainty.TYPICAL,
    uncertainty.POINTS,
    *fitting.DEFINITION,
    *datatake.ATTRIBUTES,
)


def finish(run: Run) -> list[xr.Dataset]:
    """Drop what only the steps needed, and name the tiles that the estimates came from."""
    products = []
    for tile in run:
        numbers = datatake.adjacent_tiles(tile) or [other.attrs["tile"] for other in run]
        attrs = {key: value for key, value in tile.attrs.items() if key not in WORKING_ATTRIBUTES}
        attrs = {
            key: value for key, value in attrs.items() if not (isinstance(value, float) and np.isnan(value))
        }
        tile = tile.drop_vars(WORKING_VARIABLES, errors="ignore").copy()
        tile.attrs = attrs | {"level": "L2A"}
        if "reflectance_uncertainty" in tile:
            tile["reflectance_uncertainty"].encoding["scale_factor"] = 1e-4
        products.append(record(tile, l2a_estimated_over_tiles=numbers))
    return products


def metrics(tiles: Sequence[xr.Dataset]) -> dict[str, object]:
    """Means over the pixels with data, and shares of them [%]."""

    def mean_of(name: str, code: int | None = None) -> float:
        total, count = 0.0, 0
        for tile in tiles:
            values = tile[name].values[layers.has_data(tile)]
            values = values[np.isfinite(values)] if code is None else 100.0 * (values == code)
            total, count = total + values.sum(dtype="f8"), count + values.size
        return total / count if count else np.nan

    def attribute(name: str) -> float:
        known = [tile.attrs[name] for tile in tiles if np.isfinite(tile.attrs.get(name, np.nan))]
        return float(np.mean(known)) if known else np.nan

    return {
        "aerosol": ", ".join(dict.fromkeys(tile.attrs["aerosol"] for tile in tiles)),
        "aot550": mean_of("aot550"),
        "aot550_uncertainty": mean_of("aot550_uncertainty"),
        "aot550_from_vegetation_percent": mean_of("aot550_source", aerosol.MEASURED),
        "water_vapour_cm": mean_of("water_vapour"),
        "ozone_du": attribute("ozone"),
        "pressure_hpa": attribute("surface_pressure"),
        "spectral_shift_nm": attribute("spectral_shift_nm"),
        **{name: attribute(name) for name in ("swir_shift_nm", "swir_width_ratio", "detector_step_percent")},
        "terrain_response": attribute("terrain_response"),
        "water_percent": mean_of("classes", WATER),
        **{f"{name}_percent": mean_of(name, 1) for name in ("cloud", "cloud_shadow", "haze", "snow")},
        "cirrus_percent": 100 - mean_of("cirrus", 0),
        "good_bands": min(int(tile["good_band"].sum()) for tile in tiles),
        **water.metrics(tiles),
    }


def example_spectra(tile: xr.Dataset) -> dict[str, xr.DataArray]:
    """The reflectance of a few telling pixels of a written product, by name."""
    cube = tile["reflectance"]
    red, nir = (cube.isel(band=good_band_index(tile, at)).values for at in (670, 865))
    land = layers.clear_land(tile)
    wanted = {
        "green land": (land, (nir - red) / np.maximum(nir + red, 0.05), 0.98),
        "typical land": (land, red, 0.5),
        "bright land": (land, red, 0.98),
        "water": (tile["classes"].values == WATER, nir, 0.5),
        "cloud": (tile["cloud"].values > 0, red, 0.9),
    }
    places = {}
    for name, (where, score, rank) in wanted.items():
        candidates = np.flatnonzero(where & np.isfinite(score))
        if candidates.size:
            order = round(rank * (candidates.size - 1))
            at = candidates[np.argpartition(score.flat[candidates], order)[order]]
            places[name] = np.unravel_index(at, score.shape)
    spectra = dask.compute(*(cube[:, row, column] for row, column in places.values()))
    return dict(zip(places, spectra))
