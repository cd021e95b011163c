"""How sun and sky light reach sloping ground, traced through a surface's own elevation."""

import numpy as np

from enmap_nb.simulate.ground.surface import Surface
from enmap_nb.simulate.patterns import step

_SLOPE_BASE = 30.0  # m to each side
_HORIZON_DISTANCES = 60 * 1.8 ** np.arange(8)
_HORIZON_AZIMUTHS = np.radians(np.arange(0, 360, 30))


def gradient(surface: Surface, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Rise of the ground towards east and north (2, ...)."""
    rises = [
        surface.elevation(*step(longitude, latitude, east, north))
        - surface.elevation(*step(longitude, latitude, -east, -north))
        for east, north in ((_SLOPE_BASE, 0), (0, _SLOPE_BASE))
    ]
    return np.stack(rises) / (2 * _SLOPE_BASE)


def incidence(rise: np.ndarray, sun_zenith: np.ndarray, sun_azimuth: np.ndarray) -> np.ndarray:
    """Cosine of the angle between the sun [degree] and the normal of ground with the `gradient` `rise`."""
    zenith, azimuth = np.radians(sun_zenith), np.radians(sun_azimuth)
    towards_sun = rise[0] * np.sin(azimuth) + rise[1] * np.cos(azimuth)
    return (np.cos(zenith) - np.sin(zenith) * towards_sun) / np.sqrt(1 + (rise**2).sum(axis=0))


def sunlit(
    surface: Surface,
    longitude: np.ndarray,
    latitude: np.ndarray,
    sun_zenith: np.ndarray,
    sun_azimuth: np.ndarray,
) -> np.ndarray:
    """1 in the sun and 0 in the shadow of a ridge, with a penumbra 1° wide."""
    reach = np.ptp(surface.elevation_range) * np.tan(np.radians(sun_zenith.max()))
    distances = 45 * 1.25 ** np.arange(30)
    tangent = _horizon(
        surface, longitude, latitude, np.radians(sun_azimuth), distances[distances < 1.25 * reach]
    )
    return np.clip(90.5 - sun_zenith - np.degrees(np.arctan(tangent)), 0, 1)


def hidden_sky(surface: Surface, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The part of the sky view that ridges take from an open slope (Dozier and Frew 1990).

    A share of the irradiance of an isotropic sky on level ground; places are in degrees.

    Dozier and Frew (1990), IEEE Trans. Geosci. Remote Sens. 28(5), doi:10.1109/36.58986.
    """
    rise = gradient(surface, longitude, latitude)
    hidden = np.zeros(longitude.shape)
    for azimuth in _HORIZON_AZIMUTHS:
        slope = rise[0] * np.sin(azimuth) + rise[1] * np.cos(azimuth)
        own = np.maximum(slope, 0)
        ridges = np.maximum(_horizon(surface, longitude, latitude, azimuth, _HORIZON_DISTANCES), own)
        for tangent, sign in ((own, 1), (ridges, -1)):
            zenith = np.pi / 2 - np.arctan(tangent)
            hidden += sign * (np.sin(zenith) ** 2 - slope * (zenith - np.sin(zenith) * np.cos(zenith)))
    return hidden / _HORIZON_AZIMUTHS.size / np.sqrt(1 + (rise**2).sum(axis=0))


def _horizon(
    surface: Surface, longitude: np.ndarray, latitude: np.ndarray, azimuth: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Tangent of the horizon's elevation towards `azimuth` [radian]."""
    here = surface.elevation(longitude, latitude)
    ahead = step(longitude, latitude, np.sin(azimuth), np.cos(azimuth))
    per_metre = ahead[0] - longitude, ahead[1] - latitude
    tangent = np.zeros(here.shape)
    for distance in distances:
        there = surface.elevation(longitude + distance * per_metre[0], latitude + distance * per_metre[1])
        tangent = np.maximum(tangent, (there - here) / distance)
    return tangent
