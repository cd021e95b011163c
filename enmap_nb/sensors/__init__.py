"""Descriptions of instruments. Steps ask these, and never guess a sensor from a tile's variables."""

from functools import cache

import numpy as np
import xarray as xr

from enmap_nb.instrument.bands import band_set, noise
from enmap_nb.sensors.description import Sensor

__all__ = ["Sensor", "sensor_of"]


def sensor_of(tile: xr.Dataset) -> Sensor:
    """The instrument that the tile names in its attribute `sensor`."""
    return _named(str(tile.attrs.get("sensor", "EnMAP" if "rpc" in tile else "unknown")))


@cache
def _named(name: str) -> Sensor:
    return Sensor(name, _enmap_noise, name == "EnMAP", separate_spectrometers=name in ("EnMAP", "HySpex"))


def _enmap_noise(tile: xr.Dataset, radiance: np.ndarray) -> np.ndarray:
    """From EnMAP's nearest band of the same detector."""
    enmap = band_set()
    apart = np.abs(tile["wavelength"].values[:, None] - enmap["wavelength"].values)
    nearest = (apart + 20 * (tile["detector"].values[:, None] != enmap["detector"].values)).argmin(axis=1)
    return noise(enmap.isel(band=nearest), radiance.T).T
