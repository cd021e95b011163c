"""Tie the signal to physical units: each pixel's wavelength and width, and its radiance."""

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial

from enmap_nb.instrument.tables import nominal_for
from enmap_nb.l1b.blocks import scale
from enmap_nb.model import RADIANCE_UNITS

SMILE_DEGREE = 4


def spectral(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Give each pixel its wavelength and width, and each band their means and DLR's smile polynomial.

    The radiance is not resampled: L2A computes the atmosphere at the wavelength that each column saw.
    """
    centres, widths = (tables[f"pixel_{name}"].values.astype(float) for name in ("wavelength", "fwhm"))
    wavelength = centres.mean(axis=1).round(4)
    columns = centres.shape[1]
    scaled = polynomial.polyfit(np.arange(1, columns + 1) / columns, centres.T - wavelength, SMILE_DEGREE)
    pixel = ("band", "detector_column")
    return tile.assign(
        smile=(
            ("band", "smile_power"),
            scaled.T / float(columns) ** np.arange(SMILE_DEGREE + 1),
            {"units": "nm"},
        ),
        pixel_wavelength=(pixel, tables["pixel_wavelength"].values, tables["pixel_wavelength"].attrs),
        pixel_fwhm=(pixel, tables["pixel_fwhm"].values, tables["pixel_fwhm"].attrs),
    ).assign_coords(
        wavelength=tile["wavelength"].variable.copy(data=wavelength),
        fwhm=tile["fwhm"].variable.copy(data=widths.mean(axis=1).round(4)),
    )


def radiometric(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Turn `signal` into `radiance` with each band's coefficient.

    radiance [mW m-2 sr-1 nm-1] = `coefficient` × signal [count at high gain]. Assumes the integration time of
    Earth datatakes.

    Palubinskas et al. (2017), Image products from a new German hyperspectral mission EnMAP, ASPRS IGTF.
    """
    tile = scale(tile, tables["coefficient"].values[:, None]).rename(signal="radiance")
    tile["radiance"].attrs = {"units": RADIANCE_UNITS, "long_name": "radiance at the sensor"}
    return tile


def radiometric_nominal(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """As `radiometric`, with the coefficients of the instrument as designed."""
    return radiometric(tile, tables.assign(coefficient=nominal_for(tables)["coefficient"].variable))
