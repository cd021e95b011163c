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
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import xarray as xr
from affine import Affine
from scipy import ndimage

from benchmarks import Figure, real_data
from benchmarks.accuracy import _l2a, _pasadena
from enmap_nb import formats
from enmap_nb.atmosphere import solve
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.simulate import materials
from enmap_nb.simulate.landscape import SHORE, Landscape
from enmap_nb.simulate.patterns import Plane
from enmap_nb.simulate.surface import ImageSurface, through_bands
from enmap_nb.simulate.tiles import simulate_l1b
from enmap_nb.simulate.weather import Weather
from enmap_nb.validation import agreement, sites, trend, vicarious

PLAYA, PLAYA_ELEVATION = (-115.69, 38.50), 1435.0
BANDS = (450, 550, 660, 860, 1040, 1240, 1650, 2200)
AIR = {"aot550": 0.15, "water_vapour": 1.8, "ozone": 330.0}


def dry_lake():
    wavelength = materials.WAVELENGTH[::40]
    spectrum = materials.spectra()[materials.MATERIALS.index("concrete"), ::40]
    image = xr.DataArray(
        spectrum[:, None, None] * np.ones((1, 4, 4)), {"wavelength": ("band", wavelength)}, ("band", "y", "x")
    )
    grid = Affine(0.01, 0, PLAYA[0] - 0.02, 0, -0.01, PLAYA[1] + 0.02)
    return ImageSurface(image.rio.write_crs(4326).rio.write_transform(grid), Terrain.flat(PLAYA_ELEVATION))


def bare_field(landscape):
    """The place of the most even soil near the demo's shore."""
    lon, lat = Plane(*SHORE).degrees(*np.meshgrid(*[np.arange(-3000.0, 3000, 30)] * 2))
    soil = landscape.fractions(lon, lat)[materials.MATERIALS.index("clay")]
    best = np.unravel_index(ndimage.minimum_filter(soil, 7, mode="constant").argmax(), soil.shape)
    return lon[best], lat[best]


def found_gain(surface, place, gain, size=96):
    """The gain error [%] that is reported for a tile whose radiance is `gain` times too high."""
    weather = Weather(**AIR, uniform=True)
    settings = {"wavelengths": BANDS, "surface": surface, "centre": place, "weather": weather, "tilt": 12}
    tile = simulate_l1b(size, size, noisy=True, **settings).tiles[0]
    site = sites.Site("site", place, size=90, elevation=surface.elevation_range[0], air=AIR)
    offsets = np.meshgrid(*[np.linspace(-40, 40, 9)] * 2)
    spectrum = surface.fractions(*site.around(*offsets)[:2]).mean(axis=(1, 2)) @ surface.spectra
    site = replace(site, reflectance=xr.DataArray(spectrum, {"wavelength": materials.WAVELENGTH}))
    matchups, _ = vicarious.match([tile.assign(radiance=gain * tile["radiance"])], [site])
    return agreement.summary(vicarious.statistics(matchups)["radiance"], "")["_gain_error_percent"]


def playa_series(dates, years, drift, seed, most_aerosol=0.2):
    """Tiles of the dry lake from a sensor that gains `drift` [% a year]."""
    random, surface = np.random.default_rng(seed), dry_lake()
    for number, day in enumerate(np.sort(random.choice(years * 365, dates, replace=False)).tolist()):
        settings = {"day": date(2022, 7, 1) + timedelta(day), "tilt": random.uniform(-30, 30)}
        simulation = simulate_l1b(40, 24, wavelengths=BANDS, surface=surface, weather=None, **settings)
        tile = simulation.tiles[0]
        # One direction is enough for so small a tile, and is solved much faster than the simulator's table.
        angles = Angles(*(float(tile[f"corner_{name}"][-1]) for name in Angles._fields))
        aot550, vapour = random.uniform(0.03, most_aerosol), random.uniform(0.5, 2.5)
        conditions = Conditions("desert", sun_distance=simulation.world.sun_distance)
        air = solve.solve(conditions, angles, elevation=PLAYA_ELEVATION, aot550=aot550).at(
            aot550, vapour, PLAYA_ELEVATION
        )
        bands = tile["wavelength"].values, tile["fwhm"].values
        ground = through_bands(surface.fractions(*np.array(PLAYA)[:, None])[:, 0] @ surface.spectra, *bands)
        radiance = air.resample(*bands).radiance(ground) * (1 + drift / 100) ** (day / 365.25)
        noisy = radiance[:, None, None] * random.normal(1, 0.004, tile["radiance"].shape)
        yield tile.assign(radiance=tile["radiance"].copy(data=noisy.astype("f4"))).assign_attrs(
            datatake=f"DT{number:010}"
        )


def found_drift(dates, years, seed):
    return trend.fit(trend.series(playa_series(dates, years, 1.0, seed), *PLAYA, 120)).attrs


def pasadena_inputs(data, folder):
    """The radiance cube, and a table of its three sites."""
    rows = [
        f"{name},{data / 'pasadena_avirisng' / name}_field.txt,0,{column},0.06,1.5,300,988.5"
        for column, name in enumerate(("beckman_lawn", "green_astroturf", "dark_lot"))
    ]
    cube = _pasadena.write_cube(data, folder / "cube")
    (folder / "sites.csv").write_text(
        "\n".join(["name,file,line,column,aot550,water_vapour,ozone,pressure", *rows])
    )
    return cube, folder / "sites.csv"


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
        tiles = [radiance, *_l2a.correct([radiance], aot550=0.06)]
        for row in vicarious.listing(vicarious.match(tiles, sites.load(table, [], "auto"))[0]).itertuples():
            what = "reflectance at the sensor" if row.kind == "radiance" else "L2A"
            yield Figure(f"Pasadena, {row.site}: RMS difference of {what}", row[-1], "real")
