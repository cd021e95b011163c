"""The SWIR camera's boresight, with the VNIR camera as its control (Schwind, Schneider and Müller 2014)."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from enmap_nb.airborne import fitting
from enmap_nb.airborne.boresight import Boresight
from enmap_nb.airborne.flight import Scan
from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.airborne.sightings import Sightings
from enmap_nb.errors import ProcessingError
from enmap_nb.geometry import earth
from enmap_nb.geometry.resample import Plan
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.matching.matches import Matches

MIN_INLIERS = 20
MIN_INLIER_SHARE = 0.05
BANDS_AVERAGED = 3


def like_bands(vnir: Scan, swir: Scan) -> tuple[np.ndarray, np.ndarray]:
    """Each camera's image, averaged over its bands nearest to the middle of the spectral overlap."""
    middle = float(vnir.cube["wavelength"].max() + swir.cube["wavelength"].min()) / 2

    def image(scan: Scan) -> np.ndarray:
        nearest = np.sort(np.abs(scan.cube["wavelength"].values - middle).argsort()[:BANDS_AVERAGED])
        return scan.cube["radiance"].isel(band=nearest).mean("band").values

    return image(vnir), image(swir)


def find_matches(
    vnir: AirborneSensor, swir: AirborneSensor, images: tuple[np.ndarray, np.ndarray]
) -> Matches:
    """BRISK matches of `like_bands`: `reference` is (line, pixel) in VNIR and `moving` in SWIR.

    SWIR is first scaled to VNIR's look angles and lines, and VNIR is blurred to SWIR's resolution.
    """
    from enmap_nb.matching import brisk  # it loads OpenCV

    way = vnir.position[-1] - vnir.position[0]
    flown = [np.maximum.accumulate((sensor.position - vnir.position[0]) @ way) for sensor in (vnir, swir)]
    lines = _index_in(flown[1], flown[0])
    columns = _index_in(swir.look_angles.across, vnir.look_angles.across)
    if min(np.isfinite(lines).sum(), np.isfinite(columns).sum()) < 64:
        raise ProcessingError(
            "The VNIR and SWIR cameras did not see the same ground. Give the files of one line."
        )
    scaled = Plan(*np.meshgrid(lines, columns, indexing="ij")).apply(images[1][None], "cubic")[0]
    enlargement = np.array([1 / abs(np.nanmedian(np.diff(index))) for index in (lines, columns)])
    blurred = ndimage.gaussian_filter(images[0], 0.4 * np.sqrt(np.maximum(enlargement**2 - 1, 0)))
    blurred[np.isnan(scaled)] = np.nan
    matches = brisk.match(blurred, scaled)
    in_swir = [
        np.interp(matches.moving[:, axis], np.arange(len(index)), index)
        for axis, index in enumerate((lines, columns))
    ]
    matches = replace(matches, moving=np.column_stack(in_swir))
    return matches[np.isfinite(matches.moving).all(axis=1)]


def _index_in(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fractional positions in a rising or falling table; NaN beyond it."""
    sign = np.sign(table[-1] - table[0])
    return np.interp(sign * values, sign * table, np.arange(len(table)), left=np.nan, right=np.nan)


def sightings_on(ground: Terrain, vnir: AirborneSensor, swir: AirborneSensor, matches: Matches) -> Sightings:
    """The matches as SWIR's control points. Each VNIR ray meets the DEM once, here, and never again."""
    line, pixel = matches.reference.T
    points = earth.to_cartesian(*vnir.model.to_terrain(line, pixel, ground))
    return Sightings.of(swir, matches.moving, np.nan_to_num(points))


def swir_boresight(
    vnir: AirborneSensor,
    swir: AirborneSensor,
    matches: Matches,
    ground: Terrain,
    *,
    method: str,
    threshold: float,
) -> Boresight:
    """The angles that bring SWIR onto VNIR. `method` is `ransac` or `estimate`; `threshold` is in metres.

    Roll, pitch and heading offsets are in degrees. Assumes that both cameras sit rigidly at one place, and
    that their navigation is on one clock.

    Schwind, Schneider and Müller (2014), ISPRS Archives XL-1, doi:10.5194/isprsarchives-XL-1-371-2014.
    """
    require_support(len(matches), len(matches))
    sightings = sightings_on(ground, vnir, swir, matches)
    fit = (
        fitting.estimate(sightings, threshold)
        if method == "estimate"
        else fitting.ransac(sightings, threshold)
    )
    require_support(int(fit.inliers.sum()), len(matches))
    return Boresight.of(fit, sightings, fit.sigma)


def require_support(inliers: int, matches: int) -> None:
    """Refuse a boresight that so few matches agree with that chance may have made it."""
    if inliers < max(MIN_INLIERS, MIN_INLIER_SHARE * matches):
        raise ProcessingError(
            f"Only {inliers} of {matches} matches between VNIR and SWIR fit one boresight. Check that the "
            "cubes are of one line and show texture, and that convention and sensor models are right."
        )
