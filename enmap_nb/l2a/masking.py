"""L2A's masks, computed once for all the steps that follow."""

import dask
import numpy as np
import xarray as xr

from enmap_nb.l2a import layers
from enmap_nb.l2a.atmosphere import ANGLES, COLUMNS
from enmap_nb.l2a.daylight import LOW_SUN, require_daylight
from enmap_nb.l2a.runs import Run
from enmap_nb.model import good_band_index, good_bands, grid_dims
from enmap_nb.records import has_finding, note, warn
from enmap_nb.scene import masks
from enmap_nb.scene.grid import typical
from enmap_nb.scene.masks import spectral_tests
from enmap_nb.sensors import sensor_of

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
        trusted = good_bands(tile) & ~sensor_of(tile).is_bad(tile["wavelength"].values)
        prepared.append(_with_findings(_with_masks(tile.assign_coords(good_band=("band", trusted)))))
    good = np.all([good_bands(tile) for tile in prepared], axis=0)
    return [tile.assign_coords(good_band=("band", good)) for tile in prepared]


def limited(tile: xr.Dataset, *limits: str) -> np.ndarray:
    """Where the masks have one of these `masks.LIMITS`."""
    return (tile["mask_limits"].values & sum(masks.LIMITS[name] for name in limits)) > 0


def _with_masks(tile: xr.Dataset) -> xr.Dataset:
    """Where a band that the estimates need turns out empty, the next one stands in."""
    while True:
        nearest = [good_band_index(tile, wavelength) for wavelength in ESTIMATED_FROM]
        wanted = np.unique([*nearest, *masks.bands_used(tile).values()])
        counts = tile["radiance"].isel(band=wanted).count(grid_dims(tile)).data
        classified = masks.classify(tile, evidence=True)
        counts, found = dask.compute(counts, classified[[*masks.FLAGS, *masks.EVIDENCE]])
        # Each detector by itself: near the end of a datatake, one may see little of what the other does.
        detector = tile["detector"].values[wanted]
        fullest = np.array([counts[detector == own].max() or counts.max() for own in detector])
        good = good_bands(tile).copy()
        good[wanted[counts < fullest / 2]] = False
        if np.array_equal(good, good_bands(tile)):
            return layers.compute(classified.assign(found), map(str, found))
        tile = tile.assign_coords(good_band=("band", good))


def _with_findings(tile: xr.Dataset) -> xr.Dataset:
    """Say what the masks could not tell."""
    if has_finding(tile, masks.NOT_MADE):
        return tile
    used = masks.bands_used(tile)
    if not used.keys() >= set(spectral_tests.NEEDED):
        reason = "Without bands from 480 to 865 nm, thin cloud, cloud shadow and haze are not masked."
        tile = note(tile, reason, code="masks_without_vnir")
    elif "swir1" not in used:
        also = "" if "ice" in used else "snow and "
        reason = f"Without a band near 1640 nm, {also}white ground can pass for cloud."
        tile = note(tile, reason, code="masks_without_swir")
    if pixels := int(limited(tile, "undecided").sum()):
        reason = (
            f"{pixels} pixels lack the bands that tell cloud from snow or bright ground. They are "
            "unclassified, and flagged in mask_limits."
        )
        tile = note(tile, reason, code="pixels_undecided", pixels=pixels)
    return tile
