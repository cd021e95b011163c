import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from enmap_nb.atmosphere import cache, optics, profile, scattering
from enmap_nb.atmosphere.conditions import AEROSOLS, Angles, Conditions
from enmap_nb.atmosphere.ordinates import Geometry
from enmap_nb.atmosphere.solve import solve
from enmap_nb.errors import ParameterError
from testbed.scores import atmosphere

WAVELENGTH = np.array([430.0, 550, 762, 865, 940, 1130, 1650, 2050, 2200])
STATE = (0.23, 1.7, 640.0)


@pytest.fixture(scope="module")
def table():
    return solve(Conditions(), Angles(40.0, 150.0, 10.0, 100.0), elevation=(-450, 1200), aot550=(0, 0.6))


@pytest.mark.parametrize("altitude", [None, 3000.0])
def test_any_number_of_threads_solves_to_the_same_bits(altitude):
    def solved(threads):
        with dask.config.set(num_workers=threads):
            nodes = np.array([0, 0.4]), np.array([0.0, 900])
            return scattering.solve(Conditions(sensor_altitude=altitude), [Geometry(50, 20, 70)], *nodes)

    first, *others = map(solved, (1, 2, 3, 1))
    for other in others:
        np.testing.assert_equal(other, first)


def test_pixels_agree_with_the_spline(table):
    bands = table.resample(WAVELENGTH, 8.0)
    states = np.random.default_rng(0).uniform([0, 0.1, -450], [0.6, 7, 1200], (150, 3))
    states[:2] = (0, 0, -450), (0.6, 7, 1200)
    expected = np.stack([bands.at(*state) for state in states], axis=-1)
    assert_allclose(bands.evaluate(bands.locate(*states.T)), expected, rtol=8e-3, atol=2e-4)


def test_radiance_and_reflectance_invert_each_other(table):
    bands = table.resample(WAVELENGTH, 8.0)
    ground = np.random.default_rng(0).uniform(0, 0.9, (len(bands), 20, 13))
    pixels = bands.locate(0.2, np.linspace(0.5, 4, 13), np.linspace(0, 900, 20)[:, None])
    radiance = bands.radiance(ground, pixels)
    assert_allclose(radiance, bands.evaluate(pixels).radiance(ground), rtol=1e-5)
    assert_allclose(bands.reflectance(radiance, pixels), ground, atol=1e-5)
    assert_array_equal(bands[[7, 2]].radiance(ground[[7, 2], 3:9], pixels[3:9]), radiance[[7, 2], 3:9])


def test_unknown_pixels_give_nan_and_outliers_are_clamped(table):
    bands = table.resample(WAVELENGTH, 8.0)
    path = bands.evaluate(
        bands.locate([np.nan, 0.1, 9, 0.6], [1, np.nan, -1, 0], [0, 0, 1e5, 1200])
    ).path_radiance
    assert np.isnan(path[:, :2]).all()
    assert_allclose(path[:, 2], path[:, 3], rtol=1e-5)


def test_smile_follows_each_detectors_columns(table):
    detector = (WAVELENGTH > 900).astype(int)
    smile = np.outer(np.where(detector, -1, 1), np.linspace(-0.8, 0.8, 5))
    bands = table.resample(WAVELENGTH, 8.0, smile=smile, detector=detector)
    found = bands.evaluate(bands.locate(*STATE, column=[0, 4]))
    assert_allclose(found, table.at(*STATE).resample(WAVELENGTH - 0.8, 8.0), rtol=4e-3)
    assert np.abs(found.flux / bands.at(*STATE).flux - 1).max() > 0.02


def test_measured_responses_can_replace_gaussians(table):
    grid = np.arange(400, 2300, 0.1)
    bands = table.resample_responses(grid, np.exp(-4 * np.log(2) * ((grid - WAVELENGTH[:, None]) / 9) ** 2))
    assert_allclose(bands.at(*STATE), table.resample(WAVELENGTH, 9.0).at(*STATE), rtol=5e-3)
    assert_allclose(bands.fwhm, 9, rtol=0.01)


def test_opaque_bands_the_gap_and_the_ends_are_invalid(table):
    bands = table.resample([340, 550, 762, 940, 1380, 1820, 1900, 2200, 2600], 8.0)
    assert bands.valid(*STATE).tolist() == [False, True, True, True, False, False, False, True, False]
    assert not bands.valid(0.1, 0.02, 1200)[5]


def test_a_measured_pressure_acts_like_the_elevation_that_has_it():
    given = Conditions(sea_level_pressure=profile.sea_level_pressure(profile.pressure(-430), 0))
    found, expected = (
        solve(conditions, Angles(30.0), elevation=elevation, aot550=0.1)
        .resample(WAVELENGTH, 8)
        .at(0.1, 1, elevation)
        for conditions, elevation in ((given, 0), (Conditions(), -430))
    )
    assert_allclose(found, expected, rtol=1e-4)


def test_ozone_and_the_suns_distance_dim_the_beam():
    def beam(**conditions):
        return (
            solve(Conditions(**conditions), Angles(60.0), aot550=0.1)
            .resample(602, 3)
            .at(0.1, 0, 0)
            .direct_flux
        )

    # The Chappuis band peaks at 5.2e-21 cm2.
    assert np.log(beam(ozone=200) / beam(ozone=400)) == pytest.approx(2 * 200 * 2.687e16 * 5.2e-21, rel=0.03)
    assert beam(sun_distance=1.02) / beam() == pytest.approx(1.02**-2)


def test_aerosols_have_their_known_character():
    slope = {
        name: -np.log(optics.aerosol_depth(Conditions(name), 860)[0]) / np.log(860 / 550) for name in AEROSOLS
    }
    assert slope["rural"] > 1.1 and slope["maritime"] < 0.4 and slope["desert"] < 0.3
    assert (
        optics.aerosol(Conditions("urban")).albedo[3]
        < 0.8
        < 0.98
        < optics.aerosol(Conditions("maritime")).albedo[3]
    )
    assert optics.aerosol_depth(Conditions(angstrom=0.7), 1000) == pytest.approx((1000 / 550) ** -0.7)


@pytest.mark.parametrize("name", ["a datatake of 1000 km", "a flight line 34° wide"])
def test_one_table_follows_the_angles(name):
    assert atmosphere.sweep_error(name) < 0.003


def test_air_masses_stand_in_for_solving_every_group():
    assert atmosphere.absorption_error(np.array([723, 765, 940])) < 0.003


def test_the_cache_changes_nothing(tmp_path, monkeypatch):
    def terms():
        return solve(Conditions(), Angles(33.0), aot550=0.1).terms.tobytes()

    monkeypatch.setenv("ENMAP_NB_CACHE", str(tmp_path))
    fresh = terms()
    (stored,) = cache.folder().iterdir()
    with monkeypatch.context() as patch:
        patch.delattr("enmap_nb.atmosphere.scattering.solve")
        assert terms() == fresh
    stored.write_bytes(stored.read_bytes()[:500])
    assert terms() == fresh
    monkeypatch.setenv("ENMAP_NB_CACHE", str(stored))  # a file, so that nothing can be written
    assert terms() == fresh


@pytest.mark.parametrize(
    ("conditions", "angles", "elevation", "message"),
    [
        ({}, 88.0, 0, "sun zenith angle reaches 88"),
        ({}, np.nan, 0, "no valid sun"),
        ({}, 30.0, [-32768, 10], "no-data"),
        ({"sensor_altitude": 300}, 30.0, 350, "not above the ground"),
        ({"aerosol": "volcanic"}, 30.0, 0, "Choose one of rural"),
    ],
)
def test_what_cannot_be_solved_is_refused(conditions, angles, elevation, message):
    with pytest.raises(ParameterError, match=message):
        solve(Conditions(**conditions), Angles(angles), elevation=elevation)
