"""Vertical optical depths of the gases, for each group of each bin of the correlated-k table."""

from typing import NamedTuple

import numpy as np

from enmap_nb.atmosphere import database

AIR_PER_HPA = 2.1201e22  # molecules cm-2
WATER_PER_CM = 3.3428e22  # molecules cm-2
DOBSON_UNIT = 2.6867e16  # molecules cm-2
NO2 = 0.12  # DU, the column far from cities

# The vapour above a level goes as this power of its pressure: a scale height of about 2 km.
VAPOUR_POWER = 4


class Depths(NamedTuple):
    """Optical depths (amount, bin, group) of one absorber, and the share of the sunlight in each group."""

    total: np.ndarray
    below_sensor: np.ndarray
    weights: np.ndarray


def column_weights(levels: np.ndarray, ground: float, top: float = 0.0, power: float = 0.0) -> np.ndarray:
    """Weights [hPa] of `levels` in the integral of f · (p / ground)**power from `top` to `ground`.

    f is linear in pressure between the levels. All pressures are hPa.
    """
    steps = 400
    pressure = top + (ground - top) * (np.arange(steps) + 0.5) / steps
    hats = np.array([np.interp(pressure, levels, unit) for unit in np.eye(len(levels))])
    return (hats * (pressure / ground) ** power).sum(axis=1) * (ground - top) / steps


def vapour_weights(levels: np.ndarray, ground: float, top: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Water molecules [cm-2] at each level for a column of 1 cm, and the same times their mixing ratio."""
    at_ground = WATER_PER_CM * VAPOUR_POWER / ground
    molecules = at_ground * column_weights(levels, ground, top, VAPOUR_POWER - 1)
    pairs = at_ground**2 / AIR_PER_HPA * column_weights(levels, ground, top, 2 * (VAPOUR_POWER - 1))
    return molecules, pairs


def ozone_share(ground: float, top: float) -> float:
    """The share of the ozone column that lies between two pressures [hPa]."""
    table = database.load("gases")
    part, whole = (
        column_weights(table["levels"], ground, limit) @ table["ozone_profile"] for limit in (top, 0)
    )
    return float(part / whole)


def vapour_depths(vapour: np.ndarray, ground: float, sensor: float) -> Depths:
    """Lines and continuum of water for columns `vapour` [cm]; `ground` and `sensor` are pressures [hPa]."""
    table = database.load("gases")
    amount = vapour[:, None, None]

    def depth(top: float) -> np.ndarray:
        molecules, pairs = vapour_weights(table["levels"], ground, top)
        return np.maximum(
            amount * _column("vapour", molecules) + amount**2 * _column("vapour_self", pairs), 0
        )

    return Depths(depth(0.0), depth(sensor), table["group_weights"])


def mixed_depths(ground: float, sensor: float) -> Depths:
    """O2 with its collision-induced bands, CO2, CH4, N2O and CO."""
    table = database.load("gases")
    total, below = (_column("mixed", column_weights(table["levels"], ground, top)) for top in (0.0, sensor))
    return Depths(total[None], below[None], table["group_weights"])


def stratospheric_depths(ozone: float, ground: float, sensor: float) -> Depths:
    """A column of `ozone` [DU], and background NO2 at the same heights."""
    table = database.load("gases")
    total = DOBSON_UNIT * (ozone * table["ozone"].astype(float) + NO2 * table["no2"])[None, :, None]
    return Depths(total, total * ozone_share(ground, sensor), np.ones(1))


def _column(name: str, weights: np.ndarray) -> np.ndarray:
    lines = np.einsum("l,lbg->bg", weights, database.load("gases")[name])
    return lines + np.einsum("l,lb->b", weights, database.load("continua")[name])[:, None]
