"""The background of each pixel: the ground around it, weighted by how much of its light the air sends up."""

from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import fft

from enmap_nb.atmosphere.lookup import Pixels
from enmap_nb.atmosphere.table import BandTable
from enmap_nb.l2a import atmosphere, background, blocks, layers, runs
from enmap_nb.l2a.runs import Point, Run
from enmap_nb.model import BACKGROUND, BANDS_PER_BLOCK
from enmap_nb.records import note
from enmap_nb.scene import cells
from enmap_nb.scene.grid import grid_shape

CELL, REACH = 150.0, 12_000.0  # m, for a sensor above the atmosphere
FEWEST_PIXELS = 16  # a side; a narrower strip says too little of the ground beside it
ALIGNMENT = 16  # cells; neighbouring tiles then fill their gaps alike


@dataclass(frozen=True)
class Scatterer:
    """Of the diffuse light, 1 - Σ share · exp(-rate · r) comes from within r km (Vermote et al. 1997)."""

    shares: tuple[float, float]
    rates: tuple[float, float]
    scale_height: float  # m

    def narrowing(self, sensor_height: float | None) -> float:
        """Mean height of the scatterers below a sensor [m above the ground], relative to that of them all."""
        if sensor_height is None:
            return 1.0
        depth = max(sensor_height, 20.0) / self.scale_height
        return float(1 - depth / np.expm1(depth))

    def within(self, radius: np.ndarray | float, sensor_height: float | None) -> np.ndarray:
        km = np.asarray(radius) / 1000 / self.narrowing(sensor_height)
        return 1 - sum(share * np.exp(-rate * km) for share, rate in zip(self.shares, self.rates))  # type: ignore[return-value]


AIR = Scatterer((0.930, 0.070), (0.08, 1.10), 8000.0)
AEROSOL = Scatterer((0.448, 0.552), (0.27, 2.83), 2000.0)


@dataclass(frozen=True)
class _Window:
    """A tile's cells and a margin, in the cells of the run's grid."""

    corner: Point
    shape: Point
    own: tuple[slice, slice]
    origins: list[Point]  # of the cells of the tile and its neighbours
    spread: tuple[np.ndarray, np.ndarray]  # Fourier transforms of the air's and the aerosol's weights


def add_background(run: Run, *, enabled: bool) -> list[xr.Dataset]:
    """Add the lazy cube `background`, on cells of about 150 m, which `inversion.invert` then uses.

    The background is the reflectance [1] around a pixel, weighted by the environment functions of air and
    aerosol of Vermote et al. (1997), doi:10.1109/36.581987, for a nadir view and one typical atmosphere.
    Neighbouring tiles count. Clouds, gaps and the world beyond the edge are taken to be like the ground
    beside them. A scene too small to hold half of a pixel's background is left alone.
    """
    if not enabled:
        return list(run)
    state, pixel, bands = atmosphere.typical_state(run), runs.pixel_size(run), atmosphere.bands_of(run[0])
    altitude = bands.conditions.sensor_altitude
    height = None if altitude is None else altitude - state[2]
    shape = runs.extent(run)
    if min(shape) < FEWEST_PIXELS or not AEROSOL.within(max(shape) * pixel / 2, height) >= 0.4:
        reason = "The scene is too small, or its pixel size unknown, for an adjacency correction."
        return [note(tile, reason, code="adjacency_not_corrected") for tile in run]

    size = max(round(CELL * AEROSOL.narrowing(height) / pixel), 1)
    reach = REACH * max(AIR.narrowing(height), 0.7 * AEROSOL.narrowing(height))
    margin = int(np.ceil(reach / (size * pixel)))
    weights = [_weights(scatterer, size * pixel, margin, height) for scatterer in (AIR, AEROSOL)]
    functions, clear_air = bands.at(*state), bands.at(0.0, *state[1:])
    optics = {
        "direct_share": functions.direct_transmittance / functions.transmittance,
        "air_share": np.clip(
            (clear_air.diffuse_transmittance / clear_air.transmittance)
            / (functions.diffuse_transmittance / functions.transmittance),
            0,
            1,
        ),
        "albedo": functions.spherical_albedo,
    }
    origins = runs.origins(run)
    spans = [_cell_span(tile, origin, size) for tile, origin in zip(run, origins)]
    means = [_cell_reflectance(tile, origin, size) for tile, origin in zip(run, origins)]
    if len(run) > 1:  # or each tile would read both its neighbours again
        means = [_stored(cube) for cube in means]
    results = []
    for position, (tile, origin) in enumerate(zip(run, origins)):
        near = runs.neighbourhood(run, position)
        window = _window(spans[position], [tuple(spans[i][0]) for i in near], weights)
        shape = window.own[0].stop - window.own[0].start, window.own[1].stop - window.own[1].start
        data = blocks.each_block(
            _spread_block, *(means[i] for i in near), shape=shape, window=window, **optics
        )
        results.append(
            background.attach(tile, data, size, (origin[0] % size + size, origin[1] % size + size))
        )
    return results


def _weights(scatterer: Scatterer, cell: float, margin: int, height: float | None) -> np.ndarray:
    """Each cell's share of the background of the middle one, out to `margin` cells of `cell` metres."""
    parts = 4
    offsets = (np.arange((2 * margin + 1) * parts) + 0.5) / parts - margin - 0.5
    radius = np.hypot(offsets[:, None], offsets) * cell
    step = cell / parts
    ring = scatterer.within(radius + step / 2, height) - scatterer.within(radius - step / 2, height)
    weights = cells.cell_sums(ring * step / (2 * np.pi * radius) * (radius <= margin * cell), parts)[0]
    weights[margin, margin] += scatterer.within(margin * cell, height) - weights.sum()  # the sharp peak
    return weights / weights.sum()


def _cell_span(tile: xr.Dataset, origin: Point, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The first cell that the tile touches, and the one after its last."""
    return np.array(origin) // size, -(-np.add(origin, grid_shape(tile)) // size)


def _window(span: tuple[np.ndarray, np.ndarray], origins: list[Point], weights: list[np.ndarray]) -> _Window:
    margin = len(weights[0]) // 2
    first, stop = span
    corner = (first - margin) // ALIGNMENT * ALIGNMENT
    rows, columns = (fft.next_fast_len(int(length), real=True) for length in stop + margin - corner)
    spread = []
    for kernel in weights:
        padded = np.pad(kernel, ((0, rows - len(kernel)), (0, columns - len(kernel))))
        spread.append(fft.rfft2(np.roll(padded, (-margin, -margin), (0, 1))).real.copy())
    # One cell more on each side, for the interpolation back to pixels.
    own = [slice(low - 1, high + 1) for low, high in zip(first - corner, stop - corner)]
    return _Window(tuple(corner), (rows, columns), (own[0], own[1]), origins, (spread[0], spread[1]))


def _cell_reflectance(tile: xr.Dataset, origin: Point, size: int) -> xr.DataArray:
    """Reflectance of each cell's cloud-free ground, as if it were uniform."""
    bands, start = atmosphere.bands_of(tile), (origin[0] % size, origin[1] % size)
    usable = dask.delayed(np.asarray)(((tile["cloud"] == 0) & (tile["classes"] != BACKGROUND)).data)
    state = dask.delayed(atmosphere.cell_state)(
        blocks.values_of(atmosphere.state_of(tile)), size, usable, start
    )
    first, stop = _cell_span(tile, origin, size)
    data = blocks.each_block(
        _cell_block,
        tile["radiance"],
        shape=tuple(stop - first),
        table=bands,
        pixels=dask.delayed(atmosphere.locate)(blocks.opaque(bands), state),
        usable=usable,
        size=size,
        start=start,
    )
    return xr.DataArray(data, dims=("band", "cell_row", "cell_column"))


def _stored(cube: xr.DataArray) -> xr.DataArray:
    parts = np.split(cube.values, range(BANDS_PER_BLOCK, len(cube), BANDS_PER_BLOCK))
    return cube.copy(data=da.concatenate([layers.stored(part, "cells") for part in parts]))


def _cell_block(
    chosen: slice,
    radiance: np.ndarray,
    *,
    table: BandTable,
    pixels: Pixels,
    usable: np.ndarray,
    size: int,
    start: Point,
) -> np.ndarray:
    means = np.array([cells.cell_means(image, size, usable, start) for image in radiance])
    return table[chosen].reflectance(means, pixels)


def _spread_block(
    chosen: slice,
    *tiles: np.ndarray,
    window: _Window,
    direct_share: np.ndarray,
    air_share: np.ndarray,
    albedo: np.ndarray,
) -> np.ndarray:
    """What is seen is p·u + (1 - p)·K∗u, where u leaves the ground. A Fourier division gives K∗u."""
    backgrounds = []
    for band, (direct, air, returned) in enumerate(
        zip(direct_share[chosen], air_share[chosen], albedo[chosen])
    ):
        parts = [(np.clip(tile[band], -0.1, 1.2), origin) for tile, origin in zip(tiles, window.origins)]
        ground = np.nan_to_num(cells.fill_gaps(runs.joined_mean(parts, window.corner, window.shape)))
        spread = air * window.spread[0] + (1 - air) * window.spread[1]
        seen = fft.rfft2(ground / (1 - returned * ground))
        around = fft.irfft2(seen * (spread / (direct + (1 - direct) * spread)), window.shape)[window.own]
        backgrounds.append(around / (1 + returned * around))
    return np.array(backgrounds, "f4")
