"""The sources on board: sun diffuser, lamps and doped sphere.

Their measured spectra are not published. These stand in, unless the calibration tables hold
`diffuser_reflectance` (band) or `sphere_spectrum` (sphere_wavelength [nm]).
"""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from enmap_nb.atmosphere import solar
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.tables import planck

# The diffuser was characterised at this incidence, and is wholly lit only this close to it [degree].
DIFFUSER_INCIDENCE, DIFFUSER_LATITUDE = 45.0, 2.0

# Radiance of each band for centres and widths [nm].
Spectrum = Callable[[np.ndarray, np.ndarray], np.ndarray]


def diffuser_radiance(tables: xr.Dataset, sun_distance: float) -> np.ndarray:
    """Radiance (band, column) of the sunlit diffuser, over the cosine of incidence; `sun_distance` in au."""
    spectralon = np.interp(
        tables["wavelength"].values, [400, 1500, 2000, 2140, 2300, 2500], [99, 99, 97, 94, 96, 94]
    )
    reflectance = np.asarray(tables.get("diffuser_reflectance", spectralon / 100))
    irradiance = Shifted(solar.band_irradiance, tables).at(tables["pixel_wavelength"].values)
    return reflectance[:, None] * irradiance / (np.pi * sun_distance**2)


def lamp_radiance(tables: xr.Dataset) -> np.ndarray:
    """The lamps' reference radiance at the wavelength of each (band, column)."""
    labels, reference, pixels = (
        tables[name].values for name in ("wavelength", "lamp_reference", "pixel_wavelength")
    )
    return np.vstack(
        [
            CubicSpline(labels[bands], reference[bands])(pixels[bands])
            for bands in detector_slices(tables).values()
        ]
    )


def sphere_spectrum(tables: xr.Dataset) -> xr.DataArray:
    """Radiance of the doped sphere: a lamp's, with absorption bands like those of rare earths."""
    if "sphere_spectrum" in tables:
        return tables["sphere_spectrum"]
    wavelength = np.arange(370.0, 2510.0, 0.5)
    random = np.random.RandomState(1914)
    centres = np.arange(410.0, 2480.0, 42.0)
    centres += random.uniform(-12, 12, centres.size)
    widths, depths = random.uniform(4, 9, centres.size), random.uniform(0.2, 0.9, centres.size)
    absorption = (depths * np.exp(-0.5 * ((wavelength[:, None] - centres) / widths) ** 2)).sum(axis=1)
    return xr.DataArray(
        90 * planck(wavelength, 3400, 970) * np.exp(-absorption), {"sphere_wavelength": wavelength}
    )


def sphere_in_bands(tables: xr.Dataset) -> Spectrum:
    """The doped sphere as Gaussian bands see it."""
    spectrum = sphere_spectrum(tables)
    fine = spectrum["sphere_wavelength"].values

    def in_bands(centre: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
        weights = np.exp2(-4 * ((fine - centre[:, None]) / fwhm[:, None]) ** 2) * np.gradient(fine)
        return weights @ spectrum.values / weights.sum(axis=1)

    return in_bands


class Shifted:
    """A spectrum in each band, tabulated for centres within `REACH` of the band's label."""

    REACH = 6.0  # nm

    def __init__(self, spectrum: Spectrum, tables: xr.Dataset) -> None:
        self._labels = tables["wavelength"].values
        shifts = np.linspace(-self.REACH, self.REACH, 25)
        values = np.array([spectrum(self._labels + shift, tables["fwhm"].values) for shift in shifts])
        self._splines = [CubicSpline(shifts, band) for band in values.T]

    def at(self, centres: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The spectrum, or its derivative, for the centres [nm] of each (band, column)."""
        shifts = np.clip(centres - self._labels[:, None], -self.REACH, self.REACH)
        return np.array([spline(shift, derivative) for spline, shift in zip(self._splines, shifts)])
