"""Storing a tile, with its quality control."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import xarray as xr

from enmap_nb import __version__, formats, records
from enmap_nb.l2a import product
from enmap_nb.scene import points, quality
from enmap_nb.scene.stage import as_datatake, stages_of


def write_product(
    tile: xr.Dataset | Sequence[xr.Dataset],
    folder: str | PathLike[str],
    format: str = "geotiff",
    *,
    replace: bool = False,
) -> Path:
    """Compute a tile, rate it, and store it in `folder`, which appears whole or not at all.

    tile : radiance or reflectance. The tiles of a list go into the subfolders 001, 002, ... by their numbers,
        or by their places in the list if two have the same.
    format : geotiff, cog, bsq, bil, bip, jpeg2000, netcdf or zarr
    replace : whether a product of enmap-nb in that folder may be replaced

    `open_product(folder)` reads it back, with the rating in `attrs["quality"]`. Points become one line.
    """
    if isinstance(tile, list | tuple):
        tiles = as_datatake(tile, "write_product")
        numbers = [one.attrs.get("tile") for one in tiles]
        if None in numbers or len(set(numbers)) < len(tiles):
            numbers = list(range(1, len(tiles) + 1))
        for number, one in zip(numbers, tiles):
            write_product(one, Path(folder) / f"{number:03}", format, replace=replace)
        return Path(folder).expanduser().resolve()
    (whole,) = as_datatake(points.as_image(tile) if isinstance(tile, xr.Dataset) else tile, "write_product")
    if "l2a.invert" in stages_of(whole) and "l2a.finish" not in stages_of(whole):
        (whole,) = product.finish([whole])
    review = None if whole.attrs.get("level") == "L0" else quality.assess
    whole = records.record(whole, software=__version__)
    return formats.write_product(whole, folder, format=format, replace=replace, review=review)
