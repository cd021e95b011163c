"""Seeded patterns on an endless plane. Each is a function of position, so any window can be drawn alone."""

import numba
import numpy as np
from scipy import fft, special

from enmap_nb.geometry.earth import wrap

EARTH_RADIUS = 6_371_000.0
METRES_PER_DEGREE = EARTH_RADIUS * np.pi / 180

# Standard deviation of a pixel's footprint [m]: a 30 m top hat blurred by the optics.
FOOTPRINT = 13.0


class Plane:
    """Metres east and north of a centre, linear in longitude and latitude [degree]."""

    def __init__(self, longitude: float, latitude: float) -> None:
        self.longitude, self.latitude = longitude, latitude
        self._east_per_degree = METRES_PER_DEGREE * np.cos(np.radians(latitude))

    def metres(self, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        east = wrap(np.subtract(longitude, self.longitude)) * self._east_per_degree
        return east, np.subtract(latitude, self.latitude) * METRES_PER_DEGREE

    def degrees(self, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        longitude = (self.longitude + east / self._east_per_degree + 180) % 360 - 180
        return longitude, self.latitude + north / METRES_PER_DEGREE


def step(
    longitude: np.ndarray, latitude: np.ndarray, east: np.ndarray | float, north: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The place a short way [m] east and north of another, on the WGS 84 ellipsoid."""
    cosine = np.cos(np.radians(latitude, dtype=np.float32))
    return (
        longitude + east / (cosine * (111_694 - 374 * cosine**2)),
        latitude + north / (111_694 - 1120 * cosine**2),
    )


class Noise:
    """A Gaussian random field of unit variance with detail from `finest` to `coarsest` [m]."""

    SIZE = 384

    def __init__(self, random: np.random.Generator, finest: float, coarsest: float) -> None:
        self._cell = finest / 5
        frequency = np.hypot(fft.fftfreq(self.SIZE, self._cell)[:, None], fft.rfftfreq(self.SIZE, self._cell))
        amplitude = np.exp(-((frequency * finest) ** 2)) * (1 + (frequency * coarsest) ** 2) ** -0.7
        amplitude[0, 0] = 0
        field = fft.irfft2(amplitude * fft.rfft2(random.standard_normal((self.SIZE, self.SIZE))))
        self._field = np.pad(field / field.std(), (0, 1), mode="wrap").astype(np.float32)

    def __call__(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        return sample_endless(self._field, north / self._cell, east / self._cell, mirrored=False)


def sample_endless(raster: np.ndarray, row: np.ndarray, column: np.ndarray, mirrored: bool) -> np.ndarray:
    """Bilinear values of a float32 raster that repeats, or is mirrored, beyond its outer cells' centres."""
    rows, columns = (np.ascontiguousarray(index, np.float64).ravel() for index in (row, column))
    return _sample_endless(raster, rows, columns, mirrored).reshape(np.shape(row))


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _sample_endless(raster: np.ndarray, rows: np.ndarray, columns: np.ndarray, mirrored: bool) -> np.ndarray:
    height, width = raster.shape[0] - 1, raster.shape[1] - 1
    values = np.empty(rows.size, np.float32)
    for point in range(rows.size):
        y, x = rows[point], columns[point]
        if not np.isfinite(x + y):
            values[point] = np.nan
            continue
        if mirrored:
            y, x = (
                abs(y - 2 * height * np.rint(y / (2 * height))),
                abs(x - 2 * width * np.rint(x / (2 * width))),
            )
        else:
            y, x = y - height * np.floor(y / height), x - width * np.floor(x / width)
        i, j = min(int(y), height - 1), min(int(x), width - 1)
        upper = raster[i, j] + (x - j) * (raster[i, j + 1] - raster[i, j])
        lower = raster[i + 1, j] + (x - j) * (raster[i + 1, j + 1] - raster[i + 1, j])
        values[point] = upper + (y - i) * (lower - upper)
    return values


class Parcels:
    """Rectangular parcels made of square cells, at most `widest` cells wide."""

    SIZE = 128

    def __init__(self, random: np.random.Generator, cell: float, widest: int) -> None:
        self._cell = cell
        self._parcel = np.empty((self.SIZE, self.SIZE), np.intp)
        self.count = 0
        draws = iter(random.random(4 * self.SIZE**2).tolist())
        pending = [self._parcel]
        while pending:
            plot = pending.pop()
            plot = plot if plot.shape[0] >= plot.shape[1] else plot.T
            if len(plot) <= 2 + int(next(draws) * (widest - 1)):
                plot[...] = self.count
                self.count += 1
            else:
                cut = 1 + int(next(draws) * (len(plot) - 1))
                pending += plot[:cut], plot[cut:]

    def __call__(self, mixtures: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Fractions (..., material) at positions [m], given each parcel's `mixtures` (parcel, material)."""
        fractions = np.zeros((*u.shape, mixtures.shape[1]), np.float32)
        columns = self._neighbours(v)
        for row, row_weight in self._neighbours(u):
            for column, column_weight in columns:
                fractions += (row_weight * column_weight)[..., None] * mixtures.take(
                    self._parcel[row, column], axis=0
                )
        return fractions

    def _neighbours(self, position: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The cells on both sides of the nearest border, and how much of the footprint falls on each."""
        border = np.rint(position / self._cell).astype(np.intp)
        beyond = edge(position - border * self._cell)
        return [((border - 1) % self.SIZE, 1 - beyond), (border % self.SIZE, beyond)]


def edge(distance: np.ndarray) -> np.ndarray:
    """Fraction of a footprint that lies beyond a straight edge, its centre being `distance` [m] beyond."""
    return special.ndtr((distance / FOOTPRINT).astype(np.float32))


def ribbon(distance: np.ndarray, width: float) -> np.ndarray:
    """Fraction of a footprint that lies on a ribbon whose middle is `distance` away [m]."""
    return edge(distance + width / 2) - edge(distance - width / 2)


def grid_distance(position: np.ndarray, spacing: float) -> np.ndarray:
    """Signed distance to the nearest of a set of evenly spaced lines."""
    return position - np.rint(position / spacing) * spacing


def path_distance(east: np.ndarray, north: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Distance to a polyline with vertices `path` (vertex, 2)."""
    east, north = east.astype(np.float32), north.astype(np.float32)
    squared = np.full(east.shape, np.inf, np.float32)
    for (x, y), (dx, dy) in zip(path.tolist(), np.diff(path, axis=0).tolist()):
        along = np.clip(((east - x) * dx + (north - y) * dy) / (dx * dx + dy * dy), 0, 1)
        squared = np.minimum(squared, (east - x - along * dx) ** 2 + (north - y - along * dy) ** 2)
    return np.sqrt(squared)
