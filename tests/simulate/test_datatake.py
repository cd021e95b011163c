from datetime import date

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose
from pydantic import ValidationError

from enmap_nb import formats
from enmap_nb.errors import OutputError, ParameterError, ProductError
from enmap_nb.formats.instrument.truth import open_truth
from enmap_nb.simulate.datatake import Datatake
from enmap_nb.simulate.parameters import Parameters
from tests.formats.helpers import make_tile


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Longer than one block of frames."""
    out = tmp_path_factory.mktemp("simulated")
    datatake = Datatake(Parameters(lines=330, columns=16))
    datatake.write(out)
    return datatake, out


def test_the_truth_covers_every_frame_and_agrees_with_the_preview(written):
    datatake, out = written
    truth, preview = open_truth(out / "truth"), datatake.preview()
    assert truth["line"].values.tolist() == list(range(350))
    assert truth["probe"].values.tolist() == list(range(0, 350, 32))
    assert_allclose(truth["latitude"], preview["latitude"], atol=1e-7, rtol=0)
    red = truth.swap_dims(band="wavelength").sel(wavelength=preview["wavelength"].values[2])
    assert_allclose(red["radiance"], preview["radiance"][2, ::32], rtol=1e-4)
    reflectance = xr.dot(
        red["spectra"].sel(channel=float(red["wavelength"])), truth["fractions"], dim="material"
    )
    assert_allclose(reflectance, preview["reflectance"][2], atol=1e-4)
    assert open_truth(out / "truth", "SWIR")["counts"].shape == (133, 11, 16)


def test_a_seed_gives_the_same_bytes_with_or_without_a_preview(written, tmp_path):
    again = Datatake(written[0].parameters)
    again.preview()
    again.write(tmp_path)
    assert contents(tmp_path) == contents(written[1])
    with pytest.raises(OutputError, match="already exists"):
        again.write(tmp_path)


def test_it_flies_over_a_users_cube_and_dem(tmp_path):
    tile = make_tile("L2A")
    tile["reflectance"] = xr.full_like(tile["reflectance"], 0.1) + tile["wavelength"].astype("f4") / 10_000
    formats.write_product(tile, tmp_path / "cube")
    west, south, east, north = tile.rio.bounds()
    transform = rasterio.transform.from_bounds(west - 5000, south - 5000, east + 5000, north + 5000, 50, 50)
    with rasterio.open(
        tmp_path / "dem.tif", "w", "GTiff", 50, 50, 1, tile.rio.crs, transform, "float32"
    ) as dem:
        dem.write(np.full((1, 50, 50), 1234, "f4"))

    datatake = Datatake(
        Parameters(lines=60, columns=16, reflectance=tmp_path / "cube", dem=[tmp_path / "dem.tif"])
    )
    datatake.write(tmp_path)
    preview = datatake.preview((550, 860))
    assert_allclose(preview["elevation"], 1234, atol=0.01)
    assert_allclose(
        preview["reflectance"].mean(("line", "column")), 0.1 + preview["wavelength"] / 1e4, atol=2e-4
    )
    assert_allclose(datatake.summary(tmp_path)["latitude"], datatake.world.surface.centre[1], atol=0.01)


def test_radiance_is_refused_as_the_ground(tmp_path):
    formats.write_product(make_tile("L1C"), tmp_path / "cube")
    with pytest.raises(ProductError, match="is not reflectance on a map"):
        Datatake(Parameters(reflectance=tmp_path / "cube"))


def test_the_polar_night_is_refused():
    with pytest.raises(ParameterError, match=r"Choose another simulate\.day"):
        Datatake(Parameters(longitude=20, latitude=75, day=date(2024, 12, 21)))


@pytest.mark.parametrize("settings", [{"longitude": 10}, {"dem": ["dem.tif"]}, {"tilt": 31}])
def test_incomplete_parameters_are_refused(settings):
    with pytest.raises(ValidationError):
        Parameters(**settings)


def test_a_newer_truth_is_refused(tmp_path):
    xr.Dataset(attrs={"truth_version": 2}).to_netcdf(tmp_path / "vnir_000000.nc")
    with pytest.raises(ProductError, match="Update enmap-nb"):
        open_truth(tmp_path)
