"""The LEDs in front of the detectors, at a series of integration times: defects, linearity and gain ratio."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage, stats

from enmap_nb.calibration.in_orbit import frames
from enmap_nb.calibration.in_orbit.frames import Result
from enmap_nb.errors import ProductError
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.facts import DEFECTS, FULL_SCALE, GAINS
from enmap_nb.instrument.tables import response

COLD_BELOW = 0.7  # of the response that the tables give the pixel
HOT_ABOVE = 2000.0  # counts without light, above the reference
# Changes below these are not worth new tables: 0.1 % at half scale, and 0.1 % in a pixel's gain ratio.
NONLINEARITY_LIMIT, GAIN_LIMIT = 0.004, 0.001


class Series(NamedTuple):
    """One gain's steps: `mean` and `variance` (step, band, column) of the signal, and their frames."""

    exposure: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    frames: np.ndarray


def analyse(tile: xr.Dataset, tables: xr.Dataset) -> Result:
    """Map the defective pixels, then test the linearity and the gain ratio of the others.

    Each pixel's signal [count] is fitted by a line in the integration time. Assumes that the LEDs are steady
    during the series, and that their light changes slowly across the detector.

    Storch et al. (2008), The future spaceborne hyperspectral imager EnMAP, section 2.
    """
    high, low = (_series(tile, tables, gain) for gain in GAINS)
    found = find_defects(high, low, tables)
    new = (found > 0) & (tables["defects"].values == 0)
    tables = tables.assign(defects=tables["defects"].copy(data=np.where(new, found, tables["defects"])))
    counts = [f"{np.count_nonzero(found[new] == code)} {name}" for code, name in enumerate(DEFECTS) if code]
    evidence = [f"LEDs: {new.sum()} new defective pixels ({', '.join(counts)})."]
    good = tables["defects"].values == 0

    # The signal is linear in time, but for the part of the curvature that the tables miss.
    pedestal = tables["dark_reference"].values + tables["offset"].values
    squares = [(series.mean + dark) ** 2 / FULL_SCALE for series, dark in zip((high, low), pedestal)]
    bend = np.nan_to_num(_missed_bend((high, low), squares, good))
    slopes = [
        _line(s.exposure, s.mean + bend[:, None] * square)[0] for s, square in zip((high, low), squares)
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(good, slopes[0] / slopes[1] / tables["gain_ratio"].values - 1, np.nan)
        noise = np.sqrt(sum(_slope_variance(s) / slope**2 for s, slope in zip((high, low), slopes)))

    metrics = {"new_defects": float(new.sum())}
    for name, bands in detector_slices(tables).items():
        curvature, drift = np.median(bend[bands]), float(frames.mean(ratio[bands], (0, 1)))
        likely = _likely(ratio[bands], noise[bands])
        evidence.append(
            f"LEDs, {name}: non-linearity differs from the tables by {100 * curvature:+z.2f} % "
            f"at full scale, and the gain ratio by {100 * drift:+z.2f} %."
        )
        metrics |= {
            f"{name.lower()}_nonlinearity_change": curvature,
            f"{name.lower()}_gain_ratio_change": drift,
        }
        own = (tables["detector"].values == name)[:, None]
        if abs(curvature) > NONLINEARITY_LIMIT:
            tables = tables.assign(nonlinearity=tables["nonlinearity"] + (own * bend[:, None]).astype("f4"))
        if np.sqrt(np.mean(likely**2)) > GAIN_LIMIT:
            tables = tables.assign(gain_ratio=tables["gain_ratio"].copy(deep=True))
            tables["gain_ratio"].values[bands] *= 1 + likely.astype("f4")
    arrays = {"nonlinearity": bend, "gain_ratio": ratio, "new_defects": new * found}
    data = xr.Dataset({name: frames.by_band(values, tables) for name, values in arrays.items()})
    return Result(tables, evidence, metrics, data)


def find_defects(high: Series, low: Series, tables: xr.Dataset) -> np.ndarray:
    """Each (band, column)'s code among `facts.DEFECTS`."""
    slope, without_light = _line(high.exposure, high.mean)
    relative = np.nan_to_num(slope) / np.where(tables["defects"].values, 1, response(tables))
    around = ndimage.median_filter(relative, (1, 15), mode="mirror")

    variance, number = np.vstack([high.variance, low.variance]), np.vstack([high.frames, low.frames])
    freedom = np.where(np.isfinite(variance), number - 1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        against_band = variance / np.median(np.nan_to_num(variance), axis=2, keepdims=True)
        restlessness = np.nansum(against_band * freedom, axis=0) / freedom.sum(axis=0)
    # One false alarm in a million, with a margin for the pixels' unequal noise.
    total = np.maximum(np.median(freedom.sum(axis=0), axis=1, keepdims=True), 1)
    flickering = restlessness > 1.2 * stats.chi2.isf(1e-6, total) / total
    dark = without_light + tables["dark_reference"].values[0] + tables["offset"].values
    signs = [
        ("hot", dark >= tables["saturation"].values[:, None]),
        ("stuck", (restlessness < 0.05) & (np.abs(relative) < 0.01 * around)),
        ("cold", relative < COLD_BELOW * around),
        ("flickering", flickering),
        ("hot", without_light > HOT_ABOVE),
    ]
    return np.select([sign for _, sign in signs], [DEFECTS.index(name) for name, _ in signs]).astype(np.uint8)


def _likely(measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each band's mean, plus as much of a pixel's departure as stands out of the noise (Wiener's filter)."""
    mean = np.nan_to_num(frames.mean(measured, 1))[:, None]
    real = max(np.median(np.nan_to_num(frames.mean((measured - mean) ** 2 - noise**2, 1))), 1e-12)
    return mean + np.nan_to_num((measured - mean) * real / (real + noise**2))


def _series(tile: xr.Dataset, tables: xr.Dataset, gain: str) -> Series:
    phases = np.flatnonzero((tile["phase_source"].values == "led") & (tile["phase_gain"].values == gain))
    exposure = tile["phase_exposure"].values[phases]
    if np.unique(exposure).size < 3:
        raise ProductError(
            f"{tile.attrs['source']} has under 3 integration times at {gain} gain. Give a whole LED series."
        )
    steps = []
    for phase in phases:
        lines = tile["line_phase"].values == phase
        # The reference stands in for the dark frames, which would hide a hot pixel.
        signal = frames.corrected(tile, tables, lines, "offset", flags=False)["signal"].values
        mean, number = frames.mean(signal, 1), np.isfinite(signal).sum(axis=1)
        variance = (
            frames.mean((signal - mean[:, None].astype("f4")) ** 2, 1) * number / np.maximum(number - 1, 1)
        )
        mean -= tables["dark_reference"].values[GAINS.index(gain)]
        # A step at which most of a band is saturated tells nothing.
        full = np.median(mean + tables["offset"].values, axis=1) > 0.93 * tables["saturation"].values
        mean[full], variance[full | (number[:, 0] < 2)] = np.nan, np.nan
        steps.append((mean, variance, number))
    return Series(exposure, *np.array(steps).swapaxes(0, 1))


def _centred(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    values = np.where(np.isfinite(like), values, np.nan)
    return values - frames.mean(values, 0)


def _line(exposure: np.ndarray, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slope and intercept of each pixel's `signal` (step, band, column) over `exposure`."""
    exposure = exposure[:, None, None]
    time = _centred(exposure, signal)
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = frames.mean(time * signal, 0) / frames.mean(time**2, 0)
    return slope, frames.mean(signal - slope * exposure, 0)


def _slope_variance(series: Series) -> np.ndarray:
    time = _centred(series.exposure[:, None, None], series.mean)
    return np.nansum(time**2 * series.variance / series.frames, axis=0) / np.nansum(time**2, axis=0) ** 2


def _missed_bend(both: tuple[Series, Series], squares: list[np.ndarray], good: np.ndarray) -> np.ndarray:
    """Each band's k for which signal + k count² / full scale is straightest. One pixel's is too noisy."""
    products, norms = [], []
    for series, square in zip(both, squares):
        signal, square = (
            frames.mean(np.where(good, v, np.nan), 2)[:, :, None] for v in (series.mean, square)
        )
        (signal_slope, signal_start), (slope, start) = (
            _line(series.exposure, signal),
            _line(series.exposure, square),
        )
        exposure = series.exposure[:, None, None]
        curve = square - start - slope * exposure
        products.append(curve * (signal - signal_start - signal_slope * exposure))
        norms.append(curve**2)
    with np.errstate(invalid="ignore"):
        return -(np.nansum(np.vstack(products), axis=0) / np.nansum(np.vstack(norms), axis=0))[:, 0]
