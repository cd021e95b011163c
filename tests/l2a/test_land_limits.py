"""Estimates that stand back: from bad evidence, from missing bands, and from the neighbours of points."""

import numpy as np
import pytest
import xarray as xr

import enmap_nb as en
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.l2a import layers
from enmap_nb.l2a.land import aerosol, terrain, vapour
from enmap_nb.model import LAND, UNCLASSIFIED
from testbed.scenes import land_scenes as scenes
from testbed.scenes.l2a import solved
from testbed.scenes.land_scenes import USUAL, WAVELENGTH, at
from tests.l2a.helpers import FEW, FOREST, KNOWN, SAND, scene

PLACE = {"time": "2022-06-09T10:00", "longitude": 13.0, "latitude": 52.0}
CIRRUS_BAND = 8  # of `FEW`


def codes(tile):
    return {finding.code: finding for finding in en.findings(tile)}


def mottled(shape=(96, 96)):
    return (1 + 0.15 * np.random.default_rng(0).standard_normal(shape)).astype("f4")


@pytest.fixture(scope="module")
def soil():
    return np.interp(WAVELENGTH, FEW["wavelength"], SAND)


@pytest.fixture(scope="module")
def fine():
    return solve(Conditions(), USUAL)


def seen(fine, spectrum, column=1.5, shape=(12, 12), bands=slice(None)):
    """A tile of even ground in EnMAP's bands."""
    radiance = fine.at(0.15, column, 0).resample(WAVELENGTH, scenes.FWHM).radiance(spectrum)
    return scenes.tile_of(np.tile(radiance[:, None, None], (1, *shape))).isel(band=bands)


def test_a_signal_that_follows_the_ground_too_steeply_is_not_removed():
    tile = scene(SAND, shape=(96, 96))
    tile["radiance"][CIRRUS_BAND] = 0.03 * scenes.white(bands=FEW)[CIRRUS_BAND].item()
    tile["radiance"] *= mottled()
    result = en.correct_atmosphere(tile, aot550=0.15, **KNOWN)
    assert codes(result)["cirrus_slope_implausible"].severity == "warning"
    assert "cirrus_reflectance" not in result
    assert result["reflectance"][3].mean() == pytest.approx(SAND[3], abs=0.005)


def test_even_cirrus_over_ground_that_shows_gets_the_typical_slope():
    tile, white = scene(SAND, shape=(96, 96)), scenes.white(bands=FEW)
    tile["radiance"][CIRRUS_BAND] = 0.006 * white[CIRRUS_BAND].item()
    veil = np.where(np.arange(len(white)) == CIRRUS_BAND, 0.01, 0.017)[:, None, None] * white
    tile["radiance"] = tile["radiance"] * mottled() + veil.astype("f4")
    result = en.correct_atmosphere(tile, aot550=0.15, **KNOWN)
    assert codes(result).keys() >= {"cirrus_removed", "cirrus_slope_assumed", "ground_at_1380"}
    assert result["reflectance"][3].mean() == pytest.approx(SAND[3], abs=0.004)


def test_slopes_that_the_image_does_not_follow_are_not_corrected():
    hills = 60 * np.sin(np.indices((64, 64))[0] / 4)
    result = en.correct_atmosphere(scene(SAND, shape=hills.shape, elevation=hills + 60), aot550=0.15, **KNOWN)
    assert codes(result)["terrain_not_followed"].severity == "warning" and "illumination" not in result
    assert np.ptp(result["reflectance"].values[-2]) < 0.005


def test_a_faint_response_to_slopes_is_held_at_its_limit():
    sun = np.tile(1 + 0.4 * np.sin(np.arange(64)), (64, 1))
    tile = scene(SAND, shape=sun.shape)
    tile["radiance"] *= (0.7 + 0.3 * sun).astype("f4")
    (tile,) = solved([tile], aot550=0.15, ozone=330)
    for name, values in (("illumination", sun), ("cos_incidence", 0.77 * sun), ("sky_view", 1.0)):
        tile = layers.put(tile, name, values)
    (tile,) = terrain.limit_overcorrection([tile])
    assert tile.attrs["terrain_response"] == 0.5
    assert codes(tile)["terrain_response_limited"].values["response"] == pytest.approx(0.3, abs=0.03)


def test_vegetation_that_fits_no_type_of_aerosol_is_warned_of():
    tile = scene(FOREST)
    tile["radiance"][0] *= 0.75
    result = en.correct_atmosphere(tile, **KNOWN)
    assert "aerosol_type_unknown" in codes(result) and result.attrs["aerosol"] == "rural"


def test_vegetation_that_fits_no_aerosol_gives_none():
    tile = scene(FOREST)
    tile["radiance"][3] *= 0.3
    result = en.correct_atmosphere(tile, aerosol="rural", **KNOWN)
    assert codes(result)["aerosol_assumed"].values["cause"] == "implausible"
    assert (result["aot550_source"] == aerosol.FALLBACK).all()


def test_aerosol_that_thickens_uphill_is_reported():
    elevation = 300 + 300 * np.sin(np.indices((40, 40))[1] / 2)
    tile = scene(FOREST, 0.1 + elevation / 2000, pixel=600, elevation=elevation)
    result = en.correct_atmosphere(tile, terrain=False, adjacency=False, **KNOWN)
    assert codes(result)["aerosol_thinning_limited"].values["used_per_m"] == 0


def test_vapour_beyond_the_table_is_not_used(fine, soil):
    tile = seen(fine, soil, 6.0)
    tile["radiance"] *= (seen(fine, soil, 6.0)["radiance"] / seen(fine, soil, 1.0)["radiance"]).fillna(0)
    result = en.correct_atmosphere(tile, aot550=0.15, ozone=330)
    assert codes(result)["water_vapour_implausible"].severity == "warning"
    assert (result["water_vapour_source"] == vapour.FALLBACK).all()


def test_bands_that_disagree_widen_the_vapours_uncertainty(fine, soil):
    dry, humid = (seen(fine, soil, column) for column in (1.0, 2.5))
    mixed = dry.assign(radiance=dry["radiance"].where(dry["wavelength"] < 1030, humid["radiance"]))
    agreed, apart = (en.correct_atmosphere(tile, aot550=0.15, ozone=330) for tile in (dry, mixed))
    assert agreed["water_vapour_uncertainty"].max() < 0.05 and not agreed.attrs["warnings"]
    assert apart["water_vapour_uncertainty"].min() > 0.6 and "water_vapour_discordant" in codes(apart)


def test_saturated_and_defective_pixels_stay_out_of_the_estimates(fine, data):
    tile = seen(fine, scenes.green(data).mean(axis=0), shape=(24, 24))
    spoilt = tile.copy(deep=True).assign(
        test_flags=(("y", "x"), np.zeros((24, 24), "u1")), pixel_mask=xr.zeros_like(tile["radiance"], "u1")
    )
    for band in (at(432), at(1130)):
        spoilt["radiance"][band, :16] *= 1.5
        spoilt["test_flags"][:8], spoilt["pixel_mask"][band, 8:16] = 48, 1
    clean, result = (en.correct_atmosphere(each, adjacency=False, ozone=330) for each in (tile, spoilt))
    for name in ("aot550", "water_vapour"):
        np.testing.assert_allclose(result[name], clean[name], atol=0.01)


@pytest.mark.parametrize(
    ("bands", "expected", "classes"),
    [
        (WAVELENGTH < 900, {"masks_without_swir", "cirrus_bands_missing", "water_vapour_assumed"}, LAND),
        (WAVELENGTH > 1000, {"masks_without_vnir"}, LAND),
        ([at(550), at(945), at(2200)], {"masks_not_made", "cirrus_bands_missing"}, UNCLASSIFIED),
        ([at(1367)], {"masks_not_made", "cirrus_bands_missing", "water_vapour_assumed"}, UNCLASSIFIED),
    ],
)
def test_steps_without_their_bands_stand_back(fine, soil, bands, expected, classes):
    tile = seen(fine, soil, bands=bands)
    result = en.correct_atmosphere(tile, haze=True, ozone=330)
    found = codes(result)
    assert found.keys() >= {*expected, "haze_not_removed"} and "unclassified" not in found
    for code in found.keys() & {"aerosol_assumed", "water_vapour_assumed"}:
        assert found[code].values["cause"] == "bands_missing"
    assert (result["classes"] == classes).all()
    good = result["good_band"].values
    np.testing.assert_allclose(result["reflectance"].values[good, 0, 0], soil[bands][good], atol=0.01)


@pytest.mark.parametrize("column", [0.5, 3.0])
def test_a_band_that_hangs_on_assumed_vapour_says_so(fine, column):
    functions = fine.at(0.15, column, 0)
    sensor = en.sensors.sensor_of(xr.Dataset(attrs={"sensor": "S2A"}))
    radiance = functions.resample(sensor.wavelength, sensor.fwhm).radiance(0.3)
    tile = en.make_tile(radiance, unit="mW/m2/sr/nm", sensor="S2A", **PLACE, **USUAL._asdict())
    result = en.correct_atmosphere(tile.assign_attrs(sun_distance=1.0), aot550=0.15, ozone=330)
    assert codes(result)["water_vapour_assumed"].values["cause"] == "bands_missing"
    error, sigma = abs(result["reflectance"].values - 0.3), result["reflectance_uncertainty"].values
    assert 0.08 < error[9] < 2 * sigma[9] and sigma[8] < 0.015


def test_a_sensors_bad_ranges_are_not_good_bands(fine, soil):
    result = en.correct_atmosphere(seen(fine, soil).assign_attrs(sensor="EMIT"), aot550=0.15, **KNOWN)
    assert result["good_band"].values[[at(1245), at(1283), at(1320)]].tolist() == [True, False, True]


def test_points_do_not_depend_on_their_order_and_have_their_own_sun(data):
    random, count = np.random.default_rng(0), 150
    kinds = [scenes.green(data)[:50], scenes.library(data, "soils")[:70], np.full((10, 224), 0.01)]
    cloud = np.interp(WAVELENGTH, (1300, 2200), (0.25, 0.15))
    truth = np.vstack([*kinds, np.tile(cloud, (20, 1))]).T
    angles = Angles(np.linspace(30, 60, count)[random.permutation(count)], 150.0, 10.0, 100.0)
    table = solve(Conditions(), angles).resample(WAVELENGTH, scenes.FWHM)
    column = random.uniform(1, 2.5, count)
    radiance = table.radiance(truth, table.locate(0.2, column, 0.0, angles))
    slopes = np.interp(WAVELENGTH, (1340, 1360, 1395, 1460), (1.7, 1, 1, 1.2))[:, None]
    white = scenes.white(Angles(0))[:, 0] * np.cos(np.radians(angles.sun_zenith))
    radiance[:, 60:70] += (0.006 * slopes * white)[:, 60:70]

    def corrected(order):
        own = angles._replace(sun_zenith=angles.sun_zenith[order])._asdict()
        tile = en.make_tile(radiance[:, order], unit="mW/m2/sr/nm", sensor="EnMAP", **PLACE, **own)
        result = en.correct_atmosphere(tile.assign_attrs(sun_distance=1.0), haze=True, ozone=330)
        return result.isel(point=np.argsort(order)).drop_vars("point", errors="ignore").compute()

    first, second = corrected(np.arange(count)), corrected(random.permutation(count))
    xr.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-5)
    assert first["cloud"][-20:].all() and not first["cloud"][:50].any()
    assert first["cirrus_reflectance"][60:70].min() > 0.005
    np.testing.assert_allclose(first["water_vapour"][-20:], column[-20:], rtol=0.02)
    dark = first["reflectance_uncertainty"].values[at(555), 120:130]
    assert np.corrcoef(dark, angles.sun_zenith[120:130])[0, 1] > 0.9
