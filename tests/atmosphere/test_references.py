"""The radiative transfer against models and closed forms that we did not write."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from enmap_nb.atmosphere import optics, ordinates, profile, solar
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from testbed.scenes import sixs
from testbed.scores import atmosphere, atmosphere_6s


def test_transmittance_matches_modtran(data):
    result = atmosphere.against_modtran(data)
    assert atmosphere.rms(result["transmittance"][result["windows"]]) < 0.015
    assert atmosphere.rms(result["transmittance"][result["clear"]]) < 0.03


def test_top_of_atmosphere_matches_radcalnet(data):
    errors = atmosphere.against_radcalnet(data)
    assert len(errors) == 7
    assert np.abs(errors).max() < 0.04


@pytest.mark.parametrize(
    ("index", "gases", "span"), [(0, False, (405, 435)), (2, False, (405, 435)), (5, True, (840, 890))]
)
def test_reflectance_from_6s_radiance(data, index, gases, span):
    wavelength, error = atmosphere_6s.errors(atmosphere_6s.cases()[index], gases=gases, span=span)
    assert len(wavelength)
    assert (np.abs(error) <= atmosphere_6s.tolerance(gases=gases)).all()


def test_a_sensor_inside_the_atmosphere_matches_6s(data):
    angles = Angles(50.0, 0.0, 15.0, 40.0)
    theirs = sixs.run(angles, aot550=0.2, elevation=300, sensor_altitude=3000, gases=False, span=(405, 435))
    conditions = Conditions(sensor_altitude=3000, absorbing_gases=False)
    bands = solve(conditions, angles, elevation=300, aot550=0.2).resample(420, 10)
    radiance = (
        theirs.band_means([420], 10).over(0.2) * bands.solar_irradiance * np.cos(np.radians(50)) / np.pi
    )
    assert bands.at(0.2, 1, 300).reflectance(radiance) == pytest.approx(0.2, abs=0.004)


def test_thin_air_scatters_once():
    bands = solve(Conditions(absorbing_gases=False), Angles(60.0, 10.0, 30.0, 10.0), aot550=0).resample(
        1600, 5
    )
    phase = 0.75 * (1 + np.cos(np.radians(150)) ** 2)
    expected = (
        bands.solar_irradiance * optics.rayleigh_depth(1600) * phase / (4 * np.pi * np.cos(np.radians(30)))
    )
    assert bands.at(0, 0, 0).path_radiance == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    "geometry", [(0, 0, 0), (40.5, 0, 105.339835), (40, 40, 0), (40, 40, 180), (85, 85, 90)]
)
def test_transmittance_is_reciprocal_in_any_geometry(geometry):
    air = optics.molecules()
    layers = ordinates.Layers((np.outer(air.extinction, np.full(10, 0.1)),), (air,))
    sun, view, azimuth = geometry
    forward = ordinates.solve(layers, ordinates.Geometry(sun, view, azimuth))
    backward = ordinates.solve(layers, ordinates.Geometry(view, sun, azimuth))
    assert_allclose(forward[[0, 1, 2, 3]], backward[[0, 2, 1, 3]], rtol=2e-3, atol=1e-6)


def test_solar_irradiance_is_a_plain_band_mean(data):
    wavelength, irradiance = np.loadtxt(
        data / "spectroscopy/solar/tsis1_hsrs.csv.gz", delimiter=",", skiprows=1
    ).T
    centres = np.array([393.4, 430.8, 486.1, 656.3, 854.2, 2166.0])
    weights = np.exp(-4 * np.log(2) * ((wavelength - centres[:, None]) / 5.5) ** 2)
    assert_allclose(
        solar.band_irradiance(centres, 5.5), 1000 * weights @ irradiance / weights.sum(axis=1), rtol=2e-3
    )


def test_pressure_follows_the_standard_atmosphere():
    assert_allclose(
        profile.pressure([-430, 0, 3000, 11_000, 20_000]), [1066, 1013.25, 701.1, 226.3, 54.75], rtol=5e-4
    )
    assert profile.pressure(350, profile.sea_level_pressure(988.5, 350)) == pytest.approx(988.5)


def test_ozone_is_least_at_the_equator_and_peaks_in_spring():
    assert profile.ozone_climatology(0, 10, 100) == 235
    assert 400 > profile.ozone_climatology(50, -120, 120) > profile.ozone_climatology(50, -120, 300) > 300
    assert profile.ozone_climatology(-50, 75, 300) > profile.ozone_climatology(-50, 75, 120)
    assert profile.ozone_climatology(50, 240, 120) == profile.ozone_climatology(50, -120, 120)
