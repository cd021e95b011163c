"""Removal of stripes across and along the track, in sensor geometry.

A stripe is a step between neighbouring columns that lasts through the whole tile. Steps are measured in
several stretches of lines, and only what the stretches agree on is removed: clean data stays as it is.
"""

from functools import partial
from typing import Literal

import dask.array as da
import numpy as np
import xarray as xr
from scipy import fft, ndimage

from enmap_nb.model import BANDS_PER_BLOCK
from enmap_nb.records import has_finding, note, warn
from enmap_nb.scene import striping
from enmap_nb.scene.striping import SHORTEST_STRETCH, SIGNIFICANCE, STRETCHES, WIDEST, Striping

SAMPLES = 64  # lines of a stretch
REMOVED = "stripes_removed"


def remove(tile: xr.Dataset, *, enabled: bool | Literal["auto"]) -> xr.Dataset:
    """Destripe each band's `radiance`, lazily.

    `auto` reads a few bands now, and destripes only the detectors and directions in which `striping.measure`
    finds stripes. It spares the ground's own straight lines, such as a road along a whole column.
    """
    if not enabled or has_finding(tile, REMOVED):
        return tile
    is_small = min(tile.sizes.get(dim, 0) for dim in ("line", "column")) < STRETCHES * SHORTEST_STRETCH
    if enabled == "auto":
        return tile if is_small or "map_transform" in tile.attrs else _remove_measured(tile)
    if is_small:
        text = "Stripes can be removed only in sensor geometry, with 32 or more pixels a side."
        return warn(tile, text, code="stripes_not_removed")
    every = np.arange(tile.sizes["band"])
    asked = [Striping(every, direction, np.nan, np.zeros(0, int)) for direction in striping.DIRECTIONS]
    return note(_cleaned(tile, asked), "Stripes were removed.", code=REMOVED)


def _remove_measured(tile: xr.Dataset) -> xr.Dataset:
    if not (found := striping.measure(tile)):
        return tile
    percent, directions = 100 * max(one.size for one in found), sorted({one.direction for one in found})
    values: dict[str, object] = {"percent": percent, "directions": directions}
    where = " and ".join(directions)
    if "detector" in tile.variables:
        names = values["detectors"] = list(
            dict.fromkeys(tile["detector"].item(one.bands[0]) for one in found)
        )
        where += f" of the {' and the '.join(names)}"
    text = f"Stripes of {percent:.1f} % were measured in the {where}, and removed."
    return note(_cleaned(tile, found), text, code=REMOVED, **values)


def _cleaned(tile: xr.Dataset, asked: list[Striping]) -> xr.Dataset:
    radiance = tile["radiance"].transpose("band", "line", "column")
    blocks = da.asarray(radiance.data).rechunk((BANDS_PER_BLOCK, -1, -1))
    positions = da.arange(len(blocks), chunks=(blocks.chunks[0],))[:, None, None]
    meta = np.empty((0, 0, 0), "f4")
    cleaned = da.map_blocks(partial(_clean_block, asked), blocks, positions, chunks=blocks.chunks, meta=meta)
    return tile.assign(radiance=radiance.copy(data=cleaned))


def _clean_block(asked: list[Striping], block: np.ndarray, positions: np.ndarray) -> np.ndarray:
    cleaned = np.array(block, "f4")
    filled = np.isfinite(cleaned).mean(axis=(1, 2)) > 0.5
    for one in asked:
        view = cleaned if one.direction == "columns" else cleaned.transpose(0, 2, 1)
        if (chosen := filled & np.isin(positions.ravel(), one.bands)).any():
            view[chosen] = _without_column_stripes(view[chosen], one.straight)
    return cleaned


def _without_column_stripes(bands: np.ndarray, straight: np.ndarray) -> np.ndarray:
    """(band, line, column) less its stripes: as gains or as offsets, whichever fits better.

    straight : the steps between columns that are the ground's
    """

    def steps(part: np.ndarray) -> np.ndarray:
        found = np.diff(part)
        found[..., straight] = 0
        return found

    parts = striping.stretches(bands, SAMPLES)
    offsets, agreement = _by_components([steps(part) for part in parts])
    if all((part <= 0).mean() < 0.01 for part in parts):
        gains, gain_agreement = _by_components([steps(striping.logarithm(part)) for part in parts])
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
        _stripes(np.array([striping.median(np.einsum("b,blc->lc", axis, part)) for part in steps]))
        for axis in axes.T
    ]
    stripes, agreements = zip(*found)
    return (axes @ np.array(stripes)).astype("f4"), float(np.mean(agreements))


def _stripes(steps: np.ndarray) -> tuple[np.ndarray, float]:
    """Each column's stripe from the steps (stretch, column - 1), and their power over their error's."""
    profiles = np.pad(np.cumsum(steps, axis=1, dtype="f8"), ((0, 0), (1, 0)))
    # Judged on the finest detail, where ridges and valleys along the track count least.
    agreement = striping.agreement(np.diff(steps))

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
