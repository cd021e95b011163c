from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_allclose

from enmap_nb.errors import ParameterError
from enmap_nb.geometry import earth, timescales
from enmap_nb.geometry.pushbroom import Camera, Pushbroom
from enmap_nb.simulate.flight import Flight

DAY = date(2024, 6, 21)
BORESIGHT = Camera(np.zeros(2), np.array([0.0, -0.01]))


def model_of(samples, flight):
    return Pushbroom.from_samples(
        samples.orbit(), samples.attitude(), flight.start + np.arange(461) / 230, BORESIGHT
    )


def ground(model, line):
    return earth.to_cartesian(*model.to_ground(line, 0, 0.0), 0.0)


def test_the_orbit_has_the_published_figures():
    flight = Flight((11.0, 48.0, 0.0), DAY, 2.0, 0.0, 0.0, 0)
    model = model_of(flight.true(), flight)
    assert earth.to_geodetic(model.position_at(230))[2] == pytest.approx(653e3, abs=3e3)
    assert np.linalg.norm(ground(model, 231) - ground(model, 230)) == pytest.approx(30, abs=0.2)


@pytest.mark.parametrize("longitude", [-170.0, 0.0, 45.0, 179.0])
def test_it_crosses_the_equator_at_eleven_local_time(longitude):
    flight = Flight((longitude, 0.0, 0.0), DAY, 2.0, 0.0, 0.0, 0)
    hours = (timescales.gps_to_utc(flight.start + 1) - np.datetime64(DAY)) / np.timedelta64(1, "h")
    assert hours + longitude / 15 == pytest.approx(11, abs=1e-3)


@pytest.mark.parametrize(
    "target, tilt", [((-84, 36.6), 30), ((150, -33), -30), ((180, 79), 30), ((20, -75), 0)]
)
def test_it_looks_at_the_target_with_the_tilt(target, tilt):
    flight = Flight((*target, 0.0), DAY, 2.0, tilt, 0.0, 0)
    model = model_of(flight.true(), flight)
    # Aberration, which the aim leaves out, is 16 m at the nadir.
    assert np.linalg.norm(ground(model, 230) - earth.to_cartesian(*target, 0.0)) < 25
    sight, down = ground(model, 230) - model.position_at(230), -model.position_at(230)
    off_nadir = np.degrees(np.arccos(sight @ down / np.linalg.norm(sight) / np.linalg.norm(down)))
    assert off_nadir == pytest.approx(abs(tilt), abs=0.01)


def test_a_place_beyond_the_orbit_is_refused():
    with pytest.raises(ParameterError, match="does not see latitude 88"):
        Flight((0.0, 88.0, 0.0), DAY, 2.0, 0.0, 0.0, 0)


def test_the_pointing_error_moves_the_ground_forward_and_right():
    flight = Flight((11.0, 48.0, 0.0), DAY, 2.0, 0.0, 0.0, 0)
    true, measured = (
        model_of(flight.true(), flight),
        model_of(flight.measured((90, -40), noise=False), flight),
    )
    error = ground(measured, 230) - ground(true, 230)
    assert_allclose((error @ true.rotation[230])[:2], (90, -40), atol=0.5)


def test_jitter_has_the_size_asked_for():
    calm, shaken = (Flight((11.0, 48.0, 0.0), DAY, 2.0, 0.0, jitter, 0) for jitter in (0, 3.0))
    turn = 2 * np.linalg.norm(shaken.true().quaternions - calm.true().quaternions, axis=1)
    assert np.degrees(np.sqrt(np.mean(turn**2) / 3)) * 3600 == pytest.approx(3.0, rel=0.03)
