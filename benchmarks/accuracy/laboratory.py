"""Laboratory characterisation

The simulated campaign of a 1000-column instrument is written to files, read back and analysed. Its shapes are
not the fitted ones: flat-topped, skewed responses with a skirt, line spreads with a displaced halo, a soft
saturation, fringes in dispersive silicon and a wedged polariser. The scans are in air of changing pressure,
with noise in signal, wavelength, angle and flux.

Each figure is the worst error of both detectors. Centres, widths, lines of sight, keystone and coefficients
are those of the proposed tables, for every band and column in vacuum. MTF and polarisation are those of every
measured pixel. No real laboratory scans were at hand.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks import Figure
from enmap_nb.calibration import (
    laboratory,
    laboratory_geometric,
    laboratory_polarisation,
    laboratory_radiometric,
    laboratory_spectral,
    laboratory_stray_light,
)
from enmap_nb.formats import scans
from enmap_nb.instrument import optics, tables
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.simulate.laboratory import campaign
from enmap_nb.simulate.laboratory_instrument import PIXEL, AsBuilt

BARS = {
    "Centres": ("nm", 0.05),
    "Widths": ("%", 2),
    "Lines of sight": ("″", 0.3),
    "Field separation": ("″", 0.3),
    "Keystone": ("pixel", 0.02),
    "MTF at Nyquist": ("%", 2),
    "Coefficients": ("%", 0.5),
    "Polarisation sensitivity": ("points", 0.2),
    "Non-uniformity outside the fringes, RMS": ("%", None),
    "Gain ratio, RMS": ("%", None),
    "Sum of the spatial stray light": ("%", None),
}


def analyse(measured, designed):
    columns = designed.sizes["column"]
    dispersions = laboratory_spectral.characterise(measured)
    bands = laboratory.band_rows(designed, dispersions)
    sights = laboratory_geometric.characterise(measured, dispersions, columns)
    stray = laboratory_stray_light.characterise(measured, columns)
    radiometry = laboratory_radiometric.characterise(measured, dispersions, stray, columns)
    return bands, sights, radiometry, stray


def figures(measured, designed, results):
    proposed = laboratory.to_tables(designed, *results)
    sights, sensitivity = results[1], laboratory_polarisation.characterise(measured)
    errors = {name: [] for name in BARS}
    errors["Field separation"].append(laboratory_geometric.field_separation(sights) - 192.84)
    every = np.arange(designed.sizes["column"])
    for name, place in detector_slices(designed).items():
        built, found = AsBuilt(designed, name, 0), proposed.isel(band=place)
        rows = built.band_rows
        centre, width = (values[rows] for values in built.response_curve(0, every))
        smooth = built.dispersed(0, every)[rows].mean(axis=1)
        errors["Centres"].append(found["pixel_wavelength"].values - centre)
        errors["Widths"].append(100 * (found["pixel_fwhm"].values / width - 1))
        for way, angle in zip(("along", "across"), optics.look_angles(found)):
            miss = 3600 * angle - built.line_of_sight(way, 0, every)[rows]
            errors["Lines of sight"].append(miss)
            errors["Keystone"].append(np.ptp(miss, axis=0) / PIXEL)
            mtf = getattr(sights[name], way)["mtf"]
            errors["MTF at Nyquist"].append(
                100 * (mtf.values / built.mtf(way, 950, mtf["column"].values) - 1)
            )
        errors["Coefficients"].append(100 * (found["coefficient"].values / built.coefficient(smooth) - 1))
        true = built.polarisation(sensitivity[name]["column"].values)
        errors["Polarisation sensitivity"].append(100 * (sensitivity[name].values - true))
        plain = (smooth < 600) | (name == "SWIR")
        errors["Non-uniformity outside the fringes, RMS"].append(
            100 * np.std((tables.response(found) / built.pattern[rows])[plain])
        )
        errors["Gain ratio, RMS"].append(100 * np.std(found["gain_ratio"].values / built.gain_ratio[rows]))
        nodes = np.linspace(0, every[-1], proposed.sizes["node"])
        share = (
            found["spatial_stray_light"].sel(camera=name).sum()
            / built.spatial_stray_light(nodes, nodes).sum()
        )
        errors["Sum of the spatial stray light"].append(100 * (float(share) - 1))
    for name, (unit, bar) in BARS.items():
        worst = np.max([np.abs(part).max() for part in errors[name]])
        yield Figure(name, float(worst), "simulation", unit, at_most=bar)


def measure():
    designed = tables.nominal()
    with tempfile.TemporaryDirectory() as folder:
        scans.write_campaign(campaign(designed), Path(folder))
        measured = scans.read_campaign([Path(folder)])
    yield from figures(measured, designed, analyse(measured, designed))
