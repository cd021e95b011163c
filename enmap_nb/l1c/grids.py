"""The map grid of the product. All tiles of a datatake are windows of one grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import ProjError

from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats import raster
from enmap_nb.geometry import earth, projection
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.projection import WGS84, Projection
from enmap_nb.scene import footprint
from enmap_nb.scene.grid import ground_axes
from enmap_nb.scene.grid import pixel_size as size_of

ENMAP_PIXEL = 30.0  # m, and one arc second in a geographic CRS
# A given raster's extent is kept up to this many pixels; of a larger one, a tile takes the part it covers.
WHOLE_RASTER = 6_000_000
MOST_PIXELS = 60_000_000
# A projection that stretches the scene more than this is not meant for the place.
WORST_SCALE = 20.0


@dataclass(frozen=True)
class Target:
    """grid : the pixels' size and edges; None leaves a tile on the grid that it has
    bounded : whether the grid's extent counts as well
    within : longitudes and latitudes whose bounds hold all that is wanted
    """

    grid: MapGrid | None = None
    bounded: bool = False
    within: earth.Pair | None = None

    def window(self, lon: np.ndarray, lat: np.ndarray, own: MapGrid | None) -> MapGrid | None:
        """The window for a tile with this outline; None if it lies outside a bounded grid."""
        grid = self.grid or own
        assert grid is not None
        window: MapGrid | None = grid.covering(lon, lat)
        if window and self.bounded:
            window = window.within(grid)
            if window and grid.shape[0] * grid.shape[1] <= WHOLE_RASTER:
                window = grid
        if window and self.within is not None:
            window = window.within(grid.covering(*self.within))
        if window and window.shape[0] * window.shape[1] > MOST_PIXELS:
            raise ParameterError(
                f"A tile would have {window.shape[0]} × {window.shape[1]} pixels, more than "
                f"{MOST_PIXELS // 10**6} million. Choose a larger l1c.pixel_size or a coarser l1c.grid."
            )
        return window

    def summary(self) -> dict[str, str]:
        if self.grid is None:
            return {"projection": "that of the input"}
        crs, transform = self.grid.projection.crs, self.grid.transform
        name = crs.name if crs.name != "unknown" else crs.coordinate_operation.method_name  # type: ignore[union-attr]
        unit = crs.axis_info[0].unit_name.replace("metre", "m")
        return {"projection": name, "pixel": f"{abs(transform.a):.6g} × {abs(transform.e):.6g} {unit}"}


def choose(tiles: Sequence[xr.Dataset], *, crs: str, pixel_size: float | None, like: Path | None) -> Target:
    """The grid of the raster `like`, or else one in `crs` with pixel centres at multiples of their size.

    That is the alignment of DLR's products and of Landsat. Tiles that are on a map already keep their
    grid, unless another is asked for.
    """
    located = [points for tile in tiles if (points := footprint.points(tile)) is not None]
    if not located:
        return Target()
    lon, lat = np.concatenate(located, axis=1)
    centre = footprint.centre(lon, lat)
    if like:
        return Target(_of_raster(like, lon, lat), bounded=True)
    if crs == "utm" and pixel_size is None and "y" in tiles[0].dims:
        return Target()
    size = pixel_size or _native_size(tiles[0])
    if size is None:
        return Target()

    named = {"utm": projection.utm(*centre), "laea": projection.laea(*centre), "geographic": CRS(WGS84)}
    on_map = Projection.near(named.get(crs, crs), centre[0])
    scale = _scale(on_map, lon, lat, centre)
    if not 1 / WORST_SCALE < scale < WORST_SCALE:
        raise ParameterError(
            f"l1c.crs = {crs} cannot show a scene at latitude {centre[1]:.1f}°, longitude {centre[0]:.1f}°. "
            "Choose utm, or a projection of that region."
        )
    unit = on_map.crs.axis_info[0].unit_conversion_factor
    if on_map.crs.is_geographic:
        # Towards the poles the pixels widen by whole factors, so that they stay about square on the ground.
        height = size / ENMAP_PIXEL / 3600 * np.radians(1) / unit
        width = height * int(1 / np.cos(np.radians(centre[1])))
    else:
        width = height = size / unit * (1 if pixel_size else max(1, int(scale)))
    return Target(MapGrid(on_map, Affine(width, 0, -width / 2, 0, -height, height / 2), (0, 0)))


def _native_size(tile: xr.Dataset) -> float | None:
    if "rpc" in tile:
        return ENMAP_PIXEL
    axes = ground_axes(tile)
    return None if axes is None else float(f"{size_of(axes):.2g}")


def _scale(on_map: Projection, lon: np.ndarray, lat: np.ndarray, centre: tuple[float, float]) -> float:
    """Map metres for each metre on the ground (1 in a geographic CRS); NaN if the scene is off the map."""
    try:
        if not np.isfinite(on_map.forward(lon, lat)).all():
            return np.nan
    except ProjError:
        return np.nan
    if on_map.crs.is_geographic:
        return 1.0
    ends = np.full(2, centre[0]), np.array([centre[1], centre[1] - 0.01])
    on_ground = np.linalg.norm(np.diff(earth.to_cartesian(*ends, 0.0), axis=0))
    length = np.linalg.norm(np.diff(on_map.forward(*ends))) * on_map.crs.axis_info[0].unit_conversion_factor
    return float(length / on_ground)


def _of_raster(path: Path, lon: np.ndarray, lat: np.ndarray) -> MapGrid:
    with raster.opened(path, "grid") as source:
        grid = raster.grid_of(source)
    if grid.transform.b or grid.transform.d:
        raise ProductError(f"{path} is rotated against its map. Give a north-up raster as l1c.grid.")
    if not grid.overlaps(lon, lat):
        raise ProductError(f"{path} does not overlap the scene. Give a raster of that place as l1c.grid.")
    return grid
