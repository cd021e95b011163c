"""The cube `background`, which lies on cells of several pixels and is tied to them by coordinates."""

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb.errors import ProcessingError
from enmap_nb.l2a.runs import Point
from enmap_nb.model import grid_dims

CELL_DIMS = ("cell_row", "cell_column")
ATTACHED = "has_background"  # an attribute, by which the cube is missed if rioxarray drops it


def attach(tile: xr.Dataset, cells: da.Array, size: int, start: Point) -> xr.Dataset:
    """The tile with `cells` (band, row, column) of `size` pixels; its first pixel lies at `start` in them."""
    tile = tile.drop_vars(["background", *CELL_DIMS], errors="ignore")
    coords = {}
    for dim, cell_dim, count, first in zip(grid_dims(tile), CELL_DIMS, cells.shape[1:], start):
        pixels = coords[dim] = tile[dim].variable
        step = float(pixels[-1] - pixels[0]) / (len(pixels) - 1)
        places = float(pixels[0]) + step * (size * np.arange(count) - first)
        coords[cell_dim] = xr.Variable(cell_dim, places, {"long_name": f"{dim} of a cell's first pixel"})
    attrs = {"long_name": "reflectance of the surroundings", "units": "1", "pixels_per_cell": size}
    tile = tile.assign_coords(coords).assign(background=(("band", *CELL_DIMS), cells, attrs))
    return tile.assign_attrs({ATTACHED: "yes"})


def placement(tile: xr.Dataset) -> tuple[int, Point]:
    """Pixels to a cell's side, and where the tile's first pixel lies in the cells, also after a crop."""
    size, start = int(tile["background"].attrs["pixels_per_cell"]), []
    for dim, cell_dim in zip(grid_dims(tile), CELL_DIMS):
        cells = tile[cell_dim].values
        positions = (tile[dim].values - cells[0]) / (cells[1] - cells[0]) * size
        first = round(float(positions[0]))
        in_step = np.allclose(positions, first + np.arange(len(positions)), rtol=0, atol=0.01)
        if not (in_step and 0 <= first <= size * len(cells) - len(positions)):
            raise ProcessingError(
                "The tile was thinned, turned, resampled or enlarged after its surroundings were estimated. "
                "Do that before the first stage of L2A, or to the reflectance."
            )
        start.append(first)
    return size, (start[0], start[1])
