"""Smoothing and derivatives by local polynomials."""

from math import factorial

import numpy as np
import xarray as xr

from enmap_nb import records
from enmap_nb.analysis import band_sets, layers
from enmap_nb.analysis.inputs import Tiles
from enmap_nb.analysis.spectral import linear
from enmap_nb.errors import ParameterError


def smooth(tile: Tiles, window: int = 7, degree: int = 2) -> xr.Dataset:
    """Smooth each spectrum with a polynomial of `degree` through `window` bands. Lazy.

    This is the filter of Savitzky and Golay (1964, doi:10.1021/ac60214a047), fitted at the bands' true
    wavelengths. Beside a gap the window moves inwards. A value is NaN if one in its window is.
    """
    return _filtered(tile, 0, window, degree)


def derivative(tile: Tiles, order: int = 1, window: int = 5, degree: int = 2) -> xr.Dataset:
    """The variable `derivative` [per nm to the power of `order`], of the polynomials that `smooth` fits."""
    if not isinstance(order, int | np.integer) or order < 1:
        raise ParameterError(f"order = {order!r}: give 1 for the slope or 2 for the curvature.")
    return _filtered(tile, order, window, degree)


def _filtered(tile: Tiles, order: int, window: int, degree: int) -> xr.Dataset:
    are_whole = all(isinstance(number, int | np.integer) for number in (window, degree))
    if not are_whole or window % 2 == 0 or not order <= degree < window:
        raise ParameterError(
            f"window = {window!r}, degree = {degree!r}: give an odd number of bands, and a degree below it "
            f"and of at least {order}."
        )
    step = "derivative" if order else "smooth"
    source = linear.spectra(tile, step)
    weights = _weights(source, order, window, degree)
    values, sigma = linear.weighted(source, weights)
    name = layers.quantity(source)
    attrs = source[name].attrs
    if order:
        units = f"{attrs.get('units', '1')} nm-{order}".removeprefix("1 ")
        name, attrs = "derivative", {"long_name": f"derivative {order} of the {name}", "units": units}
    good = weights.any(axis=1)
    made = linear.result(source, {name: (values, sigma, attrs)}, linear.own_bands(source))
    if not good.all():
        text = f"{(~good).sum()} bands have too few neighbours between two gaps, and are empty."
        made = records.note(made.assign_coords(good_band=("band", good)), text, code="bands_isolated")
    return layers.finished(made, step, order=order, window=window, degree=degree)


def _weights(tile: xr.Dataset, order: int, window: int, degree: int) -> np.ndarray:
    centres = tile["wavelength"].values
    weights = np.zeros((len(centres), len(centres)))
    for stretch in band_sets.stretches(tile):
        size = min(window, len(stretch))
        for position, band in enumerate(stretch if size > order else ()):
            start = np.clip(position - size // 2, 0, len(stretch) - size)
            near = stretch[start : start + size]
            scale = np.ptp(centres[near]) or 1.0
            powers = np.vander(
                (centres[near] - centres[band]) / scale, min(degree + 1, size), increasing=True
            )
            weights[band, near] = np.linalg.pinv(powers)[order] * factorial(order) / scale**order
    return weights
