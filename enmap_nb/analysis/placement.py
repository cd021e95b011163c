"""A common map grid, and which pixel of a tile lies under each of its pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
import xarray as xr
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError
from rasterio.transform import Affine

from enmap_nb.analysis import layers
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats import vectors
from enmap_nb.formats.raster import grids
from enmap_nb.formats.raster.images import MAX_PIXELS

# In pixels. It also settles the ties between grids that lie half a pixel apart.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Grid:
    """`transform` takes column and row, counted from the first pixel's outer corner, to the map."""

    crs: CRS
    transform: Affine
    shape: tuple[int, int]

    def outline(self, crs: CRS) -> Any:
        rows, columns = self.shape
        corners = [self.transform @ corner for corner in ((0, 0), (columns, 0), (columns, rows), (0, rows))]
        return vectors.Area(shapely.Polygon(corners), self.crs).to_crs(crs)

    def in_pixels(self, geometries: Any) -> Any:
        """Geometries on the map, with columns and rows for coordinates."""
        return shapely.transform(
            geometries, lambda points: np.column_stack(~self.transform @ tuple(points.T))
        )

    def part(self, rows: slice, columns: slice) -> "Grid":
        shape = rows.stop - rows.start, columns.stop - columns.start
        return Grid(self.crs, self.transform @ Affine.translation(columns.start, rows.start), shape)

    def window(self, geometry: Any, margin: int = 0) -> tuple[slice, slice] | None:
        """The rows and columns that the bounds of a geometry on the map touch."""
        if geometry.is_empty:
            return None
        left, top, right, bottom = self.in_pixels(geometry).bounds
        start = np.floor(np.array([top, left]) + TOLERANCE) - margin
        stop = np.maximum(np.ceil(np.array([bottom, right]) - TOLERANCE) + margin, start + 1)
        (top, left), (bottom, right) = (
            np.clip(end, 0, self.shape).astype(int).tolist() for end in (start, stop)
        )
        return (slice(top, bottom), slice(left, right)) if top < bottom and left < right else None

    def offset_in(self, other: "Grid") -> tuple[int, int] | None:
        """The row and column of our first pixel in another grid, if the pixels of both coincide."""
        if not self.crs.equals(other.crs, ignore_axis_order=True):
            return None
        step = ~other.transform @ self.transform
        shift = np.round([step.c, step.f])
        corners = np.array([(0, 0), (self.shape[1], 0), (0, self.shape[0])], float)
        fits = np.allclose([step @ tuple(corner) for corner in corners], corners + shift, rtol=0, atol=0.01)
        return (int(shift[1]), int(shift[0])) if fits else None

    def pixels_in(self, other: "Grid") -> tuple[np.ndarray, np.ndarray]:
        """For each of our pixels, the row and column of the other grid's pixel under its centre."""
        rows, columns = np.indices(self.shape) + 0.5
        x, y = self.transform @ (columns, rows)
        if not self.crs.equals(other.crs, ignore_axis_order=True):
            x, y = Transformer.from_crs(self.crs, other.crs, always_xy=True).transform(x, y)
        found = np.nan_to_num(~other.transform @ (x, y), nan=-1, posinf=-1, neginf=-1)
        column, row = np.floor(found + TOLERANCE).astype(np.int32)
        return row, column

    def as_dataset(self) -> xr.Dataset:
        rows, columns = (np.arange(size) + 0.5 for size in self.shape)
        step = self.transform
        empty = xr.Dataset(coords={"y": step.f + step.e * rows, "x": step.c + step.a * columns})
        return empty.rio.write_crs(self.crs).rio.write_transform(step).rio.write_coordinate_system()


def grid_of(tile: xr.Dataset) -> Grid | None:
    """None for a tile that is not on a map."""
    dims = layers.pixel_dims(tile)
    if dims not in (("y", "x"), ("line", "column")) or not set(dims) <= set(tile.coords):
        return None
    transform, crs = grids.georeference(tile)
    if transform is None or crs is None:
        return None
    if any(np.ptp(steps) > 0.01 * abs(steps[0]) for dim in dims if len(steps := np.diff(tile[dim].values))):
        raise ProductError(
            f"{layers.name_of(tile)} has uneven steps between its pixels. Select it by slices."
        )
    return Grid(CRS.from_user_input(crs), transform, (tile.sizes[dims[0]], tile.sizes[dims[1]]))


def common_grid(own: Sequence[Grid], crs: Any, area: vectors.Area | None) -> Grid:
    """A grid with north up that holds all the grids, or their part in `area`.

    It has the CRS of most of them, and the pixels of the first in that CRS, which is then not resampled.
    """
    if crs is None:
        crs = max(own, key=lambda grid: sum(grid.crs.equals(other.crs) for other in own)).crs
    try:
        crs = CRS.from_user_input(crs)
    except CRSError:
        raise ParameterError(f"crs = {crs!r:.60} is no CRS. Give one like EPSG:32633.") from None
    outlines = [grid.outline(crs) for grid in own]
    upright = [
        grid.transform
        for grid in own
        if grid.crs.equals(crs, ignore_axis_order=True) and not (grid.transform.b or grid.transform.d)
    ]
    if any(outline.is_empty for outline in outlines):
        raise ProductError(f"Some tiles lie beyond the reach of {crs.name}. Combine those of one area.")
    if upright:
        lattice = Affine(abs(upright[0].a), 0, upright[0].c, 0, -abs(upright[0].e), upright[0].f)
    else:
        size = float(f"{np.sqrt(outlines[0].area / np.prod(own[0].shape)):.2g}")
        lattice = Affine.scale(size, -size)
    whole = shapely.union_all(outlines)
    if area is not None:
        whole = shapely.intersection(shapely.envelope(whole), shapely.envelope(area.to_crs(crs)))
    left, top, right, bottom = Grid(crs, lattice, (0, 0)).in_pixels(whole).bounds
    top, left = (int(np.floor(end + TOLERANCE)) for end in (top, left))
    rows, columns = (max(int(np.ceil(extent - TOLERANCE)), 1) for extent in (bottom - top, right - left))
    if rows * columns > MAX_PIXELS:
        raise ProductError(
            f"The tiles lie so far apart that they span {rows} × {columns} pixels. "
            "Combine those of one area, or give a study area (aoi)."
        )
    return Grid(crs, lattice @ Affine.translation(left, top), (rows, columns))
