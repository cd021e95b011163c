"""The fit of band centres and widths to one spectrum, in a window round one absorption band of the air."""

from functools import cache
from typing import NamedTuple

import numpy as np

from enmap_nb.atmosphere import database, responses
from enmap_nb.atmosphere.terms import RadiativeTerms, from_terms
from enmap_nb.l2a import atmosphere
from enmap_nb.l2a.runs import Run
from enmap_nb.water.optics import pure_water_absorption


class Feature(NamedTuple):
    """An absorption band of the air, and the window [nm] in which it is fitted."""

    centre: int
    low: float
    high: float
    width: bool
    """Whether it is broad enough to tell the bands' width from its own depth."""
    vapour: bool
    """Whether water vapour absorbs in the window."""
    mixed: bool
    """Whether oxygen or carbon dioxide does."""


OXYGEN = Feature(762, 745.0, 790.0, width=False, vapour=False, mixed=True)
VAPOUR = Feature(1130, 1055.0, 1205.0, width=True, vapour=True, mixed=False)
FEATURES = (
    OXYGEN,
    VAPOUR,
    Feature(1268, 1215.0, 1315.0, width=False, vapour=True, mixed=True),
    Feature(2010, 1980.0, 2115.0, width=True, vapour=True, mixed=True),  # with the band at 2060 nm
)
RED_EDGE = 12.0  # nm in which the shoulder of vegetation's red edge fades

# A state is the bands' shift [nm], their relative width, √vapour [√cm], and the extra share of mixed gases.
LOWEST, HIGHEST = np.array([(-4.0, 0.6, 0.1, -0.95), (4.0, 1.6, 3.0, 2.0)])
_LONGEST_STEP = np.array([1.0, 0.15, 0.4, 0.4])
_SMALL_STEP = np.array([0.01, 0.005, 0.005, 0.01])


class Air:
    """A run's typical atmosphere on the fine grid, and in those of its `bands` that will be fitted."""

    def __init__(self, run: Run, bands: np.ndarray) -> None:
        middle = run[len(run) // 2]
        self.aot550, self.vapour, self.elevation = atmosphere.typical_state(run)
        table, angles = atmosphere.table_of(middle), atmosphere.typical_angles(middle)
        self.at = cache(lambda vapour: table.at(self.aot550, vapour, self.elevation, angles))
        self.typical, self.nodes = self.at(self.vapour), table.vapour
        self.wavelength, self.fwhm = run[0]["wavelength"].values, run[0]["fwhm"].values
        self.bands = bands
        self.table = table.resample(self.wavelength[bands], self.fwhm[bands])


class Window:
    """Some of the run's `bands`, which lie in the window of a feature."""

    def __init__(self, feature: Feature, bands: np.ndarray, air: Air) -> None:
        self.air, self.wavelength, self.fwhm = air, air.wavelength[bands], air.fwhm[bands]
        self.free = np.array([True, feature.width, feature.vapour, feature.mixed])
        reach = 3 * self.fwhm.max() + HIGHEST[0]
        self.bins = slice(
            *np.searchsorted(database.bin_centres(), [feature.low - reach, feature.high + reach])
        )
        least = float(air.nodes[0]) if feature.vapour else air.vapour
        self.dry = air.at(least).terms[:, self.bins]
        passed = air.table[np.isin(air.bands, bands)].gas_transmittance(air.aot550, least, air.elevation)
        self.without_gas = _log_gain(self._in_bands(self.dry, self._weights(0.0, 1.0))) - np.log(passed)

        x = self.wavelength - feature.low
        shapes = [np.ones_like(x), x / 100, np.exp(-x / RED_EDGE) if feature == OXYGEN else (x / 100) ** 2]
        if feature == VAPOUR:
            spread = np.linspace(-0.5, 0.5, 5)[:, None] * self.fwhm
            shapes.append(pure_water_absorption(self.wavelength + spread).mean(axis=0) / 100)
        self.ground = np.column_stack(shapes)
        """(band, shape): what the logarithm of the ground's reflectance may consist of."""

    def logarithm(self, state: np.ndarray, radiance: np.ndarray) -> np.ndarray:
        """The logarithm of the reflectance that `radiance` (..., band) has in a state."""
        weights = self._weights(*state[:2])
        functions = self._in_bands(self._humid(state[2]) if self.free[2] else self.dry, weights)
        logs = np.log(np.maximum(functions.reflectance(radiance), 1e-4))
        return logs - state[3] * (_log_gain(self._in_bands(self.dry, weights)) - self.without_gas)

    def slopes(self, state: np.ndarray, radiance: np.ndarray) -> np.ndarray:
        """The derivatives (band, free part of the state) of `logarithm`."""
        here, steps = self.logarithm(state, radiance), np.diag(_SMALL_STEP)[self.free]
        return np.column_stack(
            [(self.logarithm(state + step, radiance) - here) / step.sum() for step in steps]
        )

    def fit(self, radiance: np.ndarray) -> np.ndarray | None:
        """The state that leaves the smoothest reflectance, by Gauss and Newton; None beyond the limits."""
        state = np.array([0.0, 1.0, np.sqrt(self.air.vapour), 0.0])
        for _ in range(12):
            design = np.column_stack([-self.slopes(state, radiance), self.ground])
            step = np.zeros(len(state))
            step[self.free] = np.linalg.lstsq(design, self.logarithm(state, radiance))[0][: self.free.sum()]
            step /= max(1, *np.abs(step / _LONGEST_STEP))
            before, state = state, np.clip(state + step, LOWEST, HIGHEST)
            if (np.abs(state - before) < _SMALL_STEP).all():
                return state if ((state > LOWEST) & (state < HIGHEST))[[0, 1, 3]].all() else None
        return None

    def _weights(self, shift: float, width: float) -> np.ndarray:
        return responses.gaussian(self.wavelength + shift, self.fwhm * width)[:, self.bins]

    def _in_bands(self, terms: np.ndarray, weights: np.ndarray) -> RadiativeTerms:
        return from_terms(np.einsum("ti,bi->tb", terms, weights, dtype="f8"), self.air.typical.cos_sun)

    def _humid(self, root: float) -> np.ndarray:
        """The terms under `root`² cm of vapour. Their logarithms are nearly linear in that root."""
        roots = np.sqrt(self.air.nodes)
        upper = int(np.clip(np.searchsorted(roots, root), 1, len(roots) - 1))
        low, high = (self.air.at(float(node)).terms[:, self.bins] for node in self.air.nodes[upper - 1 :][:2])
        share = (root - roots[upper - 1]) / (roots[upper] - roots[upper - 1])
        return low * (np.maximum(high, 1e-20) / np.maximum(low, 1e-20).astype(float)) ** share


def _log_gain(functions: RadiativeTerms) -> np.ndarray:
    return np.log(functions.flux * functions.transmittance)
