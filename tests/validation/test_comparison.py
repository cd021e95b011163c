import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose

from enmap_nb import formats
from enmap_nb.errors import ProductError
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.simulate.tiles import simulate_l1b
from enmap_nb.validation.radiometry import comparison
from tests.formats.helpers import make_tile


@pytest.fixture(scope="module")
def simulation():
    return simulate_l1b(128, 128, wavelengths=[550, 860, 1650], weather=None)


def on_map(simulation, east, north, size=128):
    """The true reflectance on a grid whose first pixel lies at (east, north)."""
    coords = {"x": east + 30.0 * np.arange(size), "y": north - 30.0 * np.arange(size)}
    grid = xr.Dataset(coords={**simulation.tiles[0]["wavelength"].coords, **coords}).rio.write_crs(32616)
    return grid.assign(reflectance=simulation.reflectance_on(grid))


def test_a_shift_and_a_gain_between_two_maps_are_told_apart(simulation):
    reference = on_map(simulation, 748_500, 4_054_500)
    tested = on_map(simulation, 748_815, 4_054_290).isel(band=[2, 1])
    tested = tested.assign(reflectance=1.02 * tested["reflectance"]).assign_coords(x=tested["x"] + 45)
    statistics = comparison.compare([(tested, reference)])
    figures = comparison.summary(statistics)
    assert figures["bands"] == 2
    assert_allclose([figures["shift_rows"], figures["shift_columns"]], [0, 1.5], atol=0.03)
    assert_allclose(statistics["gain"], 1.02, atol=1e-3)


def test_two_l1b_products_are_compared_pixel_by_pixel_without_their_clouds(simulation, tmp_path):
    tile = simulation.tiles[0]
    cloud = (tile["line"] < 20) & (tile["column"] < 20)
    formats.write_product(
        tile.assign(radiance=(tile["radiance"] + 1).where(~cloud, 90), cloud=cloud.astype("u1")),
        tmp_path / "a",
    )
    formats.write_product(tile, tmp_path / "b")
    statistics = comparison.compare(comparison.open_pairs([tmp_path / "a", tmp_path / "b"], EnviParameters()))
    assert_allclose(statistics["accuracy"], 1, atol=0.01)
    assert statistics["precision"].max() < 0.05


def test_products_that_cannot_be_compared_are_refused(simulation, tmp_path):
    for level in ("L1B", "L2A"):
        formats.write_product(make_tile(level), tmp_path / level)
    with pytest.raises(ProductError, match="share no level"):
        comparison.open_pairs([tmp_path / "L1B", tmp_path / "L2A"], EnviParameters())
    with pytest.raises(ProductError, match="takes two products"):
        comparison.open_pairs([tmp_path / "L1B"], EnviParameters())
    with pytest.raises(ProductError, match="share no clear ground"):
        comparison.compare(
            [(on_map(simulation, 748_500, 4_054_500, 32), on_map(simulation, 758_500, 4_054_500, 32))]
        )
