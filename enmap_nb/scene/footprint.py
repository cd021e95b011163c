"""Where on Earth a tile lies, whatever its grid."""

import numpy as np
import xarray as xr

from enmap_nb.formats.raster.grids import georeference
from enmap_nb.geometry import earth
from enmap_nb.geometry.earth import Pair
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.projection import Projection
from enmap_nb.geometry.terrain import apply
from enmap_nb.scene.georeference import detector_models
from enmap_nb.scene.grid import grid_shape

POINTS = 49  # along each side


def map_grid(tile: xr.Dataset) -> MapGrid | None:
    """The tile's grid, if it lies on a map."""
    transform, crs = georeference(tile)
    if transform is None or crs is None:
        return None
    rows, columns = grid_shape(tile)
    projection = Projection.around(crs.to_wkt(), *apply(transform, columns / 2, rows / 2))
    return MapGrid(projection, transform, (rows, columns))


def sensor_shape(tile: xr.Dataset) -> tuple[int, int]:
    """Lines and columns of the image that the tile's RPCs describe."""
    if "line" in tile.dims:
        return grid_shape(tile)
    if "scene_lines" in tile.attrs and "scene_columns" in tile.attrs:
        return int(tile.attrs["scene_lines"]), int(tile.attrs["scene_columns"])
    lines, columns = np.round(2 * tile["rpc"].values[0, :2]).astype(int).tolist()
    return lines, columns


def points(tile: xr.Dataset, elevation: float | None = None) -> Pair | None:
    """Longitudes and latitudes spread over the tile's whole grid; None if it does not say where it lies.

    In sensor geometry they are on level ground, by default at the tile's mean elevation.
    """
    if grid := map_grid(tile):
        lon, lat = grid.to_ground(*spread_over(grid.shape))
    elif "rpc" in tile:
        if elevation is None:
            elevation = tile.attrs.get("mean_ground_elevation", 0.0)
        pixels = spread_over(sensor_shape(tile))
        lon, lat = np.stack(
            [rpc.to_ground(*pixels, elevation) for _, rpc in detector_models(tile).values()], 1
        )
    elif "longitude" in tile and "latitude" in tile and tile["longitude"].ndim == 2:
        row, column = (np.unique(np.round(axis).astype(int)) for axis in spread_over(grid_shape(tile)))
        lon, lat = (
            tile[name].values[np.ix_(row, column)].astype(float) for name in ("longitude", "latitude")
        )
    else:
        return None
    known = np.isfinite(lon) & (abs(lat) <= 90)
    return (lon[known], lat[known]) if known.any() else None


def spread_over(shape: tuple[int, int]) -> Pair:
    """Rows and columns, broadcastable, from the first pixel to the last."""
    return np.linspace(0, shape[0] - 1, POINTS)[:, None], np.linspace(0, shape[1] - 1, POINTS)


def centre(lon: np.ndarray, lat: np.ndarray) -> tuple[float, float]:
    """The mean of points, also across 180°."""
    mean_lon, mean_lat, _ = earth.to_geodetic(earth.to_cartesian(lon, lat, 0.0).reshape(-1, 3).mean(axis=0))
    return float(mean_lon), float(mean_lat)
