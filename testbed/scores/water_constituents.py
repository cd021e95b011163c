"""Constituents from measured reflectance: cases and scores."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.optimize import minimize

from enmap_nb import open_product
from enmap_nb.l2a.water import constituents
from enmap_nb.water import model
from testbed.scenes.water import read_spectra
from testbed.scores.atmosphere import rms

TUNED, HELD_OUT = slice(0, None, 2), slice(1, None, 2)


def chlorophyll(data: Path, rows: slice, tuning=model.TUNING) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On Valente's stations: our log10 errors, the band ratio's, and our stated sigma."""
    table, wavelength, spectra = read_spectra(data, "valente_rrs_chl.csv", "rrs_")
    measured = table["chl_1_mg_m3"].fillna(table["chl_2_mg_m3"]).to_numpy()
    spectra, measured = spectra[np.isfinite(measured)][rows], measured[np.isfinite(measured)][rows]
    ratio = np.log10(spectra[:, 1:4].max(axis=1) / spectra[:, 4])
    baseline = np.polyval([-1.09333, -0.62628, 2.86907, -3.21679, 0.4254], ratio)
    fit = model.fit(spectra, wavelength, tuning=tuning)
    return (
        np.log10(fit.constituents[0] / measured),
        baseline - np.log10(measured),
        fit.log_sigma[:, 0] / np.log(10),
    )


def suspended_matter(
    data: Path, rows: slice, tuning=model.TUNING
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On CoastColour's stations: our log10 errors, those of Nechad's formula, and our stated sigma."""
    table, wavelength, spectra = read_spectra(data, "coastcolour_rhow_chl_tsm.csv", "rhow_")
    measured = table["tsm_g_m3"].to_numpy()[rows]
    spectra, measured = spectra[rows][np.isfinite(measured)], measured[np.isfinite(measured)]
    red = spectra[:, list(wavelength).index(665)]
    baseline = 355.85 * red / (1 - red / 0.1728) + 1.74
    fit = model.fit(spectra, wavelength, tuning=tuning)
    return (
        np.log10(fit.constituents[1] / measured),
        np.log10(baseline / measured),
        fit.log_sigma[:, 1] / np.log(10),
    )


def tune(data: Path) -> model.Tuning:
    """The constants that `model.Tuning` holds, before rounding."""

    def cost(logarithms: np.ndarray) -> float:
        tuning = model.Tuning(*np.exp(logarithms))
        return rms(chlorophyll(data, TUNED, tuning)[0]) + rms(suspended_matter(data, TUNED, tuning)[0])

    best = minimize(
        cost, np.log([0.008, 0.04, 0.65, 0.6]), method="Powell", options={"xtol": 0.05, "ftol": 0.002}
    )
    return model.Tuning(*np.exp(best.x))


def dlr_crops(data: Path) -> list[xr.Dataset]:
    """The constituents of each crop. Having no XML, they get the wavelengths of another product."""
    centres = np.loadtxt(
        data / "enmap/instrument/bands_L2A_2022-06-12.csv", delimiter=",", skiprows=1, usecols=1
    )
    crops = [open_product(folder) for folder in sorted((data / "enmap" / "l2a_hyspecnet").iterdir())]
    return [constituents.from_reflectance(crop.assign_coords(wavelength=("band", centres))) for crop in crops]
