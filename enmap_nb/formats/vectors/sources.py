"""The forms in which geometries arrive. Nothing here judges their CRS or their names."""

import csv
import io
import json
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError
from shapely.geometry import shape

from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats.text import Table, column_key, read_text

DEGREES = "EPSG:4326"
# As QGIS names a layer of a file.
LAYER = "|layername="
# Only these go to GDAL, which would also follow a virtual file to other files and to the network.
_BINARY = (b"\x00\x00\x27\x0a", b"SQLite format 3", b"fgb\x03", b"PK\x03\x04")
_UNIT = r"(_(wgs_?84|dd|deg|degrees?|decimal|utm|m|e|n|east|north|coord|coordinate))*"
_AXES = (
    (rf"(decimal_?|gps_)?(longitude|long?|lng){_UNIT}", rf"(decimal_?|gps_)?(latitude|lat){_UNIT}"),
    (rf"(utm_|point_)?(x|east|easting){_UNIT}", rf"(utm_|point_)?(y|north|northing){_UNIT}"),
)
_WKT = ("geometry", "wkt", "geom", "wkt_geom")
_NEEDS = "the columns longitude and latitude, x and y, or wkt"


@dataclass(frozen=True)
class Features:
    source: str
    geometries: Sequence[Any]
    columns: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    crs: Any = None


def from_text(text: str) -> Features | None:
    """A box, a point, WKT or GeoJSON that was typed; None for what may be a path."""
    text = text.strip().replace("\u2212", "-")
    if text.startswith("{"):
        return _from_json(text, "The text")
    if re.match(r"(?i)(multi)?(point|polygon|linestring) ?z? ?\(", text):
        return Features("The text", [_wkt(text, "The text")])
    if not re.fullmatch(r"[-+\d.,;\s()\[\]]*\d[-+\d.,;\s()\[\]]*", text) or not re.search(r"[,;\s]", text):
        return None
    try:
        return _from_numbers([float(part) for part in re.split(r"[,;\s]+", text.strip("()[] "))])
    except ValueError:
        raise ParameterError(f"{text!r} is no box. Give W,S,E,N in degrees, with decimal points.") from None


def from_object(given: Any) -> Features:
    """Numbers, a geometry, GeoJSON, or a list of these."""
    if isinstance(given, shapely.Geometry):
        return Features("The geometry", [given])
    if isinstance(content := getattr(given, "__geo_interface__", given), Mapping):
        return _from_geojson(content, "The geometry", getattr(given, "crs", None))
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise ParameterError(
            f"{given!r:.60} is no place. Give a vector file, a table, a geometry, or W, S, E, N in degrees."
        )
    items = list(given)
    if items and all(isinstance(item, Real) for item in items):
        return _from_numbers([float(item) for item in items])
    parts = [from_object(item) for item in items]
    names = [name for part in parts for name in part.columns.get("name", [None] * len(part.geometries))]
    return Features("The list", [one for part in parts for one in part.geometries], {"name": names})


def _from_numbers(numbers: list[float]) -> Features:
    source = ", ".join(f"{number:.10g}" for number in numbers)
    if len(numbers) == 2:
        return Features(f"The point {source}", [shapely.Point(numbers)])
    if len(numbers) != 4 or not np.isfinite(numbers).all():
        raise ParameterError(f"{source:.80} is no box. Give W,S,E,N in degrees, with decimal points.")
    west, south, east, north = numbers
    crosses = 0 < west <= 180 and -180 <= east < 0 and west - east > 180
    if south >= north or (west >= east and not crosses):
        raise ParameterError(f"The box {source} is empty. Give west, south, east, north in this order.")
    spans = [(west, 180), (-180, east)] if crosses else [(west, east)]
    box = shapely.union_all([shapely.box(left, south, right, north) for left, right in spans])
    return Features(f"The box {source}", [box])


def _from_json(text: str, source: str) -> Features:
    try:
        return _from_geojson(json.loads(text), source)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ProductError(f"{source} is no valid JSON ({error}). Export it again.") from None


def _from_geojson(content: Mapping[str, Any], source: str, crs: Any = None) -> Features:
    try:
        features = content.get("features", [content])
        outlines = [one.get("geometry", one) for one in features]
        geometries = [shape(outline) if outline else None for outline in outlines]
        rows = [{"id": one.get("id"), **(one.get("properties") or {})} for one in features]
        crs = crs or (content["crs"]["properties"]["name"] if content.get("crs") else None)
    except (ShapelyError, AttributeError, LookupError, TypeError, ValueError):
        raise ProductError(f"{source} is no valid GeoJSON. Export it again, as points or polygons.") from None
    keys = dict.fromkeys(key for row in rows for key in row)
    return Features(source, geometries, {key: [row.get(key) for row in rows] for key in keys}, crs)


def from_file(given: Path) -> Features:
    name, _, layer = str(given).partition(LAYER)
    path = Path(name).expanduser()
    if path.suffix.lower() in (".dbf", ".shx", ".prj"):
        path = path.with_suffix(".shp" if path.suffix.islower() else ".SHP")
    try:
        with path.open("rb") as file:
            head = file.read(2048)
    except OSError as error:
        raise ProductError(
            f"{path} cannot be read: {error.strerror}. Give a vector file, a CSV file, or W,S,E,N in degrees."
        ) from None
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ProductError(f"{path} is a spreadsheet. Save it as CSV, with {_NEEDS}.")
    if head.startswith(_BINARY) or (b"<kml" in head and b"<OGRVRT" not in head):
        return _from_gdal(path, layer)
    text = read_text(path)
    return _from_json(text, str(path)) if text.lstrip().startswith("{") else _from_csv(path, text)


def _from_gdal(path: Path, layer: str) -> Features:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    is_zip = path.suffix.lower() == ".zip"
    address = _in_zip(path) if is_zip else str(path.absolute())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about measures and heights, which are dropped
            layers = [name for name, kind in pyogrio.list_layers(address) if kind]
            is_choice = len(layers) > 1 and path.suffix.lower() not in (".kml", ".kmz")
            if (layer and layer not in layers) or (is_choice and not layer):
                raise ProductError(
                    f"{path} has the layers {', '.join(layers)}. Choose one: '{path}{LAYER}{layers[0]}'."
                )
            parts = [pyogrio.raw.read(address, layer=name) for name in ([layer] if layer else layers)]
        geometries = [one for _, _, outlines, _ in parts for one in shapely.from_wkb(outlines, "fix")]
    except (DataSourceError, DataLayerError, ShapelyError, NotImplementedError, IndexError) as error:
        raise ProductError(
            f"{path} is damaged or is no vector file ({' '.join(str(error).split())[:80]}). "
            "A shapefile needs its .shx, .dbf and .prj beside it."
        ) from None
    tables = [dict(zip(meta["fields"], values)) for meta, _, _, values in parts]
    shared = [key for key in (tables[0] if tables else ()) if all(key in table for table in tables)]
    columns = {key: [value for table in tables for value in table[key].tolist()] for key in shared}
    return Features(str(path), geometries, columns, parts[0][0]["crs"] if parts else None)


def _in_zip(path: Path) -> str:
    import zipfile

    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if re.search(r"(?i)(^|/)[^./][^/]*\.shp$", name)]
            if len(names) == 1 and archive.open(names[0]).read(4) == _BINARY[0]:
                return f"/vsizip/{path.absolute()}/{names[0]}"
    except (zipfile.BadZipFile, RuntimeError):
        raise ProductError(f"{path} is damaged or locked. Unpack it, and give the vector file.") from None
    raise ProductError(f"{path} does not hold exactly one shapefile. Unpack it, and give the vector file.")


def from_frame(frame: Any) -> Features:
    """A pandas DataFrame. An index of text, or one with a name, gives names."""
    columns = {column_key(str(key)): frame[key].tolist() for key in frame.columns}
    if frame.index.name or frame.index.dtype.kind not in "iu":
        columns.setdefault(column_key(str(frame.index.name or "place")), frame.index.tolist())
    if _geometry_columns(list(columns)) is None:
        raise ProductError(f"The table has only the columns {', '.join(columns)}. It needs {_NEEDS}.")
    cells = {
        key: [value.wkt if isinstance(value, shapely.Geometry) else str(value) for value in values]
        for key, values in columns.items()
    }
    return _from_table(Table(Path("The table"), cells, range(1, len(frame) + 1)), columns)


def _from_csv(path: Path, text: str) -> Features:
    """Names may start with # or %, so a row is a comment only if it has no coordinates."""
    for separator in "\t;|, ":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip().strip("\u200b") for cell in row]) for row in reader]
        except csv.Error:
            continue
        for position, (_, heading) in enumerate(rows[:50]):
            keys = [column_key(cell) for cell in heading]
            if separator == " " and any(re.search("[,;]", cell) for cell in heading):
                continue
            if wanted := _geometry_columns(keys):
                return _from_rows(path, keys, rows[position + 1 :], [keys.index(key) for key in wanted])
    raise ProductError(f"{path} is no vector file, and no table with {_NEEDS}. Add a heading row.")


def _from_rows(path: Path, keys: list[str], rows: list[tuple[int, list[str]]], needed: list[int]) -> Features:
    body = {}
    for number, row in rows:
        cells = row + [""] * (len(keys) - len(row))
        is_heading = [column_key(cell) for cell in row] == keys
        is_comment = cells[0].startswith(("#", "%", "```")) and (
            0 in needed or not all(cells[at] for at in needed)
        )
        if not any(row) or is_heading or is_comment:
            continue
        if any(cells[len(keys) :]):
            raise ProductError(
                f"{path}, line {number}: {len(row)} cells under {len(keys)} columns. "
                "Use decimal points, or semicolons between the columns."
            )
        body[number] = cells
    if not body:
        raise ProductError(f"{path} has a heading but no rows. Check that it was saved whole.")
    if repeated := [key for key in keys if key and keys.count(key) > 1]:
        raise ProductError(f"{path} has the column {repeated[0]!r} twice. Delete or rename one.")
    columns = {key: column for key, column in zip(keys, zip(*body.values())) if key}
    return _from_table(Table(path, columns, list(body)), columns)


def _geometry_columns(keys: list[str]) -> tuple[str, ...] | None:
    if outline := next((key for key in _WKT if key in keys), None):
        return (outline,)
    for patterns in _AXES:
        found = [next((key for key in keys if re.fullmatch(pattern, key)), "") for pattern in patterns]
        if all(found):
            return tuple(found)
    return None


def _from_table(table: Table, columns: Mapping[str, Sequence[Any]]) -> Features:
    wanted, source = _geometry_columns(list(table.cells)) or (), str(table.path)
    stated = {cell for key in ("crs", "epsg") if key in table for cell in table.strings(key) if cell}
    if len(wanted) == 1:
        cells = zip(table.strings(wanted[0]), table.lines)
        geometries = [_wkt(cell, f"{source}, line {line}") if cell else None for cell, line in cells]
    else:
        geometries = list(shapely.points(*(table.numbers(key) for key in wanted)))
        if re.fullmatch(_AXES[0][0], wanted[0]):
            return Features(source, geometries, columns, DEGREES)
    if len(stated) > 1:
        raise ProductError(f"{source} mixes the CRSs {', '.join(sorted(stated))}. Convert all to one.")
    return Features(source, geometries, columns, next(iter(stated), None))


def _wkt(text: str, source: str) -> Any:
    try:
        return shapely.from_wkt(text)
    except (ShapelyError, NotImplementedError):
        raise ProductError(f"{source}: {text[:40]!r} is no WKT. Write it like POINT (13.1 52.4).") from None
