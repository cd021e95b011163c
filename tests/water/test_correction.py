import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from enmap_nb import formats
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.errors import ProductError
from enmap_nb.l2a import product
from enmap_nb.l2a.bands import gains
from enmap_nb.l2a.water import STATUS, mask
from enmap_nb.l2a.water.fitting import PARTING
from enmap_nb.model import LAND, WATER, band_index
from enmap_nb.plots import water as views
from enmap_nb.records import has_finding
from enmap_nb.water import model, surface
from testbed.scenes import l2a
from testbed.scenes import water as water_cases
from testbed.scores import water


@pytest.fixture(scope="module")
def lake():
    tile, distance, truth = water.lake_tile(size=120)
    tile["classes"] = (("y", "x"), np.where(distance < 450, WATER, LAND).astype("u1"))
    # Something orange, on the shore and in open water.
    radiance = tile["radiance"].values
    orange = (tile["wavelength"].values > 590) & (tile["wavelength"].values < 660)
    radiance[orange, 60, 76] *= 2
    radiance[orange, 55, 55] *= 2
    tile["radiance"] = tile["radiance"].copy(data=radiance).chunk(band=4)
    return tile, distance, truth, l2a.unfinished([tile], mode="combined")[0]


def open_sea(rows, *, angles=None, aot550=0.1, cirrus=0.0, vapour=1.5, ozone=330.0, wind=5):
    """A tile of one water under our own model, and that water's π·Rrs."""
    angles = angles or Angles(50.0, 150.0, 10.0, 100.0)
    bands = water_cases.enmap_bands((400, 2250)).isel(band=slice(None, None, 2))
    table = solve(Conditions("maritime", ozone=ozone), angles, aot550=aot550).resample(
        bands["wavelength"], bands["fwhm"]
    )
    sky, truth = (
        table.at(aot550, vapour, 0),
        model.reflectance(table.wavelength, 1.0, 1.0, 0.06, tuning=PARTING),
    )
    mirror = surface.reflection(
        sky,
        table.wavelength,
        table.conditions,
        table.directions.anchors()[0],
        aot550=aot550,
        elevation=0,
        wind_speed=wind,
    )
    radiance = sky.radiance(truth + mirror.sky + mirror.glint * surface.sun_glint(angles, wind))
    white = table.solar_irradiance * np.cos(np.radians(angles.sun_zenith)) / np.pi
    veil = white * np.where(np.abs(table.wavelength - 1380) < 50, 0.6, 1.0)
    cube = radiance[:, None, None] + (veil - radiance)[:, None, None] * cirrus * np.ones((rows, 40))
    return water_cases.as_tile(cube, bands, angles, 0.0), truth


def visible_error(tile, truth):
    visible = (tile["wavelength"].values >= 440) & (tile["wavelength"].values <= 670)
    return np.abs(tile["reflectance"].values[visible] - truth[visible, None, None])


@pytest.mark.parametrize(("sea", "bar"), [(water_cases.CALM[3], 0.1), (water_cases.GLINTING[0], 0.2)])
def test_measured_water_under_6s(data, sea, bar):
    groups = water_cases.stations(data)
    groups = {name: chosen if name == "Kramer" else chosen[1::4] for name, chosen in groups.items()}
    for result in water.under_6s(sea, groups).values():
        assert np.median(result["error"]) < bar
        assert not result["missed"].any()


def test_prism_sees_the_green_station(data):
    wavelength, retrieved, measured = water.prism(data, factors=True)
    assert (water.greenness(wavelength, retrieved) > 0).tolist() == [False, False, True, False]
    assert np.sqrt(np.mean(water.difference_errors(retrieved, measured) ** 2)) < 0.002


def test_adjacency_is_taken_off_a_lake(lake):
    tile, distance, truth, corrected = lake
    (plain,) = l2a.correct([tile], mode="combined", adjacency=False)
    before, after = (water.lake_signal(result, distance, truth) for result in (plain, corrected))
    assert abs(after) < 0.25 * before
    assert np.median(visible_error(corrected, truth)[:, distance < 350]) < 0.001
    assert_allclose(
        [corrected[name][62, 62] for name in ("chlorophyll", "suspended_matter")], [4, 2], rtol=0.3
    )


def test_every_pixel_gets_one_method(lake):
    _, distance, _, tile = lake
    method, status = tile["correction_method"].values, tile["water_status"].values
    assert np.isfinite(tile["reflectance"][band_index(tile, 550)]).all()
    assert (method[distance > 500] == LAND).all() and (method[distance < 470] == WATER).all()
    assert (method[60, 76], STATUS[status[60, 76]]) == (LAND, "shore")
    assert (method[55, 55], STATUS[status[55, 55]], tile["water_poor_fit"][55, 55]) == (WATER, "poor_fit", 1)
    assert_array_equal(np.isfinite(tile["chlorophyll_uncertainty"]), method == WATER)
    assert_array_equal(tile["water_mask_change"] == 3, (distance >= 450) & (distance < 500))
    figures = product.metrics([tile])
    assert figures["clear_water_percent"] == pytest.approx(100 * np.mean(distance < 500), abs=0.05)
    assert figures["aot550_over_water"] == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize("shadow", [0, 1])
def test_water_grows_into_doubtful_land_unless_a_cloud_shades_it(lake, shadow):
    (tile,), forest = l2a.solved([lake[0]]), lake[1] > 500
    doubtful = tile.assign(
        water_probability=xr.full_like(tile["classes"], 40),
        cloud_shadow=xr.full_like(tile["classes"], shadow),
    )
    (tile,) = mask.refine([doubtful], [tile], mode="water", wind_speed=5)
    assert (mask.is_water(tile)[forest] == (not shadow)).all()


def test_the_modes_differ_only_where_they_should(lake):
    tile, distance, _, combined = lake
    only_land, only_water = (l2a.correct([tile], mode=mode)[0] for mode in ("land", "water"))
    green = band_index(tile, 550)
    assert "chlorophyll" not in only_land and "water_reflectance" not in only_land
    assert_array_equal(
        only_land["reflectance"].values[green, distance > 500],
        combined["reflectance"].values[green, distance > 500],
    )
    assert_array_equal(
        only_water["reflectance"][green],
        combined["reflectance"][green].where(combined["correction_method"] == WATER),
    )


def test_the_product_keeps_the_finer_values(lake, tmp_path):
    tile = lake[3]
    written = formats.open_product(formats.write_product(product.finish([tile])[0], tmp_path / "l2a"))
    inside = written["water_band_valid"].values
    assert_array_equal(inside, (tile["wavelength"] >= 400) & (tile["wavelength"] <= 900))
    assert_array_equal(
        written["reflectance"].values[inside, 62, 62], tile["reflectance"].values[inside, 62, 62]
    )
    assert not [name for name in written.data_vars if "amount" in name or "expected" in name]
    assert len(views.fits([tile], [written])) == 8


def test_glint_is_masked_and_removed():
    tile, truth = open_sea(8, angles=Angles(28.0, 130.0, 8.0, 290.0))
    (tile,) = l2a.correct([tile], mode="water", ozone=330)
    assert (tile["glint_mask"] == 1).all() and (tile["water_status"] == STATUS.index("sun_glint")).all()
    assert visible_error(tile, truth).max() < 0.05 * tile["sun_glint"].mean()


def test_humid_air_and_a_wrong_ozone_and_wind_are_found_over_open_water():
    tile, truth = open_sea(20, vapour=4.0, ozone=365.0, wind=10)
    (tile,) = l2a.correct([tile], mode="water", ozone=330)
    assert float(tile["water_vapour"].mean()) == pytest.approx(4, rel=0.2)
    assert not [text for text in tile.attrs["notes"] if "vapour" in text]
    assert visible_error(tile, truth).max() < 0.001
    band = band_index(tile, 820)
    assert_allclose(tile["reflectance"][band], truth[band], atol=5e-4)


def test_cirrus_is_removed():
    tile, truth = open_sea(40, cirrus=np.linspace(0, 0.018, 40))
    (tile,) = l2a.correct([tile], mode="water", ozone=330)
    assert tile["cirrus_reflectance"].max() > 0.012
    assert np.median(visible_error(tile, truth)[:, :, -5:]) < 0.2 * 0.018


def test_tiles_join_and_threads_change_nothing():
    clear, truth = open_sea(80, aot550=0.08)
    hazy, _ = open_sea(80, aot550=0.16)
    share = xr.DataArray(np.linspace(0, 1, 80, dtype="f4"), dims="y")
    whole = clear.assign(radiance=clear["radiance"] + share * (hazy["radiance"] - clear["radiance"]))
    halves = [whole.isel(y=slice(0, 45)), whole.isel(y=slice(45, None)).assign_attrs(tile=2)]
    with dask.config.set(scheduler="synchronous"):
        first, second = (tile.compute() for tile in l2a.correct(halves, mode="water", ozone=330))
    assert np.abs(first["reflectance"].values[:20, -1] - second["reflectance"].values[:20, 0]).max() < 1e-4
    assert visible_error(second, truth).max() < 0.0015
    assert not first.attrs.get("warnings")
    assert_array_equal(l2a.correct(halves, mode="water", ozone=330)[1]["reflectance"], second["reflectance"])


def test_a_scene_without_water(lake):
    forest = lake[0].isel(y=slice(0, 20), x=slice(0, 20))
    with pytest.raises(ProductError, match="no cloud-free water"):
        l2a.correct([forest], mode="water")
    (tile,) = l2a.correct([forest], mode="combined")
    assert np.isfinite(tile["reflectance"][5]).all() and np.isnan(tile["water_reflectance"]).all()
    assert product.metrics([tile])["clear_water_percent"] == 0


THREE_BANDS = xr.Dataset(
    {"radiance": (("band", "y", "x"), np.ones((3, 1, 1), "f4"))},
    {"wavelength": ("band", [500.0, 900.0, 700.0]), "fwhm": ("band", [8.0] * 3)},
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.9\n1.1\n1.2\n", [0.9, 1.2, 1.1]),
        ("nm;gain\r\n400;0,8\r\n800;1,2\r\n", [0.9, 1, 1.1]),
        ("0.8 1.2\n0.4 0.8\n", [0.9, 1, 1.1]),
    ],
)
def test_gains_by_band_or_by_wavelength(tmp_path, text, expected):
    (tmp_path / "gains.txt").write_text(text)
    assert_allclose(
        gains.apply(THREE_BANDS, tmp_path / "gains.txt")["radiance"].values.ravel(), expected, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [("1\n1\n", "for 3 bands"), ("98\n101\n99\n", "the gain 98"), ("1 1\n224 1\n", "do not fit")],
)
def test_bad_gains_are_refused(tmp_path, text, message):
    (tmp_path / "gains.txt").write_text(text)
    with pytest.raises(ProductError, match=message):
        gains.apply(THREE_BANDS, tmp_path / "gains.txt")


def test_water_that_fits_no_model_gives_no_aerosol():
    tile, _ = open_sea(40)
    orange = (tile["wavelength"] > 590) & (tile["wavelength"] < 660)
    tile["radiance"] = tile["radiance"] * np.where(orange, 2, 1)[:, None, None]
    corrected = l2a.correct(tile, mode="water", ozone=330, water_vapour=1.5, adjacency=False)
    assert has_finding(corrected, "water_aerosol_implausible") and has_finding(corrected, "aerosol_assumed")
