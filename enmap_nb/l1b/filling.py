"""Fill defective pixels.

The columns on either side give the shape of the spectrum, and the pixel's own neighbouring bands give its
brightness. So neither a narrow absorption band nor a narrow road is smoothed away.
"""

import numba
import numpy as np
import xarray as xr

from enmap_nb.instrument.bands import row_groups
from enmap_nb.l1b.blocks import over_blocks
from enmap_nb.l1b.flags import DEFECTIVE, FILLED

BAND_REACH = 3
COLUMN_REACH = 8
# Where the neighbouring bands are much darker than the band to fill, their ratio is mostly noise.
LARGEST_RATIO = 4.0


def fill(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Replace the radiance of defective pixels, and flag them as filled."""
    flags = tile["flags"].data
    radiance = over_blocks(filled, tile["radiance"].data, flags, using=(neighbour_bands(tile),))
    return tile.assign(
        radiance=tile["radiance"].copy(data=radiance.data),
        flags=over_blocks(_marked, flags, dtype=np.uint8),
    )


def neighbour_bands(tile: xr.Dataset) -> np.ndarray:
    """For each band, the first and the last band that may help to fill it."""
    group, band = row_groups(tile), np.arange(tile.sizes["band"])
    first = np.maximum(band - BAND_REACH, np.searchsorted(group, group))
    last = np.minimum(band + BAND_REACH, np.searchsorted(group, group, side="right") - 1)
    return np.stack([first, last], axis=1)


@numba.njit(cache=True, nogil=True)
def _flagged_columns(flags: np.ndarray) -> np.ndarray:
    """The columns of one band's (line, column) flags that are defective in any line."""
    seen = np.zeros(flags.shape[1], np.uint8)
    for line in range(flags.shape[0]):
        for column in range(flags.shape[1]):
            seen[column] |= flags[line, column]
    return np.flatnonzero(seen & np.uint8(DEFECTIVE))


@numba.njit(cache=True, nogil=True)
def _nearest_good(flags: np.ndarray, start: int, last: int) -> int:
    """The first position without a flag after `start`, up to `last` on either side of it; else -1."""
    step = 1 if last > start else -1
    for position in range(start + step, last + step, step):
        if not flags[position]:
            return position
    return -1


@numba.njit(cache=True, nogil=True)
def _good_columns(flags: np.ndarray, column: int) -> tuple[int, int]:
    left = _nearest_good(flags, column, max(column - COLUMN_REACH, 0))
    return left, _nearest_good(flags, column, min(column + COLUMN_REACH, len(flags) - 1))


@numba.njit(cache=True, nogil=True)
def _between(values: np.ndarray, position: int, low: int, high: int) -> float:
    """Interpolate between two positions, of which one may be missing (-1)."""
    if low < 0 or high < 0:
        return values[max(low, high)]
    return values[low] + (values[high] - values[low]) * (position - low) / (high - low)


@numba.njit(cache=True, nogil=True)
def filled(cube: np.ndarray, flags: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """A copy of `cube` (band, line, column), with estimates for defective pixels near a good column."""
    result = cube.copy()
    for band in range(cube.shape[0]):
        for column in _flagged_columns(flags[band]):
            for line in range(cube.shape[1]):
                left, right = _good_columns(flags[band, line], column)
                if flags[band, line, column] & DEFECTIVE and max(left, right) >= 0:
                    frame, frame_flags = cube[:, line], flags[:, line]
                    result[band, line, column] = _estimate(
                        frame, frame_flags, band, column, left, right, neighbours
                    )
    return result


@numba.njit(cache=True, nogil=True)
def _estimate(
    frame: np.ndarray,
    flags: np.ndarray,
    band: int,
    column: int,
    left: int,
    right: int,
    neighbours: np.ndarray,
) -> float:
    beside = _between(frame[band], column, left, right)
    here = there = weights = 0.0
    for side in range(2):
        step = 2 * side - 1
        for other in range(band + step, neighbours[band, side] + step, step):
            # The nearest band on this side that is good in this column and in those beside it.
            if (
                flags[other, column]
                or (left >= 0 and flags[other, left])
                or (right >= 0 and flags[other, right])
            ):
                continue
            weight = 1 / abs(other - band)
            here += weight * frame[other, column]
            there += weight * _between(frame[other], column, left, right)
            weights += weight
            break
    if there <= 0:
        return beside
    return beside + (here - there) * min(max(beside / there, 0.0), LARGEST_RATIO / weights)


@numba.njit(cache=True, nogil=True)
def _marked(flags: np.ndarray) -> np.ndarray:
    result = flags.copy()
    for band in range(flags.shape[0]):
        for column in _flagged_columns(flags[band]):
            for line in range(flags.shape[1]):
                left, right = _good_columns(flags[band, line], column)
                if flags[band, line, column] & DEFECTIVE and max(left, right) >= 0:
                    result[band, line, column] |= FILLED
    return result
