"""A circular orbit in closed form, sampled as the satellite reports it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import fsolve
from scipy.spatial.transform import Rotation

from enmap_nb.geometry import earth
from enmap_nb.geometry.navigation import Attitude, Orbit
from enmap_nb.geometry.pushbroom import Camera, Pushbroom
from enmap_nb.geometry.timescales import utc_to_gps

RADIUS, PERIOD, INCLINATION = 7031e3, 5856.0, 97.96
EPOCH = float(utc_to_gps("2024-06-21T11:00:00"))
LINE_RATE = 230.0
PIXEL_ANGLE = 2.63e-3  # degree


@dataclass(frozen=True)
class Flight:
    """Times are seconds from `EPOCH`, when the inertial and the Earth-fixed frame coincide."""

    node: float
    anomaly: float
    tilt: float

    @classmethod
    def over(cls, lon, lat, tilt=0.0):
        """The descending pass that looks at a place at time 0, `tilt` degrees to the right."""

        def miss(angles):
            position, _, axes = cls(*angles, tilt).inertial(np.zeros(1))
            sight = earth.to_cartesian(lon, lat, 0.0) - position[0]
            return (sight @ axes[0])[:2] / 1e5

        anomaly = 180 - np.degrees(np.arcsin(np.sin(np.radians(lat)) / np.sin(np.radians(INCLINATION))))
        start = cls(0.0, anomaly, 0.0).inertial(np.zeros(1))[0][0]
        return cls(*fsolve(miss, [lon - np.degrees(np.arctan2(start[1], start[0])), anomaly]), tilt)

    def inertial(self, time):
        """Position, velocity and body axes."""
        angles = [(self.node, INCLINATION, self.anomaly + 360 * t / PERIOD) for t in time]
        up, forward, left = np.moveaxis(Rotation.from_euler("ZXZ", angles, degrees=True).as_matrix(), -1, 0)
        roll = Rotation.from_euler("x", -self.tilt, degrees=True).as_matrix()
        axes = np.stack([forward, -left, -up], axis=-1) @ roll
        return RADIUS * up, 2 * np.pi * RADIUS / PERIOD * forward, axes

    def samples(self, time=None):
        """Earth-fixed position, velocity and quaternions, by default at 1 Hz."""
        time = np.arange(-20.0, 21.0) if time is None else time
        position, velocity, axes = self.inertial(time)
        spin = Rotation.from_rotvec(np.outer(-time, [0, 0, earth.ROTATION_RATE]))
        velocity = velocity - np.cross([0, 0, earth.ROTATION_RATE], position)
        quaternions = (spin * Rotation.from_matrix(axes)).as_quat()
        return EPOCH + time, spin.apply(position), spin.apply(velocity), quaternions

    def navigation(self):
        times, position, velocity, quaternions = self.samples()
        return Orbit(times, position, velocity), Attitude(times, quaternions)

    def model(self, lines=1024, columns=1000, mounting=(0.0, 0.0, 0.0)):
        return Pushbroom.from_samples(
            *self.navigation(), line_times(lines), camera(columns, mounting=mounting)
        )


def line_times(lines):
    return EPOCH + (np.arange(lines) - lines / 2) / LINE_RATE


def camera(columns, *, ahead=0.0, keystone=None, mounting=(0.0, 0.0, 0.0)):
    """A curved slit `ahead` pixels forward; `keystone` is each band's displacement at the edges [pixel]."""
    right = (columns - 1) / 2 - np.arange(columns)
    across = right if keystone is None else right * (1 + np.array(keystone)[:, None] / right[0])
    return Camera((ahead + 4e-5 * right**2) * PIXEL_ANGLE, across * PIXEL_ANGLE, mounting)
