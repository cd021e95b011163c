import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import enmap_nb as en
from enmap_nb.sensors import responses
from enmap_nb.sensors.catalogue import SENSORS


def nominal(sensor):
    return xr.Dataset(
        coords={"wavelength": ("band", sensor.wavelength), "detector": ("band", sensor.detector)}
    )


@pytest.mark.parametrize(
    ("name", "file", "rows", "within"),
    [
        ("AVIRIS-NG", "pasadena_avirisng/wavelengths.txt", slice(None), 0.01),
        ("PRISM", "santamonica_prism/wavelengths.txt", slice(None), 0.01),
        ("EMIT", "emit/wavelengths.txt", slice(304, 19, -1), 0.1),
    ],
)
def test_nominal_bands_are_those_of_real_calibrations(data, name, file, rows, within):
    _, wavelength, fwhm = 1000 * np.loadtxt(data / file)[rows].T
    assert_allclose(en.get_sensor(name).wavelength, wavelength, atol=within)
    assert np.median(np.abs(en.get_sensor(name).fwhm - fwhm)) < 0.2


def test_the_responses_are_the_agencies(data):
    for name, built in responses.build(data / "responses").items():
        assert_array_equal(responses.load(name), built)
    # ESA's published centres of B4, B8A, B11 and B12.
    assert_allclose(
        en.get_sensor("Sentinel-2A").wavelength[[3, 8, 11, 12]], [664.6, 864.7, 1613.7, 2202.4], atol=0.2
    )
    assert_allclose(
        en.get_sensor("s2b_msi").wavelength[[3, 8, 11, 12]], [664.9, 864.0, 1610.4, 2185.7], atol=0.2
    )


@pytest.mark.parametrize("name", SENSORS)
def test_every_sensor_has_rising_bands_and_a_plausible_noise(name):
    sensor = en.get_sensor(name)
    assert (np.diff(sensor.wavelength) > 0).all() and set(sensor.detector) <= set(sensor.detectors)
    radiance = np.outer([0, 1], np.interp(sensor.wavelength, [500, 1000, 1600, 2400], [100, 45, 15, 3]))
    dark, bright = sensor.noise(nominal(sensor), radiance)
    assert (dark > 0).all() and (bright > dark).all()
    assert 50 < np.median(radiance[1] / bright) < 1500


def test_noise_passes_through_the_stated_ratio():
    sensor = en.get_sensor("S2A")
    assert 128 / sensor.noise(nominal(sensor), np.full((1, 13), 128.0))[0, 1] == pytest.approx(154)


def test_landsat_may_come_without_its_panchromatic_band():
    place = {"time": "2015-08-04T16:19Z", "longitude": -87, "latitude": 31, "unit": "toa_reflectance"}
    eight, nine = (en.make_tile(np.full(count, 0.1), sensor="Landsat 8", **place) for count in (8, 9))
    assert_allclose(eight["wavelength"], [443, 483, 561, 655, 865, 1373, 1609, 2201], atol=1)
    assert float(nine["wavelength"][3]) == pytest.approx(592, abs=1)


def test_a_sensor_from_bare_wavelengths():
    sensor = en.Sensor.from_wavelengths([865, 560, 660], 10, "Drone")
    tile = en.make_tile(
        [0.1, 0.1, 0.3],
        unit="toa_reflectance",
        sensor=sensor,
        time="2024-06-01T10:00",
        longitude=9,
        latitude=48,
    )
    assert_array_equal(tile["wavelength"], [560, 660, 865])
    assert en.sensor_of(tile).name == "Drone" and not en.sensor_of(tile).noise_is_known
