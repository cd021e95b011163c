"""How relief shades the ground. Grids are given by `axes`, as `scene.grid.ground_axes` returns them."""

import numba
import numpy as np

from enmap_nb import threads
from enmap_nb.scene.grid import pixel_size, toward

HORIZON_REACH = 6000.0  # m
SKY_DIRECTIONS = 8


def gradient(elevation: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rise per metre to the east and to the north; one-sided beside gaps and edges."""
    padded = np.pad(elevation, 1, constant_values=np.nan)
    rises = []
    for before, after in ((padded[:-2, 1:-1], padded[2:, 1:-1]), (padded[1:-1, :-2], padded[1:-1, 2:])):
        behind, ahead = elevation - before, after - elevation
        rises.append(np.nan_to_num((np.fmin(behind, ahead) + np.fmax(behind, ahead)) / 2))
    steps = np.linalg.inv(axes).astype("f4")
    return rises[0] * steps[0, 0] + rises[1] * steps[1, 0], rises[0] * steps[0, 1] + rises[1] * steps[1, 1]


def cos_incidence(east: np.ndarray, north: np.ndarray, zenith: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Cosine of the angle between the sun (`zenith`, `azimuth` [degree]) and the normal of a gradient."""
    zenith, azimuth = np.radians(zenith), np.radians(azimuth)
    rise = east * np.sin(azimuth) + north * np.cos(azimuth)
    return (np.cos(zenith) - np.sin(zenith) * rise) / np.sqrt(1 + east**2 + north**2)


def horizon(
    elevation: np.ndarray, margin: int, axes: np.ndarray, azimuth: float, growth: float
) -> np.ndarray:
    """Tangent of the horizon's elevation towards `azimuth`, for the pixels inside `margin`.

    The distance between samples starts at a pixel and grows by the factor `growth`.
    """
    step = pixel_size(axes)
    distances = [step]
    while distances[-1] < HORIZON_REACH:
        distances.append(max(distances[-1] + step, distances[-1] * growth))
    offsets = np.outer(distances, np.linalg.solve(axes, toward(azimuth)))
    near = np.abs(offsets).max(axis=1) < margin - 1
    return _steepest(elevation, margin, offsets[near], np.array(distances)[near])


def sky_view(
    elevation: np.ndarray, margin: int, axes: np.ndarray, east: np.ndarray, north: np.ndarray
) -> np.ndarray:
    """Light from a uniform sky, relative to open flat ground (0 to 1).

    elevation : [m], with `margin` pixels around the result        east, north : the ground's `gradient` [1]
    The horizon is sought in 8 directions, up to 6 km away, on a flat Earth.
    Reference: Dozier and Frew (1990), equation 7b, doi:10.1109/36.58986.
    """

    def towards(azimuth: float) -> np.ndarray:
        direction = toward(azimuth).astype("f4")
        rise = east * direction[0] + north * direction[1]
        tangent = np.maximum(horizon(elevation, margin, axes, azimuth, growth=1.7), rise)
        open_share = 1 / (1 + tangent**2)
        return open_share - rise * (np.float32(np.pi / 2) - np.arctan(tangent) - tangent * open_share)

    total = sum(threads.each(towards, np.arange(SKY_DIRECTIONS) * 360 / SKY_DIRECTIONS))
    return np.clip(total / (SKY_DIRECTIONS * np.sqrt(1 + east**2 + north**2)), 0, 1)


@numba.njit(cache=True, nogil=True)
def _steepest(elevation: np.ndarray, margin: int, offsets: np.ndarray, distances: np.ndarray) -> np.ndarray:
    rows, columns = elevation.shape[0] - 2 * margin, elevation.shape[1] - 2 * margin
    steepest = np.zeros((rows, columns), np.float32)
    for row in range(rows):
        here, best = elevation[row + margin, margin:], steepest[row]
        for k in range(len(distances)):
            down, right = int(np.floor(offsets[k, 0])), int(np.floor(offsets[k, 1]))
            v, u = np.float32(offsets[k, 0] - down), np.float32(offsets[k, 1] - right)
            upper = elevation[row + margin + down, margin + right :]
            lower = elevation[row + margin + down + 1, margin + right :]
            per_metre = np.float32(1 / distances[k])
            for column in range(columns):
                top = upper[column] + u * (upper[column + 1] - upper[column])
                bottom = lower[column] + u * (lower[column + 1] - lower[column])
                tangent = (top + v * (bottom - top) - here[column]) * per_metre
                best[column] = tangent if tangent > best[column] else best[column]  # NaN never wins
    return steepest
