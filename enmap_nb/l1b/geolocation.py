"""Give a tile its sensor models, and the land and water that a map shows beneath it."""

from pathlib import Path
from typing import Literal

import dask
import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb.formats.auxiliary import landmask
from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.geometry.sensor import SensorModel
from enmap_nb.model import flag_attrs
from enmap_nb.records import note, warn
from enmap_nb.scene import housekeeping, terrain
from enmap_nb.scene.georeference import detector_models
from enmap_nb.scene.parameters import Parameters as DemParameters
from enmap_nb.scene.recipe import Recipe


def geolocate(
    tile: xr.Dataset,
    tables: xr.Dataset,
    dem: DemParameters,
    *,
    method: Literal["spline", "chebyshev", "lagrange"],
) -> xr.Dataset:
    """Add each band's RPCs, the rigorous model, corners and angles. A DEM gives the mean ground elevation."""
    if not terrain.is_given(dem):
        tile = housekeeping.geolocate(tile, tables, method=method)
        del tile.attrs["mean_ground_elevation"]
        text = "Without a DEM, the corners and the land-water mask are those of sea level."
        return note(tile, text, code="corners_at_sea_level")
    sketch = housekeeping.geolocate(tile.isel(band=[0]), tables.isel(band=[0]), method=method)
    model, _ = detector_models(sketch)["VNIR"]
    lines, columns = (np.linspace(0, tile.sizes[dim] - 1, 40) for dim in ("line", "column"))
    elevation = geolayer(model, lines, columns, terrain.load(sketch, dem))[2]
    return housekeeping.geolocate(
        tile, tables, elevation=round(float(np.nanmean(elevation)), 1), method=method
    )


def add_land_water(tile: xr.Dataset, dem: DemParameters, *, water_mask: Path | None) -> xr.Dataset:
    """Add `land_water` on the VNIR grid, from the user's raster and, where that has no data, from GSHHG."""
    if water_mask is not None:
        lon, lat = tile["corner_longitude"].values, tile["corner_latitude"].values
        if (landmask.from_raster(water_mask, lon, lat) == landmask.UNKNOWN).any():
            text = f"{water_mask.name} does not cover the tile; the built-in map fills the rest."
            tile = warn(tile, text, code="water_mask_incomplete")
    shape = tile.sizes["line"], tile.sizes["column"]
    model, _ = detector_models(tile)["VNIR"]
    arguments = [dask.delayed(value, traverse=False) for value in (model, terrain.source(tile, dem))]
    layer = dask.delayed(_land_water)(*arguments, shape, water_mask and water_mask.absolute())
    attrs = flag_attrs("land and water on a map", ("land", "water"))
    return tile.assign(land_water=(("line", "column"), da.from_delayed(layer, shape, np.uint8), attrs))


def _land_water(
    model: SensorModel, ground: Recipe[terrain.Ground], shape: tuple[int, int], water_mask: Path | None
) -> np.ndarray:
    lon, lat, _ = geolayer(model, np.arange(shape[0]), np.arange(shape[1]), ground.get().terrain)
    layer = np.full(shape, landmask.UNKNOWN, np.uint8)
    if water_mask is not None:
        layer = landmask.from_raster(water_mask, lon, lat)
    if (unknown := layer == landmask.UNKNOWN).any():
        layer[unknown] = landmask.from_shorelines(lon[unknown], lat[unknown])
    return layer
