import pickle

import numpy as np
import pytest

from enmap_nb import open_product
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.errors import ProductError
from enmap_nb.l2a import layers, product, uncertainty
from enmap_nb.l2a.land import aerosol, terrain, vapour
from enmap_nb.model import LAND, band_index
from enmap_nb.scene.masks import clouds
from testbed.scenes import pasadena
from testbed.scenes.l2a import correct, solved, unfinished
from testbed.scores import land_detector
from tests.l2a.helpers import FOREST, KNOWN, SAND, air, scene


def test_aerosol_map_follows_a_gradient_over_tiles_and_fills_a_desert():
    truth = np.linspace(0.1, 0.4, 150)[:, None] * np.ones(30)
    run = [
        scene(ground, truth[50 * i : 50 * i + 50], (50, 30), pixel=600, top=50 * i, number=i + 1)
        for i, ground in enumerate((FOREST, FOREST, SAND))
    ]
    first, second, desert = correct(run, adjacency=False, **KNOWN)
    assert second["aot550"].mean() - first["aot550"].mean() > 0.05
    assert abs(second["aot550"][0].mean() - first["aot550"][-1].mean()) < 0.004
    assert abs(desert["aot550"].mean() - second["aot550"].mean()) < 0.08
    assert (desert["aot550_source"][-1] == aerosol.INTERPOLATED).all()


def test_desert_gets_a_flagged_fallback_with_a_wider_uncertainty():
    (desert,), (forest,) = (correct([scene(ground)], **KNOWN) for ground in (SAND, FOREST))
    assert (desert["aot550_source"] == aerosol.FALLBACK).all()
    assert "l2a.aot550" in desert.attrs["warnings"][0]
    assert desert["aot550_uncertainty"].min() > 2 * forest["aot550_uncertainty"].max()


def test_aerosol_beyond_the_first_table():
    (tile,) = correct([scene(FOREST, 1.3, table=air(thickest=2.5))], **KNOWN)
    assert tile["aot550"].mean() == pytest.approx(1.3, abs=0.1)


def test_dust_is_recognised():
    (tile,) = correct([scene(FOREST, 0.9, table=air("desert"))], **KNOWN)
    assert tile.attrs["aerosol"] == "desert"


@pytest.mark.parametrize("kind", ["urban", "maritime", "desert"])
def test_thickness_of_a_given_type_is_within_its_uncertainty(kind):
    (tile,) = correct([scene(FOREST, 0.4, table=air(kind))], aerosol=kind, **KNOWN)
    assert abs(tile["aot550"].mean() - 0.4) < 1.5 * tile["aot550_uncertainty"].mean()
    assert ("tells little" in str(tile.attrs.get("warnings"))) == (kind != "maritime")


@pytest.mark.parametrize(
    ("given", "truth"), [({"aerosol": "urban"}, ("urban", 1.0)), ({"angstrom": 0.2}, ("rural", 1.0, 0.2))]
)
def test_given_aerosol_is_used(given, truth):
    tile = scene(SAND, 0.4, (2, 2), air(*truth))
    errors = [
        np.nanmax(np.abs(correct([tile], aot550=0.4, **KNOWN, **choice)[0]["reflectance"][:, 0, 0] - SAND))
        for choice in (given, {})
    ]
    assert errors[0] < 0.001 and errors[1] > 0.01


def test_one_pixel_is_corrected_as_among_others(data, tmp_path):
    spectra = pasadena.radiance(data)
    one, three = (
        correct([open_product(pasadena.write_cube(data, tmp_path / str(n), spectra[-n:]))], aot550=0.06)[0]
        for n in (1, 3)
    )
    apart = one["reflectance"].values[:, 0, 0] - three["reflectance"].values[:, 0, 2]
    assert np.abs(apart[pasadena.within(one["wavelength"].values)]).max() < 0.0002


def test_a_shift_is_warned_of_and_can_be_applied(data, tmp_path):
    tile = open_product(pasadena.write_cube(data, tmp_path, shift=1.037))
    (left,), (moved,) = (correct([tile], aot550=0.06, spectral_shift=shift) for shift in (0, "auto"))
    assert "l2a.spectral_shift=auto" in left.attrs["warnings"][0] and not moved.attrs.get("warnings")
    assert (
        left.attrs["spectral_shift_nm"] == moved.attrs["spectral_shift_nm"] == pytest.approx(-1.127, abs=0.02)
    )
    np.testing.assert_allclose(moved["wavelength"], pasadena.bands(data)[0], atol=0.15)
    spikes = [np.abs(np.diff(t["reflectance"].values[75:81, 0, 0], 2)).max() for t in (moved, left)]
    assert spikes[0] < spikes[1] / 3


def test_smile_of_the_wrong_sign_is_refused(data):
    tile = land_detector.smiling(data, land_detector.surfaces(data)["vegetation"], sign=-1)
    (result,) = correct([tile], **land_detector.SETTINGS)
    assert "column_shift" not in result and "not applied" in result.attrs["warnings"][0]


def test_empty_bands_and_pixels_do_not_spread(data, tmp_path):
    spectra = pasadena.radiance(data)[[0] * 20]
    spectra[:, 112], spectra[1], spectra[2, 150] = np.nan, np.nan, np.nan
    (tile,) = correct([open_product(pasadena.write_cube(data, tmp_path, spectra))], aot550=0.06)
    assert tile["water_vapour_source"].values[0, [0, 2]].tolist() == [vapour.RETRIEVED, vapour.INTERPOLATED]
    np.testing.assert_allclose(tile["reflectance"][96, 0, :4], [0.49, np.nan, 0.49, 0.49], atol=0.01)


def test_an_empty_tile_does_not_stop_its_neighbour():
    empty = scene(FOREST * np.nan, top=40, number=2)
    run = correct([scene(FOREST), empty], ozone=330)
    assert run[0]["reflectance"][4].mean() == pytest.approx(FOREST[4], abs=0.005)
    assert run[1]["reflectance"].isnull().all()
    assert product.metrics(run)["aot550"] == pytest.approx(0.15, abs=0.03)


def test_a_lit_pixel_that_the_dem_puts_in_shadow_does_not_blow_up():
    wall = np.where(np.indices((40, 40))[0] > 36, 300.0, 0.0)
    (tile,) = correct([scene(SAND, elevation=wall)], aot550=0.15, **KNOWN)
    assert tile["illumination"][34, 20] < 1 and tile["reflectance"][-2, :36].max() < 1.4 * SAND[-2]


def test_a_weak_response_gives_no_sun_to_a_shadow():
    sun = np.tile(1 + 0.4 * np.sin(np.arange(64)), (64, 1))
    sun[:8] = 0
    tile = scene(SAND, shape=sun.shape)
    tile["radiance"] *= np.where(sun > 0, 0.3 + 0.7 * sun, 0.01).astype("f4")
    (tile,) = solved([tile], aot550=0.15, ozone=330)
    for name, values in (("illumination", sun), ("cos_incidence", 0.77 * sun), ("sky_view", 1.0)):
        tile = layers.put(tile, name, values)
    (tile,) = terrain.limit_overcorrection([tile])
    assert tile.attrs["terrain_response"] == pytest.approx(0.72, abs=0.03)
    assert not tile["illumination"][:7].any() and (tile["classes"] == LAND).all()


def test_soot_that_passes_for_clean_air_is_warned_of():
    (tile,) = correct([scene(FOREST, 0.5, table=air("urban"))], **KNOWN)
    assert "Soot and dust" in tile.attrs["warnings"][0]


def test_junk_slopes_are_not_used():
    tile = scene(SAND)
    (result,) = correct(
        [tile.assign(slope=tile["elevation"] + 90, aspect=tile["elevation"])], aot550=0.15, **KNOWN
    )
    assert "illumination" not in result and "not plausible" in result.attrs["warnings"][0]


def test_the_budget_adds_up_to_the_cube():
    (tile,) = unfinished([scene(SAND)], **KNOWN)
    budget = uncertainty.budget(tile, tile["reflectance"][:, 0, 0], calibration=0.025)
    np.testing.assert_allclose(budget["total"], tile["reflectance_uncertainty"][:, 0, 0], rtol=1e-4)
    squares = (budget.drop_vars("total").to_dataarray() ** 2).sum("variable", skipna=False)
    np.testing.assert_allclose(np.sqrt(squares), budget["total"], rtol=1e-4)


def test_night_is_refused():
    tile = scene(SAND)
    with pytest.raises(ProductError, match="daytime"):
        correct([tile.assign(sun_zenith=tile["sun_zenith"] + 55)])


def test_maps_on_disk_reach_other_processes():
    values = np.random.default_rng(0).random((300, 300), "f4")
    sent = pickle.dumps(layers.put(scene(SAND, shape=(300, 300)), "map", values)["map"].data)
    np.testing.assert_array_equal(pickle.loads(sent).compute(), values)


def test_whole_empty_or_bad_bands_change_no_other(data):
    tile = open_product(data / "avirisng_cubes" / "ang20170323t202244_rdn.hdr").load()
    empty = [band_index(tile, at) for at in (432, 480, 555, 660, 670, 755, 865, 945, 1130, 2140)]
    spoilt = tile.copy(deep=True).assign_coords(good_band=("band", np.arange(425) != 100))
    spoilt["radiance"][empty], spoilt["radiance"][100] = np.nan, 999
    clean, result = (correct([each], uncertainty=False)[0].compute() for each in (tile, spoilt))
    assert (result["classes"] == clean["classes"]).all() and not result["good_band"][100]
    apart = (result["reflectance"] - clean["reflectance"])[pasadena.within(tile["wavelength"].values)]
    assert np.abs(apart).max() < 0.005


def test_a_single_white_target_gets_its_own_vapour(data, tmp_path):
    path, gain, albedo = pasadena.modtran(data, 2.0)
    white = np.interp(pasadena.bands(data)[0], (1300, 2200), (0.6, 0.35))
    cube = pasadena.write_cube(data, tmp_path, (path + gain * white / (1 - albedo * white))[None])
    (tile,) = correct([open_product(cube)], aot550=0.06)
    assert tile["cloud"].all() and tile["water_vapour"].values.item() == pytest.approx(2.0, abs=0.1)


def test_an_unstated_smile_is_found_in_sensor_geometry(data, tmp_path):
    wavelength, fwhm = pasadena.bands(data)
    fine = solve(Conditions(sensor_altitude=2300), Angles(52), elevation=350, aot550=0.06).at(0.06, 1.5, 350)
    spectra = np.array(
        [fine.resample(wavelength + shift, fwhm).radiance(0.3) / 10 for shift in np.linspace(-1, 1, 64)]
    )
    (tile,) = correct([open_product(pasadena.write_cube(data, tmp_path, spectra))], aot550=0.06)
    assert abs(tile.attrs["spectral_shift_nm"]) < 0.05 and "smile of up to 0.9" in tile.attrs["warnings"][0]


def test_a_shadow_is_found_whose_cloud_is_beyond_the_edge():
    cloud, nir = np.zeros((80, 60), bool), np.full((80, 60), 0.35, "f4")
    cloud[30:38, 5:13] = True
    shadow, orphan, pond = np.s_[10:18, 5:13], np.s_[68:76, 30:38], np.s_[30:38, 40:48]
    nir[shadow] = nir[orphan] = nir[pond] = 0.05
    found = clouds.shadows(cloud, nir, ~cloud, np.array([-0.02, 0.0]))
    assert found[shadow].all() and found[orphan].all() and not found[pond].any()
