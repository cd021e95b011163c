"""Lines of sight and line spread, from calibration tables."""

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from scipy.special import ndtr

from enmap_nb.geometry.pushbroom import Camera
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.facts import OPTICS_REFERENCE
from enmap_nb.instrument.tables import field_position


def look_angles(tables: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Angles along and across the track [degree] of every (band, column), before the mounting."""
    field = field_position(tables.sizes["column"])
    along, across = (polynomial.polyval(field, tables[f"look_{way}"].values.T) for way in ("along", "across"))
    return along, across


def cameras(tables: xr.Dataset, optics_temperature: float = OPTICS_REFERENCE) -> dict[str, Camera]:
    """Each detector's lines of sight, mounted as they are at the temperature of the optics [°C]."""
    along, across = look_angles(tables)
    warming = optics_temperature - OPTICS_REFERENCE
    roll, pitch, yaw = (tables["mounting"] + warming * tables["mounting_per_kelvin"]).values.tolist()
    return {
        name: Camera(along[bands], across[bands], mounting=(roll, pitch, yaw))
        for name, bands in detector_slices(tables).items()
    }


def line_spread(distance: np.ndarray, blur: float | np.ndarray) -> np.ndarray:
    """Response to a line at `distance` [pixel]: a top hat of one pixel, blurred by a Gaussian.

    `blur` is the Gaussian's standard deviation [pixel]. The response integrates to 1.
    """
    return ndtr((distance + 0.5) / blur) - ndtr((distance - 0.5) / blur)
