"""Without a DEM: the mean height of the ground, from the matches between the cameras."""

from dataclasses import dataclass

import numpy as np

from enmap_nb.airborne import fitting
from enmap_nb.airborne.coregistration import require_support
from enmap_nb.airborne.flight import Ground
from enmap_nb.airborne.mapping import orthoimages
from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.airborne.sightings import Sightings
from enmap_nb.errors import ProcessingError
from enmap_nb.geometry import earth, geoid
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.matching.matches import Matches
from enmap_nb.records import Finding

UNCERTAIN_HEIGHT = 0.03  # of the flying height, one sigma
SHARP_POINTS, SHARP_WINDOW = 5000, 15


@dataclass(frozen=True)
class Level:
    """The ground's mean height above the ellipsoid and its uncertainty [m], with the angles [degree]."""

    height: float
    sigma: float
    angles: np.ndarray


def mean_level(vnir: AirborneSensor, swir: AirborneSensor, matches: Matches, *, threshold: float) -> Level:
    """Fit the height of level ground along with the angles.

    One camera sees a point a moment after the other. As the aircraft pitches, that delay and the angle
    between the two rays change together, and their ratio is the flying height.

    `threshold` is in metres. Assumes relief that is small against the flying height.

    Schwind, Schneider and Müller (2014), ISPRS Archives XL-1, doi:10.5194/isprsarchives-XL-1-371-2014.
    """
    require_support(len(matches), len(matches))
    lowest = vnir.navigation.height.min()
    start = float(np.clip(0.0, lowest - 2000, lowest - 200))
    line, pixel = matches.reference.T
    low, high = (
        earth.to_cartesian(*vnir.model.to_ground(line, pixel, height), height)
        for height in (start, start + 100)
    )
    here, next_line, next_pixel = (
        Sightings.of(swir, matches.moving + step, low, (high - low) / 100)
        for step in ((0, 0), (1, 0), (0, -1))
    )

    def in_pixels(unknowns: np.ndarray) -> np.ndarray:
        # In metres, errors of matching would shrink as the ground rises, and so draw the fit upward.
        miss = here.residuals(unknowns)
        per_line, per_pixel = (other.residuals(unknowns) - miss for other in (next_line, next_pixel))
        return _whitened(miss, per_line, per_pixel)

    # Two matches say little of the height, so the hypotheses are of the angles alone.
    rough = fitting.ransac(here, threshold)
    require_support(int(rough.inliers.sum()), len(matches))
    fit = fitting.refit(here, np.append(rough.unknowns, 0.0), threshold, residuals=in_pixels)
    ran_away = fit.inliers.sum() < rough.inliers.sum() / 2
    return Level(
        start + float(fit.unknowns[3]), np.inf if ran_away else float(fit.sigma[3]), fit.unknowns[:3]
    )


def _whitened(miss: np.ndarray, per_line: np.ndarray, per_pixel: np.ndarray) -> np.ndarray:
    """Residuals divided by the Cholesky factor of the covariance that a pixel's error in the image gives."""
    floor = 0.01 * (per_pixel**2).sum(axis=0)  # where pitching halts the scan, a line spans no ground
    north, east = per_line**2 + per_pixel**2 + floor
    mixed = per_line.prod(axis=0) + per_pixel.prod(axis=0)
    slope = mixed / north
    return np.array([miss[0] / np.sqrt(north), (miss[1] - slope * miss[0]) / np.sqrt(east - slope * mixed)])


def estimated_ground(
    vnir: AirborneSensor,
    swir: AirborneSensor,
    matches: Matches,
    images: tuple[np.ndarray, np.ndarray],
    *,
    threshold: float,
) -> Ground:
    """Level ground at the height of `mean_level`, which is found twice.

    The aircraft's motion distorts the two scans differently, which blurs their matches and biases the height.
    So the `images` are put on the map with the first result and matched again there.
    """
    level = mean_level(vnir, swir, matches, threshold=threshold)
    sharp = _matches_on_map(vnir, swir.with_boresight(level.angles), images, _as_ground(level, vnir).terrain)
    if len(sharp) > 100:
        level = mean_level(vnir, swir, sharp, threshold=threshold)
    return _as_ground(level, vnir)


def _matches_on_map(
    vnir: AirborneSensor, swir: AirborneSensor, images: tuple[np.ndarray, np.ndarray], terrain: Terrain
) -> Matches:
    from enmap_nb.matching import pyramid  # it loads OpenCV

    grid, (first, second) = orthoimages([vnir, swir], images, terrain)
    found = pyramid.match(first, second, points=SHARP_POINTS, window=SHARP_WINDOW)
    pixels = []
    for sensor, cells in ((vnir, found.reference), (swir, found.moving)):
        lon, lat = grid.to_ground(*cells.T)
        pixels.append(np.column_stack(sensor.model.to_image(lon, lat, terrain.height_at(lon, lat))))
    return Matches(pixels[0], pixels[1], found.sigma, found.correlation)


def _as_ground(level: Level, vnir: AirborneSensor) -> Ground:
    track = vnir.navigation
    elevation = level.height - float(geoid.undulation(track.longitude, track.latitude).mean())
    flying = track.height.min() - level.height
    if not (flying > 0 and level.sigma < 10 * UNCERTAIN_HEIGHT * flying and elevation > -1000):
        raise ProcessingError(
            "The matches do not tell the ground's height: the cameras look the same way, or the flight was "
            "too smooth. Give a DEM, or envi.ground_elevation."
        )
    found = f"No DEM: the matches put level ground at {elevation:.0f} m above sea level."
    values = {"elevation": elevation, "sigma": level.sigma}
    finding = Finding("ground_height_estimated", "note", found, values)
    if level.sigma > UNCERTAIN_HEIGHT * flying:
        doubt = f"That is uncertain by {level.sigma:.0f} m, and the map's scale with it. Give a DEM."
        finding = Finding("ground_height_uncertain", "warning", f"{found} {doubt}", values)
    return Ground(Terrain.flat(elevation), [finding])
