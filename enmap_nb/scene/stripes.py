"""Removal of stripes across and along the track, in sensor geometry.

A stripe is a step between neighbouring columns that lasts through the whole tile. Steps are measured in
several stretches of lines, and only what the stretches agree on is removed: clean data stays as it is.
"""

import dask.array as da
import numpy as np
import xarray as xr
from scipy import fft, ndimage

from enmap_nb.model import BANDS_PER_BLOCK
from enmap_nb.records import note, warn

STRETCHES = 8
SHORTEST_STRETCH = 4  # lines
SAMPLES = 64  # lines of a stretch
WIDEST = 15  # columns; anything wider is the scene's own
SIGNIFICANCE = 4.0  # sigma
CHANCE = 0.506  # the median of Student's t² for so many stretches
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


def _clean_block(block: np.ndarray) -> np.ndarray:
    cleaned = np.array(block, "f4")
    if (filled := np.isfinite(cleaned).mean(axis=(1, 2)) > 0.5).any():
        across = _without_column_stripes(cleaned[filled])
        cleaned[filled] = _without_column_stripes(across.transpose(0, 2, 1)).transpose(0, 2, 1)
    return cleaned


def _without_column_stripes(bands: np.ndarray) -> np.ndarray:
    """(band, line, column) less its stripes: as gains or as offsets, whichever fits better."""
    stretches = [
        part[:, :: -(-part.shape[1] // SAMPLES)] for part in np.array_split(bands, STRETCHES, axis=1)
    ]
    offsets, agreement = _by_components([np.diff(part) for part in stretches])
    if all((part <= 0).mean() < 0.01 for part in stretches):
        logarithms = (np.log(np.where(part > 0, part, np.nan)) for part in stretches)
        gains, gain_agreement = _by_components([np.diff(part) for part in logarithms])
        if gain_agreement > agreement:
            return bands * np.exp(-gains[:, None])
    return bands - offsets[:, None]


def _by_components(steps: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Stripes (band, column) from each stretch's steps (band, line, column - 1), and how well they agree.

    Neighbouring bands show the same scene but have their own stripes, so in all but the first principal
    component the stripes stand out clearly.
    """
    scene = np.nan_to_num(np.concatenate([np.diff(part[:, :6], axis=1) for part in steps], axis=1))
    axes = np.linalg.eigh(np.einsum("alc,blc->ab", scene, scene, dtype="f8"))[1].astype("f4")
    found = [
        _stripes(np.array([_median(np.einsum("b,blc->lc", axis, part)) for part in steps])) for axis in axes.T
    ]
    stripes, agreements = zip(*found)
    return (axes @ np.array(stripes)).astype("f4"), float(np.mean(agreements))


def _median(values: np.ndarray) -> np.ndarray:
    """Down each column, passing over NaN; 0 if there is nothing else. It is quicker than `np.nanmedian`."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0, keepdims=True)
    low, high = (np.take_along_axis(ordered, np.maximum(count - less, 0) // 2, 0)[0] for less in (1, 0))
    return np.nan_to_num((low + high) / 2)


def _stripes(steps: np.ndarray) -> tuple[np.ndarray, float]:
    """Each column's stripe from the steps (stretch, column - 1), and their power over their error's."""
    profiles = np.pad(np.cumsum(steps, axis=1, dtype="f8"), ((0, 0), (1, 0)))
    # Judged on the finest detail, where ridges and valleys along the track count least.
    bends = np.diff(steps)
    t_squared = bends.mean(axis=0) ** 2 / np.maximum(bends.var(axis=0, ddof=1) / len(steps), 1e-30)
    agreement = float(np.median(t_squared)) / CHANCE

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
    remaining = np.pad(np.cumsum(steps.mean(axis=0) - np.diff(strong)), (1, 0))
    frequency = np.arange(len(remaining)) / (2 * len(remaining))
    power = (agreement - 1) / 2 * (2 * np.sin(np.pi * frequency)) ** 2
    passed = power / (power + 1) * (1 - np.exp(-((2 * WIDEST * frequency) ** 2)))
    return strong + fft.idct(fft.dct(remaining) * passed), agreement
