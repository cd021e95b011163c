"""Noise, stripes and smile as the image itself shows them. Arrays in, numbers out."""

import numpy as np

from enmap_nb.atmosphere import database, gases, responses
from enmap_nb.atmosphere.conditions import STANDARD_PRESSURE

MIN_PIXELS = 50
MIN_COLUMNS = 30
OXYGEN_NM = (744.0, 786.0)

_SIGMA_PER_MAD = 1.4826


def noise(pairs: np.ndarray) -> np.ndarray:
    """Each band's noise, one sigma, from `pairs` (band, 2, pixel) of one detector; NaN where it is unknown.

    The difference of two neighbouring pixels is regressed on that in the four nearest bands. The scene is
    common to them and the noise is not (after Roger and Arnold 1996). Noise that bands share is missed.
    """
    differences = (pairs[:, 0] - pairs[:, 1]).astype(float)
    bands = np.flatnonzero(np.isfinite(differences).sum(axis=1) >= MIN_PIXELS)
    sigma = np.full(len(pairs), np.nan)
    for band in bands if len(bands) >= 5 else ():
        nearest = bands[np.argsort(np.abs(bands - band), kind="stable")[:5]]
        sample = differences[nearest]
        sample = sample[:, np.isfinite(sample).all(axis=0)]
        if sample.shape[1] < MIN_PIXELS:
            continue
        moments = np.einsum("ip,jp->ij", sample, sample)
        weights = np.linalg.lstsq(moments[1:, 1:], moments[1:, 0], rcond=None)[0]
        residual = sample[0] - np.einsum("i,ip->p", weights, sample[1:])
        # The residual holds the noise of two pixels, in this band and in its predictors.
        sigma[band] = _SIGMA_PER_MAD * np.median(np.abs(residual)) / np.sqrt(2 * (1 + (weights**2).sum()))
    return sigma


def stripes(detector_map: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Each band's scatter of gain between columns, one sigma, relative; NaN where it is unknown.

    detector_map : (band, column), the along-track means of one detector
    error : (band), what noise alone leaves in such a mean

    Second differences across columns and bands remove the scene, which is smooth in wavelength. So a stripe
    that is the same in every band is taken for the scene.
    """
    found = np.full(len(detector_map), np.nan)
    bands = np.flatnonzero(np.isfinite(detector_map).sum(axis=1) >= MIN_COLUMNS)
    if len(bands) < 3:
        return found
    level = np.abs(np.nanmean(detector_map[bands], axis=1)) + 1e-30
    curvature = np.diff(np.diff(detector_map[bands] / level[:, None], 2, axis=1), 2, axis=0)
    for band, row, scale in zip(bands[1:-1], curvature, level[1:-1]):
        if len(row := row[np.isfinite(row)]):
            # Each second difference multiplies a white variance by 6.
            scatter = _SIGMA_PER_MAD * np.median(np.abs(row)) / 6
            found[band] = np.sqrt(max(scatter**2 - np.nan_to_num(error[band] / scale) ** 2, 0))
    return found


def smile(detector_map: np.ndarray, wavelength: np.ndarray, fwhm: np.ndarray, air_mass: float) -> np.ndarray:
    """How far each column's bands lie from their mean place at the oxygen band [nm]; NaN if it is unknown.

    The logarithm of a column's spectrum over the mean spectrum is fitted by the band's shift and depth and a
    straight continuum. A parabola through the shifts keeps the smile and leaves the scene.
    """
    chosen = (wavelength > OXYGEN_NM[0]) & (wavelength < OXYGEN_NM[1]) & (detector_map > 0).any(axis=1)
    spectra, centres, widths = detector_map[chosen], wavelength[chosen], fwhm[chosen]
    columns = np.flatnonzero((spectra > 0).all(axis=0))
    if len(centres) < 5 or len(columns) < MIN_COLUMNS:
        return np.full(detector_map.shape[1], np.nan)
    depths = gases.mixed_depths(STANDARD_PRESSURE, 0.0)
    transmittance = (np.exp(-air_mass * depths.total[0]) * depths.weights).sum(axis=1)
    sun = database.load("solar")["irradiance"]

    def logarithm(spectrum: np.ndarray, shift: float) -> np.ndarray:
        return np.log(responses.average(spectrum.astype(float), responses.gaussian(centres + shift, widths)))

    slope = logarithm(sun * transmittance, 0.5) - logarithm(sun * transmittance, -0.5)
    depth = logarithm(sun * transmittance, 0) - logarithm(sun, 0)
    design = np.column_stack([slope, depth, np.ones(len(centres)), centres - centres.mean()])
    observed = np.log(spectra[:, columns])
    shifts = np.einsum("b,bc->c", np.linalg.pinv(design)[0], observed - observed.mean(axis=1, keepdims=True))
    curve = np.full(detector_map.shape[1], np.nan)
    curve[columns] = np.polynomial.Polynomial.fit(columns, shifts, 2)(columns)
    return curve
