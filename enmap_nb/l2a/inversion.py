"""Radiance to surface reflectance: the one pass over the cube, in which all estimates are applied."""

import dask
import numba
import numpy as np
import xarray as xr

from enmap_nb.atmosphere.lookup import Pixels
from enmap_nb.atmosphere.table import BandTable
from enmap_nb.l2a import blocks, sky
from enmap_nb.l2a.runs import Run
from enmap_nb.model import good_bands, grid_dims
from enmap_nb.scene import cells

STRIP = 16_384  # pixels; their six functions stay in the processor's cache
LEAST_LIGHT = 0.03  # of that on flat ground


def flag_opaque(run: Run) -> list[xr.Dataset]:
    """Clear `good_band` where gases pass under a tenth of the light, or the line list has its gap.

    Below 1300 nm the sun is so bright that a hundredth is enough.
    """
    table, state = sky.bands_of(run[0]), sky.typical_state(run)
    bright = table.modelled & (table.wavelength < 1300) & (table.gas_transmittance(*state) > 0.01)
    good = (table.valid(*state) | bright) & good_bands(run[0])
    return [tile.assign_coords(good_band=("band", good)) for tile in run]


def invert(tile: xr.Dataset) -> xr.Dataset:
    """Replace `radiance` by `reflectance`, lazily. Bands that are not `good_band` become NaN.

    The ground is flat unless the tile has `illumination`, and uniform unless it has `background`.
    """
    bands = sky.bands_of(tile)
    pixels = dask.delayed(sky.locate)(blocks.opaque(bands), blocks.values_of(sky.state_of(tile)))
    light = {name: tile[name] for name in ("illumination", "sky_view") if "illumination" in tile}
    reflectance = blocks.each_block(
        _invert_block,
        *(tile[name] for name in ("radiance", "background") if name in tile),
        table=bands,
        good=good_bands(tile),
        pixels=pixels,
        light=blocks.values_of(light),
        cell_grid=tile["background"].attrs if "background" in tile else None,
    )
    attrs = {
        "long_name": "surface reflectance",
        "standard_name": "surface_bidirectional_reflectance",
        "units": "1",
    }
    return tile.drop_vars("radiance").assign(reflectance=(("band", *grid_dims(tile)), reflectance, attrs))


def _invert_block(
    chosen: slice,
    radiance: np.ndarray,
    background: np.ndarray | None = None,
    *,
    table: BandTable,
    good: np.ndarray,
    pixels: Pixels,
    light: dict[str, np.ndarray],
    cell_grid: dict | None,
) -> np.ndarray:
    if not good[chosen].any():
        return np.full(radiance.shape, np.nan, "f4")
    table = table[chosen]
    if background is None and not light:
        reflectance = table.reflectance(radiance, pixels)
    else:
        radiance = np.ascontiguousarray(radiance, "f4")
        reflectance = np.empty_like(radiance)
        rows, columns = radiance.shape[1:]
        step, absent = max(STRIP // columns, 1), np.empty((0, 0), "f4")
        for top in range(0, rows, step):
            strip = slice(top, min(top + step, rows))
            functions = table.evaluate(pixels[strip])
            cos_sun = np.ascontiguousarray(pixels.places[strip, :, 3])
            direct, sky_view = (
                light[name][strip] if light else absent for name in ("illumination", "sky_view")
            )
            for band, sunlight in enumerate(table.solar_irradiance):
                around = absent
                if background is not None and cell_grid is not None:
                    start = cell_grid["start"][0] + top, cell_grid["start"][1]
                    around = cells.to_pixels(background[band], cell_grid["size"], cos_sun.shape, start)
                terms = tuple(function[band] for function in functions)
                out = reflectance[band, strip]
                _invert(radiance[band, strip], terms, around, direct, sky_view, cos_sun, sunlight, out)
    reflectance[~good[chosen]] = np.nan
    return reflectance


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _invert(
    radiance: np.ndarray,
    functions: tuple[np.ndarray, ...],
    background: np.ndarray,
    direct: np.ndarray,
    sky_view: np.ndarray,
    cos_sun: np.ndarray,
    sunlight: np.float32,
    out: np.ndarray,
) -> None:
    """Solve the equation of `Functions` for the pixel, and divide by its light relative to flat ground.

    That light is the sun, Hay's (1979) circumsolar and uniform sky, and the slopes in view (Richter 1998).
    """
    one, pi = np.float32(1), np.float32(np.pi)
    path, sun_flux, sky_flux, up_direct, up_diffuse, albedo = functions
    around = np.empty(radiance.shape[1], np.float32)
    for i in range(len(radiance)):
        for j in range(len(around)):
            out[i, j] = pi * (radiance[i, j] - path[i, j]) / (sun_flux[i, j] + sky_flux[i, j])
        if background.size:
            for j in range(len(around)):
                around[j] = background[i, j]
            for j in range(len(around)):
                seen = out[i, j] * (one - albedo[i, j] * around[j]) - up_diffuse[i, j] * around[j]
                out[i, j] = seen / up_direct[i, j]
        else:
            for j in range(len(around)):
                around[j] = out[i, j] / (up_direct[i, j] + up_diffuse[i, j] + albedo[i, j] * out[i, j])
            for j in range(len(around)):
                out[i, j] = around[j]
        if direct.size:
            for j in range(len(around)):
                circumsolar = sun_flux[i, j] / (sunlight * cos_sun[i, j])
                from_sky = circumsolar * direct[i, j] + (one - circumsolar) * sky_view[i, j]
                first = sun_flux[i, j] * direct[i, j] + sky_flux[i, j] * from_sky
                returned = albedo[i, j] * around[j]
                light = (one - returned) * first / (sun_flux[i, j] + sky_flux[i, j])
                light += returned * sky_view[i, j] + around[j] * (one - sky_view[i, j])
                out[i, j] /= light if light > np.float32(LEAST_LIGHT) else np.float32(LEAST_LIGHT)
