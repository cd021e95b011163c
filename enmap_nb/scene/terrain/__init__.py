"""The ground under a tile: from the DEM if there is one, and otherwise level."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from affine import Affine

from enmap_nb.errors import ProductError
from enmap_nb.formats.auxiliary import dem as dem_files
from enmap_nb.formats.auxiliary.dem_fetch import fetch, tile_name
from enmap_nb.geometry import earth, voids
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.lattice import sample
from enmap_nb.geometry.projection import WGS84, Projection
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.model import adjacent_runs
from enmap_nb.records import note, warn
from enmap_nb.scene import footprint
from enmap_nb.scene.georeference import detector_models, numbered
from enmap_nb.scene.parameters import Parameters
from enmap_nb.scene.recipe import Recipe

# Around the footprint [m]: 1 km for the pointing error, and 1 km for lines borrowed from a neighbour.
MARGIN = 2000.0
FINEST_CELL = 15.0  # m; finer DEMs are averaged for EnMAP
MOST_CELLS = 2500  # along a side, for other sensors
WIDEST = 5000  # cells along the diagonal; only a tile on a wide `l1c.grid` would have more
# A larger share of a tile without DEM data is a warning, and a smaller one a note.
FEW_VOIDS = 0.002


@dataclass(frozen=True)
class Ground:
    """A tile's terrain, and what it is made of.

    known : where the terrain's cells are the DEM's own, and not filled in; None for level ground
    sea : names of the tiles that a download did not find
    """

    terrain: Terrain
    files: tuple[dem_files.DemFile, ...] = ()
    known: np.ndarray | None = None
    sea: tuple[str, ...] = ()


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
    sea: list[tuple[int, int]] = []
    if dem.fetch:
        paths, sea = fetch(dem.url, *outline)
        files += dem_files.describe(paths, "geoid")
    extent = float(np.linalg.norm(np.ptp(earth.to_cartesian(*outline, 0.0), axis=0)))
    finest = max(FINEST_CELL, extent / WIDEST) if "rpc" in tile else extent / MOST_CELLS
    return Recipe(_from_files, files, sea, outline, finest, level)


def prepare(tiles: Sequence[xr.Dataset], dem: Parameters, *, alone: bool = False) -> list[xr.Dataset]:
    """Refuse a DEM of another place, and give the tiles of a run one continuous ground.

    Without a DEM the ground rises evenly from one tile's mean elevation to the next, so that they join.
    """
    tiles = [tile for run in adjacent_runs(tiles, alone=alone) for tile in _with_profile(run)]
    tiles = [numbered(tile) for tile in tiles]
    located = [tile for tile in tiles if footprint.points(tile) is not None]
    if dem.files and located and not any(ground.files or ground.sea for ground in _grounds(located, dem)):
        lon, lat = footprint.centre(*footprint.points(located[0]))  # type: ignore[misc]
        raise ProductError(
            f"{dem.files[0]} has no heights under the scene, which lies at latitude {lat:.2f}°, longitude "
            f"{lon:.2f}°. Give a DEM of that place, or none."
        )
    return tiles


def describe(tile: xr.Dataset, dem: Parameters) -> xr.Dataset:
    """The tile with notes and warnings on the source, the datum and the gaps of its heights."""
    if not is_given(dem) or footprint.points(tile) is None:
        if is_given(dem):
            tile = warn(
                tile, "The DEM is not used: the cube does not say where its pixels lie.", code="dem_unused"
            )
        return tile if "elevation" in tile else _describe_level(tile)
    ground = source(tile, dem).get()
    if ground.known is None:
        return _describe_level(warn(tile, "The DEM misses the whole tile.", code="dem_misses_tile"))
    for ellipsoidal, datum in ((False, "sea level (EGM96)"), (True, "the WGS 84 ellipsoid")):
        names = [file.path.name for file in ground.files if file.ellipsoidal == ellipsoidal]
        if names:
            text = f"Heights in {', '.join(names)} are taken to be above {datum}."
            tile = note(tile, text, code="dem_datum", datum="ellipsoid" if ellipsoidal else "geoid")
    if ground.sea:
        say = note if ground.files else warn
        tile = say(
            tile,
            f"{dem.url} has no {', '.join(ground.sea)}: the ground there is taken to be sea.",
            code="dem_sea",
            tiles=list(ground.sea),
        )
    if (zeros := float(np.mean(ground.terrain.elevation == 0))) > 0.01 and not ground.sea:
        tile = note(
            tile,
            f"{100 * zeros:.0f} % of the DEM around the tile is exactly 0 m, and is taken to be sea. "
            "If it is a void, declare 0 as the file's no-data value.",
            code="dem_zeros",
            share=zeros,
        )
    missing = _missing_share(tile, ground.terrain, ground.known)
    if missing > 0:
        say = warn if missing > FEW_VOIDS else note
        tile = say(
            tile,
            f"The DEM has no heights for {100 * missing:.2g} % of the tile; they are filled in from around, "
            "and positions there are less accurate.",
            code="dem_voids",
            share=missing,
        )
    return tile


def _grounds(tiles: Sequence[xr.Dataset], dem: Parameters) -> Iterator[Ground]:
    return (source(tile, dem).get() for tile in tiles)


def _describe_level(tile: xr.Dataset) -> xr.Dataset:
    if "mean_ground_elevation" not in tile.attrs:
        text = "Neither a DEM nor the product gives an elevation: the ground is put at sea level."
        return warn(tile, text, code="elevation_unknown")
    return note(
        tile,
        f"No DEM: the ground is taken to lie at the scene's mean elevation of "
        f"{tile.attrs['mean_ground_elevation']:.0f} m.",
        code="no_dem",
        elevation=float(tile.attrs["mean_ground_elevation"]),
    )


def _missing_share(tile: xr.Dataset, terrain: Terrain, known: np.ndarray) -> float:
    """Of the swath, and not of the rectangle around it."""
    lon, lat = footprint.points(tile)  # type: ignore[misc]
    if "rpc" in tile:
        lines, columns = footprint.sensor_shape(tile)
        _, rpc = next(iter(detector_models(tile).values()))
        if "line" in tile.dims:
            lon, lat, _ = rpc.to_terrain(*footprint.spread_over((lines, columns)), terrain)
        else:
            line, column = rpc.to_image(lon, lat, terrain.height_at(lon, lat))
            swath = (line >= 0) & (line < lines) & (column >= 0) & (column < columns)
            lon, lat = (lon[swath], lat[swath]) if swath.any() else (lon, lat)
    return float(np.mean(sample(known, *np.round(terrain.to_cell(lon, lat))) < 0.5))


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
    sea: list[tuple[int, int]],
    outline: earth.Pair,
    finest: float,
    level: Recipe[Ground],
) -> Ground:
    grid, files = dem_files.common_grid(files, *outline, finest)
    grid = grid or _plain_grid(outline, 0.005)
    elevation = dem_files.mosaic(files, grid)
    if sea:
        lon, lat = _centres(grid)
        for west, south in sea:
            # A land tile's pixels end up to half a pixel before the whole degree.
            in_cell = (abs(earth.wrap(lon - west - 0.5)) < 0.501) & (abs(lat - south - 0.5) < 0.501)
            elevation[in_cell & np.isnan(elevation)] = 0
    known = np.isfinite(elevation)
    if not known.any():
        return level.get()
    terrain = Terrain(voids.fill(elevation), grid.transform, grid.projection.wkt)
    return Ground(terrain, tuple(files), known, tuple(tile_name(*cell) for cell in sea))
