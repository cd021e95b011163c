import numpy as np
import pandas as pd
import pytest

from enmap_nb.instrument import bands, optics, stray_light
from enmap_nb.instrument.tables import nominal
from testbed.scores.radiometry import published_noise


@pytest.fixture(scope="module")
def tables():
    return nominal()


def test_bands_and_noise_are_the_published_ones(tables, data):
    published = pd.read_csv(data / "enmap" / "instrument" / "bands_L1B_2022-08-10.csv")
    np.testing.assert_allclose(tables["wavelength"], published["centre_nm"], atol=0.0051)
    np.testing.assert_allclose(tables["fwhm"], published["fwhm_nm"], atol=0.0051)
    assert list(tables["detector"].values) == list(published["detector"])
    radiance = tables["coefficient"].values[:, None] * [2000, 8000]
    assert np.nanmedian(np.abs(bands.noise(tables, radiance) / published_noise(data, radiance) - 1)) < 0.02
    assert (bands.noise(tables, np.full((224, 1), -1.0)) > 0).all()


def test_the_geometry_and_smile_are_those_of_the_preflight_characterisation(tables):
    along, across = (3600 * angle for angle in optics.look_angles(tables))
    np.testing.assert_allclose(along[-1] - along[0], 192.84)
    assert -np.diff(across).mean() == pytest.approx(9.47228)
    for rows, limit in zip(bands.detector_slices(tables).values(), (0.13, 0.25)):
        assert limit / 2 < np.ptp(across[rows], axis=0).max() / 9.47228 < limit
    smile = np.ptp(tables["pixel_wavelength"].values, axis=1)[:91] / np.gradient(tables["wavelength"][:91])
    assert 0.05 < smile.min() < smile.max() < 0.2
    distance = np.linspace(-3, 3, 601)
    assert np.trapezoid(optics.line_spread(distance, 0.3), distance) == pytest.approx(1)


def test_the_cheap_spatial_correction_inverts_the_full_matrix(tables):
    matrix = tables["spatial_stray_light"].values[1]
    weights = stray_light.node_weights(1000, len(matrix))
    measured = np.random.default_rng(0).uniform(0, 1e4, (1, 3, 1000))
    ideal = np.linalg.solve(np.eye(1000) + weights @ matrix @ weights.T, measured[0].T).T
    stray = stray_light.spatial(measured, *stray_light.spatial_factors(matrix, 1000, inverse=True))
    np.testing.assert_allclose((measured - stray)[0], ideal, atol=1e-3)
