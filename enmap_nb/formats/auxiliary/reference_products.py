"""An EnMAP product as the reference, so that one date can be matched to another."""

import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import xarray as xr

from enmap_nb import model
from enmap_nb.errors import ProductError
from enmap_nb.formats import layouts, scratch
from enmap_nb.formats.products import ProductRef
from enmap_nb.formats.raster import grids
from enmap_nb.formats.raster.images import open_dataset

_MAIN_FILE = re.compile(r"SPECTRAL_IMAGE|METADATA\.XML$|ENMAP.*\.(NC$|ZARR)")


class Band(NamedTuple):
    """A GeoTIFF of one band in the scratch folder, and the band's centre and width [nm] if they are known."""

    path: Path
    wavelength: float | None
    width: float | None


def find(path: Path, files: Sequence[PurePosixPath]) -> list[ProductRef]:
    """The products at a path, of which `files` are the files."""
    if not any(_MAIN_FILE.search(name.upper()) for file in files for name in file.parts[-2:]):
        return []
    return [product for product in layouts.find_products(path) if product.level in ("l1b", "l1c", "l2a")]


def bands_near(products: Sequence[ProductRef], wavelength: float) -> list[Band]:
    """Of each tile's highest level, the good band nearest to a wavelength [nm], without its clouds."""
    highest = {(one.datatake, one.tile): one for one in sorted(products, key=lambda one: one.level)}
    return [_band_near(product, wavelength) for product in highest.values()]


def _band_near(product: ProductRef, wavelength: float) -> Band:
    tile = product.open()
    if grids.georeference(tile)[1] is None:
        raise ProductError(f"{product} has no map coordinates. Give an L1C or L2A product as the reference.")
    known = bool(np.isfinite(tile["wavelength"].values).all())
    # Without its XML, DLR's cube has no wavelengths; red lies a fifth into it.
    index = model.good_band_index(tile, wavelength) if known else tile.sizes["band"] // 5
    name = re.sub(r"(?i)(-(METADATA|SPECTRAL_IMAGE\w*))?\.\w+$", "", product.files[0].name) + ".tif"
    key = ("reference", [file.identity for file in product.files], index)
    folder = scratch.cached(key, lambda folder: _write(tile, index, folder / name))
    centre, width = (float(tile[name][index]) if known else None for name in ("wavelength", "fwhm"))
    return Band(folder / name, centre, width)


def _write(tile: xr.Dataset, index: int, path: Path) -> None:
    band = model.cube(tile)[index]
    for flag in ("cloud", "cloud_shadow"):
        band = band.where(tile[flag] != 1) if flag in tile else band
    transform, crs = grids.georeference(tile)
    grid = {"height": band.shape[0], "width": band.shape[1], "transform": transform, "crs": crs}
    with open_dataset(path, "w", driver="GTiff", count=1, dtype="float32", nodata=np.nan, **grid) as target:
        target.write(band.values.astype(np.float32), 1)
