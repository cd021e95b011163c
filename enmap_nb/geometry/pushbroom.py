"""The rigorous model of a pushbroom imager, in orbit or on an aircraft (Storch et al. 2008, equation 1)."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from enmap_nb.errors import ProcessingError
from enmap_nb.geometry import earth
from enmap_nb.geometry.earth import Pair
from enmap_nb.geometry.navigation import Attitude, Orbit
from enmap_nb.geometry.sensor import SensorModel

SPEED_OF_LIGHT = 299792458.0
# The platform's state is kept for this many lines before and after the image.
EXTRA_LINES = 64
LONGEST_EXTRAPOLATION = 2.0  # s


@dataclass(frozen=True, eq=False)
class Camera:
    """Each pixel's line of sight, (tan along, tan across, 1) in axes that point forward, right and down.

    along, across : [degree], (columns,), or (bands, columns) with keystone
    mounting : roll, pitch and yaw [degree]; Rz(yaw) Ry(pitch) Rx(roll) turns camera axes into body axes
    """

    along: np.ndarray
    across: np.ndarray
    mounting: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def band(self, index: int) -> "Camera":
        """The camera of one band, counted from 0 within the detector."""
        along, across = (
            angles[index] if np.ndim(angles) == 2 else angles for angles in (self.along, self.across)
        )
        along, across = np.broadcast_arrays(along, across)
        return Camera(along, across, self.mounting)


@dataclass(frozen=True, eq=False)
class Pushbroom(SensorModel):
    """The platform's state at each line, and one band's camera. Beyond both, the model continues linearly.

    position : Earth-fixed [m], (lines, 3)
    rotation : from body axes to Earth-fixed ones, (lines, 3, 3)
    velocity : Earth-fixed [m/s], for aberration and light time (16 m from orbit); None leaves them out
    first_line : the line of the first state
    """

    position: np.ndarray
    rotation: np.ndarray
    camera: Camera
    velocity: np.ndarray | None = None
    first_line: int = 0

    @classmethod
    def from_samples(
        cls, orbit: Orbit, attitude: Attitude, line_times: ArrayLike, camera: Camera
    ) -> "Pushbroom":
        """For lines exposed at `line_times` [GPS s]."""
        line_times = np.asarray(line_times, float)
        for what, known in (("orbit", orbit.times), ("attitude", attitude.times)):
            beyond = max(known[0] - line_times.min(), line_times.max() - known[-1])
            if beyond > LONGEST_EXTRAPOLATION:
                raise ProcessingError(
                    f"The image reaches {beyond:.1f} s beyond the {what} samples. "
                    "Supply navigation data that covers the datatake, in GPS time."
                )
        times = _linear(line_times, np.arange(-EXTRA_LINES, len(line_times) + EXTRA_LINES))
        position, velocity = orbit.at(times)
        return cls(position, attitude.at(times), camera, velocity, -EXTRA_LINES)

    @property
    def smooth_over(self) -> tuple[int, int]:
        # An aircraft rolls from one line to the next, and its lens is wide.
        return (1, 1) if self.velocity is None else (2, 16)

    @property
    def lines(self) -> np.ndarray:
        """The line of each state."""
        return np.arange(len(self.position)) + self.first_line

    def turned(self, angles: ArrayLike) -> "Pushbroom":
        """With the body turned by roll, pitch and yaw [degree]: (3,), or one triple for each of `lines`."""
        return replace(self, rotation=self.rotation @ rotation_matrix(angles))

    def position_at(self, line: ArrayLike) -> np.ndarray:
        """The sensor's Earth-fixed position [m], (..., 3)."""
        return self._state(self.position, line)

    def to_ground(self, line: ArrayLike, column: ArrayLike, height: ArrayLike) -> Pair:
        along, across = (
            np.tan(np.radians(_linear(angles, column))) for angles in (self.camera.along, self.camera.across)
        )
        in_camera = np.stack([along, across, np.ones(along.shape)], axis=-1)
        direction = _unit(np.einsum("...ij,...j->...i", self._axes(line), in_camera))
        origin = self.position_at(line)
        if self.velocity is not None:
            sight = direction * earth.range_to_height(origin, direction, height)[..., None]
            direction = _unit(direction - self._aberration(line, sight, direction))
        distance = earth.range_to_height(origin, direction, height)
        return earth.to_geodetic(origin + direction * distance[..., None])[:2]

    def to_image(self, lon: ArrayLike, lat: ArrayLike, height: ArrayLike) -> Pair:
        """Where an aircraft's pitching makes several lines see a point, this is one of them."""
        target = earth.to_cartesian(lon, lat, height)
        # The point lies ahead of the slit at early lines and behind it at late ones: regula falsi
        # (Illinois variant) keeps that bracket, and steps like the secant method where there is none.
        old, line = (np.full(target.shape[:-1], float(end)) for end in self.lines[[0, -1]])
        old_miss, (miss, column) = self._sight(target, old)[0], self._sight(target, line)
        for _ in range(60):
            with np.errstate(all="ignore"):
                step = np.where(abs(miss) > 1e-8, miss * (line - old) / (old_miss - miss), 0 * miss)
            if not (abs(step) > 1e-5).any():
                break
            new_miss, column = self._sight(target, line + step)
            keep = (old_miss * miss < 0) & (new_miss * miss > 0)
            damping = np.maximum(1 - new_miss / np.where(keep, miss, 1.0), 0.5)
            old, old_miss = np.where(keep, old, line), np.where(keep, old_miss * damping, miss)
            line, miss = line + step, new_miss
        return np.where(np.isnan(column), np.nan, line), column

    def _sight(self, target: np.ndarray, line: np.ndarray) -> Pair:
        """How far a point lies ahead of the slit at a line [degree], and in which column."""
        sight = target - self.position_at(line)
        direction = _unit(sight)
        if self.velocity is not None:
            direction = direction + self._aberration(line, sight, direction)
        forward, right, down = np.einsum("...ji,...j->i...", self._axes(line), direction)
        column = _index_of(self.camera.across, np.degrees(np.arctan2(right, down)))
        return np.degrees(np.arctan2(forward, down)) - _linear(self.camera.along, column), column

    def _aberration(self, line: ArrayLike, sight: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Apparent minus geometric direction, to first order in v/c.

        Aberration adds the sensor's inertial velocity; light time takes away that of the ground, which
        the Earth's rotation has moved since the light left it.
        """
        assert self.velocity is not None
        spin = earth.ROTATION_RATE * sight[..., [1, 0, 2]] * (-1, 1, 0)
        relative = (self._state(self.velocity, line) - spin) / SPEED_OF_LIGHT
        return relative - direction * (relative * direction).sum(axis=-1, keepdims=True)

    def _axes(self, line: ArrayLike) -> np.ndarray:
        axes = self._state(self.rotation, line)
        return axes @ rotation_matrix(self.camera.mounting) if any(self.camera.mounting) else axes

    def _state(self, states: np.ndarray, line: ArrayLike) -> np.ndarray:
        return _linear(states, np.asarray(line, float) - self.first_line)


def rotation_matrix(angles: ArrayLike) -> np.ndarray:
    """Rz(yaw) Ry(pitch) Rx(roll), of roll, pitch and yaw [degree]."""
    return Rotation.from_euler("xyz", np.array(angles, float), degrees=True).as_matrix()


def _linear(table: np.ndarray, index: ArrayLike) -> np.ndarray:
    """The table's rows at fractional indices, continued in a straight line beyond its ends."""
    index = np.asarray(index, float)
    before = np.clip(np.nan_to_num(index), 0, len(table) - 2).astype(np.intp)
    weight = (index - before).reshape(index.shape + (1,) * (table.ndim - 1))
    return table[before] + weight * (table[before + 1] - table[before])


def _index_of(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The inverse of `_linear`, for a table that only rises or only falls."""
    sign = np.sign(table[-1] - table[0])
    before = np.clip(np.searchsorted(sign * table, sign * values) - 1, 0, len(table) - 2)
    return before + (values - table[before]) / (table[before + 1] - table[before])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True))
