import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from enmap_nb.geometry import adjustment, voids
from enmap_nb.geometry.resample import Plan

LINE, COLUMN = np.indices((40, 30), float)
# Turned, stretched and bent.
PLAN = Plan.from_geolayer(
    3 + 1.3 * LINE + 0.3 * COLUMN, 12 - 0.25 * LINE + COLUMN + np.sin(LINE / 5), (70, 50)
)
INNER = (PLAN.line > 2) & (PLAN.line < 37) & (PLAN.column > 2) & (PLAN.column < 27)


def test_plan_inverts_the_geolayer_and_has_no_holes():
    assert_allclose(
        (3 + 1.3 * PLAN.line + 0.3 * PLAN.column)[PLAN.covered], np.nonzero(PLAN.covered)[0], atol=1e-4
    )
    assert_array_equal(ndimage.binary_fill_holes(PLAN.covered), PLAN.covered)
    assert Plan.from_geolayer(LINE, COLUMN, LINE.shape).covered.all()


@pytest.mark.parametrize(("method", "order"), [("nearest", 0), ("bilinear", 1)])
def test_against_scipy(method, order):
    image = np.random.default_rng(0).random((40, 30), "f4")
    result = PLAN.apply(image[None], method)[0]
    at = PLAN.line[PLAN.covered], PLAN.column[PLAN.covered]
    assert_allclose(
        result[PLAN.covered], ndimage.map_coordinates(image, at, order=order, mode="nearest"), atol=1e-5
    )
    assert np.isnan(result[~PLAN.covered]).all()


def test_cubic_convolution_is_exact_for_a_quadric():
    def quadric(line, column):
        return line**2 - 2 * line * column + 3 * column**2

    result = PLAN.apply(quadric(LINE, COLUMN)[None], "cubic")[0]
    assert_allclose(result[INNER], quadric(PLAN.line, PLAN.column)[INNER], atol=3e-3)


@pytest.mark.parametrize("method", ["bilinear", "cubic"])
def test_a_gap_neither_grows_nor_reaches_another_band(method):
    bands = np.ones((2, 40, 30), "f4")
    bands[0, 10:13, 7], bands[0, 30] = np.nan, np.nan
    result = PLAN.apply(bands, method)
    assert_array_equal(np.isnan(result), np.isnan(PLAN.apply(bands, "nearest")))
    assert_array_equal(np.isfinite(result[1]), PLAN.covered)
    assert_allclose(result[np.isfinite(result)], 1, atol=1e-5)


def test_keystone_displaces_each_band():
    keystone = np.zeros((2, 2, 6))
    keystone[1, 1, :2] = 0.2, 10.0
    plain, displaced = PLAN.apply(np.stack([COLUMN, COLUMN]), "bilinear", keystone)
    assert_allclose(displaced[INNER], (0.2 + 1.01 * plain)[INNER], atol=1e-4)


def test_codes_are_never_mixed():
    result = PLAN.apply((COLUMN[None] % 2 * 100).astype("u1"), "cubic", fill=255)
    assert result.dtype == np.uint8
    assert set(result.ravel()) == {0, 100, 255}


def test_voids_follow_the_slope_around_them():
    slope = (10 * LINE + 4 * COLUMN).astype("f4")
    holed = slope.copy()
    holed[12:22, 9:20] = np.nan
    assert_allclose(voids.fill(holed), slope, atol=4)


def affine_problem(position, truth, noise=0.05, seed=0):
    basis = np.column_stack([np.ones(len(position)), (position - 500) / 1000])
    design = np.einsum("ab,nk->nabk", np.eye(2), basis).reshape(len(position), 2, 6)
    misfit = design @ truth + np.random.default_rng(seed).normal(0, noise, (len(position), 2))
    return design, misfit, np.full(len(position), 0.03), position, np.tile([adjustment.FREE, 1, 1], 2)


def test_adjustment_sheds_blunders_large_small_and_coherent():
    position = np.random.default_rng(1).uniform(0, 1000, (600, 2))
    truth = np.array([12.0, 1.5, -0.8, -7.0, 0.0, 0.0])
    design, misfit, *rest = affine_problem(position, truth)
    cloud, slight = position[:, 0] < 300, np.arange(600) % 10 == 0
    misfit[cloud] += 9
    misfit[slight] += 0.7
    solution = adjustment.solve(design, misfit, *rest)
    assert_allclose(solution.parameters, truth, atol=0.04)
    assert not solution.control[cloud | slight].any()
    assert not (solution.control & solution.check).any()
    assert solution.check[slight & ~cloud].any(), "check points must not be chosen for agreeing"


def test_points_in_one_corner_give_a_shift_and_admit_their_ignorance():
    position = np.random.default_rng(1).uniform(0, 60, (30, 2))
    truth = np.array([12.0, 0.3, -0.3, -7.0, 0.2, 0.0])
    solution = adjustment.solve(*affine_problem(position, truth, noise=0.1))
    everywhere = affine_problem(np.random.default_rng(2).uniform(0, 1000, (100, 2)), truth)[0]
    error = np.sqrt(((everywhere @ (solution.parameters - truth)) ** 2).sum(axis=1).mean())
    assert error < 0.4
    assert solution.uncertainty(everywhere) > error / 2
