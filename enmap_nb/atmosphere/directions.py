"""How a table follows the sun and view directions across a scene or along a datatake.

A scene's directions lie close to a line or a plane in the space of sun zenith and view vector. The table is
solved at their centre and at a few anchors along each of their principal axes, and is a polynomial along each
axis. Points whose directions lie far apart in more than one way get a solution each.
"""

from dataclasses import dataclass

import numpy as np

from enmap_nb.atmosphere.conditions import Angles
from enmap_nb.atmosphere.ordinates import Geometry
from enmap_nb.errors import ParameterError

MAX_ZENITH = 85.0  # degree

# The widest span [degree] that each degree of polynomial follows, at an air mass of up to 3.
_SPANS = {0: 0.06, 1: 3.0, 2: 12.0, 4: 45.0, 6: np.inf}
MOST_LISTED = 24  # directions that are solved one by one
_OVERSHOOT = 1.2  # a sample of the angles can miss their extremes


def _coordinates(angles: Angles) -> list[np.ndarray]:
    """Sun zenith, and the view zenith split along and across the sun's plane; smooth through the nadir."""
    sun_zenith, sun_azimuth, view_zenith, view_azimuth = (np.asarray(angle, np.float32) for angle in angles)
    azimuth = np.radians(view_azimuth - sun_azimuth)
    return np.broadcast_arrays(sun_zenith, view_zenith * np.cos(azimuth), view_zenith * np.sin(azimuth))  # type: ignore[return-value]


@dataclass(frozen=True)
class DirectionRange:
    """`axes` (axis, 3) reach from the `centre` to the edge of the scene's directions [degree].

    Without `degrees`, they reach to each of the other directions, and a pixel takes the nearest.
    """

    centre: np.ndarray
    axes: np.ndarray
    degrees: tuple[int, ...]

    @classmethod
    def through(cls, angles: Angles) -> "DirectionRange":
        """The range that covers a sample of a scene's angles. NaNs are passed over."""
        points = np.stack(_coordinates(angles), axis=-1).reshape(-1, 3).astype(float)
        points = points[np.isfinite(points).all(axis=1)]
        if not len(points):
            raise ParameterError(
                "The scene has no valid sun and view angles. Check its metadata or obs file."
            )
        for name, zenith in (("sun", np.abs(points[:, 0])), ("view", np.hypot(points[:, 1], points[:, 2]))):
            if zenith.max() > MAX_ZENITH:
                raise ParameterError(
                    f"The {name} zenith angle reaches {zenith.max():.1f}°, and the atmosphere can be "
                    f"solved only up to {MAX_ZENITH:g}°. Check the scene's angles."
                )

        centre = points.mean(axis=0)
        offsets = points - centre
        _, directions = np.linalg.eigh(np.einsum("pi,pj->ij", offsets, offsets))
        # With a low sun everything changes faster.
        pace = max(1.0, 0.5 / np.cos(np.radians(points[:, 0].max())))
        axes, degrees = [], []
        for direction in directions.T[::-1]:
            along = np.einsum("pi,i->p", offsets, direction)
            span = np.ptp(along)
            centre = centre + direction * (along.min() + span / 2)
            if degree := next(degree for degree, widest in _SPANS.items() if span * pace <= widest):
                axes.append(direction * span / 2)
                degrees.append(degree)
        return cls(centre, np.reshape(axes, (-1, 3)), tuple(degrees))

    @classmethod
    def listing(cls, angles: Angles) -> "DirectionRange | None":
        """Each of these directions by itself, to a twentieth of a degree; None if they are too many."""
        points = np.stack(_coordinates(angles), axis=-1).reshape(-1, 3).astype(float)
        points = np.unique(np.round(points[np.isfinite(points).all(axis=1)] * 20) / 20, axis=0)
        if len(points) > MOST_LISTED:
            return None
        middle = np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()
        return cls(points[middle], np.delete(points, middle, axis=0) - points[middle], ())

    @property
    def area(self) -> float:
        """The product of the two widest spans [degree²]. The polynomials leave out what grows with it."""
        spans = np.sort(2 * np.linalg.norm(self.axes, axis=1))
        return float(spans[-2:].prod()) if len(self.degrees) > 1 else 0.0

    def anchors(self) -> list[Geometry]:
        """The geometries to solve, the centre first."""
        points = [self.centre, *(() if self.degrees else self.centre + self.axes)]
        for axis, degree in zip(self.axes, self.degrees):
            points += [self.centre + step * axis for step in _steps(degree)]
        return [
            Geometry(
                round(min(abs(float(sun)), MAX_ZENITH + 2), 6),
                round(min(float(np.hypot(along, across)), MAX_ZENITH + 2), 6),
                round(float(np.degrees(np.arctan2(across, along))), 6),
            )
            for sun, along, across in points
        ]

    def weights(self, angles: Angles | None) -> np.ndarray:
        """Weights (..., anchor - 1) of the anchors' differences from the centre. None is the centre."""
        if angles is None:
            return np.zeros(sum(self.degrees) or len(self.axes), np.float32)
        offsets = [values - np.float32(mean) for values, mean in zip(_coordinates(angles), self.centre)]
        if len(self.axes) and not self.degrees:
            places = np.vstack([np.zeros(3), self.axes]).astype(np.float32)
            apart = sum((offset[..., None] - along) ** 2 for offset, along in zip(offsets, places.T))
            nearest = np.eye(len(places), dtype=np.float32)[np.argmin(apart, axis=-1), 1:]
            return np.where(np.isnan(sum(offsets))[..., None], np.float32(np.nan), nearest)
        weights = np.empty((*offsets[0].shape, sum(self.degrees)), np.float32)
        anchor = 0
        for axis, degree in zip(self.axes, self.degrees):
            along = sum(offset * np.float32(scale) for offset, scale in zip(offsets, axis / (axis**2).sum()))
            along = np.clip(along, -_OVERSHOOT, _OVERSHOOT)
            steps = _steps(degree)
            for step in steps:
                lagrange = along / step
                for other in steps:
                    if other != step:
                        lagrange *= (along - other) / (step - other)
                weights[..., anchor] = lagrange
                anchor += 1
        return weights


def _steps(degree: int) -> list[float]:
    """Chebyshev's nodes on an axis, without the centre."""
    if degree == 1:
        return [0.5]
    nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    return [float(node) for node in np.delete(nodes, degree // 2)]
