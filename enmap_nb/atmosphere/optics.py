"""Molecules and aerosol as scatterers, and the layers that they are solved in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.atmosphere import database
from enmap_nb.atmosphere.conditions import STANDARD_PRESSURE, Conditions
from enmap_nb.atmosphere.profile import pressure

# The aerosol above a level goes as this power of its pressure: a scale height of about 2 km.
AEROSOL_POWER = 4

_DEPOLARISATION = 0.0279
_ANISOTROPY = (1 - _DEPOLARISATION) / (1 + _DEPOLARISATION / 2)

# Layer edges from the ground up, as shares of the air below the sensor and of that above it.
_BELOW_SENSOR = np.array([1, 0.94, 0.87, 0.78, 0.68, 0.56, 0.42, 0.28, 0.15, 0.06, 0])
_ABOVE_SENSOR = np.array([0.8, 0.55, 0.3, 0.1, 0])
SENSOR_LEVEL = len(_BELOW_SENSOR) - 1


class Scatterer(NamedTuple):
    """Properties by wavelength. `moments` is (wavelength, a1 a2 a3 b1, order), with the factor 2l + 1."""

    wavelength: np.ndarray  # nm
    extinction: np.ndarray  # optical depth: of air at standard pressure, or of aerosol with an aot550 of 1
    albedo: np.ndarray
    moments: np.ndarray
    angle: np.ndarray  # degree
    phase_table: np.ndarray  # (wavelength, angle)

    def phase(self, scattering_angle: float) -> np.ndarray:
        """The phase function, whose mean is one, at `scattering_angle` [degree]."""
        return np.array([np.interp(scattering_angle, self.angle, row) for row in self.phase_table])


def rayleigh_depth(wavelength: ArrayLike, surface_pressure: ArrayLike = STANDARD_PRESSURE) -> np.ndarray:
    """Optical depth of molecular scattering at `wavelength` [nm] and [hPa] (Hansen and Travis 1974).

    For dry air, in proportion to the surface pressure; doi:10.1007/BF00168069.
    """
    inverse_square = (np.asarray(wavelength, dtype=float) / 1000) ** -2
    standard = 0.008569 * inverse_square**2 * (1 + 0.0113 * inverse_square + 0.00013 * inverse_square**2)
    return standard * np.asarray(surface_pressure) / STANDARD_PRESSURE


def aerosol_depth(conditions: Conditions, wavelength: ArrayLike) -> np.ndarray:
    """Optical depth of the aerosol at `wavelength` [nm], for an aot550 of 1."""
    return between_wavelengths(aerosol(conditions).extinction, wavelength)


def between_wavelengths(values: np.ndarray, wavelength: ArrayLike) -> np.ndarray:
    """Interpolate positive `values` (..., solved wavelength) to `wavelength` [nm] by a spline in log-log."""
    nodes = np.log(database.load("aerosols")["wavelength"])
    weights = spline_weights(nodes, np.clip(np.log(wavelength), nodes[0], nodes[-1]))
    return np.exp(np.einsum("...n,wn->...w", np.log(np.maximum(values, 1e-30)), weights))


def spline_weights(nodes: np.ndarray, points: ArrayLike) -> np.ndarray:
    """The matrix (point, node) that evaluates the cubic spline through values at `nodes`."""
    from scipy.interpolate import CubicSpline

    points = np.atleast_1d(points)
    return CubicSpline(nodes, np.eye(len(nodes)))(points) if len(nodes) > 1 else np.ones((len(points), 1))


def aerosol(conditions: Conditions) -> Scatterer:
    """The aerosol model. An Ångström exponent replaces its extinction, and keeps its albedo and phase."""
    table = database.load("aerosols")
    model = list(table["names"]).index(conditions.aerosol)
    wavelength, extinction = table["wavelength"], table["extinction"][model]
    if conditions.angstrom is not None:
        extinction = (wavelength / 550) ** -conditions.angstrom
    albedo, moments, phase = (table[name][model] for name in ("albedo", "moments", "phase"))
    return Scatterer(wavelength, extinction, albedo, moments, table["angle"], phase)


def molecules() -> Scatterer:
    """Rayleigh scattering with depolarisation, at the aerosols' wavelengths."""
    table = database.load("aerosols")
    wavelength, angle = table["wavelength"], table["angle"]
    moments = np.zeros(table["moments"].shape[1:])
    moments[:, 0, 0] = 1
    moments[:, :, 2] = _ANISOTROPY * np.array([0.5, 3, 0, np.sqrt(1.5)])
    phase = 1 + _ANISOTROPY / 4 * (3 * np.cos(np.radians(angle)) ** 2 - 1)
    ones = np.ones(len(wavelength))
    return Scatterer(wavelength, rayleigh_depth(wavelength), ones, moments, angle, np.outer(ones, phase))


def end_pressures(conditions: Conditions, elevation: float) -> tuple[float, float]:
    """Pressure [hPa] at the ground and at the sensor."""
    ground = float(pressure(elevation, conditions.sea_level_pressure))
    if conditions.sensor_altitude is None:
        return ground, 0.0
    return ground, float(pressure(conditions.sensor_altitude, conditions.sea_level_pressure))


def layer_edges(conditions: Conditions, elevation: float) -> np.ndarray:
    """Pressures [hPa] of the layers' edges from the ground up. The sensor is at `SENSOR_LEVEL`."""
    ground, sensor = end_pressures(conditions, elevation)
    below = sensor + (ground - sensor) * _BELOW_SENSOR
    return below if conditions.sensor_altitude is None else np.concatenate([below, sensor * _ABOVE_SENSOR])
