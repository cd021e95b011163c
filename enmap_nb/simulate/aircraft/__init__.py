"""An aircraft in rough air, and what its cameras see of a patterned ground."""

import numpy as np
from pyproj import Geod
from scipy import ndimage
from scipy.interpolate import CubicSpline

from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.formats.sensors.hyspex import LookAngles, Navigation
from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.lattice import Lattice
from enmap_nb.geometry.terrain import Terrain

# Standard deviation [degree, or m of height] and time scale [s] of a light aircraft's motion.
ROUGHNESS = {"roll": (2.5, 0.7), "pitch": (1.0, 0.7), "heading": (1.5, 1.5), "height": (3.0, 2.0)}
STRIP_LINES = 256
COLUMN_STEP = 8  # rays are traced at every so many samples across the track, and interpolated between


def rough_track(
    random: np.random.Generator,
    start: tuple[float, float, float],
    course: float,
    speed: float,
    seconds: np.ndarray,
) -> Navigation:
    """A straight course [degree] at `speed` [m/s] from `start`, a longitude, latitude and height."""
    knots = np.arange(seconds.min() - 1, seconds.max() + 1, 0.05)
    motion = {}
    for name, (spread, scale) in ROUGHNESS.items():
        noise = ndimage.gaussian_filter1d(random.standard_normal(len(knots)), scale / 0.05, mode="wrap")
        motion[name] = CubicSpline(knots, spread * (noise - noise.mean()) / noise.std())(seconds)
    lon, lat, azimuth = (np.full(len(seconds), value) for value in (start[0], start[1], course))
    longitude, latitude, _ = Geod(ellps="WGS84").fwd(lon, lat, azimuth, speed * seconds)
    return Navigation(
        longitude,
        latitude,
        start[2] + motion["height"],
        motion["roll"],
        motion["pitch"],
        course + motion["heading"],
    )


def look_angles(pixels: int, field_of_view: float) -> LookAngles:
    """An ideal lens with a straight slit; `field_of_view` in degrees."""
    across = np.arctan(np.tan(np.radians(field_of_view / 2)) * (1 - (2 * np.arange(pixels) + 1) / pixels))
    return LookAngles(across, np.zeros(pixels))


def scan(
    sensor: AirborneSensor, terrain: Terrain, grid: MapGrid, layers: np.ndarray, samples: tuple[int, int]
) -> np.ndarray:
    """Each pixel's mean of the ground's `layers` (layer, row, column) on `grid`; NaN beyond them.

    samples : rays for each pixel along and across the track
    """
    lines, pixels = sensor.shape
    splines = [ndimage.spline_filter(layer, 2, output=np.float32) for layer in layers]
    columns = (np.arange(-(-(pixels * samples[1] - 1) // COLUMN_STEP) * COLUMN_STEP + 1) + 0.5) / samples[
        1
    ] - 0.5
    image = np.empty((len(layers), lines, pixels), np.float32)
    for top in range(0, lines, STRIP_LINES):
        count = min(STRIP_LINES, lines - top)
        rows = top + (np.arange(count * samples[0]) + 0.5) / samples[0] - 0.5
        x, y, _ = geolayer(sensor.model, rows, columns[::COLUMN_STEP], terrain, grid.projection)
        lattice = Lattice((len(rows), len(columns)), (1, COLUMN_STEP))
        cells = lattice.spread(np.array(grid.to_pixel(x, y)))[..., : pixels * samples[1]]
        for spline, seen in zip(splines, image):
            rays = ndimage.map_coordinates(spline, cells, order=2, prefilter=False, cval=np.nan)
            seen[top : top + count] = rays.reshape(count, samples[0], pixels, samples[1]).mean(axis=(1, 3))
    return image
