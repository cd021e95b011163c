"""One pass over a stored cube, which gathers all that quality control needs of it."""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import dask.array as da
import numpy as np
import xarray as xr
from numba import njit

from enmap_nb import model, threads
from enmap_nb.scene.defects import dark_limits
from enmap_nb.scene.grid import grid_shape

# Values beyond these are no noise, and no sunlit surface gives them [1; mW m-2 sr-1 nm-1].
PLAUSIBLE = {"reflectance": (-0.02, 1.5), "radiance": (-1.0, 1500.0)}
NOISE_PIXELS = 5000


@dataclass
class Survey:
    """Counts of bands for each pixel, and sums for each band and detector column."""

    valid: np.ndarray
    """(row, column): usable bands with data. A band is usable if it is good and not empty."""
    implausible: np.ndarray
    defective: np.ndarray
    usable: np.ndarray
    """(band)"""
    empty: np.ndarray
    sums: np.ndarray
    """(band, detector column); no columns where they are not known."""
    counts: np.ndarray
    defects: np.ndarray
    pairs: np.ndarray
    """(band, 2, pixel): the values of some pixels and of their neighbours in the next row."""

    @property
    def detector_map(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.sums / self.counts


def survey(tile: xr.Dataset, clear: np.ndarray) -> Survey:
    """Read the cube and its pixel mask block by block. `clear` marks the pixels that may show the noise."""
    cube = model.cube(tile).transpose("band", ...)
    bands, shape = cube.shape[0], cube.shape[1:]
    columns = _detector_columns(tile)
    width = max((int(index.max()) + 1 for index in columns.values()), default=0)
    if columns:  # a small area shows only some of the columns that the tile's tables describe
        width = max(width, tile.drop_vars("detector_map", errors="ignore").sizes.get("detector_column", 0))
    widths = {name: np.bincount(index[index >= 0], minlength=width) for name, index in columns.items()}
    places = np.flatnonzero(clear[:-1] & clear[1:])
    places = places[:: len(places) // NOISE_PIXELS + 1]
    sums, counts, defects = np.zeros((3, bands, width))
    usable, empty, dark = model.good_bands(tile).astype(bool), np.zeros(bands, bool), dark_limits(tile)
    pairs = np.empty((bands, 2, len(places)), np.float32)
    detectors, (low, high) = tile["detector"].values, np.array(PLAUSIBLE[str(cube.name)], np.float32)
    values = da.asarray(cube.data).astype(np.float32)
    masks = tile["pixel_mask"].transpose(*cube.dims).data if "pixel_mask" in tile else None
    masks = da.zeros_like(values, dtype=np.uint8) if masks is None else da.asarray(masks).astype(np.uint8)

    def go_through(spans: np.ndarray) -> np.ndarray:
        tallies = np.zeros((3, *shape), np.uint16)
        for first, stop in spans:
            # As an array, each block would be copied once more.
            lazy = [
                part[first:stop].rechunk(-1).to_delayed(optimize_graph=False).item()
                for part in (values, masks)
            ]
            # Threads that shared dask's global callbacks could lose the progress bar.
            blocks = da.compute(*lazy, scheduler="synchronous", callbacks=[])
            for band, plane, mask in zip(range(first, stop), *map(np.ascontiguousarray, blocks)):
                pairs[band] = plane.ravel()[[places, places + shape[1]]]
                empty[band] = not (np.isfinite(pairs[band]).any() or np.isfinite(plane).any())
                usable[band] &= not empty[band]
                if dark[band] > 0:
                    mask = mask * ~(plane < dark[band])
                if usable[band]:
                    _count(plane, mask, low, high, *tallies)
                if detectors[band] in columns:
                    counts[band] = widths[detectors[band]]
                    _gather(plane, mask, columns[detectors[band]], sums[band], counts[band], defects[band])
        return tallies

    spans = np.array(list(pairwise(np.cumsum([0, *values.chunks[0]]))))
    valid, implausible, defective = reduce(
        np.add, threads.each(go_through, np.array_split(spans, threads.count()))
    )
    return Survey(valid, implausible, defective, usable, empty, sums, counts, defects, pairs)


def _detector_columns(tile: xr.Dataset) -> dict[str, np.ndarray]:
    """For each detector, the column that saw each pixel, or -1."""
    shape = grid_shape(tile)
    columns = {}
    for detector in np.unique(tile["detector"].values):
        if "line" in tile.dims and "map_transform" not in tile.attrs:
            is_crop = shape[1] < tile.sizes.get("detector_column", 0) and "column" in tile.coords
            own = tile["column"].values if is_crop else np.arange(shape[1])
            columns[detector] = np.tile(own.astype(np.int32), (shape[0], 1))
        elif (name := f"source_column_{detector.lower()}") in tile:
            columns[detector] = np.nan_to_num(np.rint(tile[name].values), nan=-1).astype(np.int32)
    return columns


@njit(cache=True, nogil=True)
def _count(
    plane: np.ndarray,
    mask: np.ndarray,
    low: float,
    high: float,
    valid: np.ndarray,
    implausible: np.ndarray,
    defective: np.ndarray,
) -> None:
    for row in range(plane.shape[0]):
        for column in range(plane.shape[1]):
            value = plane[row, column]
            valid[row, column] += np.uint16(value == value)
            implausible[row, column] += np.uint16((value < low) | (value > high))
            defective[row, column] += np.uint16(mask[row, column] == 1)


@njit(cache=True, nogil=True)
def _gather(
    plane: np.ndarray,
    mask: np.ndarray,
    columns: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
    defects: np.ndarray,
) -> None:
    """`counts` starts as the number of pixels that each column saw, and loses those without a value."""
    for row in range(plane.shape[0]):
        for column in range(plane.shape[1]):
            value, source = plane[row, column], columns[row, column]
            if source < 0:
                continue
            at = np.uint32(source)  # unsigned indices need no test for wrapping
            if value != value:
                counts[at] -= 1
                continue
            sums[at] += value
            if mask[row, column] == 1:
                defects[at] += 1
