"""Tie points between an orthoimage and a reference image, or the shaded DEM if there is none."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from enmap_nb.formats.auxiliary.reference import Reference, read_onto
from enmap_nb.l1c.tiepoints.grid import MatchingGrid, clear_bands, clear_pixels
from enmap_nb.matching.matches import Matches
from enmap_nb.matching.shading import shaded_relief

# Offered to the mix when the reference's colour is unknown, or when it is a shaded DEM.
ANY_COLOUR_NM = (490.0, 560.0, 665.0, 840.0)
MASK_BAND_NM = 665.0

ROUGH_SEARCH_M = 1500.0  # three times the specified pointing accuracy
FINE_SEARCH = 6  # pixels
# SIFT finds any likeness. Beyond these limits it is not a pointing error, but a wrongly placed reference.
SIFT_SEARCH_M = 4000.0
SIFT_DEFORMATION = 0.1

MIN_PIXELS = 2500
MIN_RELIEF = 0.01  # standard deviation of the cosine of incidence


def matching_image(tile: xr.Dataset, references: Sequence[Reference]) -> xr.Dataset:
    """The tile's bands nearest to the reference's, in memory, with NaN at cloud, shadow and water."""
    wavelength = tile["wavelength"].values
    vnir = np.flatnonzero(tile["detector"].values == "VNIR")
    swir = np.setdiff1d(np.arange(len(wavelength)), vnir)

    def nearest(targets: Sequence[float], bands: np.ndarray) -> list[int]:
        return [bands[np.abs(wavelength[bands] - target).argmin()] for target in targets if len(bands)]

    passbands = {(reference.wavelength, reference.width) for reference in references}
    centre, width = passbands.pop() if len(passbands) == 1 else (None, None)
    if centre is None or width is None:
        chosen = nearest(ANY_COLOUR_NM, vnir if len(vnir) else swir)
    elif len(swir) and (centre > 1000 or not len(vnir)):
        # The masks lie on the VNIR grid, so a VNIR band carries them to the map.
        chosen = nearest([MASK_BAND_NM], vnir) + nearest([centre - width / 3, centre + width / 3], swir)
    else:
        chosen = nearest([centre - width / 3, centre, centre + width / 3], vnir)
    return clear_bands(tile, chosen)


def find(ortho: xr.Dataset, references: Sequence[Reference], *, rough: bool = False) -> xr.Dataset:
    """Where features of an orthorectified `matching_image` show, and where they truly are.

    A rough search reaches far and falls back on SIFT. The fine one expects an image that is nearly right.
    Without references, `ortho` needs `elevation`, `sun_zenith` and `sun_azimuth`.
    Returns the points of `MatchingGrid.points`; if there are none, the attribute `reason` says why.
    """
    grid = MatchingGrid.of(ortho, margin_m=ROUGH_SEARCH_M if rough else 0.0)
    method = "correlation" if references else "shaded DEM"
    detector = ortho["detector"].values
    bands = grid.pad(clear_pixels(ortho)[detector == ("SWIR" if "SWIR" in detector else "VNIR")])
    clear = np.isfinite(bands).all(axis=0)
    if clear.sum() < MIN_PIXELS:
        return grid.no_points(method, "too little clear land is seen; the rest is cloud, water or no data")

    target, used = reference_image(ortho, references, grid)
    shared = clear & np.isfinite(target)
    if shared.sum() < MIN_PIXELS:
        what = f"the reference {_names(references)}" if references else "the DEM"
        return grid.no_points(method, f"{what} does not cover the scene's clear land")
    if not references and target[shared].std() < MIN_RELIEF:
        return grid.no_points(method, "there is no reference image, and the terrain is too flat to match")

    coarseness = max((reference.pixel_size for reference in used), default=0.0) / grid.pixel_size
    matches, by_sift = _match(target, bands, grid.pixel_size, coarseness, rough=rough, sift=bool(references))
    if not len(matches):
        what = f"the reference {_names(used)}" if references else "the shaded DEM"
        return grid.no_points(method, f"nothing in {what} matches the scene better than chance")
    return grid.points(matches, "sift" if by_sift else method)


def reference_image(
    ortho: xr.Dataset, references: Sequence[Reference], grid: MatchingGrid
) -> tuple[np.ndarray, list[Reference]]:
    """What `ortho` is matched with, on `grid`, and the references that it is made of."""
    if references:
        return read_onto(references, grid.crs, grid.transform, grid.shape)
    zenith = float(ortho["sun_zenith"].mean())
    azimuth = np.angle(complex(np.exp(1j * np.radians(ortho["sun_azimuth"][::8, ::8])).mean()), deg=True)
    shaded = shaded_relief(ortho["elevation"].values, grid.spacing, zenith, azimuth - grid.top_azimuth)
    return grid.pad(shaded), []


def _match(
    target: np.ndarray, bands: np.ndarray, pixel_size: float, coarseness: float, *, rough: bool, sift: bool
) -> tuple[Matches, bool]:
    """The matches, and whether it took SIFT to find them."""
    from enmap_nb.matching import features, pyramid  # they load OpenCV
    from enmap_nb.matching.bands import best_mix

    search = round(ROUGH_SEARCH_M / pixel_size) if rough else FINE_SEARCH
    smoothing = 0.7 * float(np.clip(coarseness, 1, 4))
    mix = best_mix(target, bands, search)
    matches = pyramid.match(target, mix, search=search, points=250 if rough else 900, smoothing=smoothing)
    if len(matches) or not (rough and sift):
        return matches, False

    matches = features.match(target, bands.mean(axis=0), points=250, smoothing=smoothing)
    if len(matches):
        design = np.column_stack([matches.reference, np.ones(len(matches))])
        deformation = np.abs(np.linalg.lstsq(design, matches.shift)[0][:2]).max()
        distance = np.linalg.norm(np.median(matches.shift, axis=0)) * pixel_size
        if deformation > SIFT_DEFORMATION or distance > SIFT_SEARCH_M:
            return Matches.none(), True
    return matches, True


def _names(references: Sequence[Reference]) -> str:
    return references[0].name + (f" (and {len(references) - 1} more)" if len(references) > 1 else "")
