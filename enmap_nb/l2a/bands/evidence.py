"""Which smile the measurement supports, for each detector by itself.

The product's polynomial is taken if the strips follow it, and a parabola is added for what they show beyond
it. Without a polynomial that they follow, the parabola alone is taken, on stronger evidence.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial

from enmap_nb.l2a.bands import features
from enmap_nb.l2a.bands.window import OXYGEN
from enmap_nb.model import band_index
from enmap_nb.records import Finding
from enmap_nb.scene.grid import grid_shape
from enmap_nb.sensors import sensor_of

NEGLIGIBLE = 0.02  # nm RMS across the track
LEAST_UNSTATED = 0.1  # nm RMS; a change of the ground across the track can feign less
SIGNIFICANCE = 3.0  # a strip's errors, by which an unstated smile must stand out
ROUGHEST = 0.35  # scatter about the parabola, over its own RMS; optics bend smoothly
LARGEST = 0.5  # of the bands' width
LARGEST_WIDENING = 0.25  # likewise
FEWEST_STRIPS, FEWEST_FOR_PARABOLA = 3, 8


@dataclass(frozen=True)
class _Strips:
    """One feature's measurement where it succeeded. Shifts are about their mean [nm]."""

    centre: int
    fwhm: float
    column: np.ndarray
    shift: np.ndarray
    stated: np.ndarray
    error: np.ndarray


def at_columns(shift: np.ndarray | None, band: int, columns: np.ndarray) -> np.ndarray:
    """One band of a smile (band, column) between its columns; zero without a smile."""
    if shift is None:
        return np.zeros(len(columns))
    return np.interp(columns, np.arange(shift.shape[1]), shift[band])


def choose(
    tile: xr.Dataset, measured: xr.Dataset, stated: np.ndarray | None
) -> tuple[np.ndarray | None, list[Finding]]:
    """The smile to correct (band, column) [nm], or None, and the findings that say why.

    measured : from `features.measure`        stated : the product's smile (band, column) [nm]
    """
    sensor, found = sensor_of(tile), []
    detector = sensor.detector_index(tile)
    smile = np.zeros((len(detector), features.swath_columns(tile)), "f4")
    for index in np.unique(detector):
        own, name = detector == index, sensor.detectors[index]
        served = measured.isel(feature=measured["detector"].values == index)
        seen = _seen(tile, served, stated)
        confirmed = False
        if stated is not None and stated[own].any():
            confirmed, said = _verdict(seen, name, has_bands=served.sizes["feature"] > 0)
            smile[own] = stated[own] * confirmed
            found += said
        # One line may be a list of unrelated spectra.
        curves = _refinement(seen) if confirmed else _unstated(seen) if grid_shape(tile)[0] > 1 else {}
        if any(curve.any() for curve in curves.values()):
            added = _spread(curves, seen, tile["wavelength"].values[own], smile.shape[1])
            smile[own] += added
            size, values = float(np.abs(added).max()), {"detector": name}
            text = f"The {name}'s smile was corrected as the gases' bands show it: up to {size:.2f} nm"
            text += " beyond the product's polynomial." if confirmed else "."
            found.append(Finding("smile_measured", "note", text, values | {"added_nm": size}))
    return (smile if smile.any() else None), found


def widths(
    tile: xr.Dataset, measured: xr.Dataset, smile: np.ndarray
) -> tuple[np.ndarray | None, list[Finding]]:
    """Each column's band widths over their mean, less one (band, column), or None; and the findings.

    Only a detector whose `smile` is corrected gets them, and only from a parabola that is beyond doubt.
    """
    sensor, found, change = sensor_of(tile), [], np.zeros_like(smile)
    detector = sensor.detector_index(tile)
    as_shifts = measured.assign(shift=measured["width"], error=measured["width_error"])
    for index in np.unique(detector[smile.any(axis=1)]):
        seen = _seen(tile, as_shifts.isel(feature=measured["detector"].values == index), None)
        curves = {one.centre: _parabola(one, one.shift, LARGEST_WIDENING) for one in seen}
        curves = {one.centre: curves[one.centre] * _stands_out(one, curves[one.centre]) for one in seen}
        if any(curve.any() for curve in curves.values()):
            own, name = detector == index, sensor.detectors[index]
            change[own] = _spread(curves, seen, tile["wavelength"].values[own], smile.shape[1])
            size = 100 * float(np.abs(change[own]).max())
            text = f"The {name}'s band widths were corrected for up to {size:.0f} % across the track."
            found.append(Finding("widths_measured", "note", text, {"detector": name, "percent": size}))
    return (change if change.any() else None), found


def _seen(tile: xr.Dataset, measured: xr.Dataset, stated: np.ndarray | None) -> list[_Strips]:
    seen = []
    rows = (measured[name].values for name in ("feature", "column", "shift", "error"))
    for centre, column, shift, error in zip(*rows):
        if (known := np.isfinite(shift + error)).sum() >= FEWEST_STRIPS:
            band = band_index(tile, centre)
            column, shift, error = column[known], shift[known], error[known]
            given, fwhm = at_columns(stated, band, column), float(tile["fwhm"][band])
            seen.append(_Strips(int(centre), fwhm, column, shift - shift.mean(), given - given.mean(), error))
    return seen


def _verdict(seen: list[_Strips], name: str, *, has_bands: bool) -> tuple[bool, list[Finding]]:
    """Whether the strips follow the stated smile: nearer to it than to none, and by two sigma."""
    values: dict[str, object] = {"detector": name}
    unmeasured = f"The {name}'s smile could not be measured across the track, so it was not corrected."
    doubt = [Finding("smile_not_measured", "warning" if has_bands else "note", unmeasured, values)]
    if not seen:
        return False, doubt
    shift, stated, error = np.hstack([(one.shift, one.stated, one.error) for one in seen])
    power = max(float(np.sum((stated / error) ** 2)), 1e-12)
    scale, sigma = float(np.sum(shift * stated / error**2)) / power, power**-0.5
    if scale > max(0.5, 2 * sigma):
        return True, []
    if _rms(stated) <= NEGLIGIBLE:
        return False, []
    if scale > 1 - 2 * sigma:
        return False, doubt
    before, after = _rms(shift), _rms(shift - stated)
    text = (
        f"The product's smile coefficients would change the {name}'s residue at the gases' bands from "
        f"{before:.2f} to {after:.2f} nm, so they were not applied."
    )
    values |= {"scale": scale, "without_nm": before, "with_nm": after}
    # Pixels without any smile, such as those corrected already, need no correction and no warning.
    is_flat = before < min(LEAST_UNSTATED, _rms(stated) / 2)
    return False, [Finding("smile_contradicted", "note" if is_flat else "warning", text, values)]


def _refinement(seen: list[_Strips]) -> dict[int, np.ndarray]:
    """For each feature, the parabola beyond the polynomial; zero unless it exceeds a single strip's error."""
    curves = {}
    for one in seen:
        curve = _parabola(one, one.shift - one.stated, LARGEST * one.fwhm)
        curves[one.centre] = curve * (_rms(curve / one.error) > 1)
    return curves


def _unstated(seen: list[_Strips]) -> dict[int, np.ndarray]:
    """The parabolas that are large, smooth and significant; in the SWIR, two gases must agree."""
    curves, columns = {}, {}
    for one in seen:
        curve = _parabola(one, one.shift, LARGEST * one.fwhm)
        if _rms(curve) > LEAST_UNSTATED and _stands_out(one, curve):
            curves[one.centre], columns[one.centre] = curve, one.column
    if len(curves) < 2:
        return curves if OXYGEN.centre in curves else {}
    places = next(iter(columns.values()))
    alike = np.corrcoef([np.interp(places, columns[centre], curve) for centre, curve in curves.items()])
    return curves if alike.min() > 0.5 else {}


def _stands_out(one: _Strips, curve: np.ndarray) -> bool:
    return _rms(one.shift - curve) < ROUGHEST * _rms(curve) and _rms(curve / one.error) > SIGNIFICANCE


def _parabola(one: _Strips, shift: np.ndarray, limit: float) -> np.ndarray:
    """The best one, at the strips; zero if they are too few, or it is beyond the physical `limit`."""
    if len(shift) < FEWEST_FOR_PARABOLA:
        return np.zeros(len(shift))
    curve = Polynomial.fit(one.column, shift, 2, w=1 / one.error)(one.column)
    curve -= curve.mean()
    return curve * (np.abs(curve).max() < limit)


def _spread(
    curves: dict[int, np.ndarray], seen: list[_Strips], wavelength: np.ndarray, width: int
) -> np.ndarray:
    """The parabolas in every band and column: linear between the features, and level beyond what was seen."""
    half = width / features.STRIPS / 2
    rows = [
        Polynomial.fit(one.column, curves[one.centre], 2)(
            np.arange(width).clip(one.column.min() - half, one.column.max() + half)
        )
        for one in seen
        if one.centre in curves
    ]
    shares = np.array([np.interp(wavelength, list(curves), unit) for unit in np.eye(len(curves))])
    return np.einsum("fb,fc->bc", shares, rows)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
