"""Radiometric validation

A gain error of 3 % is planted in noisy simulated L1B tiles, and sought from the site's true spectrum and
atmosphere: once over a wide dry lake, once on a bare field of 90 m amid the demo's forest and farms. A drift
of 1 % a year is planted in views of the dry lake on random dates, with tilts to 30°, dust from 0.03 to 0.2
and vapour from 0.5 to 2.5 cm, of which the fit is not told. The unknown dust scatters the dates by over 1 %,
so the error depends on the series: one of 24 dates in three years is too short for the bar, and says so
itself.

The real cases go through the same code as the report: Baotou's two RadCalNet files, and three AVIRIS-NG
spectra of Pasadena with their field spectra (aerosol 0.06, vapour 1.5 cm, ozone 300 DU).
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

from enmap_nb import formats
from enmap_nb.simulate.ground import materials
from enmap_nb.simulate.ground.landscape import SHORE, Landscape
from enmap_nb.simulate.patterns import Plane
from enmap_nb.validation.radiometry import agreement, sites, trend, vicarious
from testbed import Figure, real_data
from testbed.scenes import l2a
from testbed.scores.validation import PLAYA, dry_lake, found_gain, pasadena_inputs, playa_series


def bare_field(landscape):
    """The place of the most even soil near the demo's shore."""
    lon, lat = Plane(*SHORE).degrees(*np.meshgrid(*[np.arange(-3000.0, 3000, 30)] * 2))
    soil = landscape.fractions(lon, lat)[materials.MATERIALS.index("clay")]
    best = np.unravel_index(ndimage.minimum_filter(soil, 7, mode="constant").argmax(), soil.shape)
    return lon[best], lat[best]


def found_drift(dates, years, seed):
    return trend.fit(trend.series(playa_series(dates, years, 1.0, seed), *PLAYA, 120)).attrs


def measure():
    landscape = Landscape(SHORE, relief=0)
    for name, surface, place in (
        ("dry lake", dry_lake(), PLAYA),
        ("small field", landscape, bare_field(landscape)),
    ):
        error = found_gain(surface, place, 1.03, size=256) - 3
        yield Figure(f"Gain of 3 %, {name}: error", abs(error), "simulation", "%", at_most=0.5)
    for dates, years in ((60, 5), (24, 3)):
        fits = [found_drift(dates, years, seed) for seed in range(3)]
        worst = max(abs(fit["drift_percent_per_year"] - 1) for fit in fits)
        what = f"Drift of 1 % a year, {dates} dates in {years} years"
        yield Figure(f"{what}: worst error of 3 series", worst, "simulation", "% a year", at_most=0.3)
        stated = np.mean([fit["drift_error_percent_per_year"] for fit in fits])
        yield Figure(f"{what}: stated standard error", stated, "simulation", "% a year")

    data = real_data()
    model = vicarious.statistics(
        vicarious.match([], sites.load(None, sorted((data / "radcalnet").iterdir()), "auto"))[0]
    )["model"]
    excess = 100 * abs(model["gain"].where(agreement.in_windows(model["wavelength"].values)) - 1)
    yield Figure(
        "Baotou, our model against RadCalNet in bands of 20 nm: worst window band",
        float(excess.max()),
        "model",
        "%",
    )
    with tempfile.TemporaryDirectory() as folder:
        cube, table = pasadena_inputs(data, Path(folder))
        radiance = formats.open_product(cube)
        tiles = [radiance, *l2a.correct([radiance], aot550=0.06)]
        for row in vicarious.listing(vicarious.match(tiles, sites.load(table, [], "auto"))[0]).itertuples():
            what = "reflectance at the sensor" if row.kind == "radiance" else "L2A"
            yield Figure(f"Pasadena, {row.site}: RMS difference of {what}", row[-1], "real")
