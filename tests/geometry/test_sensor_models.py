import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_allclose
from pyproj import Transformer
from scipy.spatial.transform import Rotation

from enmap_nb.errors import ProcessingError
from enmap_nb.geometry import earth, geoid, sun, timescales
from enmap_nb.geometry.displacement import Displaced
from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.geometry.navigation import Attitude, Orbit
from enmap_nb.geometry.projection import Projection
from enmap_nb.geometry.pushbroom import Camera, Pushbroom
from enmap_nb.geometry.rpc import Rpc
from enmap_nb.geometry.terrain import Terrain
from testbed.scenes import orbit
from testbed.scores import sensor_models

FLIGHT = orbit.Flight.over(11.0, 47.0, 30.0)
RIGOROUS = FLIGHT.model()
RPC = Rpc.fit(RIGOROUS, (1024, 1000), (-500, 6000))


def aircraft(lines=400):
    """Northwards at 700 m above the ellipsoid, rolling and pitching."""
    lat = 47 + np.arange(lines) * 1e-5
    level = earth.local_axes(11.0, lat)[:, [1, 0, 2]].swapaxes(1, 2) * (1, 1, -1)
    swing = np.sin(np.arange(lines)[:, None] / [7, 23, 50]) * (2, 0.5, 3)
    camera = Camera(np.zeros(200), np.linspace(-17, 17, 200))
    return Pushbroom(earth.to_cartesian(11.0, lat, 700.0), level, camera).turned(swing)


@pytest.mark.parametrize("method", ["spline", "chebyshev", "lagrange"])
def test_rigorous_model_agrees_with_a_closed_form_despite_gap_and_sign_flips(method):
    assert sensor_models.rigorous_error(method, sensor_models.PASSES[1:3]) < 0.05


def test_aberration_moves_the_ground_backwards_by_range_times_v_over_c():
    nadir = orbit.Flight.over(11.0, 47.0).model()
    geometric = Pushbroom(nadir.position, nadir.rotation, nadir.camera, None, nadir.first_line)
    line, _ = geometric.to_image(*nadir.to_ground(512, 500, 0), 0)
    assert (line - 512) * 29.9 == pytest.approx(-664e3 * 7.6e3 / 3e8, rel=0.03)


@pytest.mark.parametrize("model", [RIGOROUS, RPC, Displaced(RPC, np.full((2, 6), 1.5))])
def test_round_trip(model):
    line, column, height = sensor_models.random_pixels(200)
    assert_allclose(model.to_image(*model.to_ground(line, column, height), height), (line, column), atol=1e-3)
    assert np.isnan(model.to_image(np.nan, 47.0, 0.0)).all()


def test_an_aircraft_stands_behind_the_same_interface():
    model = aircraft()
    line, column = np.random.default_rng(0).uniform((20, 0), (380, 199), (200, 2)).T
    assert_allclose(model.to_image(*model.to_ground(line, column, 100), 100), (line, column), atol=3e-3)
    zenith, azimuth = model.view_angles(0, 199, 100)
    assert (zenith, azimuth) == pytest.approx((17, 270), abs=0.01)


def test_generated_rpcs_reproduce_the_rigorous_model_also_in_gdal():
    assert max(sensor_models.generated_rpc_errors()) < 0.01


def test_rpcs_of_a_jittering_model_have_no_poles():
    shaky = RIGOROUS.turned(np.sin(RIGOROUS.lines[:, None] / [9, 13, 17]) * 5e-4)
    line, column, height = sensor_models.random_pixels(5000)
    seen = Rpc.fit(shaky, (1024, 1000), (-500, 6000)).to_image(*shaky.to_ground(line, column, height), height)
    assert np.abs(np.subtract(seen, (line, column))).max() < 0.5


def test_ventoux_grid(data):
    assert max(sensor_models.ventoux_errors(data)) < 0.01


def test_in_orbit_rpc(data):
    seen = sensor_models.in_orbit_rpc(data).to_image(47.6, 29.4, 100)
    assert seen == pytest.approx((401.616919, 424.679067), abs=1e-5)


def test_rays_stop_at_the_first_of_many_cliffs():
    spikes = np.random.default_rng(1).uniform(500, 1500, (500, 700))
    terrain = Terrain(spikes, Affine(1e-3, 0, 10.65, 0, -1e-3, 47.25), 4326)
    line, column, _ = sensor_models.random_pixels(400)
    lon, lat, height = RPC.to_terrain(line, column, terrain)
    assert_allclose(terrain.height_at(lon, lat), height, atol=0.5)
    above = height + np.arange(5.0, 1100, 5)[:, None]
    hidden = (terrain.height_at(*RPC.to_ground(line, column, above)) > above).any(axis=0)
    assert hidden.mean() < 0.03  # only bulges inside a twisted cell can be missed


@pytest.mark.parametrize("model", [RIGOROUS, RPC, aircraft()])
def test_geolayer_equals_each_pixel_on_its_own(model):
    hills = 100 + 80 * np.sin(np.indices((500, 700)).sum(axis=0) / 9)
    terrain = Terrain(hills, Affine(1e-3, 0, 10.65, 0, -1e-3, 47.25), 4326)
    x, y, elevation = geolayer(model, range(140), range(50), terrain, 32632)
    lon, lat, height = model.to_terrain(*np.indices(x.shape), terrain)
    assert_allclose((x, y), Transformer.from_crs(4326, 32632).transform(lat, lon), atol=0.15)
    assert_allclose(elevation + geoid.undulation(lon, lat), height, atol=0.05)


def test_chebyshev_smooths_noise_and_gives_way_to_lagrange():
    times, _, _, quaternions = FLIGHT.samples()
    noise = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 1e-5, (len(times), 3)))
    noisy = (Rotation.from_quat(quaternions) * noise).as_quat()
    exact = Attitude(times, quaternions).at(times)
    spline, series = (
        np.std(Attitude(times, noisy, way).at(times) - exact) for way in ("spline", "chebyshev")
    )
    assert series < spline / 2
    assert Attitude(times[:3], noisy[:3]).method == "lagrange"
    slewing = Rotation.from_quat(quaternions) * Rotation.from_rotvec(np.outer(times > times[9], [0.1, 0, 0]))
    assert Attitude(times, slewing.as_quat(), "chebyshev").method == "lagrange"


def test_bad_samples_are_skipped_and_too_few_refused():
    times, position, velocity, quaternions = FLIGHT.samples()
    damaged = quaternions.copy()
    damaged[18], damaged[22] = 0, np.nan
    order = np.r_[40:-1:-1, 5]
    assert_allclose(
        Attitude(times[order], damaged[order]).at(times), Attitude(times, quaternions).at(times), atol=1e-9
    )
    with pytest.raises(ProcessingError, match="0 usable samples"):
        Orbit(times, position * np.nan, velocity)
    with pytest.raises(ProcessingError, match="beyond the orbit"):
        Pushbroom.from_samples(*FLIGHT.navigation(), orbit.line_times(100) + 40, orbit.camera(10))


def test_gps_time():
    utc = np.array(["1980-01-06", "2016-12-31T23:59:59", "2017-01-01", "2024-06-01T00:00:00.25"], "M8[ns]")
    gps = timescales.utc_to_gps(utc)
    assert gps.tolist() == pytest.approx([0, 1167264016, 1167264018, 1401235218.25], abs=1e-6, rel=0)
    assert (timescales.gps_to_utc(gps) == utc).all()


def test_sun_against_nrel_and_dlr():
    direction, distance = sensor_models.sun_errors()
    assert direction < 1e-3
    assert distance < 1e-5
    assert sun.position("2017-06-26T10:20:23.27Z", 10.937, 47.62) == pytest.approx(
        (26.9616, 149.107), abs=0.01
    )


def test_geoid(data):
    assert geoid.undulation(5.25, 44.25) == pytest.approx(51.0, abs=0.03)
    assert sensor_models.geoid_error(data) < 0.03


@pytest.mark.parametrize("crs", [4326, 3857, 3832, 3338, 32601, 32660, 4269])
@pytest.mark.parametrize("near", [179.9, -179.9])
def test_projections_run_on_across_180(crs, near):
    projection = Projection.near(crs, near)
    lon = earth.wrap(np.linspace(179.7, 180.3, 8))
    x, y = projection.forward(lon, 52.0)
    assert_allclose(np.diff(x), np.diff(x)[0], rtol=0.02)
    assert_allclose(projection.inverse(x, y)[0], lon, atol=1e-7)
    assert_allclose(
        projection.forward(near, 52.0), Transformer.from_crs(4326, crs, always_xy=True).transform(near, 52.0)
    )
