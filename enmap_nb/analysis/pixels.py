"""Which pixels of a tile belong to a place or a study area. A pixel belongs where its centre lies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
import xarray as xr
from pyproj import CRS, Transformer
from scipy.spatial import KDTree

from enmap_nb.analysis import layers, placement
from enmap_nb.errors import ProductError
from enmap_nb.formats import vectors
from enmap_nb.formats.raster import grids
from enmap_nb.formats.vectors import WGS84, Area
from enmap_nb.geometry import geoid
from enmap_nb.scene import footprint
from enmap_nb.scene.georeference import detector_models

# How near a spectrum without a pixel size must be to a point [m].
NEAR = 15.0
# A larger study area [degree] is cut to the tiles' surroundings, since their map could not show it.
_WIDEST = 10.0
_NONE = np.zeros(0, int)


@dataclass(frozen=True)
class Members:
    """The flat positions of a place's pixels, and perhaps `outside`, `partly_outside` or `subpixel`."""

    pixels: np.ndarray
    remark: str = ""


def default_crs(tiles: Sequence[xr.Dataset]) -> CRS | None:
    """For coordinates that are no degrees and state no CRS: the one that all tiles share."""
    systems = [grid.crs if grid else None for grid in map(placement.grid_of, tiles)]
    return systems[0] if all(crs and crs == systems[0] for crs in systems) else None


def local_crs(longitude: float, latitude: float) -> CRS:
    """A map in true metres about a point."""
    return CRS(f"+proj=aeqd +lon_0={longitude:.6f} +lat_0={latitude:.6f} +datum=WGS84")


def members(tile: xr.Dataset, geometries: np.ndarray, crs: CRS, radius: float = 0.0) -> list[Members]:
    """A point has the pixel under it. `radius` [m] widens points and lines."""
    grid = placement.grid_of(tile)
    if grid is None:
        return _scattered(tile, geometries, crs, radius)
    if radius:
        local = local_crs(*Area(grid.outline(grid.crs).centroid, grid.crs).to_crs(WGS84).coords[0])
        geometries, crs = _widened(vectors.transformed(geometries, crs, local), radius), local
    return [
        _on_grid(one, grid.shape) for one in grid.in_pixels(vectors.transformed(geometries, crs, grid.crs))
    ]


def _widened(geometries: np.ndarray, radius: float) -> np.ndarray:
    is_thin = (shapely.get_dimensions(geometries) < 2) & (radius > 0)
    return np.where(is_thin, shapely.buffer(geometries, radius, quad_segs=32), geometries)


def _on_grid(geometry: Any, shape: tuple[int, int]) -> Members:
    """`geometry` has columns and rows for coordinates."""
    frame = shapely.box(0, 0, shape[1], shape[0])
    if not geometry.intersects(frame):
        return Members(_NONE, "outside")
    inside = geometry if frame.covers(geometry) else geometry.intersection(frame)
    remark = "" if frame.buffer(0.499, join_style="mitre").covers(geometry) else "partly_outside"
    if shapely.get_dimensions(geometry) == 2:
        if not inside.area:
            return Members(_NONE, "outside")
        left, top, right, bottom = inside.bounds
        rows, columns = np.mgrid[int(top) : int(np.ceil(bottom)), int(left) : int(np.ceil(right))]
        shapely.prepare(inside)
        # Nudged, so that a centre on the border of two plots belongs to one of them.
        holds = shapely.contains_xy(inside, columns + 0.500001, rows + 0.500002)
        if holds.any():
            return Members(np.ravel_multi_index((rows[holds], columns[holds]), shape), remark)
        inside, remark = inside.representative_point(), remark or "subpixel"
    column, row = np.floor(shapely.get_coordinates(shapely.segmentize(inside, 0.1))).astype(int).T
    return Members(np.unique(np.ravel_multi_index((row, column), shape, mode="clip")), remark)


def _positions(tile: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's longitude and latitude, for a tile that is not on a map."""
    main = tile.variables[layers.quantity(tile)]
    sizes = {dim: main.sizes[dim] for dim in layers.pixel_dims(tile)}
    if "longitude" in tile and "latitude" in tile:
        lon, lat = (tile.variables[name].set_dims(sizes).values for name in ("longitude", "latitude"))
        return lon.astype(float), lat.astype(float)
    if "x" in tile.coords and "y" in tile.coords and "spatial_ref" in tile.coords:  # picked from a map
        x, y = (tile.variables[name].set_dims(sizes).values for name in ("x", "y"))
        return Transformer.from_crs(tile["spatial_ref"].attrs["crs_wkt"], WGS84, always_xy=True).transform(
            x, y
        )
    if "rpc" in tile and len(sizes) == 2 and tile.attrs.get("level") != "L1B":
        rpc = next(iter(detector_models(tile).values()))[1]
        rows, columns = np.indices(tuple(sizes.values()))
        elevation = (
            tile["elevation"].values if "elevation" in tile else tile.attrs.get("mean_ground_elevation", 0)
        )
        above_ellipsoid = geoid.undulation(*rpc.to_ground(rows[:1, :1], columns[:1, :1], 0.0))
        return rpc.to_ground(rows, columns, np.nan_to_num(elevation) + above_ellipsoid)
    raise ProductError(f"{layers.name_of(tile)} does not say where its pixels lie. Orthorectify it first.")


def _in_metres(tile: xr.Dataset) -> tuple[CRS, np.ndarray, np.ndarray]:
    """A local map, the flat positions of the pixels whose place is known, and their (pixel, 2) places."""
    lon, lat = (np.ravel(values) for values in _positions(tile))
    known = np.flatnonzero(np.isfinite(lon + lat))
    if not len(known):
        raise ProductError(f"{layers.name_of(tile)} has no longitudes and latitudes. Check its loc file.")
    local = local_crs(*footprint.centre(lon[known], lat[known]))
    x, y = Transformer.from_crs(WGS84, local, always_xy=True).transform(lon[known], lat[known])
    return local, known, np.column_stack([x, y])


def _scattered(tile: xr.Dataset, geometries: np.ndarray, crs: CRS, radius: float) -> list[Members]:
    local, known, points = _in_metres(tile)
    tree, reach = KDTree(points), NEAR
    if len(layers.pixel_dims(tile)) == 2 and len(points) > 1:
        spacing = np.median(tree.query(points[:: 1 + len(points) // 100], 2)[0][:, 1])
        reach = 0.75 * spacing or NEAR
    found = []
    for geometry in _widened(vectors.transformed(geometries, crs, local), radius):
        chosen, remark = _NONE, ""
        if shapely.get_dimensions(geometry) == 2 and not geometry.is_empty:
            box = np.reshape(geometry.bounds, (2, 2))
            near = np.array(tree.query_ball_point(box.mean(axis=0), np.hypot(*(box[1] - box[0])) / 2), int)
            chosen = near[shapely.contains_xy(geometry, *points[near].T)]
            if not len(chosen):
                geometry, remark = geometry.representative_point(), "subpixel"
        if not len(chosen) and not geometry.is_empty:
            distance, nearest = tree.query(shapely.get_coordinates(shapely.segmentize(geometry, reach)))
            # Spectra that share one stated place all lie there.
            same = tree.query_ball_point(points[nearest[distance <= reach]], 1e-3)
            chosen = np.array([index for group in same for index in group], int)
        found.append(Members(known[np.unique(chosen)], remark if len(chosen) else "outside"))
    return found


def tiles_in(tiles: Sequence[xr.Dataset], aoi: Any) -> tuple[Area, list[xr.Dataset]]:
    """The study area, and the tiles that reach into it. A miss says how far away they lie."""
    places = vectors.read_places(aoi, default_crs=default_crs(tiles))
    area = vectors.read_area(places)
    outlines = [_outline(tile) for tile in tiles]
    near = [tile for tile, outline in zip(tiles, outlines) if _meets(outline, area)]
    if not near:
        raise _miss(places, outlines)
    if area.crs.is_geographic and area.geometry.area > _WIDEST**2:
        around = shapely.union_all([outline.to_crs(area.crs).envelope.buffer(1) for outline in outlines])
        area = Area(area.geometry.intersection(around), area.crs)
    return area, near


def _outline(tile: xr.Dataset) -> Area:
    if grid := placement.grid_of(tile):
        return Area(grid.outline(grid.crs), grid.crs)
    local, _, points = _in_metres(tile)
    return Area(shapely.convex_hull(shapely.multipoints(points)).buffer(NEAR), local)


def _meets(outline: Area, area: Area) -> bool:
    """Judged on the area's map: a tile's own UTM zone garbles an area on the other side of the Earth."""
    own = outline.to_crs(area.crs)
    if area.crs.is_geographic and (
        own.is_empty or own.bounds[2] - own.bounds[0] > 180 or area.geometry.bounds[2] > 180
    ):
        own, area = outline.geometry, Area(area.to_crs(outline.crs), outline.crs)  # across 180°
    return own.intersects(area.geometry) and not own.touches(area.geometry)


def _miss(places: vectors.Places, outlines: Sequence[Area]) -> ProductError:
    distances = []
    for outline in outlines:
        local = local_crs(*Area(outline.geometry.centroid, outline.crs).to_crs(WGS84).coords[0])
        distances += shapely.distance(outline.to_crs(local), places.to_crs(local)).tolist()
    remedy = "State its CRS" if places.crs_is_assumed else "Check it, and that longitude comes first"
    kilometres = np.fmin.reduce(distances) / 1000
    away = f"{kilometres:.{0 if kilometres >= 10 else 1}f} km" if np.isfinite(kilometres) else "far"
    return ProductError(f"{places.source} lies outside the scene, {away} away. {remedy}.")


def cut(tile: xr.Dataset, area: Area, *, mask: bool = True) -> xr.Dataset:
    """The smallest window with the area's pixels. Around polygons, the others are blanked if `mask`."""
    dims = layers.pixel_dims(tile)
    (found,) = members(tile, np.array([area.geometry]), area.crs)
    if not len(found.pixels):
        raise ProductError(f"{layers.name_of(tile)} has no pixel in the study area. Make the area larger.")
    if len(dims) < 2:
        return tile.isel({dim: found.pixels for dim in dims})
    inside = np.zeros([tile.sizes[dim] for dim in dims], bool)
    inside.flat[found.pixels] = True
    spans = (np.flatnonzero(inside.any(axis=axis)) for axis in (1, 0))
    window = tuple(slice(int(span[0]), int(span[-1]) + 1) for span in spans)
    tile = tile.isel(dict(zip(dims, window)))
    if dims == ("y", "x") and (transform := grids.georeference(tile)[0]) and "spatial_ref" in tile.coords:
        tile = tile.assign_coords(spatial_ref=tile["spatial_ref"].variable.copy(deep=True))
        tile["spatial_ref"].attrs["GeoTransform"] = " ".join(map(str, transform.to_gdal()))
    if not mask or shapely.get_dimensions(area.geometry) < 2 or inside[window].all():
        return tile
    keep = xr.Variable(dims, inside[window])
    names = [name for name in layers.per_pixel(tile) if name not in ("longitude", "latitude")]
    return tile.assign(
        {
            name: layers.blanked(tile.variables[name], keep, layers.fill_value(name, tile[name].dtype))
            for name in names
        }
    )
