"""Reading METADATA.XML. The tables of paths here also drive the writer, `metadata_writer`."""

import re
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np
import xarray as xr
from defusedxml import DefusedXmlException, ElementTree

from enmap_nb.errors import ProductError
from enmap_nb.formats import products
from enmap_nb.formats.archives import Member
from enmap_nb.formats.enmap import acquisition, navigation
from enmap_nb.formats.raster import grids
from enmap_nb.formats.text import parse_time, read_text
from enmap_nb.instrument.facts import DETECTORS

FORMAT_VERSION = 1
EMPTY_BAND_MEAN = -1_000_000
ORBIT_M = (500_000, 800_000)
MAX_XML_BYTES = 32 * 2**20  # DLR's have 4 MB.

ATTRIBUTES: dict[str, tuple[str, type]] = {
    "level": ("base/level", str),
    "processor_version": ("base/revision", str),
    "start_time": ("base/temporalCoverage/startTime", str),
    "stop_time": ("base/temporalCoverage/stopTime", str),
    "sensor_altitude": ("base/altitudeCoverage", float),
    "processing_time": ("specific/processingDateTime", str),
    "datatake": ("specific/datatakeID", str),
    "tile": ("specific/tileID", int),
    "scene_columns": ("specific/widthOfScene", int),
    "scene_lines": ("specific/heightOfScene", int),
    "mean_ground_elevation": ("specific/meanGroundElevation", float),
    "orbit_direction": ("specific/orbitDirection", str),
}
CORNERS = ("upper_left", "upper_right", "lower_right", "lower_left", "center")
# DLR states the sun's elevation; every other angle is stored as it is.
ANGLES = {
    "corner_sun_zenith": "sunElevationAngle",
    "corner_sun_azimuth": "sunAzimuthAngle",
    "corner_across_off_nadir": "acrossOffNadirAngle",
    "corner_along_off_nadir": "alongOffNadirAngle",
    "corner_scene_azimuth": "sceneAzimuthAngle",
    "corner_view_zenith": "viewingZenithAngle",
    "corner_view_azimuth": "viewingAzimuthAngle",
}
BAND_FIELDS = ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand")
RPC_FIELDS = (
    *(f"{axis}_{kind}" for kind in ("OFF", "SCALE") for axis in ("ROW", "COL", "LAT", "LONG", "HEIGHT")),
    *(f"{part}_{term:02}" for part in ("ROW_NUM", "ROW_DEN", "COL_NUM", "COL_DEN") for term in range(1, 21)),
)
SMILE_FIELDS = tuple(f"coeff{power}" for power in range(5))

POLYGON = "base/spatialCoverage/boundingPolygon"
BANDS = "specific/bandCharacterisation"
STATISTICS = "product/bandStatistics"
RPC = "product/navigation/RPC"
SMILE = "product/smileCorrection"
PRODUCER = "metadata/producer"


@dataclass(frozen=True)
class Metadata:
    """An XML's content: `tile` is a dataset without pixels; gain and offset are in DLR's units."""

    tile: xr.Dataset
    gain: np.ndarray
    offset: np.ndarray
    size: tuple[int, int] | None
    """Rows and columns of the images."""
    map_size: tuple[int, int] | None = None
    """Rows and columns of the map grid, which the XML states apart."""


def load(file: Member) -> Element:
    """The root element. Entities and document types are refused."""
    if file.local().stat().st_size > MAX_XML_BYTES:
        raise ProductError(
            f"{file} is over the limit of {MAX_XML_BYTES >> 20} MB for XML. Download it again."
        )
    text = read_text(file.local())
    try:
        text = re.sub(r"\A\s*<\?xml[^>]*>", "", text)
        # Entities need a document type. Without one, the standard parser is as safe and far faster.
        suspect = "<!DOCTYPE" in text or "\0" in text  # the parser reads text with zeros as UTF-16
        root = ElementTree.fromstring(text, forbid_dtd=True) if suspect else fromstring(text)
    except DefusedXmlException:
        raise ProductError(
            f"{file} declares a document type or entities, which DLR's files never do. Download it again."
        ) from None
    except ParseError as error:
        raise ProductError(f"{file} is cut off or is not XML ({error}). Download it again.") from None
    if root.tag.startswith("{"):
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
    return root


def attributes(root: Element, name: object) -> dict[str, Any]:
    """The dataset attributes that the XML states."""
    attrs: dict[str, Any] = {"producer": _text(root, f"{PRODUCER}/name") or "DLR"}
    version = _number(root, f"{PRODUCER}/formatVersion", name)
    if version > FORMAT_VERSION:
        raise ProductError(
            f"{name} has format version {version:g}, and this enmap-nb reads up to {FORMAT_VERSION}. "
            "Upgrade enmap-nb."
        )
    for key, (path, kind) in ATTRIBUTES.items():
        if kind is str and (text := _text(root, path)):
            attrs[key] = text
        elif kind is not str and np.isfinite(value := _number(root, path, name)):
            attrs[key] = kind(value)
    if level := attrs.get("level") or _text(root, "metadata/schema/processingLevel"):
        attrs["level"] = level.upper()
    if sensor := products.ENMAP if attrs["producer"] == "DLR" else _text(root, "specific/mission"):
        attrs["sensor"] = sensor
    if attrs["producer"] == "DLR" and not ORBIT_M[0] < attrs.get("sensor_altitude", 0) < ORBIT_M[1]:
        attrs.pop("sensor_altitude", None)  # In another unit, it would make EnMAP an aircraft.
    if "datatake" in attrs:
        attrs["datatake"] = products.datatake_name(attrs["datatake"])
    for key in attrs.keys() & {"start_time", "stop_time"}:
        _time(attrs[key], name)
    return attrs


def parse(root: Element, name: object) -> Metadata:
    attrs = attributes(root, name)
    table = _rows(root, BANDS, BAND_FIELDS, name)
    if not len(table) or attrs.get("level") not in ("L1B", "L1C", "L2A"):
        raise ProductError(
            f"{name} is not the metadata of an EnMAP L1B, L1C or L2A product. Download it again."
        )
    attrs |= acquisition.carried(root)
    if attrs["producer"] == "DLR":
        attrs |= acquisition.figures(root) | (acquisition.correction(root) if attrs["level"] == "L2A" else {})
    wavelength, fwhm, gain, offset = table.T
    unknown = np.flatnonzero(~((wavelength > 0) & (fwhm > 0)))
    if len(unknown) and attrs["level"] != "L2A":  # An L2A may come from a crop that had none.
        raise ProductError(f"{name} has no centre or width for band {unknown[0] + 1}. Download it again.")
    detector = _detectors(root, wavelength, attrs["level"], name)
    tile = xr.Dataset(coords=grids.band_coordinates(wavelength, fwhm, detector), attrs=attrs)
    tile = tile.assign(_corners(root, name) | _band_models(root, detector, name) | _frame_times(root, name))
    tile = tile.assign(navigation.read(root, tile))
    if "corner" in tile.dims:
        tile = tile.assign_coords(corner=list(CORNERS))
    means = _rows(root, STATISTICS, ("mean",), name)[:, 0]
    if len(means) == len(wavelength) and (attrs["level"] == "L2A" or EMPTY_BAND_MEAN in means):
        tile = tile.assign_coords(good_band=("band", means != EMPTY_BAND_MEAN))
    image = "vnir" if attrs["level"] == "L1B" else "merge"
    size = _size(root, [f"product/image/{image}/dimension/{key}" for key in ("rows", "columns")], name)
    map_size = _size(root, [f"specific/{key}OfOrthoScene" for key in ("height", "width")], name)
    return Metadata(tile, gain, offset, size, map_size)


def _size(root: Element, paths: list[str], name: object) -> tuple[int, int] | None:
    rows, columns = (_number(root, path, name) for path in paths)
    return (int(rows), int(columns)) if np.isfinite(rows + columns) else None


def complement(angle: np.ndarray) -> np.ndarray:
    """Zenith from elevation and back [degree], rounded so that the way there and back is exact."""
    return np.round(90 - np.asarray(angle, float), 10)


def detector_order(detector: np.ndarray) -> np.ndarray:
    """The positions of all VNIR bands, then of all SWIR bands: the order of L1B and of all RPCs."""
    return np.argsort(detector == "SWIR", kind="stable")


def _detectors(root: Element, wavelength: np.ndarray, level: str, name: object) -> np.ndarray:
    positions = np.arange(1, len(wavelength) + 1)
    if level == "L1B":
        for path in ("product/image/vnir/channels", "specific/numberOfVNIRBands"):
            if np.isfinite(count := _number(root, path, name)):
                return np.where(positions <= count, "VNIR", "SWIR")
        return grids.guess_detector(wavelength)
    vnir, swir = (
        [int(item) for item in re.findall(r"\d+", _text(root, f"specific/{key}/expectedChannelsList"))]
        for key in ("vnirProductQuality", "swirProductQuality")
    )
    if sorted(vnir + swir) == positions.tolist():
        return np.where(np.isin(positions, vnir), "VNIR", "SWIR")
    return grids.guess_detector(wavelength)


def _corners(root: Element, name: object) -> dict[str, tuple]:
    points = {_text(point, "frame"): point for point in root.findall(f"{POLYGON}/point")}
    found = {}
    if points.keys() >= set(CORNERS):
        for axis, units in (("longitude", "degrees_east"), ("latitude", "degrees_north")):
            found[f"corner_{axis}"] = (
                np.array([_number(points[corner], axis, name) for corner in CORNERS]),
                units,
            )
    for variable, tag in ANGLES.items():
        values = np.array([_number(root, f"specific/{tag}/{corner}", name) for corner in CORNERS])
        values = np.where(np.isnan(values), values[-1], values)
        found[variable] = complement(values) if variable == "corner_sun_zenith" else values, "degree"
    return {
        variable: ("corner", values, {"long_name": variable.replace("_", " "), "units": units})
        for variable, (values, units) in found.items()
        if np.isfinite(values).all()
    }


def _band_models(root: Element, detector: np.ndarray, name: object) -> dict[str, tuple]:
    variables = {}
    stored = _rows(root, RPC, RPC_FIELDS, name)
    if len(stored) == len(detector):
        rpc = np.empty_like(stored)
        rpc[detector_order(detector)] = stored
        variables["rpc"] = ("band", "rpc_term"), rpc, {"long_name": "rational polynomial coefficients"}
    smile = np.zeros((len(detector), len(SMILE_FIELDS)))
    for key in DETECTORS:
        stored = _rows(root, f"{SMILE}/{key}", SMILE_FIELDS, name)
        if len(stored) and len(stored) == np.count_nonzero(detector == key):
            smile[detector == key] = np.nan_to_num(stored)
            variables["smile"] = (
                ("band", "smile_power"),
                smile,
                {"long_name": "smile polynomial", "units": "nm"},
            )
    return variables


def _frame_times(root: Element, name: object) -> dict[str, tuple]:
    times = {
        key: [_time(frame.text or "", name) for frame in root.findall(f"product/time/{key}/frameTime")]
        for key in ("vnir", "swir")
    }
    frames = max(map(len, times.values()))
    return {
        f"frame_time_{key}": (
            "frame",
            np.array(values, "datetime64[ns]"),
            {"long_name": f"{key.upper()} line time"},
        )
        for key, values in times.items()
        if frames and len(values) == frames
    }


def _rows(root: Element, path: str, fields: tuple[str, ...], name: object) -> np.ndarray:
    """The given children of each `bandID`, in the order of their numbers."""
    bands = sorted(root.findall(f"{path}/bandID"), key=lambda band: band.get("number", "").zfill(6))
    rows = [[_number(band, key, name) for key in fields] for band in bands]
    return np.array(rows, float).reshape(len(rows), len(fields))


def _text(parent: Element, path: str) -> str:
    text = (parent.findtext(path) or "").strip()
    return "" if text == "NA" else text


def _number(parent: Element, path: str, name: object) -> float:
    text = _text(parent, path)
    try:
        return np.nan if text in ("", "-999") else float(text)
    except ValueError:
        raise ProductError(f"{name} has {text[:30]!r} as {path}, not a number. Download it again.") from None


def _time(text: str, name: object) -> np.datetime64:
    try:
        return parse_time(text)
    except ValueError:
        raise ProductError(f"{name} has {text[:40]!r} as a time. Download it again.") from None
