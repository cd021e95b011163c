import numpy as np
import pytest
import xarray as xr

from enmap_nb.l2a import stages
from enmap_nb.l2a.bands import features, oxygen, smile
from enmap_nb.plots import bands as views
from enmap_nb.plots import correction
from enmap_nb.records import findings
from enmap_nb.scene.quality import measures
from testbed.scenes import agadez
from testbed.scenes.l2a import correct, solved
from testbed.scores import bands
from tests.l2a.helpers import SAND, holds, scene

SETTINGS = {"aot550": 0.2, "ozone": 280, "adjacency": False, "cirrus": False, "uncertainty": False}
ACROSS = np.linspace(-1, 1, 64)
SMILE = np.array([0.37 * ACROSS, 0.83 * (ACROSS**2 - np.mean(ACROSS**2))])  # nm, of VNIR and SWIR
SWIR = (bands.BANDS["detector"].values == "SWIR").astype(int)


def aligned(tile, **settings):
    return stages.correct_wavelengths(solved([tile], ozone=280), **settings)[0]


def said(tile, code):
    return {found.values.get("detector"): found.severity for found in findings(tile) if found.code == code}


def test_the_real_swir_follows_dlrs_polynomial_and_loses_its_trend(data):
    holds(bands.follows_polynomial(data))
    holds(bands.removes_trend(data))


def test_wrong_labels_are_followed_at_every_gas(data, tmp_path):
    holds(bands.mislabelled(data, tmp_path, errors=[-2.637]))


def test_a_change_of_ground_is_not_taken_for_smile(data):
    holds(bands.feigned(data, count=3))


def test_a_polynomial_that_real_pixels_lack_is_not_applied(data):
    table = agadez.in_orbit_bands(data)
    tile = aligned(agadez.tile_of(table["mean"].values[:, None].repeat(1000, axis=1), table))
    assert "column_shift" not in tile and not tile.attrs["warnings"]
    assert said(tile, "smile_contradicted") == {"VNIR": "note", "SWIR": "note"}


def test_a_true_polynomial_is_applied_as_it_is():
    tile = aligned(bands.planted(0.3, SMILE, stated=SMILE))
    np.testing.assert_array_equal(tile["column_shift"], smile.stated(tile))
    assert "column_widening" not in tile and not tile.attrs["warnings"]


def test_each_detector_goes_by_its_own_evidence():
    tile = aligned(bands.planted(0.3, SMILE * [[0], [1.4]], stated=SMILE))
    assert not tile["column_shift"].values[SWIR == 0].any()
    np.testing.assert_allclose(tile["column_shift"][SWIR == 1] - 1.4 * SMILE[1], 0, atol=0.04)
    assert said(tile, "smile_contradicted") == {"VNIR": "note"} and said(tile, "smile_measured") == {
        "SWIR": "note"
    }


def test_a_dark_swir_keeps_its_smile_and_says_so():
    tile = aligned(bands.planted(np.where(SWIR, 0.01, 0.3)[:, None, None], SMILE, stated=SMILE))
    assert tile["column_shift"].values.any(axis=1).tolist() == (SWIR == 0).tolist()
    assert said(tile, "smile_not_measured") == {"SWIR": "warning"}


def test_unstated_smile_and_widths_leave_the_reflectance_even():
    tile = bands.planted(0.3, SMILE, widening=0.08 * ACROSS).drop_vars(
        ["source_column_vnir", "source_column_swir"]
    )
    with_it, without = (correct(tile, smile=on, water_vapour=2.2, **SETTINGS) for on in (True, False))
    good = with_it["good_band"].values
    left, before = (one["reflectance"].values[good].mean(axis=1).std(axis=1) for one in (with_it, without))
    assert left.max() < before.max() / 6 and said(with_it, "widths_measured") == {"SWIR": "note"}
    assert not {"column_shift", "column_widening"} & set(with_it.variables)
    widths = features.stored(with_it)["width"].sel(feature=[1130, 2010])
    np.testing.assert_allclose(widths - 1 - 0.08 * ACROSS.reshape(16, 4).mean(axis=1), 0, atol=0.02)
    assert len(views.wavelengths([with_it])) == 5


def test_a_shift_of_the_swir_alone_is_warned_of_and_can_be_applied():
    tile = bands.planted(0.3, np.outer([0.0, 0.873], np.ones(8)))
    left, moved = (aligned(tile, spectral_shift=shift) for shift in (0, "auto"))
    assert said(left, "wavelengths_shifted") == {"SWIR": "warning"} and not moved.attrs["warnings"]
    assert left.attrs["swir_shift_nm"] == pytest.approx(0.873, abs=0.05)
    np.testing.assert_allclose(
        moved["wavelength"].values - left["wavelength"].values, 0.873 * SWIR, atol=0.05
    )


def test_unreliable_samples_stay_out_of_the_measurement():
    tile = bands.planted(0.3, np.zeros((2, 64)))
    broken = xr.zeros_like(tile["radiance"], "u1")
    broken[features.bands_for(tile, features.OXYGEN)[2], :, 9] = 1
    tile = tile.assign(radiance=tile["radiance"] * (1 - 0.6 * broken), pixel_mask=broken)
    assert np.abs(oxygen.measure(solved([tile], ozone=280))).max() < 0.05


def test_the_released_calls_give_the_stages_result():
    run = solved([bands.planted(0.3, SMILE, stated=SMILE)], ozone=280)
    measured = oxygen.measure(run)
    (old,), (new,) = smile.correct(run, measured, enabled=True, shift=0.0), stages.correct_wavelengths(run)
    np.testing.assert_array_equal(old["column_shift"], new["column_shift"])
    assert old.attrs[features.ATTRIBUTE] == new.attrs[features.ATTRIBUTE]
    assert len(correction.shifts(run[0], measured)) == 2


def test_a_list_of_spectra_is_not_split_into_strips():
    image = bands.planted(0.3, SMILE, lines=1).drop_vars(["source_column_vnir", "source_column_swir"])
    del image.attrs["scene_columns"]
    tile = aligned(image)
    assert features.stored(tile).sizes["strip"] == 1 and not tile.attrs["warnings"]


def test_bands_that_cannot_serve_stand_back():
    tile = aligned(scene(SAND))
    assert (
        said(tile, "wavelengths_not_checked") == {None: "note"}
        and "could not" in views.wavelengths([tile]).data
    )


@pytest.mark.parametrize("size", [0.137, 0.863])
def test_quality_control_measures_any_size_of_smile(size):
    tile = bands.planted(0.3, np.outer([size, 0], ACROSS))
    found = measures.smile(
        tile["radiance"].values.mean(axis=1), tile["wavelength"].values, tile["fwhm"].values, 2.03
    )
    np.testing.assert_allclose(found, size * ACROSS, atol=0.05)


def test_a_smile_that_is_not_applied_is_drawn_about_its_mean_as_the_points_are():
    tile = aligned(bands.planted(0.3, SMILE + 0.3, stated=SMILE + 0.3), smile=False)
    points, line = views.wavelengths([tile]).values()[0].values()
    np.testing.assert_allclose(line.dimension_values(1), points.dimension_values(1), atol=0.05)
