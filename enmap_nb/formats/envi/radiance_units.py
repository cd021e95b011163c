"""The unit of a radiance cube, and whether sunlight can give its values in that unit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from enmap_nb import records
from enmap_nb.atmosphere import solar
from enmap_nb.errors import ProductError
from enmap_nb.formats import units
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.raster import images
from enmap_nb.formats.raster.images import Image, Scaling

# What each unit is in mW m-2 sr-1 nm-1.
FACTORS = {
    "uW/cm2/sr/nm": 10.0,
    "mW/m2/sr/nm": 1.0,
    "W/m2/sr/um": 1.0,
    "W/m2/sr/nm": 1000.0,
    "uW/cm2/sr/um": 0.01,
}
ASSUMED, HYSPEX = "uW/cm2/sr/nm", "W/m2/sr/nm"

# Limits on the apparent reflectance of a scene in its brightest window. Snow and cloud reach about 1.1, and
# the air alone gives more than 0.01 in the blue. A wrong unit is off by a factor of 10 or more.
BRIGHTEST, SUSPICIOUSLY_BRIGHT, DARKEST = 1.3, 0.85, 0.01
WINDOWS_NM = (450, 550, 670, 865, 1040, 1240, 1650)
# The least that all of the air scatters back at 450 nm: its Rayleigh thickness of 0.22, times 3/4, over 4.
RAYLEIGH_FLOOR, SCALE_HEIGHT = 0.04, 8400.0
DARKEST_LAND, BRIGHTEST_WATER = 0.05, 0.4
_IN_ORBIT = ("EnMAP", "EMIT", "PRISMA", "DESIS", "Hyperion")

UNIT_KEYS = ("radiance units", "radiance unit", "radiance data units", "data units", "data unit")
_OTHER_KEYS = ("units", "unit", "z plot titles", "description")


def stated(tags: Mapping[str, str]) -> tuple[str, float] | None:
    """The header's key for the unit, and the factor from stored values to mW m-2 sr-1 nm-1."""
    found = _stated(tags)
    return found and (found[0], found[1] * found[2])


def _stated(tags: Mapping[str, str]) -> tuple[str, float, float] | None:
    keys = (*UNIT_KEYS, *(key for key in tags if "unit" in key and "irrad" not in key), *_OTHER_KEYS)
    return next(((key, *unit) for key in keys if (unit := units.radiance(tags.get(key, "")))), None)


def scale_to_radiance(
    tile: xr.Dataset,
    image: Image,
    scaling: Scaling,
    wavelength: np.ndarray,
    sun_zenith: float,
    given: EnviParameters,
) -> tuple[xr.Dataset, Scaling]:
    """The scaling to mW m-2 sr-1 nm-1. A radiance that is implausible in its unit is refused."""
    apparent = _apparent_reflectance(image, scaling, wavelength, sun_zenith)
    brightest = np.fmax.reduce(apparent, axis=0)
    typical, high = np.percentile(brightest, [50, 90]).tolist() if brightest.size else (np.nan, np.nan)
    is_scaled = given.scale is not None or bool((scaling.gain != 1).any())
    count = 1.0  # in the unit, where its text has a factor
    if given.radiance_unit:
        unit = f"{given.radiance_unit}, as envi.radiance_unit says"
        factor = float(np.prod(units.radiance(given.radiance_unit) or ()))
    elif found := _stated(image.tags):
        count = 1.0 if is_scaled else found[2]
        unit, factor = f"the unit in the header's {found[0]!r}", found[1] * count
    else:
        name = HYSPEX if tile.attrs["sensor"] == "HySpex" and not typical * FACTORS[HYSPEX] > 2 else ASSUMED
        unit, factor = f"{name}, which was assumed since the header states no unit", FACTORS[name]
        for key in UNIT_KEYS:
            if image.tags.get(key, "").lower() not in ("", "unknown", "none", "radiance"):
                odd = f"The header's {key!r}, {image.tags[key][:40]!r}, is no known unit of radiance."
                tile = records.warn(tile, f"{odd} Set envi.radiance_unit.", code="radiance_unit_unknown")
    scaling = replace(scaling, gain=scaling.gain * factor, offset=scaling.offset * factor)
    if not brightest.size:
        text = f"Radiance is in {unit}; the cube has no pixels to check that on."
        return records.warn(tile, text, code="radiance_unit_unchecked", factor=factor), scaling
    remedy = _remedy(typical, factor, given.scale or (None if is_scaled else count))
    typical, high = typical * factor, high * factor
    if typical > BRIGHTEST or high < DARKEST:
        raise ProductError(
            f"{image.file} is implausible as radiance in {unit}: its apparent reflectance would be "
            f"{typical:.2g}. {remedy} If it holds reflectance, set envi.quantity=reflectance."
        )
    sentence = (
        f"The radiance of {image.file.name} is in {unit}. "
        f"That gives an apparent reflectance of {typical:.2f} in the brightest window."
    )
    values = {"factor": factor, "apparent_reflectance": round(typical, 4)}
    if doubt := _doubt(tile, apparent * factor, typical):
        return records.warn(
            tile, f"{sentence} {doubt} {remedy}", code="radiance_unit_doubtful", **values
        ), scaling
    return records.note(tile, sentence, code="radiance_unit", **values), scaling


def _remedy(typical: float, factor: float, scale: float | None) -> str:
    """The power of ten that makes the scene ordinary. `typical` is its brightness at a factor of 1."""
    now = np.floor(np.log10(SUSPICIOUSLY_BRIGHT / typical))
    fitting = 10.0 ** (now - 1 if np.isclose(10.0**now, factor) else now)
    names = [name for name, size in FACTORS.items() if np.isclose(size, fitting)]
    if names:
        setting = f"envi.radiance_unit={names[0]}"
    elif scale:
        setting = f"envi.scale={scale * fitting / factor:g} with envi.radiance_unit unchanged"
    else:
        setting = f"envi.radiance_unit='{fitting:g} * mW/m2/sr/nm'"
    return f"With {setting} it would be {typical * fitting:.2f}: set that, if the cube's maker confirms it."


def _doubt(tile: xr.Dataset, apparent: np.ndarray, typical: float) -> str | None:
    """Signs of a factor of ten that stay within the limits."""
    if typical > SUSPICIOUSLY_BRIGHT:
        return "Only snow and cloud are so bright."
    blue, green, _, infrared, *_ = np.ma.median(np.ma.masked_invalid(apparent), axis=1).filled(np.nan)
    if "sun_zenith" not in tile:
        return None
    if np.fmax(blue, green) > BRIGHTEST_WATER and infrared < 0.3 * np.fmax(blue, green):
        return "The spectrum is that of water, which is never so bright."
    if typical < DARKEST_LAND and infrared > 1.5 * blue:
        return "The spectrum is that of land, which is hardly ever so dark."
    altitude = tile.attrs.get("sensor_altitude", np.inf if tile.attrs["sensor"] in _IN_ORBIT else np.nan)
    heights = np.array([tile.attrs.get("mean_ground_elevation", 0.0), altitude])
    if blue < RAYLEIGH_FLOOR * -np.diff(np.exp(-heights / SCALE_HEIGHT))[0]:
        return "In the blue that is less than the air below the sensor scatters back."
    return None


def _apparent_reflectance(
    image: Image, scaling: Scaling, wavelength: np.ndarray, sun_zenith: float
) -> np.ndarray:
    """Of a sample (window, pixel) without its fill, at a factor of 1. NaN where no band is near a window."""
    bands = [int(np.abs(wavelength - centre).argmin()) for centre in WINDOWS_NM]
    near = np.abs(wavelength[bands] - WINDOWS_NM) < 40
    radiance = images.sample(image, scaling, bands)
    irradiance = solar.band_irradiance(wavelength[bands].clip(360, 2550), np.full(len(bands), 10.0))
    apparent = np.pi * radiance / (irradiance[:, None] * np.cos(np.radians(min(sun_zenith, 85))))
    apparent[~near & near.any()] = np.nan
    return apparent[:, (radiance > scaling.offset[bands, None]).any(axis=0) & (apparent > 0).any(axis=0)]
