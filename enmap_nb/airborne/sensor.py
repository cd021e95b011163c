"""A camera on an aircraft: navigation, look angles and boresight under a named angle convention."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS, Proj
from pyproj.exceptions import CRSError

from enmap_nb.airborne.parameters import ConventionName
from enmap_nb.errors import ParameterError
from enmap_nb.formats.sensors.hyspex import LookAngles, Navigation, read_navigation, read_sensor_model
from enmap_nb.geometry import earth, projection
from enmap_nb.geometry.pushbroom import Camera, Pushbroom, rotation_matrix


@dataclass(frozen=True)
class Convention:
    """Rz(heading) Ry(pitch) Rx(± roll) turns the body's forward, right and down into north, east and down.

    roll_sign : 1 if positive roll lowers the right wing
    grid_north : whether headings count from the map's north and not from true north
    added : whether the boresight is added to the navigation's angles, and not a rotation of camera to body
    """

    roll_sign: float
    grid_north: bool
    added: bool


CONVENTIONS: dict[ConventionName, Convention] = {
    "parge": Convention(roll_sign=-1.0, grid_north=True, added=True),
    "arinc705": Convention(roll_sign=1.0, grid_north=False, added=False),
}


@dataclass(frozen=True, eq=False)
class AirborneSensor:
    """crs : the map whose north a convention may count from
    boresight : roll, pitch and heading offsets [degree]
    """

    navigation: Navigation
    look_angles: LookAngles
    convention: Convention
    crs: CRS
    boresight: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @classmethod
    def read(
        cls, navigation: Path, sensor_model: Path, crs: str, convention: ConventionName
    ) -> "AirborneSensor":
        """From the navigation file and NEO's sensor model. `crs` is `utm` or anything that pyproj knows."""
        system = None if crs.lower() == "utm" else _map_projection(crs)
        track, angles = read_navigation(navigation, system), read_sensor_model(sensor_model)
        if system is None:
            middle = len(track) // 2
            system = projection.utm(track.longitude[middle], track.latitude[middle])
        return cls(track, angles, CONVENTIONS[convention], system)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.navigation), len(self.look_angles)

    @property
    def pixel_angle(self) -> float:
        """Between neighbouring pixels [rad]."""
        return float(np.abs(np.diff(self.look_angles.across)).mean())

    @cached_property
    def position(self) -> np.ndarray:
        """Earth-fixed [m], (lines, 3)."""
        return earth.to_cartesian(self.navigation.longitude, self.navigation.latitude, self.navigation.height)

    def spacing(self, ground_height: float) -> tuple[float, float]:
        """Typical distance on the ground between lines, and between pixels [m]."""
        along = np.median(np.linalg.norm(np.diff(self.position, axis=0), axis=1))
        return float(along), self.pixel_angle * float(np.median(self.navigation.height) - ground_height)

    def with_boresight(self, angles: ArrayLike) -> "AirborneSensor":
        roll, pitch, heading = np.asarray(angles, float).tolist()
        return replace(self, boresight=(roll, pitch, heading))

    @cached_property
    def true_navigation(self) -> Navigation:
        """The navigation with positive roll lowering the right wing, and headings from true north."""
        track = self.navigation
        heading = track.heading
        if self.convention.grid_north:
            heading = (
                heading + Proj(self.crs).get_factors(track.longitude, track.latitude).meridian_convergence
            )
        return replace(track, roll=self.convention.roll_sign * track.roll, heading=heading)

    @cached_property
    def model(self) -> Pushbroom:
        """The rigorous model, which is the satellite's."""
        track = self.true_navigation
        attitude = np.column_stack([track.roll, track.pitch, track.heading])
        roll, pitch, heading = self.boresight
        offsets = (self.convention.roll_sign * roll, pitch, heading)
        if self.convention.added:
            attitude, offsets = attitude + offsets, (0.0, 0.0, 0.0)
        rotation = north_east_down(track).swapaxes(1, 2) @ rotation_matrix(attitude)
        camera = Camera(np.degrees(self.look_angles.along), -np.degrees(self.look_angles.across), offsets)
        return Pushbroom(self.position, rotation, camera)


def _map_projection(crs: str) -> CRS:
    with suppress(CRSError):
        if (system := CRS.from_user_input(crs).to_2d()).is_projected:
            return system
    raise ParameterError(f"{crs!r} is no map projection. Give a code like EPSG:32606, or utm.")


def north_east_down(track: Navigation) -> np.ndarray:
    """Earth-fixed unit vectors at each position, (lines, 3, 3), one direction a row."""
    return earth.local_axes(track.longitude, track.latitude)[:, [1, 0, 2]] * np.array([[1], [1], [-1]])
