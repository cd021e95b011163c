"""Adjacency, haze and cirrus: cases and scores."""

import re

import numpy as np
from scipy import ndimage

from testbed import Figure
from testbed.scenes import land_scenes as scenes
from testbed.scenes import sixs
from testbed.scenes.l2a import correct
from testbed.scenes.land_scenes import CASES, ENMAP, USUAL, WAVELENGTH, at, rms

BANDS = [at(w) for w in (432, 480, 555, 670, 865, 1050, 1130, 1245, 1367, 1640, 2140)]
SCORED = np.isin(BANDS, [at(w) for w in (432, 480, 555, 670, 865, 1050, 1640, 2140)])
FIXED = {"ozone": 330, "water_vapour": 1.5, "uncertainty": False}


def reflectance(apparent, noisy=True, **settings):
    """The scored bands' reflectance from apparent reflectance in `BANDS`."""
    bands = ENMAP.isel(band=BANDS)
    radiance = apparent * scenes.white(USUAL, bands)
    tile = scenes.tile_of(scenes.noisy(radiance, bands=bands) if noisy else radiance, bands=bands)
    return correct([tile], **FIXED, **settings)[0]["reflectance"].values[SCORED]


def ground(data, repeats):
    """Potsdam, and library vegetation, as apparent reflectance under the three aerosol loads."""
    for name, cube in (
        ("Potsdam", scenes.potsdam(data)),
        ("vegetation", scenes.patchwork(scenes.green(data))),
    ):
        loads = [scenes.under(case, cube)[BANDS] for case in CASES[:3]]
        yield name, np.pad(loads, ((0, 0), (0, 0), *[(0, 64 * (repeats - 1))] * 2), mode="symmetric")


def removed(error_with, error_without):
    return 100 * (1 - rms(error_with) / rms(error_without))


def lake_by_6s(wavelength, lake, forest):
    deck = [0, "40 150 10 100 4 4", 8, "1.5 0.33", 12, sixs._mie_file("rural"), 0, 0.3, 0, -1000, -1]
    output = sixs.execute([*deck, wavelength / 1000, 1, "0 0 0.5", lake, forest, -1])
    return float(re.search(r"apparent reflectance\s+([\d.]+)", output)[1])


def adjacency(data, size=301):
    forest, lake = scenes.green(data).mean(axis=0), np.interp(WAVELENGTH, (550, 750), (0.03, 0.002))
    shore, open_water = (scenes.sixs(*CASES[1]).over(spectrum)[BANDS] for spectrum in (forest, lake))
    centre, nir = open_water.copy(), BANDS.index(at(865))
    centre[nir] = lake_by_6s(WAVELENGTH[at(865)], lake[at(865)], forest[at(865)])
    radius = 30 * np.hypot(*(np.indices((size, size)) - size // 2))
    scene = np.where(radius < 500, centre[:, None, None], shore[:, None, None])
    errors = [
        reflectance(scene, aot550=0.3, adjacency=on)[4][radius < 70] - lake[at(865)] for on in (True, False)
    ]
    yield Figure("Adjacency removed from the lake at 865 nm", removed(*errors), "model", "%", at_least=75)

    even = np.tile(shore[:, None, None], (1, 128, 128))
    even[:, 30:60, 30:60] = np.interp(
        WAVELENGTH[BANDS], (1100, 1250, 1367, 1640, 2140), (0.7, 0.65, 0.02, 0.5, 0.3)
    )[:, None, None]
    even[:, np.add(*np.indices((128, 128))) > 180] = np.nan
    change = reflectance(even, noisy=False, aot550=0.3) - reflectance(
        even, noisy=False, aot550=0.3, adjacency=False
    )
    change[:, 30:60, 30:60] = 0
    what = "Largest change of even ground, beside edges, a cloud and no-data"
    yield Figure(what, np.nanmax(np.abs(change)), "model", at_most=0.002)


def haze(data):
    for name, (clear, middle, thick) in ground(data, 4):
        patch = np.exp(-((np.hypot(*(np.indices((256, 256)) - 110)) * 30 / 1300) ** 2))
        hazy = np.where(
            patch < 1 / 3,
            clear + 3 * patch * (middle - clear),
            middle + (1.5 * patch - 0.5) * (thick - middle),
        )
        without = reflectance(clear, adjacency=False)
        errors = [
            (reflectance(hazy, adjacency=False, haze=on) - without)[:, patch > 0.2] for on in (True, False)
        ]
        yield Figure(f"Haze removed over {name}", removed(*errors), "model", "%", at_least=75)
        change = np.abs(reflectance(clear, adjacency=False, haze=True) - without).max()
        yield Figure(f"Largest change of {name} without haze", change, "model", at_most=0.002)


def cirrus(data, repeats=4):
    pattern = ndimage.gaussian_filter(np.random.default_rng(2).standard_normal((64 * repeats,) * 2), (4, 10))
    veil = np.clip(0.03 + 0.02 * pattern / pattern.std(), 0, None)
    veil = veil * np.interp(WAVELENGTH[BANDS], (1250, 1367, 1640, 2140), (1, 0.55, 0.6, 0.5))[:, None, None]
    settings = {"aot550": 0.15, "adjacency": False}
    for name, (clear, _, thick) in ground(data, repeats):
        without = reflectance(clear, cirrus=False, **settings)
        layers = {"added": veil + clear, "dimming": veil + (1 - veil) ** 2 * clear / (1 - veil * clear)}
        for kind, scene in layers.items():
            errors = [reflectance(scene, cirrus=on, **settings) - without for on in (True, False)]
            yield Figure(
                f"Cirrus removed over {2 * repeats} km of {name}, {kind}",
                removed(*errors),
                "model",
                "%",
                at_least=75,
            )
        change = reflectance(thick, **settings) - reflectance(thick, cirrus=False, **settings)
        yield Figure(
            f"Largest change of those {2 * repeats} km without cirrus",
            np.abs(change).max(),
            "model",
            at_most=0.002,
        )


def real_cirrus(data):
    tile = scenes.landsat(data, "cloudy")
    signal = tile["radiance"].values[5].ravel()
    red = (
        correct([tile], aot550=0.1, adjacency=False, cirrus=on)[0]["reflectance"][3] for on in (True, False)
    )
    after, before = (np.polyfit(signal, band.values.ravel(), 1)[0] for band in red)
    yield Figure("Cirrus removed from Landsat's red", removed(after, before), "real", "%", at_least=75)
