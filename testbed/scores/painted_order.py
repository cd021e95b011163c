"""The painted in-orbit order, and ground that shows at 1380 nm: cases and scores."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

import enmap_nb as en
from enmap_nb.atmosphere.conditions import Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.model import band_index
from enmap_nb.scene import masks
from enmap_nb.scene.points import as_image
from testbed import Figure
from testbed.scenes import land_scenes as scenes
from testbed.scenes import painted_order as painted
from testbed.scenes.land_scenes import rms
from testbed.scores.land_masks import USED


def processed(order, folder):
    """The order's L2A product, through the command line with its defaults."""
    program = Path(sys.executable).with_name("enmap-nb")
    subprocess.run([program, "process", order, "--out", folder], check=True)
    return en.open_product(next(folder.glob("*/l2a/*")))


def by_library(order, **settings):
    return en.correct_atmosphere(en.orthorectify(en.open_product(order)), **settings)


def mean_spectrum(data, **settings):
    """The scene's mean radiance, corrected as one point."""
    wavelength, fwhm, radiance = painted.spectrum(data)
    place = {
        "time": "2022-06-09T08:12:27",
        "longitude": 44.23,
        "latitude": 16.14,
        "elevation": painted.ELEVATION,
    }
    tile = en.make_tile(
        radiance, unit="mW/m2/sr/nm", wavelength=wavelength, fwhm=fwhm, sensor="EnMAP", **place
    )
    return en.correct_atmosphere(tile, **settings)


def at(product, wavelength):
    return product["reflectance"][band_index(product, wavelength)].values


def inside(product):
    """Where both detectors see the ground, away from the edges."""
    return ndimage.binary_erosion(np.isfinite(at(product, 660) + at(product, 1650)), iterations=3)


def displacement(product, wavelength):
    """How far [m] the picture lies from the painted texture, by least squares on the texture's gradient."""
    where = inside(product)
    x, y = (axis[where].astype("f8") for axis in np.meshgrid(product["x"], product["y"]))
    east, north = (
        (painted.texture(x + a, y + b) - painted.texture(x - a, y - b)) / 20 for a, b in 10 * np.eye(2)
    )
    pattern = painted.texture(x, y)
    design = np.column_stack([pattern, east, north, pattern**2, np.ones_like(x)])
    gain, *shift = np.linalg.lstsq(design, at(product, wavelength)[where])[0][:3]
    return float(np.hypot(*shift) / gain)


def clear(product):
    where = inside(product)
    vapour, sigma = (np.median(product[f"water_vapour{kind}"].values[where]) for kind in ("", "_uncertainty"))
    error = abs(vapour - painted.DLR_VAPOUR)
    yield Figure("Water vapour", vapour, "real", "cm")
    yield Figure(
        "Its distance from DLR's 1.066 cm", 100 * error / painted.DLR_VAPOUR, "real", "%", at_most=10
    )
    yield Figure("That distance over its stated sigma", error / sigma, "real", at_most=1)
    removed = product["cirrus_reflectance"].values > 0 if "cirrus_reflectance" in product else 0
    yield Figure("Pixels from which cirrus was removed", 100 * np.mean(removed), "real", "%", at_most=0)
    yield Figure(
        "Pixels masked as cirrus", 100 * (product["cirrus"].values > 0).mean(), "real", "%", at_most=0
    )
    implausible = product.attrs["quality"]["metrics"]["implausible_percent"]
    yield Figure("Implausible pixels", implausible, "real", "%", at_most=0.1)
    wavelength = product["wavelength"].values
    near = np.flatnonzero((wavelength > 2245) & (wavelength < 2400))
    mean = product["reflectance"][near].values[:, where].mean(axis=1)
    depth = 1 - mean / np.interp(wavelength[near], wavelength[near[[0, -1]]], mean[[0, -1]])
    yield Figure("Limestone's band: centre", wavelength[near[depth.argmax()]], "real", "nm", 2350, 2325)
    yield Figure("Limestone's band: depth", 100 * depth.max(), "real", "%", at_least=5)
    for name, band in (("VNIR", 660), ("SWIR", 1650)):
        what = f"Distance of the {name}'s picture from where it was painted"
        yield Figure(what, displacement(product, band), "model", "m", at_most=3)


def veiled(order, without):
    """An order with cirrus, corrected with and without its removal, against the product `without` cirrus."""
    l1c = en.orthorectify(en.open_product(order)).load()
    product, uncorrected = (en.correct_atmosphere(l1c, cirrus=on, uncertainty=False) for on in (True, False))
    where = inside(product)
    truth = painted.cirrus_signal(*np.meshgrid(product["x"], product["y"]))
    found = product["cirrus"].values > 0
    what = "With thin cirrus added"
    share = 100 * found[where & (truth > 0.0125)].mean()
    yield Figure(f"{what}: found where over 0.0125", share, "simulation", "%", at_least=95)
    share = 100 * found[where & (truth < 0.0075)].mean()
    yield Figure(f"{what}: masked where under 0.0075", share, "simulation", "%", at_most=1)
    left, whole = (
        rms([(at(own, band) - at(without, band))[where] for band in (480, 660, 865, 1650, 2200)])
        for own in (product, uncorrected)
    )
    yield Figure(f"{what}: removed", 100 * (1 - left / whole), "simulation", "%", at_least=75)
    vapour = np.median(product["water_vapour"].values[where]) / painted.DLR_VAPOUR
    yield Figure(
        f"{what}: vapour's distance from DLR's", 100 * abs(vapour - 1), "simulation", "%", at_most=10
    )


def mountains(data, vapour, base, *, model="ours", cirrus=0.0, dem=True):
    """Masks of Zion's relief, lifted to start at `base` [m], with `vapour` [cm] there, and the added signal.

    Library soils and vegetation lie in fields of 4 pixels. 6S is run at four elevations.
    """
    relief = scenes.raster(data / "zion" / "srtm.tif")[0, 100:356:2, 100:356:2].astype(float)
    height, bands = relief - relief.min(), scenes.ENMAP.isel(band=USED)
    spectra = np.vstack([scenes.library(data, name) for name in ("soils", "vegetation")])
    ground = scenes.patchwork(spectra, size=len(height), patch=4)
    if model == "6S":
        levels = np.linspace(0, height.max(), 4)
        cases = [(scenes.USUAL, 0.05, round(vapour * np.exp(-z / 2000), 3), base + z) for z in levels]
        logs = np.log([scenes.under(case, ground)[USED] for case in cases])
        weights = [np.interp(height, levels, unit) for unit in np.eye(len(levels))]
        apparent = np.exp(sum(weight * log for weight, log in zip(weights, logs)))
    else:
        table = solve(Conditions(), scenes.USUAL, elevation=(0, 6000), aot550=0.05)
        table = table.resample(bands["wavelength"], bands["fwhm"])
        pixels = table.locate(0.05, vapour * np.exp(-height / 2000), base + height)
        apparent = table.radiance(ground[USED], pixels) / scenes.white(bands=bands)
    veil = cirrus * painted.cirrus_slopes(bands["wavelength"].values)[:, None, None]
    radiance = scenes.noisy((apparent * (1 - veil) + veil) * scenes.white(bands=bands), bands=bands)
    tile = scenes.tile_of(radiance, elevation=base + (height if dem else height.mean()), bands=bands)
    return masks.classify(tile, evidence=True).compute()


def dry_mountains(data, cases=((1.0, 1000), (0.5, 1000), (0.25, 2500), (0.1, 4000)), models=("ours", "6S")):
    for model in models:
        evidence, name = ("model", "6S") if model == "6S" else ("simulation", "our own atmosphere")
        for vapour, base in cases:
            what = f"{vapour} cm at {base} m, {name}"
            false = max(
                (mountains(data, vapour, base, model=model, dem=dem)["cirrus_signal"].values > 0.005).mean()
                for dem in (True, False)
            )
            yield Figure(f"{what}: false cirrus", 100 * false, evidence, "%", at_most=1)
            found = mountains(data, vapour, base, model=model, cirrus=0.02)
            seen, unseen = found["cirrus"].values > 0, found["mask_limits"].values & 8 > 0
            yield Figure(f"{what}: cirrus of 0.02 found", 100 * seen.mean(), evidence, "%")
            yield Figure(
                f"{what}: found, or flagged unseen", 100 * (seen | unseen).mean(), evidence, "%", at_least=95
            )


def gobabeb(data):
    """Sentinel-2's overpasses of a desert. The weaker band of vapour must foretell the ground at 1375 nm."""
    table = pd.read_csv(data / "gobabeb" / "sentinel2_overpasses.csv")
    names = [
        f"toa_B{band}"
        for band in ["01", "02", "03", "04", "05", "06", "07", "08", "8A", "09", "10", "11", "12"]
    ]
    found = []
    for sensor, rows in table.groupby("sensor"):
        angles = {
            name: rows[name].values for name in ("sun_zenith", "sun_azimuth", "view_zenith", "view_azimuth")
        }
        place = {"time": "2020-04-04T09:00", "longitude": 15.1196, "latitude": -23.6002, "elevation": 510}
        tile = en.make_tile(rows[names].values.T, unit="toa_reflectance", sensor=sensor, **place, **angles)
        tile = masks.classify(as_image(tile), evidence=True)
        found.append(
            [rows["toa_B10"], rows["water_vapour_cm"], *(tile[name].values[0] for name in masks.SIGNALS)]
        )
    measured, column, cirrus, ground = np.hstack(found)
    dry = (measured > 0.005) & (column < 1)
    what = "Gobabeb, overpasses with over 0.005 at 1375 nm under less than 1 cm of vapour"
    yield Figure(what, int(dry.sum()), "real")
    yield Figure(f"{what}: taken for cirrus", int((cirrus[dry] > 0.005).sum()), "real", at_most=1)
    yield Figure(f"{what}: measured over predicted ground", np.median(measured[dry] / ground[dry]), "real")
    humid = (measured > 0.005) & (column >= 1)
    yield Figure("Gobabeb, such overpasses in more humid air", int(humid.sum()), "real")
    yield Figure("Those taken for cirrus", int((cirrus[humid] > 0.005).sum()), "real")
