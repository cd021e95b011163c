"""From a tile's geometry to its window on the map, and a resampling plan for each group of bands."""

from dataclasses import dataclass

import numpy as np

from enmap_nb import threads
from enmap_nb.geometry import displacement, earth, geoid
from enmap_nb.geometry.earth import Pair
from enmap_nb.geometry.geolayer import STRIP_LINES, geolayer
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.resample import Plan
from enmap_nb.geometry.rpc import MARGIN
from enmap_nb.geometry.sensor import SensorModel
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.l1c import remap
from enmap_nb.l1c.grids import Target
from enmap_nb.l1c.seams import Extended, detector_offset
from enmap_nb.scene import terrain
from enmap_nb.scene.georeference import detector_bands, detector_models, keystone
from enmap_nb.scene.grid import grid_shape
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.scene.recipe import Recipe, StoredRecipe

# A tile reaches this many lines into its neighbour, so that rounding leaves no pixel to neither.
SHARED_LINES = 1.0
# Within this many lines of a seam, SWIR goes as far as VNIR does.
SEAM_ZONE = 5.0

Plans = list[Plan]


@dataclass(frozen=True, eq=False)
class Layout:
    """How a tile reaches the map.

    plans : one for each detector, VNIR first; their lines count from the first borrowed one
    group : for each band, the index of its plan        keystone : each band's displacement, (band, 2, 6)
    """

    grid: MapGrid
    plans: Recipe[Plans]
    group: np.ndarray
    keystone: np.ndarray


@dataclass(frozen=True, eq=False)
class _Scan:
    """A detector's image: its model, and the lines, from edge to edge, that belong on the map."""

    model: SensorModel
    first: float
    last: float


def lay_out(extended: Extended, target: Target, dem: Dem) -> Layout | None:
    """None if the tile lies outside the target."""
    tile = extended.tile
    shape, bands = grid_shape(tile), tile.sizes["band"]
    group, shifts = np.zeros(bands, int), np.zeros((bands, 2, displacement.TERMS))
    if on_map := remap.model_of(tile):
        coefficients = remap.displacement_of(tile)
        grid = target.window(*remap.outline(on_map, coefficients), on_map.grid)
        plans = StoredRecipe(remap.plans, on_map, coefficients, terrain.source(tile, dem), grid)
    elif "rpc" in tile:
        scans, ground, shifts = _scans(extended), terrain.source(tile, dem), keystone(tile)
        for index, positions in enumerate(detector_bands(tile).values()):
            group[positions] = index
        outlines = [scan.model.to_terrain(*_edge(scan, shape[1]), ground.get().terrain)[:2] for scan in scans]
        lon, lat = np.concatenate(outlines, axis=1)
        grid = target.window(lon, lat, None)
        plans = StoredRecipe(_plans, scans, shape, extended.borrowed, ground, grid)
    else:
        lon, lat = _with_rim(tile["longitude"].values, tile["latitude"].values)
        grid = target.window(lon, lat, None)
        plans = StoredRecipe(_plans_of_points, lon, lat, grid)
    return Layout(grid, plans, group, shifts) if grid else None


def _scans(extended: Extended) -> list[_Scan]:
    """At a seam the tile ends where its VNIR lines do. At a free end, each detector keeps all it has."""
    lines = extended.tile.sizes["line"]
    before, after = extended.borrowed
    scans = []
    for index, (model, _) in enumerate(detector_models(extended.tile).values()):
        offset, slack = (detector_offset(extended.tile), SEAM_ZONE) if index else (0.0, 0.0)
        first = max(offset - slack - SHARED_LINES, -before) if before else 0
        last = min(offset + slack + SHARED_LINES, after) if after else 0
        scans.append(_Scan(model, first - 0.5, lines - 0.5 + last))
    return scans


def _edge(scan: _Scan, columns: int) -> Pair:
    """Lines and columns along the outer edge, a hair inside it."""
    down = np.linspace(scan.first + 0.01, scan.last - 0.01, int(scan.last - scan.first) + 2)
    across = np.linspace(-0.49, columns - 0.51, columns + 1)
    line = np.concatenate([down, down, np.repeat(down[[0, -1]], len(across))])
    return line, np.concatenate([np.repeat(across[[0, -1]], len(down)), across, across])


def _plans(
    scans: list[_Scan],
    shape: tuple[int, int],
    borrowed: tuple[int, int],
    ground: Recipe[terrain.Ground],
    grid: MapGrid,
) -> Plans:
    columns = np.arange(-1, shape[1] + 1)
    lines = [_lines_for(scan, shape[1], ground.get().terrain, grid) for scan in scans]
    places = [
        geolayer(scan.model, own, columns, ground.get().terrain, grid.projection)[:2]
        for scan, own in zip(scans, lines)
    ]

    def whole(index: int) -> Plan:
        first = int(lines[index][0]) + borrowed[0], -1
        return Plan.from_geolayer(*grid.to_pixel(*places[index]), grid.shape, first)

    plans: Plans = []
    for scan, plan in zip(scans, threads.each(whole, range(len(scans)))):
        line = plan.line - borrowed[0]
        keep = (line >= scan.first) & (line <= scan.last) & _inside(plan.column, shape[1])
        if plans and borrowed[0]:
            keep &= plans[0].covered | (line > scan.first + 2 * SEAM_ZONE)
        if plans and borrowed[1]:
            keep &= plans[0].covered | (line < scan.last - 2 * SEAM_ZONE)
        plans.append(plan.where(keep))
    return plans


def _lines_for(scan: _Scan, columns: int, ground: Terrain, grid: MapGrid) -> np.ndarray:
    """The scan's lines; for a grid within the image, only the geolayer's strips that can reach it."""
    lines = np.arange(np.floor(scan.first), np.ceil(scan.last) + 1)
    lon, lat = grid.to_ground(grid.shape[0] * np.array([0, 0, 1, 1]), grid.shape[1] * np.array([0, 1, 0, 1]))
    with np.errstate(invalid="ignore"):
        line, column = scan.model.to_image(lon, lat, ground.levels[:, None] + geoid.undulation(lon, lat))
    inside = _inside(line - lines[0] + MARGIN, len(lines) + 2 * MARGIN) & _inside(
        column + MARGIN, columns + 2 * MARGIN
    )
    if not inside.all():  # further out, RPCs mean nothing
        return lines
    first, last = (np.array([line.min() - MARGIN, line.max() + MARGIN]) - lines[0]) // STRIP_LINES
    reaching = lines[max(int(first), 0) * STRIP_LINES : max(int(last) + 1, 0) * STRIP_LINES]
    return reaching if len(reaching) > 1 else lines


def _plans_of_points(lon: np.ndarray, lat: np.ndarray, grid: MapGrid) -> Plans:
    plan = Plan.from_geolayer(*grid.to_image(lon, lat), grid.shape, (-1, -1))
    return [plan.where(_inside(plan.line, lon.shape[0] - 2) & _inside(plan.column, lon.shape[1] - 2))]


def _inside(position: np.ndarray, size: int) -> np.ndarray:
    return (position >= -0.5) & (position <= size - 0.5)


def _with_rim(lon: np.ndarray, lat: np.ndarray) -> Pair:
    """Continued by one pixel on all sides, so that the triangles reach the outer pixels' edges."""
    known = np.isfinite(lon) & (abs(lat) <= 90)
    points = np.where(known, [earth.wrap(lon, lon[known][0]), lat], np.nan)
    lon, lat = np.pad(points, ((0, 0), (1, 1), (1, 1)), mode="reflect", reflect_type="odd")
    return lon, lat
