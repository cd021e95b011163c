"""Quality control: flags, metrics against faults of known size, and the rating."""

from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import xarray as xr

from enmap_nb import model, open_product, records
from enmap_nb.formats import write_product
from enmap_nb.plots import quality as views
from enmap_nb.scene import quality
from testbed.scores import quality as cases
from tests.formats.helpers import make_tile, one


def plain(level="L2A"):
    """A tile on which nothing is wrong but its first pixel, which is empty."""
    tile = make_tile(level)
    for name in tile.data_vars:
        if tile[name].dtype == np.uint8:
            tile[name].values[:] = model.LAND if name == "classes" else 0
    cube = model.cube(tile)
    cube.values[:] = 0.2
    cube.values[:, 0, 0] = np.nan
    return tile


def raised(tile, row, column):
    return {
        name for name in quality.FLAGS if quality.is_raised(tile["quality_flags"].values[row, column], name)
    }


def test_each_fault_raises_its_flag_at_its_pixel():
    tile = plain().assign_coords(good_band=("band", np.arange(11) != 3))
    tile["reflectance"][3] = -1  # A bad band and an empty one say nothing of any pixel.
    tile["reflectance"][4] = np.nan
    tile["reflectance"][0, 1, 1], tile["reflectance"][1, 2, 2] = np.nan, -0.1
    tile["pixel_mask"][0, 3, 3], tile["pixel_mask"][0, 3, 4] = 1, 255
    tile["test_flags"][4, 4], tile["cirrus"][5, 5], tile["cloud"][0, 0] = 32 + 4, 2, 1
    checked = quality.assess(tile)
    expected = [
        {"no_data"},
        {"incomplete"},
        {"implausible"},
        {"defective"},
        {"saturated", "interpolated"},
        {"cirrus"},
    ]
    assert [raised(checked, place, place) for place in range(6)] == expected
    assert np.count_nonzero(checked["quality_flags"]) == 6
    metrics = checked.attrs["quality"]["metrics"]
    assert (metrics["pixels"], metrics["cloud_percent"], metrics["empty_bands_percent"]) == (119, 0, 10)
    assert metrics["saturated_percent"] == pytest.approx(100 / 119, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "rating", "words"),
    [
        (lambda tile: tile, "nominal", None),
        (lambda tile: records.warn(tile, "No vegetation."), "reduced", "No vegetation."),
        (lambda tile: tile.assign_attrs(geolocation_rmse_m=45.0), "reduced", "45 m"),
        (lambda tile: tile.assign(corner_sun_zenith=tile["corner_sun_zenith"] + 50), "low", "77°"),
        (lambda tile: tile.assign(cloud=tile["cloud"] + 1), "low", "Cloud covers 100 %"),
        (lambda tile: tile.assign(reflectance=tile["reflectance"] * np.nan), "low", "No pixel"),
    ],
)
def test_the_rating_gives_its_reasons(change, rating, words):
    checked = quality.assess(change(plain()))
    verdict = checked.attrs["quality"]
    assert verdict["rating"] == rating
    assert words in verdict["reasons"][0] if words else verdict["reasons"] == []
    assert quality.summarise([quality.assess(plain()), checked])["quality"] == rating


def test_the_detector_map_follows_source_columns_and_shows_dead_elements():
    tile = plain("L1C")
    columns = np.add.outer(np.arange(12) // 6, np.arange(10)).astype("f4")
    tile = tile.assign({f"source_column_{name}": (("y", "x"), columns + 0.3) for name in ("vnir", "swir")})
    tile["radiance"].values[:] = columns
    tile["pixel_mask"].values[2][columns == 5] = 1
    tile["radiance"].values[7][columns == 1] = np.nan
    checked = quality.assess(tile)
    np.testing.assert_array_equal(checked["detector_map"][0], np.arange(11))
    assert checked.attrs["quality"]["metrics"]["dead_elements_percent"] == pytest.approx(200 / 121, rel=1e-3)


def test_the_product_holds_flags_legend_map_and_rating_of_its_own_level(tmp_path):
    folder = write_product(records.warn(plain("L1B"), "Doubt."), tmp_path / "l1b", review=quality.assess)
    stored = open_product(folder)
    assert (
        ElementTree.parse(one(folder, "METADATA.XML")).findtext("specific/qualityFlag/overallQuality") == "1"
    )
    assert (
        ElementTree.parse(one(folder, "HISTORY.XML")).findtext("quality/entry[@name='rating']") == "reduced"
    )
    with (
        rasterio.open(one(folder, "QUALITY_FLAGS.TIF")) as flags,
        rasterio.open(one(folder, "DETECTOR_MAP.TIF")) as means,
    ):
        assert flags.tags()["flag_meanings"].split() == list(quality.FLAGS)
        np.testing.assert_allclose(means.read(1), np.full((11, 10), 0.2), rtol=1e-5)
    assert "radiometric calibration" in views.tables([stored]).data and views.overview([stored]) is not None
    clouded = stored.assign(cloud=stored["cloud"] + 1)
    again = open_product(write_product(clouded, tmp_path / "again", review=quality.assess))
    assert raised(again, 5, 5) == {"cloud"}
    later = open_product(write_product(stored.assign_attrs(level="L1C"), tmp_path / "l1c"))
    assert "quality" not in later.attrs and "quality_flags" not in later


def test_l0_is_flagged_and_rated_by_its_lost_lines():
    lost = np.zeros((3, 4), bool)
    lost[:, 0], lost[1, 1:3] = True, True
    tile = xr.Dataset(
        {"lost": (("band", "line"), lost), "cloud": (("line", "column"), np.zeros((4, 5), "u1"))}
    )
    flagged = quality.flag_raw(tile.chunk())
    assert flagged["quality_flags"].chunks
    assert (
        "no_data" in raised(flagged, 0, 2)
        and raised(flagged, 1, 2) == {"incomplete"}
        and not raised(flagged, 3, 2)
    )
    assert quality.verdict_of(flagged)["rating"] == "low"


@pytest.mark.parametrize("path", cases.REAL_CUBES.values())
def test_noise_added_to_real_images_is_found(data, path):
    assert cases.added_noise_found(data / path) == pytest.approx(1, abs=0.15)


def test_stripes_added_to_a_real_detector_map_are_found(data):
    assert cases.real_stripes(data)[1] == pytest.approx(1, abs=0.15)


def test_noise_stripes_and_smile_of_a_simulated_tile():
    tile, noise = cases.simulated(wavelengths=np.arange(735, 830, 6), lines=16)
    checked = quality.assess(tile)
    metrics = checked.attrs["quality"]["metrics"]
    assert np.median(np.abs(checked["band_noise"] / noise - 1)) < 0.15
    assert metrics["stripes_percent"] < 0.1
    assert metrics["smile_760nm_range_nm"] == pytest.approx(cases.true_smile(tile), abs=0.1)
    striped = quality.assess(cases.with_stripes(tile, 0.02)).attrs["quality"]
    assert striped["metrics"]["stripes_percent"] == pytest.approx(2, rel=0.15)
    assert striped["rating"] == "reduced" and "Stripes" in striped["reasons"][0]
