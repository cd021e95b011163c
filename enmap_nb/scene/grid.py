"""Size and orientation of a tile's pixels on the ground, whatever its grid."""

import numpy as np
import pyproj
import rioxarray  # noqa: F401  (registers the .rio accessor)
import xarray as xr

from enmap_nb.model import grid_dims

ELLIPSOID = pyproj.Geod(ellps="WGS84")
SMALLEST_PIXEL_AREA = 1e-4  # m²


def grid_shape(tile: xr.Dataset | xr.DataArray) -> tuple[int, int]:
    rows, columns = grid_dims(tile)
    return tile.sizes[rows], tile.sizes[columns]


def ground_axes(tile: xr.Dataset) -> np.ndarray | None:
    """Metres east and north (rows of the matrix) of one step down and one step right (its columns).

    None if the tile does not say, or is a single row or column.
    """
    rows, columns = grid_shape(tile)
    corners = _corners(tile) if min(rows, columns) > 1 else None
    if corners is None:
        return None
    (lon, lat), steps = corners
    azimuth, _, length = ELLIPSOID.inv([lon[0]] * 2, [lat[0]] * 2, lon[1:], lat[1:])
    axes = np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))]) * length / np.array(steps)
    usable = np.isfinite(axes).all() and abs(np.linalg.det(axes)) > SMALLEST_PIXEL_AREA
    return axes if usable else None


def centre_of(tile: xr.Dataset) -> tuple[float, float] | None:
    """Longitude and latitude [degree] near the tile's middle, if it says."""
    place = typical(tile, "longitude"), typical(tile, "latitude")
    if np.isfinite(place).all():
        return place
    corners = _corners(tile) if "y" in tile.dims else None
    return None if corners is None else (float(corners[0][0, 0]), float(corners[0][1, 0]))


def pixel_size(axes: np.ndarray) -> float:
    """The side [m] of a square with the pixel's area."""
    return float(np.sqrt(abs(np.linalg.det(axes))))


def toward(azimuth: float) -> np.ndarray:
    """East and north components of the horizontal unit vector at `azimuth` [degree]."""
    return np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])


def typical(tile: xr.Dataset, name: str, default: float = np.nan) -> float:
    """The median of an angle or elevation layer, else the metadata's value at the centre, else `default`."""
    if name in tile:
        values = thinned(tile[name]).values
        values = values[np.isfinite(values)]
        if values.size:
            # An actual sample, because azimuths on both sides of north or nadir have no mean.
            return float(np.percentile(values, 50, method="nearest"))
    if f"corner_{name}" in tile:
        return float(tile[f"corner_{name}"].sel(corner="center"))
    return default


def thinned(layer: xr.DataArray, size: int = 64) -> xr.DataArray:
    """Every so many rows and columns, at most about `size` of each; all of a list, whose order is chance."""
    if min(grid_shape(layer)) == 1:
        return layer
    return layer.isel({dim: slice(None, None, -(-layer.sizes[dim] // size)) for dim in grid_dims(layer)})


def _corners(tile: xr.Dataset) -> tuple[np.ndarray, tuple[int, int]] | None:
    """Longitudes and latitudes of a point, one below and one right of it, and the pixels between them."""
    rows, columns = grid_shape(tile)
    if "y" in tile.dims and tile.rio.crs is not None:
        row, column = rows // 2, columns // 2
        x, y = tile.rio.transform() * (column + np.array([0, 0, 1]), row + np.array([0, 1, 0]))
        to_degrees = pyproj.Transformer.from_crs(tile.rio.crs, 4326, always_xy=True)
        return np.array(to_degrees.transform(x, y)), (1, 1)
    if "longitude" in tile and "latitude" in tile:
        row, column, down, right = rows // 3, columns // 3, max(rows // 3, 1), max(columns // 3, 1)
        points = [row, row + down, row], [column, column, column + right]
        return np.array([tile[name].values[points] for name in ("longitude", "latitude")]), (down, right)
    if "corner_longitude" in tile:
        named = tile[["corner_longitude", "corner_latitude"]].sel(
            corner=["upper_left", "lower_left", "upper_right"]
        )
        size = tile.attrs.get("scene_lines", rows), tile.attrs.get("scene_columns", columns)
        return named.to_dataarray().values, (size[0] - 1, size[1] - 1)
    return None
