import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from enmap_nb.errors import ParameterError, ProcessingError, ProductError
from enmap_nb.formats import write_product
from enmap_nb.validation import distortion, measure_distortion
from enmap_nb.validation.distortion import keystone
from testbed.scenes import registration_cases as cases
from testbed.scores.registration import errors
from tests.formats.helpers import make_tile
from tests.matching.test_matching import ground, moved
from tests.pipeline.helpers import cli


@pytest.mark.parametrize(("name", "scenario"), [("near infrared", 143), ("s2_pair", 50)])
def test_scenarios_of_the_paper(data, name, scenario):
    assert errors(cases.pair(data, name), [cases.SCENARIOS[scenario]]).max() < 5


def test_no_distortion(data):
    assert cases.deviation(measure_distortion(*cases.observed(*cases.pair(data, "visible"), 0)), 0).mean() < 2


def test_most_of_the_false_shift_of_colour_is_taken_out():
    image = ground(300) - ground(300).mean()
    down, right = np.meshgrid(*[np.fft.fftfreq(300)] * 2, indexing="ij")
    quarter_wave = np.fft.ifft2(np.fft.fft2(image) * 1j * right / (np.hypot(down, right) + 1e-9)).real
    tinted = moved(image + 0.02 * quarter_wave, (0.1, 0))
    assert np.abs(distortion.find_tie_points(image, tinted).shift[1].mean()) > 0.015
    assert_allclose(np.mean(measure_distortion(image, tinted), axis=(1, 2)), (0.1, 0), atol=0.007)


@pytest.mark.parametrize(("model", "tolerance"), [("spline", 0.002), ("polynomial", 0.005)])
@pytest.mark.parametrize("shift", [(0.1, -0.03), (-20.5, 3.25)])
def test_an_exact_shift_whatever_the_units(model, tolerance, shift):
    dy, dx = measure_distortion(ground(200), -1e-4 * moved(ground(200), shift), model=model)
    assert dy.shape == dx.shape == (200, 200)
    assert np.hypot(dy - shift[0], dx - shift[1]).mean() < tolerance


def test_a_field_of_line_and_column_together_around_gaps():
    row, column = np.indices((400, 400)) / 400
    true = 0.3 * np.array([np.sin(3 * row) * np.cos(4 * column), row * column])
    moving = cases.distorted(ground(400), true, "quintic")
    moving[100:150, 200:280] = np.nan
    reference = np.ma.masked_array(np.where(column > 0.95, 0, ground(400)), column > 0.95)
    field = measure_distortion(reference, moving)
    assert cases.deviation(field, true).mean() < 5
    assert np.abs(distortion.shift_left_over(reference, moving, *field)).max() < 0.003
    unmended = distortion.shift_left_over(reference, moving, 0, 0)
    assert_allclose(unmended, true.reshape(2, 4, 100, 4, 100).mean(axis=(2, 4)), atol=0.02)


def test_bisection_restores_the_amplitude_that_windows_understate():
    true = cases.field(((2, 2), (0, 0), (0.2, 0.2)), 300)
    moving = cases.distorted(ground(), true, "quintic")
    points = distortion.find_tie_points(ground(), moving)
    planted = true[:, *points.position.astype(int)]
    assert (points.shift * planted).sum() / (planted**2).sum() < 0.96
    field = measure_distortion(ground(), moving, model="polynomial")
    assert_allclose((field * true).sum() / (true**2).sum(), 1, atol=0.02)


def test_a_small_image():
    assert_allclose(
        np.mean(measure_distortion(ground(64), moved(ground(64), (0.2, 0))), axis=(1, 2)), (0.2, 0), atol=0.01
    )


@pytest.mark.parametrize(
    "other",
    [ground(seed=4), np.ones((300, 300)), np.full((300, 300), np.nan)],
    ids=["other", "flat", "empty"],
)
def test_images_with_nothing_in_common_are_refused(other):
    with pytest.raises(ProcessingError, match="too little texture"):
        measure_distortion(ground(), other)


def test_bad_arguments():
    with pytest.raises(ParameterError, match="one shape"):
        measure_distortion(ground(), ground(200))
    with pytest.raises(ParameterError, match="no model"):
        measure_distortion(ground(), ground(), model="cubic")


def test_keystone_is_found_and_removed(data):
    cube, true = cases.keystoned_cube(data, 128)
    found = keystone.estimate(cube)
    # An eighth of a tile is far noisier than the whole one of the benchmark.
    assert np.abs(found - true).mean() < 0.04 * np.abs(true).mean()
    last = cube.isel(band=[-1]).chunk()
    mended = keystone.remove(last, found[[-1]])
    assert_allclose(
        measure_distortion(mended.radiance[0], last.radiance[0])[1][64, 50:-50], true[-1, 50:-50], atol=0.01
    )
    with pytest.raises(ProductError, match="on a map"):
        keystone.estimate(cube.rename(line="y", column="x"))


def test_the_notebook_finds_what_was_planted_between_the_detectors(tmp_path):
    tile = make_tile("L1B", rows=96, columns=96)
    bands = [
        moved(ground(96), (0.3, -0.2) if name == "SWIR" else (0, 0)) - 60 for name in tile.detector.values
    ]
    tile["radiance"] = tile.radiance.copy(data=np.array(bands, "f4"))
    for layer in ("cloud", "cloud_shadow", "cirrus", "classes"):
        tile[layer] = tile[layer] * 0
    write_product(tile, tmp_path / "tile")
    cli("run", "registration", tmp_path / "tile", "--out", tmp_path / "out")
    metrics = json.loads((tmp_path / "out" / "reports" / "registration.json").read_text())
    assert_allclose(
        [metrics["dy_mean_px"], metrics["dx_mean_px"], metrics["keystone_max_px"]], [0.3, -0.2, 0], atol=0.005
    )
