"""Cirrus removal (Gao et al. 1998): the signal at 1380 nm, times a slope for each band, is taken off.

Apparent reflectance is ρ + s·c·(1 - t·ρ), for the signal c. The slope s and the dimming t of the ground are
measured from how the bands follow c over short distances; where that shows little, typical values stand in.
"""

import numba
import numpy as np
import xarray as xr

from enmap_nb.l2a import atmosphere, blocks, layers
from enmap_nb.l2a.land import regression
from enmap_nb.l2a.runs import Run
from enmap_nb.model import good_band_index
from enmap_nb.records import note
from enmap_nb.scene import cells
from enmap_nb.scene.grid import typical
from enmap_nb.scene.masks.spectral_tests import CIRRUS_SLOPE

FAINT = (0.002, 0.005)  # signals below the first are air and aerosol; from the second on all is removed
OPAQUE = 0.12  # of the signal; thicker cloud is not removed any further
LEAST_SHARE = 0.002  # of a tile's pixels, below which the signal is noise
PROBES = (660.0, 865.0, 1245.0, 1640.0, 2140.0)  # nm
# Typical values and their spread: the visible slope, the dimming, and the slope past 1.5 µm relative to it.
SLOPE, DIMMING, SWIR_SHARE = (CIRRUS_SLOPE, 0.5), (1.0, 0.8), (0.7, 0.3)
AIR_ABOVE = 0.3  # share of the air that lies above cirrus
CELL, BLOCK = 2, 12  # pixels, cells


def remove(run: Run, *, enabled: bool) -> list[xr.Dataset]:
    """Take cirrus off `radiance`, lazily, and record its reflectance in the red as `cirrus_reflectance`."""
    if not enabled or atmosphere.bands_of(run[0]).conditions.sensor_altitude is not None:
        return list(run)  # most aircraft fly below cirrus, and their 1380 nm band is not black
    veiled = [(tile["cirrus_signal"].values > FAINT[1]).mean() > LEAST_SHARE for tile in run]
    if not any(veiled):
        return list(run)
    slopes, dimming = _slopes([tile for tile, has in zip(run, veiled) if has])
    red = slopes[good_band_index(run[0], 660)]
    text = f"Cirrus was removed: in the red it is {red:.2f} times the signal at 1380 nm."
    return [note(_without_cirrus(tile, slopes, dimming), text) for tile in run]


def _signal(tile: xr.Dataset) -> np.ndarray:
    signal = np.nan_to_num(tile["cirrus_signal"].values)
    return np.minimum(signal, OPAQUE) * np.clip((signal - FAINT[0]) / (FAINT[1] - FAINT[0]), 0, 1)


def _white(tile: xr.Dataset) -> np.ndarray:
    """Radiance (band) of an apparent reflectance of 1."""
    return (
        atmosphere.bands_of(tile).solar_irradiance * np.cos(np.radians(typical(tile, "sun_zenith"))) / np.pi
    )


def _slopes(run: Run) -> tuple[np.ndarray, float]:
    wavelength = run[0]["wavelength"].values
    probes = [good_band_index(run[0], at) for at in PROBES]
    moments, levels = [], []
    for tile in run:
        signal = tile["cirrus_signal"].values
        usable = (signal > FAINT[1]) & (signal < OPAQUE) & layers.has_data(tile)
        x = cells.cell_means(signal, CELL, usable)
        images = tile["radiance"].isel(band=probes).values
        ys = [
            cells.cell_means(image, CELL, usable) / white
            for image, white in zip(images, _white(tile)[probes])
        ]
        deviation = x - regression.block_means(x, BLOCK)
        moments.append(
            [regression.block_moments(deviation, y - regression.block_means(y, BLOCK), BLOCK) for y in ys]
        )
        levels.append([np.nanmedian(y - SLOPE[0] * x) for y in ys])
    fits = [regression.slope(np.hstack(band), favour_quiet=True) for band in zip(*moments)]
    ground = np.clip(np.nan_to_num(np.median(levels, axis=0)), 0, 0.4)

    red = max(fits[0].with_prior(*SLOPE), 1.0)
    contrast = red * (ground[1] - ground[0])
    dimming = DIMMING[0]
    if contrast > 0.05:
        measured = regression.Slope(
            (red - fits[1].value) / contrast, np.hypot(fits[1].sigma, 0.03) / contrast
        )
        dimming = float(np.clip(measured.with_prior(*DIMMING), 0, 2))
    kept = 1 - dimming * ground
    visible = red / kept[0]
    swir = [
        np.clip(
            fit.with_prior(SWIR_SHARE[0] * visible * share, SWIR_SHARE[1] * visible) / share, 0, 1.2 * visible
        )
        for fit, share in zip(fits[3:], kept[3:])
    ]
    slopes = np.interp(wavelength, (1350, 1480, 1800, 1950), (visible, swir[0], swir[0], swir[1]))

    # Oxygen and carbon dioxide above the cirrus dim it in their bands.
    gases = atmosphere.bands_of(run[0]).gas_transmittance(0.0, 0.0, atmosphere.typical_state(run)[2])
    return (slopes * gases**AIR_ABOVE / gases[probes[0]] ** AIR_ABOVE).astype("f4"), dimming


def _without_cirrus(tile: xr.Dataset, slopes: np.ndarray, dimming: float) -> xr.Dataset:
    red = slopes[good_band_index(tile, 660)]
    tile = layers.put(
        tile, "cirrus_reflectance", red * _signal(tile), long_name="cirrus in the red", units="1"
    )
    cos_sun = xr.ufuncs.cos(xr.ufuncs.radians(tile["sun_zenith"]))
    cleared = blocks.each_block(
        _clear_block,
        tile["radiance"],
        maps=blocks.values_of({"cirrus": tile["cirrus_reflectance"], "cos_sun": cos_sun}),
        slopes=slopes / red,
        sunlight=atmosphere.bands_of(tile).solar_irradiance / np.float32(np.pi),
        dimming=np.float32(dimming),
    )
    return tile.assign(radiance=tile["radiance"].copy(data=cleared))


def _clear_block(
    chosen: slice,
    radiance: np.ndarray,
    *,
    maps: dict[str, np.ndarray],
    slopes: np.ndarray,
    sunlight: np.ndarray,
    dimming: np.float32,
) -> np.ndarray:
    return _clear(radiance, maps["cirrus"], maps["cos_sun"], slopes[chosen], sunlight[chosen], dimming)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _clear(
    radiance: np.ndarray,
    cirrus: np.ndarray,
    cos_sun: np.ndarray,
    slopes: np.ndarray,
    sunlight: np.ndarray,
    dimming: np.float32,
) -> np.ndarray:
    cleared = np.empty(radiance.shape, np.float32)
    for band in range(len(radiance)):
        for i in range(radiance.shape[1]):
            for j in range(radiance.shape[2]):
                veil = slopes[band] * cirrus[i, j]
                below = radiance[band, i, j] - veil * sunlight[band] * cos_sun[i, j]
                cleared[band, i, j] = below / (np.float32(1) - dimming * veil)
    return cleared
