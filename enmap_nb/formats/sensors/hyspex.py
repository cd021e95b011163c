"""The text files of an airborne operator: navigation, NEO's sensor models and control points."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError

from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats import text, units
from enmap_nb.formats.sensors import envi_points

Columns = Mapping[str, Sequence[str]]

# Each column in its usual place, and the headings that it goes by, without their units.
NAVIGATION: Columns = {
    "line": ("line", "scan_line", "scanline", "line_number", "frame", "frame_number"),
    "longitude": ("longitude", "lon", "long"),
    "latitude": ("latitude", "lat"),
    "height": ("height", "altitude", "alt", "ellipsoidal_height", "elevation", "h", "z"),
    "roll": ("roll",),
    "pitch": ("pitch",),
    "heading": ("heading", "yaw", "true_heading"),
}
ON_A_MAP: Columns = {
    **NAVIGATION,
    "longitude": ("easting", "east", "x"),
    "latitude": ("northing", "north", "y"),
}
SENSOR_MODEL: Columns = {
    "pixel": ("pixel",),
    "across": ("vinkelx", "ax", "across", "angle_x"),
    "along": ("vinkely", "ay", "along", "angle_y"),
}
CONTROL: Columns = {
    "pixel": ("pixel", "column", "col", "sample"),
    "line": ("line", "row"),
    "easting": ("easting", "east", "x", "map_x"),
    "northing": ("northing", "north", "y", "map_y"),
    "height": ("height", "elevation", "altitude", "h", "z"),
    "used": ("used", "use", "active"),
}
_ANGLES = ("deg", "degree", "degrees", "rad", "radian", "radians", "mrad")
DEGREES = {name: units.degrees(name) or 1.0 for name in _ANGLES}
RADIANS = {unit: factor / DEGREES["rad"] for unit, factor in DEGREES.items()}
_LENGTHS = (
    "us_survey_foot",
    "us_survey_feet",
    "us_ft",
    "us_feet",
    "ft_us",
    "ftus",
    "usft",
    "ft",
    "foot",
    "feet",
    "km",
    "cm",
    "mm",
)
UNITS = {
    name: units.metres(name) or 1.0 for name in (*_LENGTHS, "m", "metres", "meters", "metre", "meter")
} | DEGREES
UNITS |= dict.fromkeys(("px", "pixel", "pixels"), 1.0)
YES, NO = {"1", "true", "yes", "y", "x"}, {"0", "false", "no", "n"}


class _MissingColumnError(ProductError):
    """A heading row names most of the columns, but not all."""


@dataclass(frozen=True, eq=False)
class Navigation:
    """The aircraft at each scan line, from line 0. WGS 84 degrees and metres; angles are degrees."""

    longitude: np.ndarray
    latitude: np.ndarray
    height: np.ndarray
    roll: np.ndarray
    pitch: np.ndarray
    heading: np.ndarray

    def __len__(self) -> int:
        return len(self.height)

    def at(self, line: np.ndarray) -> "Navigation":
        """Interpolated to fractional lines."""
        before = np.clip(np.asarray(line).astype(int), 0, len(self) - 2)
        columns = (getattr(self, field.name) for field in fields(self))
        return Navigation(*(c[before] + (line - before) * (c[before + 1] - c[before]) for c in columns))


@dataclass(frozen=True, eq=False)
class LookAngles:
    """Each pixel's angles as NEO gives them [rad]: `across` is positive to the left, `along` forward."""

    across: np.ndarray
    along: np.ndarray

    def __len__(self) -> int:
        return len(self.across)


@dataclass(frozen=True, eq=False)
class ControlPoints:
    """Zero-based image positions, map positions and heights [m], and each point's row in the table."""

    pixel: np.ndarray
    line: np.ndarray
    easting: np.ndarray
    northing: np.ndarray
    height: np.ndarray
    row: np.ndarray


def read_navigation(path: Path, crs: CRS | str | None = None) -> Navigation:
    """A table with headings, or the columns line, longitude, latitude, height, roll, pitch, heading[, time].

    Lines count from 0 or 1, and missing ones are interpolated. Headings may name eastings and northings
    on the map `crs` in place of degrees.
    """
    try:
        table = _by_headings(path, NAVIGATION, optional="line")
    except _MissingColumnError as error:
        table = _on_a_map(path, crs, error)
    if table is None:
        numbers = _numbers(path, NAVIGATION, widths=(7, 8, 9))
        if numbers.shape[1] == 9:  # easting and northing follow the latitude
            numbers = np.delete(numbers, [3, 4], axis=1)
        table = dict(zip(NAVIGATION, numbers.T))
    line = table.pop("line", np.arange(len(table["height"])))
    order = np.argsort(line, kind="stable")
    line = line[order]
    if len(line) < 2 or line[0] not in (0, 1) or np.diff(line).min() <= 0 or line[-1] > 2 * len(line):
        raise ProductError(
            f"{path} does not number its lines once each from 0 or 1. Give one row for each scan line."
        )
    for name, limit in {"longitude": 360, "latitude": 90, "height": 40_000, "roll": 90, "pitch": 90}.items():
        if (largest := np.abs(table[name]).max()) > limit:
            raise ProductError(
                f"{path} has a {name} of {largest:g}. Give the columns {', '.join(NAVIGATION)} "
                "in degrees and metres, or name them in a heading row."
            )
    columns = {name: values[order] for name, values in table.items()}
    for name in ("longitude", "heading"):
        columns[name] = np.unwrap(columns[name], period=360)
    every_line = np.arange(line[0], line[-1] + 1)
    return Navigation(**{name: np.interp(every_line, line, values) for name, values in columns.items()})


def _on_a_map(path: Path, crs: CRS | str | None, otherwise: ProductError) -> dict[str, np.ndarray]:
    try:
        table = _by_headings(path, ON_A_MAP, optional="line")
    except _MissingColumnError:
        table = None
    if table is None:
        raise otherwise
    if crs is None:
        raise ProductError(
            f"{path} has eastings and northings only. Give their map as the CRS, like EPSG:32606."
        )
    try:
        to_degrees = Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except CRSError:
        raise ParameterError(f"{crs!r} is no map projection. Give a code like EPSG:32606.") from None
    table["longitude"], table["latitude"] = to_degrees.transform(table["longitude"], table["latitude"])
    return table


def read_sensor_model(path: Path) -> LookAngles:
    """The columns pixel, across-track angle and along-track angle [rad]."""
    table = _by_headings(path, SENSOR_MODEL, scales=RADIANS)
    table = table or dict(zip(SENSOR_MODEL, _numbers(path, SENSOR_MODEL, widths=(3,)).T))
    order = np.argsort(table["pixel"])
    pixel, across, along = (table[name][order] for name in SENSOR_MODEL)
    if len(pixel) < 2 or pixel[0] not in (0, 1) or (np.diff(pixel) != 1).any():
        raise ProductError(
            f"{path} does not list every pixel once, from 0 or 1. Use NEO's whole sensor model."
        )
    if max(np.abs(across).max(), np.abs(along).max()) > 1.2 or abs(np.sign(np.diff(across)).mean()) != 1:
        raise ProductError(
            f"{path} does not hold look angles in radians that rise or fall with the pixel. "
            "Use NEO's sensor model for this camera."
        )
    return LookAngles(across, along)


def read_control_points(path: Path, crs: CRS | None = None) -> ControlPoints:
    """A table with headings, the columns pixel, line, easting, northing, height[, used], or ENVI's .pts.

    Points whose file states a projection are brought onto the map `crs`.
    """
    table = envi_points.read(path, crs) or _by_headings(path, CONTROL, optional="used")
    table = table or dict(zip(CONTROL, _numbers(path, CONTROL, widths=(5, 6)).T))
    used = table.pop("used", np.ones(len(table["line"])))
    if not np.isin(used, (0, 1)).all():
        raise ProductError(
            f"{path} has a column 'used', or a sixth one, with values other than 0 and 1. "
            f"Name the columns in a heading row: {', '.join(CONTROL)}."
        )
    if np.median(table["pixel"]) > 50_000:
        raise ProductError(
            f"{path} has map coordinates where pixel and line should be. "
            f"Name the columns in a heading row: {', '.join(CONTROL)}."
        )
    rows = np.flatnonzero(used)
    return ControlPoints(**{name: values[rows] for name, values in table.items()}, row=rows + 1)


def _by_headings(
    path: Path, columns: Columns, optional: str = "", scales: Mapping[str, float] = UNITS
) -> dict[str, np.ndarray] | None:
    """The columns times the `scales` of their units, if a row near the top names them."""
    lines = text.content_lines(text.read_text(path))
    for position, (_, line) in enumerate(lines[:50]):
        for separator in "\t;|, ":
            row, below = text.headings(line, lines[position + 1 :], separator)
            row = [cell.replace("°", " deg") for cell in row]
            cells = [cell for cell in row if text.column_key(cell)]
            found = _recognise(cells, columns)
            if set(columns) - {optional} <= set(found):
                _refuse_units(path, below, scales)
                if line[0] in "#%":  # The rows under a comment may have another separator.
                    table = dict(zip(cells, _numbers(path, dict.fromkeys(cells, ()), (len(cells),)).T))
                else:
                    named = text.table_of(path, [text.column_key(cell) for cell in row], below, separator)
                    table = {cell: _values(named, cell) for cell, _ in found.values()}
                return {name: table[cell] * scales.get(unit, 1.0) for name, (cell, unit) in found.items()}
            if len(found) > len(columns) / 2 and len(cells) > 2 and not line.startswith(("#", "%")):
                missing = ", ".join(name for name in columns if name not in found and name != optional)
                raise _MissingColumnError(
                    f"{path} has no column named {missing}. Add or rename it in the heading row."
                )
    return None


def _recognise(cells: Sequence[str], columns: Columns) -> dict[str, tuple[str, str]]:
    """For each column that the cells name, its heading and unit."""
    headings = {}
    for cell in cells:
        key = text.column_key(re.sub(r"(?i)(?<=line)\s*[(\[].*", "", cell))  # Lines are only counted.
        unit = next((unit for unit in UNITS if key.endswith(f"_{unit}")), "")
        headings[key.removesuffix(f"_{unit}")] = cell, unit
    found = {
        name: next((headings[a] for a in aliases if a in headings), None) for name, aliases in columns.items()
    }
    return {name: heading for name, heading in found.items() if heading}


def _values(table: text.Table, column: str) -> np.ndarray:
    words = [word.lower() for word in table.strings(column)]
    is_flag = set(words) <= YES | NO
    return np.array([float(word in YES) for word in words]) if is_flag else table.numbers(column)


def _refuse_units(path: Path, below: text.Lines, scales: Mapping[str, float]) -> None:
    """Units that matter, but cannot be paired with the columns, must not pass for a comment."""
    for number, line in below[:1]:
        words = re.findall(r"[^\W_]+", line.lower())
        if not any(map(str.isdecimal, words[:2])) and any(scales.get(word, 1) != 1 for word in words):
            raise ProductError(
                f"{path}, line {number} does not give one unit for each column. "
                "Put the units in the headings, like 'height (ft)'."
            )


def _numbers(path: Path, columns: Columns, widths: Sequence[int]) -> np.ndarray:
    numbers = text.read_numbers(path)
    if numbers.shape[1] not in widths:
        raise ProductError(
            f"{path} has {numbers.shape[1]} columns of numbers, and no heading row that tells which are "
            f"{', '.join(columns)}. Add one."
        )
    if len(gaps := np.flatnonzero(np.isnan(numbers).any(axis=1))):
        raise ProductError(
            f"{path} lacks a value in row {gaps[0] + 1} of its numbers. Fill it in or delete the row."
        )
    return numbers


def write_navigation(path: Path, navigation: Navigation, seconds: np.ndarray) -> None:
    """In the operators' form: no heading, and the time of day in the last column."""
    columns = [np.arange(len(navigation)), *(getattr(navigation, field.name) for field in fields(navigation))]
    np.savetxt(
        path, np.column_stack([*columns, seconds]), ["%d", "%.10f", "%.10f", "%.3f", *["%.6f"] * 4], "\t"
    )


def write_sensor_model(path: Path, angles: LookAngles) -> None:
    table = np.column_stack([np.arange(len(angles)), angles.across, angles.along])
    np.savetxt(path, table, ["%d", "%.12f", "%.12f"], header="pixel vinkelx vinkely", comments="")


def write_control_points(path: Path, points: ControlPoints) -> None:
    table = np.column_stack([points.pixel, points.line, points.easting, points.northing, points.height])
    np.savetxt(path, table, "%.3f", ",", header="pixel,line,easting_m,northing_m,height_m", comments="")
