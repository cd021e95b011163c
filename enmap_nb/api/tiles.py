"""A tile from arrays in memory."""

import re
from datetime import date, datetime
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from enmap_nb import records
from enmap_nb.api import bands as band_arguments
from enmap_nb.api.bands import Bands, numbers
from enmap_nb.errors import ParameterError
from enmap_nb.formats.envi import radiance_units
from enmap_nb.formats.raster.grids import band_coordinates
from enmap_nb.formats.text import parse_time
from enmap_nb.geometry import earth, sun
from enmap_nb.model import RADIANCE_UNITS
from enmap_nb.records import Finding
from enmap_nb.scene.grid import ELLIPSOID
from enmap_nb.scene.points import POINT
from enmap_nb.scene.viewing import ATTRIBUTES
from enmap_nb.sensors import Sensor

Time = str | date | np.datetime64
TOA_REFLECTANCE = "toa_reflectance"
SUN_TOLERANCE = 5.0  # degree between the given sun and that of the time and place
_DIMS = {1: (), 2: (POINT,), 3: ("line", "column")}
_LIMITS = {
    "longitude": (-180, 360, "degrees east"),
    "latitude": (-90, 90, "degrees north"),
    "elevation": (-450, 9000, "metres above sea level"),
    "sun_zenith": (0, 90, "degrees"),
    "sun_azimuth": (-360, 360, "degrees clockwise from north"),
    "view_zenith": (0, 85, "degrees"),
    "view_azimuth": (-360, 360, "degrees clockwise from north"),
}
_PLACE = {
    "longitude": {"long_name": "longitude", "units": "degrees_east"},
    "latitude": {"long_name": "latitude", "units": "degrees_north"},
}


def make_tile(
    values: ArrayLike,
    *,
    unit: str,
    time: Time,
    longitude: ArrayLike,
    latitude: ArrayLike,
    wavelength: ArrayLike | None = None,
    fwhm: ArrayLike | None = None,
    sensor: str | Sensor | None = None,
    elevation: ArrayLike = 0,
    sun_zenith: ArrayLike | None = None,
    sun_azimuth: ArrayLike | None = None,
    view_zenith: ArrayLike = 0,
    view_azimuth: ArrayLike = 0,
    sensor_altitude: float | None = None,
    pixel_size: float | None = None,
) -> xr.Dataset:
    """A tile of radiance from an array, for `correct_atmosphere`. Its bands are sorted by wavelength.

    values : (band,), (band, point) or (band, line, column); NaN where there is no data
    unit : of spectral radiance, such as "uW/cm2/sr/nm", or "toa_reflectance" for π·L·d²/(E·cos(sun zenith))
    time : UTC, unless it states its zone. A date alone will do if the sun's angles are given.
    longitude, latitude : [degree]. These, the elevation and the angles are numbers, or one for each pixel.
    wavelength, fwhm : centres and widths of Gaussian bands [nm or µm]
    sensor : a name such as "EnMAP" or "S2A". Without `wavelength`, the values are all its bands, rising.
    elevation : of the ground [m above sea level]
    sun_zenith, sun_azimuth : [degree]; by default from the time and place
    view_zenith, view_azimuth : [degree]; azimuths run clockwise from north, from the ground to the sensor
    sensor_altitude : [m above sea level], for an aircraft; by default above the atmosphere
    pixel_size : [m], of an image with north up whose middle lies at one longitude and latitude. Spectra with
        neither this nor a grid of longitudes and latitudes are independent points, seen at the same time.
    """
    cube = _cube(values)
    bands = band_arguments.described(wavelength, fwhm, sensor, len(cube))
    shape, dims = cube.shape[1:], _DIMS[cube.ndim]
    given = {
        "longitude": longitude,
        "latitude": latitude,
        "elevation": elevation,
        "sun_zenith": sun_zenith,
        "sun_azimuth": sun_azimuth,
        "view_zenith": view_zenith,
        "view_azimuth": view_azimuth,
    }
    layers = {
        name: _layer(name, value, shape)
        for name, value in given.items()
        if value is not None or not name.startswith("sun")
    }
    layers["longitude"] = np.where(layers["longitude"] > 180, layers["longitude"] - 360, layers["longitude"])
    moment, has_clock = _time(time)
    of_sun = _add_sun(layers, moment, has_clock)
    if pixel_size is not None:
        layers |= _grid(layers, shape, pixel_size)

    white = bands.solar_irradiance().reshape(-1, *(1,) * len(shape)) / (np.pi * sun.distance(moment) ** 2)
    cos_sun = np.cos(np.radians(layers["sun_zenith"]))
    if str(unit).strip().casefold() == TOA_REFLECTANCE:
        radiance = cube * white.astype("f4") * cos_sun.astype("f4")
    else:
        radiance = cube * np.float32(_factor(unit))
    of_unit = _check_brightness(radiance, white, cos_sun, bands, unit)

    order = np.argsort(bands.wavelength, kind="stable")
    variables: dict[str, Any] = {
        "radiance": (("band", *dims), radiance[order], {"long_name": "radiance", "units": RADIANCE_UNITS})
    }
    for name, layer in layers.items():
        layer = np.broadcast_to(layer % 360 if name.endswith("azimuth") else layer, shape)
        variables[name] = (
            dims,
            layer.astype("f8" if name in _PLACE else "f4"),
            (ATTRIBUTES | _PLACE)[name].copy(),
        )
    coords: dict[str, Any] = band_coordinates(
        bands.wavelength[order], bands.fwhm[order], bands.detector[order]
    )
    attrs = {
        "level": "L1C",
        "datatake": "scene",
        "tile": 1,
        "producer": "other",
        "sensor": bands.sensor.name,
        "start_time": f"{moment.astype('datetime64[us]')}Z",
        "mean_ground_elevation": float(np.nanmean(layers["elevation"])),
        **_altitude(sensor_altitude, bands.sensor, layers["elevation"]),
        **records.finding_attrs([*bands.findings, *of_sun, *of_unit]),
    }
    return xr.Dataset(variables, coords | {dim: np.arange(size) for dim, size in zip(dims, shape)}, attrs)


def _cube(values: ArrayLike) -> np.ndarray:
    if isinstance(values, xr.DataArray) and "band" in values.dims:
        values = values.transpose("band", ...)
    try:
        cube: np.ndarray = np.ma.filled(np.ma.asarray(values, "f4"), np.nan)
    except (TypeError, ValueError):
        raise ParameterError(f"values must be an array of numbers, not {type(values).__name__}.") from None
    if cube.ndim not in _DIMS or not cube.size:
        raise ParameterError(
            f"values has the shape {cube.shape}. Give (band,), (band, point) or (band, line, column)."
        )
    if not np.isfinite(cube).any():
        raise ParameterError("values holds no finite number. Check how it was read.")
    return np.where(np.isfinite(cube), cube, np.float32(np.nan))


def _layer(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    layer, (low, high, unit) = numbers(name, value), _LIMITS[name]
    if layer.size == 1:
        layer = layer.reshape(())
    elif layer.ndim != len(shape) or any(own not in (1, size) for own, size in zip(layer.shape, shape)):
        raise ParameterError(
            f"{name} has the shape {layer.shape}, and the pixels have {shape}. "
            "Give one value, or one for each."
        )
    known = layer[np.isfinite(layer)]
    if not known.size or known.min() < low or known.max() > high:
        found = (
            f"reaches {known.min() if known.min() < low else known.max():g}" if known.size else "is unknown"
        )
        raise ParameterError(f"{name} {found}. Give {unit}, from {low} to {high}.")
    return layer


def _time(time: Time) -> tuple[np.datetime64, bool]:
    """UTC, and whether the hour is known. A date alone stands for its noon."""
    try:
        if not isinstance(time, str | date | np.datetime64):
            raise ValueError
        text = time.isoformat() if isinstance(time, date) else str(time)
        has_clock = isinstance(time, datetime) or bool(re.search(r"\d[Tt]\d|\d:\d", text))
        moment = parse_time(re.sub(r"(\.\d{6})\d+", r"\1", text))
    except ValueError:
        raise ParameterError(
            f"time = {time!r:.60} is not one moment. Write it as '2024-06-01T10:30:00Z'."
        ) from None
    return moment if has_clock else moment + np.timedelta64(12, "h"), has_clock


def _add_sun(layers: dict[str, np.ndarray], moment: np.datetime64, has_clock: bool) -> list[Finding]:
    """Complete the sun's angles from the time and place, and compare the given ones with those."""
    if not has_clock:
        is_nadir = not np.nanmax(layers["view_zenith"])
        if "sun_zenith" not in layers or not ("sun_azimuth" in layers or is_nadir):
            raise ParameterError(
                "time is a date alone. Add the hour in UTC, or give sun_zenith and sun_azimuth."
            )
        layers.setdefault("sun_azimuth", np.array(np.where(np.nanmean(layers["latitude"]) > 0, 180.0, 0.0)))
        return []
    zenith, azimuth = map(np.asarray, sun.position(moment, layers["longitude"], layers["latitude"]))
    if "sun_zenith" not in layers and np.nanmin(zenith) >= 90:
        raise ParameterError(
            f"At {moment.astype('datetime64[m]')} UTC the sun is below the horizon there. "
            "Check that time is UTC, that west is negative, and that longitude and latitude are not swapped."
        )
    given = earth.direction_of(
        layers.setdefault("sun_zenith", zenith), layers.setdefault("sun_azimuth", azimuth)
    )
    cosine = sum(a * b for a, b in zip(given, earth.direction_of(zenith, azimuth)))
    apart = float(np.nanmedian(np.degrees(np.arccos(np.clip(cosine, -1, 1)))))
    text = (
        f"The given sun is {apart:.0f}° from where it stood at that time and place, and was used. "
        "Check that the angles are a zenith and an azimuth in degrees, and that the time is UTC."
    )
    return [Finding("sun_mismatch", "warning", text, {"degrees": apart})] if apart > SUN_TOLERANCE else []


def _grid(layers: dict[str, np.ndarray], shape: tuple[int, ...], pixel_size: float) -> dict[str, np.ndarray]:
    """Each pixel's place, which is what carries the pixel size through any crop."""
    size = numbers("pixel_size", pixel_size)
    if size.ndim or not 0.01 <= size <= 1e5:
        raise ParameterError(f"pixel_size = {pixel_size!r:.60}: give one length in metres.")
    lon, lat = layers["longitude"], layers["latitude"]
    if len(shape) < 2 or np.ptp(lon) or np.ptp(lat):
        return {}
    south, east = np.meshgrid(
        *((np.arange(count) - (count - 1) / 2) * size for count in shape), indexing="ij"
    )
    lon, lat = np.full(shape, lon.flat[0]), np.full(shape, lat.flat[0])
    lon, lat, _ = ELLIPSOID.fwd(lon, lat, np.degrees(np.arctan2(east, -south)), np.hypot(east, south))
    return {"longitude": lon, "latitude": lat}


def _factor(unit: str) -> float:
    if (found := radiance_units.stated({"units": str(unit)})) is None:
        raise ParameterError(
            f"unit = {unit!r:.60} is no unit of spectral radiance. "
            f"Give one like {', '.join(radiance_units.FACTORS)}, or {TOA_REFLECTANCE}."
        )
    return found[1]


def _check_brightness(
    radiance: np.ndarray, white: np.ndarray, cos_sun: np.ndarray, bands: Bands, unit: str
) -> list[Finding]:
    """A wrong unit is off by a factor of ten or more, which sunlight cannot explain."""
    windows = np.unique([np.abs(bands.wavelength - centre).argmin() for centre in radiance_units.WINDOWS_NM])
    brightest = np.atleast_1d(np.fmax.reduce(radiance[windows] / white[windows], axis=0) / cos_sun)
    brightest = brightest[np.isfinite(brightest) & (brightest != 0)]
    typical, high = np.percentile(brightest, [50, 90]).tolist() if brightest.size else (0.0, 0.0)
    text = f"In {unit}, the values have an apparent reflectance of {typical:.2g} in their brightest window."
    # Only the visible has a floor, which is the air's own light.
    if typical > radiance_units.BRIGHTEST or (high < radiance_units.DARKEST and bands.wavelength.min() < 600):
        raise ParameterError(f"{text} Sunlight cannot give that. Check unit, and any factor of the values.")
    if typical > radiance_units.SUSPICIOUSLY_BRIGHT:
        return [Finding("unit_doubtful", "warning", f"{text} Unless this is snow or cloud, check unit.")]
    return []


def _altitude(given: float | None, sensor: Sensor, elevation: np.ndarray) -> dict[str, float]:
    if given is None and sensor.airborne:
        raise ParameterError(
            f"{sensor.name} flies inside the atmosphere. Give sensor_altitude in m above sea level."
        )
    if given is None:
        return {} if sensor.altitude is None else {"sensor_altitude": sensor.altitude}
    altitude = numbers("sensor_altitude", given)
    if altitude.ndim or not altitude > np.nanmax(elevation):
        raise ParameterError(
            f"sensor_altitude = {given!r:.60} is not above the ground, at {np.nanmax(elevation):.0f} m. "
            "Give one height in metres above sea level."
        )
    return {"sensor_altitude": float(altitude)}
