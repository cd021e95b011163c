"""The orbit, attitude, mounting and interior orientation in an L1B's METADATA.XML, as variables and back.

`geometry.orientation` says what the numbers mean. Times are GPS seconds.
"""

from collections.abc import Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import xarray as xr

from enmap_nb.formats.enmap.acquisition import element
from enmap_nb.geometry.timescales import gps_to_utc, utc_to_gps

PREFIX = "navigation_"
ORBIT, ATTITUDE = f"{PREFIX}orbit", f"{PREFIX}attitude"
# Samples further than this from the image are not kept [s]; DLR gives the orbit of a whole revolution.
REACH = 30.0

_STATES = {
    ORBIT: ("product/calibration/orbit", ("posX", "posY", "posZ", "velX", "velY", "velZ")),
    ATTITUDE: ("product/calibration/attitude", ("q0", "q1", "q2", "q3")),
}
_FROM_FRAME, _TO_FRAME = (f"attitudeDataRefFrames/{way}Frame" for way in ("from", "to"))
_MOUNTING = "product/navigation/boresight/{}/instrumentMountingAngles"
_ANGLES = [
    f"{part}Values/{angle}_{ending}"
    for part, ending in (("initial", "INIT"), ("estimated", "EST"))
    for angle in ("OMEGA", "PHI", "KAPPA")
]
_INTERIOR = "product/navigation/interiorOrientation/{}"
_TERMS = [f"{letter}_{power}_{axis}" for axis in "XY" for letter in "ABC" for power in "123"]
_VARIATION = [f"N_{axis}_{number}" for number in range(11) for axis in "XYZ"]

Variables = dict[str, xr.Variable]


def mounting_name(detector: str) -> str:
    return f"{PREFIX}mounting_{detector.lower()}"


def interior_name(detector: str) -> str:
    return f"{PREFIX}interior_{detector.lower()}"


def platform(orbit: np.ndarray, attitude: np.ndarray, frame: str = "MECH") -> Variables:
    """Rows of time, position [m] and velocity [m/s], and rows of time and quaternion, scalar first."""
    attrs = {name: {"columns": " ".join(("timeGPS", *fields))} for name, (_, fields) in _STATES.items()}
    return {
        ORBIT: xr.Variable((f"{ORBIT}_sample", f"{ORBIT}_term"), orbit, attrs[ORBIT]),
        ATTITUDE: xr.Variable(
            (f"{ATTITUDE}_sample", f"{ATTITUDE}_term"), attitude, attrs[ATTITUDE] | {"frame": frame}
        ),
    }


def camera(detector: str, mounting: np.ndarray, interior: np.ndarray) -> Variables:
    """mounting : (initial or estimated, angle)        interior : (X or Y, A to C, 1 to 3)"""
    units = {"units": "degree"}
    return {
        mounting_name(detector): xr.Variable((f"{PREFIX}part", f"{PREFIX}angle"), mounting, units),
        interior_name(detector): xr.Variable(
            (f"{PREFIX}axis", f"{PREFIX}column_power", f"{PREFIX}wavelength_power"), interior, units
        ),
    }


def read(root: Element, tile: xr.Dataset) -> Variables:
    """The navigation of an L1B that has its frame times. What is missing or damaged is left out.

    The RPCs serve without it, so only a user who asks for the rigorous model hears of that.
    """
    detectors = [key for key in ("vnir", "swir") if f"frame_time_{key}" in tile]
    if tile.attrs["level"] != "L1B" or not detectors:
        return {}
    first, last = utc_to_gps(tile[f"frame_time_{detectors[0]}"].values[[0, -1]])
    orbit, attitude = (_states(root, *_STATES[name], first, last) for name in (ORBIT, ATTITUDE))
    if min(len(orbit), len(attitude)) < 2:
        return {}
    variables = platform(orbit, attitude, root.findtext(f"{_STATES[ATTITUDE][0]}/{_FROM_FRAME}", "").strip())
    for key in detectors:
        mounting = _numbers(root, [f"{_MOUNTING.format(key)}/{path}" for path in _ANGLES])
        interior = _numbers(root, [f"{_INTERIOR.format(key)}/{term}" for term in _TERMS])
        if np.isfinite([*mounting, *interior]).all():
            variables |= camera(key, np.reshape(mounting, (2, 3)), np.reshape(interior, (2, 3, 3)))
    return variables


def write(root: Element, tile: xr.Dataset) -> None:
    """Add the blocks that an L1B tile has to its XML."""
    if tile.attrs["level"] != "L1B" or not all(name in tile for name in _STATES):
        return
    frames = {_FROM_FRAME: tile[ATTITUDE].attrs.get("frame", "NA"), _TO_FRAME: "WGS84"}
    _put(element(root, _STATES[ATTITUDE][0]), frames)
    for name, (path, fields) in _STATES.items():
        parent, table = element(root, path), tile[name].values
        for number, (time, *values) in enumerate(table.tolist(), start=1):
            times = {
                "timeUTC": f"{np.datetime_as_string(gps_to_utc(time), 'us')}Z",
                "timeGPS": int(time),
                "timeGPSFraction": time % 1,
            }
            _put(SubElement(parent, "stateVector", num=str(number)), times | dict(zip(fields, values)))
        _put(parent, {"timeInterval": f"{np.median(np.diff(table[:, 0])):.3f}"})
    for key in ("vnir", "swir"):
        if mounting_name(key) in tile and interior_name(key) in tile:
            mounting, interior = (tile[name(key)].values.ravel() for name in (mounting_name, interior_name))
            parent = element(root, _MOUNTING.format(key))
            _put(parent, dict(zip(_ANGLES[:3], mounting)), unit="DEG")
            _put(element(parent, "variationValues"), dict.fromkeys(_VARIATION, 0.0))
            _put(parent, dict(zip(_ANGLES[3:], mounting[3:])), unit="DEG")
            _put(element(root, _INTERIOR.format(key)), dict(sorted(zip(_TERMS, interior))))


def _states(root: Element, path: str, fields: Sequence[str], first: float, last: float) -> np.ndarray:
    rows = []
    for state in root.iterfind(f"{path}/stateVector"):
        if first - REACH <= _numbers(state, ["timeGPS"])[0] <= last + REACH:
            whole, fraction, *values = _numbers(state, ["timeGPS", "timeGPSFraction", *fields])
            rows.append([whole + fraction, *values])
    table = np.reshape(rows, (-1, len(fields) + 1))
    return table[np.isfinite(table).all(axis=1)]


def _numbers(parent: Element, paths: Iterable[str]) -> list[float]:
    """All NaN if one is no number."""
    texts = [parent.findtext(path, "") for path in paths]
    try:
        return list(map(float, texts))
    except ValueError:
        return [np.nan] * len(texts)


def _put(parent: Element, fields: Mapping[str, object], **attributes: str) -> None:
    for path, value in fields.items():
        leaf = element(parent, path)
        leaf.text = str(value)
        leaf.attrib.update(attributes)
