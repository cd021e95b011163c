"""Flag the samples that cannot be trusted, and sum the flags up in DLR's quality layers."""

import dask.array as da
import numba
import numpy as np
import xarray as xr

from enmap_nb.formats.raw.extent import DIMS
from enmap_nb.instrument import facts
from enmap_nb.instrument.bands import detector_slices, row_groups
from enmap_nb.instrument.facts import BLOOMING_FRAMES, FULL_SCALE
from enmap_nb.l1b.blocks import in_blocks, over_blocks
from enmap_nb.model import FLAG_MEANINGS, flag_attrs

LOST, DEFECTIVE, SATURATED, BLOOMED, FILLED = 1, 2, 4, 8, 16
_LOST_SAMPLE = facts.LOST

# DLR's test flags: two bits of overall quality, then one bit for SWIR and the next for VNIR.
_REDUCED, _LOW, _NOT_PRODUCED = 1, 2, 3
INTERPOLATED_SWIR, SATURATED_SWIR, ARTEFACT_SWIR = 4, 16, 64


def flag_lost(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Add the cube `flags`, which marks only the samples whose packet is lost."""
    tile = in_blocks(tile)
    return tile.assign(flags=over_blocks(_lost, tile["counts"].data, dtype=np.uint8))


def _lost(counts: np.ndarray) -> np.ndarray:
    return (counts == _LOST_SAMPLE).view(np.uint8)


def flag(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Add the cube `flags`: lost, defective by the tables, saturated, or bloomed.

    A sample is bloomed if the next column or band is saturated, or if it was itself in the two frames before.
    """
    tile = in_blocks(tile)
    counts = tile["counts"].data
    ends = counts.map_blocks(_last_lines, chunks=(counts.shape[0], BLOOMING_FRAMES, counts.shape[2]))
    before_tile = da.asarray(tile["earlier_counts"].data).rechunk(-1)
    earlier = da.concatenate([before_tile, ends], axis=1)[:, :-BLOOMING_FRAMES]
    using = tables["defects"].values != 0, np.ceil(tables["saturation"].values).astype(int), row_groups(tile)
    return tile.assign(flags=over_blocks(_flags, counts, earlier, using=using, dtype=np.uint8))


def _last_lines(counts: np.ndarray) -> np.ndarray:
    return counts[:, -BLOOMING_FRAMES:].copy()


@numba.njit(cache=True, nogil=True)
def _flags(
    counts: np.ndarray, earlier: np.ndarray, defective: np.ndarray, saturation: np.ndarray, group: np.ndarray
) -> np.ndarray:
    bands, lines, columns = counts.shape
    flags = np.empty(counts.shape, np.uint8)
    saturated = np.zeros((bands, lines), np.uint8)
    for band in range(bands):
        limit = np.uint16(min(saturation[band], FULL_SCALE))
        for line in range(lines):
            seen = np.uint8(0)
            for column in range(columns):
                sample = counts[band, line, column]
                value = SATURATED if np.uint16(sample & FULL_SCALE) >= limit else 0
                value = DEFECTIVE if defective[band, column] else value
                value = LOST if sample == _LOST_SAMPLE else value
                flags[band, line, column] = value
                seen |= np.uint8(value)
            saturated[band, line] = seen & SATURATED

    for band in range(bands):
        limit = np.uint16(min(saturation[band], FULL_SCALE))
        for line in range(-earlier.shape[1], lines):
            if line >= 0 and not saturated[band, line]:
                continue
            row = counts[band, line] if line >= 0 else earlier[band, line]
            for column in range(columns):
                if (
                    (row[column] & FULL_SCALE) < limit
                    or row[column] == _LOST_SAMPLE
                    or defective[band, column]
                ):
                    continue
                for later in range(max(line + 1, 0), min(line + 1 + BLOOMING_FRAMES, lines)):
                    flags[band, later, column] |= BLOOMED
                for step in (-1, 1):
                    if line >= 0 and 0 <= column + step < columns:
                        flags[band, line, column + step] |= BLOOMED
                    if line >= 0 and 0 <= band + step < bands and group[band + step] == group[band]:
                        flags[band + step, line, column] |= BLOOMED
    return flags


def quality_layers(tile: xr.Dataset) -> xr.Dataset:
    """Turn `flags` into `pixel_mask`, which marks every flagged sample, and each detector's test flags."""
    flags = tile["flags"].data
    attrs = flag_attrs("sample that is lost, defective, saturated or bloomed", FLAG_MEANINGS["pixel_mask"])
    layers = {"pixel_mask": (DIMS, flags.map_blocks(_any_flag, dtype=np.uint8), attrs)}
    for name, bands in detector_slices(tile).items():
        layer = flags.map_blocks(
            _test_flags, bands, int(name == "VNIR"), drop_axis=0, meta=np.empty((0, 0), "u1")
        )
        layers[f"test_flags_{name.lower()}"] = DIMS[1:], layer, {"long_name": f"{name} test flags"}  # type: ignore[assignment]
    return tile.assign(layers).drop_vars("flags")


def _any_flag(flags: np.ndarray) -> np.ndarray:
    return (flags != 0).view(np.uint8)


def _test_flags(flags: np.ndarray, bands: slice, shift: int) -> np.ndarray:
    flags = flags[bands]
    some, every = np.bitwise_or.reduce(flags), np.bitwise_and.reduce(flags)
    unfilled = np.bitwise_or.reduce(flags & ~(flags >> 3)) & DEFECTIVE  # FILLED is DEFECTIVE, three bits up
    quality = np.select(
        [every & LOST > 0, some & (LOST | SATURATED) > 0, (some & BLOOMED | unfilled) > 0],
        [_NOT_PRODUCED, _LOW, _REDUCED],
    )
    causes = (
        (some & FILLED > 0) * INTERPOLATED_SWIR
        + (some & SATURATED > 0) * SATURATED_SWIR
        + ((some & (LOST | BLOOMED) | unfilled) > 0) * ARTEFACT_SWIR
    )
    return (quality + (causes << shift)).astype(np.uint8)
