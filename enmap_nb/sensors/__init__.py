"""Descriptions of instruments. Steps ask these, and never guess a sensor from a tile's variables."""

import re
from functools import cache

import xarray as xr

from enmap_nb.errors import ParameterError
from enmap_nb.sensors.catalogue import SENSORS
from enmap_nb.sensors.description import UNKNOWN, Sensor
from enmap_nb.sensors.noise import enmap_noise

__all__ = ["Sensor", "get_sensor", "known_name", "sensor_of"]


def sensor_of(tile: xr.Dataset) -> Sensor:
    """The instrument that the tile's attribute `sensor` names. An unknown one has EnMAP's noise."""
    return _described(str(tile.attrs.get("sensor", UNKNOWN)))


def get_sensor(name: str) -> Sensor:
    """An instrument by its name, such as `EnMAP`, `EMIT`, `S2A` or `Landsat-8`."""
    if known_name(name) is None:
        raise ParameterError(
            f"There is no sensor '{name}'. Choose one of {', '.join(SENSORS)}, or give wavelength and fwhm."
        )
    return _described(name)


def known_name(name: str) -> str | None:
    """Our spelling of a sensor's name, if we describe it."""
    return next((ours for ours in SENSORS if _letters(ours) == _letters(name)), None)


def _letters(name: str) -> str:
    plain = re.sub(r"[\W_]", "", name.casefold())
    return re.sub(r"^(s)entinel|^(l)(?:andsat|c)0?|msi$|oli2?$|hsi$", r"\1\2", plain)


@cache
def _described(name: str) -> Sensor:
    ours = known_name(name)
    if ours is None:
        return Sensor(name, enmap_noise, noise_is_known=False)
    return SENSORS[ours]() if name == ours else _described(ours)
