"""One spectrometer as it was built, in more detail than its tables hold: the truth of the laboratory's scans.

Its shapes are on purpose not the ones that the laboratory fits. Rows are the detector's own: they reach
beyond the bands that are sent to the ground, and in SWIR they count from long wavelengths to short ones.
"""

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial
from scipy.interpolate import BSpline, make_smoothing_spline
from scipy.special import ndtr

from enmap_nb.instrument import facts
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.facts import PIXEL
from enmap_nb.instrument.tables import field_position, odd_even_response

SPARE_ROWS = 8  # beyond each end of the bands
# Rows by which air of 950 hPa moves the spectrum, from the pre-flight characterisation.
_AIR_SHIFT = {"VNIR": 4.79, "SWIR": 2.68}


def _continued(rows: np.ndarray, values: np.ndarray) -> BSpline:
    """A smooth curve through the bands' values, which goes on as a parabola through the spare rows."""
    before, after = rows[0] + np.arange(-2 * SPARE_ROWS, 0), rows[-1] + np.arange(1, 2 * SPARE_ROWS)
    ends = (
        Polynomial.fit(rows[:10], values[:10], 2)(before),
        Polynomial.fit(rows[-10:], values[-10:], 2)(after),
    )
    return make_smoothing_spline(np.r_[before, rows, after], np.r_[ends[0], values, ends[1]], lam=30.0)


class AsBuilt:
    """The detector `name` of an instrument that was designed to the `tables`.

    Methods take the air's `pressure` [hPa] and an array of `columns`, and return (row, column).
    """

    def __init__(self, tables: xr.Dataset, name: str, seed: int) -> None:
        self.name, self.columns = name, tables.sizes["column"]
        place = detector_slices(tables)[name]
        self.tables = tables.isel(band=place, source_band=place).sel(camera=name)
        self._swir = name == "SWIR"
        centres = self.tables["wavelength"].values
        steps = np.diff(centres)
        usual = np.interp(centres[1:], centres[1:][steps < 15], steps[steps < 15])
        local = np.where(steps < 15, steps, (usual + np.roll(usual, 1)) / 2)
        order = SPARE_ROWS + np.concatenate([[0], np.cumsum(np.rint(steps / local))]).astype(int)
        self._dispersion, self._width = (
            _continued(order, values) for values in (centres, self.tables["fwhm"].values)
        )
        self._span = centres[[0, -1]]
        self.rows = np.arange(order[-1] + SPARE_ROWS + 1)
        self._order = self.rows[::-1] if self._swir else self.rows  # by rising wavelength
        self.band_rows = self._order[order]
        random = np.random.default_rng([seed, 8, self._swir])
        self._shift, self._phase = random.normal(0, 0.3), random.uniform(0, 2 * np.pi, 3)
        shape = self.rows.size, self.columns
        odd_even = odd_even_response(self.tables).mean(axis=0)
        vignetting = 1 - 0.02 * (self._field(np.arange(self.columns)) ** 2 - 1 / 3)
        self.pattern = vignetting * odd_even * random.normal(1, 0.012, shape)
        self.pattern /= self.pattern.mean(axis=1, keepdims=True)
        self.gain_ratio = random.normal(3.05, 0.015, shape)
        self.nonlinearity = random.normal(0.015, 0.001, shape)
        self.dark = random.normal(1260 if self._swir else 360, 8, shape)

    def _field(self, columns: np.ndarray) -> np.ndarray:
        return field_position(self.columns)[columns]

    def _position(self, pressure: float) -> np.ndarray:
        return self._order[:, None] - _AIR_SHIFT[self.name] * pressure / 950

    def dispersed(self, pressure: float, columns: np.ndarray) -> np.ndarray:
        """The wavelength [nm] that the prisms send to each pixel."""
        order, field = self._position(pressure), self._field(columns)
        bend = self._swir * np.clip(order / self.rows.size, 0, 1)
        smile = 0.04 * (1 - bend) * -field + 0.07 * bend * (field**2 - 1 / 3)
        return self._dispersion(order) + self._dispersion(order, 1) * smile + self._shift

    def etalon(self, wavelength: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Visibility and phase of the fringes of VNIR's silicon, whose index falls with wavelength."""
        visibility = (not self._swir) * 0.1 / (1 + np.exp((830 - wavelength) / 55))
        path = 49_300 * (1 + 0.035 * self._field(columns) ** 4) * (1 + 600 / wavelength**2)
        return visibility, 2 * np.pi * path / wavelength

    def response_curve(self, pressure: float, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Centroid and full width at half maximum [nm] of the spectral response."""
        wavelength = self.dispersed(pressure, columns)
        visibility, phase = self.etalon(wavelength, columns)
        width = self._width(self._position(pressure))
        return wavelength - 2 * visibility * np.sin(phase), width * (1 - 0.2 * visibility * np.cos(phase))

    @staticmethod
    def response_shape(offset: np.ndarray) -> np.ndarray:
        """The spectral response at an `offset` from its centroid, in full widths: flat-topped, with a skirt
        and leaning to the red."""

        def shape(x: np.ndarray) -> np.ndarray:
            return (0.97 * np.exp(-(np.abs(1.7 * x) ** 2.2)) + 0.03 * np.exp(-(x**2))) * (
                1 + 0.02 * np.tanh(2 * x) ** 3
            )

        grid = np.linspace(-4, 4, 8001)
        values = shape(grid)
        width = np.ptp(grid[values > values.max() / 2]) + grid[1] - grid[0]
        return np.interp(offset * width + np.average(grid, weights=values), grid, values / values.max())

    def line_of_sight(self, way: str, pressure: float, columns: np.ndarray) -> np.ndarray:
        """Centroid of the line spread [″], `across` or `along` the track."""
        field, wavelength = self._field(columns), self.dispersed(pressure, columns)
        if way == "along":
            ahead = (0.5 if self._swir else -0.5) * facts.FIELD_SEPARATION * 3600
            return ahead + 1.5 * field + 12 * field**2 + 0.08 * np.sin(4 * field) + 0 * wavelength
        colour = (wavelength - self._span.mean()) / np.ptp(self._span)
        keystone = (0.19 if self._swir else 0.08) * colour * (1 + 0.15 * field)
        keystone += (not self._swir) * 0.012 * np.cos(6 * colour)
        distortion = 2.5 * np.sin(1.6 * field) - 3.05 * field
        return PIXEL * (keystone - field * facts.COLUMNS / 2) + distortion

    def line_spread(self, way: str, pressure: float, columns: np.ndarray) -> tuple[np.ndarray, list[tuple]]:
        """Width of the top hat, and the share, shift and sigma of each Gaussian that blurs it [pixel]."""
        wavelength = self.dispersed(pressure, columns)
        blur = np.interp(wavelength, self.tables["wavelength"], self.tables[f"blur_{way}"])
        blur *= 1 + 0.05 * self._field(columns) ** 2
        width = np.ones_like(blur) if way == "across" else 1.01 - wavelength / 40_000
        return width, [(0.94, -0.006, 0.93 * blur), (0.06, 0.094, 2.5 * blur)]

    def edge(self, way: str, pressure: float, columns: np.ndarray, angle: np.ndarray) -> np.ndarray:
        """The lit share (step, row, column) of each pixel, for a knife edge at `angle` [″]."""
        distance = (angle[:, None, None] - self.line_of_sight(way, pressure, columns)) / PIXEL
        width, blurs = self.line_spread(way, pressure, columns)
        slices = (np.arange(12) + 0.5) / 12 - 0.5
        return np.mean(
            [
                sum(share * ndtr((distance - at * width - shift) / sigma) for share, shift, sigma in blurs)
                for at in slices
            ],
            axis=0,
        )

    def mtf(self, way: str, pressure: float, columns: np.ndarray) -> np.ndarray:
        """Modulation transfer at half a cycle a pixel."""
        width, blurs = self.line_spread(way, pressure, columns)
        blurred = sum(
            share * np.exp(1j * np.pi * shift - (np.pi * sigma) ** 2 / 2) for share, shift, sigma in blurs
        )
        return np.sinc(width / 2) * np.abs(blurred)

    def coefficient(self, wavelength: np.ndarray) -> np.ndarray:
        """Radiance of one count at high gain [mW m-2 sr-1 nm-1], without the fringes."""
        centres, designed = self.tables["wavelength"].values, np.log(self.tables["coefficient"].values)
        curve = np.zeros(wavelength.shape)
        for side in (np.less, np.greater_equal):
            if (known := side(centres, 1850)).any():
                curve += side(wavelength, 1850) * Polynomial.fit(centres[known], designed[known], 6)(
                    wavelength
                )
        return np.exp(curve) * (1.02 + 0.03 * np.sin(wavelength / 130 + self._phase[0]))

    def counts(self, signal: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """What is read for a linear `signal` (..., row, column): bent, and softly limited near the top."""
        level, bend = signal + self.dark[:, columns], self.nonlinearity[:, columns] / facts.FULL_SCALE
        bent = 2 * level / (1 + np.sqrt(1 + 4 * bend * level))
        return bent / (1 + (bent / 16_300) ** 24) ** (1 / 24)

    def polarisation(self, columns: np.ndarray) -> np.ndarray:
        """Polarisation sensitivity [1], in air."""
        wavelength = self.dispersed(950.0, columns)
        return (0.022 + 0.016 * np.sin(wavelength / 110 + self._phase[1])) * (1 + 0.1 * self._field(columns))

    def spectral_stray_light(self) -> np.ndarray:
        """The share (row, source row) of a row's signal that reaches each other row."""
        distance = self._order[:, None] - self._order
        ghost = 4e-5 * np.exp(-(((distance - 25) / 5) ** 2))
        return (distance != 0) * (2.5e-5 + 3e-4 / (1 + (distance / 7) ** 2) + ghost)

    def spatial_stray_light(self, columns: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """The share (column, source) of a column's signal that reaches another."""
        ghost = 1.5e-5 * np.exp(-(((columns[:, None] + sources - self.columns + 1) / 60) ** 2))
        return 7e-5 / (1 + ((columns[:, None] - sources) / 45) ** 2) + ghost
