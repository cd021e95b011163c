"""The sun's irradiance in a sensor's bands."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.atmosphere import database, responses


def band_irradiance(wavelength: ArrayLike, fwhm: ArrayLike) -> np.ndarray:
    """Solar irradiance at 1 au [mW m-2 nm-1] in Gaussian bands of the given centres and widths [nm].

    The TSIS-1 Hybrid Solar Reference Spectrum, version 2 (Coddington et al. 2023).

    doi:10.1029/2022EA002637
    """
    return responses.average(database.load("solar")["irradiance"], responses.gaussian(wavelength, fwhm))


def toa_reflectance(radiance: Any, irradiance: Any, sun_zenith: Any, sun_distance: float = 1.0) -> Any:
    """Apparent reflectance [1] at the sensor. Arguments are numbers, arrays or DataArrays that broadcast.

    radiance : [mW m-2 sr-1 nm-1]         irradiance : at 1 au [mW m-2 nm-1]
    sun_zenith : [degree], below 90       sun_distance : [au]
    """
    return radiance * (np.pi * sun_distance**2 / irradiance) / np.cos(np.radians(sun_zenith))
