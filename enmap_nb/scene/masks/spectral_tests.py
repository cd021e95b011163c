"""Spectral tests for cloud, water, snow and cirrus.

Every function takes top-of-atmosphere reflectance [1] without Rayleigh scattering, by band name, and leaves
out the tests whose bands are missing. A probability is the score of the weakest test: 0.5 is the threshold.
The indices follow Zhu and Woodcock (2012), doi:10.1016/j.rse.2011.10.028, and Richter and Schläpfer's ATCOR;
the thresholds are ours.
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np

Bands = Mapping[str, np.ndarray]

# Name: wavelength and how far a band's centre may be from it [nm].
BANDS = {
    "violet": (435, 20),
    "blue": (480, 25),
    "green": (555, 25),
    "red": (660, 30),
    "nir": (865, 40),
    "vapour_940": (945, 10),
    "ice": (990, 10),
    "below_vapour": (1050, 20),
    "vapour": (1130, 8),
    "above_vapour": (1245, 20),
    "cirrus": (1369, 12),
    "swir1": (1640, 60),
    "swir2": (2140, 90),
    "clay": (2215, 8),  # clear of methane at 2200 nm
}
NEEDED = ("blue", "green", "red", "nir")
DOUBTFUL = 0.75  # the most that is given to water which might be shadow
CIRRUS_SLOPE = 1.7  # typical reflectance of cirrus in the windows, over its signal at 1380 nm
CIRRUS_GRADES = (0.01, 0.015, 0.025)  # thin, medium and thick, as in ATCOR


def ramp(values: np.ndarray, zero: float, one: float) -> np.ndarray:
    """A score that runs from 0 at `zero` to 1 at `one`."""
    return np.clip((values - zero) * np.float32(1 / (one - zero)), 0, 1)


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.maximum(below, 1e-3)


def weakest(*scores: np.ndarray) -> np.ndarray:
    """A test whose band has no data in a pixel is passed over there."""
    return reduce(np.fmin, scores)


def haze_index(bands: Bands) -> np.ndarray:
    """Blue in excess of what clear land has for its red.

    The haze-optimised transform of Zhang et al. (2002), doi:10.1016/S0034-4257(02)00034-2, with a fixed line.
    """
    return bands["blue"] - 0.5 * bands["red"]


def vapour_transmittance(bands: Bands) -> np.ndarray | None:
    """Transmittance at 1130 nm, down and up; None without the bands."""
    if not {"below_vapour", "vapour", "above_vapour"} <= bands.keys():
        return None
    continuum = 0.6 * bands["below_vapour"] + 0.4 * bands["above_vapour"]
    return np.clip(ratio(bands["vapour"], continuum), 1e-3, 1)


def snow_probability(bands: Bands) -> np.ndarray:
    """Bright up to 865 nm, and dark at 1.6 µm (Hall et al. 1995, doi:10.1016/0034-4257(95)00137-P)."""
    if "swir1" not in bands:
        return np.zeros_like(bands["red"])
    return np.nan_to_num(
        np.minimum(
            ramp(ratio(bands["swir1"], bands["green"]), 0.5, 0.3),
            weakest(
                ramp(bands["swir1"], 0.28, 0.18),  # ice clouds, with their small crystals, are brighter
                ramp(bands["green"], 0.1, 0.2),
                ramp(bands["nir"], 0.08, 0.16),
                ramp(ratio(bands["blue"], bands["red"]), 0.6, 0.8),  # muddy water is not white
            ),
        )
    )


def water_probability(bands: Bands) -> np.ndarray:
    """Darker in the near infrared than in the green; or turbid or nearly black, and black at 1.6 µm."""
    green, nir = bands["green"], bands["nir"]
    falling = weakest(ramp(ratio(nir, green), 1.0, 0.8), ramp(nir, 0.2, 0.1))
    without_swir = np.maximum(falling, ramp(nir, 0.04, 0.02))
    if "swir1" not in bands:
        return without_swir
    swir = bands["swir1"]
    clear = weakest(falling, ramp(swir, 0.14, 0.08), ramp(swir - nir, 0.012, 0.004))
    turbid = weakest(
        ramp(ratio(swir, green), 0.4, 0.2), ramp(ratio(nir, green), 2, 1.4), ramp(swir, 0.05, 0.03)
    )
    black = DOUBTFUL * weakest(ramp(nir, 0.06, 0.04), ramp(swir, 0.02, 0.012))
    return np.where(np.isnan(swir), without_swir, np.fmax(clear, np.fmax(turbid, black)))


def thick_cloud_probability(bands: Bands) -> np.ndarray:
    """Bright, white from the violet to the near infrared, and with the absorption of droplets or ice."""
    blue, green, red = bands["blue"], bands["green"], bands["red"]
    scores = [
        ramp(blue, 0.12, 0.22),
        ramp(np.abs(ratio(blue, red) - 1), 0.26, 0.16),
        ramp(np.abs(ratio(2 * green, blue + red) - 0.97), 0.18, 0.12),
        ramp(ratio(bands["nir"], red), 0.85, 0.95),
    ]
    if "violet" in bands:
        scores.append(ramp(ratio(bands["violet"], blue), 0.86, 0.94))
    if "swir1" in bands:
        scores.append(ramp(ratio(bands["swir1"], bands["nir"]), 1.25, 1.1))
    if "swir1" in bands and "swir2" in bands:
        scores.append(ramp(ratio(bands["swir2"], bands["swir1"]), 0.95, 0.85))
    if "above_vapour" in bands:
        scores.append(ramp(ratio(bands["above_vapour"], bands["nir"]), 1.15, 1.05))
    if "clay" in bands and "swir2" in bands:
        scores.append(ramp(ratio(bands["clay"], bands["swir2"]), 0.8, 0.88))
    return weakest(*scores)


def high_cloud_probability(bands: Bands, cirrus: np.ndarray) -> np.ndarray:
    """Seen at 1380 nm, and thick enough to whiten the picture."""
    return weakest(
        ramp(cirrus, 0.005, 0.015),
        ramp(ratio(cirrus, bands["nir"]), 0.02, 0.04),
        ramp(bands["blue"], 0.04, 0.07),
        ramp(haze_index(bands), 0.01, 0.03),
    )
