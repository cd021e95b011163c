import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from affine import Affine
from matplotlib.cbook import get_sample_data
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer

from enmap_nb.geometry.terrain import Terrain
from enmap_nb.simulate.ground import illumination, materials
from enmap_nb.simulate.ground.landscape import CENTRE, LAKE_LEVEL, Landscape
from enmap_nb.simulate.ground.surface import ImageSurface, through_bands
from enmap_nb.simulate.patterns import Plane
from enmap_nb.simulate.tiles import simulate_l1b

TO_DEGREES = Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)
GRID = Affine(30, 0, 497_000, 0, -30, 5_003_000)


def points(centre, step=150):
    return Plane(*centre).degrees(*np.meshgrid(*[np.arange(-12_000.0, 12_000, step)] * 2))


def image_surface(reflectance, elevation, wavelength=(500.0, 900.0)):
    """Arrays of 200 x 200 cells about 9° E, where grid north is true north."""
    image = xr.DataArray(reflectance, {"wavelength": ("band", list(wavelength))}, ("band", "y", "x"))
    image = image.rio.write_crs("EPSG:32632").rio.write_transform(GRID)
    return ImageSurface(image, Terrain(elevation, GRID, "EPSG:32632"))


def cell(row, column):
    return TO_DEGREES.transform(497_015 + 30 * np.asarray(column), 5_002_985 - 30 * np.asarray(row))


def test_the_relief_is_the_real_dem_at_its_true_place():
    dem = get_sample_data("jacksboro_fault_dem.npz")
    rows, columns = np.mgrid[:344:7, :403:7]
    found = Landscape().elevation(dem["xmin"] + (columns + 0.5) / 1200, dem["ymin"] - (rows + 0.5) / 1200)
    assert_allclose(found, np.maximum(dem["elevation"][rows, columns], LAKE_LEVEL), atol=0.01)


def test_every_material_occurs_and_the_lake_is_level():
    landscape = Landscape()
    fractions, elevation = landscape.fractions(*points(CENTRE)), landscape.elevation(*points(CENTRE))
    assert fractions.min() >= 0 and fractions.max(axis=(1, 2)).min() > 0.3
    assert fractions.sum(axis=0).mean() == pytest.approx(1, abs=0.01)
    lake = fractions[landscape.names.index("water")] > 0.99
    assert lake.mean() > 0.02
    assert np.abs(elevation[lake] - LAKE_LEVEL).max() < 0.5


def test_the_lake_is_as_coastal_water_was_measured(data):
    stations = pd.read_csv(data / "water" / "coastcolour_rhow_chl_tsm.csv").filter(like="rhow_")
    centres = [float(name.removeprefix("rhow_")) for name in stations]
    lake = np.interp(centres, materials.WAVELENGTH, materials.lake())
    assert len(centres) == 9
    assert (stations.quantile(0.1) < lake).all() and (lake < stations.quantile(0.9)).all()


def test_seed_and_season_change_the_cover_but_not_the_relief():
    where = points(CENTRE, 300)
    first = Landscape()
    assert_array_equal(first.fractions(*where), Landscape().fractions(*where))
    changed = [
        (np.abs(other.fractions(*where) - first.fractions(*where)).max(axis=0) > 0.1).mean()
        for other in (Landscape(season=1), Landscape(seed=1))
    ]
    assert 0.01 < changed[0] < 0.15 < 0.5 < changed[1]
    assert_array_equal(first.elevation(*where), Landscape(seed=1).elevation(*where))


def test_an_image_is_sampled_at_its_pixel_centres_mirrored_and_filled():
    values = np.random.default_rng(0).uniform(0.2, 0.4, (2, 200, 200)).astype("f4")
    values[:, 50, 50] = np.nan
    surface = image_surface(values, np.zeros((200, 200)))
    found = surface.fractions(*cell([3, -4, 120, 50], [7, 7, 199, 50]))
    assert_allclose(found[:, :3], values[:, [3, 3, 120], [7, 7, 199]], atol=1e-4)
    assert_allclose(found[:, 3], 0.3, atol=0.01)
    between = through_bands(surface.spectra, np.array([600.0, 2000.0]), np.array([8.0, 8.0]))
    assert_allclose(between, [[0.75, 0.25], [0, 1]], atol=1e-6)


def test_light_in_a_v_shaped_valley_follows_the_closed_forms():
    slope = np.radians(30)
    valley = np.tan(slope) * 30 * np.abs(np.arange(200) - 100.0) * np.ones((200, 1))
    surface = image_surface(np.ones((2, 200, 200)), valley)
    floor, east_facing, west_facing = (cell([100], [column]) for column in (100, 80, 120))
    # The floor of an endless V sees cos(slope) of the sky.
    assert 1 - illumination.hidden_sky(surface, *floor) == pytest.approx(np.cos(slope), abs=0.005)
    for place, angle in ((east_facing, 10), (west_facing, 70)):
        found = illumination.incidence(illumination.gradient(surface, *place), 40.0, 90.0)
        assert found == pytest.approx(np.cos(np.radians(angle)), abs=1e-3)
    assert illumination.sunlit(surface, *floor, np.array([58.0]), np.array([90.0])) == 1
    assert illumination.sunlit(surface, *floor, np.array([62.0]), np.array([90.0])) == 0


def test_the_written_maps_show_the_ground_that_was_seen(tmp_path):
    simulation = simulate_l1b(48, 48, wavelengths=[665], weather=None, tilt=-25)
    truth = simulation.truth()
    dem = rioxarray.open_rasterio(simulation.write_dem(tmp_path / "dem.tif"))[0]
    assert_allclose(dem.interp(x=truth["longitude"], y=truth["latitude"]), truth["elevation"], atol=0.2)

    reference = rioxarray.open_rasterio(simulation.write_reference(tmp_path / "reference.tif"))[0]
    to_map = Transformer.from_crs("EPSG:4326", reference.rio.crs, always_xy=True)
    x, y = (
        xr.DataArray(v, dims=("line", "column")) for v in to_map.transform(truth.longitude, truth.latitude)
    )
    likeness = {
        shift: float(
            xr.corr(reference.astype(float).interp(x=x + shift[0], y=y + shift[1]), truth["reflectance"][0])
        )
        for shift in ((0, 0), (8, 0), (-8, 0), (0, 8), (0, -8))
    }
    assert max(likeness, key=likeness.get) == (0, 0) and likeness[0, 0] > 0.95
