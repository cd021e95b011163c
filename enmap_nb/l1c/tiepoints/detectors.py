"""Tie points between VNIR and SWIR, in the wavelengths that both detectors record."""

import numpy as np
import xarray as xr

from enmap_nb.l1c.tiepoints.grid import MatchingGrid, clear_bands, clear_pixels

PAIRS = 3
SEARCH = 4  # pixels
# The detectors sample the ground out of phase, and their aliased detail would bias the match.
SMOOTHING = 1.5  # pixels
METHOD = "correlation"


def overlap_bands(tile: xr.Dataset) -> xr.Dataset:
    """A few pairs of bands of like wavelength, in memory, with NaN at cloud, shadow and water.

    Clouds would mislead: the detectors look in different directions, so a cloud's height displaces it.
    If the detectors do not overlap, their nearest bands are taken.
    """
    wavelength = tile["wavelength"].values
    vnir, swir = (np.flatnonzero(tile["detector"].values == name) for name in ("VNIR", "SWIR"))
    if not len(vnir) or not len(swir):
        return clear_bands(tile, [0])
    low, high = wavelength[swir].min(), wavelength[vnir].max()
    # A detector's outermost bands are its noisiest.
    targets = np.linspace(low, high, PAIRS + 2)[1:-1]
    in_swir = swir[np.abs(wavelength[swir] - targets[:, None]).argmin(axis=1)]
    in_vnir = vnir[np.abs(wavelength[vnir] - wavelength[in_swir, None]).argmin(axis=1)]
    return clear_bands(tile, [*in_vnir, *in_swir])


def offsets(ortho: xr.Dataset) -> xr.Dataset:
    """Where features of orthorectified `overlap_bands` show in SWIR (`x`, `y`) and VNIR (`x_ref`, `y_ref`).

    Returns the points of `MatchingGrid.points`; if there are none, the attribute `reason` says why.
    """
    from enmap_nb.matching import pyramid  # it loads OpenCV

    grid = MatchingGrid.of(ortho)
    is_vnir = ortho["detector"].values == "VNIR"
    if is_vnir.all() or not is_vnir.any():
        return grid.no_points(METHOD, "the product has the bands of one detector only")
    values = clear_pixels(ortho)
    vnir, swir = values[is_vnir].mean(axis=0), values[~is_vnir].mean(axis=0)
    matches = pyramid.match(vnir, swir, search=SEARCH, points=300, smoothing=SMOOTHING)
    if not len(matches):
        return grid.no_points(METHOD, "VNIR and SWIR show too little clear land with texture")
    return grid.points(matches, METHOD)
