"""Smile, solar lines and stripes: cases and scores."""

import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.atmosphere.conditions import Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.scene import stripes
from testbed import Figure
from testbed.scenes import land_scenes as scenes
from testbed.scenes import sixs
from testbed.scenes.l2a import correct
from testbed.scenes.land_scenes import ENMAP, USUAL, WAVELENGTH, at, rms
from testbed.scenes.pasadena import gaussian_bands

COLUMNS = 48
SMILE = np.linspace(-1, 1, COLUMNS) ** 2 - 1 / 3  # nm
BANDS = ENMAP.isel(band=np.flatnonzero(WAVELENGTH < 890))
CENTRES, WIDTHS = BANDS["wavelength"].values, BANDS["fwhm"].values
SETTINGS = {"aot550": 0.15, "water_vapour": 1.5, "ozone": 330, "adjacency": False, "uncertainty": False}


def smiling(data, spectrum, sign=1):
    """A tile of one `spectrum` (350–2500 nm) with the smile; its coefficients have the given sign."""
    fine = solve(Conditions(), USUAL).at(0.15, 1.5, 0)
    sun = np.loadtxt(
        data / "spectroscopy" / "solar" / "tsis1_hsrs.csv.gz", delimiter=",", skiprows=1, max_rows=7200
    )
    model = sixs.run(USUAL, aot550=0.15, span=(400, 2470))
    apparent = model.over(np.interp(model.wavelength, np.arange(350, 2501), spectrum))
    reflected = (
        1000 * sun[:, 1] * np.interp(sun[:, 0], model.wavelength, apparent) * np.cos(np.radians(40)) / np.pi
    )
    blue, columns = CENTRES < 515, []
    for shift in SMILE:
        ground = gaussian_bands(CENTRES + shift, WIDTHS, np.arange(350, 2501)) @ spectrum
        radiance = fine.resample(CENTRES + shift, WIDTHS).radiance(ground)
        radiance[blue] = gaussian_bands(CENTRES[blue] + shift, WIDTHS[blue], sun[:, 0]) @ reflected
        columns.append(radiance)
    radiance = np.transpose(columns)[:, None].repeat(64, axis=1)
    radiance[~blue] = scenes.noisy(radiance, bands=BANDS)[~blue]  # in the blue, noise would pass for ripples
    column = (("y", "x"), np.indices((64, COLUMNS), "f4")[1])
    polynomial = np.polynomial.polynomial.polyfit(np.arange(1, COLUMNS + 1), sign * SMILE, 4)
    return (
        scenes.tile_of(radiance, bands=BANDS)
        .assign(source_column_vnir=column, source_column_swir=column)
        .assign(smile=(("band", "smile_power"), np.tile(polynomial, (len(CENTRES), 1))))
        .assign_attrs(scene_columns=COLUMNS)
    )


def surfaces(data):
    fine = (np.arange(350.0, 2501), np.ones(2151))
    return {
        "vegetation": scenes.green(data, fine).mean(axis=0),
        "soil": scenes.library(data, "soils", fine).mean(axis=0),
    }


def smile(data):
    oxygen, blue = slice(at(749), at(772) + 1), CENTRES < 500
    for name, spectrum in surfaces(data).items():
        tile = smiling(data, spectrum)
        with_it, without = (
            correct([tile], smile=on, **SETTINGS)[0]["reflectance"].mean("y").values for on in (True, False)
        )
        trend, before = (np.ptp(columns[oxygen], axis=1).max() for columns in (with_it, without))
        yield Figure(f"{name}: range across the track at 750–770 nm, uncorrected", before, "simulation")
        yield Figure(f"{name}: the same, corrected", trend, "simulation", at_most=0.003)
        error = (with_it.T - gaussian_bands(CENTRES, WIDTHS, np.arange(350, 2501)) @ spectrum).T[blue]
        ripple = np.abs(error[1:-1] - (error[:-2] + error[2:]) / 2)[
            np.abs(CENTRES[blue][1:-1] - 478) > 11
        ].max()
        yield Figure(f"{name}: largest ripple below 500 nm", ripple, "model", at_most=0.002)


def destriping(data):
    picture = scenes.landsat(data, "zion")["radiance"].values[:, 200:1224, 60:1060]
    flat = np.fromfile(data / "emit" / "flat_field.img", "<f4").reshape(328, 1280)[[60, 120, 180, 240]]
    gains = np.clip(flat[:, 100:1124] / ndimage.median_filter(flat[:, 100:1124], (1, 31)), 0.8, 1.2)

    def cleaned(radiance):
        tile = xr.Dataset({"radiance": (("band", "line", "column"), radiance)})
        return stripes.remove(tile, enabled=True)["radiance"].values

    yield Figure("Stripes as they are, RMS", 100 * rms(gains - 1), "real", "%")
    for name, pattern in (("columns", gains[:, None, :1000]), ("lines", gains[:, :, None])):
        left = 100 * rms(cleaned(picture * pattern) / picture - 1)
        yield Figure(
            f"Stripes left in the {name}, RMS", left, "real", "%", at_most=round(50 * rms(gains - 1), 2)
        )
    yield Figure(
        "Change of the clean picture, RMS",
        100 * rms(cleaned(picture) / picture - 1),
        "real",
        "%",
        at_most=0.1,
    )
