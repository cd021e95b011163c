"""Reflectance as it would look from straight above, by the c-factor method."""

import numpy as np
import xarray as xr

from enmap_nb import model, records
from enmap_nb.analysis import combining, inputs, layers
from enmap_nb.analysis.inputs import Tiles
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.scene import viewing
from enmap_nb.scene.parameters import Parameters as Dem

# MODIS's bands [nm], and their isotropic, volumetric and geometric weights (Roy et al. 2016). Linear between
# them, they give the published weights of Sentinel-2's red-edge bands too.
WEIGHTS = np.array(
    [
        (469, 0.0774, 0.0372, 0.0079),
        (555, 0.1306, 0.0580, 0.0178),
        (645, 0.1690, 0.0574, 0.0227),
        (858, 0.3093, 0.1535, 0.0330),
        (1640, 0.3430, 0.1154, 0.0453),
        (2130, 0.2658, 0.0639, 0.0387),
    ]
)
# One sigma of the correction itself, as a share of it. It is our assumption, and was not measured.
MODEL_ERROR = 0.5
# Beyond this [degree] the geometric kernel runs away.
LOWEST_SUN = 75.0
ANGLES = ("sun_zenith", "sun_azimuth", "view_zenith", "view_azimuth")
_DONE = "nadir_normalised"


def kernels(sun_zenith: xr.Variable, view_zenith: xr.Variable | float, azimuth: xr.Variable) -> tuple:
    """The Ross-Thick and the Li-Sparse-Reciprocal kernel (Lucht et al. 2000, doi:10.1109/36.841980).

    Angles are in radians. `azimuth` lies between the directions to the sun and to the sensor.
    """
    cos_sun, cos_view, tan_sun, tan_view = (
        np.cos(sun_zenith),
        np.cos(view_zenith),
        np.tan(sun_zenith),
        np.tan(view_zenith),
    )
    cos_phase = np.clip(
        cos_sun * cos_view + np.sin(sun_zenith) * np.sin(view_zenith) * np.cos(azimuth), -1, 1
    )
    phase = np.arccos(cos_phase)
    volumetric = ((np.pi / 2 - phase) * cos_phase + np.sin(phase)) / (cos_sun + cos_view) - np.pi / 4
    paths = 1 / cos_sun + 1 / cos_view
    apart = tan_sun**2 + tan_view**2 - 2 * tan_sun * tan_view * np.cos(azimuth)
    cos_t = np.clip(2 * np.sqrt(np.abs(apart + (tan_sun * tan_view * np.sin(azimuth)) ** 2)) / paths, -1, 1)
    overlap = (np.arccos(cos_t) - np.sqrt(1 - cos_t**2) * cos_t) * paths / np.pi
    return volumetric, overlap - paths + (1 + cos_phase) / (2 * cos_sun * cos_view)


def normalise_to_nadir(tile: Tiles, sun_zenith: float | None = None) -> xr.Dataset:
    """Scale reflectance by c = BRDF(nadir view) / BRDF(real view). An approximation; lazy.

    After Roy et al. (2016, doi:10.1016/j.rse.2016.01.023): one global mean BRDF of snow-free land stands for
    every surface. It was made for views within 7.5° of nadir. Water, snow and cloud are left as they are,
    and half of each change is added to the uncertainty.

    sun_zenith : [degree] also normalises to this sun; by default each pixel keeps its own
    """
    if sun_zenith is not None and not 0 <= sun_zenith <= LOWEST_SUN:
        raise ParameterError(f"sun_zenith = {sun_zenith}: give degrees from 0 to {LOWEST_SUN:g}.")
    return combining.as_one([_normalised(one, sun_zenith) for one in inputs.tiles_of(tile)])


def _normalised(tile: xr.Dataset, wanted_sun: float | None) -> xr.Dataset:
    layers.require_wavelengths(tile, "normalise_to_nadir")
    if layers.quantity(tile) != "reflectance" or records.has_finding(tile, _DONE):
        raise ProductError(f"{layers.name_of(tile)} is no reflectance as it was seen. Give an L2A product.")
    if not all(name in tile for name in ANGLES):
        if "corner_sun_zenith" not in tile or "corner_view_zenith" not in tile:
            raise ProductError(
                f"{layers.name_of(tile)} does not state the angles of the sun and the view. Give "
                "products with their metadata, and normalise them before they are mosaicked or stacked."
            )
        tile = viewing.complete(tile, Dem(), wanted=ANGLES)
    tile = layers.with_own_bands_only(tile)
    sun, sun_azimuth, view, view_azimuth = (tile.variables[name] * (np.pi / 180) for name in ANGLES)
    sun = sun.where(sun <= np.radians(LOWEST_SUN))
    azimuth = view_azimuth - sun_azimuth
    isotropic, *weights = (
        xr.Variable("band", np.interp(tile["wavelength"].values, WEIGHTS[:, 0], column).astype("f4"))
        for column in WEIGHTS[:, 1:].T
    )
    if tile["reflectance"].chunks:
        isotropic, *weights = (one.chunk(model.BANDS_PER_BLOCK) for one in (isotropic, *weights))

    def brdf(both: tuple) -> xr.Variable:
        return isotropic + weights[0] * both[0].astype("f4") + weights[1] * both[1].astype("f4")

    nadir_sun = sun if wanted_sun is None else 0 * sun + np.radians(wanted_sun)
    factor = brdf(kernels(nadir_sun, 0.0, azimuth)) / brdf(kernels(sun, view, azimuth))
    for name, code in (("classes", model.WATER), ("snow", 1), ("cloud", 1)):
        if name in tile:
            factor = factor.where(tile.variables[name] != code, np.float32(1))
    seen = tile.variables["reflectance"]
    new = {"reflectance": seen * factor}
    if (sigma := layers.uncertainty_of(tile, "reflectance")) is not None:
        new["reflectance_uncertainty"] = (
            (sigma * factor) ** 2 + (MODEL_ERROR * seen * (factor - 1)) ** 2
        ) ** 0.5
    tile = tile.assign(
        {name: tile.variables[name].copy(data=one.transpose(*seen.dims).data) for name, one in new.items()}
    )
    text = (
        "Land was normalised to nadir with one global mean BRDF (the c-factor). That is an approximation, "
        f"made for views within 7.5° of nadir. Pixels with a sun zenith above {LOWEST_SUN:g}° are empty."
    )
    return layers.finished(records.note(tile, text, code=_DONE), "normalise_to_nadir", sun_zenith=wanted_sun)
