"""EnMAP's published orbit and its attitude during one pass: as they were, and as they were measured."""

from datetime import date
from typing import NamedTuple

import numpy as np
from scipy.optimize import root
from scipy.spatial.transform import Rotation

from enmap_nb.errors import ParameterError
from enmap_nb.geometry import earth, timescales
from enmap_nb.geometry.navigation import Attitude, Orbit

# Palubinskas et al. (2017), table 1. The orbit is taken as a circle.
INCLINATION = np.radians(97.96)
PERIOD = 5856.0
DESCENDING_NODE_HOUR = 11.0
RADIUS = (3.986004418e14 * (PERIOD / (2 * np.pi)) ** 2) ** (1 / 3)

_DAY = 86_400.0
_ARC_SECOND = np.radians(1 / 3600)
_MARGIN = 8  # seconds of navigation before and after the image
_JITTER_FREQUENCIES = np.array([0.7, 1.9, 4.3])  # Hz
_TRUE_RATE = 50  # samples a second that resolve the jitter


class Samples(NamedTuple):
    """GPS times [s], Earth-fixed position [m] and velocity [m/s], and body-to-Earth quaternions (xyzw)."""

    times: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    quaternions: np.ndarray

    def orbit(self) -> Orbit:
        return Orbit(self.times, self.position, self.velocity)

    def attitude(self) -> Attitude:
        return Attitude(self.times, self.quaternions)


class Flight:
    """A descending pass that looks at `target` halfway through `duration` [s].

    target : longitude, latitude [degree] and height above the ellipsoid [m]
    tilt : across track, positive to the right of the flight, which is west [degree]
    jitter : RMS of the attitude's vibration about each axis [″]
    The time of day follows from the orbit's local time. `start` is the GPS time [s] of the first line.
    """

    def __init__(
        self,
        target: tuple[float, float, float],
        day: date,
        duration: float,
        tilt: float,
        jitter: float,
        seed: int,
    ) -> None:
        self._tilt = Rotation.from_euler("x", -tilt, degrees=True)
        self._jitter, self._seed, self._duration = jitter * _ARC_SECOND, seed, duration
        point = earth.to_cartesian(*np.array(target))
        self._aim(point, target)
        self._range = float(np.linalg.norm(self._state(np.zeros(1))[0] - point))
        hours = DESCENDING_NODE_HOUR - (np.degrees(self._node) - 180) / 15
        utc = np.datetime64(day, "s") + np.timedelta64(round(hours * 3600 - duration / 2), "s")
        self.start = float(timescales.utc_to_gps(utc))

    def true(self) -> Samples:
        return self._samples(_TRUE_RATE)

    def measured(self, pointing_error: tuple[float, float], noise: bool) -> Samples:
        """Samples at 1 Hz that place the ground too far forward and to the right by `pointing_error` [m].

        The error is measured at right angles to the line of sight. With `noise`,
        positions scatter by 0.5 m and the attitude by 0.1″.
        """
        exact = self._samples(1)
        scatter = noise * np.random.default_rng([self._seed, 5]).standard_normal((3, exact.times.size, 3))
        forward, right = np.array(pointing_error) / self._range
        error = Rotation.from_rotvec(np.array([-right, forward, 0]) + 0.1 * _ARC_SECOND * scatter[0])
        return Samples(
            exact.times,
            exact.position + 0.5 * scatter[1],
            exact.velocity + 0.005 * scatter[2],
            (Rotation.from_quat(exact.quaternions) * error).as_quat(),
        )

    def _aim(self, point: np.ndarray, target: tuple[float, float, float]) -> None:
        """Find the orbit's node and the satellite's place on it from which the boresight meets `point`."""

        def miss(angles: np.ndarray) -> np.ndarray:
            self._node, self._argument = angles
            position, _, pointing = self._state(np.zeros(1))
            return pointing.inv().apply(point - position)[0, :2]

        longitude, latitude = np.radians(target[:2])
        argument = np.pi - np.arcsin(np.clip(np.sin(latitude) / np.sin(INCLINATION), -0.999, 0.999))
        node = longitude + np.pi - np.arctan(np.cos(INCLINATION) * np.tan(argument))
        if np.abs(miss(root(miss, [node, argument], tol=1e-12).x)).max() > 0.1:
            raise ParameterError(
                f"The orbit does not see latitude {target[1]:g}° at this tilt. Choose a lower latitude."
            )

    def _state(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray, Rotation]:
        """Position, velocity and commanded attitude at `seconds` after the middle of the pass."""
        # The plane keeps its angle to the mean sun, so the Earth turns under it once a solar day.
        spin = np.array([0, 0, -2 * np.pi / _DAY])
        angles = [self._node + spin[2] * seconds, np.full(seconds.shape, INCLINATION)]
        angles.append(self._argument + 2 * np.pi * seconds / PERIOD)
        frame = Rotation.from_euler("ZXZ", np.column_stack(angles))
        position = frame.apply([RADIUS, 0, 0])
        velocity = frame.apply([0, 2 * np.pi * RADIUS / PERIOD, 0]) + np.cross(spin, position)
        # Yaw steering: forward is along the ground track, so that both detectors sweep the same strip.
        forward, down = velocity / np.linalg.norm(velocity, axis=1, keepdims=True), -position / RADIUS
        level = Rotation.from_matrix(np.stack([forward, np.cross(down, forward), down], axis=-1))
        return position, velocity, level * self._tilt

    def _samples(self, rate: int) -> Samples:
        seconds = np.arange(-_MARGIN * rate, (np.ceil(self._duration) + _MARGIN) * rate + 1) / rate
        position, velocity, pointing = self._state(seconds - self._duration / 2)
        phases = np.random.default_rng([self._seed, 4]).uniform(0, 2 * np.pi, (3, _JITTER_FREQUENCIES.size))
        waves = np.sin(2 * np.pi * _JITTER_FREQUENCIES * seconds[:, None, None] + phases)
        vibration = self._jitter * waves.sum(axis=-1) * np.sqrt(2 / _JITTER_FREQUENCIES.size)
        return Samples(
            self.start + seconds, position, velocity, (pointing * Rotation.from_rotvec(vibration)).as_quat()
        )
