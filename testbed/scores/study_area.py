"""Resampled bands, zonal statistics and the uncertainty of a plot's mean, each against another source."""

import re

import numpy as np
import shapely
import xarray as xr
from scipy.stats import norm

import enmap_nb as en
from testbed.scenes import land_scenes as land
from testbed.scenes import study_area as scenes


def published_responses(data, sensor):
    """The agency's own table, read without our code: (band, 1 nm), by rising wavelength."""
    pattern = {"S2A": "S2A_MSI*", "L8": "L8_OLI*"}[sensor]
    rows = []
    for line in next(data.rglob(pattern)).read_text("latin-1").splitlines():
        if line.startswith(("#", ";")):
            rows += [[]] if re.search(r"(?i)\bband +B?\d", line) else []
        elif line.strip():
            rows[-1].append([float(cell) for cell in line.split()[:2]])
    responses = np.array(
        [np.interp(scenes.LIBRARY_NM, *np.transpose(row), 0, 0) for row in rows if row]
    ).clip(0)
    responses /= responses.sum(axis=1, keepdims=True)
    return responses[np.argsort(responses @ scenes.LIBRARY_NM)]


def resampling_errors(data, sensor):
    """The resampled tile, and its difference (band, spectrum) from direct integration."""
    spectra = np.vstack([scenes.library(data, name) for name in scenes.LIBRARIES])
    coords = scenes.bands()
    seen = scenes.through(spectra, coords["wavelength"][1], coords["fwhm"][1])
    tile = xr.Dataset({"reflectance": (("band", "point"), seen.astype("f4"))}, coords, {"sensor": "EnMAP"})
    resampled = en.resample_bands(tile, sensor)
    return resampled, resampled["reflectance"].values - published_responses(data, sensor) @ spectra.T


def plot_errors(data, count, *, under_6s=False, seed=0):
    """Errors of plots' means in units of their stated sigma, and in units of the naive σ/√n.

    Each of `count` scenes has 16 uniform fields of 6 × 6 pixels under our atmosphere or 6S's, with noise
    and one calibration error. These errors are the quantiles of the 2.5 % that L2A assumes.
    """
    random, stated, naive = np.random.default_rng(seed), [], []
    spectra = np.vstack([land.library(data, name) for name in ("vegetation", "soils")])
    corners = [(5e5 - 15 + 180 * column, 5.8e6 + 15 - 180 * row) for row in range(4) for column in range(4)]
    plots = [shapely.box(left, top - 180, left + 180, top) for left, top in corners]
    angles, aot550, vapour, _ = case = land.CASES[0]
    state = {"aot550": aot550, "water_vapour": vapour, **angles._asdict()}
    ours = None if under_6s else en.radiative_transfer(land.WAVELENGTH, land.FWHM, **state)
    for gain in 1 + 0.025 * norm.ppf((np.arange(count) + 0.5) / count):
        truth = spectra[random.integers(len(spectra), size=16)]
        ground = truth.reshape(4, 4, -1).repeat(6, 0).repeat(6, 1).transpose(2, 0, 1)
        radiance = ours.radiance(ground.T).T if ours else land.under(case, ground) * land.white(angles)
        radiance = land.noisy(gain * radiance, random.integers(2**31))
        given = {"aot550": aot550, "aerosol": "rural", "water_vapour": vapour}
        flat = {"mode": "land", "adjacency": False, "haze": False, "cirrus": False, "spectral_shift": 0}
        table = en.extract(en.correct_atmosphere(land.tile_of(radiance), **given, **flat), plots, mask=())
        band = np.searchsorted(land.WAVELENGTH, table["wavelength"])
        error = (table["reflectance"] - truth[table["place"].astype(int) - 1, band]) / table["uncertainty"]
        stated.append(error[land.WINDOW[band]])
        naive.append((error * np.sqrt(table["pixels"]))[land.WINDOW[band]])
    return np.concatenate(stated), np.concatenate(naive)
