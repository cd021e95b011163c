"""A user's own calibration: one factor for the radiance of each band."""

from pathlib import Path

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats.text import read_numbers
from enmap_nb.records import note

LIMITS = (0.1, 10.0)


def apply(tile: xr.Dataset, path: Path | None) -> xr.Dataset:
    """Multiply `radiance` by the gains in a text file, lazily.

    The file has one gain for each band by rising wavelength, or rows of wavelength [nm or µm] and gain,
    between which the gains are interpolated. Bands beyond those wavelengths are left alone.
    """
    if path is None:
        return tile
    table, wavelength = read_numbers(path), tile["wavelength"].values
    if table.shape[1] > 2 or (table.shape[1] == 1 and len(table) != len(wavelength)):
        raise ProductError(
            f"{path} has {len(table)} rows of {table.shape[1]} numbers, for {len(wavelength)} bands. "
            "Give one gain a band, or rows of wavelength and gain."
        )
    if (empty := np.isnan(table).any(axis=1)).any():
        raise ProductError(
            f"{path} has an empty cell in row {empty.argmax() + 1} of its numbers. Fill it in."
        )
    odd = (table[:, -1] < LIMITS[0]) | (table[:, -1] > LIMITS[1])
    if odd.any():
        raise ProductError(
            f"{path} has the gain {table[odd][0, -1]:g} in row {odd.argmax() + 1} of its numbers. "
            f"Give factors from {LIMITS[0]:g} to {LIMITS[1]:g}, where 1 changes nothing."
        )
    if table.shape[1] == 1:
        gains = table[np.argsort(np.argsort(wavelength, kind="stable")), 0]
    else:
        gains = _interpolated(table, tile, path)
    scaled = tile["radiance"] * xr.DataArray(gains.astype("f4"), dims="band")
    tile = tile.assign(radiance=scaled.assign_attrs(tile["radiance"].attrs))
    return note(
        tile,
        f"The radiance was multiplied by gains of {gains.min():.3f} to {gains.max():.3f} from {path.name}.",
        code="radiance_gains_applied",
        least=float(gains.min()),
        greatest=float(gains.max()),
    )


def _interpolated(table: np.ndarray, tile: xr.Dataset, path: Path) -> np.ndarray:
    known, gains = table[np.argsort(table[:, 0], kind="stable")].T
    known = known * 1000 if known[-1] < 30 else known
    wavelength, reach = tile["wavelength"].values, tile["fwhm"].values / 2
    covered = (wavelength + reach >= known[0]) & (wavelength - reach <= known[-1])
    if not covered.any() or known[0] < 200 or known[-1] > 5000:
        raise ProductError(
            f"{path} has wavelengths from {known[0]:g} to {known[-1]:g} nm, which do not fit the bands. "
            "Give wavelengths in its first column, or leave that column out."
        )
    return np.where(covered, np.interp(wavelength, known, gains), 1.0)
