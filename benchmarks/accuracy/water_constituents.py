"""Constituents from measured reflectance

The water model is fitted to reflectance measured from ships. Four of its constants were set, by `tune`, on
the even rows of Valente's and CoastColour's tables; the figures for those two are from the odd rows. The
baselines are the four-band ratio for chlorophyll and Nechad's formula at 665 nm for suspended matter, on the
same rows. Errors are the root mean square of log10(retrieved / measured).

DLR's two L2A crops of water off New England have no ground truth. They show whether the maps are plausible
and smooth. They show fronts, and the detector's stripes, which are in DLR's reflectance.
"""

import numpy as np

from enmap_nb.l2a.water import constituents
from enmap_nb.water import model
from testbed import Figure, real_data
from testbed.scenes.water import read_spectra
from testbed.scores.atmosphere import rms
from testbed.scores.water_constituents import HELD_OUT, chlorophyll, dlr_crops, suspended_matter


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
        for name, (long_name, unit) in constituents.NAMES.items():
            yield Figure(
                f"DLR crop {number}: median {long_name}", np.nanmedian(crop[name].values), "real", unit
            )
            step = 100 * np.nanmedian(np.abs(np.diff(np.log(crop[name].values))))
            yield Figure(f"DLR crop {number}: its median step between neighbours", step, "real", "%")
        yield Figure(f"DLR crop {number}: poor fits", 100 * float(crop["water_poor_fit"].mean()), "real", "%")
