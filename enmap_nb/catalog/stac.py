"""Item search of the STAC API 1.0 (https://github.com/radiantearth/stac-api-spec), page by page."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import urljoin

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import shape

from enmap_nb.catalog.web import Client
from enmap_nb.geometry.earth import wrap

PAGE = 100  # items
MOST_PAGES = 500

Box = tuple[float, float, float, float]
Period = tuple[pd.Timestamp | None, pd.Timestamp | None]


@dataclass(frozen=True)
class Item:
    """footprint : a shapely geometry in degrees        time : UTC, without a time zone"""

    id: str
    time: pd.Timestamp
    footprint: Any
    properties: Mapping[str, Any]
    assets: Mapping[str, Any]

    def number(self, *names: str) -> float:
        """The first of these properties that is a number, also one written as text; otherwise NaN."""
        for name in names:
            try:
                if math.isfinite(value := float(self.properties[name])):
                    return value
            except (KeyError, TypeError, ValueError):
                continue
        return math.nan

    def href(self, *keys: str) -> str | None:
        """The address of the first of these assets."""
        found = (self.assets[key].get("href") for key in keys if isinstance(self.assets.get(key), dict))
        return next((href for href in found if isinstance(href, str)), None)


def box_around(lon: np.ndarray, lat: np.ndarray) -> Box:
    """West, south, east and north of some points. Across 180°, west is the greater."""
    around = wrap(lon, lon.flat[0])
    west, east = (
        (lon.min(), lon.max()) if np.ptp(lon) <= 180 else wrap(np.array([around.min(), around.max()]))
    )
    return float(west), float(lat.min()), float(east), float(lat.max())


def search(
    client: Client,
    catalog: str,
    collection: str,
    *,
    box: Box | None = None,
    period: Period = (None, None),
    ids: Sequence[str] = (),
) -> list[Item]:
    """Each item once. Only the API's core is used, so that any catalogue serves."""
    query = {"collections": collection, "limit": PAGE, "ids": ",".join(ids) or None}
    query["bbox"] = box and ",".join(f"{value:.6f}" for value in box)
    if any(period):
        query["datetime"] = "/".join(f"{time:%Y-%m-%dT%H:%M:%SZ}" if time else ".." for time in period)
    url = f"{catalog.rstrip('/').removesuffix('/search')}/search"
    try:
        features = list(_features(client, url, {name: value for name, value in query.items() if value}))
        items = [
            _item(one)
            for one in features
            if one["geometry"] and str(one.get("collection", collection)).lower() == collection.lower()
        ]
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError):
        raise client.failure(url, "the answer is no list of STAC items") from None
    start, stop = period[0] or pd.Timestamp.min, period[1] or pd.Timestamp.max
    return list(
        {one.id: one for one in items if start <= one.time <= stop and one.id in (ids or [one.id])}.values()
    )


def _features(client: Client, url: str, query: dict[str, Any]) -> Iterator[Any]:
    page, body, asked = client.json(url, query), None, set[str]()
    while True:
        yield from page["features"]
        link = next((link for link in page.get("links") or [] if link.get("rel") == "next"), None)
        if not link or not page["features"]:
            return
        url = urljoin(url, link["href"])
        if str(link.get("method", "GET")).upper() == "POST":
            body = {**((body or _as_body(query)) if link.get("merge") else {}), **link.get("body", {})}
        else:
            body = None
        if (key := json.dumps([url, body])) in asked or len(asked) >= MOST_PAGES:
            raise client.failure(url, "its pages do not end")
        asked.add(key)
        page = client.json(url, body=body)


def _as_body(query: Mapping[str, Any]) -> dict[str, Any]:
    lists = {name: query[name].split(",") for name in ("collections", "ids", "bbox") if name in query}
    return {**query, **lists} | ({"bbox": list(map(float, lists["bbox"]))} if "bbox" in lists else {})


def _item(feature: Mapping[str, Any]) -> Item:
    properties = feature["properties"]
    time = pd.to_datetime(properties.get("datetime") or properties["start_datetime"], utc=True)
    footprint = cut_at_180(shapely.force_2d(shape(feature["geometry"])))
    return Item(
        str(feature["id"]), time.tz_localize(None), footprint, properties, feature.get("assets") or {}
    )


def cut_at_180(footprint: Any) -> Any:
    """Not every catalogue splits a footprint there, and it would then go around the Earth."""
    west, _, east, _ = footprint.bounds
    if footprint.geom_type != "Polygon" or east - west < 180:
        return shapely.make_valid(footprint)
    whole = shapely.make_valid(
        shapely.transform(footprint, lambda at: at + (at[:, :1] < 0) * np.array([360, 0]))
    )
    copies = shapely.union(whole, shapely.transform(whole, lambda at: at - np.array([360, 0])))
    return shapely.intersection(copies, shapely.box(-180, -90, 180, 90))
