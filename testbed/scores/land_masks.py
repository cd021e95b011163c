"""Masks: cases and scores."""

import numpy as np

from enmap_nb import open_product
from enmap_nb.model import LAND, WATER
from enmap_nb.scene import masks
from testbed import Figure
from testbed.scenes import land_scenes as scenes
from testbed.scenes.land_scenes import CASES, WAVELENGTH, at

USED = sorted(masks.bands_used(scenes.ENMAP).values())


def classified(spectra, choice, case=CASES[0]):
    """The masks of a scene that has `spectra[choice]` in each pixel."""
    bands = scenes.ENMAP.isel(band=USED)
    radiance = (scenes.sixs(*case).over(spectra).T * scenes.white(case[0])[:, 0])[USED][:, choice]
    return masks.classify(scenes.tile_of(scenes.noisy(radiance, bands=bands), case[0], case[3], bands=bands))


def share(layer):
    return 100 * float(np.mean(np.asarray(layer)))


def real_scenes(data):
    cloud = masks.classify(scenes.landsat(data, "cloudy"))["cloud"].values
    confidence = scenes.raster(data / "landsat8_cloudy" / "BQA.tif")[0] >> 14
    yield Figure(
        "Landsat's high-confidence cloud found", share(cloud[confidence == 3]), "real", "%", at_least=90
    )
    yield Figure("Its low-confidence pixels called cloud", share(cloud[confidence == 1]), "real", "%")
    for name, scene in (("Zion", "zion"), ("Pennsylvania in November", "nov")):
        cloud = masks.classify(scenes.landsat(data, scene))["cloud"]
        yield Figure(f"Cloud in clear {name}", share(cloud), "real", "%", at_most=2)


def bright_ground(data, cases=(CASES[0], CASES[3])):
    snow, made = scenes.library(data, "snow_and_liquids"), scenes.library(data, "man_made")
    snow = snow[snow[:, at(555)] > 0.2]
    roofs, soils = made[made[:, at(480)] > 0.2], scenes.library(data, "soils")

    def fields(spectra):
        return np.arange(len(spectra)).repeat(20)[None].repeat(20, axis=0)

    town = np.zeros((12, 12 * len(roofs)), int)
    for index in range(len(roofs)):
        town[4:8, 12 * index + 4 : 12 * index + 8] = index + 1
    found = {"snow": [], "bright roofs": [], "library soils and minerals": []}
    for case in cases:
        found["snow"].append(classified(snow, fields(snow), case)["cloud"].values)
        among = np.vstack([scenes.green(data).mean(axis=0), roofs])
        found["bright roofs"].append(classified(among, town, case)["cloud"].values[town > 0])
        found["library soils and minerals"].append(classified(soils, fields(soils), case)["cloud"].values)
    for name, clouds in found.items():
        bar = None if "minerals" in name else 2
        yield Figure(f"Cloud over {name}", max(map(share, clouds)), "model", "%", at_most=bar)
    yield Figure("Snow found", share(classified(snow, fields(snow))["snow"]), "model", "%")


def water(data):
    found = []
    for folder in sorted((data / "enmap" / "l2a_hyspecnet").iterdir()):
        spectra = open_product(folder)["reflectance"].fillna(0).values.reshape(len(WAVELENGTH), -1).T
        found.append(
            classified(spectra, np.arange(len(spectra)).reshape(128, 128))["classes"].values == WATER
        )
    yield Figure("Real EnMAP water crops found to be water", share(found), "model", "%", at_least=99)


def one_detector(data, *, alone):
    """Fields of each kind in a strip that one detector sees. If `alone`, the rest of the tile is vegetation.

    The cloud is a grey deck under 0.7 cm of vapour, and the ground lies under 1.5 cm.
    """
    snow = scenes.library(data, "snow_and_liquids")
    deck = np.interp(WAVELENGTH, (900, 1250, 1640, 2140), (1, 0.93, 0.7, 0.45))
    kinds = {
        "snow": (snow[snow[:, at(555)] > 0.2], CASES[0]),
        "cloud": (np.linspace(0.3, 0.9, 20)[:, None] * deck, (scenes.USUAL, 0.05, 0.7, 1500.0)),
        "vegetation": (scenes.green(data), CASES[0]),
    }
    random, size, bands = np.random.default_rng(0), 60, scenes.ENMAP.isel(band=USED)
    fields = [
        scenes.under(case, spectra[random.integers(len(spectra), size=(size, size))].transpose(2, 0, 1))[USED]
        for spectra, case in kinds.values()
    ]
    apparent = np.concatenate([part for field in fields for part in (field, fields[-1])], axis=2)
    if alone:
        apparent[:, 20:] = np.tile(fields[-1][:, 20:], 6)
    for detector, missing in (("VNIR", "SWIR"), ("SWIR", "VNIR")):
        radiance = scenes.noisy(apparent * scenes.white(bands=bands), bands=bands)
        radiance[bands["detector"].values == missing, :20] = np.nan
        found = masks.classify(scenes.tile_of(radiance, bands=bands), evidence=True).compute()
        snowy, cloudy, green = (found.isel(y=slice(16), x=slice(120 * i + 4, 120 * i + 56)) for i in range(3))
        what = f"{detector} alone, {'nothing alike' if alone else 'the same kinds'} in the rest of the tile"
        yield Figure(f"{what}: snow called cloud", share(snowy["cloud"]), "model", "%", at_most=5)
        yield Figure(
            f"{what}: snow found", share(snowy["snow"]), "model", "%", at_least=None if alone else 90
        )
        flagged = (snowy["snow"] > 0) | (snowy["mask_limits"] & masks.LIMITS["undecided"] > 0)
        yield Figure(f"{what}: snow found or undecided", share(flagged), "model", "%", at_least=90)
        yield Figure(f"{what}: cloud found", share(cloudy["cloud"]), "model", "%", at_least=90)
        yield Figure(
            f"{what}: vegetation called land", share(green["classes"] == LAND), "model", "%", at_least=95
        )
