"""Tie the signal to physical units: each pixel's wavelength and width, and its radiance."""

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial

from enmap_nb.instrument.facts import FULL_SCALE
from enmap_nb.instrument.tables import fixed_low_gain, nominal_for, response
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
        pixel_wavelength=(pixel, centres.astype(np.float32), tables["pixel_wavelength"].attrs),
        pixel_fwhm=(pixel, widths.astype(np.float32), tables["pixel_fwhm"].attrs),
    ).assign_coords(
        wavelength=tile["wavelength"].variable.copy(data=wavelength),
        fwhm=tile["fwhm"].variable.copy(data=widths.mean(axis=1).round(4)),
    )


def radiometric(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """Turn `signal` into `radiance` with each band's coefficient, and state the range that it can take."""
    coefficient = tables["coefficient"].values
    tile = scale(tile, coefficient[:, None]).rename(signal="radiance")
    tile["radiance"].attrs = {"units": RADIANCE_UNITS, "long_name": "radiance at the sensor"}

    has_low_gain = fixed_low_gain(tables) | (tables["detector"].values == "VNIR")
    ratio = np.where(has_low_gain[:, None], tables["gain_ratio"].values, 1)
    good = tables["defects"].values == 0
    fullest = FULL_SCALE * (1 + tables["nonlinearity"].values) - tables["dark_reference"].values.min(axis=0)
    reach = fullest * ratio / np.where(good, response(tables), 1)
    # A few very weak pixels shall not coarsen the steps in which a whole band is stored.
    highest = np.minimum(reach.max(axis=1), 1.3 * np.median(reach, axis=1)) * coefficient
    lowest = -12 * tables["noise_floor"].values
    units = {"units": RADIANCE_UNITS}
    return tile.assign(radiance_min=("band", lowest, units), radiance_max=("band", highest, units))


def radiometric_nominal(tile: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    """As `radiometric`, with the coefficients of the instrument as designed."""
    return radiometric(tile, tables.assign(coefficient=nominal_for(tables)["coefficient"].variable))
