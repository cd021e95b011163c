"""Pressure by elevation, and ozone by place and season."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from enmap_nb.atmosphere.conditions import STANDARD_PRESSURE

_TROPOPAUSE = 11_000.0  # m
_STRATOSPHERE_SCALE_HEIGHT = 6341.6  # m


def pressure(elevation: ArrayLike, sea_level_pressure: float = STANDARD_PRESSURE) -> NDArray[np.float64]:
    """Air pressure [hPa] at `elevation` [m above sea level, negative below it].

    The 1976 U.S. Standard Atmosphere, scaled to `sea_level_pressure` [hPa] and isothermal above 11 km.
    """
    elevation = np.asarray(elevation, dtype=float)
    troposphere = (1 - 2.25577e-5 * np.minimum(elevation, _TROPOPAUSE)) ** 5.25588
    stratosphere = np.exp(-np.maximum(elevation - _TROPOPAUSE, 0) / _STRATOSPHERE_SCALE_HEIGHT)
    return sea_level_pressure * troposphere * stratosphere


def sea_level_pressure(surface_pressure: float, elevation: float) -> float:
    """The sea-level pressure [hPa] that gives `surface_pressure` [hPa] at `elevation` [m above sea level]."""
    return float(surface_pressure / pressure(elevation, 1.0))


def ozone_climatology(latitude: float, longitude: float, day_of_year: float) -> float:
    """Total ozone [DU] at a place [degree, north and east positive], after van Heuklon (1979).

    A smooth mean of place and season, from which single days depart by some 30 DU;
    doi:10.1016/0038-092X(79)90060-4.
    """
    longitude = (longitude + 180) % 360 - 180
    if latitude >= 0:
        mean, season, zone, stretch = 150.0, 40.0, 20.0, 1.28
        days = day_of_year - 30.0
        zone_angle = 3 * (longitude + (20.0 if longitude > 0 else 0.0))
    else:
        mean, season, zone, stretch = 100.0, 30.0, 20.0, 1.5
        days = day_of_year + 152.625
        zone_angle = 2 * (longitude - 75.0)
    amplitude = mean + season * np.sin(np.radians(0.9865 * days)) + zone * np.sin(np.radians(zone_angle))
    return float(235.0 + amplitude * np.sin(np.radians(stretch * latitude)) ** 2)
