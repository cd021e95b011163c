"""Rugged terrain: the light that each pixel gets, from a DEM or from the slopes of an `obs` file."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.l2a import atmosphere, inversion, layers, runs
from enmap_nb.l2a.land import regression
from enmap_nb.l2a.runs import Run
from enmap_nb.l2a.uncertainty import SLOPE_ERROR
from enmap_nb.model import LAND, WATER, good_band_index
from enmap_nb.records import note, warn
from enmap_nb.scene import defects
from enmap_nb.scene.grid import grid_shape, ground_axes, typical
from enmap_nb.scene.masks.spectral_tests import DOUBTFUL
from enmap_nb.scene.terrain import relief

STEEPEST_SLOPE = 80.0  # degree
GRAZING, WELL_LIT = 0.3, 0.7  # of the direct sun on flat ground
LEVEL = 0.05  # a lake's cosine of incidence is within this of flat ground's: about 3° of slope
DIRECT_SHARE = 0.97  # of the light near 1650 nm
WEAKEST_RESPONSE, NO_RESPONSE = 0.5, 0.15
RUGGED = 0.05  # sigma of the light in a block, which any image must show
RESPONSE_BLOCK = 2000.0  # m
SAMPLES = 20_000  # pixels a tile


class _Ground(NamedTuple):
    """Reflectance of the well-lit ground near 1650 nm."""

    usual: float
    spread: float  # of its logarithm, on the bright side
    brightest: float


def illuminate(run: Run, *, enabled: bool, prefer_dem: bool) -> list[xr.Dataset]:
    """Add `cos_incidence`, `sky_view` and `illumination`: direct sun relative to flat ground, 0 in shadow.

    Slopes come from `elevation`, or from a tile's own `slope` and `aspect` unless `prefer_dem`. The sky view
    is that of Dozier and Frew (1990), doi:10.1109/36.58986.
    """
    if not enabled:
        return list(run)
    return [_illuminate(run, position, prefer_dem) for position in range(len(run))]


def limit_overcorrection(run: Run) -> list[xr.Dataset]:
    """Keep the correction from overshooting, and record the `terrain_response` that was used.

    Real slopes are not Lambertian and no DEM is exact, so radiance follows the illumination less than in
    proportion. As in the C correction (Teillet et al. 1982, doi:10.1080/07038992.1982.10855028) the share
    that shows is measured in the scene, but it is lowered from 1 only as far as the evidence demands, and it
    gives no sun to a shadow. A poorly lit pixel that looks too bright gets more light, as far as an error of
    the DEM can explain that. An image that does not follow the slopes at all is corrected as flat ground.
    Points keep the light of their own slopes.
    """
    if runs.are_points(run):
        return [tile.assign_attrs(terrain_response=1.0) if "illumination" in tile else tile for tile in run]
    run = [
        layers.put(tile, "flat_ground_reflectance", _flat_ground_reflectance(tile))
        if "illumination" in tile
        else tile
        for tile in run
    ]
    evidence = [_evidence(tile, runs.pixel_size(run)) for tile in run if "illumination" in tile]
    if not evidence:
        return list(run)
    moments = np.hstack([moments for moments, _ in evidence])
    measured = regression.slope(moments)
    rugged = np.count_nonzero(moments[0] > RUGGED**2 * moments[3]) >= regression.FEWEST_BLOCKS
    found = f"The image shows {100 * measured.value:.0f} % of the shading that the slopes should give"
    if rugged and measured.lies_beyond(NO_RESPONSE, np.inf):
        reason = f"{found}, so terrain was not corrected. Check that the DEM and the image fit."
        return [
            warn(tile, reason, code="terrain_not_followed", response=measured.value).drop_vars(
                [*inversion.LIGHT, "flat_ground_reflectance"], errors="ignore"
            )
            for tile in run
        ]
    response = float(np.clip(measured.value + 2 * measured.sigma, WEAKEST_RESPONSE, 1))
    if measured.lies_beyond(WEAKEST_RESPONSE, np.inf):
        reason = f"{found}. {100 * response:.0f} % was corrected, which may be too much."
        run = [note(tile, reason, code="terrain_response_limited", response=measured.value) for tile in run]
    ground = _ground([well_lit for _, well_lit in evidence])
    return [_limited(tile, response, ground) if "illumination" in tile else tile for tile in run]


def _illuminate(run: Run, position: int, prefer_dem: bool) -> xr.Dataset:
    tile = run[position]
    if "slope" in tile and "aspect" in tile and not prefer_dem:
        slope, aspect = tile["slope"].values, tile["aspect"].values
        sound = (slope >= 0) & (slope < STEEPEST_SLOPE) & (np.abs(aspect) <= 360)
        if sound[layers.has_data(tile)].mean() > 0.8:
            return _from_slopes(tile, np.where(sound, slope, 0), np.where(sound, aspect, 0))
        tile = warn(
            tile,
            "The slope and aspect of the obs file are not plausible, and were not used.",
            code="slopes_implausible",
        )
    axes, elevation = ground_axes(tile), tile["elevation"].values
    if axes is None or np.nanmax(elevation) - np.nanmin(elevation) < 0.5:
        return note(tile, "No slopes are known, so the ground is taken as flat.", code="flat_ground_assumed")

    margin = min(int(relief.HORIZON_REACH / runs.pixel_size(run)), 300) + 3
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
    tile = note(
        tile,
        "Slope and aspect are those of the obs file, which gives no cast shadows.",
        code="slopes_from_obs",
    )
    return _with_light(tile, east, north, np.True_, (1 + np.cos(slope)) / 2)


def _with_light(
    tile: xr.Dataset, east: np.ndarray, north: np.ndarray, sunlit: np.ndarray | np.bool_, sky_view: np.ndarray
) -> xr.Dataset:
    zenith = tile["sun_zenith"].values
    cosine = relief.cos_incidence(east, north, zenith, tile["sun_azimuth"].values)
    direct = sunlit * np.maximum(cosine, 0) / np.cos(np.radians(zenith))
    seen = layers.has_data(tile)
    for name, values, long_name in (
        ("cos_incidence", cosine, "cosine of the sun's incidence"),
        ("illumination", direct, "direct sun relative to flat ground"),
        ("sky_view", sky_view, "sky view"),
    ):
        tile = layers.put(tile, name, np.where(seen, values, np.nan), long_name=long_name, units="1")
    return tile


def _elevation_around(run: Run, position: int, margin: int) -> np.ndarray:
    origins = runs.origins(run)
    (top, left), (rows, columns) = origins[position], grid_shape(run[position])
    window = (top - margin, left - margin), (rows + 2 * margin, columns + 2 * margin)
    near = [(run[i]["elevation"].values, origins[i]) for i in runs.neighbourhood(run, position)]
    return runs.joined_mean(near, *window)


def _direct_band(tile: xr.Dataset) -> int:
    return good_band_index(tile, 1650 if tile["wavelength"].max() > 1600 else 865)


def _flat_ground_reflectance(tile: xr.Dataset) -> np.ndarray:
    """Reflectance without terrain correction, near 1650 nm where nearly all light is direct."""
    one_band = tile.isel(band=[_direct_band(tile)])
    angles = atmosphere.typical_angles(tile)
    functions = atmosphere.bands_of(one_band).at(*atmosphere.typical_state([tile]), angles)
    # Nearly free of air, this band needs only each pixel's own sun.
    sun = np.cos(np.radians(tile["sun_zenith"].values)) / np.float32(np.cos(np.radians(angles.sun_zenith)))
    return functions.reflectance(one_band["radiance"].values[0] / sun)


def _evidence(tile: xr.Dataset, pixel_size: float) -> tuple[np.ndarray, np.ndarray]:
    """Moments of relative brightness against relative light, and a sample of well-lit reflectances."""
    flat, direct = tile["flat_ground_reflectance"].values, tile["illumination"].values
    usable = layers.clear_land(tile) & (direct > 0.1) & (flat > 0.01)
    usable &= ~defects.unreliable(tile, [_direct_band(tile)]).values
    light = np.where(usable, _light(direct, tile["sky_view"].values), np.nan)
    flat = np.where(usable, flat, np.nan)
    well_lit = (flat / light)[usable & (direct > WELL_LIT)]
    size = int(max(RESPONSE_BLOCK / pixel_size, 32))
    x, y = (image / regression.block_means(image, size) - 1 for image in (light, flat))
    block = max(min(size, min(flat.shape) // 4), 2)
    return regression.block_moments(x, y, block), well_lit[:: flat.size // SAMPLES + 1].copy()


def _ground(samples: list[np.ndarray]) -> _Ground | None:
    samples = [sample for sample in samples if sample.size > 50]
    if not samples:
        return None
    usual, two_sigma = np.percentile(np.concatenate(samples), [50, 97.7]).tolist()
    brightest = max(float(np.percentile(sample, 99.5)) for sample in samples)
    return _Ground(usual, max(float(np.log(two_sigma / usual)) / 2, 0.1), brightest)


def _light(direct: np.ndarray, sky_view: np.ndarray) -> np.ndarray:
    """All light near 1650 nm relative to flat ground: a little from the sky, and some from other slopes."""
    return DIRECT_SHARE * direct + (1 - DIRECT_SHARE) * sky_view + 0.2 * (1 - sky_view)


def _limited(tile: xr.Dataset, response: float, ground: _Ground | None) -> xr.Dataset:
    modelled, sky_view = tile["illumination"].values, tile["sky_view"].values
    direct = response * modelled + (1 - response) * np.minimum(modelled / GRAZING, 1)
    poor = modelled < WELL_LIT
    if ground is not None and poor.any():
        # The most sun that a DEM can hide, if it is a pixel out of place and two sigma off in slope.
        most = ndimage.maximum_filter(np.nan_to_num(direct), 3)[poor]
        most[most > 0] += 2 * SLOPE_ERROR * np.tan(np.radians(typical(tile, "sun_zenith")))
        light, most = (_light(sun, sky_view[poor]) for sun in (direct[poor], most))
        missing = _likely_light(tile["flat_ground_reflectance"].values[poor], light, most, ground) - light
        fade = np.minimum((WELL_LIT - modelled[poor]) / (WELL_LIT - GRAZING), 1)
        direct[poor] = np.minimum(direct[poor] + fade * missing / DIRECT_SHARE, 1)
    # The DEM says nothing of cloud tops.
    cloud = tile["cloud"].values > 0
    tile = layers.put(tile.drop_vars("flat_ground_reflectance"), "illumination", np.where(cloud, 1, direct))
    if cloud.any():
        tile = layers.put(tile, "sky_view", np.where(cloud, 1, sky_view))
    return _without_false_lakes(tile, modelled < GRAZING).assign_attrs(terrain_response=response)


def _without_false_lakes(tile: xr.Dataset, shaded: np.ndarray) -> xr.Dataset:
    """What passed for water only by being black is land, if it lies on a slope in the shade."""
    if not shaded.any():
        return tile
    classes, probability = tile["classes"].values, tile["water_probability"].values
    level = np.cos(np.radians(tile["sun_zenith"].values))
    sloping = np.abs(tile["cos_incidence"].values - level) > LEVEL
    false = shaded & sloping & (classes == WATER) & (probability <= 100 * DOUBTFUL)
    if not false.any():
        return tile
    tile = layers.put(tile, "water_probability", np.where(false, probability // 2, probability))
    return layers.put(tile, "classes", np.where(false, np.uint8(LAND), classes))


def _likely_light(flat: np.ndarray, light: np.ndarray, most: np.ndarray, ground: _Ground) -> np.ndarray:
    """The DEM's light and that which makes the pixel usual ground, weighted by their logarithms' variances.

    Light is only ever added: snow and water are dark near 1650 nm in any light.
    """
    variance = (np.log(most / light) / 2) ** 2
    likely = light * np.fmax(flat / (ground.usual * light), 1) ** (variance / (variance + ground.spread**2))
    return np.fmax(np.minimum(likely, most), flat / (1.2 * ground.brightest))
