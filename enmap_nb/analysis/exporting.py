"""Any result as one file for other programs."""

from os import PathLike
from pathlib import Path
from typing import Literal

import pandas as pd

from enmap_nb.analysis import combining, inputs, layers
from enmap_nb.analysis.inputs import Tiles
from enmap_nb.errors import ParameterError
from enmap_nb.formats import export as files
from enmap_nb.formats.export import rasters, stores, tables


def export(
    tile: Tiles | pd.DataFrame,
    path: str | PathLike[str],
    format: str | None = None,
    *,
    variable: str | None = None,
    dtype: Literal["int16", "float32"] | None = None,
    replace: bool = False,
) -> Path:
    """Compute a result and write it as one file, which appears whole or not at all. Returns its path.

    tile : a product, a mosaic, a stack, an index, or paths; or the table that `extract` gave
    format : by default from the name: geotiff (.tif), cog (.cog.tif), envi (.bsq, .img, .dat, .hdr), netcdf
        (.nc), zarr (.zarr); for tables csv and parquet
    variable : netCDF and Zarr hold all variables. GeoTIFF and ENVI hold the main one or this one, such as
        `reflectance_uncertainty` or `cloud`; a stack's dates follow each other as bands.
    dtype : of GeoTIFF and ENVI. Reflectance is int16 in steps of 0.0001 by default, and all else float32.
    replace : whether an existing file may be replaced
    """
    path = Path(path).expanduser()
    is_table = isinstance(tile, pd.DataFrame)
    kind = files.format_of(path, format, is_table=is_table)
    if dtype not in (None, "int16", "float32") or (dtype == "int16" and kind not in rasters.FORMATS):
        raise ParameterError(f"dtype = {dtype!r}: give int16 (GeoTIFF and ENVI only) or float32.")
    if is_table:
        with files.staged([path], replace=replace) as folder:
            tables.write(tile, folder / path.name, kind)
        return path
    one = combining.as_one(tile)
    name = layers.quantity(one, variable)
    if kind in stores.FORMATS:
        if variable:
            one = one[[key for key in (name, f"{name}_uncertainty") if key in one]].assign_attrs(
                {layers.QUANTITY: name}
            )
        with files.staged([path], replace=replace) as folder:
            stores.write(one, folder / path.name, kind)
        return path
    if len(dims := layers.pixel_dims(one)) != 2 or one[name].dims[-2:] != dims:
        raise ParameterError(f"{name} is no image, which the format {kind} needs. Export it as netCDF (.nc).")
    paths = rasters.paths(path, kind)
    times = [inputs.time_of(date) for date in inputs.each_date(one)]
    with files.staged(paths, replace=replace) as folder:
        rasters.write(one, name, folder / paths[0].name, kind, dtype, times)
    return paths[0]
