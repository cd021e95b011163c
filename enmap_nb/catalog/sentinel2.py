"""`l1c.reference=auto`: windows of clear Sentinel-2 scenes of the same season, fetched once and pinned."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import shapely
import xarray as xr
from affine import Affine
from pyproj import Transformer
from rasterio.errors import RasterioError
from rasterio.windows import Window
from scipy import ndimage

from enmap_nb.catalog import stac
from enmap_nb.catalog.web import Client, RemoteFile, is_address
from enmap_nb.errors import OutputError, ProductError
from enmap_nb.geometry.earth import wrap
from enmap_nb.geometry.terrain import apply
from enmap_nb.geometry.timescales import as_utc
from enmap_nb.records import note, provenance, record, warn
from enmap_nb.scene import footprint
from enmap_nb.settings import cache_folder

PIN_FORMAT = 1
SEASON = 30  # days before and after the scene's day of the year
YEARS = 4  # the scene's own, and those before it
FIRST_YEAR = 2017  # of Sentinel-2's L2A
MARGIN = 2500.0  # m around a tile: the rough search, and relief under a tilted view
# Scenes are added until this share of a tile is clear, and each must add that much.
ENOUGH, WORTHWHILE = 0.95, 0.03
MOST_TRIED = 12
RED, CLASSES = ("red", "B04"), ("scl", "SCL")
# Of the scene classification: no data, defective, cloud shadow, cloud of medium and high probability, cirrus.
NOT_CLEAR = (0, 1, 3, 8, 9, 10)
CLOUD_RIM = 3  # pixels of 20 m
_REMEDY = "Check the network and l1c.reference_catalog, or give l1c.reference as files."


@dataclass(frozen=True)
class Source:
    """max_cloud : of a whole Sentinel-2 scene [%]        scenes : the items to take, in place of a choice"""

    catalog: str
    collection: str
    max_cloud: float
    scenes: Sequence[str] = ()


@dataclass(frozen=True)
class Fetched:
    """One scene's window. `classes` is the address of its classification, if it has one."""

    id: str
    time: str
    red: str
    classes: str | None
    sha256: str


def references_for(tile: xr.Dataset, source: Source) -> tuple[xr.Dataset, list[Path]]:
    """The tile with the choice in its findings and provenance, and the cached images, best first.

    The first choice for a tile is pinned in the cache, so a rerun neither asks nor chooses anew.
    """
    points, start = footprint.points(tile), tile.attrs.get("start_time")
    if points is None or not (start or source.scenes):
        text = "No reference image can be chosen for a cube that does not state its place and time."
        return warn(tile, text, code="reference_not_found"), []
    points = wrap(points[0]), points[1]
    box, day = _with_margin(*points), str(start and as_utc(start))[:10]
    folder = cache_folder() / "sentinel-2" / _digest([asdict(source), box, day])
    try:
        fetched = _pinned(folder, box)
        if fetched is None:
            with Client(_REMEDY) as client:
                fetched = _choose(client, source, box, day, points, folder)
            if fetched:
                with _replacing(folder / "pinned.json") as partial:
                    pins = {"format": PIN_FORMAT, "scenes": list(map(asdict, fetched))}
                    partial.write_text(json.dumps(pins, indent=1), encoding="utf-8")
    except OSError as error:
        raise OutputError(
            f"{folder} cannot be written ({error.strerror}). Set ENMAP_NB_CACHE to a folder with room."
        ) from error
    return _described(tile, source, fetched), [_path(folder, one.id) for one in fetched]


def _described(tile: xr.Dataset, source: Source, fetched: Sequence[Fetched]) -> xr.Dataset:
    if not fetched:
        text = (
            f"{source.catalog} has no clear Sentinel-2 scene of this place and season. "
            "Raise l1c.reference_cloud, or give l1c.reference as files."
        )
        return warn(tile, text, code="reference_not_found")
    names = [one.id for one in fetched]
    entries = {
        one.id: {"time": one.time, "url": one.red.partition("?")[0], "sha256": one.sha256} for one in fetched
    }
    tile = record(tile, fetched={**provenance(tile).get("fetched", {}), **entries})
    text = (
        f"The reference is Sentinel-2's red band from {source.catalog} (contains modified Copernicus "
        f"Sentinel data). To get the same on another machine, set l1c.reference_scenes=[{','.join(names)}]."
    )
    return note(tile, text, code="reference_fetched", scenes=names)


def _pinned(folder: Path, box: stac.Box) -> list[Fetched] | None:
    """An earlier choice. A window that was lost or damaged is fetched again, and must be what it was."""
    try:
        pins = json.loads((folder / "pinned.json").read_text(encoding="utf-8"))
        if pins["format"] > PIN_FORMAT:
            raise ProductError(
                f"{folder} was written by a newer enmap-nb. Upgrade, or delete it to choose anew."
            )
        pinned = [Fetched(**one) for one in pins["scenes"]]
    except (FileNotFoundError, ValueError, TypeError, KeyError):
        return None
    for one in pinned:
        path = _path(folder, one.id)
        with suppress(RasterioError), rasterio.open(path) as cached:
            if _checksum(cached.read(1)) == one.sha256:
                continue
        with Client(_REMEDY) as client:
            classes = _read(client, one.classes, box) if one.classes else None
            red = _read(client, one.red, box)
        if red is None or _store(red, classes, path) != one.sha256:
            raise ProductError(f"{one.id} has changed since it was pinned. Delete {folder} to choose anew.")
    return pinned


def _choose(
    client: Client,
    source: Source,
    box: stac.Box,
    day: str,
    points: tuple[np.ndarray, np.ndarray],
    folder: Path,
) -> list[Fetched]:
    """Take the best scene that shows enough of what is still uncovered, again and again."""
    fetched: list[Fetched] = []
    uncovered, tried = np.ones(len(points[0]), bool), 0
    failure = None
    for item in _candidates(client, source, box, day):
        if uncovered.mean() <= 1 - ENOUGH or tried == MOST_TRIED:
            break
        shown = uncovered & shapely.intersects_xy(item.footprint, *points)
        url, classes_url = item.href(*RED), item.href(*CLASSES)
        if shown.mean() < WORTHWHILE:
            continue
        if not url or not is_address(url):
            failure = client.failure(source.catalog, f"{item.id} has no red band at an http or https address")
            continue
        tried += 1
        classes = _read(client, classes_url, box) if classes_url else None
        if classes:
            shown &= ~np.isin(classes.at(*points), NOT_CLEAR)
        if shown.mean() < WORTHWHILE or not (red := _read(client, url, box)):
            continue
        if (shown := shown & (red.at(*points) != 0)).mean() >= WORTHWHILE:
            checksum = _store(red, classes, _path(folder, item.id))
            fetched.append(Fetched(item.id, f"{item.time:%Y-%m-%dT%H:%M:%SZ}", url, classes_url, checksum))
            uncovered &= ~shown
    if failure and not fetched:
        raise failure
    return fetched


def _candidates(client: Client, source: Source, box: stac.Box, day: str) -> list[stac.Item]:
    """Best first: 1 % of cloud or snow weighs as much as two days of season, or a fifth of a year of age."""
    if source.scenes:
        named = {
            item.id: item
            for item in stac.search(client, source.catalog, source.collection, ids=source.scenes)
        }
        if missing := [name for name in source.scenes if name not in named]:
            raise ProductError(f"{source.catalog} has no {missing[0]}. Correct l1c.reference_scenes.")
        return [named[name] for name in source.scenes]
    ranked, date, reach = [], pd.Timestamp(day), pd.Timedelta(days=SEASON)
    newest = max(date.year, FIRST_YEAR + YEARS - 1)
    for year in range(newest, newest - YEARS, -1):
        middle = date + pd.DateOffset(years=year - date.year)
        period = middle - reach, middle + reach
        for item in stac.search(client, source.catalog, source.collection, box=box, period=period):
            cloud = np.nan_to_num(item.number("eo:cloud_cover"), nan=source.max_cloud)
            snow = np.nan_to_num(item.number("s2:snow_ice_percentage", "eo:snow_cover"))
            if cloud <= source.max_cloud:
                cost = cloud + snow + abs(item.time - middle).days / 2 + 5 * abs(year - date.year)
                ranked.append((cost, item.id, item))
    return [item for *_, item in sorted(ranked, key=lambda entry: entry[:2])]


@dataclass(frozen=True)
class _Piece:
    values: np.ndarray
    transform: Affine
    crs: str

    def at(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """The values under some points; 0 outside."""
        column, row = apply(
            ~self.transform, *Transformer.from_crs(4326, self.crs, always_xy=True).transform(lon, lat)
        )
        return ndimage.map_coordinates(self.values, [np.floor(row), np.floor(column)], order=0)


def _read(client: Client, url: str, box: stac.Box) -> _Piece | None:
    """The part of a remote GeoTIFF under a box, if there is any."""
    file = RemoteFile(client, url)
    try:
        with rasterio.open(file.NAME, driver="GTiff", opener=file.open) as image:
            if image.crs is None:
                raise client.failure(url, "it has no map coordinates")
            left, bottom, right, top = Transformer.from_crs(4326, image.crs, always_xy=True).transform_bounds(
                *box
            )
            columns, rows = apply(~image.transform, np.array([left, right]), np.array([top, bottom]))
            spans = [
                tuple(np.clip([np.floor(at.min()), np.ceil(at.max())], 0, size).astype(int).tolist())
                for at, size in ((rows, image.height), (columns, image.width))
            ]
            window = Window.from_slices(*spans)
            if not (window.width and window.height):
                return None
            piece = _Piece(image.read(1, window=window), image.window_transform(window), image.crs.to_wkt())
    except RasterioError:
        raise file.error or client.failure(url, "it is damaged, or no GeoTIFF") from None
    if file.error:
        raise file.error
    return piece


def _store(red: _Piece, classes: _Piece | None, path: Path) -> str:
    """Write the red band with its clouds as no data. Returns the checksum of its pixels."""
    values = red.values
    if classes:
        hidden = ndimage.maximum_filter(np.isin(classes.values, NOT_CLEAR), 2 * CLOUD_RIM + 1)
        to_classes = ~classes.transform * red.transform
        rows = to_classes.f + to_classes.e * (np.arange(values.shape[0]) + 0.5)
        columns = to_classes.c + to_classes.a * (np.arange(values.shape[1]) + 0.5)
        hidden = hidden.take(rows.astype(int), 0, mode="clip").take(columns.astype(int), 1, mode="clip")
        values = np.where(hidden, 0, values)
    profile = {"crs": red.crs, "transform": red.transform, "nodata": 0, "tiled": True, "compress": "zstd"}
    with (
        _replacing(path) as partial,
        rasterio.open(partial, "w", "GTiff", *values.shape[::-1], 1, dtype=values.dtype, **profile) as target,
    ):
        target.write(values, 1)
    return _checksum(values)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.part")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _with_margin(lon: np.ndarray, lat: np.ndarray) -> stac.Box:
    """Rounded outwards to 0.01°."""
    west, south, east, north = stac.box_around(lon, lat)
    down = MARGIN / 111_000
    across = down / np.cos(np.radians(abs(lat).max()))
    low, high = np.array([wrap(west - across), south - down]), np.array([wrap(east + across), north + down])
    return tuple((np.concatenate([np.floor(100 * low), np.ceil(100 * high)]) / 100).tolist())


def _path(folder: Path, name: str) -> Path:
    """Named so that the reader of references knows the band."""
    return folder / f"Sentinel-2_{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:100]}_B04.tif"


def _checksum(values: np.ndarray) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
