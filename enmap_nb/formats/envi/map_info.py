"""The map of an ENVI file: `map info`, `projection info` and `coordinate system string`."""

import re
import uuid
import warnings
from typing import NamedTuple

import numpy as np
import pyproj
from pyproj.crs import ProjectedCRS
from rasterio.crs import CRS
from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError
from rasterio.io import MemoryFile
from rasterio.transform import Affine

from enmap_nb.formats import units
from enmap_nb.formats.envi import Header

# Datums that GDAL's reader would take for WGS 84, and the EPSG codes of their geographic systems.
_DATUMS = {
    r"nad(19)?83|northamerican?(datum)?1983": 4269,
    r"nad(19)?27|northamerican?(datum)?1927": 4267,
    r"etrs(19)?89|etrf89|euref89|europeanterrestrial": 4258,
    r"ed(19)?50|european(datum)?1950": 4230,
    r"gda(19)?94": 4283,
    r"gda2020|australia2020": 7844,
    r"agd66|australiangeodetic1966": 4202,
    r"sirgas": 4674,
    r"sad69|southamerican?1969": 4618,
    r"nzgd2000": 4167,
    r"osgb(19)?36": 4277,
    r"potsdam|dhdn": 4314,
    r"pulkovo|s42": 4284,
    r"tokyo": 4301,
    r"ch1903": 4149,
}
_WGS84 = r"d?wgs(19)?84|worldgeodeticsystem1984"
# Northings [m] of the latitude band S, 32° to 40° north, and the zones with land that far north of the pole.
_BAND_S, _PATAGONIA = (3_530_000, 4_440_000), range(18, 22)


class Map(NamedTuple):
    """The transform of pixel corners, its CRS, and what is doubtful about them."""

    transform: Affine | None
    crs: CRS | None
    doubt: str | None = None


def read(header: Header) -> Map:
    """Coordinates in feet or km become metres, unless the header's WKT has such a unit too."""
    items = header.strings("map info")
    if len(items) < 7:
        return Map(None, None, "its `map info` is incomplete" if items else None)
    column, row, east, north, width, height = (header.parse("map info", item) for item in items[1:7])
    turned = re.search(r"rotation[\s=]+([^,\s]+)", header.fields["map info"], re.IGNORECASE)
    angle = header.parse("map info", turned[1]) if turned else 0
    if not (np.isfinite([column, row, east, north, width, height, angle]).all() and width and height):
        return Map(None, None, "its `map info` lacks a position or a pixel size")
    # The tie point counts from 1 at the outer corner of the first pixel.
    to_tie_point = Affine.scale(width, -height) @ Affine.translation(1 - column, 1 - row)
    transform = Affine.translation(east, north) @ Affine.rotation(angle) @ to_tie_point
    crs, unit, doubt = system(header, items[0], items[7:], north)
    return Map(Affine.scale(unit) @ transform, crs, doubt)


def system(
    header: Header, name: str, details: list[str], northing: float
) -> tuple[CRS | None, float, str | None]:
    """The CRS of a projection's name and what follows it, the factor to the CRS's unit, and any doubt."""
    stated = next((item[5:].strip(" =") for item in details if item.lower().startswith("units")), "")
    details = [item for item in details if not re.match("units|rotation", item, re.IGNORECASE)]
    if wkt := header.fields.get("coordinate system string"):
        return _from_wkt(header, wkt, stated)
    geographic = name.lower().startswith("geographic")
    unit = (units.degrees if geographic else units.metres)(stated)
    doubt = f"its unit {stated[:30]!r} is unknown" if stated and unit is None else None
    unit = unit or 1.0
    if re.match("arbitrary|pixel|unknown", name, re.IGNORECASE):
        return None, 1.0, None
    if name.upper() == "UTM":
        zone, south, details, unsure = _utm_zone(header, details, northing * unit)
        doubt = doubt or unsure
        crs = CRS.from_epsg((32700 if south else 32600) + zone)
        spelt = ["UTM", str(zone), "South" if south else "North", *details]
    else:
        crs, spelt = CRS.from_epsg(4326) if geographic else None, [name, *details]
    datum = next((item for item in details if re.search("[A-Za-z]", item)), "WGS-84")
    key = re.sub(r"[\W_]", "", datum.lower())
    if crs and re.fullmatch(_WGS84, key):
        return crs, unit, doubt
    in_metres = ["units=Meters"] if stated and not geographic else []
    crs = _by_gdal([*spelt, *in_metres], header.fields.get("projection info"))
    if crs is None:
        return None, unit, f"its projection {name[:40]!r} cannot be read"
    if code := next((code for pattern, code in _DATUMS.items() if re.search(pattern, key)), None):
        crs = _on_datum(crs, code)
    elif "World Geodetic System 1984" in pyproj.CRS(crs).datum.name and not re.fullmatch(_WGS84, key):  # type: ignore[union-attr]
        doubt = (
            f"its datum {datum[:40]!r} is unknown and was taken as WGS 84, which may be 100s of metres off"
        )
    return _with_code(crs), unit, doubt


def _from_wkt(header: Header, wkt: str, stated_unit: str) -> tuple[CRS, float, str | None]:
    try:
        crs = _with_code(CRS.from_wkt(wkt))
        own = crs.linear_units_factor[1] if crs.is_projected else None
    except CRSError:
        raise header.fault("states a coordinate system that cannot be read") from None
    unit = units.metres(stated_unit)
    if not own or not unit or abs(unit / own - 1) < 1e-3:  # ENVI calls both kinds of foot `Feet`.
        return crs, 1.0, None
    doubt = f"`map info` is in {stated_unit}, but the coordinate system in {crs.linear_units}"
    # Programs write metres without looking, so the other unit is the one that was meant.
    return crs, 1.0 if unit == 1 else unit / own, doubt


def _utm_zone(header: Header, details: list[str], northing: float) -> tuple[int, bool, list[str], str | None]:
    """The zone, whether it is southern, the remaining items, and any doubt."""
    found = re.match(r"(-?\d\d?)(?:\.0*)?[ ,]*(north|south|[c-x](?![^,]))?,?", ",".join(details).lower())
    if not found or not 1 <= abs(zone := int(found[1])) <= 60:
        raise header.fault("has no UTM zone from 1 to 60 in 'map info'")
    rest = [item for item in ",".join(details)[found.end() :].split(",") if item]
    side = found[2]
    if side == "s" and _BAND_S[0] < northing < _BAND_S[1]:
        doubt = "its `S` was taken as the latitude band, 32° to 40° north, and not as South"
        return abs(zone), False, rest, doubt if zone in _PATAGONIA else None
    south = zone < 0 or side in ("south", "s") or (side is not None and side < "n")
    return abs(zone), south, rest, None if side or zone < 0 else "it names no hemisphere, and north was taken"


def _by_gdal(items: list[str], projection_info: str | None) -> CRS | None:
    """GDAL knows ENVI's projections and state planes. It gets a header of one pixel."""
    lines = ["ENVI", "samples = 2", "lines = 1", "bands = 1", "data type = 1", "interleave = bsq"]
    lines.append(f"map info = {{{', '.join([items[0], '1, 1, 10, 10, 1, 1', *items[1:]])}}}")
    if projection_info:
        lines.append(f"projection info = {{{' '.join(projection_info.split())}}}")
    folder, text = uuid.uuid4().hex, "\n".join([*lines, ""]).encode(errors="replace")
    try:
        with (
            warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
            MemoryFile(text, dirname=folder, filename="map.hdr"),
            MemoryFile(bytes(2), dirname=folder, filename="map.img") as pixels,
            pixels.open(driver="ENVI") as source,
        ):
            crs = source.crs
    except (RasterioError, CRSError):
        return None
    return crs if crs and (crs.is_projected or crs.is_geographic) else None


def _on_datum(crs: CRS, code: int) -> CRS:
    base, conversion = pyproj.CRS.from_epsg(code), pyproj.CRS(crs).coordinate_operation
    if crs.is_geographic or conversion is None:
        return CRS.from_epsg(code)
    if pyproj.CRS(crs).datum == base.datum:
        return crs
    return CRS.from_wkt(ProjectedCRS(conversion, geodetic_crs=base).to_wkt())


def _with_code(crs: CRS) -> CRS:
    return CRS.from_epsg(code) if (code := crs.to_epsg()) else crs
