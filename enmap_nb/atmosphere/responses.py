"""Band responses as weights on the fine spectral grid."""

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.atmosphere import database

_FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
_REACH = 4.5  # standard deviations


def gaussian(wavelength: ArrayLike, fwhm: ArrayLike) -> np.ndarray:
    """Weights (band, bin) of Gaussian bands with the given centres and widths [nm]. Each row sums to one.

    A band beyond the grid takes the grid's nearest end; `BandTable.valid` is false for it.
    """
    centres, widths = database.bin_centres(), np.diff(database.bin_edges())
    wavelength = np.clip(np.atleast_1d(np.asarray(wavelength, dtype=float)), centres[0], centres[-1])
    sigma = np.broadcast_to(np.asarray(fwhm, dtype=float) / _FWHM_PER_SIGMA, wavelength.shape)

    reach = _REACH * sigma + widths.max()
    first, last = np.searchsorted(centres, [wavelength - reach, wavelength + reach])
    band = np.repeat(np.arange(len(wavelength)), last - first)
    bins = np.concatenate([np.arange(start, stop) for start, stop in zip(first, last)])
    # A bin is already a mean over its width, which would otherwise widen the band.
    variance = np.maximum(sigma[band] ** 2 - widths[bins] ** 2 / 12, widths[bins] ** 2 / 12)
    values = (
        widths[bins] / np.sqrt(variance) * np.exp(-((centres[bins] - wavelength[band]) ** 2) / (2 * variance))
    )

    weights = np.zeros((len(wavelength), len(centres)), np.float32)
    weights[band, bins] = values / np.bincount(band, values)[band]
    return weights


def tabulated(grid: ArrayLike, responses: ArrayLike) -> np.ndarray:
    """Weights (band, bin) of `responses` (band, sample) measured at the rising wavelengths `grid` [nm]."""
    edges = database.bin_edges()
    steps = (np.arange(8) + 0.5) / 8
    samples = edges[:-1, None] + np.diff(edges)[:, None] * steps
    rows = [
        np.interp(samples, np.asarray(grid, dtype=float), response, left=0, right=0).mean(axis=1)
        for response in np.atleast_2d(np.asarray(responses, dtype=float))
    ]
    weights = np.array(rows) * np.diff(edges)
    if not (weights.sum(axis=1) > 0).all():
        raise ValueError(f"every band must respond somewhere between {edges[0]:g} and {edges[-1]:g} nm")
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def centre_and_width(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean wavelength of each row of weights, and the FWHM of the Gaussian with the same variance [nm]."""
    centres = database.bin_centres()
    mean = weights @ centres
    variance = (weights * (centres - mean[:, None]) ** 2).sum(axis=1)
    return mean, _FWHM_PER_SIGMA * np.sqrt(variance)


def average(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Band means (..., band) of `spectra` (..., bin).

    Only the bins under each band are read. No BLAS call is made, so the bytes do not depend on its threads.
    """
    means = np.empty((*spectra.shape[:-1], len(weights)), spectra.dtype)
    used = weights != 0
    first, last = used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)
    for band, (start, stop) in enumerate(zip(first, last)):
        means[..., band] = np.einsum("...i,i->...", spectra[..., start:stop], weights[band, start:stop])
    return means
