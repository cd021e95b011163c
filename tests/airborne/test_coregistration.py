from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from enmap_nb.airborne import check, coregistration, level_ground
from enmap_nb.errors import ProcessingError
from enmap_nb.formats.sensors.hyspex import LookAngles
from testbed.scenes import airborne_cases as cases


def fit(scene, matches, method="ransac"):
    return coregistration.swir_boresight(
        scene.vnir, scene.swir, matches, scene.terrain, method=method, threshold=2.0
    )


@pytest.fixture(scope="module")
def hills(data):
    return cases.Scene.of_paper(data, relief=15)


def test_a_part_of_the_papers_scene_from_its_images(data):
    scene = cases.Scene.of_paper(data, relief=0, lines=slice(3000, 5000))
    vnir, swir = scene.images(cases.mosaic(data))
    # A camera may be mounted the other way round.
    angles = scene.swir.look_angles
    scene = replace(
        scene, swir=replace(scene.swir, look_angles=LookAngles(angles.across[::-1], angles.along))
    )
    images = (vnir, swir[:, ::-1])
    matches = coregistration.find_matches(scene.vnir, scene.swir, images)
    ground = level_ground.estimated_ground(scene.vnir, scene.swir, matches, images, threshold=2.0)
    assert_allclose(ground.terrain.limits, scene.terrain.limits, atol=7)
    result = fit(scene, matches)
    assert_allclose(result.angles, cases.BORESIGHT, atol=0.02)

    before = check.agreement(scene.vnir, scene.swir, images, scene.terrain)
    # SWIR truly looks left and back, so what it shows is put too far right and ahead.
    assert np.median(before.across) > np.median(before.along) > 0
    assert_allclose(np.hypot(*before.rmse), 1000 * np.tan(np.radians(np.hypot(1.52, 0.5))), rtol=0.1)
    assert "still differ" in before.warnings[0]
    after = check.agreement(scene.vnir, scene.swir.with_boresight(result.angles), images, scene.terrain)
    assert max(after.rmse) < 0.3
    assert not after.warnings


def test_ransac_survives_80_per_cent_false_matches(hills):
    result = fit(hills, hills.matches(10_000, 0.8))
    assert_allclose(result.angles, cases.BORESIGHT, atol=0.02)
    assert_allclose(result.inliers.mean(), 0.2, atol=0.02)


def test_the_baseline_agrees_with_ransac(hills):
    matches = hills.matches(3000, 0.1)
    assert_allclose(fit(hills, matches, "estimate").angles, fit(hills, matches).angles, atol=1e-3)


@pytest.mark.parametrize("method", ["ransac", "estimate"])
def test_false_matches_alone_are_refused(hills, method):
    with pytest.raises(ProcessingError, match="fit one boresight"):
        fit(hills, hills.matches(1000, 1.0), method)


def test_the_height_of_flat_ground_without_a_dem(data):
    flat = cases.Scene.of_paper(data, relief=0)
    level = level_ground.mean_level(flat.vnir, flat.swir, flat.matches(5000, 0.3), threshold=2.0)
    assert abs(level.height - cases.GROUND_HEIGHT) < min(7, 4 * level.sigma)
    assert_allclose(level.angles, cases.BORESIGHT, atol=0.02)


def test_a_smooth_flight_does_not_tell_the_height(data):
    flat = cases.Scene.of_paper(data, relief=0)
    track = flat.vnir.navigation
    steady = {name: np.full(len(track), getattr(track, name).mean()) for name in vars(track)}
    track = replace(
        track, **steady | {"latitude": np.linspace(track.latitude[0], track.latitude[-1], len(track))}
    )
    swir = replace(flat.swir, navigation=track.at(np.arange(0, len(track), 2)))
    flat = replace(flat, vnir=replace(flat.vnir, navigation=track), swir=swir)
    with pytest.raises(ProcessingError, match="Give a DEM"):
        level_ground.estimated_ground(flat.vnir, flat.swir, flat.matches(2000, 0.0), None, threshold=2.0)
