"""Cirrus removal: the signal at 1380 nm, times a slope for each band, is taken off.

After Gao et al. (1998), doi:10.1029/98JD02006. Apparent reflectance is ρ + s·c·(1 - t·ρ), for the signal c
from which `scene.masks.cirrus` has taken the ground's share. The slope s and the dimming t of the ground are
measured from how the bands follow c over short distances; where that shows little, typical values stand in.
Cirrus is taken to lie above the vapour and to cast no shadow.
"""

import numba
import numpy as np
import xarray as xr

from enmap_nb.l2a import atmosphere, blocks, layers, masking, runs
from enmap_nb.l2a.land import regression
from enmap_nb.l2a.runs import Run
from enmap_nb.model import good_band_index
from enmap_nb.records import note, warn
from enmap_nb.scene import cells, defects, masks
from enmap_nb.scene.grid import typical
from enmap_nb.scene.masks.cirrus import WINDOWS
from enmap_nb.scene.masks.spectral_tests import CIRRUS_SLOPE

FAINT = (0.002, 0.005)  # signals below the first are air and aerosol; from the second on all is removed
OPAQUE = 0.12  # of the signal; thicker cloud is not removed any further
LEAST_SHARE = 0.002  # of a tile's pixels, below which the signal is noise
PROBES, REACH = (660.0, 865.0, 1640.0, 2140.0), (650.0, 100.0, 150.0, 200.0)  # nm
# Typical values and their spread: the visible slope, the dimming, and the slope past 1.5 µm relative to it.
SLOPE, DIMMING, SWIR_SHARE = (CIRRUS_SLOPE, 0.5), (1.0, 0.8), (0.7, 0.3)
# The slope is one over the transmittance of the vapour above the cloud; beyond these it is not cirrus.
SLOPE_LIMITS, DIMMING_LIMITS, LARGEST_SWIR_SHARE = (1.0, 6.0), (0.0, 2.0), 1.2
NOISE = 0.0003  # a signal that varies less within a block tells no slope
LEAK = 0.001  # of the ground's reflectance, which may be left in the signal
AIR_ABOVE = 0.3  # share of the air that lies above cirrus
CELL, BLOCK = 2, 12  # pixels, cells


def remove(run: Run, *, enabled: bool) -> list[xr.Dataset]:
    """Take cirrus off `radiance`, lazily, and record its reflectance in the red as `cirrus_reflectance`."""
    if not enabled:
        return list(run)
    if obstacle := _obstacle(run[0]):
        return [note(tile, f"Cirrus was not removed: {obstacle[1]}.", code=obstacle[0]) for tile in run]
    run = [_with_findings(tile) for tile in run]
    veiled = [tile for tile in run if (tile["cirrus_signal"].values > FAINT[1]).mean() > LEAST_SHARE]
    if not veiled:
        return run
    fits, ground = _fits(veiled)
    if fits[0].lies_beyond(-np.inf, SLOPE_LIMITS[1]):
        reason = (
            f"The red follows the signal at 1380 nm with a slope of {fits[0].value:.1f}, and cirrus has at "
            f"most {SLOPE_LIMITS[1]:.0f}. That is ground or low cloud, so no cirrus was removed."
        )
        return [warn(tile, reason, code="cirrus_slope_implausible", slope=fits[0].value) for tile in run]
    slopes, dimming = _slopes(veiled, fits, ground)
    red = float(slopes[good_band_index(run[0], 660)])
    text, code = (
        f"Cirrus was removed: in the red it is {red:.2f} times the signal at 1380 nm.",
        "cirrus_removed",
    )
    run = [
        note(_without_cirrus(tile, slopes, dimming), text, code=code, slope=red, dimming=dimming)
        for tile in run
    ]
    if fits[0].sigma > SLOPE[1]:
        text = "The image tells little of the cirrus's slopes, so they are near their typical values."
        run = [note(tile, text, code="cirrus_slope_assumed") for tile in run]
    return run


def _obstacle(tile: xr.Dataset) -> tuple[str, str] | None:
    """The code and the reason, if cirrus cannot be seen."""
    if atmosphere.table_of(tile).conditions.sensor_altitude is not None:
        return "cirrus_above_sensor", "most aircraft fly below it, and their band at 1380 nm is not black"
    used = masks.bands_used(tile)
    if "cirrus" not in used or not used.keys() & {*WINDOWS[0], *WINDOWS[1]}:
        return "cirrus_bands_missing", "it takes a band near 1370 nm, and one in a window beside it"
    return None


def _with_findings(tile: xr.Dataset) -> xr.Dataset:
    """Say where the ground shows at 1380 nm."""
    seen = layers.has_data(tile) & ~masking.limited(tile, "without_swir")
    if not seen.any():
        return tile
    ground = tile["ground_signal"].values[seen]
    if (ground > FAINT[1]).mean() > LEAST_SHARE:
        level = float(ground.mean())
        text = f"The ground shows at 1380 nm, by {level:.4f} on average. That was not taken for cirrus."
        tile = note(tile, text, code="ground_at_1380", reflectance=level)
    if (percent := 100 * float(masking.limited(tile, "cirrus_unseen")[seen].mean())) >= 1:
        text = f"Over {percent:.0f} % of the pixels the air is too dry for thin cirrus to be seen or removed."
        tile = note(tile, text, code="cirrus_unseen", percent=percent)
    return tile


def _signal(tile: xr.Dataset) -> np.ndarray:
    signal = np.nan_to_num(tile["cirrus_signal"].values)
    return np.minimum(signal, OPAQUE) * np.clip((signal - FAINT[0]) / (FAINT[1] - FAINT[0]), 0, 1)


def _fits(run: Run) -> tuple[list[regression.Slope], np.ndarray]:
    """For each of `PROBES`, its slope on the signal and the ground's typical reflectance."""
    probes = [good_band_index(run[0], at) for at in PROBES]
    wavelength, table = run[0]["wavelength"].values[probes], atmosphere.bands_of(run[0])
    present = (np.abs(wavelength - PROBES) <= REACH) & ((wavelength < 1310) | (wavelength > 1490))
    points, moments, levels = runs.are_points(run), [], []
    for tile in run:
        signal = tile["cirrus_signal"].values
        usable = (signal > FAINT[1]) & (signal < OPAQUE) & layers.has_data(tile)
        usable &= ~defects.unreliable(tile, [*probes, masks.bands_used(tile)["cirrus"]]).values
        cos_sun = np.cos(np.radians(tile["sun_zenith"].values if points else typical(tile, "sun_zenith")))
        x, *ys = (
            cells.cell_means(image, 1 if points else CELL, usable)
            for image in (signal, *(tile["radiance"].isel(band=probes).values / np.float32(cos_sun)))
        )
        ys = [y * np.float32(np.pi / sunlight) for y, sunlight in zip(ys, table.solar_irradiance[probes])]
        levels.append([_median(y - SLOPE[0] * x) for y in ys])
        if not points:
            x, *ys = (image - regression.block_means(image, BLOCK) for image in (x, *ys))
            moments.append([regression.block_moments(x, y, BLOCK) for y in ys])
    fits = [regression.UNKNOWN] * len(PROBES)
    for index, band in enumerate(map(np.hstack, zip(*moments))):
        if present[index]:
            fits[index] = regression.slope(
                band[:, band[0] > NOISE**2 * band[3]], favour_quiet=True, leak=LEAK
            )
    return fits, np.clip(present * np.nan_to_num([_median(band) for band in np.transpose(levels)]), 0, 0.4)


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else np.nan


def _slopes(run: Run, fits: list[regression.Slope], ground: np.ndarray) -> tuple[np.ndarray, float]:
    """Each band's slope, and the dimming: measured and typical values, weighted by their variances."""
    wavelength = run[0]["wavelength"].values
    red = float(np.clip(fits[0].with_prior(*SLOPE), *SLOPE_LIMITS))
    contrast = red * (ground[1] - ground[0])
    dimming = DIMMING[0]
    if contrast > 0.05:
        measured = regression.Slope(
            (red - fits[1].value) / contrast, np.hypot(fits[1].sigma, 0.03) / contrast
        )
        dimming = float(np.clip(measured.with_prior(*DIMMING), *DIMMING_LIMITS))
    kept = 1 - dimming * ground
    visible = min(red / kept[0], SLOPE_LIMITS[1])
    swir = [
        np.clip(
            fit.with_prior(SWIR_SHARE[0] * visible * share, SWIR_SHARE[1] * visible) / share,
            0,
            LARGEST_SWIR_SHARE * visible,
        )
        for fit, share in zip(fits[2:], kept[2:])
    ]
    slopes = np.interp(wavelength, (1350, 1480, 1800, 1950), (visible, swir[0], swir[0], swir[1]))

    # Oxygen and carbon dioxide above the cirrus dim it in their bands.
    gases = atmosphere.bands_of(run[0]).gas_transmittance(0.0, 0.0, atmosphere.typical_state(run)[2])
    return (slopes * gases**AIR_ABOVE / gases[good_band_index(run[0], 660)] ** AIR_ABOVE).astype(
        "f4"
    ), dimming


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
