"""Masks: cases and scores."""

import numpy as np

from enmap_nb import open_product
from enmap_nb.model import WATER
from enmap_nb.scene import masks
from enmap_nb.scene.masks import spectral_tests
from testbed import Figure
from testbed.scenes import land_scenes as scenes
from testbed.scenes.land_scenes import CASES, WAVELENGTH, at

USED = [at(wavelength) for wavelength, _ in spectral_tests.BANDS.values()]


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
