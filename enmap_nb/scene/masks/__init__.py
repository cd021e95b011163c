"""Masks of land, water, cloud, cloud shadow, haze, cirrus and snow, from radiance in any geometry."""

from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.atmosphere import profile, responses, solar
from enmap_nb.atmosphere.conditions import STANDARD_PRESSURE
from enmap_nb.geometry import sun
from enmap_nb.geometry.rpc import Rpc
from enmap_nb.geometry.timescales import as_utc
from enmap_nb.model import (
    BACKGROUND,
    FLAG_MEANINGS,
    LAND,
    UNCLASSIFIED,
    WATER,
    flag_attrs,
    good_bands,
    grid_dims,
)
from enmap_nb.records import warn
from enmap_nb.scene.grid import grid_shape, ground_axes, pixel_size, toward, typical
from enmap_nb.scene.masks import cirrus, clouds, spectral_tests, strips
from enmap_nb.sensors import sensor_of

FLAGS = ("classes", "cloud", "cloud_shadow", "haze", "cirrus", "snow")
PROBABILITIES = ("cloud_probability", "water_probability", "snow_probability")
SIGNALS = {"cirrus_signal": "cirrus at 1380 nm", "ground_signal": "ground at 1380 nm"}
# The bits of the layer `mask_limits`.
LIMITS = {"without_swir": 1, "without_vnir": 2, "undecided": 4, "cirrus_unseen": 8}
EVIDENCE = (*PROBABILITIES, *SIGNALS, "mask_limits")
NOT_MADE = "masks_not_made"


@dataclass(frozen=True)
class _View:
    """What the tests need to know besides the pixels. Points have their own angles, and no `pixel` [m]."""

    names: list[str]
    gain: np.ndarray  # radiance to reflectance
    rayleigh: np.ndarray
    air_mass: np.ndarray
    shifts: list[tuple[int, int]]  # brings each band onto the VNIR grid
    pixel: float | None
    shadow_drift: np.ndarray | None
    absorption: cirrus.Absorption | None


def classify(tile: xr.Dataset, *, evidence: bool = False) -> xr.Dataset:
    """Add DLR's quality layers, lazily. `evidence` adds `PROBABILITIES` [%], `SIGNALS` [1] and `mask_limits`.

    Needs the sun's angles as layers or corner values. Without bands from the blue to the near infrared, or
    from 1050 to 2140 nm, all pixels are unclassified and a warning says so. In L1B the layers lie on the VNIR
    grid. Spectra without a pixel size are tested one by one, each under its own sun.
    """
    chosen = bands_used(tile)
    if not any(chosen.keys() >= set(names) for names in (spectral_tests.NEEDED, strips.SWIR_NEEDED)):
        reason = (
            "No masks of cloud, snow or water were made: they need bands near 480, 555, 660 and 865 nm, or "
            "near 1050, 1245, 1640 and 2140 nm."
        )
        tile = warn(tile, reason, code=NOT_MADE)
    chosen = chosen or {"any": int(good_bands(tile).argmax())}
    picked = tile.isel(band=list(chosen.values()))
    view = _view(picked, list(chosen))
    radiance = picked["radiance"].transpose("band", *grid_dims(tile)).data
    # Optimised on its own, this part of the graph would be computed again beside the cube's.
    radiance = da.asarray(radiance).rechunk(-1).to_delayed(optimize_graph=False).item()
    elevation = tile.attrs.get("mean_ground_elevation", 0.0)
    if "elevation" in tile and view.absorption is not None:
        elevation = tile["elevation"].transpose(*grid_dims(tile)).data
    found = dask.delayed(_layers, pure=True)(radiance, elevation, view)

    def layer(name: str, attrs: dict[str, object], dtype: str = "u1") -> tuple:
        return grid_dims(tile), da.from_delayed(found[name], grid_shape(tile), dtype), attrs

    layers = {name: layer(name, flag_attrs(name.replace("_", " "), FLAG_MEANINGS[name])) for name in FLAGS}
    if evidence:
        for name in PROBABILITIES:
            layers[name] = layer(name, {"long_name": name.replace("_", " "), "units": "%"})
        for name, long_name in SIGNALS.items():
            layers[name] = layer(name, {"long_name": long_name, "units": "1"}, "f4")
        bits = {"flag_masks": np.array(list(LIMITS.values()), "u1"), "flag_meanings": " ".join(LIMITS)}
        layers["mask_limits"] = layer("mask_limits", {"long_name": "limits of the masks", **bits})
    return tile.assign(layers)


def bands_used(tile: xr.Dataset) -> dict[str, int]:
    """The positions of those of `spectral_tests.BANDS` that the tile has.

    Where two detectors overlap the first is taken, so that a pixel which only it sees has these bands.
    """
    wavelength, sensor = tile["wavelength"].values, sensor_of(tile)
    good = good_bands(tile) & ~sensor.is_bad(wavelength)
    detector = sensor.detector_index(tile) if "detector" in tile.variables else 0
    chosen = {}
    for name, (centre, reach) in spectral_tests.BANDS.items():
        apart = np.abs(wavelength - centre)
        if (near := good & (apart <= reach)).any():
            chosen[name] = int(np.where(near, apart + reach * detector * (centre < 1000), np.inf).argmin())
    return chosen


def sun_distance(tile: xr.Dataset) -> float:
    """The distance to the sun [au]: as the input states it, else from the date, else 1."""
    if "sun_distance" in tile.attrs:
        return float(tile.attrs["sun_distance"])
    start = tile.attrs.get("start_time")
    return float(sun.distance(as_utc(start))) if start else 1.0


def _view(tile: xr.Dataset, names: list[str]) -> _View:
    axes = ground_axes(tile)

    def value(name: str, default: float) -> np.ndarray:
        usual = typical(tile, name, default)
        if axes is None and name in tile:
            return np.nan_to_num(tile[name].transpose(*grid_dims(tile)).values, nan=usual)
        return np.full((1, 1), usual)

    sun_zenith, view_zenith = np.radians(value("sun_zenith", np.nan)), np.radians(value("view_zenith", 0.0))
    sun_azimuth, view_azimuth = value("sun_azimuth", 0.0), value("view_azimuth", 0.0)
    mu_sun, mu_view = np.maximum(np.cos(sun_zenith), 0.02), np.cos(view_zenith)
    wavelength, fwhm = tile["wavelength"].values, tile["fwhm"].values
    irradiance = solar.band_irradiance(wavelength, fwhm)[:, None, None] / sun_distance(tile) ** 2

    # Single scattering by the air below the sensor, with Hansen and Travis's (1974) leading term.
    ground = value("elevation", tile.attrs.get("mean_ground_elevation", 0.0))
    sensor = min(tile.attrs.get("sensor_altitude") or np.inf, 40_000.0)
    air = (profile.pressure(ground) - profile.pressure(sensor)) / STANDARD_PRESSURE
    across = np.sin(sun_zenith) * np.sin(view_zenith) * np.cos(np.radians(sun_azimuth - view_azimuth))
    scattered = 0.75 * (1 + (mu_sun * mu_view + across) ** 2) * air / (4 * mu_sun * mu_view)
    depth = 0.0089 * (wavelength[:, None, None] / 1000) ** -4.05

    drift = None
    if axes is not None:
        to_sun, to_sensor = toward(sun_azimuth.item()), toward(view_azimuth.item())
        drift = np.linalg.solve(axes, (np.tan(view_zenith) * to_sensor - np.tan(sun_zenith) * to_sun).ravel())
    measured = sensor_of(tile).responses_at(wavelength)
    weights = responses.tabulated(*measured) if measured else responses.gaussian(wavelength, fwhm)
    return _View(
        names,
        gain=(np.pi / (irradiance * mu_sun)).astype("f4"),
        rayleigh=depth.astype("f4") * scattered.astype("f4"),
        air_mass=(1 / mu_sun + 1 / mu_view).astype("f4"),
        shifts=_detector_shifts(tile),
        pixel=None if axes is None else pixel_size(axes),
        shadow_drift=drift,
        absorption=cirrus.Absorption.of(
            dict(zip(names, wavelength)), dict(zip(names, weights)), float(np.median(ground))
        ),
    )


def _detector_shifts(tile: xr.Dataset) -> list[tuple[int, int]]:
    """In L1B the SWIR detector sees the ground some 20 lines apart from the VNIR."""
    if tile.attrs.get("level") not in ("L0", "L1B") or "rpc" not in tile:
        return [(0, 0)] * tile.sizes["band"]
    models = [Rpc(vector) for vector in tile["rpc"].values]
    height = tile.attrs.get("mean_ground_elevation", 0.0)
    centre = np.array(grid_shape(tile)) / 2
    lon, lat = models[0].to_ground(centre[0], centre[1], height)
    shifts = [np.rint(centre - np.ravel(model.to_image(lon, lat, height))) for model in models]
    return [(int(rows), int(columns)) for rows, columns in shifts]


def _reflectance(radiance: np.ndarray, view: _View) -> spectral_tests.Bands:
    """Apparent reflectance less Rayleigh scattering, on the VNIR grid. `NEEDED` bands that lack are NaN."""
    bands = dict.fromkeys(spectral_tests.NEEDED, np.broadcast_to(np.float32(np.nan), radiance.shape[1:]))
    for name, image, gain, rayleigh, shift in zip(
        view.names, radiance.astype("f4", copy=False), view.gain, view.rayleigh, view.shifts
    ):
        aligned = ndimage.shift(image, shift, order=0, cval=np.nan) if any(shift) else image
        bands[name] = (aligned * gain - rayleigh) / (1 - rayleigh) ** 2
    return bands


def _layers(radiance: np.ndarray, elevation: np.ndarray | float, view: _View) -> dict[str, np.ndarray]:
    bands, shape = _reflectance(radiance, view), radiance.shape[1:]
    nothing = np.broadcast_to(np.float32(np.nan), shape)
    seen = np.isfinite(radiance[np.equal(view.shifts, 0).all(axis=1)]).any(axis=0)
    has_vnir = np.isfinite(sum(bands[name] for name in spectral_tests.NEEDED))
    has_swir = np.isfinite(bands.get("swir1", nothing))
    swir_only = seen & ~has_vnir & np.isfinite(sum(bands.get(name, nothing) for name in strips.SWIR_NEEDED))

    snow = spectral_tests.snow_probability(bands)
    water = np.minimum(spectral_tests.water_probability(bands), 1 - snow)
    thick = np.minimum(spectral_tests.thick_cloud_probability(bands), 1 - snow)
    high = cirrus.Cirrus(np.zeros(shape, "f4"), np.zeros(shape, "f4"), np.ones(shape, bool))
    if view.absorption is not None:
        clear = None if view.pixel is None else np.isfinite(bands["cirrus"]) & ~(has_vnir & (thick > 0.5))
        heights = np.broadcast_to(np.nan_to_num(np.asarray(elevation, "f4")), shape)
        high = cirrus.detect(bands, view.absorption, heights, view.air_mass, clear)
    either = np.fmax(thick, np.minimum(spectral_tests.high_cloud_probability(bands, high.signal), 1 - snow))

    vnir_only = has_vnir & ~has_swir & bool(bands.keys() & {"swir1", "ice"})
    whole = has_vnir & has_swir & (view.pixel is not None)
    scores = {strips.WATER: water, strips.SNOW: snow, strips.CLOUD: either}
    (water, snow, either), undecided = strips.revised(scores, bands, high.signal, vnir_only, swir_only, whole)
    known = (has_vnir | swir_only) & ~undecided

    is_cloud, shadow = known & (either > 0.5), np.zeros(shape, bool)
    if view.pixel is not None and view.shadow_drift is not None:
        ground = has_vnir & (water <= 0.5) & (bands["nir"] > 0.1)
        is_cloud = clouds.with_fringes(clouds.without_roofs(is_cloud, bands, ground, view.pixel), bands)
        maybe_land = has_vnir & known & ~is_cloud & (water <= spectral_tests.DOUBTFUL)
        shadow = clouds.shadows(is_cloud, bands["nir"], maybe_land, view.shadow_drift)
    cloud = np.where(is_cloud, np.clip(either, 0.51, 1), np.minimum(either, 0.49))
    water = np.where(shadow | is_cloud, 0.5 * water, water)
    is_water = known & (water > 0.5)
    is_land = known & ~is_cloud & ~is_water
    is_snow = is_land & (snow > 0.5)
    grade = sum((high.signal > limit).astype("u1") for limit in spectral_tests.CIRRUS_GRADES)
    haze = np.zeros(shape, bool)
    if view.pixel is not None:
        haze = clouds.haze(bands, is_land & ~is_snow & ~shadow & (grade == 0), view.pixel)
    limits = (~has_swir, ~has_vnir, ~known & ~is_cloud, high.hidden | np.isnan(bands.get("cirrus", nothing)))
    layers = {
        "classes": np.select([~seen, is_water, is_land], [BACKGROUND, WATER, LAND], UNCLASSIFIED),
        "cloud": is_cloud,
        "cloud_shadow": shadow,
        "haze": has_vnir & ~is_cloud & haze,
        "cirrus": seen * grade,
        "snow": is_snow,
        "mask_limits": seen * sum(np.uint8(bit) * where for bit, where in zip(LIMITS.values(), limits)),
    }
    for name, probability in zip(PROBABILITIES, (cloud, water, snow)):
        layers[name] = np.where(has_vnir | swir_only, np.rint(100 * np.nan_to_num(probability)), 0)
    return {name: layer.astype("u1") for name, layer in layers.items()} | dict(zip(SIGNALS, high))
