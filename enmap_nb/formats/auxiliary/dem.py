"""Elevation models: any number of rasters in any CRS, brought onto one grid as elevations above sea level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from affine import Affine
from pyproj import CRS
from rasterio.enums import Resampling
from rasterio.windows import Window
from scipy import ndimage

from enmap_nb.errors import ProductError
from enmap_nb.formats import raster, units
from enmap_nb.formats.auxiliary import dem_choice, downloads
from enmap_nb.geometry import earth, geoid
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.lattice import Lattice
from enmap_nb.geometry.projection import Projection
from enmap_nb.geometry.resample import Plan
from enmap_nb.records import Finding

# No land lies beyond these elevations [m]: such values are undeclared voids, or the floor of the sea.
LOWEST, HIGHEST = -650.0, 9000.0
# Zeros that border on ground this high [m] are undeclared voids, and not the sea.
CLIFF = 150.0
_NO_UNIT = ("unknown", "unspecified", "none", "n/a", "-", "1", "elevation", "height")


@dataclass(frozen=True)
class DemFile:
    """A raster of heights, or of their errors.

    unit : metres per unit of its values        changed : its modification time, which tells caches apart
    doubtful_unit : whether its map is in feet while its heights state no unit
    unknown_unit : the unit that its band states, if that is no length that we know
    """

    path: Path
    grid: MapGrid
    ellipsoidal: bool
    unit: float
    changed: int
    quality: "DemFile | None" = None
    doubtful_unit: bool = False
    unknown_unit: str = ""


def describe(paths: Sequence[Path], datum: str, quality: Sequence[Path] = ()) -> list[DemFile]:
    """The rasters at these paths; a folder or an archive stands for the elevation rasters in it."""
    if quality:
        pairs = zip(paths, quality, strict=True)
        return [replace(_describe(path, datum), quality=_describe(errors, "geoid")) for path, errors in pairs]
    return [_describe(member, datum) for path in paths for member in dem_choice.choose(Path(path))]


def _describe(path: Path, datum: str) -> DemFile:
    with raster.opened(path, "DEM") as source:
        if source.count >= 3 and source.dtypes[0] == "uint8":
            raise ProductError(f"{path} is a colour image and not a DEM. Give a raster of heights in metres.")
        axes = CRS.from_user_input(source.crs).axis_info
        declared = len(axes) > 2 and "ellipsoidal" in axes[2].name.lower()
        ellipsoidal = declared if datum == "auto" else datum == "ellipsoid"
        unit = dem_choice.stated_unit(source)
        parts = [downloads.origin(Path(name)) for name in source.files]
        changed = max((part.stat().st_mtime_ns for part in parts if part.exists()), default=0)
        doubtful = unit is None and abs(axes[0].unit_conversion_factor - units.FOOT) < 1e-3
        named = (source.units[0] or "").strip()
        unknown = "" if unit or named.lower() in _NO_UNIT else named
        grid = raster.grid_of(source)
        return DemFile(Path(path), grid, ellipsoidal, unit or 1.0, changed, None, doubtful, unknown)


def doubts(files: Sequence[DemFile], ground: float, sensor: float | None) -> list[Finding]:
    """Signs of undeclared feet, from the heights of the `ground` and the `sensor` above sea level [m]."""
    remedy = "If it is in feet, declare that with gdal_edit -units ft."
    if files and sensor is not None and ground >= sensor:
        text = f"{files[0].path.name} puts the ground at {ground:.0f} m, above the sensor at {sensor:.0f} m."
        return [Finding("dem_above_sensor", "warning", f"{text} {remedy}", {"dem": ground, "sensor": sensor})]
    for file in files:
        if file.unknown_unit:
            text = (
                f"{file.path.name} has the unknown unit {file.unknown_unit[:40]!r}, so metres were assumed."
            )
            return [Finding("dem_unit_doubtful", "warning", f"{text} Declare m or ft with gdal_edit -units.")]
    text = "{} has a map in feet but no unit of height, so metres were assumed. "
    names = [file.path.name for file in files if file.doubtful_unit]
    return [Finding("dem_unit_doubtful", "warning", text.format(name) + remedy) for name in names[:1]]


def common_grid(
    files: Sequence[DemFile], lon: np.ndarray, lat: np.ndarray, finest: float
) -> tuple[MapGrid | None, list[DemFile]]:
    """A grid around some points, and the files that reach into it.

    It is part of the finest file's own grid, so those heights are not resampled, unless its cells are
    smaller than `finest` [m].
    """
    grids, touching = [], []
    for file in files:
        for piece in _pieces(file, float(lon.flat[0])):
            if piece.overlaps(lon, lat):
                grids.append(piece)
                touching.append(file)
    if not grids:
        return None, []
    cells = [_cell_size(grid.covering(lon, lat)) for grid in grids]
    best = int(np.argmin([round(np.log(cell.prod()), 1) for cell in cells]))
    factors = np.maximum(1, (finest / cells[best]).astype(int))
    return _coarser(grids[best], factors).covering(lon, lat, 2), list(dict.fromkeys(touching))


def mosaic(files: Sequence[DemFile], grid: MapGrid) -> np.ndarray:
    """Elevation above sea level [m], NaN where no file has any.

    Files with an error layer are averaged by inverse variance. Otherwise the first that has data counts.
    """
    lattice = Lattice(grid.shape, (16, 16))
    lon, lat = grid.to_ground(lattice.nodes(0)[:, None], lattice.nodes(1))
    total, weights = np.zeros((2, *grid.shape), np.float32)
    fallback = np.full(grid.shape, np.nan, np.float32)
    for file in files:
        elevation = _read_onto(file, grid, lattice, lon, lat, heights=True)
        if file.ellipsoidal:
            elevation -= lattice.spread(geoid.undulation(lon, lat).astype(np.float32))
        np.copyto(fallback, elevation, where=np.isnan(fallback))
        if file.quality:
            error = _read_onto(file.quality, grid, lattice, lon, lat, heights=False)
            weight = np.where(np.isfinite(elevation) & (error >= 0), np.maximum(error, 0.01) ** -2, 0)
            total += weight * np.nan_to_num(elevation)
            weights += weight
    return np.divide(total, weights, out=fallback, where=weights > 0)


def _pieces(file: DemFile, lon: float) -> list[MapGrid]:
    """The file's grid as seen from a longitude. A geographic one repeats every 360°."""
    grid = file.grid
    if not grid.projection.crs.is_geographic:
        own = earth.wrap(lon, grid.projection.centre)
        # Far from its zone, a projection may fold the scene back onto the raster.
        far = abs(own - grid.projection.centre) > 60 and "Transverse" in grid.projection.wkt
        return [] if far else [replace(grid, projection=Projection(grid.projection.wkt, float(own)))]
    turns = [lon + turn for turn in (0, -360, 360) if abs(lon + turn - grid.projection.centre) < 200]
    return [replace(grid, projection=Projection(grid.projection.wkt, centre)) for centre in turns]


def _cell_size(grid: MapGrid) -> np.ndarray:
    """Distance between rows and between columns [m], at the centre."""
    row, column = grid.shape[0] / 2 + np.array([0, 1, 0]), grid.shape[1] / 2 + np.array([0, 0, 1])
    points = earth.to_cartesian(*grid.to_ground(row, column), 0.0)
    return np.linalg.norm(points[1:] - points[0], axis=1)


def _coarser(grid: MapGrid, factors: np.ndarray) -> MapGrid:
    down, across = factors.tolist()
    old = grid.transform
    transform = Affine(old.a * across, old.b * down, old.c, old.d * across, old.e * down, old.f)
    return MapGrid(grid.projection, transform, (grid.shape[0] // down, grid.shape[1] // across))


def _read_onto(
    file: DemFile, grid: MapGrid, lattice: Lattice, lon: np.ndarray, lat: np.ndarray, *, heights: bool
) -> np.ndarray:
    result = np.full(grid.shape, np.nan, np.float32)
    for piece in _pieces(file, float(lon[0, 0])):
        if not np.isfinite(piece.to_image(lon, lat)).all():
            continue
        factors = np.maximum(1, (_cell_size(grid) / _cell_size(piece.covering(lon, lat)) + 0.01).astype(int))
        coarse = _coarser(piece, factors)
        window = coarse.covering(lon, lat, 2).within(coarse)
        if window is None:
            continue
        first = np.round(coarse.to_pixel(*window.to_map(0, 0))).astype(int)
        values = _read(file, first * factors, factors, window.shape)
        row, column = lattice.spread(np.array(window.to_image(lon, lat), np.float32))
        rows, columns = window.shape
        inside = (abs(row - (rows - 1) / 2) <= rows / 2) & (abs(column - (columns - 1) / 2) <= columns / 2)
        plan = Plan(np.where(inside, row, np.nan), column)
        part = plan.apply((_plausible(values) if heights else values)[None], "bilinear")[0]
        np.copyto(result, part, where=np.isnan(result))
    return result


def _read(file: DemFile, first: np.ndarray, factors: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    with raster.opened(file.path, "DEM") as source:
        window = Window(*first[::-1], *(factors * shape)[::-1])
        values = source.read(
            1, window=window, out_shape=shape, resampling=Resampling.average, masked=True, out_dtype="float32"
        )
        return (values.filled(np.nan) * source.scales[0] + source.offsets[0]) * file.unit


def _plausible(heights: np.ndarray) -> np.ndarray:
    heights = np.where((heights >= LOWEST) & (heights <= HIGHEST), heights, np.nan)
    zero = heights == 0
    if zero.any():
        shore = heights[ndimage.maximum_filter(zero, 3) & ~zero & np.isfinite(heights)]
        if shore.size and np.median(shore) > CLIFF:
            heights[zero] = np.nan
    return heights
