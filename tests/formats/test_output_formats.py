"""Every output format, read back by us and by other programs."""

import json

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from enmap_nb import model, open_product
from enmap_nb.formats import find_products, write_product
from enmap_nb.formats.parameters import OutputParameters
from testbed.scores.products import cf_findings, stac_schemas_met
from tests.formats.helpers import assert_same, contents, make_tile, no_computing, one, refused, with_extras

CUBES = {"geotiff": "TIF", "cog": "TIF", "bsq": "BSQ", "bil": "BIL", "bip": "BIP", "jpeg2000": "JP2"}
FORMATS = [*CUBES, "netcdf", "zarr"]


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    root = tmp_path_factory.mktemp("formats")

    def folder(container, level="L2A"):
        if not (root / level / container).exists():
            with dask.config.set(scheduler="synchronous"):
                write_product(
                    with_extras(make_tile(level)),
                    root / level / container,
                    OutputParameters(format=container),
                )
        return root / level / container

    return folder


@pytest.mark.parametrize("level", ["L1B", "L2A"])
@pytest.mark.parametrize("container", FORMATS[1:])
def test_every_format_gives_the_same_tile(product, container, level):
    folder = product(container, level)
    with no_computing():
        tile = open_product(folder)
    expected = open_product(product("geotiff", level))
    assert_same(
        tile.drop_vars("spatial_ref", errors="ignore"), expected.drop_vars("spatial_ref", errors="ignore")
    )
    assert tile.dtypes == expected.dtypes
    if level == "L2A":
        assert (tile.rio.crs, tile.rio.transform()) == (expected.rio.crs, expected.rio.transform())


@pytest.mark.parametrize("container", FORMATS[1:])
def test_every_format_gives_the_same_bytes_again(product, container, tmp_path):
    with dask.config.set(scheduler="threads", num_workers=4):
        write_product(
            with_extras(make_tile("L2A")).chunk(band=2),
            tmp_path / "again",
            OutputParameters(format=container),
        )
    assert contents(tmp_path / "again") == contents(product(container))


@pytest.mark.parametrize("level", ["L1C", "L2A"])
@pytest.mark.parametrize("container", CUBES)
def test_gdal_needs_no_xml(product, container, level):
    tile = open_product(product(container, level))
    with rasterio.open(one(product(container, level), f"SPECTRAL_IMAGE.{CUBES[container]}")) as image:
        scale, offset = (np.array(values)[:, None, None] for values in (image.scales, image.offsets))
        values = (image.read(masked=True) * scale + offset).filled(np.nan) * (1000 if level == "L1C" else 1)
        assert_allclose(values, model.cube(tile), atol=2e-5)
        assert (image.crs.to_epsg(), image.transform) == (32632, tile.rio.transform())
        tags = [image.tags(band) for band in image.indexes]
        assert [float(band["wavelength"]) for band in tags] == tile["wavelength"].values.tolist()
        if image.driver != "ENVI":
            assert [float(band["fwhm"]) for band in tags] == tile["fwhm"].values.tolist()
            assert [band["bbl"] == "1" for band in tags] == tile["good_band"].values.tolist()
        assert (image.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG") == (container == "cog")


@pytest.mark.parametrize("container", ["bsq", "bil", "bip"])
def test_spectral_opens_envi(product, container):
    import spectral

    tile = open_product(product(container))
    image = spectral.envi.open(str(one(product(container), ".HDR")))
    assert image.metadata["interleave"] == container
    assert_allclose(image.load()[:, :, :].transpose(2, 0, 1), tile["reflectance"].fillna(-3.2768), atol=1e-6)
    assert (image.bands.centers, image.bands.bandwidths) == (list(tile["wavelength"]), list(tile["fwhm"]))
    assert image.metadata["bbl"] == tile["good_band"].values.tolist()


@pytest.mark.parametrize("container", ["geotiff", "cog"])
def test_xarray_enmap_opens_l2a(product, container):
    ours, theirs = open_product(product(container)), xr.open_dataset(product(container), engine="enmap")
    assert_allclose(theirs["reflectance"], ours["reflectance"], atol=1e-7)
    for name in ("wavelength", "x", "y", "classes", "cloud"):
        assert_array_equal(theirs[name], ours[name])


def test_xarray_enmap_opens_an_l2a_whose_input_had_no_masks_or_corners(tmp_path):
    tile = make_tile("L2A").drop_vars(["pixel_mask", "test_flags"]).drop_dims("corner")
    theirs = xr.open_dataset(write_product(tile, tmp_path / "out"), engine="enmap")
    assert_allclose(theirs["reflectance"], tile["reflectance"], atol=0.51e-4)
    assert set(open_product(tmp_path / "out").variables) == {*tile.variables, "good_band"}


@pytest.mark.parametrize(("container", "ending"), [("netcdf", ".nc"), ("zarr", ".zarr")])
def test_plain_xarray_and_gdal_open_cf(product, container, ending):
    path, ours = one(product(container), ending), open_product(product("geotiff"))
    with xr.open_dataset(path, decode_coords="all") as theirs:
        assert_allclose(theirs["reflectance"], ours["reflectance"], atol=1e-7)
        assert_array_equal(theirs["reflectance"]["wavelength"], ours["wavelength"])
        assert theirs.rio.crs == ours.rio.crs
    with rasterio.open(
        f'NETCDF:"{path}":reflectance' if ending == ".nc" else f'ZARR:"{path}":/reflectance:1'
    ) as image:
        assert (image.crs.to_epsg(), image.transform) == (32632, ours.rio.transform())
        assert_allclose(
            image.read(2 if ending == ".nc" else 1)[1:] * image.scales[0],
            ours["reflectance"][1, 1:],
            atol=1e-6,
        )
    assert [ref.address for ref in find_products(product(container)) + find_products(path)] == [str(path)] * 2


def test_a_renamed_netcdf_opens_and_a_cut_one_is_refused(product, tmp_path):
    original = one(product("netcdf"), ".nc")
    (tmp_path / "my scene.nc").write_bytes(original.read_bytes())
    assert_same(open_product(tmp_path / "my scene.nc"), open_product(original))
    (tmp_path / original.name).write_bytes(original.read_bytes()[:-5000])
    with refused(original.name, "cut off"):
        open_product(tmp_path / original.name)


@pytest.mark.parametrize("level", ["L1B", "L2A"])
def test_netcdf_passes_the_cf_checker(product, level):
    assert cf_findings(one(product("netcdf", level), ".nc")) == []


def test_a_cube_with_a_loc_file_as_netcdf(data, tmp_path):
    tile = open_product(data / "avirisng_cubes/ang20170323t202244_rdn.hdr").isel(band=slice(8))
    folder = write_product(tile, tmp_path / "out", OutputParameters(format="netcdf"))
    assert cf_findings(one(folder, ".nc")) == []
    xr.testing.assert_allclose(open_product(folder), tile, atol=1e-3)


def valid_item(folder):
    item = json.loads(one(folder, "STAC.JSON").read_text())
    assert stac_schemas_met(item) == 1 + len(item["stac_extensions"])
    assert all((folder / asset["href"]).exists() for asset in item["assets"].values())
    return item


@pytest.mark.parametrize("container", FORMATS)
def test_the_stac_item_is_valid(product, container):
    item = valid_item(product(container))
    assert_allclose(item["bbox"], make_tile("L2A").rio.transform_bounds(4326), atol=3e-4)  # it is a crop
    assert item["properties"]["proj:code"] == "EPSG:32632"
    assert item["assets"]["spectral_image"]["eo:bands"][0]["center_wavelength"] == 0.45
    whole = valid_item(product(container, "L1B"))
    assert len(whole["assets"]) >= 5 and whole["bbox"] == [10.7, 47.45, 11.2, 47.8]


def test_a_footprint_is_cut_at_the_antimeridian(tmp_path):
    tile = make_tile().assign(corner_longitude=("corner", [179.9, -179.7, -179.8, 179.8, -179.95]))
    item = valid_item(write_product(tile, tmp_path / "out"))
    assert_allclose(item["bbox"], [179.8, 47.45, -179.7, 47.8])
    west, east = (np.array(part[0])[:, 0] for part in item["geometry"]["coordinates"])
    assert_allclose([west.min(), west.max(), east.min(), east.max()], [179.8, 180, -180, -179.7])
