"""Water-leaving reflectance of deep water from its constituents, and the fit that finds them.

A measured spectrum is taken as the water's own, plus any number of known shapes with unknown amounts: glint,
and what the correction of the atmosphere left. Constituents and amounts are estimated together (Rodgers
2000).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.water import optics, solver

STATE = solver.STATE


class Tuning(NamedTuple):
    """The constants that are not from the literature; docs/water.md says how they were set."""

    backscatter: float = 0.008  # m2 g-1 at 550 nm
    dissolved: float = 0.05  # m-1, expected at 1 mg m-3 of chlorophyll
    dissolved_power: float = 1.2
    dissolved_spread: float = 0.8  # of the logarithm
    model_error: float = 0.1  # relative, in each band
    grey_absorption: float = 0.0  # m2 g-1 that the particles absorb at all wavelengths

    def table(self, wavelength: np.ndarray) -> np.ndarray:
        """The rows of `optics.Constants`."""
        table = np.array(optics.constants(wavelength))
        table[5] += self.grey_absorption
        return table

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and inverse covariance of the state: the other two tend to follow chlorophyll."""
        mean = np.array([0.0, np.log(0.5), np.log(self.dissolved), 1.0])
        departures = np.array(
            [[1, 0, 0, 0], [-0.6, 1, 0, 0], [-self.dissolved_power, 0, 1, 0], [0, 0.2, 0, 1]]
        )
        scaled = departures / np.array([2.0, 1.5, self.dissolved_spread, 0.5])[:, None]
        return mean, scaled.T @ scaled


TUNING = Tuning()

# The optical properties of a unit of each constituent vary in nature by this much (sigma of the logarithm).
NATURAL_SPREAD = np.array([0.45, 0.5, 0.3])


class Shapes(NamedTuple):
    """What else a spectrum may hold: measured = water · (1 + Σ amount · gain) + Σ amount · offset."""

    offset: np.ndarray  # (shape, band)
    gain: np.ndarray  # (shape, band)
    expected: np.ndarray  # (pixel, shape): the amounts' prior means
    sigma: np.ndarray  # (pixel, shape)


class Fit(NamedTuple):
    """Results by pixel. All are NaN where too few bands are known."""

    state: np.ndarray  # (pixel, STATE)
    amounts: np.ndarray  # (pixel, shape)
    log_sigma: np.ndarray  # (pixel, 3): sigma of the constituents' logarithms
    misfit: np.ndarray  # root mean square of the residuals, in units of their expected size

    @property
    def constituents(self) -> np.ndarray:
        """Chlorophyll [mg m-3], suspended matter [g m-3] and dissolved matter [m-1]: (3, pixel)."""
        return np.exp(self.state[:, :3].T)


def reflectance(
    wavelength: ArrayLike,
    chlorophyll: float,
    suspended: float,
    dissolved: float,
    slope: float = 1.0,
    *,
    tuning: Tuning = TUNING,
) -> np.ndarray:
    """Water-leaving reflectance π·Rrs [1] at `wavelength` [nm].

    chlorophyll : [mg m-3]      suspended : [g m-3]      dissolved : absorption at 440 nm [m-1]
    slope : of the particles' backscatter, which falls as wavelength**-slope

    For optically deep, well-mixed water without fluorescence. Reflectance below the surface is a quadratic in
    bb/(a + bb) (Gordon et al. 1988, doi:10.1029/JD093iD09p10909), and crosses it as in Lee et al. (2002),
    doi:10.1364/AO.41.005755.
    """
    state = np.append(np.log([chlorophyll, suspended, dissolved]), slope)
    return solver.reflectance(state, tuning.table(np.atleast_1d(wavelength)), tuning.backscatter)


def fit(
    spectra: ArrayLike,
    wavelength: ArrayLike,
    noise: ArrayLike = 2e-4,
    shapes: Shapes | None = None,
    tuning: Tuning = TUNING,
    start: np.ndarray | None = None,
) -> Fit:
    """Fit `spectra` (pixel, band) of π·Rrs with a `noise` (band) at `wavelength` [nm], but for NaNs.

    start : (pixel, STATE), a first guess that saves iterations

    Optimal estimation with Gaussian errors and priors (Rodgers 2000, doi:10.1142/3171).
    """
    spectra, nm = np.ascontiguousarray(spectra, np.float32), np.asarray(wavelength, dtype=float)
    if shapes is None:
        shapes = Shapes(*2 * [np.empty((0, len(nm)))], *2 * [np.empty((len(spectra), 0))])
    # The model has no fluorescence, and the red's pigments vary, so those bands count for less.
    red = (nm > 600) & (nm < 700)
    model_error = tuning.model_error * (1 + red) * (1 + 4 * np.exp(-(((nm - 685) / 14) ** 2)))
    errors = np.array([np.broadcast_to(noise, nm.shape), model_error])
    out = np.empty((len(spectra), STATE + len(shapes.offset) + 4), np.float32)
    by_band = (np.ascontiguousarray(values, float) for values in shapes[:2])
    by_pixel = (np.ascontiguousarray(values, np.float32) for values in shapes[2:])
    mean, precision = tuning.prior()
    out[:, :STATE] = mean if start is None else np.where(np.isfinite(start), start, mean)
    if start is None:
        contrast = np.fmax.reduce(spectra, axis=1) - np.fmin.reduce(spectra, axis=1)
        out[:, 1] = np.log(np.clip(60 * contrast, 0.1, 2000))
    solver.fit(
        spectra, tuning.table(nm), tuning.backscatter, errors, mean, precision, *by_band, *by_pixel, out
    )
    return Fit(
        out[:, :STATE], out[:, STATE:-4], np.hypot(out[:, -4:-1], NATURAL_SPREAD.astype("f4")), out[:, -1]
    )
