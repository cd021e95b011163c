"""A folder of many DEM or reference tiles as a database, of which a scene gets those that lie under it."""

import hashlib
import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr
from pyproj import Transformer

from enmap_nb import __version__
from enmap_nb.catalog.stac import Box, box_around
from enmap_nb.formats import raster
from enmap_nb.formats.auxiliary import dem_choice
from enmap_nb.formats.auxiliary.reference import open_reference
from enmap_nb.geometry.timescales import as_utc
from enmap_nb.scene import footprint
from enmap_nb.settings import cache_folder

Kind = Literal["dem", "reference"]

# Around the scene's bounds [m]: relief under a tilted view, the pointing error, and the corners of the map.
MARGIN = 12_000.0
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)-?(0[1-9]|1[0-2])-?(0[1-9]|[12]\d|3[01])(?!\d)")


def chosen(paths: Sequence[Path], tiles: Sequence[xr.Dataset], kind: Kind) -> list[Path]:
    """The paths, with each folder of several rasters replaced by those near the tiles.

    References whose names hold a date come in the order of their nearness to the scene's season. A folder
    with archives or EnMAP products stays as it is, for its reader to choose from.
    """
    located = [points for tile in tiles if (points := footprint.points(tile)) is not None]
    if not located or not any(path.is_dir() for path in paths):
        return list(paths)
    scene = box_around(*np.concatenate(located, axis=1))
    found = []
    for path in paths:
        rasters = index(path, kind) if path.is_dir() else {}
        near = [name for name, box in rasters.items() if _meet(box, scene)] if len(rasters) > 1 else []
        if kind == "reference" and (start := tiles[0].attrs.get("start_time")):
            day = date.fromisoformat(str(as_utc(start))[:10])
            near.sort(key=lambda name: _out_of_season(name, day))
        found.append([path / name for name in near] or ([] if len(rasters) > 1 else [path]))
    # If nothing is near, the reader says so.
    return [path for part in found for path in part] or list(paths)


def index(folder: Path, kind: Kind) -> dict[str, Box]:
    """Each usable raster's bounds in degrees, by its path in the folder. Cached until a file changes."""
    folder = folder.absolute()
    listing = sorted(
        (top, name, status.st_size, status.st_mtime_ns)
        for top, _, names in os.walk(folder, followlinks=False)
        for name in names
        if (file := Path(top, name)).exists() and (status := file.stat())
    )
    state = hashlib.sha256(json.dumps([__version__, listing]).encode()).hexdigest()
    file = cache_folder() / "folders" / f"{kind}-{hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]}.json"
    with suppress(OSError, ValueError, LookupError):
        if (stored := json.loads(file.read_text(encoding="utf-8")))["state"] == state:
            return {name: tuple(box) for name, box in stored["rasters"].items()}
    rasters = (
        dem_choice.choose(folder) if kind == "dem" else [Path(one.path) for one in open_reference([folder])]
    )
    are_plain = all(path.is_relative_to(folder) and "ENMAP" not in path.name.upper() for path in rasters)
    boxes = {path.relative_to(folder).as_posix(): _bounds(path, kind) for path in rasters if are_plain}
    with suppress(OSError):  # without a cache it is only slower
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps({"state": state, "rasters": boxes}), encoding="utf-8")
    return boxes


def _bounds(path: Path, kind: Kind) -> Box:
    with raster.opened(path, "DEM" if kind == "dem" else kind) as source:
        grid = raster.grid_of(source)
    rows, columns = grid.shape
    x, y = grid.to_map(np.array([0, 0, rows, rows]) - 0.5, np.array([0, columns, 0, columns]) - 0.5)
    to_degrees = Transformer.from_crs(grid.projection.crs, 4326, always_xy=True)
    box = to_degrees.transform_bounds(x.min(), y.min(), x.max(), y.max())
    return box if np.isfinite(box).all() else (-180, -90, 180, 90)


def _meet(box: Box, scene: Box) -> bool:
    down = MARGIN / 111_000
    across = down / max(np.cos(np.radians(max(abs(scene[1]), abs(scene[3])))), 0.01)
    halves = [(east - west + 360 * (east < west)) / 2 for west, _, east, _ in (box, scene)]
    apart = abs((box[0] + halves[0] - scene[0] - halves[1] + 180) % 360 - 180)
    return apart <= sum(halves) + across and box[1] - down <= scene[3] and scene[1] <= box[3] + down


def _out_of_season(name: str, day: date) -> float:
    """Days of the year between the date in a name and `day`, and ten for each year; most without a date."""
    for year, month, number in _DATE.findall(Path(name).name) + _DATE.findall(name):
        with suppress(ValueError):
            days = abs((date(int(year), int(month), int(number)) - day).days)
            return abs((days + 182.6) % 365.25 - 182.6) + 10 * days / 365.25
    return np.inf
