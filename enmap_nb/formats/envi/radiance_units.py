"""The unit of a radiance cube, and whether sunlight can give its values in that unit."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from enmap_nb import records
from enmap_nb.atmosphere import solar
from enmap_nb.errors import ProductError
from enmap_nb.formats.raster import images
from enmap_nb.formats.raster.images import Image, Scaling

# What each unit is in mW m-2 sr-1 nm-1.
FACTORS = {"uW/cm2/sr/nm": 10.0, "mW/m2/sr/nm": 1.0, "W/m2/sr/um": 1.0, "W/m2/sr/nm": 1000.0}
ASSUMED = "uW/cm2/sr/nm"

# Limits on the apparent reflectance of a scene in its brightest window. Snow and cloud reach about 1.1, and
# the air alone gives more than 0.01 in the blue. A wrong unit is off by a factor of 10 or more.
BRIGHTEST, SUSPICIOUSLY_BRIGHT, DARKEST = 1.3, 0.85, 0.01
WINDOWS_NM = (450, 550, 670, 865, 1040, 1240, 1650)

_UNIT_KEYS = (
    "radiance units",
    "radiance unit",
    "data units",
    "units",
    "unit",
    "z plot titles",
    "description",
)
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "c": 1e-2}
_WORDS = {
    "[µμ]|micro(?!n)": "u",
    "microns?": "um",
    "milli": "m",
    "centi": "c",
    "nano": "n",
    "watts?": "w",
    "met(er|re)s?": "m",
    "steradians?": "sr",
    "square(d)?|²": "2",
    r"\bper\b": " ",
}


def stated(tags: Mapping[str, str]) -> tuple[str, float] | None:
    """The header's words for the unit, and the factor to mW m-2 sr-1 nm-1."""
    for key in _UNIT_KEYS:
        text = tags.get(key, "").lower()
        for words, symbol in _WORDS.items():
            text = re.sub(words, symbol, text)
        power = re.search(r"(?<![a-z])([mun]?)w(?![a-z])(.{0,40})", text, re.DOTALL)
        area = power and re.search(r"(?<![a-z])(c?)m[\s^*_{(⁻-]*2|2 (c?)m", power[2])
        interval = power and re.search(r"([nu])m", power[2])
        if power and area and interval and "sr" in power[2]:
            per_square_metre = _PREFIXES[power[1]] / _PREFIXES[area[1] or area[2] or ""] ** 2
            return key, float(f"{per_square_metre * 1e-6 / _PREFIXES[interval[1]]:.3g}")
    return None


def scale_to_radiance(
    tile: xr.Dataset,
    image: Image,
    scaling: Scaling,
    wavelength: np.ndarray,
    sun_zenith: float,
    given: str | None,
) -> tuple[xr.Dataset, Scaling]:
    """The scaling to mW m-2 sr-1 nm-1. A radiance that is implausible in its unit is refused."""
    if given:
        unit, factor = f"{given}, as envi.radiance_unit says", FACTORS[given]
    elif found := stated(image.tags):
        unit, factor = f"the unit in the header's {found[0]!r}", found[1]
    else:
        unit, factor = f"{ASSUMED}, which was assumed since the header states no unit", FACTORS[ASSUMED]
    scaling = replace(scaling, gain=scaling.gain * factor, offset=scaling.offset * factor)
    brightness = _brightness(image, scaling, wavelength, sun_zenith)
    remedy = f"envi.radiance_unit to one of {', '.join(FACTORS)}"
    if brightness is None:
        return records.warn(tile, f"Radiance is in {unit}; the cube has no pixels to check that on."), scaling
    typical, high = brightness
    if typical > BRIGHTEST or high < DARKEST:
        raise ProductError(
            f"{image.file} is implausible as radiance in {unit}: its apparent reflectance would be "
            f"{typical:.2g}. Check that it is calibrated radiance, and set {remedy}."
        )
    sentence = (
        f"The radiance of {image.file.name} is in {unit}. "
        f"That gives an apparent reflectance of {typical:.2f} in the brightest window."
    )
    if typical > SUSPICIOUSLY_BRIGHT:
        return records.warn(tile, f"{sentence} Unless this is snow or cloud, set {remedy}."), scaling
    return records.note(tile, sentence), scaling


def _brightness(
    image: Image, scaling: Scaling, wavelength: np.ndarray, sun_zenith: float
) -> tuple[float, float] | None:
    """The median and the 90th percentile of a sample's apparent reflectance in its brightest window."""
    bands = np.unique([np.abs(wavelength - centre).argmin() for centre in WINDOWS_NM])
    radiance = images.sample(image, scaling, bands.tolist())
    irradiance = solar.band_irradiance(wavelength[bands], np.full(len(bands), 10.0))
    apparent = np.pi * radiance / (irradiance[:, None] * np.cos(np.radians(min(sun_zenith, 85))))
    brightest = np.fmax.reduce(apparent, axis=0)
    brightest = brightest[np.isfinite(brightest) & (brightest != 0)]  # Zero is an undeclared fill.
    return (float(np.median(brightest)), float(np.percentile(brightest, 90))) if len(brightest) else None
