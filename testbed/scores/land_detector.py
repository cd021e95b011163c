"""Smile, solar lines and stripes: cases and scores."""

import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.atmosphere.conditions import Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.scene import stripes, striping
from testbed import Figure
from testbed.scenes import agadez, sixs
from testbed.scenes import land_scenes as scenes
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


def striped_picture(data):
    """Landsat's picture of Zion (band, 1024, 1000), and gains (band, 1024) from EMIT's flat field."""
    picture = scenes.landsat(data, "zion")["radiance"].values[:, 200:1224, 60:1060]
    flat = np.fromfile(data / "emit" / "flat_field.img", "<f4").reshape(328, 1280)[[60, 120, 180, 240]]
    return picture, np.clip(flat[:, 100:1124] / ndimage.median_filter(flat[:, 100:1124], (1, 31)), 0.8, 1.2)


def bare(radiance):
    return xr.Dataset({"radiance": (("band", "line", "column"), radiance.astype("f4"))})


def cleaned(radiance, enabled=True):
    return stripes.remove(bare(radiance), enabled=enabled)["radiance"].values


def destriping(data):
    picture, gains = striped_picture(data)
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


def with_straight_lines(picture):
    """The picture with a road, a canal and a field's edge along whole columns, and the steps onto them."""
    drawn = picture.copy()
    drawn[:, :, 300] = 0.7 * drawn[:, :, 300] + 0.3 * np.percentile(picture, 98, axis=(1, 2))[:, None]
    drawn[:, :, 500:502] *= np.array([1.0, 0.97, 0.92, 0.8])[:, None, None]
    drawn[:, :, 700:] *= 1.08
    return drawn, np.array([299, 300, 499, 501, 699])


def automatic(data):
    picture, gains = striped_picture(data)
    pattern = gains[:, None, :1000]
    left = 100 * rms(cleaned(picture * pattern, "auto") / picture - 1)
    yield Figure(
        "`auto`: stripes left in the columns, RMS", left, "real", "%", at_most=round(75 * rms(gains - 1), 2)
    )
    drawn, places = with_straight_lines(picture)
    changed = sum(int((cleaned(one, "auto") != one.astype("f4")).sum()) for one in (picture, drawn))
    yield Figure(
        "`auto`: samples changed without stripes, with or without straight lines", changed, "real", at_most=0
    )
    true, kept = (
        np.diff(np.log(one[-1]))[:, places].mean(axis=0) for one in (drawn, cleaned(drawn * pattern, "auto"))
    )
    yield Figure(
        "`auto`: contrast that straight lines keep among stripes, least",
        100 * (kept / true).min(),
        "real",
        "%",
        at_least=80,
    )

    crops = [
        picture[:, top : top + side, left : left + side]
        for side in (32, 64, 160)
        for top in range(0, 860, 120)
        for left in range(0, 840, 120)
    ]
    alarms = sum(bool(striping.measure(bare(crop))) for crop in crops)
    yield Figure(
        f"`auto`: false alarms in {len(crops)} small crops of the picture", alarms, "real", at_most=0
    )

    tile = agadez.tile(data, lines=32)
    yield Figure(
        "`auto`: detectors found striped in DLR's Agadez columns",
        len(striping.measure(tile)),
        "real",
        at_most=0,
    )
    swir = tile.isel(band=np.flatnonzero(tile["wavelength"].values > 1000)[36:60], column=agadez.VALID)
    flat = np.fromfile(data / "emit" / "flat_field.img", "<f4").reshape(328, 1280)[100:124, 100:1096]
    own = np.clip(flat / ndimage.median_filter(flat, (1, 31)), 0.8, 1.2)[:, None]
    clean = stripes.remove(swir.assign(radiance=swir["radiance"] * own), enabled="auto")["radiance"]
    share = 100 * rms(clean.values / swir["radiance"].values - 1) / rms(own - 1)
    yield Figure("`auto`: share of EMIT's stripes left on those columns", share, "real", "%", at_most=75)
