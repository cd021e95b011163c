"""Rugged terrain: the light that each pixel gets, from a DEM or from the slopes of an `obs` file."""

import numpy as np
import xarray as xr

from enmap_nb.l2a import layers, regression, runs, sky
from enmap_nb.l2a.runs import Run
from enmap_nb.model import good_band_index, note, warn
from enmap_nb.scene import relief
from enmap_nb.scene.grid import grid_shape, ground_axes, typical

FEWEST_PIXELS = 8  # a side; fewer are a list of targets rather than a landscape
STEEPEST_SLOPE = 80.0  # degree
WELL_LIT = 0.7  # of the direct sun on flat ground
WEAKEST_RESPONSE = 0.5
RESPONSE_BLOCK = 2000.0  # m


def illuminate(run: Run, *, enabled: bool, prefer_dem: bool) -> list[xr.Dataset]:
    """Add `cos_incidence`, `sky_view` and `illumination`: direct sun relative to flat ground, 0 in shadow.

    Slopes come from `elevation`, or from a tile's own `slope` and `aspect` unless `prefer_dem`.
    """
    if not enabled:
        return list(run)
    return [_illuminate(run, position, prefer_dem) for position in range(len(run))]


def limit(run: Run) -> list[xr.Dataset]:
    """Keep the correction from overshooting, and record the `terrain_response` that was used.

    Real slopes are not Lambertian and no DEM is exact, so radiance follows the illumination less than in
    proportion. As in the C correction (Teillet et al. 1982) the share that shows is measured in the scene,
    but it is lowered from 1 only as far as the evidence demands. A pixel in grazing light or shadow is
    also taken to be lit if it would otherwise be brighter than all the well-lit ground.
    """
    rugged = [tile for tile in run if "illumination" in tile]
    if not rugged:
        return list(run)
    evidence = [_evidence(tile) for tile in rugged]
    measured = regression.slope(np.hstack([moments for moments, _ in evidence]))
    response = float(np.clip(measured.value + 2 * measured.sigma, WEAKEST_RESPONSE, 1))
    brightest = max(bright for _, bright in evidence)
    return [_limited(tile, response, brightest) if "illumination" in tile else tile for tile in run]


def _illuminate(run: Run, position: int, prefer_dem: bool) -> xr.Dataset:
    tile = run[position]
    if "slope" in tile and "aspect" in tile and not prefer_dem:
        slope, aspect = tile["slope"].values, tile["aspect"].values
        sound = (slope >= 0) & (slope < STEEPEST_SLOPE) & (np.abs(aspect) <= 360)
        if sound[layers.seen(tile)].mean() > 0.8:
            return _from_slopes(tile, np.where(sound, slope, 0), np.where(sound, aspect, 0))
        tile = warn(tile, "The slope and aspect of the obs file are not plausible, and were not used.")
    axes, elevation = ground_axes(tile), tile["elevation"].values
    if (
        axes is None
        or min(grid_shape(tile)) < FEWEST_PIXELS
        or np.nanmax(elevation) - np.nanmin(elevation) < 0.5
    ):
        return note(tile, "No slopes are known, so the ground is taken as flat.")

    margin = min(int(relief.HORIZON_REACH / tile.attrs["pixel_size"]), 300) + 3
    around = _elevation_around(run, position, margin)
    rim = slice(margin - 1, 1 - margin)
    east, north = (rise[1:-1, 1:-1] for rise in relief.gradient(around[rim, rim], axes))
    sun_horizon = relief.horizon(around, margin, axes, typical(tile, "sun_azimuth"), growth=1.04)
    sunlit = sun_horizon * np.tan(np.radians(tile["sun_zenith"].values)) < 1
    return _with_light(tile, east, north, sunlit, relief.sky_view(around, margin, axes, east, north))


def _from_slopes(tile: xr.Dataset, slope: np.ndarray, aspect: np.ndarray) -> xr.Dataset:
    if not slope.any():
        return tile
    slope, aspect = np.radians(slope), np.radians(aspect)
    east, north = -np.tan(slope) * np.sin(aspect), -np.tan(slope) * np.cos(aspect)
    tile = note(tile, "Slope and aspect are those of the obs file, which gives no cast shadows.")
    return _with_light(tile, east, north, np.True_, (1 + np.cos(slope)) / 2)


def _with_light(
    tile: xr.Dataset, east: np.ndarray, north: np.ndarray, sunlit: np.ndarray | np.bool_, sky_view: np.ndarray
) -> xr.Dataset:
    zenith = tile["sun_zenith"].values
    cosine = relief.cos_incidence(east, north, zenith, tile["sun_azimuth"].values)
    direct = sunlit * np.maximum(cosine, 0) / np.cos(np.radians(zenith))
    seen = layers.seen(tile)
    for name, values, long_name in (
        ("cos_incidence", cosine, "cosine of the sun's incidence"),
        ("illumination", direct, "direct sun relative to flat ground"),
        ("sky_view", sky_view, "sky view"),
    ):
        tile = layers.put(tile, name, np.where(seen, values, np.nan), long_name=long_name, units="1")
    return tile


def _elevation_around(run: Run, position: int, margin: int) -> np.ndarray:
    tile = run[position]
    (top, left), (rows, columns) = tile.attrs["origin"], grid_shape(tile)
    window = (top - margin, left - margin), (rows + 2 * margin, columns + 2 * margin)
    near = [(run[i]["elevation"].values, run[i].attrs["origin"]) for i in runs.neighbourhood(run, position)]
    total = runs.joined([(np.nan_to_num(values), origin) for values, origin in near], *window)
    count = runs.joined([(np.isfinite(values), origin) for values, origin in near], *window)
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


def _as_if_flat(tile: xr.Dataset) -> np.ndarray:
    """Reflectance without terrain correction, near 1650 nm where nearly all light is direct."""
    wavelength = 1650 if tile["wavelength"].max() > 1600 else 865
    one_band = tile.isel(band=[good_band_index(tile, wavelength)])
    angles = sky.Angles(*(typical(tile, name) for name in sky.ANGLES))
    functions = sky.bands_of(one_band).at(*sky.typical_state([tile]), angles)
    # Nearly free of air, this band needs only each pixel's own sun.
    sun = np.cos(np.radians(tile["sun_zenith"].values)) / np.float32(np.cos(np.radians(angles.sun_zenith)))
    return functions.reflectance(one_band["radiance"].values[0] / sun)


def _evidence(tile: xr.Dataset) -> tuple[np.ndarray, float]:
    """Moments of relative brightness against relative light, and the brightest well-lit reflectance."""
    flat, direct = _as_if_flat(tile), tile["illumination"].values
    usable = layers.clear_land(tile) & (direct > 0.1) & (flat > 0.01)
    well_lit = (flat / np.maximum(direct, 0.1))[usable & (direct > WELL_LIT)]
    light, flat = np.where(usable, _light(tile, direct), np.nan), np.where(usable, flat, np.nan)
    size = int(np.fmax(RESPONSE_BLOCK / tile.attrs["pixel_size"], 32))
    x, y = (image / regression.block_means(image, size) - 1 for image in (light, flat))
    block = max(min(size, min(flat.shape) // 4), 2)
    return regression.block_moments(x, y, block), np.percentile(
        well_lit, 99.5
    ) if well_lit.size > 50 else np.inf


def _light(tile: xr.Dataset, direct: np.ndarray) -> np.ndarray:
    """All light near 1650 nm relative to flat ground: a little from the sky, and some from other slopes."""
    sky_view = tile["sky_view"].values
    return 0.97 * direct + 0.03 * sky_view + 0.2 * (1 - sky_view)


def _limited(tile: xr.Dataset, response: float, brightest: float) -> xr.Dataset:
    modelled = tile["illumination"].values
    direct = 1 + np.float32(response) * (modelled - 1)
    missing = np.nan_to_num(_as_if_flat(tile) / np.float32(1.2 * brightest) - _light(tile, direct))
    direct = np.where(modelled < WELL_LIT, np.minimum(direct + np.maximum(missing, 0), 1), direct)
    # The DEM says nothing of cloud tops.
    cloud = tile["cloud"].values > 0
    tile = layers.put(tile, "illumination", np.where(cloud, 1, direct))
    tile = layers.put(tile, "sky_view", np.where(cloud, 1, tile["sky_view"].values))
    return tile.assign_attrs(terrain_response=response)
