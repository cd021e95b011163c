"""The tile, and the two images of it, whose registration is judged."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats.products import ProductRef
from enmap_nb.l1c.tiepoints.detectors import overlap_bands
from enmap_nb.l1c.tiepoints.grid import clear_bands
from enmap_nb.model import band_index, cube

LEVELS = ("l1b", "l1c", "l2a")


def first_product(products: Sequence[ProductRef]) -> ProductRef:
    """The first tile of the lowest level that has radiance or reflectance."""
    usable = [product for product in products if product.level in LEVELS]
    if not usable:
        raise ProductError("The input holds no L1B, L1C or L2A product. Process it to L1B first.")
    return min(usable, key=lambda product: (LEVELS.index(product.level), product.tile))


def image_pair(
    tile: xr.Dataset, wavelengths: tuple[float, float] | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """The bands nearest to two wavelengths [nm], or else VNIR and SWIR in their overlap; clear land only."""
    if wavelengths is None:
        bands = cube(overlap_bands(tile))
        if len(np.unique(bands["detector"])) < 2:
            raise ParameterError(
                "The product has one detector only. Name two bands in registration.wavelengths."
            )
        groups = [bands.isel(band=bands["detector"].values == name) for name in ("VNIR", "SWIR")]
    else:
        chosen = [band_index(tile, wavelength) for wavelength in wavelengths]
        if chosen[0] == chosen[1]:
            raise ParameterError("Both of registration.wavelengths are nearest to one band. Name two bands.")
        groups = [cube(clear_bands(tile, [band])) for band in chosen]
    first, second = (
        group.mean("band").rename(
            f"{group['detector'].values[0]} at {group['wavelength'].values.mean():.0f} nm"
        )
        for group in groups
    )
    return first, second
