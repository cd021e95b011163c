import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from enmap_nb.matching import features, filters, foerstner, least_squares, pyramid
from enmap_nb.matching.bands import best_mix
from enmap_nb.matching.shading import shaded_relief


def ground(size=300, seed=0):
    noise = np.random.default_rng(seed).normal(size=(size, size))
    return 100 + sum(sigma * ndimage.gaussian_filter(noise, sigma, mode="wrap") for sigma in (1, 3, 9))


def moved(image, shift):
    """Exact for a periodic image, and independent of the matcher's splines."""
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), shift)).real


@pytest.mark.parametrize("shift", [(0, 0), (0.25, -0.5), (-2.1, 3.4), (24.7, -31.35)])
@pytest.mark.parametrize("gain", [0.3, -2.0])
def test_finds_a_shift_whatever_the_contrast(shift, gain):
    matches = pyramid.match(ground(), gain * moved(ground(), shift) + 7, search=40)
    assert len(matches) > 100
    assert_allclose(np.median(matches.shift, axis=0), shift, atol=0.005)


@pytest.mark.parametrize("fraction", [0.0, 0.2, 0.35])
def test_noise_draws_no_match_towards_whole_or_half_pixels_and_sigma_is_honest(fraction):
    noise = np.random.default_rng(1).normal(0, 0.2, (2, 500, 500))
    matches = pyramid.match(ground(500) + noise[0], moved(ground(500), (fraction, fraction)) + noise[1])
    assert_allclose(matches.shift.mean(axis=0), fraction, atol=0.01)
    assert 0.6 < matches.shift.std() / np.median(matches.sigma) < 1.6


def test_follows_a_shift_that_varies():
    rows, columns = np.mgrid[:400, :400]
    moving = ndimage.map_coordinates(
        ground(400), [rows - 12 - 5 * np.sin(columns / 130), columns], mode="wrap"
    )
    matches = pyramid.match(ground(400), moving, search=30)
    assert np.ptp(matches.reference[:, 1]) > 350
    assert np.abs(matches.shift[:, 0] - 12 - 5 * np.sin(matches.moving[:, 1] / 130)).mean() < 0.05


def test_gaps_and_saturation_that_both_images_share_do_not_hold_the_match():
    first, second = ground(), moved(ground(), (1.5, -1.5))
    for image in (first, second):
        image[100:140], image[:, 200:240] = np.nan, 255
    assert np.abs(pyramid.match(first, second).shift - (1.5, -1.5)).max() < 0.15


@pytest.mark.parametrize(
    "other",
    [ground(seed=5), np.full((300, 300), 3.0), np.full((300, 300), np.nan)],
    ids=["other", "flat", "empty"],
)
def test_unrelated_images_give_nothing(other):
    assert len(pyramid.match(ground(), other, search=40)) == 0
    assert len(pyramid.match(other, ground())) == 0
    assert len(features.match(ground(), other)) == 0


@pytest.mark.parametrize("size", [1, 8, 20, 40])
def test_tiny_images_give_nothing(size):
    assert len(pyramid.match(ground(size), ground(size), search=50)) == 0


def test_sift_finds_a_turned_image_that_correlation_cannot():
    turn = np.radians(20)
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    moving = ndimage.affine_transform(ground(), matrix, (60, -30), cval=np.nan)
    matches = features.match(ground(), moving)
    assert len(matches) > 50
    assert np.abs(matches.moving @ matrix.T + (60, -30) - matches.reference).mean() < 0.05


def test_interest_points_shun_straight_edges():
    image = np.zeros((120, 120), "f4")
    image[60:, 60:] = 1
    points = foerstner.interest_points(ndimage.gaussian_filter(image, 1), image >= 0, window=9, spacing=24)
    assert len(points) == 1
    assert np.abs(points[0] - 60).max() <= 4


def test_least_squares_reports_a_window_in_a_gap_as_unmatched():
    first, second = filters.texture(ground(), 0.7), filters.texture(moved(ground(), (0.4, 0)), 0.7)
    second[200:] = np.nan
    points = np.array([[100.0, 100.0], [250.0, 100.0]])
    matches = least_squares.refine(first, second, points, points, 21)
    assert_allclose(matches.shift, [[0.4, 0], [np.nan, np.nan]], atol=0.01)


def test_the_mix_recovers_a_reference_that_no_single_band_shows():
    clutter = 3 * ground(seed=3)
    bands = np.stack([moved(band, (8, -4)) for band in (ground() + clutter, clutter, 0 * clutter)])
    mix = best_mix(ground(), bands, 20)
    assert np.corrcoef(mix.ravel(), moved(ground(), (8, -4)).ravel())[0, 1] > 0.9


@pytest.mark.parametrize(("azimuth", "incidence"), [(90, 10), (270, 70), (0, 48.44)])
def test_shading_of_a_slope_that_faces_east(azimuth, incidence):
    elevation = np.tile(-np.arange(5) * 20 * np.tan(np.radians(30)), (5, 1))
    assert_allclose(shaded_relief(elevation, (30, 20), 40, azimuth), np.cos(np.radians(incidence)), atol=1e-4)


def test_the_top_of_the_image_is_azimuth_zero():
    falls_to_the_top = np.tile(np.arange(5.0)[:, None] * 30, (1, 5))
    assert_allclose(shaded_relief(falls_to_the_top, (30, 30), 45, 0), 1, atol=1e-6)
