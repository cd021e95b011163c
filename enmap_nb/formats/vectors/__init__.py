"""Study areas and places on the ground, from vector files, tables, boxes and geometries."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats.vectors import sources
from enmap_nb.formats.vectors.sources import Features

WGS84 = CRS("EPSG:4326")
# Edges are straight in the CRS that they were drawn in, so they get a vertex about every kilometre.
_EDGE_DEGREES, _EDGE_METRES, _MOST_VERTICES = 0.01, 1000.0, 4000
_NAME_COLUMNS = (
    "place",
    "name",
    "plot_name",
    "site_name",
    "plot",
    "plot_id",
    "site",
    "site_id",
    "label",
    "id",
)


class Area(NamedTuple):
    """A shapely geometry and its CRS. x is always east or longitude."""

    geometry: Any
    crs: CRS

    def to_crs(self, crs: Any) -> Any:
        """The geometry in another CRS; empty if that CRS does not reach it."""
        return transformed(np.array([self.geometry]), self.crs, crs)[0]


@dataclass(frozen=True, eq=False)
class Places:
    """Points, lines or polygons with distinct names. `source` is for messages."""

    names: list[str]
    geometries: np.ndarray
    crs: CRS
    source: str
    crs_is_assumed: bool = False

    def to_crs(self, crs: Any) -> np.ndarray:
        return transformed(self.geometries, self.crs, crs)


def read_area(aoi: Any, crs: Any = None, *, default_crs: Any = None) -> Area:
    """The union of all that `read_places` finds in `aoi`."""
    places = read_places(aoi, crs, default_crs=default_crs)
    return Area(shapely.union_all(places.geometries), places.crs)


def read_places(places: Any, crs: Any = None, *, name: str | None = None, default_crs: Any = None) -> Places:
    """Named geometries.

    places : a GeoJSON, shapefile (also zipped), GeoPackage, FlatGeobuf or KML file; a CSV file or DataFrame
        with longitude and latitude, x and y, or WKT; a box (W, S, E, N) or a point (longitude, latitude),
        also as text; a shapely or GeoJSON-like geometry; a list of geometries or points, or a dict by name
    crs : of coordinates that do not state theirs. Without it they are degrees if they can be, and else in
        `default_crs`.
    name : the column of the names; by default one called place, name, plot, site, label or id
    """
    if isinstance(places, Places):
        return places
    found = _features(places)
    geometries = shapely.force_2d(np.array([one or shapely.Point() for one in found.geometries], object))
    if shapely.is_empty(geometries).all():
        raise ProductError(f"{found.source} holds no geometry. Give points or polygons.")
    if not np.isfinite(shapely.get_coordinates(geometries)).all():
        raise ProductError(
            f"{found.source} has coordinates that are no numbers. Fill them in or delete them."
        )
    system, is_assumed = _crs(found, geometries, crs, default_crs)
    return Places(_names(found, name), _valid(geometries), system, found.source, is_assumed)


def transformed(geometries: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """Geometries in another CRS. Those that it cannot show become empty."""
    source, target = CRS.from_user_input(source), CRS.from_user_input(target)
    if source.equals(target, ignore_axis_order=True):
        return geometries
    step = _EDGE_DEGREES if source.is_geographic else _EDGE_METRES
    dense = shapely.segmentize(geometries, np.maximum(step, shapely.length(geometries) / _MOST_VERTICES))
    try:
        convert = Transformer.from_crs(source, target, always_xy=True).transform
    except ProjError:
        raise ProductError(
            f"There is no way from {source.name} to {target.name}. Give another CRS."
        ) from None
    points, owner = shapely.get_coordinates(dense, return_index=True)
    points = np.column_stack(convert(points[:, 0], points[:, 1]))
    is_lost = ~np.isfinite(points).all(axis=1)
    moved = shapely.set_coordinates(dense, np.where(is_lost[:, None], 0.0, points))
    moved[owner[is_lost]] = shapely.Point()
    return _valid(moved)


def _valid(geometries: np.ndarray) -> np.ndarray:
    """Outlines that were drawn by hand often cross themselves."""
    broken = ~shapely.is_valid(geometries)
    geometries[broken] = shapely.make_valid(geometries[broken], method="structure")
    return geometries


def _features(places: Any) -> Features:
    if isinstance(places, Area):
        return Features("The area", [places.geometry], crs=places.crs)
    if isinstance(places, str) and (written := sources.from_text(places)):
        return written
    if isinstance(places, str | PathLike):
        return sources.from_file(Path(places))
    if hasattr(places, "columns") and not hasattr(places, "__geo_interface__"):
        return sources.from_frame(places)
    if isinstance(places, Mapping) and not isinstance(places.get("type"), str):
        shapes = [sources.from_object(one) for one in places.values()]
        geometries = [
            shapely.union_all(one.geometries) if len(one.geometries) != 1 else one.geometries[0]
            for one in shapes
        ]
        return Features("The places", geometries, {"name": list(places)})
    return sources.from_object(places)


def _crs(found: Features, geometries: np.ndarray, given: Any, default: Any) -> tuple[CRS, bool]:
    west, south, east, north = shapely.total_bounds(geometries)
    may_be_degrees = -180 <= west <= east <= 360 and -90 <= south <= north <= 90
    stated = found.crs or given or (WGS84 if may_be_degrees else None)
    if stated is None and default is None:
        raise ProductError(
            f"{found.source} states no CRS, and x = {west:g}, y = {north:g} are no longitude and latitude. "
            "Give degrees with the longitude first, or state the CRS (a .prj file, a column crs, or crs=)."
        )
    try:
        system = CRS.from_user_input(stated or default).to_2d()
    except CRSError:
        system = None
    if system is None or system.geodetic_crs is None:
        raise ParameterError(f"{found.source}: {str(stated)[:60]!r} is no CRS. Give one like EPSG:32633.")
    if system.is_geographic and not may_be_degrees:
        raise ProductError(
            f"{found.source} reaches x = {max(west, east, key=abs):g}, y = {max(south, north, key=abs):g}, "
            "which are no longitude and latitude. Check their order and the CRS."
        )
    return system, stated is None


def _names(found: Features, column: str | None) -> list[str]:
    """Places without a name are numbered from 1, and a name that repeats gets its count."""
    columns = {sources.column_key(key): values for key, values in found.columns.items()}
    if column is not None and sources.column_key(column) not in columns:
        raise ParameterError(
            f"{found.source} has no column {column!r}, only {', '.join(columns) or 'geometries'}. Choose one."
        )
    alike = [key for key in columns if re.search(r"^(plot|site|station|point|sample)|name$|_id$", key)]
    keys = [sources.column_key(column)] if column else [*_NAME_COLUMNS, *alike]
    options = [[_text(value) for value in columns[key]] for key in keys if key in columns]
    filled = [names for names in options if any(names)] or [[""] * len(found.geometries)]
    chosen = next((names for names in filled if len(set(names)) == len(names)), filled[0])
    names, counts, taken = [], Counter[str](), set(chosen)
    for number, text in enumerate(chosen, 1):
        base = name = text or str(number)
        counts[base] += 1
        if counts[base] > 1 or (not text and base in taken):
            while (name := f"{base} ({max(counts[base], 2)})") in taken:
                counts[base] += 1
        taken.add(name)
        names.append(name)
    return names


def _text(value: Any) -> str:
    if value is None or str(value) == "<NA>" or (isinstance(value, float) and np.isnan(value)):
        return ""
    return (
        str(int(value) if isinstance(value, float) and value.is_integer() else value)
        .replace("\xa0", " ")
        .strip()
    )
