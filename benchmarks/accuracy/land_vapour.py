"""Why vapour and reflectance miss under 6S's gases

The [retrievals](land_retrievals.md) miss two bars under 6S's gases. Here 6S is held against MODTRAN's tables
for Pasadena directly, with the same sun, heights, bands and columns (1.5 and 2 cm), and ours beside it. The
water bands are 900–980 and 1100–1170 nm. A model's "column" is the one at which it absorbs as much in a band
as MODTRAN does at 1.5 cm.

6S absorbs too little, and not by the same share in the two bands, so no error of the column's unit or profile
explains it. It also lacks oxygen's collision-induced bands at 760 and 1270 nm and the water continuum, so
MODTRAN's own tables do not invert its radiance to the bar in the windows either.
"""

import tempfile
from pathlib import Path

import numpy as np

from enmap_nb import open_product
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from testbed import Figure, real_data
from testbed.scenes import land_scenes as scenes
from testbed.scenes import pasadena, sixs
from testbed.scenes.l2a import correct

SUN, GROUND, SENSOR, AOT550 = Angles(52), 350.0, 2300.0, 0.06
COLUMNS = (1.5, 2.0)
OTHER_BAND = {940: (1045, 1180), 1130: (880, 1010)}


def by_modtran(data, column):
    """Transmittance from the sun to the ground to the sensor."""
    folder = data / "pasadena_avirisng" / "modtran"
    files = (folder / f"AOT550-{aot550:.4f}_H2OSTR-{column:.4f}.chn" for aot550 in (0.01, 0.1))
    thin, thick = (np.loadtxt(file, skiprows=5, usecols=(21, 22)).sum(axis=1) for file in files)
    return thin + (thick - thin) * (AOT550 - 0.01) / 0.09


def by_6s(data, column, span=(400, 2470)):
    place = {"elevation": GROUND, "sensor_altitude": SENSOR, "span": span}
    found = sixs.run(SUN, aot550=AOT550, vapour=column, ozone=300, **place)
    with np.errstate(invalid="ignore"):  # in the bands beyond the span
        found = found.band_means(*pasadena.bands(data))
    return found.gas * found.down * found.up


def by_us(data, columns):
    table = solve(Conditions(ozone=300, sensor_altitude=SENSOR), SUN, elevation=GROUND, aot550=AOT550)
    table = table.resample(*pasadena.bands(data))
    found = table.on_grid(AOT550, columns, GROUND)
    sunlight = table.solar_irradiance * np.cos(np.radians(SUN.sun_zenith))
    return (found.flux * found.transmittance / sunlight)[0, :, 0]


def absorption(data):
    wavelength, columns = pasadena.bands(data)[0], np.array([1.0, 1.5, 2.0, 2.5, 3.0, 3.5])
    modtran = by_modtran(data, 1.5)
    models = {"6S": np.array([by_6s(data, column, (850, 1220)) for column in columns])}
    models["our"] = by_us(data, columns)
    for name, transmittance in models.items():
        for band in OTHER_BAND:
            inside = pasadena.within(wavelength, [pasadena.FEATURES[band]])
            column = np.interp(-modtran[inside].mean(), -transmittance[:, inside].mean(axis=1), columns)
            bars = {"at_least": 1.355, "at_most": 1.645} if name == "our" else {}
            whose = "Our" if name == "our" else "6S's"
            yield Figure(f"{whose} column for MODTRAN's 1.5 cm, at {band} nm", column, "model", "cm", **bars)


def each_band_alone(data, folder):
    """6S's transmittance takes the place of MODTRAN's, so that nothing else differs."""
    wavelength, spectra = pasadena.bands(data)[0], scenes.library(data, "soils", tuple(pasadena.bands(data)))
    path, gain, albedo = pasadena.modtran(data, 1.5)
    near = pasadena.within(wavelength, [(860, 1200)])
    ratio = np.ones_like(gain)
    ratio[near] = by_6s(data, 1.5, (850, 1220))[near] / by_modtran(data, 1.5)[near]
    for name, factor in (("MODTRAN", 1), ("6S", ratio)):
        radiance = path + factor * gain * spectra / (1 - albedo * spectra)
        whole = open_product(pasadena.write_cube(data, folder / name, radiance))
        for band, other in OTHER_BAND.items():
            tile = whole.isel(band=~pasadena.within(wavelength, [other]))
            column = np.median(correct([tile], aot550=AOT550, ozone=300)[0]["water_vapour"])
            bars = {"at_least": 1.355, "at_most": 1.645} if name == "MODTRAN" else {}
            what = f"Retrieved over soils under {name}'s 1.5 cm, from {band} nm alone"
            yield Figure(what, column, "model", "cm", **bars)


def windows(data):
    window = pasadena.within(pasadena.bands(data)[0])
    truth = scenes.library(data, "vegetation", tuple(pasadena.bands(data)))[:, window]
    modtran = np.array([by_modtran(data, column) for column in COLUMNS])[:, None, window]
    for name, transmittance, bar in (
        ("6S's", np.array([by_6s(data, column) for column in COLUMNS]), None),
        ("our", by_us(data, COLUMNS), 95),
    ):
        error = truth * np.abs(transmittance[:, None, window] / modtran - 1)
        what = f"Window samples of vegetation within 0.005 + 3 %, {name} transmittance against MODTRAN's"
        yield Figure(what, 100 * np.mean(error < 0.005 + 0.03 * truth), "model", "%", at_least=bar)


def measure():
    data = real_data()
    yield from absorption(data)
    with tempfile.TemporaryDirectory() as folder:
        yield from each_band_alone(data, Path(folder))
    yield from windows(data)
