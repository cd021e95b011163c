"""Where the oxygen A band appears in a scene's spectra: the shift of the wavelengths, across the track.

The right shift leaves the smoothest reflectance (Guanter et al. 2006). The band's depth is fitted too, so
that an error of pressure or aerosol is not mistaken for a shift.
"""

import numpy as np
import xarray as xr

from enmap_nb.l2a import atmosphere, layers
from enmap_nb.l2a.runs import Run
from enmap_nb.scene.grid import grid_shape

WINDOW = (745.0, 790.0)  # nm
SHIFTS = np.linspace(-4, 4, 81)  # nm
STRIPS = 16  # across the track
SAMPLES = 100_000  # pixels a tile
DARKEST = 0.04  # reflectance
RED_EDGE = 12.0  # nm in which the shoulder of vegetation's red edge fades


def measure(run: Run) -> xr.DataArray:
    """True minus labelled wavelength [nm] at 760 nm, by `column` (zero-based); NaN where it was not seen.

    A narrow cube, or one on a map without source columns, gives one value.
    """
    found = np.array([_measure(tile) for tile in run])  # (tile, 3: shift, column, weight, strip)
    weight = np.where(np.isfinite(found[:, 0]), found[:, 2], 0)
    total = np.where(weight.sum(axis=0) > 0, weight.sum(axis=0), np.nan)
    shift, column = (np.nansum(found[:, index] * weight, axis=0) / total for index in (0, 1))
    attrs = {"long_name": "spectral shift", "units": "nm"}
    return xr.DataArray(shift, {"column": column}, "column", "spectral_shift", attrs)


def _measure(tile: xr.Dataset) -> np.ndarray:
    columns = _detector_columns(tile)
    strips = 1 if columns is None else STRIPS
    found = np.full((3, strips), np.nan)
    tile = tile.isel(band=layers.bands_between(tile, *WINDOW))
    step = int(np.ceil(np.sqrt(np.prod(grid_shape(tile)) / SAMPLES)))
    some = np.s_[..., ::step, ::step]
    radiance = np.asarray(tile["radiance"].data[some])
    filled = np.isfinite(radiance).any(axis=(1, 2))
    if filled.sum() < 5:
        return found
    tile, radiance = tile.isel(band=filled), radiance[filled]
    state = atmosphere.typical_state([tile])
    angles = atmosphere.typical_angles(tile)
    fine = atmosphere.table_of(tile).at(*state, angles)
    trials = [fine.resample(tile["wavelength"].values + shift, tile["fwhm"].values) for shift in SHIFTS]
    depth = np.log(atmosphere.bands_of(tile).gas_transmittance(*state))

    brightness = trials[len(trials) // 2].reflectance(radiance.transpose(1, 2, 0))[..., -1]
    usable = (brightness > DARKEST) & np.isfinite(radiance).all(axis=0)
    columns = np.zeros(usable.shape) if columns is None else columns[some]
    strip = (columns * strips // tile.attrs.get("scene_columns", columns.max() + 1)).clip(0, strips - 1)
    for index in np.unique(strip[usable]).astype(int):
        members = usable & (strip == index)
        spectrum = radiance[:, members].mean(axis=1, dtype="f8")
        shift = _best_shift(spectrum, trials, tile["wavelength"].values, depth)
        found[:, index] = shift, columns[members].mean(), members.sum()
    return found


def _detector_columns(tile: xr.Dataset) -> np.ndarray | None:
    if "source_column_vnir" in tile:
        return tile["source_column_vnir"].values
    unmapped = tile.sizes.get("column", 0) >= 4 * STRIPS and "map_transform" not in tile.attrs
    return np.indices(grid_shape(tile), "f4")[1] if unmapped else None


def _best_shift(spectrum: np.ndarray, trials: list, wavelength: np.ndarray, depth: np.ndarray) -> float:
    logs = np.log(np.maximum([functions.reflectance(spectrum) for functions in trials], 1e-4))
    gains = np.log([functions.flux * functions.transmittance for functions in trials])
    x = wavelength - WINDOW[0]
    misfit = []
    for log, gain in zip(logs, gains):
        design = np.column_stack(
            [np.ones_like(x), x, np.exp(-x / RED_EDGE), depth + gain - gains[len(gains) // 2]]
        )
        misfit.append(np.sum((log - design @ np.linalg.lstsq(design, log)[0]) ** 2))
    best = int(np.argmin(misfit))
    if best in (0, len(SHIFTS) - 1):
        return np.nan
    before, at, after = misfit[best - 1 : best + 2]
    return float(SHIFTS[best] + (SHIFTS[1] - SHIFTS[0]) * (before - after) / (2 * (before - 2 * at + after)))
