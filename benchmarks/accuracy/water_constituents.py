"""Constituents from measured reflectance

The water model is fitted to reflectance measured from ships. Four of its constants were set, by `tune`, on
the even rows of Valente's and CoastColour's tables; the figures for those two are from the odd rows. The
baselines are the four-band ratio for chlorophyll and Nechad's formula at 665 nm for suspended matter, on the
same rows. Errors are the root mean square of log10(retrieved / measured).

DLR's two L2A crops of water off New England have no ground truth. They show whether the maps are plausible
and smooth. They show fronts, and the detector's stripes, which are in DLR's reflectance.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.optimize import minimize

from benchmarks import Figure, real_data
from benchmarks.accuracy._water import read_spectra
from benchmarks.accuracy.atmosphere import rms
from enmap_nb import open_product
from enmap_nb.l2a import water_constituents
from enmap_nb.water import model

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
    return [
        water_constituents.from_reflectance(crop.assign_coords(wavelength=("band", centres)))
        for crop in crops
    ]


def measure():
    data = real_data()
    for name, errors, bar in (
        ("Chlorophyll, Valente", chlorophyll, 0.345),
        ("Suspended matter, CoastColour", suspended_matter, None),
    ):
        ours, baseline, sigma = errors(data, HELD_OUT)
        yield Figure(
            f"{name} ({len(ours)} stations)",
            rms(ours),
            "real",
            at_most=round(min(bar or 9, rms(baseline)), 3),
        )
        yield Figure(f"{name}: the baseline", rms(baseline), "real")
        yield Figure(f"{name}: median bias", np.median(ours), "real")
        yield Figure(f"{name}: within the stated sigma", 100 * np.mean(np.abs(ours) < sigma), "real", "%")

    for name, file, prefix in (
        ("Kramer", "kramer_exports_rrs.csv", "rrs_"),
        ("CoastColour", "coastcolour_rhow_chl_tsm.csv", "rhow_"),
    ):
        table, wavelength, spectra = read_spectra(data, file, prefix)
        step = 20 if name == "Kramer" else 1
        error = np.log10(
            model.fit(spectra[:, ::step], wavelength[::step]).constituents[0] / table["chl_mg_m3"]
        )
        yield Figure(f"Chlorophyll, {name} (not used for tuning)", rms(error.dropna()), "real")

    for number, crop in enumerate(dlr_crops(data), 1):
        for name, (long_name, unit) in water_constituents.NAMES.items():
            yield Figure(
                f"DLR crop {number}: median {long_name}", np.nanmedian(crop[name].values), "real", unit
            )
            step = 100 * np.nanmedian(np.abs(np.diff(np.log(crop[name].values))))
            yield Figure(f"DLR crop {number}: its median step between neighbours", step, "real", "%")
        yield Figure(f"DLR crop {number}: poor fits", 100 * float(crop["water_poor_fit"].mean()), "real", "%")
