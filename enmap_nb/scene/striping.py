"""Whether a tile in sensor geometry has stripes, and which straight lines are the ground's own.

Stripes are told from the ground by three things. They last through the tile, most columns have one, and they
either differ from band to band, as a detector's elements do, or are one gain for all bands, as a slit's is.
"""

from typing import NamedTuple

import dask
import numpy as np
import xarray as xr
from scipy import ndimage, signal

from enmap_nb.model import BANDS_PER_BLOCK, good_bands
from enmap_nb.sensors import sensor_of

DIRECTIONS = ("columns", "lines")
STRETCHES = 8
SHORTEST_STRETCH = 4  # lines
SAMPLES = 16  # lines of a stretch
WIDEST = 15  # columns; anything wider is the scene's own
SIGNIFICANCE = 4.0  # sigma
CHANCE = 0.506  # the median of Student's t² for so many stretches
PROBES = (480, 660, 860, 1050, 1620, 2200)  # nm, where the air is clear; the nearest blocks of bands are read
FAINTEST, STRONGEST = 0.002, 0.1  # relative: about EnMAP's noise, and more than a calibration leaves
DARKEST_DUST = 0.25  # the step of a single stripe
LEAST_OWN_SHARE = 0.1  # of a stripe, that its band does not share with the next

_SIGMA_PER_MAD = 1.4826


class Striping(NamedTuple):
    """The stripes of one detector in one direction."""

    bands: np.ndarray
    """Positions of the detector's bands."""
    direction: str
    size: float
    """Relative to the radiance, one sigma."""
    straight: np.ndarray
    """Positions of the steps between neighbours that are the ground's."""


def measure(tile: xr.Dataset) -> list[Striping]:
    """The stripes in the tile's `radiance`, from a few bands of each detector; empty if it has none."""
    count = tile.sizes["band"]
    detector = sensor_of(tile).detector_index(tile) if "detector" in tile.variables else np.zeros(count, int)
    wavelength = (
        tile["wavelength"].values if "wavelength" in tile.variables else np.linspace(400, 2500, count)
    )
    good, radiance = good_bands(tile), tile["radiance"].transpose("band", "line", "column").data
    probes = {}
    for centre in PROBES:
        nearest = int(np.where(good, np.abs(wavelength - centre), np.inf).argmin())
        own = np.flatnonzero((detector == detector[nearest]) & good)
        first = int(np.searchsorted(own, nearest // BANDS_PER_BLOCK * BANDS_PER_BLOCK))
        if len(bands := own[max(min(first, len(own) - BANDS_PER_BLOCK), 0) :][:BANDS_PER_BLOCK]):
            probes[int(bands[0])] = bands
    blocks = (radiance[bands] for bands in probes.values())
    steps = dask.compute(*(dask.delayed(_steps)(dask.delayed(block, pure=False)) for block in blocks))
    found = []
    for index in np.unique(detector[list(probes)]):
        ours = [both for first, both in zip(probes, steps) if detector[first] == index]
        for direction, groups in zip(DIRECTIONS, zip(*ours)):
            # A second difference multiplies a white variance by 6.
            if size := _size([np.diff(group[:2]) / np.sqrt(6) for group in groups]):
                straight = _straight(*np.concatenate(groups, axis=1))
                found.append(Striping(np.flatnonzero(detector == index), direction, size, straight))
    return found


def stretches(bands: np.ndarray, samples: int) -> list[np.ndarray]:
    """(band, line, column) in stretches along the track, each with at most so many of its lines."""
    return [part[:, :: -(-part.shape[1] // samples)] for part in np.array_split(bands, STRETCHES, axis=1)]


def logarithm(radiance: np.ndarray) -> np.ndarray:
    return np.log(np.where(radiance > 0, radiance, np.nan))


def median(values: np.ndarray) -> np.ndarray:
    """Down each column, passing over NaN; 0 if there is nothing else. It is quicker than `np.nanmedian`."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0, keepdims=True)
    low, high = (np.take_along_axis(ordered, np.maximum(count - less, 0) // 2, 0)[0] for less in (1, 0))
    return np.nan_to_num((low + high) / 2)


def agreement(values: np.ndarray) -> float:
    """The power of what the stretches (stretch, column) share, over that of its error; 1 by chance."""
    t_squared = values.mean(axis=0) ** 2 / np.maximum(values.var(axis=0, ddof=1) / len(values), 1e-30)
    return float(np.median(t_squared)) / CHANCE


def _steps(block: np.ndarray) -> list[np.ndarray]:
    """For each direction, the steps of the logarithm: (3, band, stretch, column - 1).

    First each stretch's median step; then the same of the second difference over bands, in which the ground
    nearly cancels; last, how much the step scatters along the stretch.
    """
    found = []
    for bands in (block, block.transpose(0, 2, 1)):
        parts = []
        for part in stretches(bands, SAMPLES):
            steps = np.diff(logarithm(np.asarray(part, "f4"))).transpose(1, 0, 2)
            typical, own = median(steps), np.zeros(steps.shape[1:], "f4")
            if len(own) > 2:
                own[:] = median(steps[:, 0] - 2 * steps[:, 1] + steps[:, 2]) / np.sqrt(6)
            parts.append([typical, own, median(np.abs(steps - typical))])
        found.append(np.moveaxis(np.array(parts), 0, 2))
    return found


def _lasting(bends: np.ndarray) -> tuple[float, bool]:
    """One sigma of what the stretches (stretch, column) share, and whether that is surely a stripe's bend.

    The ground lasts a little too, since neighbouring stretches are alike. But it is smooth, while the bends
    of independent stripes have a correlation of -2/3 with their neighbours.
    """
    bends = bends[:, (bends != 0).any(axis=0)]
    if (count := bends.shape[1]) < STRETCHES * SHORTEST_STRETCH - 2:
        return 0.0, False
    power, chance, mean = agreement(bends), SIGNIFICANCE * 3 / np.sqrt(count), bends.mean(axis=0)
    if power < 1 + chance:
        return 0.0, False
    sigma = _SIGMA_PER_MAD * np.median(np.abs(mean))
    mean = mean.clip(-3 * sigma, 3 * sigma)
    is_rough = np.sum(mean[1:] * mean[:-1]) < -0.3 * np.sum(mean**2)
    return float(sigma * np.sqrt(1 - 1 / power)), bool(is_rough and power > 2 + 2 * chance)


def _size(groups: list[np.ndarray]) -> float:
    """The stripes' size from the bends (2, band, stretch, column) of some groups of bands; 0 for none."""
    (whole, whole_is_sure), (own, own_is_sure) = (
        np.array([_lasting(group[kind, len(group[0]) // 2]) for group in groups]).T for kind in (0, 1)
    )
    size = np.maximum(own, whole)
    of_elements = (own * own_is_sure > np.maximum(FAINTEST, LEAST_OWN_SHARE * whole)) & (size < STRONGEST)
    if 2 * of_elements.sum() >= len(groups):
        return float(size[of_elements].mean())
    is_one_band = len(groups) == 1 and len(groups[0][0]) == 1
    if is_one_band or not (whole_is_sure.all() and whole.min() > FAINTEST and whole.max() < STRONGEST):
        return 0.0
    # Rows of crops are regular, and have a colour.
    first, last = groups[0][0, 0], groups[-1][0, -1]
    pattern = first.mean(axis=0) - first.mean()
    repeats = signal.correlate(pattern, pattern)[len(pattern) + 1 :].max() > 0.6 * np.sum(pattern**2)
    return 0.0 if repeats or _lasting(first - last)[0] > 0.3 * whole.min() else float(whole.mean())


def _straight(steps: np.ndarray, _: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Steps that stand out in several bands, and are not the narrow, plain gain that dust on a slit gives."""
    lasting, scatter = np.median(steps, axis=1), scatter.mean(axis=(0, 1))
    sigma = _SIGMA_PER_MAD * np.median(np.abs(lasting), axis=1, keepdims=True)
    stands_out = (np.abs(lasting) > (SIGNIFICANCE - 1) * sigma).sum(axis=0) >= min(2, len(lasting))
    common = np.median(lasting, axis=0)
    size, apart = np.abs(common), np.sort(np.abs(lasting - common), axis=0)[-min(2, len(lasting))]
    has_colour = apart > 0.25 * size + 2 * np.median(apart)
    varies = scatter > 1.5 * ndimage.median_filter(scatter, WIDEST)
    level = ndimage.median_filter(np.pad(np.cumsum(common), (1, 0)), 2 * WIDEST + 1, mode="nearest")
    is_edge = np.abs(np.diff(level)) > size / 2
    ground = stands_out & (has_colour | varies | is_edge | (size > DARKEST_DUST))
    # A line has two sides, and one of them alone would be left as an edge.
    nearby = ndimage.maximum_filter(size * ground, WIDEST // 2)
    return np.flatnonzero(stands_out & (ground | (size < 2 * nearby)))
