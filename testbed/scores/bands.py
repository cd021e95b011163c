"""The SWIR's smile on real columns, planted shifts, and the step between the detectors."""

from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from enmap_nb import open_product
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.l2a import stages
from enmap_nb.l2a.bands import evidence, features, overlap, smile
from enmap_nb.model import band_index
from testbed import Figure
from testbed.scenes import agadez, pasadena
from testbed.scenes import land_scenes as scenes
from testbed.scenes.l2a import solved
from testbed.scenes.land_scenes import ENMAP, at, rms

# The windows in which trends are scored [nm]. Nothing is fitted in the last two.
WINDOWS = {1130: (1090, 1190), 2010: (1980, 2045), 1600: (1555, 1635), 2350: (2290, 2400)}
BLOCK = 8  # columns
PLANTED = (-2.637, -0.963, -0.048, 0.341, 1.276)  # nm; on no grid that a search would use
BANDS = ENMAP.isel(
    band=sorted(
        {at(centre) for centre in (432, 480, 555, 670, 865, 1367, 1640, 2140)}
        | {band for one in features.FEATURES for band in range(at(one.low), at(one.high) + 1)}
    )
)


def follows_polynomial(data):
    run = solved([agadez.tile(data)], ozone=280)
    measured, stated = features.measure(run), smile.stated(run[0])
    for centre in (1130, 1268, 2010):
        own = measured.sel(feature=centre)
        shift = own["shift"].values
        expected = evidence.at_columns(stated, band_index(run[0], centre), own["column"].values)
        apart = np.std(shift - expected)
        yield Figure(f"{centre} nm: measured smile less DLR's, RMS", apart, "real", "nm", at_most=0.15)
        yield Figure(f"{centre} nm: its size over DLR's", np.polyfit(expected, shift, 1)[0], "real")
        yield Figure(f"{centre} nm: mean shift", shift.mean(), "real", "nm")
        if np.isfinite(width := own["width"].values).all():
            yield Figure(f"{centre} nm: width over the labelled one, mean", width.mean(), "real")
            yield Figure(f"{centre} nm: its range across the track", np.ptp(width), "real")


def trend(product, window, columns):
    """The RMS, over a window's bands and the `columns`, of the smooth change across the track.

    Each column's log reflectance loses its own straight line over the window, which is the ground's. What is
    left in each band is fitted by a polynomial of degree 4 across the track, less its mean.
    """
    wavelength = product["wavelength"].values
    bands = (wavelength > window[0]) & (wavelength < window[1]) & product["good_band"].values
    logs, x = np.log(product["reflectance"].values[bands, 0][:, columns]), wavelength[bands] - window[0]
    logs = logs - polynomial.polyval(x, polynomial.polyfit(x, logs, 1)).T
    smooth = polynomial.polyval(columns / 1000, polynomial.polyfit(columns / 1000, logs.T, 4))
    return rms(smooth - smooth.mean(axis=1, keepdims=True))


def removes_trend(data, stated=True):
    """The smile is measured on every other block of columns, and scored on the rest."""
    tile = agadez.tile(data) if stated else agadez.tile(data).drop_vars("smile")
    held = np.arange(1000)[agadez.VALID]
    held = held[held // BLOCK % 2 == 1]
    flags = np.zeros((2, 1000), "u1")
    flags[:, held] = 16  # saturated in the SWIR, which keeps them out of the measurement
    (modelled,) = solved([tile], ozone=280)

    def reflectance(on):
        aligned = stages.correct_wavelengths(
            modelled.assign(test_flags=(("line", "column"), flags)), smile=on
        )
        air = stages.estimate_atmosphere(aligned.drop_vars("test_flags"), aot550=0.2, adjacency=False)
        return stages.invert(air)[["reflectance"]].compute()

    after, before = reflectance(True), reflectance(False)
    how = "with" if stated else "without"
    for centre, window in WINDOWS.items():
        was, left = (trend(product, window, held) for product in (before, after))
        if stated:
            yield Figure(f"{centre} nm: trend across the track, uncorrected", 100 * was, "real", "%")
        bar = 75 if centre in (1130, 2010) and stated else None
        what = f"{centre} nm: trend removed, {how} DLR's polynomial"
        yield Figure(what, 100 * (1 - left / was), "real", "%", at_least=bar)


def mislabelled(data, folder, errors=PLANTED):
    """Real AVIRIS-NG spectra under wrong labels."""

    def shifts(error):
        tile = open_product(pasadena.write_cube(data, folder / str(error), shift=error))
        return features.measure(solved([tile], aot550=0.06, aerosol="rural"))["shift"][:, 0]

    own = shifts(0.0)
    worst = np.abs([shifts(error) - own + error for error in errors]).max(axis=0)
    for centre, shift, error in zip(own["feature"].values, own.values, worst):
        yield Figure(f"Pasadena, {centre} nm: shift as delivered", shift, "real", "nm")
        yield Figure(
            f"Pasadena, {centre} nm: error in following wrong labels", error, "real", "nm", at_most=0.02
        )


@cache
def _air():
    angles = Angles(*(agadez.LAYERS[name] for name in Angles._fields))
    return solve(Conditions(ozone=280), angles, elevation=450).at(0.2, 2.2, 450)


def planted(ground, shift, widening=0.0, stated=None, lines=16):
    """A noisy tile of `ground` (band, line, column) or one reflectance, in bands that are off.

    shift, stated : (detector, column), the true and the product's smile [nm]
    widening : (column), of the SWIR's bands
    """
    swir = (BANDS["detector"].values == "SWIR").astype(int)
    shift, columns = np.asarray(shift)[swir], np.shape(shift)[1]
    widths = BANDS["fwhm"].values[:, None] * (1 + np.outer(swir, np.broadcast_to(widening, columns)))
    terms = _air().resample((BANDS["wavelength"].values[:, None] + shift).ravel(), widths.ravel())
    terms = type(terms)(*(term.reshape(len(swir), 1, columns) for term in terms))
    radiance = terms.radiance(np.broadcast_to(ground, (len(swir), lines, columns)))
    given = np.zeros_like(shift) if stated is None else np.asarray(stated)[swir]
    coefficients = polynomial.polyfit(np.arange(1, columns + 1), given.T, 4).T
    tile = agadez.tile_of(radiance[:, 0], BANDS.assign(smile=(("band", "smile_power"), coefficients)), lines)
    return tile.assign(radiance=tile["radiance"].copy(data=scenes.noisy(radiance, bands=BANDS).astype("f4")))


def grounds(data, count, seed=0):
    """Tiles without smile whose ground changes across the track: abruptly, gradually, or in fields."""
    rng, bands = np.random.default_rng(seed), (BANDS["wavelength"].values, BANDS["fwhm"].values)
    green, soils = scenes.green(data, bands), scenes.library(data, "soils", bands)
    across = np.linspace(0, 1, 64)
    for index in range(count):
        one, other = (kind[rng.integers(len(kind))][:, None, None] for kind in (green, soils))
        share = (across > 0.5, across, rng.random((16, 64)) < across)[index % 3]
        yield planted(one + share * (other - one), np.zeros((2, 64)))


def feigned(data, count=30):
    corrected, largest = 0, 0.0
    for tile in grounds(data, count):
        run = solved([tile], ozone=280)
        measured = features.measure(run)
        corrected += evidence.choose(run[0], measured, None)[0] is not None
        largest = max(largest, float(measured["shift"].std("strip").max()))
    yield Figure("Smile that a change from plants to soil feigns, largest RMS", largest, "simulation", "nm")
    yield Figure(f"Such scenes that were corrected for it, of {count}", corrected, "simulation", at_most=0)


def potsdam(data):
    tiles = [open_product(path) for path in sorted((data / "enmap" / "l2a_potsdam").glob("*.tif"))]
    step = overlap.measure(tiles)
    yield Figure("Potsdam: step between the detectors", 100 * step.size, "real", "%", at_least=8, at_most=10)
    fitted = overlap.measure(tiles[::2])
    left = overlap.measure([overlap.level(tile, fitted) for tile in tiles[1::2]])
    yield Figure(
        "Potsdam: left in two crops when levelled by the other two", 100 * abs(left.size), "real", "%"
    )
