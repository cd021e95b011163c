import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from enmap_nb.atmosphere import solve
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.geometry.rpc import Rpc
from enmap_nb.instrument import bands, optics, tables
from enmap_nb.simulate.aperture import shift_columns
from enmap_nb.simulate.ground.weather import AtmosphereField, Weather
from enmap_nb.simulate.laboratory import line_spread
from enmap_nb.simulate.patterns import FOOTPRINT, Plane
from enmap_nb.simulate.tiles import simulate_l1b
from tests.simulate.test_ground import image_surface

STILL = Weather(uniform=True)


@pytest.mark.parametrize("centre, tilt", [(None, 30), ((179.995, -45.0), -30), ((15.0, 78.0), 0)])
def test_the_rpcs_lead_from_the_true_ground_to_each_pixel(centre, tilt):
    simulation = simulate_l1b(
        24, 32, tiles=2, wavelengths=[660, 1600], weather=None, centre=centre, tilt=tilt
    )
    for band, detector in enumerate(("VNIR", "SWIR")):
        truth = simulation.truth(1, detector)
        place = [truth[name].values for name in ("longitude", "latitude", "height")]
        found = Rpc(simulation.tiles[1]["rpc"].values[band]).to_image(*place)
        assert_allclose(found, np.mgrid[:24, :32], atol=0.02)
        assert_allclose(simulation.world.surface.elevation(*place[:2]), truth["elevation"], atol=0.3)


def test_swir_sees_the_ground_twenty_lines_earlier():
    simulation = simulate_l1b(32, 16, wavelengths=[660, 1600], weather=None)
    place = [simulation.truth()[name].values[25, 8] for name in ("longitude", "latitude", "height")]
    assert_allclose(Rpc(simulation.tiles[0]["rpc"].values[1]).to_image(*place), (25 - 20.2, 8), atol=0.4)


def test_the_radiance_does_not_depend_on_where_blocks_begin():
    settings = {"wavelengths": [450, 860, 1130], "weather": Weather(cloud_cover=0.3), "smile": True}
    whole = simulate_l1b(42, 32, **settings).tiles[0]["radiance"].values
    parts = simulate_l1b(14, 32, tiles=3, lazy=True, **settings).tiles
    assert_allclose(np.concatenate([tile["radiance"].values for tile in parts], axis=1), whole, rtol=2e-5)


def test_level_uniform_ground_gives_the_atmospheres_own_radiance():
    surface = image_surface(np.full((2, 200, 200), 0.3), np.full((200, 200), 500.0))
    simulation = simulate_l1b(
        16, 16, wavelengths=[440, 760, 940, 2200], surface=surface, weather=STILL, tilt=20
    )
    tile, pixel = simulation.tiles[0], simulation.truth().isel(line=8, column=8)
    angles = Angles(*(float(pixel[name]) for name in Angles._fields))
    table = solve.solve(
        Conditions(sun_distance=simulation.world.sun_distance), angles, elevation=500, aot550=0.15
    )
    functions = table.at(0.15, 1.8, 500).resample(tile["wavelength"].values, tile["fwhm"].values)
    assert_allclose(tile["radiance"][:, 8, 8], functions.radiance(0.3), rtol=2e-3)


def test_a_bright_shore_lights_dark_water_by_the_environment_function():
    shore = np.where(np.arange(200) < 100, 0.5, 0.0) * np.ones((2, 200, 1))
    simulation = simulate_l1b(16, 64, wavelengths=[860], surface=image_surface(shore, np.zeros((200, 200))))
    truth, radiance = simulation.truth().isel(line=8), simulation.tiles[0]["radiance"].values[0, 8]
    east = Plane(9.0, 45.15).metres(truth["longitude"].values, truth["latitude"].values)[0]
    assert np.interp(0, east, truth["background"][1]) == pytest.approx(0.25, abs=0.005)
    over_water = radiance[east > 150]
    assert (np.diff(over_water) < 0).all() and over_water[0] > 1.1 * over_water[-1]


def test_clouds_cover_their_share():
    plane = Plane(0, 0)
    sky = AtmosphereField(Weather(cloud_cover=0.2), plane, 0, 0, seed=0)
    opacity, _ = sky.clouds(*plane.degrees(*np.meshgrid(*[np.arange(0, 190_000.0, 700)] * 2)))
    assert opacity.mean() == pytest.approx(0.2, abs=0.01)


def test_a_shadow_lies_on_the_line_from_the_sun_through_its_cloud():
    surface = image_surface(np.full((2, 200, 200), 0.2), np.zeros((200, 200)))
    simulation = simulate_l1b(
        200, 100, wavelengths=[860], surface=surface, weather=Weather(cloud_cover=0.3), seed=2
    )
    truth, radiance = simulation.truth(), simulation.tiles[0]["radiance"].values[0]
    cloud, shadow = truth["cloud_opacity"].values, truth["shadow_opacity"].values
    length = 1500 * np.tan(np.radians(truth["sun_zenith"].values.mean())) / 30
    turn = np.radians(
        truth["sun_azimuth"].values.mean() - simulation.tiles[0]["corner_scene_azimuth"].values[-1]
    )
    down, right = round(-length * np.cos(turn)), round(length * np.sin(turn))
    assert np.corrcoef(shadow[:-down, :-right].ravel(), cloud[down:, right:].ravel())[0, 1] > 0.98
    clear, shaded = (np.median(radiance[(cloud == 0) & (shadow == dark)]) for dark in (0, 1))
    assert shaded < 0.3 * clear and np.median(radiance[cloud == 1]) > 2 * clear


def test_noise_has_the_instruments_size_and_is_seeded():
    clean, noisy, again = (
        simulate_l1b(48, 48, wavelengths=[500, 2200], weather=None, noisy=noisy).tiles[0]
        for noisy in (0, 1, 1)
    )
    instrument = tables.nominal(48).swap_dims(band="wavelength").sel(wavelength=clean["wavelength"].values)
    normalised = (noisy["radiance"] - clean["radiance"]) / bands.noise(instrument, clean["radiance"].values)
    assert_allclose(normalised.std(("line", "column")), 1, atol=0.05)
    assert noisy["radiance"].equals(again["radiance"])


def test_smile_changes_the_oxygen_band_as_a_shift_of_its_centre_does():
    nominal = tables.nominal(16)
    across = nominal["pixel_wavelength"] * 0 + np.linspace(-0.5, 0.5, 16)
    surface = image_surface(np.full((2, 200, 200), 0.3), np.zeros((200, 200)))
    settings = {"wavelengths": [755], "surface": surface, "weather": STILL}
    bent = nominal.assign(pixel_wavelength=nominal["wavelength"] + across)
    moved = nominal.assign_coords(wavelength=nominal["wavelength"] + 0.5)
    with_smile = simulate_l1b(16, 16, smile=True, true_instrument=bent, **settings).tiles[0]["radiance"][0, 8]
    shifted = simulate_l1b(16, 16, true_instrument=moved, **settings).tiles[0]["radiance"][0, 8]
    assert float(with_smile[-1]) == pytest.approx(float(shifted[-1]), rel=1e-3)
    assert with_smile[0] > 1.02 * with_smile[-1]


def test_keystone_moves_a_wave_by_the_given_shift():
    columns, shift = np.arange(64), np.linspace(-0.3, 1.2, 64)[None]
    shifted = shift_columns(np.sin(columns).astype("f4")[None, None], shift)
    assert_allclose(shifted[0, 0, 5:-5], np.sin(columns + shift[0])[5:-5], atol=0.02)


def test_keystone_is_where_each_bands_rpcs_say():
    columns = np.arange(200) * np.ones((2, 200, 1))
    surface = image_surface(columns / 200, np.zeros((200, 200)))
    settings = {"wavelengths": [1000, 1700, 2440], "surface": surface, "weather": None}
    bent, straight = (
        simulate_l1b(16, 32, keystone=keystone, **settings).tiles[0] for keystone in (True, False)
    )
    ramp = straight["radiance"].values[:, 8]
    seen = (bent["radiance"].values[:, 8] - ramp)[:, 16] / np.gradient(ramp, axis=1)[:, 16]
    stated = [
        Rpc(flat).to_image(*Rpc(own).to_ground(8, 16, 0), 0)[1] - 16
        for own, flat in zip(bent.rpc.values, straight.rpc.values)
    ]
    assert np.ptp(stated) > 0.15
    assert_allclose(seen, stated, atol=0.025)


@pytest.mark.parametrize("frequency", [0.25, 0.5])
def test_each_band_gets_the_transfer_of_its_line_spread(frequency):
    along, across = np.array([0.12, 0.16]), np.array([0.26, 0.35])
    x = np.linspace(-4, 4, 801)
    wave = np.cos(2 * np.pi * frequency * np.arange(16))
    drawn = np.trapezoid(norm.pdf(x, scale=FOOTPRINT / 30) * np.cos(2 * np.pi * frequency * x), x)
    for blur, pattern in ((along, wave[:, None]), (across, wave)):
        radiance = (5 + drawn * pattern * np.ones((2, 16, 16))).astype("f4")
        line_spread.apply(radiance, along, across)
        transfer = np.trapezoid(optics.line_spread(x, blur[:, None]) * np.cos(2 * np.pi * frequency * x), x)
        assert_allclose(radiance[:, 8, 8], 5 + transfer, atol=1e-4)
