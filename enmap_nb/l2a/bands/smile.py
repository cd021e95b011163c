"""Each detector column is corrected at its own wavelengths, if the oxygen band confirms them."""

from typing import Literal

import dask.array as da
import numba
import numpy as np
import xarray as xr

from enmap_nb.l2a import atmosphere, blocks
from enmap_nb.l2a.runs import Run
from enmap_nb.model import band_index, good_bands
from enmap_nb.records import note, warn
from enmap_nb.sensors import sensor_of

TOLERATED_SHIFT = 0.5  # nm
NEGLIGIBLE_SMILE = 0.02  # nm, one sigma across the track


def stated(tile: xr.Dataset) -> np.ndarray | None:
    """What the product's polynomial adds to each band's centre in each column (band, column) [nm]."""
    if "smile" not in tile or not all(name in tile for name in atmosphere.COLUMNS):
        return None
    columns = np.arange(1, tile.attrs["scene_columns"] + 1)
    shift = np.polynomial.polynomial.polyval(
        columns, np.nan_to_num(tile["smile"].transpose(..., "band").values)
    )
    return shift.astype("f4") if shift.any() else None


def at_oxygen(tile: xr.Dataset, measured: xr.DataArray) -> np.ndarray:
    """The stated smile [nm] at 760 nm, in the columns where it was measured."""
    shift = stated(tile)
    if shift is None:
        return np.zeros(measured.size)
    return np.interp(measured["column"].values, np.arange(shift.shape[1]), shift[band_index(tile, 762)])


def correct(
    run: Run, measured: xr.DataArray, *, enabled: bool, shift: float | Literal["auto"]
) -> list[xr.Dataset]:
    """Apply the smile, and move the wavelengths by `shift` [nm]; `auto` is the measured shift.

    measured : from `oxygen.measure`. Its mean, less that of an applied smile, becomes `spectral_shift_nm`.
    """
    residue = measured.values
    if enabled and (columns := stated(run[0])) is not None:
        expected = at_oxygen(run[0], measured)
        if np.isfinite(residue).sum() < 3:
            reason = "The oxygen band could not be measured across the track, so the smile was not corrected."
            run = [warn(tile, reason) for tile in run]
        elif (after := np.nanstd(residue - expected)) < (before := np.nanstd(residue)):
            residue = residue - expected
            run = [tile.assign(column_shift=(("band", "detector_column"), columns)) for tile in run]
        elif np.nanstd(expected) > NEGLIGIBLE_SMILE:
            reason = (
                f"The product's smile coefficients would raise the residue at the oxygen band from "
                f"{before:.2f} to {after:.2f} nm, so they were not applied."
            )
            run = [warn(tile, reason) for tile in run]

    found = float(np.nanmean(residue)) if np.isfinite(residue).any() else np.nan
    if shift == "auto" and np.isnan(found):
        run = [warn(tile, "The oxygen band could not be measured, so no shift was applied.") for tile in run]
    applied = float(np.nan_to_num(found)) if shift == "auto" else shift
    if abs(found - applied) > TOLERATED_SHIFT:
        reason = (
            f"The oxygen band puts the true wavelengths {found:+.2f} nm from the labelled ones. "
            "Set l2a.spectral_shift=auto to correct this."
        )
        run = [warn(tile, reason) for tile in run]
    if np.isfinite(found) and (worst := np.nanmax(np.abs(residue - found))) > TOLERATED_SHIFT:
        reason = f"The oxygen band shows a smile of up to {worst:.2f} nm that is not corrected."
        run = [warn(tile, reason) for tile in run]
    return [
        (_moved(tile, applied) if applied else tile).assign_attrs(spectral_shift_nm=found) for tile in run
    ]


def to_common_wavelengths(tile: xr.Dataset) -> xr.Dataset:
    """Move each column's reflectance along its spectrum's slope to the labelled wavelengths."""
    if "column_shift" not in tile:
        return tile
    cube = blocks.in_blocks(tile["reflectance"])
    count, last = cube.numblocks[0], tile.sizes["detector_column"] - 1
    near = [
        da.concatenate([cube.blocks[int(index)] for index in np.clip(np.arange(count) + step, 0, count - 1)])
        for step in (-1, 1)
    ]
    moved = da.map_blocks(
        _move_block,
        cube,
        *near,
        plan=blocks.opaque((_neighbours(tile), tile["wavelength"].values, tile["column_shift"].values)),
        swir=blocks.opaque(tile["detector"].values == "SWIR"),
        starts=tuple(np.cumsum((0, *cube.chunks[0])).tolist()),
        columns=blocks.values_of(
            {name: (tile[name].fillna(0) + 0.5).clip(0, last).astype("u2") for name in atmosphere.COLUMNS}
        ),
        chunks=cube.chunks,
        meta=cube._meta,
    )
    return tile.assign(reflectance=tile["reflectance"].copy(data=moved))


def _moved(tile: xr.Dataset, shift: float) -> xr.Dataset:
    """The SWIR of EnMAP and HySpex is a spectrometer of its own, of which the oxygen band says nothing."""
    sensor = sensor_of(tile)
    two_spectrometers = sensor.separate_spectrometers
    moved = (sensor.detector_index(tile) == 0) | (not two_spectrometers)
    wavelength = tile["wavelength"].copy(data=tile["wavelength"].values + shift * moved)
    which = "The VNIR" if two_spectrometers else "All"
    return note(
        tile.assign_coords(wavelength=wavelength.variable),
        f"{which} wavelengths were moved by {shift:+.2f} nm.",
    )


def _neighbours(tile: xr.Dataset) -> np.ndarray:
    """For each band the good bands of its detector just below and above it (2, band), or else itself."""
    wavelength, count = tile["wavelength"].values, tile.sizes["band"]
    good = good_bands(tile)
    neighbours = np.tile(np.arange(count), (2, 1))
    for detector in np.unique(tile["detector"]):
        own = np.flatnonzero((tile["detector"].values == detector) & good)
        close = (np.diff(wavelength[own]) < 2 * tile["fwhm"].values[own[1:]]) & (np.diff(own) <= 3)
        neighbours[0, own[1:][close]], neighbours[1, own[:-1][close]] = own[:-1][close], own[1:][close]
    return neighbours


def _move_block(
    block: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    *,
    plan: tuple[np.ndarray, np.ndarray, np.ndarray],
    swir: np.ndarray,
    starts: tuple[int, ...],
    columns: dict[str, np.ndarray],
    block_id: tuple[int, ...],
) -> np.ndarray:
    neighbours, wavelength, shift = plan
    first = starts[block_id[0]]
    images = dict(enumerate(before, first - len(before))) | dict(enumerate([*block, *after], first))
    moved = np.empty_like(block)
    for band, out in enumerate(moved, first):
        below, above = (other if other in images else band for other in neighbours[:, band])
        share = shift[band] / np.float32(wavelength[above] - wavelength[below] or np.inf)
        _along_slope(
            images[band],
            images[below],
            images[above],
            share,
            columns[atmosphere.COLUMNS[int(swir[band])]],
            out,
        )
    return moved


@numba.njit(cache=True, nogil=True)
def _along_slope(
    image: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    share: np.ndarray,
    column: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(image.shape[0]):
        for j in range(image.shape[1]):
            step = share[column[i, j]] * (above[i, j] - below[i, j])
            out[i, j] = image[i, j] - step if step == step else image[i, j]
