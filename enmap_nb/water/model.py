"""Water-leaving reflectance of deep water from its constituents, and the fit that finds them.

A measured spectrum is taken as the water's own, plus any number of known shapes with unknown amounts: glint,
and what the correction of the atmosphere left. Constituents and amounts are estimated together (Rodgers
2000).
"""

from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.water import optics

# The state is ln chlorophyll [mg m-3], ln suspended matter [g m-3], ln dissolved matter's absorption at 440
# nm
# [m-1], and the spectral slope of the particles' backscatter.
STATE = 4
_LOWEST = np.array([np.log(0.01), np.log(0.01), np.log(0.001), -0.5])
_HIGHEST = np.array([np.log(500.0), np.log(2000.0), np.log(30.0), 3.0])
_ITERATIONS, _CONVERGED = 25, 0.05


class Tuning(NamedTuple):
    """The constants that are not from the literature; docs/water.md says how they were set."""

    backscatter: float = 0.008  # m2 g-1 at 550 nm
    dissolved: float = 0.05  # m-1, expected at 1 mg m-3 of chlorophyll
    dissolved_power: float = 1.2
    dissolved_spread: float = 0.8  # of the logarithm
    model_error: float = 0.1  # relative, in each band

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
    wavelength: ArrayLike, chlorophyll: float, suspended: float, dissolved: float, slope: float = 1.0
) -> np.ndarray:
    """Water-leaving reflectance π·Rrs [1] at `wavelength` [nm].

    chlorophyll : [mg m-3]      suspended : [g m-3]      dissolved : absorption at 440 nm [m-1]
    slope : of the particles' backscatter, which falls as wavelength**-slope
    """
    table = np.array(optics.constants(np.atleast_1d(wavelength)))
    rows = np.empty((STATE + 1, table.shape[1]))
    _water(np.append(np.log([chlorophyll, suspended, dissolved]), slope), table, TUNING.backscatter, rows)
    return rows[STATE]


def fit(
    spectra: ArrayLike,
    wavelength: ArrayLike,
    noise: ArrayLike = 2e-4,
    shapes: Shapes | None = None,
    tuning: Tuning = TUNING,
) -> Fit:
    """Fit `spectra` (pixel, band) of π·Rrs with a `noise` (band) at `wavelength` [nm], but for NaNs."""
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
    table = np.array(optics.constants(nm))
    _fit(spectra, table, tuning.backscatter, errors, *tuning.prior(), *by_band, *by_pixel, out)
    return Fit(
        out[:, :STATE], out[:, STATE:-4], np.hypot(out[:, -4:-1], NATURAL_SPREAD.astype("f4")), out[:, -1]
    )


@numba.njit(cache=True, nogil=True, error_model="numpy", inline="always")
def _water(state: np.ndarray, table: np.ndarray, backscatter: float, rows: np.ndarray) -> None:
    """Fill `rows` with the derivatives by the state, and then the reflectance.

    Below the surface after Gordon et al. (1988), and through it after Lee et al. (2002).
    """
    suspended, dissolved = np.exp(state[1]), np.exp(state[2])
    for band in range(table.shape[1]):
        algae = table[2, band] * np.exp(table[3, band] * state[0]) if table[2, band] else 0.0
        yellow, grains = dissolved * table[4, band], suspended * table[5, band]
        particles = backscatter * suspended * np.exp(-state[3] * table[6, band])
        scattered = table[1, band] + particles
        per_total = 1 / (table[0, band] + algae + yellow + grains + scattered)
        share = scattered * per_total
        below = share * (0.0949 + 0.0794 * share)
        trapped = 1 / (1 - 1.7 * below)
        slope = 0.52 * np.pi * trapped**2 * (0.0949 + 2 * 0.0794 * share) * per_total
        rows[0, band] = -slope * share * algae * table[3, band]
        rows[1, band] = slope * ((1 - share) * particles - share * grains)
        rows[2, band] = -slope * share * yellow
        rows[3, band] = -slope * (1 - share) * particles * table[6, band]
        rows[STATE, band] = 0.52 * np.pi * below * trapped


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _fit(
    spectra: np.ndarray,
    table: np.ndarray,
    backscatter: float,
    errors: np.ndarray,
    prior: np.ndarray,
    precision: np.ndarray,
    offset: np.ndarray,
    gain: np.ndarray,
    expected: np.ndarray,
    sigma: np.ndarray,
    out: np.ndarray,
) -> None:
    bands, shapes = spectra.shape[1], len(offset)
    size = STATE + shapes
    water, rows = np.empty((STATE + 1, bands)), np.empty((size + 1, bands))
    normal, x, step = np.empty((size, size)), np.empty(size), np.empty(size)
    for pixel in range(len(spectra)):
        known, brightest, darkest = 0, -np.inf, np.inf
        for band in range(bands):
            if np.isfinite(spectra[pixel, band]):
                known += 1
                brightest, darkest = max(brightest, spectra[pixel, band]), min(darkest, spectra[pixel, band])
        for k in range(STATE):
            x[k] = prior[k]
        x[1] = np.log(max(60 * (brightest - darkest), 0.1))
        total = 0.0
        for k in range(shapes):
            x[STATE + k] = expected[pixel, k]
            total += expected[pixel, k] + sigma[pixel, k]
        if known < max(STATE, bands // 2) or np.isnan(total):
            out[pixel] = np.nan
            continue

        misfit = 0.0
        for iteration in range(_ITERATIONS):
            _water(x, table, backscatter, water)
            misfit = _weigh(spectra, pixel, x, water, errors, offset, gain, rows)
            for i in range(size):
                for j in range(i + 1):
                    total = precision[i, j] if i < STATE else 0.0
                    for band in range(bands):
                        total += rows[i, band] * rows[j, band]
                    normal[i, j] = total
                total = 0.0
                for band in range(bands):
                    total += rows[i, band] * rows[size, band]
                if i < STATE:
                    for j in range(STATE):
                        total += precision[i, j] * (prior[j] - x[j])
                else:
                    weight = 1 / sigma[pixel, i - STATE] ** 2
                    normal[i, i] += weight
                    total += weight * (expected[pixel, i - STATE] - x[i])
                step[i] = total
            _factor(normal)
            _solve(normal, step)

            # Late steps are shortened, which ends the rare oscillation.
            reach, moved = 1.0 if iteration < 8 else 0.5, 0.0
            for k in range(size):
                new = x[k] + reach * step[k]
                if k < STATE:
                    new = min(max(new, x[k] - reach, _LOWEST[k]), x[k] + reach, _HIGHEST[k])
                    moved = max(moved, abs(new - x[k]))
                x[k] = new
            if moved < _CONVERGED and iteration:
                break

        misfit = np.sqrt(misfit / known)
        for k in range(size):
            out[pixel, k] = x[k]
        for k in range(3):
            for i in range(size):
                step[i] = i == k
            _solve(normal, step)
            out[pixel, size + k] = np.sqrt(step[k]) * max(misfit, 1.0)
        out[pixel, size + 3] = misfit


@numba.njit(cache=True, nogil=True, error_model="numpy", inline="always")
def _weigh(
    spectra: np.ndarray,
    pixel: int,
    x: np.ndarray,
    water: np.ndarray,
    errors: np.ndarray,
    offset: np.ndarray,
    gain: np.ndarray,
    rows: np.ndarray,
) -> float:
    """Fill `rows` with the Jacobian and then the residual, each over its error, and return χ²."""
    shapes, chi_square = len(offset), 0.0
    for band in range(spectra.shape[1]):
        own, added, scale = water[STATE, band], 0.0, 1.0
        for k in range(shapes):
            added += x[STATE + k] * offset[k, band]
            scale += x[STATE + k] * gain[k, band]
        residual = spectra[pixel, band] - added - scale * own
        weight = 1 / np.sqrt(errors[0, band] ** 2 + (errors[1, band] * own) ** 2 + (0.01 * added) ** 2)
        if not np.isfinite(residual):
            residual = weight = 0.0
        for k in range(STATE):
            rows[k, band] = weight * scale * water[k, band]
        for k in range(shapes):
            rows[STATE + k, band] = weight * (offset[k, band] + own * gain[k, band])
        rows[STATE + shapes, band] = weight * residual
        chi_square += (weight * residual) ** 2
    return chi_square


@numba.njit(cache=True, nogil=True, error_model="numpy", inline="always")
def _factor(matrix: np.ndarray) -> None:
    """Cholesky's factor in place, with its diagonal inverted. A call to LAPACK would cost more."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total * matrix[j, j] if j < i else 1 / np.sqrt(total)


@numba.njit(cache=True, nogil=True, error_model="numpy", inline="always")
def _solve(factor: np.ndarray, vector: np.ndarray) -> None:
    for i in range(len(vector)):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total * factor[i, i]
    for i in range(len(vector) - 1, -1, -1):
        total = vector[i]
        for k in range(i + 1, len(vector)):
            total -= factor[k, i] * vector[k]
        vector[i] = total * factor[i, i]
