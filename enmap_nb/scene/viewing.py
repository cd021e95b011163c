"""Each pixel's elevation, sun and view angles and detector column, for a tile of any level and origin."""

from collections.abc import Collection
from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.geometry import earth, geoid, sun
from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.lattice import Lattice
from enmap_nb.geometry.resample import Plan
from enmap_nb.geometry.rpc import MARGIN, Rpc
from enmap_nb.geometry.terrain import Terrain, along_ray
from enmap_nb.geometry.timescales import as_utc
from enmap_nb.model import grid_dims
from enmap_nb.records import note
from enmap_nb.scene import footprint, terrain
from enmap_nb.scene.georeference import detector_models, first_pixel, recorded_shape
from enmap_nb.scene.grid import grid_shape
from enmap_nb.scene.parameters import Parameters
from enmap_nb.scene.recipe import Recipe

ATTRIBUTES = {
    "elevation": {"long_name": "elevation", "standard_name": "surface_altitude", "units": "m"},
    "sun_zenith": {"long_name": "sun zenith", "standard_name": "solar_zenith_angle", "units": "degree"},
    "sun_azimuth": {"long_name": "sun azimuth", "standard_name": "solar_azimuth_angle", "units": "degree"},
    "view_zenith": {"long_name": "view zenith", "standard_name": "sensor_zenith_angle", "units": "degree"},
    "view_azimuth": {"long_name": "view azimuth", "standard_name": "sensor_azimuth_angle", "units": "degree"},
    "source_column_vnir": {"long_name": "VNIR detector column", "units": "1"},
    "source_column_swir": {"long_name": "SWIR detector column", "units": "1"},
}
STEP = 16  # pixels between the nodes at which angles are computed

Layers = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class _Facts:
    """What a tile says of its geometry, without its pixels.

    place : a map grid, each pixel's longitude and latitude, or None
    rpcs, sensor_shape : of the image as it was recorded        first : where in it a crop starts
    corners : the metadata's values by name, without `corner_`
    """

    shape: tuple[int, int]
    place: MapGrid | earth.Pair | None
    rpcs: dict[str, Rpc]
    sensor_shape: tuple[int, int]
    first: tuple[int, int]
    corners: dict[str, np.ndarray]
    times: np.ndarray | None


def complete(tile: xr.Dataset, dem: Parameters, *, wanted: Collection[str] = ATTRIBUTES) -> xr.Dataset:
    """Add, lazily, those of the `wanted` layers that the tile lacks; source columns need RPCs.

    A DEM also replaces the tile's own elevation, whose attribute `source` is `DEM` or `mean`. On a map the
    layers fill the whole rectangle. In L1B they lie on the VNIR grid.
    """
    facts = _facts(tile)
    located = facts.place is not None or bool(facts.rpcs)
    names = [name for name in ATTRIBUTES if name not in tile and not name.startswith("source_column")]
    names += [name for detector in facts.rpcs if (name := f"source_column_{detector.lower()}") not in tile]
    if terrain.is_given(dem) and located and "elevation" in tile:
        names.append("elevation")
    names = [name for name in names if name in wanted]
    if "elevation" in names or terrain.is_given(dem):
        tile = terrain.describe(tile, dem)
    if "sun_zenith" in names and "sun_zenith" not in facts.corners and (facts.times is None or not located):
        raise ProductError(
            f"{tile.attrs.get('source', 'The cube')} gives neither the sun's angles nor its time and place. "
            "Put its metadata or its obs file beside it, or give them in the envi parameters."
        )
    if "view_zenith" in names and not facts.rpcs and "view_zenith" not in facts.corners:
        text = "The product gives no view angles: the sensor is taken to look straight down."
        tile = note(tile, text, code="nadir_view_assumed")
    if not names:
        return tile

    ground = terrain.source(tile, dem)
    recipe = Recipe(_layers, facts, ground, tuple(names), kept=1)
    layers = {}
    for name in names:
        task = dask.delayed(_pick, pure=True)(recipe, name)
        attrs = dict(ATTRIBUTES[name])
        if name == "elevation":
            attrs["source"] = "mean" if ground.get().known is None else "DEM"
        layers[name] = xr.Variable(grid_dims(tile), da.from_delayed(task, facts.shape, np.float32), attrs)
    if "elevation" in layers and "sensor_above_ground" in tile.attrs and terrain.is_given(dem):
        mean = float(np.nanmean(layers["elevation"].values))
        altitude = mean + tile.attrs["sensor_above_ground"]
        tile = tile.assign_attrs(mean_ground_elevation=mean, sensor_altitude=altitude)
    return tile.assign(layers)


def _facts(tile: xr.Dataset) -> _Facts:
    place: MapGrid | earth.Pair | None = footprint.map_grid(tile)
    if place is None and "rpc" not in tile and footprint.points(tile) is not None:
        place = tile["longitude"].values, tile["latitude"].values
    rpcs = {name: rpc for name, (_, rpc) in detector_models(tile).items()} if "rpc" in tile else {}
    corners = {
        str(name).removeprefix("corner_"): layer.values
        for name, layer in tile.variables.items()
        if str(name).startswith("corner_") and np.isfinite(layer.values).all()
    }
    start = tile.attrs.get("start_time")
    times = np.array([as_utc(start), as_utc(tile.attrs.get("stop_time") or start)]) if start else None
    sensor_shape, first = grid_shape(tile), (0, 0)
    if rpcs:
        sensor_shape = recorded_shape(tile) if "line" in tile.dims else footprint.sensor_shape(tile)
        first = first_pixel(tile)
        rpcs = {name: rpc.counted_from(-first[0], -first[1]) for name, rpc in rpcs.items()}
    return _Facts(grid_shape(tile), place, rpcs, sensor_shape, first, corners, times)


def _pick(recipe: Recipe[Layers], name: str) -> np.ndarray:
    return recipe.get()[name].copy()


def _layers(facts: _Facts, source: Recipe[terrain.Ground], names: tuple[str, ...]) -> Layers:
    ground = source.get().terrain
    lattice = Lattice(facts.shape, (1, 1) if isinstance(facts.place, tuple) else (STEP, STEP))
    nodes = lattice.nodes(0)[:, None], lattice.nodes(1)
    leading = next(iter(facts.rpcs.values()), None)

    if facts.place is not None:
        lon, lat = facts.place.to_ground(*nodes) if isinstance(facts.place, MapGrid) else facts.place
        elevation = _elevation(ground, lattice, lon, lat)
    elif leading:
        own = leading.counted_from(*facts.first)
        lon, lat, _ = own.to_terrain(*nodes, ground)
        elevation = geolayer(own, range(facts.shape[0]), range(facts.shape[1]), ground)[2]
    else:
        lon = lat = np.zeros((len(nodes[0]), len(nodes[1])))
        elevation = np.full(facts.shape, ground.limits[0])
    layers = {"elevation": elevation}

    progress = np.asarray(0.5)
    if leading:
        height = elevation[nodes] + geoid.undulation(lon, lat)
        line, column = leading.to_image(lon, lat, height)
        progress = line / facts.sensor_shape[0]
        # Far outside the swath, RPCs mean nothing.
        line, column = (
            np.clip(axis, -MARGIN, n + MARGIN) for axis, n in zip((line, column), facts.sensor_shape)
        )
        view = np.array(earth.direction_of(*leading.view_angles(line, column, height)))
        if any(name.startswith("source_column") for name in names):
            layers |= _source_columns(facts, ground, lattice, lon, lat, elevation)
    elif "view_zenith" in facts.corners:
        view = _between_corners(facts.corners, "view", lon, lat)
    else:
        view = np.array(earth.direction_of(np.zeros(lon.shape), np.zeros(lon.shape)))

    directions = {"view": view} if "view_zenith" in names or "view_azimuth" in names else {}
    if "sun_zenith" in names or "sun_azimuth" in names:
        directions["sun"] = _towards_sun(facts, lon, lat, progress)
    for what, direction in directions.items():
        angles = earth.angles_of(*lattice.spread(direction.astype(np.float32)))
        layers[f"{what}_zenith"], layers[f"{what}_azimuth"] = angles
    return {name: layers[name].astype(np.float32, copy=False) for name in names}


def _elevation(ground: Terrain, lattice: Lattice, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    if ground.limits[0] == ground.limits[1]:
        return np.full(lattice.shape, ground.limits[0], np.float32)
    row, column = lattice.spread(np.array(ground.to_cell(lon, lat), np.float32))
    row, column = (np.clip(axis, 0, size - 1) for axis, size in zip((row, column), ground.elevation.shape))
    return Plan(row, column).apply(ground.elevation[None], "bilinear")[0]


def _source_columns(
    facts: _Facts, ground: Terrain, lattice: Lattice, lon: np.ndarray, lat: np.ndarray, elevation: np.ndarray
) -> Layers:
    """Outside the swath, the nearest column. On the sensor's grid, every detector's own column."""
    last = facts.sensor_shape[1] - 1
    if facts.place is None:
        own = np.broadcast_to(facts.first[1] + np.arange(facts.shape[1], dtype=np.float32), facts.shape)
        return {f"source_column_{detector.lower()}": own for detector in facts.rpcs}
    top, _, bottom = ground.levels.tolist()
    depth = (elevation - top) / (bottom - top)
    heights = ground.levels[:, None, None] + geoid.undulation(lon, lat)
    layers = {}
    for detector, rpc in facts.rpcs.items():
        columns = lattice.spread(rpc.to_image(lon, lat, heights)[1].astype(np.float32))
        layers[f"source_column_{detector.lower()}"] = np.clip(along_ray(columns, depth), 0, last)
    return layers


def _towards_sun(facts: _Facts, lon: np.ndarray, lat: np.ndarray, progress: np.ndarray) -> np.ndarray:
    """The metadata's angles come first, so that results agree with those of other tools."""
    if "sun_zenith" in facts.corners:
        return _between_corners(facts.corners, "sun", lon, lat)
    assert facts.times is not None
    start, stop = (np.array(earth.direction_of(*sun.position(time, lon, lat))) for time in facts.times)
    return start + progress * (stop - start)


def _between_corners(corners: Layers, what: str, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """East, north and up of a direction, from a plane through its values at the corners."""
    directions = np.array(earth.direction_of(corners[f"{what}_zenith"], corners[f"{what}_azimuth"]))
    if "longitude" not in corners:
        return np.multiply.outer(directions[:, -1], np.ones(lon.shape))
    centre = corners["longitude"][-1], corners["latitude"][-1]

    def design(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        offset = (earth.to_cartesian(lon, lat, 0.0) - earth.to_cartesian(*centre, 0.0)) / 1e4
        east, north, _ = np.einsum("ij,...j->i...", earth.local_axes(*centre), offset)
        return np.array([np.ones(east.shape), east, north])

    plane = np.linalg.lstsq(design(corners["longitude"], corners["latitude"]).T, directions.T)[0]
    return np.einsum("ka,k...->a...", plane, design(lon, lat))
