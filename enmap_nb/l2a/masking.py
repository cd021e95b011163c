"""L2A's masks, computed once for all the steps that follow."""

import dask
import numpy as np
import xarray as xr

from enmap_nb.l2a import layers
from enmap_nb.l2a.atmosphere import ANGLES, COLUMNS
from enmap_nb.l2a.daylight import LOW_SUN, require_daylight
from enmap_nb.l2a.runs import Run
from enmap_nb.model import good_band_index, good_bands, grid_dims
from enmap_nb.records import warn
from enmap_nb.scene import masks
from enmap_nb.scene.grid import typical
from enmap_nb.scene.masks import spectral_tests

ESTIMATED_FROM = (432, 440, 670, 1650, *(at for at, _ in spectral_tests.BANDS.values()))  # nm


def classify(run: Run) -> list[xr.Dataset]:
    """Make the masks of tiles that have elevation and angles, and give them the same good bands."""
    prepared = []
    for tile in run:
        tile = layers.compute(tile, ["elevation", *ANGLES, *COLUMNS])
        zenith = typical(tile, "sun_zenith")
        require_daylight(zenith, tile.attrs.get("source", "The tile"))
        if zenith > LOW_SUN:
            reason = f"The sun is over {LOW_SUN:.0f}° from the zenith, beyond what was validated."
            tile = warn(tile, reason, code="low_sun", sun_zenith=zenith)
        prepared.append(_with_masks(tile))
    good = np.all([good_bands(tile) for tile in prepared], axis=0)
    return [tile.assign_coords(good_band=("band", good)) for tile in prepared]


def _with_masks(tile: xr.Dataset) -> xr.Dataset:
    """Where a band that the estimates need turns out empty, the next one stands in."""
    while True:
        wanted = np.unique([good_band_index(tile, wavelength) for wavelength in ESTIMATED_FROM])
        counts = tile["radiance"].isel(band=wanted).count(grid_dims(tile)).data
        classified = masks.classify(tile, evidence=True)
        counts, found = dask.compute(
            counts, classified[[*masks.FLAGS, *masks.PROBABILITIES, "cirrus_signal"]]
        )
        good = good_bands(tile).copy()
        good[wanted[counts < counts.max() / 2]] = False
        if np.array_equal(good, good_bands(tile)):
            return layers.compute(tile.assign(found), map(str, found))
        tile = tile.assign_coords(good_band=("band", good))
