"""Where the sun is, from the IAU's models in ERFA.

UT1 is taken as UTC, which is good to 0.004°. There is no refraction.
"""

import erfa
import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.geometry import earth
from enmap_nb.geometry.timescales import TAI_MINUS_GPS, as_utc, utc_to_gps

J2000 = np.datetime64("2000-01-01T12:00", "ns")
GPS_EPOCH_JULIAN = 2444244.5
TT_MINUS_GPS = TAI_MINUS_GPS + 32.184


def position(utc: ArrayLike, lon: ArrayLike, lat: ArrayLike) -> earth.Pair:
    """Zenith angle and azimuth [degree] at a time and place; the arguments broadcast."""
    towards_sun = _earth_fixed(as_utc(utc)) * erfa.DAU - earth.to_cartesian(lon, lat, 0.0)
    return earth.zenith_azimuth(towards_sun, lon, lat)


def distance(utc: ArrayLike) -> np.ndarray:
    """Distance between the Earth and the sun [au]."""
    return np.linalg.norm(_earth_fixed(as_utc(utc)), axis=-1)


def _earth_fixed(utc: np.ndarray) -> np.ndarray:
    """The sun's apparent place [au]."""
    terrestrial = GPS_EPOCH_JULIAN, (utc_to_gps(utc) + TT_MINUS_GPS) / erfa.DAYSEC
    heliocentric, barycentric = erfa.epv00(*terrestrial)
    length = np.linalg.norm(heliocentric["p"], axis=-1, keepdims=True)
    apparent = -heliocentric["p"] + length * barycentric["v"] / erfa.DC
    rotation = erfa.c2t00b(*terrestrial, erfa.DJ00, (utc - J2000) / np.timedelta64(1, "D"), 0.0, 0.0)
    return erfa.rxp(rotation, apparent)
