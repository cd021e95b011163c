"""GPS time against UTC. GPS time is seconds since 1980-01-06 without leap seconds; UTC is `datetime64`."""

import erfa
import numpy as np
from numpy.typing import ArrayLike

GPS_EPOCH = np.datetime64("1980-01-06", "ns")
TAI_MINUS_GPS = 19.0
SECOND = np.timedelta64(1_000_000_000, "ns")


def as_utc(time: ArrayLike) -> np.ndarray:
    """`datetime64[ns]` from any `datetime64`, or from ISO 8601 text in UTC."""
    if isinstance(time, str):
        time = time.removesuffix("Z").removesuffix("+00:00")
    return np.asarray(time, "datetime64[ns]")


def utc_to_gps(utc: ArrayLike) -> np.ndarray:
    """GPS time [s], which a float64 resolves to 0.24 µs (2 mm of orbit)."""
    elapsed = (as_utc(utc) - GPS_EPOCH) / SECOND
    starts, ahead = _leap_seconds()
    return elapsed + ahead[np.searchsorted(starts[1:], elapsed, side="right")]


def gps_to_utc(gps: ArrayLike) -> np.ndarray:
    """UTC to the microsecond. A leap second has no `datetime64`, and repeats the second after it."""
    gps = np.asarray(gps, float)
    starts, ahead = _leap_seconds()
    elapsed = gps - ahead[np.searchsorted((starts + ahead)[1:], gps, side="right")]
    return GPS_EPOCH + np.round(elapsed * 1e6).astype("timedelta64[us]")


def _leap_seconds() -> tuple[np.ndarray, np.ndarray]:
    """From when on (UTC seconds since the epoch) GPS time is how far ahead."""
    table = erfa.leap_seconds.get()
    table = table[table["year"] >= 1980]
    months = ((table["year"] - 1970) * 12 + table["month"] - 1).astype("datetime64[M]")
    return (as_utc(months) - GPS_EPOCH) / SECOND, table["tai_utc"] - TAI_MINUS_GPS
