import numpy as np
import pytest
from numpy.testing import assert_allclose

from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.water import model, surface
from testbed.scenes import water
from testbed.scores import water_constituents
from testbed.scores.atmosphere import rms

WAVELENGTH = np.arange(410, 880, 20.0)


def test_fresnel_at_known_angles():
    assert surface.fresnel(np.array(1.0), 4 / 3) == pytest.approx(1 / 49)
    assert surface.fresnel(np.array(0.6), 4 / 3) == pytest.approx(0.28**2 / 2)  # Brewster's angle
    assert surface.fresnel(np.array(0.0), 4 / 3) == pytest.approx(1)


def test_glint_reflects_what_a_flat_surface_would():
    zenith, azimuth = np.meshgrid(np.arange(0.25, 90, 0.5), np.arange(0.5, 360))
    glint = surface.sun_glint(Angles(20.0, 0.0, zenith, azimuth), 5.0)
    albedo = np.average(glint, weights=np.sin(np.radians(2 * zenith)))
    assert albedo == pytest.approx(
        surface.fresnel(np.cos(np.radians(20)), surface.refractive_index(860)), rel=0.05
    )
    assert azimuth.flat[glint.argmax()] == pytest.approx(180, abs=1)


def test_the_surface_matches_6s():
    """6S takes the wind's direction into account, and all diffuse light on both legs as uniform."""
    glinting = water.GLINTING[0]
    assert surface.sun_glint(glinting.angles, glinting.wind) == pytest.approx(
        water.rough_sea(glinting, 860)[1], rel=0.25
    )
    sea = water.CALM[3]
    bands = solve(Conditions(), sea.angles, elevation=sea.elevation, aot550=sea.aot550).resample([400.0], 5)
    ours = surface.reflection(
        bands.at(sea.aot550, 1, sea.elevation),
        bands.wavelength,
        bands.conditions,
        bands.directions.anchors()[0],
        aot550=sea.aot550,
        elevation=sea.elevation,
        wind_speed=sea.wind,
    )
    expected = water.rough_sea(sea, 400)[0]
    assert ours.sky + ours.glint * surface.sun_glint(sea.angles, sea.wind) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("truth", [(0.1, 0.1, 0.005), (3, 4, 0.3), (15, 150, 1.0)])
def test_the_fit_finds_the_water_beneath_an_offset(truth):
    spectra = np.tile(model.reflectance(WAVELENGTH, *truth) + 0.02, (3, 1))
    spectra[1, 4], spectra[2, 5:] = np.nan, np.nan
    flat = np.ones((1, len(WAVELENGTH)))
    shapes = model.Shapes(flat, 0 * flat, np.zeros((3, 1)), np.full((3, 1), 0.05))
    fit = model.fit(spectra, WAVELENGTH, 1e-5, shapes, model.TUNING._replace(model_error=0.005))
    assert_allclose(fit.constituents[:, :2].T, [truth, truth], rtol=0.25)
    assert_allclose(fit.amounts[:2], 0.02, atol=5e-4)
    assert np.isnan(fit.misfit[2])


def test_a_pixel_fits_alike_in_any_company():
    random = np.random.default_rng(0)
    spectra = np.array([model.reflectance(WAVELENGTH, *own) for own in random.lognormal(0, 1, (150, 3))])
    spectra[::7] = np.nan
    together, backwards = (model.fit(own, WAVELENGTH) for own in (spectra, spectra[::-1]))
    assert_allclose(together.state, backwards.state[::-1], atol=1e-6)
    assert np.isnan(together.misfit).tolist() == np.isnan(spectra[:, 0]).tolist()


@pytest.mark.parametrize("errors", [water_constituents.chlorophyll, water_constituents.suspended_matter])
def test_constituents_beat_their_baselines(data, errors):
    ours, baseline, sigma = errors(data, water_constituents.HELD_OUT)
    assert rms(ours) < min(rms(baseline), 0.345)
    assert 0.5 < np.mean(np.abs(ours) < sigma) < 0.85


def test_the_constants_are_those_of_the_tuning_half(data):
    def cost(tuning):
        pair = (water_constituents.chlorophyll, water_constituents.suspended_matter)
        return sum(rms(errors(data, water_constituents.TUNED, tuning)[0]) for errors in pair)

    assert cost(model.TUNING) < cost(water_constituents.tune(data)) + 0.015


def test_dlr_crops_are_plausible_and_smooth(data):
    for crop in water_constituents.dlr_crops(data):
        assert (
            0.5 < crop["chlorophyll"].compute().median() < 10
            and 0.5 < crop["suspended_matter"].compute().median() < 10
        )
        assert np.median(np.abs(np.diff(np.log(crop["chlorophyll"].values)))) < 0.1
        assert crop["water_poor_fit"].mean() < 0.01
