"""When an ENVI cube was recorded: from the parameter, its header, its name and its obs file."""

import re
from typing import NamedTuple

import numpy as np

from enmap_nb.errors import ProductError
from enmap_nb.formats import envi, times
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.text import parse_time

_MOMENT_KEYS = ("acquisition time", "emit acquisition start time", "acquisition date")
_CLOCK_KEYS = ("acquisition start time", "acquisition time", "gps start time", "start time")
# AVIRIS-NG, PRISM and EMIT are named by date and time, the first AVIRIS by its date alone.
_IN_NAMES = re.compile(r"((?:19|20)\d{6})t(\d{6})|(?<![a-z])f(\d{6})t\d\dp")
# How far the stated sun may lie from the one of such a time [degree]. Flight lines are named by their start
# and last up to an hour; a clock that is one hour off moves the sun by 14°.
NAME_TOLERANCE, CLOCK_TOLERANCE = 15.0, 10.0


class Acquisition(NamedTuple):
    """UTC. Without `has_clock` it is the midnight of a date, which must not place the sun."""

    time: np.datetime64
    has_clock: bool
    tolerance: float = CLOCK_TOLERANCE


def find(
    header: envi.Header, name: str, utc_hours: float | None, given: EnviParameters
) -> Acquisition | None:
    """`utc_hours` is the time of day in the obs file."""
    if given.time:
        return Acquisition(parse_time(given.time.isoformat()), True)
    stated, named = _in_header(header), _in_name(name) or _in_name(header.fields.get("description", ""))
    if stated and stated.has_clock:
        return stated
    same_day = stated and named and stated.time == named.time.astype("datetime64[D]")
    start = named if same_day or not stated else stated
    if start is None or utc_hours is None:
        return start
    time = start.time.astype("datetime64[D]") + np.timedelta64(round(utc_hours * 3600), "s")
    # A flight line may run past midnight.
    return Acquisition(time + np.timedelta64(int(start.time - time > np.timedelta64(12, "h")), "D"), True)


def _in_header(header: envi.Header) -> Acquisition | None:
    # Specim and NERC label their values: `DATE(yyyy-mm-dd): 2019-06-20`, `UTC TIME: 10:11:12`.
    fields = {key: re.sub(r"^[A-Za-z][^:\d]*:\s*", "", value) for key, value in header.fields.items()}
    clocks = {key: fields[key] for key in _CLOCK_KEYS if re.match(r"\d\d?:\d\d", fields.get(key, ""))}
    key = next((key for key in (*_MOMENT_KEYS, *_CLOCK_KEYS) if fields.get(key) and key not in clocks), None)
    if key is None:
        return None
    text = fields[key].replace("-", ".") if "dd-mm-yyyy" in header.fields[key].lower() else fields[key]
    if clocks and not times.has_clock(text):
        text = f"{text} {next(iter(clocks.values()))}"
    try:
        time = parse_time(text)
    except ValueError as error:
        if key == "start time":  # Programs put all kinds of counters here.
            return None
        raise ProductError(
            f"{header.name} has the {key} {text[:40]!r}, which is unclear ({error}). "
            "Write it like 2017-11-08T18:42:00Z, or set envi.time."
        ) from None
    # Programs write a date as its midnight.
    day = time.astype("datetime64[D]")
    return Acquisition(time, True) if times.has_clock(text) and time != day else Acquisition(day, False)


def _in_name(name: str) -> Acquisition | None:
    if not (found := _IN_NAMES.search(name.lower())):
        return None
    day = found[1] or ("19" if found[3] > "8" else "20") + found[3]
    try:
        return Acquisition(parse_time(f"{day}T{found[2] or '000000'}"), bool(found[2]), NAME_TOLERANCE)
    except ValueError:
        return None
