"""The rigorous model from the navigation in an L1B's XML, and the geolayer."""

import json
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import Transformer

from enmap_nb import formats, records
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats.enmap import metadata
from enmap_nb.formats.raster.images import open_dataset
from enmap_nb.geometry.navigation import smoothed
from enmap_nb.geometry.pushbroom import Camera, Pushbroom
from enmap_nb.l1c import geolayer, models, stages
from enmap_nb.scene import georeference
from testbed.scenes import dlr_scene, orbit, sites
from testbed.scores import navigation


@pytest.fixture(scope="module")
def real(data):
    return navigation.in_orbit(data)


def with_pixels(tile):
    """A few bands of a crop."""
    crop = tile.isel(band=[0, 45, 91, 157, 223], line=slice(300, 360), column=slice(700, 760))
    return crop.assign(radiance=(("band", "line", "column"), np.ones((5, 60, 60), "f4")))


def test_dlrs_navigation_in_orbit_reproduces_its_rpcs(real):
    assert navigation.worst_band(real, "VNIR") < 10
    assert navigation.worst_band(real, "SWIR") < 10
    assert navigation.keystone_error(real) < 0.1  # of 3.5 m
    assert navigation.detector_error(real) < 1


def test_the_rpcs_are_the_default_and_the_rigorous_model_a_choice(real):
    tile = with_pixels(real)
    assert not isinstance(georeference.detector_models(stages.prepare(tile))["VNIR"][0], Pushbroom)
    chosen = stages.prepare(tile, sensor_model="rigorous")
    (finding,) = records.findings(chosen)
    assert (finding.code, finding.severity) == ("rigorous_model", "note")
    for detector, (model, _) in georeference.detector_models(chosen).items():
        band = georeference.detector_bands(tile)[detector][1]
        whole = models.rigorous(real, detector, wavelength=float(tile["wavelength"][band]))
        assert_allclose(model.to_ground(10, 20, 1700), whole.to_ground(310, 720, 1700), atol=1e-8, rtol=0)
    assert_allclose(georeference.keystone(chosen)[:, 1, 0], georeference.keystone(tile)[:, 1, 0], atol=2e-3)
    product = stages.orthorectify(tile, sensor_model="rigorous", coregister=False)
    assert np.isfinite(product["radiance"][0]).sum() == pytest.approx(3600, rel=0.05)


def test_navigation_that_disagrees_is_warned_of_or_refused(real, data):
    tile = with_pixels(real)
    turned = tile["navigation_mounting_swir"] + np.array([[0, 0, 0], [0.003, 0, 0]])
    doubtful = models.choose(tile.assign(navigation_mounting_swir=turned), "rigorous")
    assert [(one.code, one.severity) for one in records.findings(doubtful)] == [
        ("navigation_disagrees", "warning")
    ]
    with pytest.raises(ProductError, match="cannot be trusted"):
        models.choose(navigation.from_xml(dlr_scene.metadata(data)), "rigorous")
    with pytest.raises(ProductError, match="beyond the attitude samples"):
        models.choose(tile.isel(navigation_attitude_sample=slice(10)), "rigorous")


def test_damaged_navigation_hinders_only_the_rigorous_model(data):
    root = ElementTree.parse(next((data / "enmap" / "in_orbit").glob("*.XML"))).getroot()
    root.find("product/navigation/interiorOrientation/swir/B_1_Y").text = "NA"
    tile = metadata.parse(root, "damaged.xml").tile.assign_coords(line=range(1024), column=range(1000))
    assert models.choose(tile, "auto") is tile
    with pytest.raises(ProductError, match="no usable mounting swir"):
        models.choose(tile, "rigorous")


def test_the_model_from_our_own_xml_reproduces_our_rpcs(site, tmp_path):
    states, times = orbit.Flight.over(*site.centre, 25.0).navigation(), orbit.line_times(60)
    tile = sites.as_tile(np.ones((9, 60, 200), "f4"))
    cameras = {}
    for detector, bands in georeference.detector_bands(tile).items():
        keystone = 0.3 * ((tile["wavelength"].values[bands] - 1000) / 1000) ** 2
        camera = orbit.camera(200, ahead=19.6 * (detector == "SWIR"), keystone=keystone)
        cameras[detector] = Camera(camera.along, camera.across, (0.3, -0.2, 0.5))
    tile = georeference.attach(tile, *states, cameras, {"VNIR": times, "SWIR": times + 6e-4}, 900.0)
    formats.write_product(tile, tmp_path / "l1b")
    stated = navigation.from_xml(next((tmp_path / "l1b").glob("*METADATA.XML")))
    assert max(navigation.worst_band(stated, detector) for detector in cameras) < 0.05
    opened = formats.open_product(tmp_path / "l1b")
    xr.testing.assert_identical(opened["navigation_attitude"], tile["navigation_attitude"])
    assert not any(str(name).startswith("sensor_") for name in stages.prepare(opened, sensor_model="rpc"))


def test_smoothing_removes_alternating_noise_and_keeps_a_turn_and_a_gap():
    times = np.array([0.0, 1, 2, 3, 4, 9, 10, 11])
    angle, noise = 1e-3 * times, 1e-5 * (-1.0) ** np.arange(8)
    quaternions = np.column_stack([np.sin(angle + noise), 0 * angle, 0 * angle, np.cos(angle + noise)])
    left = np.arcsin(smoothed(times, quaternions)[:, 0]) - angle
    assert_allclose(left, noise * [1, 0, 0, 0, 1, 1, 0, 1], atol=1e-10)


def test_the_geolayer_tells_where_each_pixel_of_each_detector_looked(site, displaced, tmp_path):
    layers = stages.geolayer(displaced, dem=site.dem, reference=site.reference)
    to_site = Transformer.from_crs(4326, site.crs, always_xy=True)
    for detector, shown in (("vnir", slice(2)), ("swir", slice(-2, None))):
        lon, lat, height = (layers[1][f"{name}_{detector}"].values for name in geolayer.LAYERS)
        assert sites.rms([to_site.transform(lon, lat) - displaced[1]["radiance"].values[shown]]) < 2
        assert_allclose(height, site.terrain.height_at(lon, lat), atol=0.1)
    paths = geolayer.write(layers, tmp_path / "geolayer")
    assert [path.name for path in paths] == [f"DT0000000007_00{number}-GEOLAYER.TIF" for number in (1, 2)]
    with open_dataset(paths[1]) as stored:
        assert stored.descriptions == tuple(layers[1])
        assert (stored.read() == layers[1].to_dataarray().values).all()
        assert json.loads(stored.tags()["provenance"])["parameters"]["l1c.reference"] == ["reference.tif"]


def test_the_geolayer_of_a_crop_and_of_what_has_none(site, exact):
    crop = {"line": slice(5, 40), "column": slice(9, 50)}
    options = {"dem": site.dem, "adjust": False, "coregister": False}
    part, whole = (stages.geolayer(tile, **options) for tile in (exact[0].isel(crop), exact[0]))
    xr.testing.assert_allclose(part["latitude_swir"], whole["latitude_swir"].isel(crop), atol=1e-6, rtol=0)
    with pytest.raises(ProductError, match="has no geolayer"):
        stages.geolayer(stages.orthorectify(exact[0], **options), **options)
    with pytest.raises(ParameterError, match=r"enmap_nb\.geolayer"):
        stages.orthorectify(exact[0], geolayer=True)
