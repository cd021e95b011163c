"""The layers of chlorophyll, suspended and dissolved matter: for our L2A, or from anyone's reflectance."""

import numpy as np
import xarray as xr

from enmap_nb.l2a import layers
from enmap_nb.l2a.water.fitting import Channels
from enmap_nb.model import WATER, flag_attrs
from enmap_nb.scene.grid import grid_shape
from enmap_nb.water import model

NAMES = {
    "chlorophyll": ("chlorophyll a", "mg m-3"),
    "suspended_matter": ("suspended matter", "g m-3"),
    "dissolved_matter": ("absorption by dissolved matter at 440 nm", "m-1"),
}
POOR_FIT = 3.0  # misfit


def add(tile: xr.Dataset, fit: model.Fit, where: np.ndarray) -> xr.Dataset:
    """Add the constituents, their uncertainties and the misfit, from a `fit` to the pixels `where`."""
    for (name, (long_name, units)), values, sigma in zip(NAMES.items(), fit.constituents, fit.log_sigma.T):
        tile = layers.put(tile, name, on_grid(values, where), long_name=long_name, units=units)
        uncertainty = on_grid(values * sigma, where)
        tile = layers.put(
            tile, f"{name}_uncertainty", uncertainty, long_name=f"{long_name}, one sigma", units=units
        )
    misfit = on_grid(fit.misfit, where)
    tile = layers.put(tile, "water_misfit", misfit, long_name="misfit of the water model", units="1")
    flags = flag_attrs("poor fit of the water model", ("good", "poor_fit"))
    return layers.put(tile, "water_poor_fit", (misfit > POOR_FIT).astype("u1"), **flags)


def from_reflectance(tile: xr.Dataset) -> xr.Dataset:
    """Add the constituents to the water of a finished L2A tile, such as DLR's; without `classes`, to all.

    A constant and a power law are fitted with the water, for the glint, mirrored sky and aerosol that a land
    correction leaves.
    """
    channels = Channels.of(tile)
    water = tile["classes"].values == WATER if "classes" in tile else np.ones(grid_shape(tile), bool)
    inside = channels.wavelength < 900
    spectra = channels.average(tile["reflectance"].isel(band=channels.used).values[:, water].T)[:, inside]
    wavelength = channels.wavelength[inside]
    offset = np.array([np.ones_like(wavelength), (wavelength / 440) ** -3])
    expected, sigma = (np.tile(values, (len(spectra), 1)) for values in ([0, 0.006], [0.01, 0.01]))
    return add(
        tile, model.fit(spectra, wavelength, 5e-4, model.Shapes(offset, 0 * offset, expected, sigma)), water
    )


def on_grid(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """An image with `values` at the pixels `where`, and NaN elsewhere."""
    image = np.full(where.shape, np.nan, "f4")
    image[where] = values
    return image
