"""Remove stray light. It arises in the optics, so it is estimated after the pixels' response is levelled.

With the matrix D of stray shares, the true signal [count] is (1 + D)⁻¹ times the measured one. A saturated
sample counts as it was read, so its stray light is underestimated.

Zong et al. (2006), Applied Optics 45(6), doi:10.1364/AO.45.001111.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from enmap_nb.instrument import stray_light
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.l1b import filling
from enmap_nb.l1b.blocks import over_blocks
from enmap_nb.l1b.flags import LOST

Estimate = Callable[..., np.ndarray]


def remove_spectral(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Subtract from each band what the other bands of its detector and column sent into it."""
    matrix = tables["spectral_stray_light"].values
    factors = [
        (bands, stray_light.spectral_factor(matrix[bands, bands], inverse=True))
        for bands in detector_slices(tile).values()
    ]
    return _remove(tile, stray_light.spectral, factors)


def remove_spatial(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Subtract from each column what the other columns of its band and line sent into it."""
    matrices, columns = tables["spatial_stray_light"], tile.sizes["column"]
    factors = [
        (bands, *stray_light.spatial_factors(matrices.sel(camera=name).values, columns, inverse=True))
        for name, bands in detector_slices(tile).items()
    ]
    return _remove(tile, stray_light.spatial, factors)


def _remove(tile: xr.Dataset, estimate: Estimate, factors: list[tuple]) -> xr.Dataset:
    using = estimate, factors, filling.neighbour_bands(tile)
    return tile.assign(
        signal=over_blocks(_without_stray, tile["signal"].data, tile["flags"].data, using=using)
    )


def _without_stray(
    signal: np.ndarray, flags: np.ndarray, estimate: Estimate, factors: list[tuple], neighbours: np.ndarray
) -> np.ndarray:
    # Light fell on defective and lost pixels too, and strayed from there.
    light = filling.filled(signal, flags, neighbours)
    _bridge_lost_lines(light, flags[:, :, 0] & LOST > 0)
    for bands, *factor in factors:
        np.subtract(signal[bands], estimate(light[bands], *factor), out=light[bands])
    return light


def _bridge_lost_lines(light: np.ndarray, lost: np.ndarray) -> None:
    """A packet carries whole rows. A lost (band, line) takes the block's nearest line that arrived."""
    for band, line in np.argwhere(lost):
        arrived = np.flatnonzero(~lost[band])
        light[band, line] = light[band, arrived[np.abs(arrived - line).argmin()]] if arrived.size else 0
