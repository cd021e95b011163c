"""Map grids."""

from dataclasses import dataclass

import numpy as np
from affine import Affine
from numpy.typing import ArrayLike

from enmap_nb.geometry.earth import Pair
from enmap_nb.geometry.projection import Projection
from enmap_nb.geometry.sensor import SensorModel
from enmap_nb.geometry.terrain import apply


@dataclass(frozen=True)
class MapGrid(SensorModel):
    """Pixels on a map. As a sensor model it is an orthoimage's: every pixel looks straight down.

    `transform` is a raster's usual one, from the corners of pixels to map coordinates.
    """

    projection: Projection
    transform: Affine
    shape: tuple[int, int]

    def to_map(self, row: ArrayLike, column: ArrayLike) -> Pair:
        """Map x and y of zero-based pixel centres."""
        return apply(self.transform, np.asarray(column) + 0.5, np.asarray(row) + 0.5)

    def to_pixel(self, x: ArrayLike, y: ArrayLike) -> Pair:
        """Row and column of map coordinates."""
        column, row = apply(~self.transform, np.asarray(x), np.asarray(y))
        return row - 0.5, column - 0.5

    def to_ground(self, line: ArrayLike, column: ArrayLike, height: ArrayLike = 0.0) -> Pair:
        line, column, _ = np.broadcast_arrays(line, column, height)
        return self.projection.inverse(*self.to_map(line, column))

    def to_image(self, lon: ArrayLike, lat: ArrayLike, height: ArrayLike = 0.0) -> Pair:
        lon, lat, _ = np.broadcast_arrays(lon, lat, height)
        return self.to_pixel(*self.projection.forward(lon, lat))

    def window(self, row: int, column: int, shape: tuple[int, int]) -> "MapGrid":
        """The part that starts at a pixel; it may reach beyond this grid."""
        x, y = apply(self.transform, column, row)
        old = self.transform
        return MapGrid(self.projection, Affine(old.a, old.b, x, old.d, old.e, y), shape)

    def covering(self, lon: ArrayLike, lat: ArrayLike, margin: int = 0) -> "MapGrid":
        """The smallest window that holds these points, and `margin` pixels around them."""
        pixels = np.array(self.to_image(lon, lat)).reshape(2, -1)
        first = np.round(np.nanmin(pixels, axis=1)).astype(int) - margin
        rows, columns = np.round(np.nanmax(pixels, axis=1)).astype(int) + margin + 1 - first
        return self.window(int(first[0]), int(first[1]), (int(rows), int(columns)))

    def overlaps(self, lon: ArrayLike, lat: ArrayLike) -> bool:
        """Whether the bounds of these points reach into the grid."""
        return bool(np.isfinite(self.to_image(lon, lat)).all() and self.covering(lon, lat).within(self))

    def within(self, other: "MapGrid") -> "MapGrid | None":
        """The part inside another window of the same grid, if there is any."""
        start = np.round(self.to_pixel(*other.to_map(0, 0))).astype(int)
        first, stop = np.maximum(start, 0), np.minimum(start + other.shape, self.shape)
        rows, columns = (stop - first).tolist()
        return self.window(int(first[0]), int(first[1]), (rows, columns)) if min(rows, columns) > 0 else None
