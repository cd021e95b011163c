import dask
import numpy as np
import pytest

from enmap_nb import make_tile
from enmap_nb.atmosphere import solar
from enmap_nb.model import WATER
from enmap_nb.scene import masks
from enmap_nb.scene.masks import spectral_tests
from enmap_nb.simulate.ground.weather import Weather
from enmap_nb.simulate.tiles import simulate_l1b
from testbed.scenes import painted_order as painted
from testbed.scenes.land_scenes import CASES
from testbed.scores import land_detector, land_masks, land_terrain, painted_order
from tests.l2a.helpers import SAND, holds, scene


def test_real_cloud_desert_and_water(data):
    holds([*land_masks.real_scenes(data), *land_masks.water(data)])


def test_bright_ground_is_not_cloud(data):
    holds(land_masks.bright_ground(data, CASES[1:2]))


def test_clouds_and_shadows_in_sensor_geometry():
    wavelengths = [wavelength for wavelength, _ in spectral_tests.BANDS.values()]
    simulation = simulate_l1b(192, 192, wavelengths=wavelengths, weather=Weather(cloud_cover=0.12))
    found, truth = masks.classify(simulation.tiles[0]).compute(), simulation.truth()
    cloud, shadow = truth["cloud_opacity"].values, truth["shadow_opacity"].values
    assert (
        found["cloud"].values[cloud > 0.9].mean() > 0.95 and found["cloud"].values[cloud == 0].mean() < 0.02
    )
    shaded = (shadow > 0.9) & (cloud < 0.05) & (found["classes"].values != WATER)
    assert shaded.sum() > 0.8 * ((shadow > 0.9) & (cloud < 0.05)).sum()
    assert found["cloud_shadow"].values[shaded].mean() > 0.8


def test_cirrus_has_three_grades_and_nothing_is_computed_early():
    tile = scene(SAND, shape=(4, 4))
    tile["radiance"][8] += np.array([0, 0.013, 0.02, 0.03]) * 87  # the radiance of white at 1367 nm
    with dask.config.set(scheduler=lambda *_, **__: 1 / 0):
        found = masks.classify(tile)
    assert found["cirrus"].values[0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("alone", [False, True])
def test_strips_that_one_detector_sees(data, alone):
    holds(land_masks.one_detector(data, alone=alone))


def test_dry_ground_is_not_cirrus(data):
    holds(painted_order.dry_mountains(data, cases=((0.5, 1000), (0.25, 2500)), models=["ours"]))
    holds(painted_order.gobabeb(data))


@pytest.mark.parametrize(("period", "veil"), [(12, 0), (700, 0), (700, 0.015)])
def test_smooth_ground_in_dry_air_is_told_from_cirrus(data, period, veil):
    """Yemen's real spectrum has 0.006 at 1367 nm. Within 8 pixels, the long waves hardly vary."""
    wavelength, fwhm, mean = painted.spectrum(data)
    waves = 2 * np.pi * np.arange(192) / period
    radiance = mean[:, None, None] * (1 + 0.15 * np.sin(waves)[:, None] * np.cos(waves))
    white = solar.band_irradiance(wavelength, fwhm) * np.cos(np.radians(painted.SUN_ZENITH)) / np.pi
    radiance += (veil * white * painted.cirrus_slopes(wavelength))[:, None, None]
    place = {"longitude": 44.23, "latitude": 16.14, "elevation": painted.ELEVATION, "pixel_size": 30}
    bands = {"wavelength": wavelength, "fwhm": fwhm, "sensor": "EnMAP"}
    tile = make_tile(radiance, unit="mW/m2/sr/nm", time="2022-06-09T08:12:27", **place, **bands)
    signal = masks.classify(tile, evidence=True)["cirrus_signal"].values
    np.testing.assert_allclose(signal, veil, atol=0.002)


def test_sky_view_and_cast_shadow():
    holds(land_terrain.closed_forms())


def test_stripes_go_and_clean_data_stays(data):
    holds(land_detector.destriping(data))
