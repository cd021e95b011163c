"""Which EnMAP scenes DLR's archive holds of a study area."""

import json
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from enmap_nb.catalog import stac
from enmap_nb.catalog.web import Client
from enmap_nb.errors import OutputError, ParameterError
from enmap_nb.formats import vectors

DLR = "https://geoservice.dlr.de/eoc/ogc/stac/v1"
COLLECTIONS = {"l1b": "ENMAP_HSI_L1B", "l1c": "ENMAP_HSI_L1C", "l2a": "ENMAP_HSI_L2A"}
SUFFIXES = (".csv", ".geojson", ".json")
NUMBERS = ("cover", "cloud", "cirrus", "snow", "tilt", "sun_zenith", "sun_azimuth", "aot550")
COLUMNS = ("time", "datatake", "tile", *NUMBERS, "version", "id", "url", "geometry")
_PRINTED = ("time", "datatake", "tile", "cover", "cloud", "cirrus", "tilt", "sun_zenith", "sun_azimuth")
_BOX_MARGIN = 1e-5  # degree; a point needs a box too


def search(
    aoi: Any, dates: Any = None, *, max_cloud: float = 100, level: str = "l2a", catalog: str = DLR
) -> pd.DataFrame:
    """DLR's tiles that reach into a study area, by rising time. This asks the `catalog` over the network.

    aoi : a vector file in any CRS, a box (W, S, E, N in degrees), a point or a geometry
    dates : a year, month or day such as `"2024-06"`, or `"2023-05-01/2024-09"` with both ends included and
        either left open, or a pair of dates; by default all
    max_cloud : of a whole tile [%]. A tile that does not state its cloud cover is kept.
    level : whose collection is searched: `l1b`, `l1c` or `l2a`

    Returns a row for each tile, in its newest version: `time` (UTC), `datatake`, `tile`, `cover` (of the
    area), `cloud`, `cirrus` and `snow` [%], `tilt` across the track, `sun_zenith` and `sun_azimuth` [degree],
    DLR's `aot550`, `version`, `id`, the `url` of the image, and the footprint as a shapely `geometry`.
    """
    if str(level).lower() not in COLLECTIONS:
        raise ParameterError(f"level = {level!r}: give one of {', '.join(COLLECTIONS)}.")
    if not 0 <= max_cloud <= 100:
        raise ParameterError(f"max_cloud = {max_cloud}: give a percentage from 0 to 100.")
    area, period = _in_degrees(aoi), period_of(dates)
    west, south, east, north = stac.box_around(*shapely.get_coordinates(shapely.segmentize(area, 1)).T)
    box = np.clip([west, south, east, north] + _BOX_MARGIN * np.array([-1, -1, 1, 1]), -180, 180)
    if west > east and not area.within(shapely.box(west, -90, 180, 90) | shapely.box(-180, -90, east, 90)):
        box[[0, 2]] = -180, 180
    with Client("Check the network and the catalogue's address, or try again later.") as client:
        items = stac.search(client, catalog, COLLECTIONS[level.lower()], box=tuple(box), period=period)
    rows = [_row(item, area) for item in items if item.footprint.intersects(area)]
    newest = {
        (row["datatake"] or row["id"], row["tile"]): row
        for row in sorted(rows, key=lambda row: (row["version"], row["id"]))
    }
    table = pd.DataFrame([row for row in newest.values() if not row["cloud"] > max_cloud], columns=COLUMNS)
    types = {"time": "datetime64[us]", "tile": "Int64", **dict.fromkeys(NUMBERS, float)}
    return table.astype(types).sort_values(["time", "id"], ignore_index=True)


def period_of(dates: Any) -> stac.Period:
    """The first and the last moment; None where it is open."""
    if dates is None:
        return None, None
    is_pair = isinstance(dates, Sequence) and not isinstance(dates, str)
    parts = list(dates) if is_pair else re.split(r"/|,|(?<=\d)\s*\.\.(?!$)|\s+to\s+", str(dates).strip())
    texts = [re.sub(r"^\.\.$", "", str(part or "").strip()).removesuffix(" 00:00:00") for part in parts]
    problem = ParameterError(
        f"dates = {dates!r} cannot be read. Write the earlier first, as in 2023-05-01/2024-09-30, or 2024-06."
    )
    if len(texts) not in (1, 2) or not all(
        re.fullmatch(r"(\d{4}(-\d\d(-\d\d([T ].+)?)?)?)?", t) for t in texts
    ):
        raise problem
    try:
        start, stop = (_moment(text, last) for text, last in ((texts[0], False), (texts[-1], True)))
    except ValueError:
        raise problem from None
    if start and stop and start > stop:
        raise problem
    return start, stop


def _moment(text: str, last: bool) -> pd.Timestamp | None:
    if len(text) > len("2024-06-30"):
        return pd.to_datetime(text, utc=True).tz_localize(None)
    return (pd.Period(text).end_time if last else pd.Period(text).start_time) if text else None


def _in_degrees(aoi: Any) -> Any:
    area = vectors.read_area(aoi).to_crs(vectors.WGS84)
    if area.is_empty:
        raise ParameterError("The study area cannot be brought to longitude and latitude. Check its CRS.")
    return stac.cut_at_180(area)


def _row(item: stac.Item, area: Any) -> dict[str, Any]:
    named = re.search(r"(DT\d+)_\d{8}T\d{6}Z_(\d{3})", item.id)
    datatake, tile = item.number("enmap:datatakeID"), item.number("enmap:tileID")
    inside = item.footprint.intersection(area)
    measure = (shapely.get_num_coordinates, shapely.length, shapely.area)[shapely.get_dimensions(area)]
    return {
        "time": item.time,
        "datatake": named[1] if named else f"DT{datatake:010.0f}" if np.isfinite(datatake) else "",
        "tile": int(named[2]) if named else int(tile) if np.isfinite(tile) else None,
        "cover": round(100 * float(measure(inside) / measure(area)), 1),
        "cloud": item.number("eo:cloud_cover"),
        "cirrus": item.number("enmap:cirrus_cover"),
        "snow": item.number("eo:snow_cover"),
        "tilt": round(item.number("enmap:acrossOffNadirAngle", "view:off_nadir"), 2),
        "sun_zenith": round(90 - item.number("view:sun_elevation", "enmap:sunElevationAngle"), 2),
        "sun_azimuth": round(item.number("view:sun_azimuth", "enmap:sunAzimuthAngle"), 2),
        "aot550": item.number("enmap:sceneAOT") / 1000,
        "version": str(item.properties.get("version", "")),
        "id": item.id,
        "url": item.href("image", "metadata") or "",
        "geometry": item.footprint,
    }


def as_text(table: pd.DataFrame) -> str:
    """The table for a terminal."""
    if table.empty:
        return "No scene was found. Widen the area, the dates or the limit of cloud."
    shown = table[list(_PRINTED)].assign(time=table["time"].dt.strftime("%Y-%m-%d %H:%M"))
    return (
        f"{shown.to_string(index=False, float_format='%.1f', na_rep='-')}\n"
        f"{len(table)} tile{'s' * (len(table) > 1)}. Times are UTC, cover and cloud %, and angles degrees. "
        "Download or order them with your own account at DLR."
    )


def check_target(path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise OutputError(f"{path} is of no format that is written. End its name in .geojson or .csv.")
    if path.exists() and not overwrite:
        raise OutputError(f"{path} exists. Add --overwrite to replace it, or choose another --out.")


def write(table: pd.DataFrame, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
    """Store a result of `search` as GeoJSON, or without its footprints as CSV."""
    path = Path(path)
    check_target(path, overwrite=overwrite)
    plain = table.drop(columns="geometry").assign(time=table["time"].dt.strftime("%Y-%m-%dT%H:%M:%SZ"))
    if path.suffix.lower() == ".csv":
        # A spreadsheet would take such text for a formula.
        text = plain.replace(r"^([=+@\t\r-])", r"'\1", regex=True).to_csv(index=False, lineterminator="\n")
    else:
        outlines = shapely.orient_polygons(table["geometry"].to_numpy(object))
        features = [
            {"type": "Feature", "geometry": outline.__geo_interface__, "properties": properties}
            for outline, properties in zip(outlines, json.loads(plain.to_json(orient="records")))
        ]
        text = json.dumps({"type": "FeatureCollection", "features": features}) + "\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path
