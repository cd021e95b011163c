"""Level the response of the pixels of each band.

Responses are relative to the band and have no unit. They are assumed not to depend on the signal or the
scene's spectrum.

Palubinskas et al. (2017), Image products from a new German hyperspectral mission EnMAP, ASPRS IGTF.
"""

import numpy as np
import xarray as xr

from enmap_nb.instrument.tables import odd_even_response
from enmap_nb.l1b.blocks import scale


def level_odd_even(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Divide by the response of the read-out chain that serves the column."""
    return scale(tile, 1 / odd_even_response(tables))


def level_pixels(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Divide by each pixel's relative response. Defective pixels have none, and are left alone."""
    return scale(tile, 1 / np.where(tables["defects"].values, 1, tables["non_uniformity"].values))
