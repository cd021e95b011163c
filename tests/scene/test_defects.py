"""Defective samples are filled and kept out of estimates; dark water's flags are no defects."""

import numpy as np
import pytest
import xarray as xr

from enmap_nb import open_product, portable, records
from enmap_nb.scene import defects
from tests.formats.helpers import make_tile, no_computing


def flawless(level="L1C"):
    """DLR's tile of one spectrum, whose brightness changes from pixel to pixel."""
    tile = make_tile(level).assign_attrs(producer="DLR")
    brightness = np.random.default_rng(0).uniform(0.5, 1.5, (12, 10))
    tile["radiance"].values[:] = np.linspace(90, 10, 11)[:, None, None] * brightness
    for name in ("pixel_mask", "test_flags", "test_flags_vnir", "test_flags_swir"):
        if name in tile:
            tile[name].values[:] = 0
    return tile


@pytest.mark.parametrize("level", ["L1B", "L1C"])
def test_columns_rows_and_holes_are_filled_and_stay_flagged(level):
    truth = flawless(level)
    tile = truth.copy(deep=True)
    for place, value in ((np.s_[1, :, 4:6], 900), (np.s_[2, 3], 0), (np.s_[9, :, 0], np.nan)):
        tile["radiance"].values[place], tile["pixel_mask"].values[place] = value, 1
    with no_computing():
        filled = defects.fill(portable.restore(tile))
    np.testing.assert_allclose(filled["radiance"], truth["radiance"], rtol=1e-5)
    xr.testing.assert_equal(filled["pixel_mask"], tile["pixel_mask"])
    assert records.has_finding(filled, "defects_filled") and defects.fill(filled) is filled
    ours = tile.assign_attrs(producer="enmap-nb")
    assert defects.fill(ours) is ours


def test_a_saturated_sample_and_a_band_without_good_pixels_are_left():
    tile = flawless()
    tile["radiance"].values[0, 2, 2], tile["test_flags"].values[2, 2] = 900, 32
    tile["pixel_mask"].values[0, 2, 2] = tile["pixel_mask"].values[5] = 1
    np.testing.assert_array_equal(defects.fill(tile)["radiance"], tile["radiance"])


def test_dead_columns_in_a_real_city_are_filled_within_two_percent(data):
    truth = open_product(data / "enmap/l2a_potsdam/enmap_potsdam_tile_96_0.tif").load()
    dead = np.random.default_rng(1).random((224, 1, 32)) < 0.02
    mask = truth["reflectance"].copy(data=np.repeat(dead, 32, 1).astype("u1"))
    tile = truth.assign(pixel_mask=mask, reflectance=truth["reflectance"].where(mask == 0, 1.0))
    filled = defects.fill(tile.assign_attrs(producer="DLR"))["reflectance"].compute()
    error = abs(filled / truth["reflectance"] - 1).where(mask == 1)
    assert error.median() < 0.02 and abs(filled - truth["reflectance"]).max() < 0.15


def test_real_dark_water_keeps_its_mean_and_its_pixels(data):
    for folder in (data / "enmap/l2a_hyspecnet").iterdir():
        tile = open_product(folder).load()
        assert tile["pixel_mask"].mean() > 0.14
        change = (defects.fill(tile)["reflectance"] - tile["reflectance"]).mean(("y", "x"))
        assert abs(change[172:216]).max() < 1e-4
        assert (abs(change) / tile["reflectance"].std(("y", "x"))).max() < 0.25  # in the CO2 bands
        assert defects.unreliable(tile, np.arange(172, 216)).mean() < 0.05


def test_only_the_bands_and_the_detector_concerned_make_a_pixel_unreliable():
    tile = flawless()
    tile["pixel_mask"].values[0, 1, 1] = tile["pixel_mask"].values[10, 2, 2] = 1
    tile["test_flags"].values[range(3, 7), range(3, 7)] = 32, 16, 3, 2 + 4 + 8

    def places(bands):
        return np.flatnonzero(defects.unreliable(tile.chunk(), bands).values.diagonal()).tolist()

    assert (places(None), places([0, 1]), places([10])) == ([3, 4, 5], [1, 3, 5], [2, 4, 5])
    assert places(tile["wavelength"].values > 0) == [1, 2, 3, 4, 5]
    assert not defects.unreliable(tile.drop_vars(["pixel_mask", "test_flags"]), [0]).any()


def test_the_limit_of_darkness_follows_the_sun():
    """The sun gives 228 mW m-2 nm-1 at 1650 nm (ASTM E490), a fifth more than a black body."""
    limits = defects.dark_limits(flawless())
    assert limits[0] < 0 and limits[9] == pytest.approx(0.02 * 228 / np.pi, rel=0.25)
