"""Laboratory characterisation: cases and scores."""

import numpy as np

from enmap_nb.calibration import laboratory
from enmap_nb.calibration.laboratory import geometric, polarisation, radiometric, spectral, stray_light
from enmap_nb.instrument import optics, tables
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.simulate.laboratory.instrument import PIXEL, AsBuilt
from testbed import Figure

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
    dispersions = spectral.characterise(measured)
    bands = laboratory.band_rows(designed, dispersions)
    sights = geometric.characterise(measured, dispersions, columns)
    stray = stray_light.characterise(measured, columns)
    radiometry = radiometric.characterise(measured, dispersions, stray, columns)
    return bands, sights, radiometry, stray


def figures(measured, designed, results):
    proposed = laboratory.to_tables(designed, *results)
    sights, sensitivity = results[1], polarisation.characterise(measured)
    errors = {name: [] for name in BARS}
    errors["Field separation"].append(geometric.field_separation(sights) - 192.84)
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
