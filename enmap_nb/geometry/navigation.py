"""Orbit and attitude between their samples. Times are GPS seconds, and the frame is Earth-fixed (WGS 84)."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from enmap_nb.errors import ProcessingError

# A Chebyshev series that misses the samples by more than this [rad; 30 m on the ground] is not smoothing
# noise but failing to follow a slew.
WORST_RESIDUAL = 5e-5


class Orbit:
    """Position [m] and velocity [m/s], (samples, 3), interpolated by Lagrange's formula over 8 samples."""

    def __init__(self, times: ArrayLike, position: ArrayLike, velocity: ArrayLike) -> None:
        self.times, states = _usable("orbit", times, np.hstack([np.asarray(position), np.asarray(velocity)]))
        self.position, self.velocity = states[:, :3], states[:, 3:]

    def at(self, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Position and velocity, (..., 3)."""
        states = lagrange(self.times, np.hstack([self.position, self.velocity]), times, points=8)
        return states[..., :3], states[..., 3:]


class Attitude:
    """Quaternions (x, y, z, w) that turn body axes (forward, right, down) into Earth-fixed ones.

    `spline` passes through every sample. `chebyshev` smooths them, by a series whose degree follows from
    the Bayesian information criterion. With too few samples, or if no series fits, `lagrange` takes over,
    and `method` says so. Flipped signs, gaps and samples that are no unit quaternions do no harm.
    """

    def __init__(
        self,
        times: ArrayLike,
        quaternions: ArrayLike,
        method: Literal["spline", "chebyshev", "lagrange"] = "spline",
    ) -> None:
        quaternions = np.asarray(quaternions, float)
        length = np.linalg.norm(quaternions, axis=1, keepdims=True)
        self.times, unit = _usable(
            "attitude", times, quaternions / np.where(abs(length - 1) < 0.01, length, np.nan)
        )
        flipped = np.append(False, (unit[1:] * unit[:-1]).sum(axis=1) < 0)
        self.quaternions = unit * np.cumprod(np.where(flipped, -1, 1))[:, None]

        curve: Callable[[np.ndarray], np.ndarray] | None = None
        if method == "spline" and len(self.times) >= 4:
            curve = CubicSpline(self.times, self.quaternions)
        elif method == "chebyshev" and len(self.times) >= 6:
            curve = _chebyshev(self.times, self.quaternions)
        self.method = method if curve else "lagrange"
        self._curve = curve or partial(lagrange, self.times, self.quaternions, points=4)

    def at(self, times: ArrayLike) -> np.ndarray:
        """Rotation matrices, (..., 3, 3)."""
        times = np.asarray(times, float)
        return Rotation.from_quat(self._curve(times.ravel())).as_matrix().reshape(*times.shape, 3, 3)


def smoothed(times: np.ndarray, quaternions: np.ndarray) -> np.ndarray:
    """Each of an `Attitude`'s samples averaged with what its two neighbours say for its time.

    On even samples this is the binomial filter (1, 2, 1) / 4. It removes what alternates from sample to
    sample, which is a star tracker's noise, and keeps a steady turn. Samples beside a gap stay as they are.
    """
    before, after = (steps[:, None] for steps in (np.diff(times)[:-1], np.diff(times)[1:]))
    between = (quaternions[:-2] * after + quaternions[2:] * before) / (before + after)
    even = np.maximum(before, after) < 1.5 * np.median(np.diff(times))
    result = quaternions.copy()
    result[1:-1] = np.where(even, (quaternions[1:-1] + between) / 2, quaternions[1:-1])
    return result / np.linalg.norm(result, axis=1, keepdims=True)


def lagrange(times: np.ndarray, values: np.ndarray, at: ArrayLike, points: int) -> np.ndarray:
    """The polynomial through the `points` samples around each time; `values` is (samples, components)."""
    at = np.asarray(at, float)
    points = min(points, len(times))
    first = np.clip(np.searchsorted(times, at) - points // 2, 0, len(times) - points)
    window = first[..., None] + np.arange(points)
    nodes = times[window]
    same = np.eye(points, dtype=bool)
    apart = np.where(same, 1.0, nodes[..., :, None] - nodes[..., None, :])
    weights = np.where(same, 1.0, (at[..., None] - nodes)[..., None, :] / apart).prod(axis=-1)
    return np.einsum("...i,...ij->...j", weights, values[window])


def _usable(what: str, times: ArrayLike, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The finite samples in the order of time, each time once."""
    times = np.asarray(times, float)
    finite = np.isfinite(times) & np.isfinite(values).all(axis=1)
    times, first = np.unique(times[finite], return_index=True)
    if len(times) < 2:
        raise ProcessingError(
            f"The {what} has {len(times)} usable samples, and geolocation needs at least 2. "
            "Supply the datatake's complete navigation data."
        )
    return times, values[finite][first]


def _chebyshev(times: np.ndarray, quaternions: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    count = len(times)
    scaled = _scaled(times[0], times[-1], times)
    fits: list[tuple[float, float, np.ndarray]] = []
    for degree in range(2, min(count // 2, 60) + 1):
        design = chebyshev.chebvander(scaled, degree)
        series, _, _, singular = np.linalg.lstsq(design, quaternions)
        if fits and singular[0] > 100 * singular[-1]:  # the series would swing freely in a gap
            break
        # A small rotation is twice the change of the quaternion.
        residual = max(2 * np.sqrt(np.mean((design @ series - quaternions) ** 2)), 1e-10)
        fits.append((2 * count * np.log(residual) + (degree + 1) * np.log(count), residual, series))
    _, residual, series = min(fits, key=lambda fit: fit[0])
    return partial(_series, times[0], times[-1], series) if residual < WORST_RESIDUAL else None


def _scaled(first: float, last: float, times: np.ndarray) -> np.ndarray:
    return 2 * (times - first) / (last - first) - 1


def _series(first: float, last: float, series: np.ndarray, times: np.ndarray) -> np.ndarray:
    return chebyshev.chebval(_scaled(first, last, times), series).T
