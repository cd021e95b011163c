"""Water vapour over open water, from the band at 940 nm in the light of the air and of the surface.

Part of that light turns back above the vapour, so the result depends on the aerosol's height.
"""

import numpy as np
import xarray as xr

from enmap_nb.atmosphere.table import BandTable
from enmap_nb.l2a import atmosphere, layers
from enmap_nb.l2a.land import vapour
from enmap_nb.l2a.runs import Run
from enmap_nb.model import WATER
from enmap_nb.records import withdraw
from enmap_nb.water.optics import pure_water_absorption

WINDOW = (845.0, 1060.0)  # nm
BAND_ERROR = 2e-4  # in the reflectance at the sensor; a cell's noise is far less
UNCERTAINTY = (0.2, 0.5)  # one sigma, as cm and a share of the column
_PRIOR = 0.5  # sigma of the column's root [√cm]
_TRIALS = 16


def wanted_bands(run: Run) -> np.ndarray:
    """Positions of the bands to use; none if the vapour was given or seen over land, or cannot be seen."""
    bands = layers.bands_between(run[0], *WINDOW)
    wavelength = run[0]["wavelength"].values[bands]
    covered = len(bands) >= 8 and wavelength.min() < 890 and wavelength.max() > 970
    return bands if covered and not any(map(_is_known, run)) else bands[:0]


def in_cells(bands: BandTable, radiance: np.ndarray, state: dict[str, np.ndarray]) -> np.ndarray:
    """The column [cm] that leaves the smoothest reflectance, for `radiance` (band, cell); NaN if unseen."""
    aot550, _, elevation = (float(np.median(state[name])) for name in atmosphere.STATE)
    measured = np.isfinite(radiance).sum(axis=1)
    complete = measured > 0.9 * measured.max()
    if complete.sum() < 8:
        return np.full(radiance.shape[1], np.nan)
    bands, radiance = bands[complete], radiance[complete]
    x = (bands.wavelength - bands.wavelength.mean()) / 100
    # Turbid water is as bright as it absorbs little, and that must not be taken for vapour.
    smooth = np.column_stack([np.ones_like(x), x, x**2, 1 / pure_water_absorption(bands.wavelength)])

    roots, step = np.linspace(0.2, np.sqrt(bands.vapour[-1]), _TRIALS, retstep=True)
    cost = np.empty((_TRIALS, radiance.shape[1]))
    for trial, root in enumerate(roots):
        weight = bands.gas_transmittance(aot550, root**2, elevation)[:, None] / BAND_ERROR
        left = weight * bands.reflectance(
            radiance, atmosphere.locate(bands, state | {"water_vapour": root**2})
        )
        basis = np.linalg.qr(weight * smooth)[0]
        left -= basis @ (basis.T @ left)
        cost[trial] = (left**2).sum(axis=0) + ((root - np.sqrt(atmosphere.FIRST_VAPOUR)) / _PRIOR) ** 2
    best = cost.argmin(axis=0).clip(1, _TRIALS - 2)
    before, at, after = np.take_along_axis(cost, best + np.array([[-1], [0], [1]]), axis=0)
    shift = (before - after) / np.maximum(2 * (before - 2 * at + after), 1e-9)
    # A minimum beyond the wettest trial is none.
    return np.where(cost.argmin(axis=0) < _TRIALS - 1, (roots[best] + step * shift.clip(-1, 1)) ** 2, np.nan)


def put(tile: xr.Dataset, column: np.ndarray) -> xr.Dataset:
    """The tile with this map of the vapour [cm], in place of the assumed one."""
    source = np.where(tile["classes"].values == WATER, vapour.RETRIEVED, vapour.INTERPOLATED)
    tile = layers.put(tile, "water_vapour", np.where(layers.has_data(tile), column, np.nan))
    tile = layers.put(tile, "water_vapour_uncertainty", np.hypot(UNCERTAINTY[0], UNCERTAINTY[1] * column))
    tile = layers.put(tile, "water_vapour_source", source.astype("u1"))
    return withdraw(tile, vapour.ASSUMED)


def _is_known(tile: xr.Dataset) -> bool:
    source = tile["water_vapour_source"].values
    return bool(((source == vapour.GIVEN) | (source == vapour.RETRIEVED) & layers.clear_land(tile)).any())
