"""Removal of stripes across and along the track, in sensor geometry.

A stripe is a step between neighbouring columns that lasts through the whole tile. Steps are measured in
several stretches of lines, and only what the stretches agree on is removed: clean data stays as it is.
"""

import dask.array as da
import numpy as np
import xarray as xr
from scipy import fft, ndimage

from enmap_nb.model import BANDS_PER_BLOCK, note, warn

STRETCHES = 8
SHORTEST_STRETCH = 4  # lines
SAMPLES = 64  # lines of a stretch
WIDEST = 15  # columns; anything wider is the scene's own
SIGNIFICANCE = 4.0  # sigma
DONE = "Stripes were removed."


def remove(tile: xr.Dataset, *, enabled: bool) -> xr.Dataset:
    """Destripe each band's `radiance`, lazily."""
    if not enabled or DONE in tile.attrs.get("notes", ()):
        return tile
    if (
        "line" not in tile.dims
        or min(tile.sizes["line"], tile.sizes["column"]) < STRETCHES * SHORTEST_STRETCH
    ):
        return warn(tile, "Stripes can be removed only in sensor geometry, with 32 or more pixels a side.")
    radiance = tile["radiance"].transpose("band", "line", "column")
    blocks = da.asarray(radiance.data).rechunk((BANDS_PER_BLOCK, -1, -1))
    cleaned = blocks.map_blocks(_clean_block, meta=np.empty((0, 0, 0), "f4"))
    return note(tile.assign(radiance=radiance.copy(data=cleaned)), DONE)


def without_column_stripes(image: np.ndarray) -> np.ndarray:
    """The image (line, column) less its stripes: as gains or as offsets, whichever fits better."""
    steps, levels = [], []
    for stretch in np.array_split(image, STRETCHES):
        stretch = stretch[:: -(-len(stretch) // SAMPLES)]
        steps.append(_median(np.diff(stretch, axis=1)))
        levels.append(ndimage.uniform_filter1d(_median(stretch), 3)[1:])
    offsets, agreement = _stripes(np.array(steps))
    if np.percentile(levels, 1) > 0:
        gains, gain_agreement = _stripes(np.array(steps) / np.maximum(levels, np.percentile(levels, 1)))
        if gain_agreement > agreement:
            return image * np.exp(-gains).astype("f4")
    return image - offsets.astype("f4")


def _clean_block(block: np.ndarray) -> np.ndarray:
    return np.array([without_column_stripes(without_column_stripes(image).T).T for image in block], "f4")


def _median(values: np.ndarray) -> np.ndarray:
    """Down each column, passing over NaN; 0 if there is nothing else. It is quicker than `np.nanmedian`."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0, keepdims=True)
    low, high = (np.take_along_axis(ordered, np.maximum(count - less, 0) // 2, 0)[0] for less in (1, 0))
    return np.nan_to_num((low + high) / 2)


def _stripes(steps: np.ndarray) -> tuple[np.ndarray, float]:
    """Each column's stripe from the steps (stretch, column - 1), and their power over their error's."""
    profiles = np.pad(np.cumsum(steps, axis=1, dtype="f8"), ((0, 0), (1, 0)))
    error = np.var(np.diff(profiles), axis=0, ddof=1) / len(steps)
    mean_step = np.diff(profiles).mean(axis=0)
    agreement = float(np.median(mean_step**2) / 0.455 / max(np.median(error), 1e-30))  # 0.455: median of χ²

    # Single strong stripes, such as those of a failing element.
    narrow = profiles - ndimage.median_filter(profiles, (1, WIDEST), mode="reflect")
    strong = np.median(narrow, axis=0)
    sigma = np.maximum(narrow.std(axis=0, ddof=1), np.median(narrow.std(axis=0, ddof=1))) / np.sqrt(
        len(steps)
    )
    strong *= (np.abs(strong) > 2 * SIGNIFICANCE * sigma) & (narrow * strong > 0).all(axis=0)
    if agreement < 1 + SIGNIFICANCE * 3 / np.sqrt(steps.shape[1]):
        return strong, agreement

    # The weak ones of all columns: a Wiener filter for independent stripes, whose steps were measured.
    remaining = np.pad(np.cumsum(mean_step - np.diff(strong)), (1, 0))
    frequency = np.arange(len(remaining)) / (2 * len(remaining))
    power = (agreement - 1) / 2 * (2 * np.sin(np.pi * frequency)) ** 2
    passed = power / (power + 1) * (1 - np.exp(-((2 * WIDEST * frequency) ** 2)))
    return strong + fft.idct(fft.dct(remaining) * passed), agreement
