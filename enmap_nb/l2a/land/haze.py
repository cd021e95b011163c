"""Haze removal: patches of aerosol too small for the smooth map are added to it, and corrected with it."""

import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.l2a import atmosphere, layers, runs
from enmap_nb.l2a.land import adjacency, aerosol, vegetation
from enmap_nb.l2a.runs import Run
from enmap_nb.records import note, warn
from enmap_nb.scene import cells
from enmap_nb.scene.grid import grid_shape

CELL = 120.0  # m
SMOOTHING = 1.5  # cells
# Excess thickness: a patch must reach the first somewhere, and ends at the second. Vegetation alone, by its
# variety, comes to about 0.1.
CORE, EDGE = 0.18, 0.03
SMALLEST_CORE = 20  # cells


def remove(run: Run, *, enabled: bool, with_adjacency: bool) -> list[xr.Dataset]:
    """Raise `aot550` where vegetation shows a patch of haze, and flag it in `haze` and `aot550_source`.

    It is the retrieval of `vegetation.thickness` on small cells, so the haze is taken to be of the same type
    as the rest of the aerosol.
    """
    if not enabled:
        return list(run)
    picked = [four for tile in run if (four := vegetation.four_bands(tile)) is not None]
    if not picked or runs.are_points(run):
        reason = "Haze was not removed: it takes an image, with bands near 432, 670, 865 and 2140 nm."
        return [note(tile, reason, code="haze_not_removed") for tile in run]
    size = max(round(CELL / runs.pixel_size(run)), 1)
    origins, surrounded = runs.origins(run), adjacency.add_background(picked, enabled=with_adjacency)
    sums = [_excess(tile, origin, size) for tile, origin in zip(surrounded, origins)]
    if sum(np.count_nonzero(count) for _, count, _ in sums) < SMALLEST_CORE:
        reason = "Haze was not removed: it shows only over dense vegetation, and there is too little."
        return [note(tile, reason, code="haze_not_removed") for tile in run]
    cleared = [
        _with_haze(tile, origins[position], [sums[i] for i in runs.neighbourhood(run, position)], size)
        for position, tile in enumerate(run)
    ]
    thickest = max(np.nanmax(tile["aot550"].values, initial=0) for tile in cleared)
    if thickest > atmosphere.table_of(run[0]).aot550[-1]:
        return atmosphere.solve_again(cleared, aerosol=run[0].attrs["aerosol"], thickest=aerosol.THICKEST)
    return cleared


def _excess(tile: xr.Dataset, origin: runs.Point, size: int) -> tuple[np.ndarray, np.ndarray, runs.Point]:
    """Sum and count, by cell, of the vegetation's thickness beyond the map's; and the first cell's place."""
    table, step = atmosphere.bands_of(tile), max(size // 2, 1)
    pixels = vegetation.dense(
        vegetation.sample(tile, vegetation.usable(tile), step), table, aerosol_known=False
    )
    excess = np.full(grid_shape(tile), np.nan, "f4")
    if len(pixels):
        beyond = vegetation.thickness(pixels, table)[0] - pixels.state["aot550"]
        excess[pixels.rows, pixels.columns] = np.clip(beyond, -0.3, aerosol.THICKEST)
    (row, top), (column, left) = (divmod(at, size) for at in origin)
    return *cells.cell_sums(excess, size, start=(top, left)), (row, column)


def _with_haze(
    tile: xr.Dataset, origin: runs.Point, near: list[tuple[np.ndarray, np.ndarray, runs.Point]], size: int
) -> xr.Dataset:
    corner = np.min([origin for _, _, origin in near], axis=0)
    shape = np.max([np.add(origin, total.shape) for total, _, origin in near], axis=0) - corner
    total, count = (
        runs.joined([(part[index], part[2]) for part in near], tuple(corner), tuple(shape))  # type: ignore[misc]
        for index in (0, 1)
    )
    measured = cells.smooth(total / np.maximum(count, 1), count, SMOOTHING)
    measured[ndimage.gaussian_filter(count, SMOOTHING) < 0.1 * count.max()] = np.nan
    excess = np.nan_to_num(cells.fill_gaps(measured))

    patches, number = ndimage.label(excess > EDGE)
    cores = np.bincount(patches[measured > CORE], minlength=number + 1) >= SMALLEST_CORE
    cores[0] = False
    if not cores.any():
        return tile
    inside = ndimage.gaussian_filter(ndimage.binary_dilation(cores[patches], iterations=2).astype("f4"), 1.0)
    start = tuple(np.subtract(origin, corner * size).tolist())
    added = cells.to_pixels(np.maximum(excess, 0) * inside, size, grid_shape(tile), start)
    hazy = (added > 2 * EDGE) & layers.has_data(tile)

    if pixels := int((hazy & (tile["aot550"].values + added >= aerosol.THICKEST)).sum()):
        reason = (
            f"{pixels} pixels have haze beyond a thickness of {aerosol.THICKEST}, and keep the rest of it."
        )
        tile = warn(tile, reason, code="haze_too_thick", pixels=pixels)
    tile = layers.put(tile, "aot550", np.minimum(tile["aot550"].values + added, aerosol.THICKEST))
    tile = layers.put(tile, "aot550_uncertainty", np.hypot(tile["aot550_uncertainty"].values, 0.2 * added))
    tile = layers.put(
        tile, "aot550_source", np.where(hazy, np.uint8(aerosol.HAZE), tile["aot550_source"].values)
    )
    return layers.put(tile, "haze", tile["haze"].values | (hazy & (tile["cloud"].values == 0)))
