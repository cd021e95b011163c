"""Undo the read-out: non-linearity, offset, dark signal and gain. The dark frames take the same steps.

Signals are in counts of the 14-bit converter. The steps are those of the systematic correction in

Palubinskas et al. (2017), Image products from a new German hyperspectral mission EnMAP, ASPRS IGTF.
"""

import numba
import numpy as np
import xarray as xr

from enmap_nb.instrument.facts import ELECTRONICS_REFERENCE, FULL_SCALE, LOST, LOW_GAIN_BIT
from enmap_nb.instrument.tables import emission_by_gain, fixed_low_gain
from enmap_nb.l1b.blocks import by_line, line_times, over_blocks
from enmap_nb.records import warn
from enmap_nb.scene.housekeeping import temperature


def take_as_linear(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Add the cube `signal`: the counts as they are, and NaN where they are lost."""
    return linearise(tile, tables.assign(nonlinearity=0 * tables["nonlinearity"]))


def linearise(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Add the cube `signal` = count (1 + k count / 16383), with each pixel's k; NaN where counts are lost.

    k has no unit. Assumes a quadratic response, the same in both gains, up to saturation.
    """
    bend = (tables["nonlinearity"].values / FULL_SCALE).astype(np.float32)
    dark = tile["dark"].data
    return tile.assign(
        signal=over_blocks(_linear, tile["counts"].data, using=(bend,)),
        dark=tile["dark"].copy(data=dark * (1 + bend * dark)),
    )


@numba.njit(cache=True, nogil=True)
def _linear(counts: np.ndarray, bend: np.ndarray) -> np.ndarray:
    signal = np.empty(counts.shape, np.float32)
    for band in range(counts.shape[0]):
        for line in range(counts.shape[1]):
            for column in range(counts.shape[2]):
                sample = counts[band, line, column]
                count = np.float32(np.int32(sample & FULL_SCALE))
                linear = count + bend[band, column] * count * count
                signal[band, line, column] = np.float32(np.nan) if sample == LOST else linear
    return signal


def subtract_offset(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Subtract the electronic offset at the temperature of each frame. VNIR removes its own on board.

    offset = `offset` [count] + `offset_per_kelvin` [count K-1] × (T − 25 °C), with the electronics'
    temperature T interpolated linearly between its readings.
    """
    name, slope = "electronics_temperature", tables["offset_per_kelvin"].values[:, None]
    tile, at_lines = temperature(tile, name, line_times(tile), ELECTRONICS_REFERENCE)
    tile, at_darks = temperature(tile, name, tile["dark_time"].values, ELECTRONICS_REFERENCE)
    offset = tables["offset"].values.astype(np.float32, copy=False)
    thermal = by_line(tile, slope * (at_lines - ELECTRONICS_REFERENCE))
    dark_thermal = (slope * (at_darks - ELECTRONICS_REFERENCE)[:, None, None, None]).astype(np.float32)
    return tile.assign(
        signal=over_blocks(_without_offset, tile["signal"].data, thermal, using=(offset[:, None],)),
        dark=tile["dark"].copy(data=tile["dark"].data - offset - dark_thermal),
    )


def _without_offset(signal: np.ndarray, thermal: np.ndarray, offset: np.ndarray) -> np.ndarray:
    signal = signal - offset
    signal -= thermal
    return signal


def subtract_dark(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Subtract the dark signal of each sample's gain, linear in time between the frames before and after.

    The closed shutter glows in the SWIR, so its emission is first taken out of the dark frames.

    All in counts. Assumes a steady drift; with dark frames on one side only, none.
    """
    before, after = tile["dark"].values - emission_by_gain(tables)
    vnir, low = tile["detector"].values == "VNIR", fixed_low_gain(tile)
    in_use = np.stack([~low, low | vnir])[:, :, None]
    if (np.isnan(before) & np.isnan(after) & in_use).any():
        tile = warn(
            tile,
            "Some bands have no dark frames; the dark signal of the tables was used for them.",
            code="dark_frames_missing",
        )
    elif (np.isnan(before + after) & in_use).any():
        tile = warn(
            tile,
            "Some bands have dark frames on one side only; their drift is not corrected.",
            code="dark_frames_one_sided",
        )
    before = np.where(np.isnan(before), after, before)
    before = np.where(np.isnan(before), tables["dark_reference"].values, before)
    change = np.nan_to_num(after - before)

    start, end = tile["dark_time"].values
    times = line_times(tile)
    elapsed = by_line(tile, (times - start) / (end - start) if end > start else np.zeros_like(times))
    using = before.astype(np.float32), change.astype(np.float32)
    return tile.assign(
        signal=over_blocks(_without_dark, tile["signal"].data, tile["counts"].data, elapsed, using=using)
    )


@numba.njit(cache=True, nogil=True)
def _without_dark(
    signal: np.ndarray, counts: np.ndarray, elapsed: np.ndarray, before: np.ndarray, change: np.ndarray
) -> np.ndarray:
    light = np.empty_like(signal)
    for band in range(signal.shape[0]):
        for line in range(signal.shape[1]):
            share = elapsed[band, line, 0]
            for column in range(signal.shape[2]):
                high = before[0, band, column] + share * change[0, band, column]
                low = before[1, band, column] + share * change[1, band, column]
                dark = low if counts[band, line, column] & LOW_GAIN_BIT else high
                light[band, line, column] = signal[band, line, column] - dark
    return light


def match_gains(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Multiply the samples that were read at low gain by the pixel's ratio of gains."""
    using = (tables["gain_ratio"].values.astype(np.float32),)
    return tile.assign(
        signal=over_blocks(_at_high_gain, tile["signal"].data, tile["counts"].data, using=using)
    )


@numba.njit(cache=True, nogil=True)
def _at_high_gain(signal: np.ndarray, counts: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    matched = np.empty_like(signal)
    for band in range(signal.shape[0]):
        for line in range(signal.shape[1]):
            for column in range(signal.shape[2]):
                value = signal[band, line, column]
                scaled = value * ratio[band, column]
                matched[band, line, column] = scaled if counts[band, line, column] & LOW_GAIN_BIT else value
    return matched
