"""Spectra without a grid: `(band)` or `(band, point)`. Steps see them as an image of one line."""

import numpy as np
import xarray as xr

POINT = "point"
_PLACES = ("x", "y", "line", "column", POINT)


def as_image(tile: xr.Dataset) -> xr.Dataset:
    """A spectrum or a list of them as one line of columns; an image stays as it is."""
    if not is_list(tile):
        return tile
    tile = tile.drop_vars([*_PLACES, "spatial_ref"], errors="ignore")
    per_point = {
        name: layer if POINT in layer.dims else layer.expand_dims(POINT, -1)
        for name, layer in tile.data_vars.items()
        if POINT in layer.dims or (POINT not in tile.dims and _is_per_pixel(layer))
    }
    layers = {
        name: layer.rename({POINT: "column"}).expand_dims("line").transpose(..., "line", "column").variable
        for name, layer in per_point.items()
    }
    image = tile.drop_vars(layers)
    image = image.rename({POINT: "column"}) if POINT in image.dims else image
    return image.assign(layers).assign_coords(line=[0], column=np.arange(tile.sizes.get(POINT, 1)))


def shaped_like(result: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """The way back from `as_image(given)`."""
    if not is_list(given):
        return result
    listed = result.isel(line=0).drop_vars(["line", "column"]).rename(column=POINT)
    if POINT not in given.dims:
        listed = listed.isel({POINT: 0})
    return listed.assign_coords({name: given[name].variable for name in _PLACES if name in given.coords})


def is_list(tile: xr.Dataset) -> bool:
    """Whether the tile is one spectrum, or a list of points."""
    cubes = [tile[name] for name in ("radiance", "reflectance") if name in tile]
    return bool(cubes) and set(cubes[0].dims) <= {"band", POINT}


def _is_per_pixel(layer: xr.DataArray) -> bool:
    """Of a single spectrum's variables, those that an image would have for each pixel."""
    cubes = ("radiance", "reflectance", "reflectance_uncertainty", "water_reflectance", "pixel_mask")
    return not layer.dims or layer.name in cubes
