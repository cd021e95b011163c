"""Radiance to surface reflectance: the one pass over the cube, in which all estimates are applied."""

from collections.abc import Callable
from hashlib import sha256
from inspect import getsource

import dask
import numba
import numpy as np
import xarray as xr

from enmap_nb.atmosphere import lookup
from enmap_nb.atmosphere.lookup import Pixels
from enmap_nb.atmosphere.table import BandTable
from enmap_nb.l2a import atmosphere, blocks
from enmap_nb.l2a.background import placement
from enmap_nb.l2a.runs import Point, Run
from enmap_nb.model import good_bands, grid_dims
from enmap_nb.scene import cells

LIGHT = ("illumination", "sky_view")
LEAST_LIGHT = 0.03  # of that on flat ground


def flag_opaque(run: Run) -> list[xr.Dataset]:
    """Clear `good_band` where gases pass under a tenth of the light, or the line list has its gap.

    Below 1300 nm the sun is so bright that a hundredth is enough.
    """
    table, state = atmosphere.bands_of(run[0]), atmosphere.typical_state(run)
    bright = table.modelled & (table.wavelength < 1300) & (table.gas_transmittance(*state) > 0.01)
    good = (table.valid(*state) | bright) & good_bands(run[0])
    return [tile.assign_coords(good_band=("band", good)) for tile in run]


def invert(tile: xr.Dataset) -> xr.Dataset:
    """Replace `radiance` by `reflectance`, lazily. Bands that are not `good_band` become NaN.

    Solves L = Lp + E/π · (t_direct · ρ + t_diffuse · ρb) / (1 - S · ρb) for Lambertian ground (Vermote et al.
    1997, doi:10.1109/36.581987), and divides by the light on the slope (Richter 1998,
    doi:10.1364/AO.37.004004). The ground is flat unless the tile has `illumination`, and uniform unless it
    has `background`.
    """
    bands = atmosphere.bands_of(tile)
    pixels = dask.delayed(atmosphere.locate)(
        blocks.opaque(bands), blocks.values_of(atmosphere.state_of(tile))
    )
    light = {name: tile[name] for name in LIGHT if "illumination" in tile}
    reflectance = blocks.each_block(
        _invert_block,
        *(tile[name] for name in ("radiance", "background") if name in tile),
        table=bands,
        good=good_bands(tile),
        pixels=pixels,
        light=blocks.values_of(light),
        cell_grid=placement(tile) if "background" in tile else None,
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
    cell_grid: tuple[int, Point] | None,
) -> np.ndarray:
    if not good[chosen].any():
        return np.full(radiance.shape, np.nan, "f4")
    table = table[chosen]
    if background is None and not light:
        reflectance = table.reflectance(radiance, pixels)
    else:
        radiance = np.ascontiguousarray(radiance, "f4")
        reflectance = np.empty_like(radiance)
        direct, sky_view = (np.ascontiguousarray(light.get(name, np.empty((0, 0))), "f4") for name in LIGHT)
        wide, size, top = np.empty((len(radiance), 0, 0), "f4"), 1, 0
        if background is not None and cell_grid is not None:
            size, (top, left) = cell_grid
            images = np.ascontiguousarray(background, "f4")
            wide = np.array([cells.widened(image, size, radiance.shape[2], left) for image in images])
        for own, found in table.lookups(pixels):
            sunlight, out = table.solar_irradiance[own], reflectance[own]
            _invert_cached(radiance[own], found, (wide[own], size, top), direct, sky_view, sunlight, out)
    reflectance[~good[chosen]] = np.nan
    return reflectance


def _cached_for(sources: str) -> Callable[..., None]:
    """Numba's cache watches a kernel's own file and its closure, but not the other files compiled into it."""

    @numba.njit(cache=True, nogil=True)
    def kernel(*arguments: object) -> None:
        if sources:
            _invert_rows(*arguments)

    return kernel


_invert_cached = _cached_for(sha256((getsource(lookup) + getsource(cells)).encode()).hexdigest())


@numba.njit(nogil=True, error_model="numpy")
def _invert_rows(
    radiance: np.ndarray,
    found: lookup.Lookup,
    background: tuple[np.ndarray, int, int],
    direct: np.ndarray,
    sky_view: np.ndarray,
    sunlight: np.ndarray,
    out: np.ndarray,
) -> None:
    """Four bands in one call: a row's functions stay in the cache, and no thread waits for the interpreter.

    background : the cells after `cells.widened`, their size, and where the first row lies in them
    """
    (bands, rows, columns), (wide, size, top) = radiance.shape, background
    functions, unused = np.empty((6, bands, columns), np.float32), np.empty((0, 0), np.float32)
    around, cos_sun = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for row in range(rows):
        line = slice(row * columns, (row + 1) * columns)
        places, sources = found.places[line], found.columns[line]
        lookup.apply(
            lookup.FUNCTIONS, found.table, places, sources, found.smile, found.detector, unused, functions, 0
        )
        for j in range(columns):
            cos_sun[j] = places[j, 3]
        for band in range(bands):
            result = out[band, row]
            if wide.size:
                a, b, share = cells.between(row + top, size, wide.shape[1])
                for j in range(columns):
                    around[j] = wide[band, a, j] + share * (wide[band, b, j] - wide[band, a, j])
            _on_flat_ground(radiance[band, row], functions, band, wide.size > 0, around, result)
            if direct.size:
                _on_slopes(
                    functions, band, around, direct[row], sky_view[row], cos_sun, sunlight[band], result
                )


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _on_flat_ground(
    radiance: np.ndarray, functions: np.ndarray, band: int, known: bool, around: np.ndarray, out: np.ndarray
) -> None:
    """Solve the equation of `RadiativeTerms`. Unless `around` is `known`, it becomes the same."""
    one, pi = np.float32(1), np.float32(np.pi)
    path, sun_flux, sky_flux = functions[0, band], functions[1, band], functions[2, band]
    up_direct, up_diffuse, albedo = functions[3, band], functions[4, band], functions[5, band]
    for j in range(len(out)):
        out[j] = pi * (radiance[j] - path[j]) / (sun_flux[j] + sky_flux[j])
    if known:
        for j in range(len(out)):
            out[j] = (out[j] * (one - albedo[j] * around[j]) - up_diffuse[j] * around[j]) / up_direct[j]
    else:
        for j in range(len(out)):
            around[j] = out[j] / (up_direct[j] + up_diffuse[j] + albedo[j] * out[j])
        for j in range(len(out)):
            out[j] = around[j]


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _on_slopes(
    functions: np.ndarray,
    band: int,
    around: np.ndarray,
    direct: np.ndarray,
    sky_view: np.ndarray,
    cos_sun: np.ndarray,
    sunlight: np.float32,
    out: np.ndarray,
) -> None:
    """Divide by the pixel's light relative to flat ground.

    That light is the sun, Hay's (1979) circumsolar and uniform sky, and the slopes in view (Richter 1998).
    """
    one = np.float32(1)
    sun_flux, sky_flux, albedo = functions[1, band], functions[2, band], functions[5, band]
    for j in range(len(out)):
        circumsolar = sun_flux[j] / (sunlight * cos_sun[j])
        from_sky = circumsolar * direct[j] + (one - circumsolar) * sky_view[j]
        first = sun_flux[j] * direct[j] + sky_flux[j] * from_sky
        returned = albedo[j] * around[j]
        light = (one - returned) * first / (sun_flux[j] + sky_flux[j])
        light += returned * sky_view[j] + around[j] * (one - sky_view[j])
        out[j] /= light if light > np.float32(LEAST_LIGHT) else np.float32(LEAST_LIGHT)
