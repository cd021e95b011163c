"""Dark frames against their reference, and the shutter's own emission from a view of deep space."""

import numpy as np
import xarray as xr

from enmap_nb.calibration.in_orbit import frames
from enmap_nb.calibration.in_orbit.frames import Result
from enmap_nb.instrument.facts import ELECTRONICS_REFERENCE, FULL_SCALE
from enmap_nb.instrument.tables import emission_by_gain
from enmap_nb.scene.housekeeping import temperature

DARK_RANGE = 30.0  # counts around the reference
EMISSION_LIMIT = 2.0  # counts, a tenth of the noise where the shutter glows


def check_dark(tile: xr.Dataset, tables: xr.Dataset) -> Result:
    """Find the pixels whose dark signal has left its range. If there are any, propose the measured one."""
    raw = tile["dark"].values
    _, warmth = temperature(tile, "electronics_temperature", tile["dark_time"].values, ELECTRONICS_REFERENCE)
    slope = tables["offset_per_kelvin"].values[:, None]
    thermal = slope * (warmth - ELECTRONICS_REFERENCE)[:, None, None, None]
    linear = raw * (1 + tables["nonlinearity"].values * raw / FULL_SCALE)
    dark = frames.mean(linear - thermal, 0) - tables["offset"].values - emission_by_gain(tables)

    reference = tables["dark_reference"]
    excess = np.where(tables["defects"].values, np.nan, dark - reference.values)
    # The mean of 32 frames or more is known to a fifth of the noise.
    allowed = DARK_RANGE + frames.mean(tile["dark_noise"].values, 0)
    outliers = int((np.abs(excess) > allowed).any(axis=0).sum())
    if outliers:
        renewed = np.where(np.isfinite(excess), dark.round(), reference.values).astype(np.float32)
        tables = tables.assign(dark_reference=reference.copy(data=renewed))
    evidence = f"Dark frames: {outliers} working pixels lie outside the range around their reference."
    data = xr.Dataset({"excess": frames.by_band(frames.mean(excess, 0), tables)})
    return Result(tables, [evidence], {"dark_outliers": outliers}, data)


def shutter_emission(tile: xr.Dataset, tables: xr.Dataset) -> Result:
    """Deep space is black, so what the dark correction leaves of it is the tabulated emission's error.

    In counts at high gain. Assumes that the shutter is as warm as during Earth datatakes.

    Storch et al. (2008), The future spaceborne hyperspectral imager EnMAP, section 2.
    """
    signal = frames.corrected(tile, tables, frames.lit_lines(tile), "gain_matching")["signal"].values
    pixels = np.where(tables["defects"].values, np.nan, frames.mean(signal, 1))
    left = np.nan_to_num(frames.mean(pixels, 1))
    error = np.sqrt(frames.mean((pixels - left[:, None]) ** 2, 1) / pixels.shape[1])
    tabulated = tables["shutter_emission"]
    measured = tabulated - left
    changed = np.abs(left) > np.maximum(EMISSION_LIMIT, 5 * error)
    if changed.any():
        swir = tables["detector"].values == "SWIR"
        tables = tables.assign(shutter_emission=tabulated.copy(data=np.where(swir, measured, tabulated)))
    evidence = (
        f"Deep space: the shutter adds {float(measured[-1]):.1f} counts to the last band "
        f"(tables: {float(tabulated[-1]):.1f}); {changed.sum()} bands differ significantly."
    )
    data = xr.Dataset({"measured": measured, "tabulated": tabulated})
    return Result(tables, [evidence], {"shutter_emission_counts": float(measured[-1])}, data)
