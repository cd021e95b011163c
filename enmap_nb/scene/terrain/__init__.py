"""The ground under a tile: from the DEM if there is one, and otherwise level."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from affine import Affine

from enmap_nb.errors import ProductError
from enmap_nb.formats.auxiliary import dem as dem_files
from enmap_nb.formats.auxiliary.dem_fetch import Cell, fetch_land, is_ocean, tile_name
from enmap_nb.geometry import earth, voids
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.projection import WGS84, Projection
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.model import adjacent_runs
from enmap_nb.records import warn
from enmap_nb.scene import footprint
from enmap_nb.scene.georeference import numbered
from enmap_nb.scene.parameters import Parameters
from enmap_nb.scene.recipe import Recipe
from enmap_nb.scene.terrain import remarks
from enmap_nb.scene.terrain.ground import Ground

# Around the footprint [m]: 1 km for the pointing error, and 1 km for lines borrowed from a neighbour.
MARGIN = 2000.0
FINEST_CELL = 15.0  # m; finer DEMs are averaged for EnMAP
MOST_CELLS = 2500  # along a side, for other sensors
WIDEST = 5000  # cells along the diagonal; only a tile on a wide `l1c.grid` would have more


def is_given(dem: Parameters) -> bool:
    return bool(dem.files) or dem.fetch


def load(tile: xr.Dataset, dem: Parameters) -> Terrain:
    """The terrain under a tile and around it."""
    return source(tile, dem).get().terrain


def source(tile: xr.Dataset, dem: Parameters) -> Recipe[Ground]:
    """The recipe for `load`, for lazy steps. With `dem.fetch`, this downloads what the cache lacks."""
    mean = float(tile.attrs.get("mean_ground_elevation", 0.0))
    outline = _outline(tile)
    if outline is None:
        return Recipe(_level, mean, None, [])
    level = Recipe(_level, mean, outline, _profile(tile))
    if not is_given(dem):
        return level
    files = dem_files.describe(dem.files, dem.datum, dem.quality)
    sea: list[Cell] = []
    missing: list[Cell] = []
    if dem.fetch:
        tiles = fetch_land(dem.url, dem.fallback(), *outline)
        files += dem_files.describe(tiles.fine + tiles.coarse, "geoid")
        sea, missing = tiles.sea, tiles.missing
    extent = float(np.linalg.norm(np.ptp(earth.to_cartesian(*outline, 0.0), axis=0)))
    finest = max(FINEST_CELL, extent / WIDEST) if "rpc" in tile else extent / MOST_CELLS
    return Recipe(_from_files, files, sea, missing, outline, finest, level)


def prepare(tiles: Sequence[xr.Dataset], dem: Parameters, *, alone: bool = False) -> list[xr.Dataset]:
    """Refuse a DEM of another place, and give the tiles of a run one continuous ground.

    Without a DEM the ground rises evenly from one tile's mean elevation to the next, so that they join.
    """
    tiles = [tile for run in adjacent_runs(tiles, alone=alone) for tile in _with_profile(run)]
    tiles = [numbered(tile) for tile in tiles]
    located = [tile for tile in tiles if footprint.points(tile) is not None]
    if (
        dem.files
        and located
        and not any(ground.files or ground.sea or ground.missing for ground in _grounds(located, dem))
    ):
        lon, lat = footprint.centre(*footprint.points(located[0]))  # type: ignore[misc]
        raise ProductError(
            f"{dem.files[0]} has no heights under the scene, which lies at latitude {lat:.2f}°, longitude "
            f"{lon:.2f}°. Give a DEM of that place, or none."
        )
    return tiles


def describe(tile: xr.Dataset, dem: Parameters) -> xr.Dataset:
    """The tile with notes and warnings on the source, the datum, the gaps and the level of its heights."""
    if not is_given(dem) or footprint.points(tile) is None:
        if is_given(dem):
            text = "The DEM is not used: the cube does not say where its pixels lie."
            tile = warn(tile, text, code="dem_unused")
        return tile if "elevation" in tile else remarks.on_level_ground(tile)
    ground = source(tile, dem).get()
    tile = remarks.on_download(tile, ground, dem.url)
    if ground.known is None:
        return remarks.on_level_ground(warn(tile, "The DEM misses the whole tile.", code="dem_misses_tile"))
    return remarks.on_heights(remarks.on_datum(tile, ground), ground)


def _grounds(tiles: Sequence[xr.Dataset], dem: Parameters) -> Iterator[Ground]:
    return (source(tile, dem).get() for tile in tiles)


def _with_profile(run: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Each tile with the centre and mean elevation of itself, and then of its neighbours."""
    if len(run) < 2 or not all("rpc" in tile and "mean_ground_elevation" in tile.attrs for tile in run):
        return [_with_centres(tile, _profile(tile)) for tile in run]
    centres = [
        [*footprint.centre(*footprint.points(tile)), float(tile.attrs["mean_ground_elevation"])]  # type: ignore[misc]
        for tile in run
    ]
    return [
        _with_centres(tile, [centres[i], *centres[max(i - 1, 0) : i], *centres[i + 1 : i + 2]])
        for i, tile in enumerate(run)
    ]


def _with_centres(tile: xr.Dataset, centres: list[list[float]]) -> xr.Dataset:
    if centres:
        tile = tile.assign_attrs(ground_centres=np.ravel(centres).tolist())
        tile.attrs.pop("ground_profile", None)
    return tile


def _profile(tile: xr.Dataset) -> list[list[float]]:
    """Longitude, latitude and elevation of each centre. Products of 0.1.0 hold them as `ground_profile`."""
    return np.reshape(
        tile.attrs.get("ground_centres", tile.attrs.get("ground_profile", [])), (-1, 3)
    ).tolist()


def _outline(tile: xr.Dataset) -> earth.Pair | None:
    """Points whose bounds hold all ground that the tile may see, and the margin."""
    elevations: Sequence[float | None] = [None]
    if "rpc" in tile and "line" in tile.dims:
        mean = tile.attrs.get("mean_ground_elevation", 0.0)
        elevations = [max(mean - 4000, -500), min(mean + 5000, 9000)]
    found = [part for elevation in elevations if (part := footprint.points(tile, elevation)) is not None]
    if not found:
        return None
    lon, lat = np.concatenate(found, axis=1)
    lon = earth.wrap(lon, lon[0])
    north = np.degrees(MARGIN / earth.EQUATORIAL_RADIUS)
    east = north / np.cos(np.radians(abs(lat).max()))
    # Round bounds stay the same after a small correction, so that the DEM need not be read again.
    lon, lat = np.meshgrid(_rounded_span(lon, east), _rounded_span(lat, north))
    return lon.ravel(), lat.ravel()


def _rounded_span(degrees: np.ndarray, margin: float) -> np.ndarray:
    return (
        np.linspace(np.floor((degrees.min() - margin) * 100), np.ceil((degrees.max() + margin) * 100), 5)
        / 100
    )


def _plain_grid(outline: earth.Pair, step: float) -> MapGrid:
    projection = Projection.near(WGS84, outline[0][0])
    step = max(step, float(np.ptp(outline, axis=1).max()) / MOST_CELLS)
    return MapGrid(projection, Affine(step, 0, 0, 0, -step, 0), (0, 0)).covering(*outline, 1)


def _centres(grid: MapGrid) -> earth.Pair:
    return grid.to_ground(np.arange(grid.shape[0])[:, None], np.arange(grid.shape[1]))


def _level(mean: float, outline: earth.Pair | None, profile: Sequence[Sequence[float]]) -> Ground:
    if outline is None or not len(profile):
        return Ground(Terrain.flat(mean))
    grid = _plain_grid(outline, 0.005)
    own, *neighbours = (earth.to_cartesian(lon, lat, 0.0) for lon, lat, _ in profile)
    offsets = earth.to_cartesian(*_centres(grid), 0.0) - own
    elevation = np.full(grid.shape, mean)
    for neighbour, (_, _, other) in zip(neighbours, profile[1:]):
        way = neighbour - own
        elevation += (other - mean) * np.clip((offsets * way).sum(axis=-1) / max(way @ way, 1.0), 0, 1)
    return Ground(Terrain(elevation, grid.transform, WGS84))


def _from_files(
    files: list[dem_files.DemFile],
    sea: list[Cell],
    missing: list[Cell],
    outline: earth.Pair,
    finest: float,
    level: Recipe[Ground],
) -> Ground:
    grid, files = dem_files.common_grid(files, *outline, finest)
    grid = grid or _plain_grid(outline, 0.005)
    elevation = dem_files.mosaic(files, grid)
    if (sea or missing) and np.isnan(elevation).any():
        lon, lat = np.broadcast_arrays(*_centres(grid))
        for west, south in sea + missing:
            # A land tile's pixels end up to half a pixel before the whole degree.
            in_cell = (abs(earth.wrap(lon - west - 0.5)) < 0.501) & (abs(lat - south - 0.5) < 0.501)
            empty = in_cell & np.isnan(elevation)
            if (west, south) in missing and empty.any():
                empty[empty] = is_ocean(lon[empty], lat[empty])
            elevation[empty] = 0
    known = np.isfinite(elevation)
    names = {
        kind: tuple(tile_name(*cell) for cell in cells)
        for kind, cells in (("sea", sea), ("missing", missing))
    }
    if not known.any():
        return replace(level.get(), missing=names["missing"])
    terrain = Terrain(voids.fill(elevation), grid.transform, grid.projection.wkt)
    return Ground(terrain, tuple(files), known, **names)
