"""The few monochromatic solutions from which a whole table is interpolated."""

from collections.abc import Sequence

import numpy as np

from enmap_nb.atmosphere import gases, optics, ordinates
from enmap_nb.atmosphere.conditions import STANDARD_PRESSURE, Conditions
from enmap_nb.atmosphere.database import Arrays
from enmap_nb.atmosphere.ordinates import Geometry, Layers

GAS_WAVELENGTHS = np.array([460.0, 670, 1060, 2000])
_STRONG = np.geomspace(0.02, 5, 5)
GAS_DEPTHS = {"vapour": _STRONG, "mixed": _STRONG, "stratospheric": np.array([0.03])}
_POLARISED_TO = 1100.0  # nm; beyond, polarisation changes the reflectance by less than 1e-5
_NEAR = 1.0  # degree; geometries so close to the first share its air masses

# Absorption above a level goes as these powers of its pressure. They lie between those of the gas's amount
# and of its pressure-broadened wings, which are one higher.
_VAPOUR_POWER = gases.VAPOUR_POWER + 0.6
_MIXED_POWER = 1.7


def solve(
    conditions: Conditions, geometries: Sequence[Geometry], aot550: np.ndarray, elevation: np.ndarray
) -> Arrays:
    """Solve without and with gas.

    Returns `clear` (geometry, function, aot550, elevation, wavelength), for the four functions of
    `ordinates.solve`. For each absorber of `GAS_DEPTHS` it also returns (geometry, function, aot550,
    elevation, wavelength, depth): how strongly that gas dims each function, as a multiple of its optical
    depth along the direct path.
    """
    edges = np.array([optics.layer_edges(conditions, height) for height in elevation])
    wavelength = optics.molecules().wavelength

    def layers(chosen: np.ndarray) -> Layers:
        air, aerosol = (_select(own, chosen) for own in (optics.molecules(), optics.aerosol(conditions)))
        air_depth = air.extinction[:, None] * -np.diff(edges)[:, None] / STANDARD_PRESSURE
        aerosol_depth = aerosol.extinction[:, None] * _shares(edges, optics.AEROSOL_POWER)[:, None]
        return Layers((air_depth, aot550[:, None, None, None] * aerosol_depth), (air, aerosol))

    clear = np.array([ordinates.solve(layers(wavelength > 0), geometry) for geometry in geometries])
    with_gas = np.isin(wavelength, GAS_WAVELENGTHS)
    ozone = [[gases.ozone_share(levels[0], top) for top in levels] for levels in edges]
    profiles = {
        "vapour": _shares(edges, _VAPOUR_POWER),
        "mixed": _shares(edges, _MIXED_POWER),
        "stratospheric": np.diff(ozone),
    }
    result = {}
    for name, depths in GAS_DEPTHS.items():
        masses: list[np.ndarray] = []
        for geometry, functions in zip(geometries, clear):
            if masses and _separation(geometry, geometries[0]) < _NEAR:
                masses.append(masses[0])
            else:
                masses.append(
                    _air_masses(layers(with_gas), geometry, profiles[name], depths, functions[..., with_gas])
                )
        result[name] = np.array(masses)

    polarised = wavelength < _POLARISED_TO
    for functions, geometry in zip(clear, geometries):
        functions[0][..., polarised] += ordinates.polarisation(layers(polarised), geometry)
    return result | {"clear": clear}


def _air_masses(
    layers: Layers, geometry: Geometry, shares: np.ndarray, depths: np.ndarray, clear: np.ndarray
) -> np.ndarray:
    gas = depths[:, None, None, None, None] * shares[:, None]
    dimmed = np.moveaxis(ordinates.solve(layers._replace(gas=gas), geometry), 1, -1)
    down = np.full(len(shares), 1 / geometry.cos_sun)
    up = shares[:, : optics.SENSOR_LEVEL].sum(axis=1) / geometry.cos_view
    direct = np.array([down + up, down, up, np.ones(len(shares))])[:, None, :, None, None] * depths
    return np.maximum(np.log(clear[..., None] / dimmed) / direct, 1e-3)


def _separation(one: Geometry, other: Geometry) -> float:
    return max(abs(one.sun_zenith - other.sun_zenith), abs(one.view_zenith - other.view_zenith))


def _shares(edges: np.ndarray, power: float) -> np.ndarray:
    """Each layer's share of a column whose amount above a level goes as a power of the pressure."""
    return -np.diff((edges / edges[:, :1]) ** power)


def _select(scatterer: optics.Scatterer, chosen: np.ndarray) -> optics.Scatterer:
    fields = {name: values[chosen] for name, values in scatterer._asdict().items() if name != "angle"}
    return scatterer._replace(**fields)
