"""Each pixel's spectral response from a monochromator's scans, and its change from air to vacuum.

Air around the prisms moves the spectrum along the detector in proportion to its pressure. So every measured
pixel tells the wavelength at a *position*: the row that would see it in vacuum.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from enmap_nb.calibration.laboratory.fits import Curve, Fringes, fit_many, normalised
from enmap_nb.errors import ProductError
from enmap_nb.formats.instrument.scans import Campaign
from enmap_nb.instrument.facts import DETECTORS

# Rows by which the spectrum moves towards the blue end when the air of the reference pressure goes.
VACUUM_SHIFT = {"VNIR": 4.79, "SWIR": 2.68}
REFERENCE_PRESSURE = 950.0  # hPa
_KNOT_ROWS = 6
_REACH = 2.0  # full widths to each side of the peak that are fitted
_WORST_RESIDUAL = 0.03  # of the peak
_FEWEST_ROWS = 12


@dataclass(frozen=True)
class Dispersion:
    """One detector's spectral calibration.

    fits : (row, column) as measured: `centre`, `fwhm` [nm], `pressure` [hPa] and the fit's `residual`
    centres, widths : of the position, for each of the columns of `fits`
    rows_per_hpa : by which the air lowers a row's position
    """

    fits: xr.Dataset
    centres: list[Curve]
    widths: list[Curve]
    rows_per_hpa: float

    def at(self, pressure: float) -> xr.Dataset:
        """`centre`, its `smooth` part without fringes, `fwhm` and `sampling` [nm] at a pressure [hPa].

        They are NaN for rows that then see what no row saw in the laboratory.
        """
        position = self.fits["row"].values - self.rows_per_hpa * pressure
        columns = []
        for centre, width in zip(self.centres, self.widths):
            smooth = centre.smooth(position)
            sampling = np.abs(centre.smooth(position + 0.5) - centre.smooth(position - 0.5))
            values = np.array([centre(position, smooth), smooth, width(position, smooth), sampling])
            columns.append(
                np.where((position > centre.span[0] - 1) & (position < centre.span[1] + 1), values, np.nan)
            )
        layers = zip(("centre", "smooth", "fwhm", "sampling"), np.stack(columns, axis=-1))
        return xr.Dataset({name: (("row", "column"), values) for name, values in layers}, self.fits.coords)

    def wavelength(self, pressure: float, rows: xr.DataArray, columns: xr.DataArray) -> xr.DataArray:
        """The smooth wavelength [nm] of any pixels."""
        smooth = self.at(pressure)["smooth"].reindex(row=rows.values)
        across = [np.interp(columns, smooth["column"], values) for values in smooth.values]
        return xr.DataArray(across, {"row": rows.values, "column": columns.values})

    @property
    def fringes(self) -> Fringes | None:
        """The etalon's fringes in the middle of the field, if there are any."""
        return self.centres[len(self.centres) // 2].fringes


def characterise(campaign: Campaign) -> dict[str, Dispersion]:
    """The calibration of each detector that has spectral scans; all other scans need it for their rows."""
    found = {}
    for detector in DETECTORS:
        if scans := campaign.of("spectral", detector):
            fits = xr.concat([fit_responses(scan) for scan in scans], "scan", join="outer").mean("scan")
            fits = fits.isel(column=fits["centre"].count("row").values >= _FEWEST_ROWS)
            if not fits.sizes["column"]:
                raise ProductError(
                    f"{scans[0].attrs['source']} shows the whole response of fewer than {_FEWEST_ROWS} rows. "
                    "Check that its log belongs to it, and that dark signal is subtracted."
                )
            found[detector] = _model(fits, VACUUM_SHIFT[detector] / REFERENCE_PRESSURE)
    for scan in campaign.scans:
        if scan.attrs["detector"] not in found:
            raise ProductError(f"{scan.attrs['source']} needs a spectral scan of its detector. Add one.")
    return found


def response(
    x: np.ndarray, height: np.ndarray, centre: np.ndarray, fwhm: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """A Gaussian where `shape` is 0. The term in `shape` is zero at the peak and at half of it, so `fwhm`
    stays the true width of a response with a flatter top (positive) or wider wings."""
    square = (2 * (x - centre) / fwhm) ** 2
    return height * 0.5**square * (1 + shape * square * (1 - square))


def fit_responses(scan: xr.Dataset) -> xr.Dataset:
    """Gaussians through one scan, less the stimulus's own width. NaN where the scan holds no whole peak.

    `centre` and `fwhm` are in nm, and `pressure` in hPa. The widths of pixel and monochromator are assumed to
    add in squares.

    The pre-flight characterisation and calibration of the EnMAP HyperSpectral Imager (2022), figure 3.
    """
    scan = scan.sortby("wavelength")
    stimulus, signal = scan["wavelength"].values, normalised(scan).values.reshape(scan.sizes["step"], -1).T
    # The peak is sought in the counts, whose noise does not grow where the lamp is dim.
    counts = np.nan_to_num(scan["signal"].values.reshape(signal.shape[::-1]).T)
    peak = counts.argmax(axis=1)
    steps_wide = (counts > counts.max(axis=1, keepdims=True) / 2).sum(axis=1)
    lit = (counts.max(axis=1) > 30 * np.median(np.abs(np.diff(counts)), axis=1)) & (steps_wide >= 3)
    reach = int(_REACH * np.median(steps_wide[lit])) + 1 if lit.any() else 1
    window = peak[:, None] + np.arange(-reach, reach + 1)
    inside = (window >= 0) & (window < stimulus.size)
    window = window.clip(0, stimulus.size - 1)
    whole = lit & (peak > steps_wide) & (peak < stimulus.size - 1 - steps_wide)

    y = np.where(inside, np.take_along_axis(signal, window, axis=1), np.nan)[whole]
    x = stimulus[window[whole]] - stimulus[peak[whole], None]
    guess = (steps_wide * np.gradient(stimulus)[peak])[whole]
    start = np.column_stack([np.ones(guess.size), np.zeros(guess.size), guess, np.zeros(guess.size)])
    parameters, residual = fit_many(response, x, y / y[:, reach, None], start)

    values = np.full((4, peak.size), np.nan)
    fwhm = np.sqrt(np.maximum(parameters[:, 2] ** 2 - scan["bandwidth"].values[peak[whole]] ** 2, 0))
    values[:, whole] = (
        stimulus[peak[whole]] + parameters[:, 1],
        fwhm,
        scan["pressure"].values[peak[whole]],
        residual,
    )
    values[:, ~(values[3] < _WORST_RESIDUAL)] = np.nan
    layers = zip(("centre", "fwhm", "pressure", "residual"), values.reshape(4, *scan["signal"].shape[1:]))
    return xr.Dataset(
        {name: (("row", "column"), layer) for name, layer in layers},
        {dim: scan[dim] for dim in ("row", "column")},
    )


def _model(fits: xr.Dataset, shift: float) -> Dispersion:
    rows_per_hpa = shift * np.sign(float(fits["centre"].diff("row").median()))
    centres, widths = [], []
    for column in fits["column"].values:
        centre, fwhm, pressure = (
            fits[name].sel(column=column).values for name in ("centre", "fwhm", "pressure")
        )
        position = fits["row"].values - rows_per_hpa * pressure
        smooth = Curve.fit(position, centre, centre, _KNOT_ROWS, None).smooth(position)
        for _ in range(2):  # the first smooth curve still follows the fringes a little
            curve = Curve.fit(position, smooth, centre, _KNOT_ROWS, Fringes.find(smooth, centre - smooth))
            smooth = curve.smooth(position)
        centres.append(curve)
        widths.append(Curve.fit(position, smooth, fwhm, _KNOT_ROWS, curve.fringes))
    return Dispersion(fits, centres, widths, rows_per_hpa)


def smile(calibration: xr.Dataset) -> xr.DataArray:
    """Peak to valley of each row's centre across the field [sampling distances], from `Dispersion.at`."""
    centre = calibration["centre"]
    return (centre.max("column") - centre.min("column")) / calibration["sampling"].mean("column")
