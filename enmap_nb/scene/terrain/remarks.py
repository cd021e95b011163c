"""What the report says of a tile's ground."""

import hashlib
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from enmap_nb.formats.auxiliary.dem import doubts
from enmap_nb.formats.auxiliary.dem_fetch import COARSE, is_fetched
from enmap_nb.geometry.earth import Pair
from enmap_nb.geometry.lattice import sample
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.records import add_findings, note, provenance, record, warn
from enmap_nb.scene import footprint
from enmap_nb.scene.georeference import detector_models
from enmap_nb.scene.grid import grid_shape, typical
from enmap_nb.scene.terrain.ground import Ground

# A larger share of a tile without DEM data is a warning, and a smaller one a note.
FEW_VOIDS = 0.002
# How far a DEM's mean may be from the product's [m]: twice the geoid's greatest height, since the product's
# datum is not known. A small crop may also lie in a valley or on a summit.
FAR, RELIEF = 200.0, 1500.0


def on_level_ground(tile: xr.Dataset) -> xr.Dataset:
    if "mean_ground_elevation" not in tile.attrs:
        text = "Neither a DEM nor the product gives an elevation: the ground is put at sea level."
        return warn(tile, text, code="elevation_unknown")
    tilt = typical(tile, "view_zenith", default=abs(typical(tile, "across_off_nadir")))
    shift = 100 * np.tan(np.radians(tilt)) if "rpc" in tile else 0.0
    moves = f", and in an L1B each 100 m of relief moves a pixel by {shift:.0f} m" if shift >= 1 else ""
    return note(
        tile,
        f"No DEM: the ground is taken to lie at the scene's mean elevation of "
        f"{tile.attrs['mean_ground_elevation']:.0f} m. The light on slopes is not corrected{moves}. "
        "--online (dem.fetch) downloads a DEM, which mends that.",
        code="no_dem",
        elevation=float(tile.attrs["mean_ground_elevation"]),
    )


def on_download(tile: xr.Dataset, ground: Ground, url: str) -> xr.Dataset:
    if fetched := [file for file in ground.files if is_fetched(file.path)]:
        entries = {
            file.path.stem: {"sha256": _checksum(file.path, file.changed)}
            | ({"url": url} if f"_DSM_COG_{COARSE}_" not in file.path.name else {})
            for file in fetched
        }
        tile = record(tile, fetched={**provenance(tile).get("fetched", {}), **entries})
    if coarse := [file.path.stem for file in ground.files if f"_DSM_COG_{COARSE}_" in file.path.name]:
        text = f"Heights come from the 90 m model in {', '.join(coarse)}."
        tile = note(tile, text, code="dem_coarse", tiles=coarse)
    if ground.sea:
        text = f"{url} has no {', '.join(ground.sea)}: the ground there is taken to be sea."
        tile = (note if ground.files else warn)(tile, text, code="dem_sea", tiles=list(ground.sea))
    if ground.missing:
        # It is a warning as a void, if it reaches into the tile.
        text = f"{url} has no {', '.join(ground.missing)}, and no 90 m tile was found: land there is a void."
        tile = note(tile, text, code="dem_tiles_missing", tiles=list(ground.missing))
    return tile


@lru_cache(maxsize=64)
def _checksum(path: Path, changed: int) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def on_datum(tile: xr.Dataset, ground: Ground) -> xr.Dataset:
    for ellipsoidal, datum in ((False, "sea level (EGM96)"), (True, "the WGS 84 ellipsoid")):
        if names := [file.path.name for file in ground.files if file.ellipsoidal == ellipsoidal]:
            text = f"Heights in {', '.join(names)} are taken to be above {datum}."
            tile = note(tile, text, code="dem_datum", datum="ellipsoid" if ellipsoidal else "geoid")
    return tile


def on_heights(tile: xr.Dataset, ground: Ground) -> xr.Dataset:
    """Zeros, voids, and a level that contradicts the product."""
    assert ground.known is not None
    if (zeros := float(np.mean(ground.terrain.elevation == 0))) > 0.01 and not (ground.sea or ground.missing):
        tile = note(
            tile,
            f"{100 * zeros:.0f} % of the DEM around the tile is exactly 0 m, and is taken to be sea. "
            "If it is a void, declare 0 as the file's no-data value.",
            code="dem_zeros",
            share=zeros,
        )
    lon, lat = _swath(tile, ground.terrain)
    missing = float(np.mean(sample(ground.known, *np.round(ground.terrain.to_cell(lon, lat))) < 0.5))
    if missing > 0:
        percent = float(f"{100 * missing:.2g}")
        tile = (warn if missing > FEW_VOIDS else note)(
            tile,
            f"The DEM has no heights for {percent:g} % of the tile; they are filled in from around, "
            "and positions there are less accurate.",
            code="dem_voids",
            share=missing,
        )
    mean = float(np.nanmean(ground.terrain.elevation_at(lon, lat)))
    # A sensor that is known by its height above the ground follows the DEM.
    sensor = None if "sensor_above_ground" in tile.attrs else tile.attrs.get("sensor_altitude")
    if found := doubts(ground.files, mean, sensor):
        tile = add_findings(tile, found)
    # Exactly 0 is what a tile says that was given no elevation.
    stated = float(tile.attrs.get("mean_ground_elevation", 0.0))
    if stated and abs(mean - stated) > FAR + RELIEF * (1 - _share_of_scene(tile, stated)):
        tile = warn(
            tile,
            f"The DEM's mean elevation is {mean:.0f} m, but the product states {stated:.0f} m. "
            "Check the DEM's unit, its no-data value, and that it is of this place.",
            code="dem_far_from_product",
            dem_mean=mean,
            product_mean=stated,
        )
    return tile


def _swath(tile: xr.Dataset, terrain: Terrain) -> Pair:
    """Points all over the swath, and not over the rectangle around it."""
    lon, lat = footprint.points(tile)  # type: ignore[misc]
    if "rpc" not in tile:
        return lon, lat
    lines, columns = footprint.sensor_shape(tile)
    _, rpc = next(iter(detector_models(tile).values()))
    if "line" in tile.dims:
        return rpc.to_terrain(*footprint.spread_over((lines, columns)), terrain)[:2]
    line, column = rpc.to_image(lon, lat, terrain.height_at(lon, lat))
    swath = (line >= 0) & (line < lines) & (column >= 0) & (column < columns)
    return (lon[swath], lat[swath]) if swath.any() else (lon, lat)


def _share_of_scene(tile: xr.Dataset, elevation: float) -> float:
    """How much of the scene whose mean elevation is stated is left in a tile that may be a crop."""
    rows, columns = grid_shape(tile)
    if "rpc" in tile and (grid := footprint.map_grid(tile)):
        _, rpc = next(iter(detector_models(tile).values()))
        row, column = grid.to_image(
            *rpc.to_ground(*footprint.spread_over(footprint.sensor_shape(tile)), elevation)
        )
        return float(np.mean((row > -1) & (row < rows) & (column > -1) & (column < columns)))
    whole = tile.attrs.get("scene_lines", rows) * tile.attrs.get("scene_columns", columns)
    return min(1.0, rows * columns / whole)
