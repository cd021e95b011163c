"""A run is a list of adjacent tiles. They are placed on one pixel grid, so that estimates cross seams.

A tile's place in that grid follows from its coordinates, and is never stored.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pyproj
import xarray as xr

from enmap_nb.scene import grid
from enmap_nb.scene.grid import grid_shape

Run = Sequence[xr.Dataset]
Point = tuple[int, int]


def origins(run: Run) -> list[Point]:
    """Row and column of each tile's first pixel in the run's grid."""
    found = np.array([_origin(tile, run[:position]) for position, tile in enumerate(run)])
    return [(int(row), int(column)) for row, column in found - found.min(axis=0)]


def pixel_size(run: Run) -> float:
    """The side of a pixel [m]. NaN for points."""
    axes = grid.ground_axes(run[0])
    return np.nan if axes is None else grid.pixel_size(axes)


def are_points(run: Run) -> bool:
    """Whether the spectra have no pixel size, and so no neighbours. No spatial step touches those."""
    return grid.ground_axes(run[0]) is None


def extent(run: Run) -> Point:
    """Rows and columns of the run's grid."""
    rows, columns = np.max(np.add(origins(run), [grid_shape(tile) for tile in run]), axis=0)
    return int(rows), int(columns)


def neighbourhood(run: Run, position: int) -> list[int]:
    """Positions of a tile and of the tiles next to it that share its projection."""
    near = range(max(position - 1, 0), min(position + 2, len(run)))
    return [other for other in near if run[other].rio.crs == run[position].rio.crs]


def joined(parts: Iterable[tuple[np.ndarray, Point]], corner: Point, shape: Point) -> np.ndarray:
    """The sum of images, each with the place of its first pixel, in the window of `shape` at `corner`."""
    window = np.zeros(shape, "f4")
    for image, origin in parts:
        offset = np.subtract(origin, corner)
        (top, left), (bottom, right) = np.maximum(offset, 0), np.minimum(offset + image.shape, shape)
        if top < bottom and left < right:
            rows, columns = (
                slice(top - offset[0], bottom - offset[0]),
                slice(left - offset[1], right - offset[1]),
            )
            window[top:bottom, left:right] += image[rows, columns]
    return window


def joined_mean(parts: Sequence[tuple[np.ndarray, Point]], corner: Point, shape: Point) -> np.ndarray:
    """As `joined`, but the mean of the finite values; NaN where there are none."""
    total = joined([(np.nan_to_num(image), origin) for image, origin in parts], corner, shape)
    count = joined([(np.isfinite(image), origin) for image, origin in parts], corner, shape)
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


def _origin(tile: xr.Dataset, earlier: Run) -> tuple[int, int]:
    if not earlier or "y" not in tile.dims:
        return sum(grid_shape(above)[0] for above in earlier), 0
    first, (rows, columns) = earlier[0], grid_shape(tile)
    centre = tile.rio.transform() * (columns / 2, rows / 2)
    if tile.rio.crs != first.rio.crs:
        centre = pyproj.Transformer.from_crs(tile.rio.crs, first.rio.crs, always_xy=True).transform(*centre)
    column, row = ~first.rio.transform() * centre
    return round(row - rows / 2), round(column - columns / 2)
