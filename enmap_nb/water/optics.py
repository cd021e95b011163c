"""Absorption and backscattering of water and of what it holds. `data/README.md` names the sources."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.atmosphere import database
from enmap_nb.atmosphere.database import Arrays

FOLDER = Path(__file__).parent / "data"


class Constants(NamedTuple):
    """What the water model needs in each band. Coefficients are m-1, for a unit of each constituent."""

    water_absorption: np.ndarray
    water_backscatter: np.ndarray
    phytoplankton_scale: np.ndarray  # absorption is scale · chlorophyll**power [mg m-3]
    phytoplankton_power: np.ndarray
    dissolved_absorption: np.ndarray  # for 1 m-1 at 440 nm
    particle_absorption: np.ndarray  # for 1 g m-3
    log_wavelength: np.ndarray  # ln(λ / 550 nm), for the particles' backscatter


def constants(wavelength: ArrayLike) -> Constants:
    """Sea water after Morel (1974); dissolved matter and particles after Babin et al. (2003).

    `wavelength` is in nm. Dissolved matter and detritus absorb as exponentials of it; Babin et al.:
    doi:10.1029/2001JC000882.
    """
    nm = np.asarray(wavelength, dtype=float)
    return Constants(
        pure_water_absorption(nm),
        0.00144 * (nm / 500) ** -4.32,
        np.where(nm < 800, _column("phytoplankton_scale", nm), 0),
        _column("phytoplankton_power", nm),
        np.exp(-0.0176 * (nm - 440)),
        0.031 * np.exp(-0.0123 * (nm - 443)),
        np.log(nm / 550),
    )


def build(pure_water: np.ndarray, phytoplankton: np.ndarray) -> dict[str, Arrays]:
    """The shipped table, on the atmosphere's fine grid, from rows of (nm, m-1, ...) and of (nm, A, B)."""
    wavelength = database.bin_centres()
    water = np.exp(np.interp(wavelength, pure_water[:, 0], np.log(pure_water[:, 1])))
    known = phytoplankton[phytoplankton[:, 0] <= 694]  # beyond, the table plunges towards zero
    scale, power = (np.interp(wavelength, known[:, 0], column) for column in known.T[1:3])
    scale *= np.exp(-np.maximum(wavelength - known[-1, 0], 0) / 10)  # the red band's wing
    columns = {"pure_water": water, "phytoplankton_scale": scale, "phytoplankton_power": power}
    return {
        "absorption": {"wavelength": wavelength} | {name: v.astype(np.float32) for name, v in columns.items()}
    }


def pure_water_absorption(wavelength: ArrayLike) -> np.ndarray:
    """Absorption coefficient [m-1] of fresh water at 20 °C, at `wavelength` [nm] from 350 to 2560."""
    return _column("pure_water", wavelength)


def _column(name: str, wavelength: ArrayLike) -> np.ndarray:
    table = database.load("absorption", FOLDER)
    return np.interp(np.asarray(wavelength, dtype=float), table["wavelength"], table[name])
