"""Linearity, saturation, noise, coefficients and non-uniformity from the scans of an integrating sphere."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.optimize import nnls

from enmap_nb.atmosphere import solve
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.calibration.laboratory import stray_light
from enmap_nb.calibration.laboratory.fits import Curve
from enmap_nb.calibration.laboratory.spectral import Dispersion
from enmap_nb.errors import ProductError
from enmap_nb.formats.instrument.scans import Campaign
from enmap_nb.instrument.facts import FULL_SCALE, GAINS

# Where the room's water vapour dims the sphere [nm].
ABSORPTION = ((918, 962), (1100, 1162), (1310, 1465), (1745, 2000))
NOISE_TERMS = ("floor", "shot", "proportional")
_SPLIT = 1850.0  # nm; the gap here is too wide to bridge, and the gain changes in it
_LINEAR_UP_TO = 0.7 * FULL_SCALE  # counts
_SATURATED = 0.02  # departure from a line
_KNOT_NM = 110.0
_USABLE = (0.5, 1.5)  # response of a pixel that is not defective
_CLEAR_AEROSOL = 0.2  # at 550 nm, for a visibility of 40 km


@dataclass(frozen=True)
class Radiometry:
    """One detector's radiometric calibration; a signal is in linear counts at high gain.

    linearity : (gain, row) `nonlinearity`, `dark`, `saturation` [count], and `noise` (gain, row, term)
        such that the variance of a signal s, in that gain's counts, is noise² · (1, s, s²)
    sphere : in air: `wavelength` [nm] and `measured` radiance of a count by row, whether it is `absorbed`,
        and `non_uniformity` and `gain_ratio` (row, column)
    curves : the logarithm of the radiance of a count, below and above `_SPLIT`
    """

    linearity: xr.Dataset
    sphere: xr.Dataset
    curves: dict[bool, Curve]

    def coefficient(self, wavelength: np.ndarray) -> np.ndarray:
        """Radiance of one count [mW m-2 sr-1 nm-1] at any `wavelength` [nm], in air or in vacuum."""
        return _coefficient(self.curves, wavelength)

    def performance(self, calibration: xr.Dataset) -> xr.Dataset:
        """(gain, row) for the rows of `Dispersion.at`: `saturation` radiance, and `snr` and `nedl` at the
        `reference` radiance, also for bands of 10 nm; `maximum` is the highest radiance specified."""
        rows = calibration.mean("column").dropna("row")
        wavelength = rows["smooth"].values
        reference, maximum = (
            rows["smooth"].copy(data=_radiance_over(reflectance, zenith, wavelength, rows["fwhm"].values))
            for reflectance, zenith in ((0.3, 30.0), (0.9, 0.0))
        )
        ratio = xr.DataArray([1, float(self.sphere["gain_ratio"].median())], {"gain": list(GAINS)})
        step = rows["smooth"].copy(data=self.coefficient(wavelength)) * ratio
        floor, shot, proportional = (
            self.linearity["noise"].sel(term=term, drop=True) for term in NOISE_TERMS
        )
        signal = reference / step
        nedl = step * np.sqrt(floor**2 + shot**2 * signal + (proportional * signal) ** 2)
        counts = self.linearity["saturation"], self.linearity["dark"]
        top, dark = (_linear(count, self.linearity["nonlinearity"]) for count in counts)
        wide = nedl * np.sqrt(rows["sampling"] / 10)
        layers = {"reference": reference, "maximum": maximum, "saturation": step * (top - dark)}
        layers |= {"nedl": nedl, "nedl_10nm": wide, "snr": reference / nedl, "snr_10nm": reference / wide}
        return xr.Dataset(layers).assign_coords(wavelength=rows["smooth"])


def characterise(
    campaign: Campaign, dispersions: Mapping[str, Dispersion], stray: Mapping[str, xr.Dataset], columns: int
) -> dict[str, Radiometry]:
    """The detectors, of so many `columns`, that have scans of the sphere.

    A coefficient [mW m-2 sr-1 nm-1 a count] is the sphere's radiance over the signal, once that is linear and
    free of dark signal and stray light. Assumes that the sphere fills the field evenly.

    The pre-flight characterisation and calibration of the EnMAP HyperSpectral Imager (2022), figures 21 to
    27.
    """
    found = {}
    for name, dispersion in dispersions.items():
        scans = {
            (kind, gain): campaign.of(kind, name, gain) for kind in ("linearity", "sphere") for gain in GAINS
        }
        if not any(scans.values()):
            continue
        for (kind, gain), listed in scans.items():
            if len(listed) != 1:
                raise ProductError(
                    f"{campaign.files[0]} lists {len(listed)} {kind} scans of {name}, {gain} gain. Give one."
                )
            if not (listed[0]["level"] == 0).any() or (
                kind == "sphere" and listed[0].sizes["column"] != columns
            ):
                raise ProductError(
                    f"{listed[0].attrs['source']} needs a dark step of level 0; a sphere scan, all columns."
                )
        linearity = xr.concat(
            [fit_linearity(scans["linearity", gain][0]) for gain in GAINS], "gain"
        ).assign_coords(gain=list(GAINS))
        high, low = (_signal(scans["sphere", gain][0], linearity.sel(gain=gain, drop=True)) for gain in GAINS)
        sphere, curves = _coefficients(
            scans["sphere", "high"][0], high, dispersion, stray.get(name, xr.Dataset())
        )
        found[name] = Radiometry(linearity, sphere.assign(gain_ratio=high / low.where(low > 0)), curves)
    return found


def _linear(counts: xr.DataArray, nonlinearity: xr.DataArray) -> xr.DataArray:
    return counts * (1 + nonlinearity * counts / FULL_SCALE)


def fit_linearity(scan: xr.Dataset) -> xr.Dataset:
    """By row, the medians over the columns of what `Radiometry.linearity` holds."""
    scan = scan.sortby("level")
    level, counts, deviation = (scan[name].values.astype(float) for name in ("level", "signal", "deviation"))
    pixels = [
        [
            _pixel(level, counts[:, row, column], deviation[:, row, column])
            for column in range(counts.shape[2])
        ]
        for row in range(counts.shape[1])
    ]
    rows = xr.DataArray(pixels, {"row": scan["row"]}, ("row", "column", "figure")).median("column")
    found = xr.Dataset(
        {name: rows[:, place] for place, name in enumerate(("nonlinearity", "dark", "saturation"))}
    )
    return found.assign(noise=rows[:, 3:].rename(figure="term")).assign_coords(term=list(NOISE_TERMS))


def _pixel(level: np.ndarray, counts: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    low = (counts < _LINEAR_UP_TO) & (deviation > 0)
    signal = counts - counts[0]
    if low.sum() < 6 or signal[low].max() < FULL_SCALE / 10:
        return np.full(6, np.nan)
    # A linear count, c (1 + k c / full scale), rises in proportion to the level.
    bend = (counts**2 - counts[0] ** 2) / FULL_SCALE
    _, nonlinearity = np.linalg.lstsq(np.column_stack([level, -bend])[low], signal[low])[0]

    line = np.polyval(np.polyfit(level[low], signal[low], 1), level)
    departure = 1 - signal / np.where(low, np.nan, line)
    beyond = np.flatnonzero(departure > _SATURATED)
    saturation = np.nan
    if beyond.size:
        around = [beyond[0] - 1, beyond[0]]
        saturation = np.interp(_SATURATED, np.nan_to_num(departure[around]), counts[around])

    linear = (signal + nonlinearity * bend)[low].clip(0)
    variance = (deviation * (1 + 2 * nonlinearity * counts / FULL_SCALE))[low] ** 2
    terms = nnls(np.vander(linear, 3, increasing=True) / variance[:, None], np.ones(linear.size))[0]
    return np.array([nonlinearity, counts[0], saturation, *np.sqrt(terms)])


def _signal(scan: xr.Dataset, linearity: xr.Dataset) -> xr.DataArray:
    """Linear counts (row, column) at level 1, from the steps that are far from saturation."""
    linear = _linear(
        scan["signal"].astype(float), linearity["nonlinearity"].fillna(linearity["nonlinearity"].median())
    )
    level = scan["level"].where(scan["signal"] < _LINEAR_UP_TO)
    signal = linear - linear.where(scan["level"] == 0).mean("step")
    weight = (level**2).sum("step")
    return ((signal * level).sum("step") / weight.where(weight > 0)).transpose("row", "column")


def _coefficients(
    scan: xr.Dataset, signal: xr.DataArray, dispersion: Dispersion, stray: xr.Dataset
) -> tuple[xr.Dataset, dict[bool, Curve]]:
    wavelength = dispersion.wavelength(float(scan["pressure"].mean()), signal["row"], signal["column"])
    radiance = wavelength.copy(
        data=np.interp(wavelength, scan["wavelength"], scan["radiance"], left=np.nan, right=np.nan)
    )
    typical = signal.median("column")
    usable = (signal > _USABLE[0] * typical) & (signal < _USABLE[1] * typical)
    # Stray light is added before the pixels' own response, so it is found from the smooth frame.
    level = (signal.where(usable).mean("column") * xr.ones_like(signal)).fillna(0)
    direct = stray_light.remove(level, stray) / level.where(level > 0)
    response = signal.where(usable) * direct / radiance
    measured, centres = 1 / response.mean("column"), wavelength.mean("column").values

    absorbed = np.any([(centres > low) & (centres < high) for low, high in ABSORPTION], axis=0)
    values = np.where(absorbed, np.nan, np.log(measured.values))
    curves = {}
    for above in (False, True):
        side = ((centres > _SPLIT) == above) & np.isfinite(values)
        if side.sum() > 4:
            curves[above] = Curve.fit(
                centres[side], centres[side], values[side], _KNOT_NM, dispersion.fringes
            )
    if not curves:
        raise ProductError(
            f"{scan.attrs['source']} has no lit rows within its radiance's wavelengths. Check both."
        )
    layers = {"wavelength": ("row", centres), "measured": measured, "absorbed": ("row", absorbed)}
    return xr.Dataset({**layers, "non_uniformity": response * measured}), curves


def _coefficient(curves: dict[bool, Curve], wavelength: np.ndarray) -> np.ndarray:
    """Beyond its rows, a curve goes on in a straight line."""
    values = np.full(wavelength.shape, np.nan)
    for above, curve in curves.items():
        inside = wavelength.clip(*curve.span)
        continued = curve.smooth(inside) + curve.smooth(inside, 1) * (wavelength - inside)
        values = np.where((wavelength > _SPLIT) == above, continued, values)
    return np.exp(values)


def _radiance_over(
    reflectance: float, sun_zenith: float, wavelength: np.ndarray, fwhm: np.ndarray
) -> np.ndarray:
    """The radiance of the mission's specification: at sea level, under rural aerosol and 2 cm of vapour."""
    table = solve.solve(Conditions(), Angles(sun_zenith), aot550=_CLEAR_AEROSOL)
    return table.at(_CLEAR_AEROSOL, 2.0, 0.0).resample(wavelength, fwhm).radiance(reflectance)
