"""Which pixels the water method takes, and where the sun glints."""

import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.atmosphere import solar
from enmap_nb.errors import ProductError
from enmap_nb.l2a import atmosphere, layers, runs
from enmap_nb.l2a.runs import Run
from enmap_nb.model import LAND, WATER, band_index, flag_attrs
from enmap_nb.records import has_finding, note
from enmap_nb.scene.grid import grid_shape
from enmap_nb.water import surface

GLINT_LIMIT = 0.02
LIKELY = 25  # % of water probability; such pixels count where they touch water
STEEP, SMALL = 0.2, 400  # a body of fewer pixels on a greater slope is a shadow
BREEZE, FAINT_GLINT = 10.0, 0.005  # m s-1; glint is looked for wherever such a wind could make this much
FALLING, WIDE = (550, 665, 865, 1620, 2200), 50  # nm, pixels
CHANGES = ("land_in_both", "water_in_both", "water_in_input_only", "water_in_l2a_only")


def refine(run: Run, inputs: Run, *, mode: str, wind_speed: float) -> list[xr.Dataset]:
    """Improve the water of `classes`, compare it with that of the `inputs`, and add the expected glint.

    Water in sun glint is added, water grows into doubtful pixels beside it, and small bodies on steep slopes
    go. In mode `land` nothing changes.
    """
    run = [tile.assign_attrs(correction_mode=mode) for tile in run]
    if mode == "land":
        return run
    return [_with_glint(_refined(tile, given, wind_speed), wind_speed) for tile, given in zip(run, inputs)]


def require_water(datatake: list[list[xr.Dataset]]) -> None:
    """Refuse mode `water` for a datatake without any, whose product would be empty."""
    tiles = [tile for run in datatake for tile in run]
    if tiles[0].attrs["correction_mode"] == "water" and not any(is_water(tile).any() for tile in tiles):
        blind = has_finding(tiles[0], "masks_not_made")
        cause = "lacks the bands that tell water from land" if blind else "shows no cloud-free water"
        raise ProductError(
            f"{tiles[0].attrs.get('source', 'The scene')} {cause}. Set l2a.mode to land or combined."
        )


def is_water(tile: xr.Dataset) -> np.ndarray:
    """Where the water method is tried."""
    if tile.attrs.get("correction_mode", "land") == "land":
        return np.zeros(grid_shape(tile), bool)
    return tile["classes"].values == WATER


def level(run: Run) -> list[xr.Dataset]:
    """Water is flat, whatever slopes the DEM has there."""
    levelled = []
    for tile in run:
        if "illumination" in tile and (water := is_water(tile)).any():
            for name in ("illumination", "sky_view"):
                tile = layers.put(tile, name, np.where(water, np.float32(1), tile[name].values))
        levelled.append(tile)
    return levelled


def _refined(tile: xr.Dataset, given: xr.Dataset, wind_speed: float) -> xr.Dataset:
    classes = tile["classes"].values.copy()
    likely = (classes == LAND) & (tile["water_probability"].values >= LIKELY) & (tile["snow"].values == 0)
    likely &= tile["cloud_shadow"].values == 0  # shaded land is as dark as water
    water = (classes == WATER) | _glinting(tile, (classes == LAND) & (tile["snow"].values == 0), wind_speed)
    if not runs.are_points([tile]):
        water = ndimage.binary_propagation(water, mask=likely | water)
        water &= ~_on_slopes(tile, water)
    classes[classes == WATER] = LAND
    classes[water] = WATER
    tile = layers.put(tile, "classes", classes)
    if "classes" not in given:
        return note(tile, "The input has no water mask to compare with.", code="no_water_mask_to_compare")
    before = given["classes"].values == WATER
    change = np.select([before & water, before, water], [1, 2, 3], 0).astype("u1")
    return layers.put(
        tile, "water_mask_change", change, **flag_attrs("water mask against the input's", CHANGES)
    )


def _glinting(tile: xr.Dataset, land: np.ndarray, wind_speed: float) -> np.ndarray:
    """Water that glint makes as bright as land: a wide area that is ever darker from the green to 2.2 µm."""
    angles = atmosphere.angles_of(tile)
    glint = surface.sun_glint(angles, max(wind_speed, BREEZE))
    found = land & (glint > FAINT_GLINT)
    if not found.any():
        return found
    near = [nm for nm in FALLING if np.abs(tile["wavelength"].values - nm).min() < (45 if nm < 1000 else 30)]
    if near[:3] != list(FALLING[:3]):
        return np.zeros_like(found)
    picked = tile.isel(band=[band_index(tile, nm) for nm in near])
    irradiance = solar.band_irradiance(picked["wavelength"], picked["fwhm"])[:, None, None]
    apparent = solar.toa_reflectance(picked["radiance"].values, irradiance, angles.sun_zenith)
    # The allowance is for ozone and noise.
    found &= (apparent[1:] < 1.03 * apparent[:-1] + 0.002).all(axis=0) & (apparent[2] < 0.05 + 4 * glint)
    if runs.are_points([tile]):
        return found
    bodies, _ = ndimage.label(found | (tile["classes"].values == WATER))
    return found & (np.bincount(bodies.ravel()) >= min(WIDE, found.size // 2))[bodies]


def _on_slopes(tile: xr.Dataset, water: np.ndarray) -> np.ndarray:
    if min(water.shape) < 3:
        return np.zeros_like(water)
    steep = np.hypot(*np.gradient(tile["elevation"].values)) > STEEP * runs.pixel_size([tile])
    bodies, _ = ndimage.label(water)
    size, on_slope = np.bincount(bodies.ravel()), np.bincount(bodies.ravel(), steep.ravel())
    return ((size < SMALL) & (on_slope > 0.8 * size))[bodies]


def _with_glint(tile: xr.Dataset, wind_speed: float) -> xr.Dataset:
    glint = surface.sun_glint(atmosphere.angles_of(tile), wind_speed)
    glint = np.where(is_water(tile), glint, np.float32(np.nan))
    tile = layers.put(
        tile, "glint_probability", 100 * glint, long_name="sun glint expected from the wind", units="%"
    )
    flags = flag_attrs("sun glint expected above 2 %", ("clear", "sun_glint"))
    return layers.put(tile, "glint_mask", (glint > GLINT_LIMIT).astype("u1"), **flags).assign_attrs(
        wind_speed=wind_speed
    )
