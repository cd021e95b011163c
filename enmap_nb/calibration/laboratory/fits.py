"""Fits that several parts of the laboratory's analysis share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from scipy.interpolate import BSpline
from scipy.optimize import least_squares

_ITERATIONS = 12
_PATHS = np.arange(20_000.0, 100_000.0, 200.0)  # nm; twice the optical thickness of 3 to 14 µm of silicon
_BENDS = np.linspace(-0.05, 0.25, 7)  # of the phase, relative to its rate [µm]
_FEWEST_SAMPLES = 24
_STIFFNESS = 0.01
FRINGES_FROM = 600.0  # nm; shorter light is absorbed before it reaches the back of the silicon


def normalised(scan: xr.Dataset) -> xr.DataArray:
    """A scan's signal for a steady source."""
    return scan["signal"] / scan["flux"].where(scan["flux"] > 0) if "flux" in scan else scan["signal"]


def fit_many(
    model: Callable[..., np.ndarray], x: np.ndarray, y: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for many curves at once, by Levenberg and Marquardt's method.

    x, y : (curve, sample); NaN in `y` is left out        start : (curve, parameter), each of the order of 1
    `model(x, *parameters)` broadcasts. Returns the parameters and each curve's RMS residual.

    Marquardt (1963), J. Soc. Indust. Appl. Math. 11(2), doi:10.1137/0111030.
    """
    known = np.isfinite(y)

    def residual(parameters: np.ndarray) -> np.ndarray:
        return np.where(known, y - model(x, *parameters.T[..., None]), 0)

    best, misfit = start.copy(), residual(start)
    damping, identity = np.full(len(start), 1e-3), np.eye(start.shape[1])
    for _ in range(_ITERATIONS):
        jacobian = np.stack([(misfit - residual(best + 1e-6 * unit)) / 1e-6 for unit in identity], axis=1)
        normal = jacobian @ jacobian.swapaxes(1, 2)
        normal += damping[:, None, None] * normal * identity + 1e-12 * identity
        trial = best + np.linalg.solve(normal, jacobian @ misfit[..., None])[..., 0]
        remaining = residual(trial)
        better = (remaining**2).sum(axis=1) < (misfit**2).sum(axis=1)
        best[better], misfit[better] = trial[better], remaining[better]
        damping *= np.where(better, 0.2, 10)
    return best, np.sqrt((misfit**2).sum(axis=1) / known.sum(axis=1).clip(1))


def robust_solve(design: np.ndarray, values: np.ndarray, penalty: np.ndarray | None = None) -> np.ndarray:
    """Linear least squares without NaNs, and without what misses four times as far as nine in ten do.

    `penalty` holds further rows of the design, whose values are zero.
    """
    kept, penalty = np.isfinite(values), design[:0] if penalty is None else penalty
    for _ in range(3):
        rows = np.vstack([design[kept], penalty])
        solution = np.linalg.lstsq(rows, np.pad(values[kept], (0, len(penalty))))[0]
        miss = np.abs(values - design @ solution)
        kept = miss <= 4 * np.nanpercentile(miss, 90) + 1e-12
    return solution


@dataclass(frozen=True)
class Fringes:
    """An etalon's ripple in wavelength: a cubic envelope from `FRINGES_FROM` on, and a phase that is a
    parabola in the wavenumber."""

    longest: float
    envelope: np.ndarray
    phase: np.ndarray

    @classmethod
    def find(cls, wavelength: np.ndarray, ripple: np.ndarray) -> "Fringes | None":
        """The fringes in a `ripple`; None unless they explain most of it."""
        red = np.isfinite(wavelength + ripple) & (wavelength > FRINGES_FROM)
        wavelength, ripple = wavelength[red], ripple[red]
        if wavelength.size < _FEWEST_SAMPLES:
            return None
        longest = wavelength.max()
        depth, wavenumber = _fringe_axes(wavelength, longest)

        def fitted(phase: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            design = (
                depth[:, None] ** np.arange(1, 4) * np.cos(polynomial.polyval(wavenumber, phase))[:, None]
            )
            envelope = np.linalg.lstsq(design, ripple)[0]
            return envelope, ripple - design @ envelope

        # Fringes of about two rows have an alias on the other side of that period. Its phase is far more
        # curved than the dispersion of silicon allows.
        rate, bend = (grid.ravel() for grid in np.meshgrid(2 * np.pi * _PATHS / 1000, _BENDS))
        waves = depth * np.exp(1j * rate[:, None] * (wavenumber + bend[:, None] * wavenumber**2))
        projection, overlap, power = waves.conj() @ ripple, (waves.conj() ** 2).sum(axis=1), depth @ depth
        amplitude = (power * projection - overlap * projection.conj()) / (power**2 - np.abs(overlap) ** 2)
        peak = (amplitude * projection.conj()).real.argmax()
        start = [np.angle(amplitude[peak]), rate[peak], rate[peak] * bend[peak]]
        best = least_squares(lambda phase: fitted(phase)[1], start, x_scale=[1, 10, 100])
        return cls(longest, fitted(best.x)[0], best.x) if 2 * best.cost < 0.3 * (ripple @ ripple) else None

    def waves(self, wavelength: np.ndarray) -> np.ndarray:
        """(wavelength, 2): the ripple, and the same a quarter of a period later."""
        depth, wavenumber = _fringe_axes(wavelength, self.longest)
        phase = polynomial.polyval(wavenumber, self.phase)
        size = depth * polynomial.polyval(depth, self.envelope)
        return size[:, None] * np.column_stack([np.cos(phase), np.sin(phase)])

    def period(self, wavelength: float) -> float:
        """The free spectral range [nm]."""
        wavenumber = _fringe_axes(np.array(wavelength), self.longest)[1]
        return (
            2
            * np.pi
            * wavelength**2
            / 1000
            / float(polynomial.polyval(wavenumber, polynomial.polyder(self.phase)))
        )


def _fringe_axes(wavelength: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """From 0 where fringes begin to 1 at the `longest` wavelength; and the wavenumber [µm-1] about 900 nm."""
    return np.clip((wavelength - FRINGES_FROM) / (longest - FRINGES_FROM), 0, 1), 1000 / wavelength - 1 / 0.9


@dataclass(frozen=True)
class Curve:
    """A cubic spline in position, which bridges gaps smoothly, plus some multiple of `fringes`."""

    smooth: BSpline
    span: tuple[float, float]
    fringes: Fringes | None
    amplitudes: np.ndarray

    @classmethod
    def fit(
        cls,
        position: np.ndarray,
        wavelength: np.ndarray,
        values: np.ndarray,
        spacing: float,
        fringes: Fringes | None,
    ) -> "Curve":
        """With knots about `spacing` apart."""
        known = np.isfinite(position + wavelength + values)
        position, wavelength, values = position[known], wavelength[known], values[known]
        low, high = position.min(), position.max()
        pieces = max(round((high - low) / spacing), 1)
        knots = low + (high - low) * np.arange(-3, pieces + 4) / pieces
        basis = BSpline.design_matrix(position, knots, 3, extrapolate=True).toarray()
        design = np.hstack([basis, fringes.waves(wavelength)]) if fringes else basis
        # Where there are no samples, the third differences of the coefficients keep the curve a parabola.
        stiffness = _STIFFNESS * np.diff(np.eye(pieces + 3, design.shape[1]), 3, axis=0)
        solution = robust_solve(design, values, stiffness)
        return cls(BSpline(knots, solution[: pieces + 3], 3), (low, high), fringes, solution[pieces + 3 :])

    def __call__(self, position: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
        return self.smooth(position) + (
            self.fringes.waves(wavelength) @ self.amplitudes if self.fringes else 0
        )
