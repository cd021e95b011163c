import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyproj import CRS, Geod

from enmap_nb.airborne import boresight
from enmap_nb.airborne.sensor import CONVENTIONS, AirborneSensor
from enmap_nb.errors import ProductError
from enmap_nb.formats.sensors.hyspex import ControlPoints, LookAngles, Navigation
from enmap_nb.geometry.projection import Projection
from enmap_nb.simulate import aircraft
from testbed.scenes import airborne_cases as cases
from tests.pipeline.helpers import cli, one_line

UTM = CRS.from_epsg(32632)


@pytest.mark.parametrize("name", cases.CHECKED_RMS)
@pytest.mark.parametrize("wrong", [False, True])
def test_real_records_agree_with_parge(data, name, wrong):
    sensor, points, parge = cases.record(data, name)
    given = cases.with_wrong_third(points, 0, added=True) if wrong else points
    result = boresight.from_control_points(sensor, given, name)
    assert_allclose(result.angles, parge, atol=0.06)
    assert result.rmse < cases.CHECKED_RMS[name] + 0.05
    assert result.inliers.sum() == len(points.row)
    assert not result.warnings

    ground = sensor.with_boresight(result.angles).model.to_ground(points.line, points.pixel, points.height)
    east, north = Projection.near(cases.CRS, -148).forward(*ground)
    assert_allclose(
        np.sqrt(np.mean((east - points.easting) ** 2 + (north - points.northing) ** 2)), result.rmse, 0.01
    )


@pytest.mark.parametrize("name", cases.CHECKED_RMS)
def test_points_that_were_made_wrong_are_the_ones_rejected(data, name):
    sensor, points, _ = cases.record(data, name)
    spoiled = cases.with_wrong_third(points, 1, added=False)
    assert (
        boresight.from_control_points(sensor, spoiled, name).inliers == (spoiled.easting == points.easting)
    ).all()


def level_flight(convention, roll=0.0, pitch=0.0):
    """Heading 0°, 1000 m up, at a place where grid north is 2.6° east of true north."""
    track = Navigation(*(np.full(2, value) for value in (12.0, 60.0, 1000.0, roll, pitch, 0.0)))
    return AirborneSensor(track, LookAngles(np.array([0.1, 0.0]), np.zeros(2)), CONVENTIONS[convention], UTM)


@pytest.mark.parametrize(
    ("sensor", "pixel", "azimuth", "angle"),
    [
        (level_flight("arinc705", roll=5), 1, -90, 5),
        (level_flight("parge", roll=5), 1, 92.6, 5),
        (level_flight("arinc705", pitch=5), 1, 0, 5),
        (level_flight("parge").with_boresight((0, 5, 0)), 1, 2.6, 5),
        (level_flight("arinc705").with_boresight((0, 0, 10)), 0, -80, np.degrees(0.1)),
    ],
)
def test_conventions_are_as_drawn(sensor, pixel, azimuth, angle):
    found, _, distance = Geod(ellps="WGS84").inv(12, 60, *map(float, sensor.model.to_ground(0, pixel, 0)))
    assert_allclose([found, distance], [azimuth, 1000 * np.tan(np.radians(angle))], atol=0.02)


def surveyed(convention, pixel, noise, seed=0):
    random = np.random.default_rng(seed)
    track = aircraft.rough_track(random, (10.0, 48.0, 1500.0), 359.0, 50.0, np.arange(2000) / 100)
    sensor = AirborneSensor(track, aircraft.look_angles(1600, 34), CONVENTIONS[convention], UTM)
    line, height = random.uniform(0, 1999, len(pixel)), random.uniform(480, 520, len(pixel))
    ground = sensor.with_boresight(cases.BORESIGHT).model.to_ground(line, pixel, height)
    east, north = Projection.near(UTM, 10).forward(*ground) + random.normal(0, noise, (2, len(pixel)))
    return sensor, ControlPoints(pixel, line, east, north, height, np.arange(len(pixel)) + 1)


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_planted_angles_return_and_their_uncertainty_is_honest(convention):
    pixel = np.linspace(0, 1599, 30)
    results = [
        boresight.from_control_points(*surveyed(convention, pixel, 0.5, seed), "") for seed in range(30)
    ]
    scores = np.array([(result.angles - cases.BORESIGHT) / result.sigma for result in results])
    assert_allclose(scores.std(axis=0), 1, atol=0.35)
    assert_allclose(scores.mean(axis=0), 0, atol=0.5)


def test_points_in_one_column_do_not_determine_the_heading():
    result = boresight.from_control_points(*surveyed("arinc705", np.full(20, 820.0), 0.3), "")
    assert [text for text in result.warnings if "determine the heading" in text]
    assert_allclose(result.angles[:2], cases.BORESIGHT[:2], atol=0.1)


def test_two_points_give_angles_with_a_warning():
    result = boresight.from_control_points(*surveyed("parge", np.array([10.0, 1500.0]), 0.0), "")
    assert_allclose(result.angles, cases.BORESIGHT, atol=1e-3)
    assert "too few" in result.warnings[-1]


def test_points_that_cannot_be_right_are_named():
    sensor, points = surveyed("parge", np.linspace(0, 1599, 12), 0.1)
    with pytest.raises(ProductError, match=r"g\.csv do not lie under the aircraft"):
        boresight.from_control_points(
            sensor, replace(points, easting=points.northing, northing=points.easting), "g.csv"
        )
    with pytest.raises(ProductError, match="outside the image"):
        boresight.from_control_points(sensor, replace(points, line=points.line + 2000), "g.csv")
    mirrored = boresight.from_control_points(sensor, replace(points, pixel=1599 - points.pixel), "g.csv")
    assert "rotated by 180°" in " ".join(mirrored.warnings)


def test_the_command(data):
    navigation, sensor_model, control = cases.record_files(data, "20200912_swir")
    given = ["boresight", "--navigation", navigation, "--sensor-model", sensor_model]
    result = json.loads(
        cli(*given, "--gcps", control, "--crs", cases.CRS, "--convention", "parge", "--json").stdout
    )
    assert_allclose(
        [result[key] for key in ("roll", "pitch", "heading", "rmse_m")],
        [-0.327, 0.24, -0.651, 0.37],
        atol=0.005,
    )
    assert "on 26 of 26 points" in cli(*given, "--gcps", control).stdout
    assert "no map projection" in one_line(cli(*given, "--gcps", control, "--crs", "EPSG:4326", check=False))
    assert "--gcps" in one_line(cli(*given, check=False))
