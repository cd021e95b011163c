"""The ground's surface, and where lines of sight meet it."""

from functools import cached_property
from typing import Any

import numba
import numpy as np
from affine import Affine
from numpy.typing import ArrayLike

from enmap_nb.geometry import geoid
from enmap_nb.geometry.earth import Pair
from enmap_nb.geometry.lattice import sample
from enmap_nb.geometry.projection import WGS84, Projection


class Terrain:
    """Elevations above sea level [m], without voids, on a grid in any CRS. The edges continue outward.

    `transform` is the raster's usual one, from the corners of pixels to map coordinates.
    """

    def __init__(self, elevation: ArrayLike, transform: Affine, crs: Any) -> None:
        self.elevation = np.ascontiguousarray(elevation, np.float32)
        self.transform = transform
        rows, columns = self.elevation.shape
        self.projection = Projection.around(crs, *apply(transform, columns / 2, rows / 2))

    @classmethod
    def flat(cls, elevation: float) -> "Terrain":
        """Level ground everywhere."""
        return cls(np.full((2, 2), elevation), Affine(180, 0, -180, 0, -90, 90), WGS84)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Lowest and highest elevation."""
        return float(self.elevation.min()), float(self.elevation.max())

    @cached_property
    def _steepest(self) -> float:
        """The largest difference between neighbouring cells."""
        return max(float(np.abs(np.diff(self.elevation, axis=axis)).max(initial=0)) for axis in (0, 1))

    @property
    def levels(self) -> np.ndarray:
        """Three evenly spaced elevations that enclose the ground, from the top down."""
        return np.linspace(self.limits[1] + 1, self.limits[0] - 1, 3)

    def to_cell(self, lon: ArrayLike, lat: ArrayLike) -> Pair:
        """Row and column in the grid, as zero-based centres."""
        column, row = apply(~self.transform, *self.projection.forward(lon, lat))
        return row - 0.5, column - 0.5

    def elevation_at(self, lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
        """Elevation above sea level [m]."""
        return sample(self.elevation, *self.to_cell(lon, lat))

    def height_at(self, lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
        """Height above the ellipsoid [m]."""
        return self.elevation_at(lon, lat) + geoid.undulation(lon, lat)

    def intersect(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """How far down, from 0 to 1 of the span of `levels`, each ray first meets the ground.

        `rows` and `columns`, (3, ...), are the cells that the rays pass at the three `levels`. A ray is
        followed from above until it is under ground, and the crossing is refined by regula falsi. Unlike
        the usual iteration of heights, this converges on slopes of any steepness.
        """
        top, _, bottom = self.levels
        rays = [np.ascontiguousarray(parabola(cells).reshape(3, -1), np.float32) for cells in (rows, columns)]
        return _descend(self.elevation, *rays, top, bottom, self._steepest).reshape(rows.shape[1:])


def apply(transform: Affine, x: Any, y: Any) -> tuple[Any, Any]:
    """An affine transform of numbers or arrays."""
    return transform.a * x + transform.b * y + transform.c, transform.d * x + transform.e * y + transform.f


def parabola(values: np.ndarray) -> np.ndarray:
    """Coefficients, by rising power, of the parabola through three values at 0, 0.5 and 1."""
    first, middle, last = values
    return np.stack([first, 4 * middle - 3 * first - last, 2 * (first + last) - 4 * middle])


def along_ray(values: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """What has `values` at a terrain's three levels, at the depth that `Terrain.intersect` found."""
    constant, linear, square = parabola(values)
    return constant + depth * (linear + depth * square)


@numba.njit(cache=True, nogil=True)
def _clearance(elevation, rows, columns, ray, depth, top, bottom):  # type: ignore[no-untyped-def]
    row = rows[0, ray] + depth * (rows[1, ray] + depth * rows[2, ray])
    column = columns[0, ray] + depth * (columns[1, ray] + depth * columns[2, ray])
    row = min(max(row, 0.0), elevation.shape[0] - 1.0)
    column = min(max(column, 0.0), elevation.shape[1] - 1.0)
    i, j = int(row), int(column)
    below, right = min(i + 1, elevation.shape[0] - 1), min(j + 1, elevation.shape[1] - 1)
    upper = elevation[i, j] + (column - j) * (elevation[i, right] - elevation[i, j])
    lower = elevation[below, j] + (column - j) * (elevation[below, right] - elevation[below, j])
    return top + depth * (bottom - top) - (upper + (row - i) * (lower - upper))


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _to_next_line(cells, ray, depth):  # type: ignore[no-untyped-def]
    position = cells[0, ray] + depth * (cells[1, ray] + depth * cells[2, ray])
    speed = cells[1, ray] + 2 * depth * cells[2, ray]
    ahead = position if speed > 0 else -position
    return (np.floor(ahead + 1e-3) + 1 - ahead) / abs(speed)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _descend(elevation, rows, columns, top, bottom, steepest):  # type: ignore[no-untyped-def]
    depths = np.full(rows.shape[1], np.nan)
    for ray in range(rows.shape[1]):
        cells = abs(rows[1, ray]) + abs(columns[1, ray]) + 2 * (abs(rows[2, ray]) + abs(columns[2, ray]))
        if not np.isfinite(cells):
            continue
        fastest_closing = top - bottom + cells * steepest
        above = under = 0.0
        gap_above = gap_under = _clearance(elevation, rows, columns, ray, 0.0, top, bottom)
        while gap_under > 0:
            above, gap_above = under, gap_under
            # Ridges lie on the lines of the grid: a step ends on the next one, unless a longer step is safe.
            to_line = min(_to_next_line(rows, ray, above), _to_next_line(columns, ray, above))
            under = min(1.0, above + max(to_line, gap_above / fastest_closing, 1e-5))
            gap_under = _clearance(elevation, rows, columns, ray, under, top, bottom)
        depth = under
        for _ in range(30):
            depth = above + (under - above) * gap_above / (gap_above - gap_under)
            gap = _clearance(elevation, rows, columns, ray, depth, top, bottom)
            if abs(gap) < 0.005:
                break
            if gap > 0:
                above, gap_above = depth, gap
            else:
                under, gap_under = depth, gap
        depths[ray] = depth
    return depths
