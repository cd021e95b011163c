"""Masks of land, water, cloud, cloud shadow, haze, cirrus and snow, from radiance in any geometry."""

from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.atmosphere import profile, solar
from enmap_nb.atmosphere.conditions import STANDARD_PRESSURE
from enmap_nb.errors import ProductError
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
    good_band_index,
    grid_dims,
)
from enmap_nb.scene.grid import grid_shape, ground_axes, pixel_size, toward, typical
from enmap_nb.scene.masks import clouds, spectral_tests

FLAGS = ("classes", "cloud", "cloud_shadow", "haze", "cirrus", "snow")
PROBABILITIES = ("cloud_probability", "water_probability", "snow_probability")
NOMINAL_PIXEL = 30.0  # m, for grids that do not give theirs


@dataclass(frozen=True)
class _View:
    """What the tests need to know besides the pixels."""

    names: list[str]
    gain: np.ndarray  # radiance to reflectance
    rayleigh: np.ndarray
    shifts: list[tuple[int, int]]  # brings each band onto the VNIR grid
    pixel: float
    shadow_drift: np.ndarray | None


def classify(tile: xr.Dataset, *, evidence: bool = False) -> xr.Dataset:
    """Add DLR's quality layers, lazily. `evidence` adds `PROBABILITIES` [%] and `cirrus_signal` [1].

    Needs radiance from the blue to the near infrared, and the sun's angles as layers or corner values.
    In L1B the layers lie on the VNIR grid.
    """
    chosen = {}
    for name, (wavelength, reach) in spectral_tests.BANDS.items():
        index = good_band_index(tile, wavelength)
        if abs(tile["wavelength"].values[index] - wavelength) <= reach:
            chosen[name] = index
    if missing := [spectral_tests.BANDS[name][0] for name in spectral_tests.NEEDED if name not in chosen]:
        raise ProductError(
            f"{tile.attrs.get('source', 'The cube')} has no band near {missing[0]} nm;"
            " the masks need 480 to 865 nm. Give the cube with all its bands."
        )
    picked = tile.isel(band=list(chosen.values()))
    radiance = picked["radiance"].transpose("band", *grid_dims(tile)).data
    # Optimised on its own, this part of the graph would be computed again beside the cube's.
    radiance = da.asarray(radiance).rechunk(-1).to_delayed(optimize_graph=False).item()
    found = dask.delayed(_layers, pure=True)(radiance, _view(picked, list(chosen)))

    def layer(name: str, attrs: dict[str, object], dtype: str = "u1") -> tuple:
        return grid_dims(tile), da.from_delayed(found[name], grid_shape(tile), dtype), attrs

    layers = {name: layer(name, flag_attrs(name.replace("_", " "), FLAG_MEANINGS[name])) for name in FLAGS}
    if evidence:
        for name in PROBABILITIES:
            layers[name] = layer(name, {"long_name": name.replace("_", " "), "units": "%"})
        layers["cirrus_signal"] = layer(
            "cirrus_signal", {"long_name": "cirrus at 1380 nm", "units": "1"}, "f4"
        )
    return tile.assign(layers)


def sun_distance(tile: xr.Dataset) -> float:
    """The distance to the sun [au]: as the input states it, else from the date, else 1."""
    if "sun_distance" in tile.attrs:
        return float(tile.attrs["sun_distance"])
    start = tile.attrs.get("start_time")
    return float(sun.distance(as_utc(start))) if start else 1.0


def _view(tile: xr.Dataset, names: list[str]) -> _View:
    sun_zenith, view_zenith = np.radians([typical(tile, "sun_zenith"), typical(tile, "view_zenith", 0.0)])
    to_sun, to_sensor = toward(typical(tile, "sun_azimuth", 0.0)), toward(typical(tile, "view_azimuth", 0.0))
    mu_sun, mu_view = max(np.cos(sun_zenith), 0.02), np.cos(view_zenith)
    wavelength = tile["wavelength"].values
    irradiance = solar.band_irradiance(wavelength, tile["fwhm"].values) / sun_distance(tile) ** 2

    # Single scattering by the air below the sensor, with Hansen and Travis's (1974) leading term.
    ground = typical(tile, "elevation", tile.attrs.get("mean_ground_elevation", 0.0))
    sensor = min(tile.attrs.get("sensor_altitude") or np.inf, 40_000.0)
    depth = (
        0.0089
        * (wavelength / 1000) ** -4.05
        * (profile.pressure(ground) - profile.pressure(sensor))
        / STANDARD_PRESSURE
    )
    backward = mu_sun * mu_view + np.sin(sun_zenith) * np.sin(view_zenith) * (to_sun @ to_sensor)
    rayleigh = 0.75 * (1 + backward**2) * depth / (4 * mu_sun * mu_view)

    axes = ground_axes(tile)
    drift = np.tan(view_zenith) * to_sensor - np.tan(sun_zenith) * to_sun
    return _View(
        names,
        gain=(np.pi / (irradiance * mu_sun)).astype("f4"),
        rayleigh=rayleigh.astype("f4"),
        shifts=_detector_shifts(tile),
        pixel=NOMINAL_PIXEL if axes is None else pixel_size(axes),
        shadow_drift=None if axes is None else np.linalg.solve(axes, drift),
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


def _layers(radiance: np.ndarray, view: _View) -> dict[str, np.ndarray]:
    bands = {}
    radiance = radiance.astype("f4", copy=False)
    for name, image, gain, rayleigh, shift in zip(
        view.names, radiance, view.gain, view.rayleigh, view.shifts
    ):
        if name in spectral_tests.NEEDED or np.isfinite(image).any():
            aligned = ndimage.shift(image, shift, order=0, cval=np.nan) if any(shift) else image
            bands[name] = (aligned * gain - rayleigh) / (1 - rayleigh) ** 2
    seen = np.isfinite(radiance[np.equal(view.shifts, 0).all(axis=1)]).any(axis=0)
    known = np.isfinite(sum(bands[name] for name in spectral_tests.NEEDED))

    cirrus = spectral_tests.cirrus_reflectance(bands)
    snow = spectral_tests.snow_probability(bands)
    water = np.minimum(spectral_tests.water_probability(bands), 1 - snow)
    thick = np.minimum(spectral_tests.thick_cloud_probability(bands), 1 - snow)
    high = np.minimum(spectral_tests.high_cloud_probability(bands, cirrus), 1 - snow)

    either = np.fmax(thick, high)
    ground = known & (water <= 0.5) & (bands["nir"] > 0.1)
    is_cloud = clouds.without_roofs(known & (either > 0.5), bands, ground, view.pixel)
    is_cloud = clouds.with_fringes(is_cloud, bands)
    cloud = np.where(is_cloud, np.clip(either, 0.51, 1), np.minimum(either, 0.49))
    shadow = np.zeros_like(known)
    if view.shadow_drift is not None:
        maybe_land = known & ~is_cloud & (water <= spectral_tests.DOUBTFUL)
        shadow = clouds.shadows(is_cloud, bands["nir"], maybe_land, view.shadow_drift)
    water = np.where(shadow | is_cloud, 0.5 * water, water)
    is_water = known & (water > 0.5)
    is_land = known & ~is_cloud & ~is_water
    is_snow = is_land & (snow > 0.5)
    grade = sum((cirrus > limit).astype("u1") for limit in spectral_tests.CIRRUS_GRADES)
    layers = {
        "classes": np.select([~seen, is_water, is_land], [BACKGROUND, WATER, LAND], UNCLASSIFIED),
        "cloud": is_cloud,
        "cloud_shadow": shadow,
        "haze": known
        & ~is_cloud
        & clouds.haze(bands, is_land & ~is_snow & ~shadow & (grade == 0), view.pixel),
        "cirrus": known * grade,
        "snow": is_snow,
    }
    for name, probability in zip(PROBABILITIES, (cloud, water, snow)):
        layers[name] = np.where(known, np.rint(100 * np.nan_to_num(probability)), 0)
    return {name: layer.astype("u1") for name, layer in layers.items()} | {"cirrus_signal": cirrus}
