"""Tiles from whatever a user gives: datasets, arrays, paths, and lists of these."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from enmap_nb import formats, portable, records
from enmap_nb.analysis import layers
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats.envi import cubes
from enmap_nb.formats.export import stores
from enmap_nb.formats.products import LEVELS, ProductRef
from enmap_nb.formats.raster import grids
from enmap_nb.formats.text import parse_time

One = xr.Dataset | xr.DataArray | ProductRef | str | PathLike[str]
Tiles = One | Iterable[One]


def tiles_of(given: Tiles) -> list[xr.Dataset]:
    """Of a path that holds several levels or versions, the highest level and each tile's newest version."""
    found = _gathered(given)
    if not found:
        raise ParameterError("The list of tiles is empty. Give products, or their paths.")
    return [_usual(tile) for tile in found]


def _gathered(given: Any) -> list[xr.Dataset]:
    if isinstance(given, xr.Dataset):
        return [given]
    if isinstance(given, xr.DataArray):
        return [given.to_dataset(name=given.name or "value")]
    if isinstance(given, ProductRef):
        return [given.open()]
    if isinstance(given, str | PathLike):
        return _opened(Path(given).expanduser())
    if isinstance(given, np.ndarray | dict | bytes) or not isinstance(given, Iterable):
        raise ParameterError(f"A {type(given).__name__} is no tile. Give a product, or its path.")
    return [tile for one in given for tile in _gathered(one)]


def _opened(path: Path) -> list[xr.Dataset]:
    if (exported := stores.open_export(path)) is not None:
        return [exported]
    if not (found := formats.find_products(path)):
        raise formats.no_product(path)
    exports = [(ref, held) for ref in found if (held := cubes.exported(ref))]
    # An export beside the products that it was made of would count as one more scene.
    if originals := [ref for ref in found if all(ref is not other for other, _ in exports)]:
        tiles = _newest(originals, path)
        names = ", ".join(ref.path.name for ref, _ in exports)
        text = f"Exports lie among the products, and were left out: {names}."
        return [records.note(tile, text, code="exports_left_out") for tile in tiles] if exports else tiles
    for ref, held in exports:
        if held not in ("reflectance", "radiance"):
            raise ProductError(
                f"{ref.path} holds an exported {held}, which only other programs read. Export it as netCDF."
            )
    return _newest(found, path)


def _newest(found: list[ProductRef], path: Path) -> list[xr.Dataset]:
    level = max((ref.level for ref in found), key=LEVELS.index)
    if level in ("raw", "l0"):
        raise ProductError(f"{path} holds only {level} data. Run 'enmap-nb process' on it first.")
    found = [ref for ref in found if ref.level == level]
    newest = {(ref.datatake, ref.tile): ref.revision for ref in found}
    return [ref.open() for ref in found if ref.revision == newest[ref.datatake, ref.tile]]


def _usual(tile: xr.Dataset) -> xr.Dataset:
    """Dimensions in the order time, band, grid; every band coordinate; cubes in strips."""
    if not tile.data_vars or not all(tile.sizes.values()):
        raise ProductError(f"{layers.name_of(tile)} is empty. Check how it was selected.")
    if any("source" in variable.encoding for variable in tile.data_vars.variables.values()):
        tile = portable.restore(tile)
    small = {name: one for name, one in tile.coords.variables.items() if one.chunks and one.ndim < 2}
    tile = tile.assign_coords({name: one.compute() for name, one in small.items()})
    if "wavelength" in tile.dims:
        numbers = tile.coords.get("band", ("wavelength", np.arange(1, tile.sizes["wavelength"] + 1)))
        tile = tile.assign_coords(band=numbers).swap_dims(wavelength="band")
        tile = tile.drop_indexes("wavelength", errors="ignore")
    if "band" in tile.dims and layers.has_wavelengths(tile):
        centres = tile["wavelength"].values
        if "fwhm" not in tile.coords or not np.isfinite(tile["fwhm"].values).all():
            tile = tile.assign_coords(fwhm=("band", grids.widths_from_spacing(centres), {"units": "nm"}))
        if "detector" not in tile.coords:
            tile = tile.assign_coords(detector=("band", grids.guess_detector(centres)))
    grid = layers.pixel_dims(tile)
    ordered = {}
    for name in layers.per_pixel(tile):
        variable = tile.variables[name]
        dims = sorted((dim for dim in variable.dims if dim not in grid), key=lambda dim: dim != "time")
        ordered[name] = variable.transpose(*dims, *grid)
    return layers.in_strips(tile.assign(ordered))


def time_of(tile: xr.Dataset) -> np.datetime64:
    """When a tile of one date was taken, in UTC; NaT if it does not say."""
    if "time" in tile.coords and not tile["time"].ndim:
        return tile["time"].values.astype("datetime64[ns]").flat[0]
    try:
        return parse_time(str(tile.attrs["start_time"])).astype("datetime64[ns]")
    except (KeyError, ValueError):
        return np.datetime64("NaT", "ns")


def each_date(tile: xr.Dataset) -> list[xr.Dataset]:
    """The dates of a stack, or the tile itself."""
    return [tile.isel(time=at) for at in range(tile.sizes["time"])] if "time" in tile.dims else [tile]
