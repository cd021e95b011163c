"""Pixels that saw known ground points, reduced to what a fit of the boresight needs."""

from dataclasses import dataclass, replace

import numpy as np

from enmap_nb.airborne.sensor import AirborneSensor, Convention, north_east_down
from enmap_nb.geometry import earth


@dataclass(frozen=True, eq=False)
class Sightings:
    """The last axis of each array runs over the points. Vectors point north, east and down from the aircraft.

    A ray is cut at the height of its own ground point, so trying a boresight needs no DEM.

    cosines, sines : of roll, pitch and heading, (3, points)
    ray : in the camera's axes, (3, points)          target : the ground point [m], (3, points)
    climb : how the point moves when the ground is a metre higher; None if its height is known
    """

    convention: Convention
    cosines: np.ndarray
    sines: np.ndarray
    ray: np.ndarray
    target: np.ndarray
    climb: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        sensor: AirborneSensor,
        seen_at: np.ndarray,
        ground: np.ndarray,
        climb: np.ndarray | None = None,
    ) -> "Sightings":
        """`seen_at` is line and pixel, (points, 2); `ground` and `climb` are Earth-fixed, (points, 3)."""
        line, column = seen_at.T
        track = sensor.true_navigation.at(line)
        attitude = np.radians([track.roll, track.pitch, track.heading])
        pixels, angles = np.arange(len(sensor.look_angles)), sensor.look_angles
        forward, left = (np.tan(np.interp(column, pixels, table)) for table in (angles.along, angles.across))
        axes = north_east_down(track)
        offset = ground - earth.to_cartesian(track.longitude, track.latitude, track.height)
        return cls(
            sensor.convention,
            np.cos(attitude),
            np.sin(attitude),
            np.array([forward, -left, np.ones(len(line))]),
            np.einsum("nij,nj->in", axes, offset, order="C"),
            None if climb is None else np.einsum("nij,nj->in", axes, climb, order="C"),
        )

    def __len__(self) -> int:
        return self.ray.shape[-1]

    def __getitem__(self, points: np.ndarray) -> "Sightings":
        """An index of two axes gives a set of points for each of many hypotheses."""
        names = ["cosines", "sines", "ray", "target"] + ([] if self.climb is None else ["climb"])
        return replace(self, **{name: getattr(self, name).take(points, axis=-1) for name in names})

    def residuals(self, unknowns: np.ndarray) -> np.ndarray:
        """How far north and east of its point each ray comes down [m], (2, ..., points).

        unknowns : (..., 3 or 4): roll, pitch and heading offsets [degree], and the ground's rise [m]
        """
        values = np.moveaxis(unknowns, -1, 0)[..., None]
        offsets = np.radians([self.convention.roll_sign * values[0], values[1], values[2]])
        cos, sin = np.cos(offsets), np.sin(offsets)
        if self.convention.added:
            cosines = [self.cosines[i] * cos[i] - self.sines[i] * sin[i] for i in range(3)]
            sines = [self.sines[i] * cos[i] + self.cosines[i] * sin[i] for i in range(3)]
            north, east, down = _turn(list(self.ray), cosines, sines)
        else:
            in_body = _turn(list(self.ray), list(cos), list(sin))
            north, east, down = _turn(in_body, list(self.cosines), list(self.sines))
        target = list(self.target)
        if self.climb is not None and len(values) == 4:
            target = [part + values[3] * change for part, change in zip(target, self.climb)]
        reach = target[2] / down
        return np.array([north * reach - target[0], east * reach - target[1]])

    def distances(self, unknowns: np.ndarray) -> np.ndarray:
        """The length of each residual [m]."""
        north, east = self.residuals(unknowns)
        return np.sqrt(north**2 + east**2)


def _turn(vector: list[np.ndarray], cos: list[np.ndarray], sin: list[np.ndarray]) -> list[np.ndarray]:
    """Rz(heading) Ry(pitch) Rx(roll) times a vector; several times quicker than building the matrices."""
    x, y, z = vector
    y, z = cos[0] * y - sin[0] * z, sin[0] * y + cos[0] * z
    x, z = cos[1] * x + sin[1] * z, cos[1] * z - sin[1] * x
    return [cos[2] * x - sin[2] * y, sin[2] * x + cos[2] * y, z]
