"""The WGS 84 ellipsoid. Longitudes and latitudes are degrees, heights and Earth-fixed positions metres."""

import numpy as np
from numpy.typing import ArrayLike

EQUATORIAL_RADIUS = 6378137.0
FLATTENING = 1 / 298.257223563
POLAR_RADIUS = EQUATORIAL_RADIUS * (1 - FLATTENING)
ECCENTRICITY_SQUARED = FLATTENING * (2 - FLATTENING)
ROTATION_RATE = 7.292115e-5  # rad/s

Pair = tuple[np.ndarray, np.ndarray]
Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


def wrap(lon: ArrayLike, centre: ArrayLike = 0.0) -> np.ndarray:
    """The same longitude within 180° of `centre`."""
    lon = np.asarray(lon, float)
    return lon - 360 * np.round((lon - np.asarray(centre)) / 360)


def to_cartesian(lon: ArrayLike, lat: ArrayLike, height: ArrayLike) -> np.ndarray:
    """Earth-fixed position, (..., 3)."""
    lon, lat, height = np.broadcast_arrays(np.radians(lon), np.radians(lat), height)
    normal = EQUATORIAL_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    from_axis = (normal + height) * np.cos(lat)
    z = (normal * (1 - ECCENTRICITY_SQUARED) + height) * np.sin(lat)
    return np.stack([from_axis * np.cos(lon), from_axis * np.sin(lon), z], axis=-1)


def to_geodetic(position: ArrayLike) -> Triple:
    """Longitude, latitude and height of Earth-fixed positions (..., 3), by Bowring (1976).

    Good to a micrometre on the ground and to millimetres at the height of the orbit.
    Reference: Transformation from spatial to geographical coordinates, doi:10.1179/sre.1976.23.181.323.
    """
    x, y, z = np.moveaxis(np.asarray(position, float), -1, 0)
    from_axis = np.hypot(x, y)
    reduced = np.arctan2(z, from_axis * (1 - FLATTENING))
    focal_squared = ECCENTRICITY_SQUARED * EQUATORIAL_RADIUS**2
    lat = np.arctan2(
        z + focal_squared / POLAR_RADIUS * np.sin(reduced) ** 3,
        from_axis - focal_squared / EQUATORIAL_RADIUS * np.cos(reduced) ** 3,
    )
    sine = np.sin(lat)
    surface = EQUATORIAL_RADIUS * np.sqrt(1 - ECCENTRICITY_SQUARED * sine**2)
    return np.degrees(np.arctan2(y, x)), np.degrees(lat), from_axis * np.cos(lat) + z * sine - surface


def local_axes(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Earth-fixed unit vectors, (..., 3, 3); the rows are east, north and up."""
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros(lon.shape)], axis=-1)
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
    return np.stack([east, np.cross(up, east), up], axis=-2)


def zenith_azimuth(direction: ArrayLike, lon: ArrayLike, lat: ArrayLike) -> Pair:
    """Zenith angle and azimuth (clockwise from north) of an Earth-fixed direction, seen from a place."""
    local = np.einsum("...ij,...j->...i", local_axes(lon, lat), np.asarray(direction, float))
    return angles_of(*np.moveaxis(local, -1, 0))


def angles_of(east: np.ndarray, north: np.ndarray, up: np.ndarray) -> Pair:
    """Zenith angle and azimuth of a local direction of any length."""
    azimuth = np.degrees(np.arctan2(east, north))
    azimuth = np.where(azimuth < 0, azimuth + 360, azimuth)
    return np.degrees(np.arctan2(np.sqrt(east**2 + north**2), up)), azimuth


def direction_of(zenith: ArrayLike, azimuth: ArrayLike) -> Triple:
    """East, north and up of a unit vector. Unlike its angles, these can be interpolated."""
    zenith, azimuth = np.radians(zenith), np.radians(azimuth)
    return np.sin(zenith) * np.sin(azimuth), np.sin(zenith) * np.cos(azimuth), np.cos(zenith)


def range_to_height(origin: np.ndarray, direction: np.ndarray, height: ArrayLike) -> np.ndarray:
    """Distance along a unit vector to where it first meets a height; NaN if it passes the Earth by.

    The surface is the ellipsoid with both axes longer by `height`: within 2 cm of that height up to 9 km.
    """
    axes = np.add.outer(height, [EQUATORIAL_RADIUS, EQUATORIAL_RADIUS, POLAR_RADIUS])
    origin, direction = origin / axes, direction / axes
    square = (direction * direction).sum(axis=-1)
    mixed = (origin * direction).sum(axis=-1)
    outside = (origin * origin).sum(axis=-1) - 1
    with np.errstate(invalid="ignore"):
        return np.where(mixed < 0, (-mixed - np.sqrt(mixed**2 - square * outside)) / square, np.nan)
