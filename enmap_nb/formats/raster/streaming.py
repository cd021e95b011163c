"""Streaming dask blocks into uncompressed GeoTIFFs.

Each file is laid out first, so every block has a fixed place. Threads and workers then write without a lock,
in any order and more than once if need be, and the bytes are the same.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
from numba import njit
from rasterio.crs import CRS
from rasterio.transform import Affine

from enmap_nb.formats.products import RADIANCE_NODATA, REFLECTANCE_NODATA
from enmap_nb.formats.raster import images
from enmap_nb.model import BANDS_PER_BLOCK

_STRIP_BYTES = 2**18
_LARGEST_COUNT = 65535
# What is learnt of each band as it is coded: its lowest and highest value if stretched, and the number, the
# sum and the sum of squares of its stored integers. Sums of integers do not depend on how blocks were cut.
_FIGURES = 5


@dataclass(frozen=True, eq=False)
class Target:
    """Where each band of a variable lies on disk, and how its values are stored.

    `plain` stores them as they are, `fixed` as int16 multiples of `step`, and `stretched` as uint16 between
    each band's own extremes. Neither kind of integer ever stores a valid value as its no-data value.
    """

    places: Sequence[tuple[Path, int]]
    shape: tuple[int, int]
    dtype: np.dtype
    coding: Literal["plain", "fixed", "stretched"] = "plain"
    step: float = 1.0

    def put(self, block: np.ndarray, block_info: Mapping[Any, Any]) -> np.ndarray:
        """Write a block, and return the figures of each of its bands."""
        (first, _), (row, _), (column, _) = block_info[0]["array-location"]
        figures = np.zeros((len(block), 1, _FIGURES))
        for index, plane in enumerate(block):
            stored, figures[index, 0] = self.encode(plane)
            self._write(first + index, row, column, stored)
        return figures

    def encode(self, plane: np.ndarray) -> tuple[np.ndarray, tuple[float, ...]]:
        if self.coding == "plain":
            return np.ascontiguousarray(plane, self.dtype), (0,) * _FIGURES
        values, counts = np.ascontiguousarray(plane, np.float32).ravel(), np.empty(plane.size, self.dtype)
        if self.coding == "fixed":
            _quantise(values, self.step, 0.0, -32767, 32767, REFLECTANCE_NODATA, counts)
            return counts.reshape(plane.shape), (0, 0, *_sums(counts, REFLECTANCE_NODATA))
        extremes = _extremes(values)
        gain, offset = stretch(np.array(extremes))
        _quantise(values, float(gain), float(offset), 1, _LARGEST_COUNT, RADIANCE_NODATA, counts)
        return counts.reshape(plane.shape), (*extremes, *_sums(counts, RADIANCE_NODATA))

    def fill_from(self, unscaled: "Target") -> np.ndarray:
        """Take over the bands of a float32 file, remove it, and return their figures."""
        figures = np.zeros((len(self.places), 1, _FIGURES))
        for band, (path, start) in enumerate(unscaled.places):
            plane = np.fromfile(path, np.float32, self.shape[0] * self.shape[1], offset=start)
            stored, figures[band, 0] = self.encode(plane.reshape(self.shape))
            self._write(band, 0, 0, stored)
        unscaled.places[0][0].unlink()
        return figures

    def _write(self, band: int, row: int, column: int, plane: np.ndarray) -> None:
        path, start = self.places[band]
        runs = [plane] if plane.shape[1] == self.shape[1] else plane
        with path.open("r+b") as file:
            for index, run in enumerate(runs):
                file.seek(start + ((row + index) * self.shape[1] + column) * self.dtype.itemsize)
                file.write(run.data)


def _extremes(plane: np.ndarray) -> tuple[float, float]:
    low, high = np.fmin.reduce(plane, axis=None), np.fmax.reduce(plane, axis=None)
    if np.isinf(low) or np.isinf(high):
        return _extremes(np.where(np.isinf(plane), np.nan, plane))
    return (0.0, 0.0) if np.isnan(low) else (float(low), float(high))


def stretch(extremes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gain and offset that map each lowest value to 1 and each highest to 65535."""
    low, high = extremes[..., 0], extremes[..., 1]
    # A step finer than float32 resolves would not survive the arithmetic.
    finest = np.maximum(np.maximum(np.abs(low), np.abs(high)) * 2.0**-20, 1e-12)
    gain = np.maximum((high - low) / (_LARGEST_COUNT - 1), finest)
    return gain, low - gain


@njit(cache=True, nogil=True)
def _quantise(
    values: np.ndarray, gain: float, offset: float, lowest: int, highest: int, nodata: int, counts: np.ndarray
) -> None:
    factor, shift = np.float32(1 / gain), np.float32(offset)
    low, high, missing = np.float32(lowest), np.float32(highest), np.float32(nodata)
    for index in range(values.size):
        count = np.rint((values[index] - shift) * factor)
        count = count if count > low else low
        count = count if count < high else high
        counts[index] = np.int32(count if abs(values[index]) < np.float32(np.inf) else missing)


@njit(cache=True, nogil=True)
def _sums(counts: np.ndarray, nodata: int) -> tuple[int, int, int]:
    number = total = squares = 0
    for index in range(counts.size):
        is_valid = counts[index] != nodata
        count = np.int64(counts[index]) * is_valid
        number, total, squares = number + is_valid, total + count, squares + count * count
    return number, total, squares


def moments(figures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation of each band's stored integers; NaN for an empty band."""
    with np.errstate(invalid="ignore"):
        mean, square = (figures[:, 3:] / figures[:, 2:3]).T
    return mean, np.sqrt(np.maximum(square - mean**2, 0))


def allocate(
    path: Path,
    shape: tuple[int, int, int],
    dtype: np.dtype,
    transform: Affine | None,
    crs: CRS | None,
    *,
    blank: bool = False,
) -> list[tuple[Path, int]]:
    """Create a band-sequential GeoTIFF of zeros, and return the place of each band.

    A `blank` one is compressed at once, and cannot be filled.
    """
    bands, rows, columns = shape
    strip_rows = min(max(_STRIP_BYTES // (columns * dtype.itemsize), 1), rows)
    profile = {
        "count": bands,
        "height": rows,
        "width": columns,
        "dtype": dtype.name,
        "blockysize": strip_rows,
    }
    options = {
        "interleave": "band",
        "photometric": "minisblack",
        "bigtiff": "if_needed",
        "endianness": "little",
        "compress": "packbits" if blank else "none",
    }
    images.open_dataset(path, "w", driver="GTiff", transform=transform, crs=crs, **profile, **options).close()
    with images.open_dataset(path) as created:
        offsets = [created.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", band) for band in created.indexes]
    if not all(offsets):
        raise OSError(0, "the file could not be given its size")
    return [(path, int(offset)) for offset in offsets]


def store(variables: Sequence[tuple[Any, Target]], others: Sequence[Any], folder: Path) -> tuple[list, list]:
    """Write arrays of (band, row, column) and compute `others`, all in one pass over their common graph.

    Returns the figures of each variable's bands, and the computed `others`.
    """
    writes, spilled = [], {}
    for index, (values, target) in enumerate(variables):
        if not isinstance(values, da.Array):
            values = da.from_array(values, chunks=(BANDS_PER_BLOCK, -1, -1), name=False)
        if target.coding == "stretched" and values.numblocks[1:] != (1, 1):
            # A band's gain needs all of the band, so blocks of lines wait on disk instead of in memory.
            target = spilled[index] = _spill(target, folder / f"unscaled-{index}")
        writes.append(_writes(values, target))
    figures, computed = da.compute(writes, list(others))
    for index, waiting in spilled.items():
        figures[index] = variables[index][1].fill_from(waiting)
    return [values.reshape(len(values), -1, _FIGURES).sum(axis=1) for values in figures], computed


def _spill(target: Target, path: Path) -> Target:
    path.touch()
    band_bytes = target.shape[0] * target.shape[1] * 4
    places = [(path, band * band_bytes) for band in range(len(target.places))]
    return replace(target, places=places, dtype=np.dtype(np.float32), coding="plain")


def _writes(values: da.Array, target: Target) -> da.Array:
    chunks = (values.chunks[0], (1,) * values.numblocks[1], (_FIGURES,) * values.numblocks[2])
    return values.map_blocks(target.put, chunks=chunks, meta=np.empty((0, 0, 0)))
