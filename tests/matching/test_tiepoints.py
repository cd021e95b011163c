import holoviews as hv
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from rasterio.enums import Resampling

from enmap_nb.formats.auxiliary.reference import Reference, open_reference
from enmap_nb.l1c import tiepoints
from enmap_nb.l1c.tiepoints import detectors
from enmap_nb.model import WATER
from enmap_nb.plots import tiepoints as pictures
from enmap_nb.plots.display import to_html
from testbed.scenes import matching_cases as cases

SHIFT = (11.3, -9.6)


@pytest.fixture(scope="module")
def scene(data):
    return cases.displaced(cases.zion(data, (2, 3, 5), 400), *SHIFT)


@pytest.fixture(scope="module")
def red(data):
    return data / "zion" / "landsat8_b4.tif"


def test_another_band_within_a_tenth_of_a_pixel(scene, red):
    points = cases.find(scene, red)
    assert points.attrs["method"] == "correlation"
    assert np.sqrt(((cases.shifts(points) - SHIFT) ** 2).sum(axis=1).mean()) < 0.1


def test_s2_pair(data):
    assert cases.error(cases.s2_pair(data), cases.S2_SHIFT, 10) < 0.15


def test_november_against_july(data):
    assert cases.pennsylvania(data, -15.5, 9.25) < 0.3


def test_under_real_clouds(data, red):
    cloudy = cases.displaced(cases.landsat_cloudy(data, [2]), *SHIFT)
    assert cases.error(cases.find(cloudy, data / "landsat8_cloudy"), SHIFT) < 0.3
    unmasked = cases.displaced(cases.zion_under_landsat_clouds(data), *SHIFT)
    assert cases.error(cases.find(unmasked, red), SHIFT) < 0.1


def test_shaded_dem(data, scene):
    points = cases.find(cases.with_terrain(scene, data / "zion" / "srtm.tif", 31.0, 135.0))
    assert points.attrs["method"] == "shaded DEM"
    assert cases.error(points, SHIFT) < 0.5


def test_an_order_in_geographic_coordinates(scene, red):
    points = cases.find(scene.rio.reproject(4326, resampling=Resampling.cubic), red)
    metres = np.median(cases.shifts(points, 1), axis=0) * (88_500, 111_000)
    assert_allclose(np.hypot(*metres), 30 * np.hypot(*SHIFT), atol=6)
    assert 0.1 < points.sigma.median() < 3


@pytest.mark.parametrize(("east", "found"), [(3000, True), (5400, False)])
def test_sift_reaches_further_but_not_to_another_place(scene, red, east, found):
    wide = scene.assign_coords(x=scene.x + east - 300)
    points = cases.find(wide, red)
    if found:
        assert points.attrs["method"] == "sift"
        assert cases.error(points, (SHIFT[0] + (east - 300) / 30, SHIFT[1])) < 0.1
    else:
        assert points.sizes["point"] == 0


@pytest.mark.parametrize(("layer", "code"), [("classes", WATER), ("cloud", 1), ("cloud_shadow", 1)])
def test_masked_ground_is_no_evidence(scene, red, layer, code):
    everywhere = xr.full_like(scene.radiance[0].drop_vars(["band", "wavelength", "detector"]), code, "u1")
    points = cases.find(scene.assign({layer: everywhere}), red)
    assert points.sizes["point"] == 0
    assert "cloud, water" in points.attrs["reason"]
    middle = float(scene.x.mean())
    assert (
        cases.find(scene.assign({layer: everywhere.where(scene.x < middle, 0)}), red).x > middle - 60
    ).all()


def test_clouds_and_water_that_no_mask_announces_are_no_evidence(data, scene, red):
    clouds = cases.landsat_cloudy(data, (2, 3, 5)).radiance.values[:, 200:450, :400]
    glitter = np.random.default_rng(0).normal(20, 0.2, clouds.shape)
    for values in (clouds, glitter):
        tile = scene.isel(y=slice(250))
        points = cases.find(tile.assign(radiance=tile.radiance.copy(data=values)), red)
        assert points.sizes["point"] == 0
        assert "better than chance" in points.attrs["reason"]


def test_another_place_is_no_evidence(data, scene, tmp_path):
    assert "july.tif does not cover" in cases.find(scene, data / "pennsylvania" / "july.tif").attrs["reason"]
    assert cases.false_points(data, tmp_path, 12) == 0


def test_flat_terrain_is_no_reference(scene):
    flat = (("y", "x"), np.full((400, 400), 40.0))
    assert (
        "too flat"
        in cases.find(scene.assign(elevation=flat, sun_zenith=flat, sun_azimuth=flat)).attrs["reason"]
    )


@pytest.fixture
def spectrometer():
    vnir, swir = np.arange(420, 1000, 6.5), np.arange(902, 2450, 10.0)
    coords = {
        "wavelength": ("band", np.r_[vnir, swir]),
        "detector": ("band", ["VNIR"] * len(vnir) + ["SWIR"] * len(swir)),
    }
    layers = {"cloud": (("line", "column"), np.eye(4, dtype="u1"))}
    cube = np.ones((len(vnir) + len(swir), 4, 4), "f4")
    return xr.Dataset({"radiance": (("band", "line", "column"), cube), **layers}, coords)


@pytest.mark.parametrize(
    ("passband", "expected"),
    [((665, 30), [655, 665, 675]), ((1610, 90), [665, 1580, 1640]), ((None, None), [490, 560, 665, 840])],
)
def test_the_bands_nearest_the_reference_are_chosen(spectrometer, passband, expected):
    image = tiepoints.matching_image(spectrometer, [Reference("a.tif", (1,), *passband, 10.0)])
    assert_allclose(image.wavelength, expected, atol=5)
    assert np.isnan(image.radiance[0].values.diagonal()).all()


def test_the_detectors_are_compared_at_like_wavelengths(spectrometer):
    image = detectors.overlap_bands(spectrometer)
    vnir, swir = (image.wavelength.values[image.detector == name] for name in ("VNIR", "SWIR"))
    assert len(vnir) == 3
    assert_allclose(vnir, swir, atol=3.3)


def test_swir_against_vnir(data):
    vnir = cases.zion(data, [5], 400)
    swir = cases.displaced(vnir, 0.3, -0.15).assign_coords(band=[2], detector=("band", ["SWIR"]))
    both = xr.concat([vnir, swir], "band")
    both["radiance"] += np.random.default_rng(0).normal(0, 100, both.radiance.shape)
    assert cases.error(detectors.offsets(both), (0.3, -0.15)) < 0.01
    assert "one detector" in detectors.offsets(vnir).attrs["reason"]


def test_pictures(data, scene, red):
    points = cases.find(scene, red)
    view = pictures.arrows(scene, points)
    tail, tip = view.Curve.Tie_point.array()[:2]
    assert_allclose((tip - tail) / np.hypot(*(tip - tail)), -np.array(SHIFT) / np.hypot(*SHIFT), atol=0.02)

    layout = pictures.against_reference(scene, cases.zion(data, (2, 3, 5), 400), open_reference([red]))
    before, after = (np.abs(panel.data[..., 0] * 1.0 - panel.data[..., 1]).mean() for panel in layout)
    assert after < before / 2
    nothing = pictures.arrows(scene, points.isel(point=[]))
    assert not nothing.traverse(specs=[hv.Curve])
    assert all("Bokeh" in to_html(shown) for shown in (view, layout, nothing))
