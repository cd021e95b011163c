"""Defective and saturated samples: filling DLR's, and keeping them out of estimates.

DLR's pixel mask also marks samples that hold little more than noise: a sixth of all samples over dark water.
These are no defects. To replace or to drop them would keep the brighter half of the noise alone.
"""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numba import njit

from enmap_nb import model, records

# A flagged sample beyond this wavelength [nm] and below this (apparent) reflectance is dark, not defective.
DARK_FROM_NM, DARK_REFLECTANCE = 880.0, 0.02
# How far good neighbours are looked for [pixel].
REACH = 4
# Where the helping band is much darker than the band to fill, their ratio is mostly noise.
LARGEST_RATIO = 4.0

_SATURATED = {"SWIR": 16, "VNIR": 32}
_NOT_PRODUCED = 3
_FILLED = "defects_filled"


def is_from_dlr(tile: xr.Dataset) -> bool:
    """Whether DLR made the tile, or the product that it was made from."""
    return tile.attrs.get("producer") == "DLR" or "dlr_processor_version" in tile.attrs


def fill(tile: xr.Dataset) -> xr.Dataset:
    """Replace the samples that DLR's `pixel_mask` marks as defective; they stay marked. Lazy.

    The nearest good pixels in the row (else in the column) give the value by linear interpolation. The
    nearest good bands of the same block and detector then add the detail that interpolation misses:

        L = L' + (R - R') L' / R'

    where R is the helping band and a prime marks the interpolated value. So neither an absorption band nor a
    road is smoothed away. Left as they are: samples without a good pixel within `REACH`, dark ones, and
    saturated ones that the estimate would lower. Filled tiles, and those not from DLR, are not changed.
    """
    if "pixel_mask" not in tile or not is_from_dlr(tile) or records.has_finding(tile, _FILLED):
        return tile
    cube = model.cube(tile).transpose("band", *model.grid_dims(tile))
    blocks = (cube.chunks[0] if cube.chunks else model.BANDS_PER_BLOCK, -1, -1)
    values, mask = (_lazy(layer.data, blocks) for layer in (cube, tile["pixel_mask"].transpose(*cube.dims)))
    bands = np.column_stack([np.unique(tile["detector"].values, return_inverse=True)[1], dark_limits(tile)])
    saturated = _lazy(_tested(tile, set(_SATURATED), not_produced=False), -1)
    filled = da.blockwise(
        _filled_block,
        "byx",
        *(values, "byx", mask, "byx", saturated, "yx", da.from_array(bands, (values.chunks[0], -1)), "bk"),
        concatenate=True,
        meta=np.empty((0, 0, 0), cube.dtype),
    )
    text = "Samples that DLR marks as defective were filled from their neighbours, and stay marked."
    return records.note(tile.assign({cube.name: cube.variable.copy(data=filled)}), text, code=_FILLED)


def unreliable(tile: xr.Dataset, bands: Sequence[int] | np.ndarray | None = None) -> xr.DataArray:
    """The pixels that an estimate from `bands` (positions, or a mask) must not use. Lazy if the tile is.

    They are defective in one of these bands, saturated in the detector of one, or not produced. Without
    `bands` only the test flags count, since most of EnMAP's spectra have a defect in some band. Bad bands are
    not looked at. In L1B, give bands of one detector, since each has its own grid. `fill` the tile first: a
    dead sample would pass for a dark one.
    """
    chosen = np.arange(tile.sizes["band"])[np.asarray(bands)] if bands is not None and len(bands) else None
    detectors = set(_SATURATED) if chosen is None else set(tile["detector"].values[chosen].tolist())
    found, grid = _tested(tile, detectors), model.grid_dims(tile)
    if chosen is not None and "pixel_mask" in tile and len(chosen := chosen[model.good_bands(tile)[chosen]]):
        flagged = tile["pixel_mask"].variable.isel(band=chosen) == 1
        if (limits := dark_limits(tile)[chosen]).max() > 0:
            is_dark = model.cube(tile).variable.isel(band=chosen) < xr.Variable("band", limits)
            flagged = flagged & ~is_dark
        found = found | flagged.any("band").transpose(*grid).data
    return xr.DataArray(found, {dim: tile[dim] for dim in grid if dim in tile.coords}, grid, "unreliable")


def dark_limits(tile: xr.Dataset) -> np.ndarray:
    """For each band, in the cube's unit: below this, a sample that DLR flags is dark and not defective."""
    wavelength = tile["wavelength"].values.astype(float)
    limits = np.where((wavelength < DARK_FROM_NM) | (not is_from_dlr(tile)), np.nan, DARK_REFLECTANCE)
    if "reflectance" not in tile:
        # A white ground under a sun of 5772 K at the zenith, by Planck's law [mW m-2 sr-1 nm-1].
        limits = limits * 2.576e18 / wavelength**5 / np.expm1(2492.7 / wavelength)
    return np.nan_to_num(limits, nan=-np.inf).astype(np.float32)


def _tested(tile: xr.Dataset, detectors: set[str], *, not_produced: bool = True) -> Any:
    """Where the test flags say that one of these detectors was saturated, or that nothing was produced."""
    grid = model.grid_dims(tile)
    found = np.zeros([tile.sizes[dim] for dim in grid], bool)
    bits = sum(_SATURATED.get(name, 0) for name in detectors) or sum(_SATURATED.values())
    for name in ("test_flags", *(f"test_flags_{name.lower()}" for name in sorted(detectors))):
        if name in tile:
            flags = tile[name].transpose(*grid).data
            raised = ((flags & bits) != 0) | (((flags & 3) == _NOT_PRODUCED) & not_produced)
            found = raised | found if isinstance(found, da.Array) or found.any() else raised
    return found


def _lazy(values: Any, blocks: Any) -> da.Array:
    return (
        values.rechunk(blocks) if isinstance(values, da.Array) else da.from_array(values, blocks, name=False)
    )


def _filled_block(cube: np.ndarray, mask: np.ndarray, saturated: np.ndarray, bands: np.ndarray) -> np.ndarray:
    if not len(places := np.flatnonzero(mask == 1)):
        return cube
    result = np.array(cube, order="C")
    arrays = (np.ascontiguousarray(array) for array in (cube, mask, saturated, bands))
    _fill(result, places, *arrays)
    return result


@njit(cache=True, nogil=True)
def _fill(
    result: np.ndarray,
    places: np.ndarray,
    cube: np.ndarray,
    mask: np.ndarray,
    saturated: np.ndarray,
    bands: np.ndarray,
) -> None:
    """`places` are flat positions; `bands` holds each band's detector number and its limit of darkness."""
    count, rows, columns = cube.shape
    values, flags, size = cube.ravel(), mask.ravel(), rows * columns
    for at in places:
        band, row, column = at // size, at % size // columns, at % columns
        low = _good(values, flags, at, -1, column)
        high = _good(values, flags, at, 1, columns - 1 - column)
        if low == 0 and high == 0:
            low = _good(values, flags, at, -columns, row)
            high = _good(values, flags, at, columns, rows - 1 - row)
            if low == 0 and high == 0:
                continue
        beside = _between(values, at, low, high)
        is_dark = beside < bands[band, 1]
        if is_dark and values[at] < bands[band, 1]:
            continue
        here = there = weights = 0.0
        for step in (-1, 1):
            for other in range(band + step, count if step > 0 else -1, step):
                helper = at + (other - band) * size
                guess = _between(values, helper, low, high)
                is_flagged = flags[helper] | flags[helper + low] | flags[helper + high]
                if (
                    not is_flagged
                    and bands[other, 0] == bands[band, 0]
                    and np.isfinite(values[helper] + guess)
                ):
                    weight = 1 / abs(other - band)
                    here, there, weights = (
                        here + weight * values[helper],
                        there + weight * guess,
                        weights + weight,
                    )
                    break
        estimate = beside
        if there > 0:
            estimate += (here - there) * min(
                max(beside / there, 0.0), (1.0 if is_dark else LARGEST_RATIO) / weights
            )
        if not (saturated[row, column] and values[at] > estimate):
            result[band, row, column] = estimate


@njit(cache=True, nogil=True)
def _good(values: np.ndarray, flags: np.ndarray, at: int, stride: int, room: int) -> int:
    """The flat offset of the nearest good sample in one direction, or 0."""
    for distance in range(1, min(REACH, room) + 1):
        if flags[at + distance * stride] == 0 and np.isfinite(values[at + distance * stride]):
            return distance * stride
    return 0


@njit(cache=True, nogil=True)
def _between(values: np.ndarray, at: int, low: int, high: int) -> float:
    """Interpolate between two offsets, of which one may be missing (0)."""
    if low == 0 or high == 0:
        return values[at + low + high]
    return (values[at + low] * high - values[at + high] * low) / (high - low)
