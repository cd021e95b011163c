"""Line-by-line absorption cross-sections. Used only to build the shipped tables."""

from typing import NamedTuple

import numba
import numpy as np

STEP = 0.01  # cm-1
CUT = 25.0  # cm-1 from a line's centre; the continuum holds what lies beyond
MOLAR_MASS = {"h2o": 18.011, "co2": 43.990, "n2o": 44.001, "co": 27.995, "ch4": 16.031, "o2": 31.990}

_SECOND_RADIATION_CONSTANT = 1.4387769  # cm K
_REFERENCE_TEMPERATURE = 296.0  # K
_CORE = 25.0  # Doppler widths from the centre; further out a Voigt profile is a Lorentzian


class Lines(NamedTuple):
    """One gas's spectral lines, with HITRAN's names and units."""

    nu: np.ndarray
    sw: np.ndarray
    gamma_air: np.ndarray
    gamma_self: np.ndarray
    elower: np.ndarray
    n_air: np.ndarray
    delta_air: np.ndarray


def cross_section(
    gas: str,
    lines: Lines,
    wavenumber: np.ndarray,
    *,
    pressure: float,
    temperature: float,
    mixing_ratio: float,
    partition_ratio: float,
) -> np.ndarray:
    """Sum of Voigt profiles [cm2 per molecule] at `wavenumber` [cm-1, rising by `STEP`].

    pressure : [hPa]      temperature : [K]
    mixing_ratio : by volume      partition_ratio : Q(296 K) / Q(T)

    Intensities, widths and shifts follow HITRAN's definitions (Rothman et al. 1998,
    doi:10.1016/S0022-4073(98)00078-8), in local thermodynamic equilibrium and without line mixing.
    """
    from scipy.special import voigt_profile

    atmospheres = pressure / 1013.25
    boltzmann = -_SECOND_RADIATION_CONSTANT * lines.elower * (1 / temperature - 1 / _REFERENCE_TEMPERATURE)
    strength = lines.sw * partition_ratio * np.exp(boltzmann)
    broadening = lines.gamma_air * (1 - mixing_ratio) + lines.gamma_self * mixing_ratio
    lorentz = atmospheres * (_REFERENCE_TEMPERATURE / temperature) ** lines.n_air * broadening
    doppler = lines.nu * 3.0415e-7 * np.sqrt(temperature / MOLAR_MASS[gas])  # standard deviation
    centre = lines.nu + lines.delta_air * atmospheres

    nearest = np.rint((centre - wavenumber[0]) / STEP).astype(np.int64)
    core = np.ceil(_CORE * doppler / STEP).astype(np.int64)
    pedestal = strength * lorentz / (np.pi * CUT**2) * (gas == "h2o")
    total = np.zeros(len(wavenumber))
    _add_wings(total, wavenumber, centre, nearest, core, strength, lorentz, pedestal)

    for reach in np.unique(core):
        chosen = np.flatnonzero(core == reach)[:, None]
        index = nearest[chosen] + np.arange(-reach, reach + 1)
        offset = wavenumber[0] + STEP * index - centre[chosen]
        values = strength[chosen] * voigt_profile(offset, doppler[chosen], lorentz[chosen]) - pedestal[chosen]
        inside = (index >= 0) & (index < len(total))
        np.add.at(total, index[inside], values[inside])
    return np.maximum(total, 0)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _add_wings(
    total: np.ndarray,
    wavenumber: np.ndarray,
    centre: np.ndarray,
    nearest: np.ndarray,
    core: np.ndarray,
    strength: np.ndarray,
    lorentz: np.ndarray,
    pedestal: np.ndarray,
) -> None:
    reach = int(CUT / STEP)
    for line in range(len(centre)):
        position, base = centre[line], pedestal[line]
        height, width_squared = strength[line] * lorentz[line] / np.pi, lorentz[line] ** 2
        for first, last in ((-reach, -core[line]), (core[line] + 1, reach + 1)):
            start, stop = max(nearest[line] + first, 0), max(nearest[line] + last, 0)
            wing, where = total[start:stop], wavenumber[start:stop]
            for i in range(len(wing)):
                wing[i] += height / ((where[i] - position) ** 2 + width_squared) - base
