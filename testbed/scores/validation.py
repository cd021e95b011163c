"""Radiometric validation: cases and scores."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import xarray as xr
from affine import Affine

from enmap_nb.atmosphere import solve
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.simulate.ground import materials
from enmap_nb.simulate.ground.surface import ImageSurface, through_bands
from enmap_nb.simulate.ground.weather import Weather
from enmap_nb.simulate.tiles import simulate_l1b
from enmap_nb.validation.radiometry import agreement, sites, vicarious
from testbed.scenes import pasadena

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


def pasadena_inputs(data, folder):
    """The radiance cube, and a table of its three sites."""
    rows = [
        f"{name},{data / 'pasadena_avirisng' / name}_field.txt,0,{column},0.06,1.5,300,988.5"
        for column, name in enumerate(("beckman_lawn", "green_astroturf", "dark_lot"))
    ]
    cube = pasadena.write_cube(data, folder / "cube")
    (folder / "sites.csv").write_text(
        "\n".join(["name,file,line,column,aot550,water_vapour,ozone,pressure", *rows])
    )
    return cube, folder / "sites.csv"
