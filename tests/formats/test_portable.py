"""Tiles survive the user's own tools, and can be written afterwards."""

import json
import pickle

import numpy as np
import pytest
import xarray as xr
from rioxarray.merge import merge_arrays, merge_datasets

from enmap_nb import portable, records
from enmap_nb.errors import OutputError, ParameterError
from enmap_nb.formats import find_products, open_product, write_product
from enmap_nb.scene.stage import stage
from enmap_nb.settings import Section
from tests.formats.helpers import make_tile, no_computing, one, refused, with_extras

TABLES = ("rpc", "smile", "corner", "corner_sun_zenith", "frame_time_vnir")
WINDOW = {"y": slice(2, 9), "x": slice(3, 8)}


@stage("test", Section)
def add_tables(tiles):
    small, large = (("band", "cell"), np.ones((11, 3))), (("band", "element"), np.ones((11, 20_000)))
    return [tile.assign(small=small, large=large) for tile in tiles]


@stage("test", Section)
def unchanged(tiles):
    return tiles


@pytest.fixture(scope="module")
def l1c(tmp_path_factory):
    tile = with_extras(make_tile("L1C")).drop_vars("sunlit")
    return open_product(write_product(tile, tmp_path_factory.mktemp("l1c") / "product"))


def clipped(tile, box=False):
    part = tile.isel(WINDOW)
    west, south, east, north = np.add(part.rio.bounds(recalc=True), [1, 1, -1, -1])
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    if box:
        return tile.rio.clip_box(west, south, east, north)
    return tile.rio.clip([{"type": "Polygon", "coordinates": [ring]}])


def assert_equal(first, second):
    xr.testing.assert_equal(first, second)
    assert {name: first[name].dtype for name in first} == {name: second[name].dtype for name in second}


@pytest.mark.parametrize(
    ("level", "container"), [("L1B", "bil"), ("L1C", "netcdf"), ("L2A", "geotiff"), ("L2A", "zarr")]
)
def test_a_product_survives_pickle_and_plain_netcdf(level, container, tmp_path):
    tile = open_product(write_product(with_extras(make_tile(level)), tmp_path / "out", format=container))
    assert_equal(pickle.loads(pickle.dumps(tile)), tile)
    tile.to_netcdf(tmp_path / "plain.nc")
    with xr.open_dataset(tmp_path / "plain.nc") as plain:
        again = unchanged(plain)
        assert_equal(again, tile)
    assert again["pixel_mask"].chunks[0] == (4, 4, 3)
    assert (again.attrs["notes"], again.attrs["warnings"]) == (["Déjà vu."], [])
    assert again.attrs["provenance"]["tiles"] == [1, 2]
    assert tile.sel(wavelength=670)["rpc"].shape == (90,)


@pytest.mark.parametrize("box", [False, True])
def test_a_stage_gets_a_clipped_tile_as_it_gets_a_crop(l1c, box):
    bands = {"band": [7, 2, 3]}
    with no_computing():
        result = unchanged(clipped(l1c, box).isel(bands))
    assert all(name in result for name in TABLES)
    assert_equal(result, unchanged(l1c.isel(WINDOW | bands)))


def test_flags_are_integers_again_after_a_clip_went_through_netcdf(l1c, tmp_path):
    clipped(l1c).to_netcdf(tmp_path / "plain.nc")
    with xr.open_dataset(tmp_path / "plain.nc") as plain:
        assert_equal(unchanged(plain), l1c.isel(WINDOW))


def test_a_stage_s_tables_come_back_or_are_missed_aloud(l1c):
    again = unchanged(clipped(add_tables(l1c)))
    portable.require(again, "small", caller="invert")
    with refused("invert", "large", "isel"):
        portable.require(again, "large", caller="invert")


def test_a_table_that_was_dropped_on_purpose_stays_away(l1c):
    assert "smile" not in unchanged(l1c.drop_vars("smile"))


def test_merging_loses_no_pixel_and_no_flag(l1c):
    """Two slanted swaths, each with DLR's background where the other has data."""
    first = xr.DataArray(np.arange(12)[:, None] > np.arange(10), dims=("y", "x"))
    background = {"classes": 3, "pixel_mask": 255}
    swaths = [l1c.copy(), l1c.copy()]
    for swath, inside in zip(swaths, (first, ~first)):
        for name, layer in l1c.items():
            fill = np.nan if layer.dtype.kind == "f" else background.get(name, 0)
            swath[name] = layer.copy(data=np.where(inside, layer, fill).astype(layer.dtype))
    assert_equal(unchanged(merge_datasets(swaths)), l1c)
    np.testing.assert_array_equal(merge_arrays([swath["radiance"] for swath in swaths]), l1c["radiance"])


def test_a_mosaic_does_not_take_the_geometry_of_its_first_tile(l1c, tmp_path):
    mosaic = merge_datasets([l1c, l1c.assign_coords(y=l1c["y"] - 300)])
    written = open_product(write_product(mosaic, tmp_path / "out"))
    assert written.sizes["y"] == 22 and "smile" in written and "rpc" not in written
    assert records.has_finding(written, "geometry_lost")


@pytest.mark.parametrize("container", ["geotiff", "netcdf"])
def test_a_clipped_selection_of_bands_is_written(l1c, container, tmp_path):
    part = clipped(l1c).sel(wavelength=slice(900, 2000))
    written = open_product(write_product(part, tmp_path / "out", format=container))
    bbox = json.loads(one(tmp_path / "out", "STAC.JSON").read_text())["bbox"]
    np.testing.assert_allclose(bbox, part.rio.transform_bounds(4326), atol=3e-4)
    expected = l1c.isel(WINDOW).sel(band=part["band"])
    xr.testing.assert_allclose(written["radiance"], expected["radiance"], atol=0.002)
    for name in (*TABLES, "classes", "pixel_mask"):
        xr.testing.assert_equal(written[name], expected[name])


def spectra(shape, dims, level="L2A", **attrs):
    values = np.linspace(0.1, 0.5, 3 * int(np.prod(shape))).reshape(3, *shape)
    name = "reflectance" if level == "L2A" else "radiance"
    coords = {"wavelength": ("band", [490.0, 865.0, 1610.0])}
    return xr.Dataset({name: (("band", *dims), values)}, coords, {"level": level} | attrs)


@pytest.mark.parametrize(
    ("shape", "dims", "container"),
    [
        ((), (), "geotiff"),
        ((5,), ("point",), "bsq"),
        ((1, 5), ("line", "column"), "netcdf"),
        ((1, 1), ("line", "column"), "jpeg2000"),
        ((1, 2), ("line", "column"), "cog"),
    ],
)
def test_a_few_spectra_in_memory_are_written(shape, dims, container, tmp_path):
    tile = spectra(shape, dims)
    written = open_product(write_product(tile, tmp_path / "out", format=container))
    np.testing.assert_allclose(
        written["reflectance"].values.ravel(), tile["reflectance"].values.ravel(), atol=5e-5
    )
    assert written.attrs["sensor"] == "unknown"


@pytest.mark.parametrize(
    ("sensor", "prefix", "level", "container"),
    [
        ("EnMAP", "ENMAP01-____L1C", "L1C", "geotiff"),
        ("AVIRIS-NG", "AVIRIS-NG-____L1B", "L1B", "geotiff"),
        ("S2A", "S2A-____L2A", "L2A", "zarr"),
        ("my <camera>", "MY_CAMERA-____L2A", "L2A", "netcdf"),
    ],
)
def test_products_are_named_found_and_replaced_under_their_sensor(sensor, prefix, level, container, tmp_path):
    tile = spectra((2, 2), ("line", "column"), level, sensor=sensor, datatake="site", tile=3)
    for replace in (False, True):
        write_product(tile, tmp_path / "out", format=container, replace=replace)
    assert all(path.name.startswith(prefix) for path in (tmp_path / "out").iterdir())
    (found,) = find_products(tmp_path)
    assert (found.datatake, found.tile, found.open().attrs["sensor"]) == ("site", 3, sensor)
    assert ("<mission>EnMAP<" in one(tmp_path / "out", "METADATA.XML").read_text()) == (sensor == "EnMAP")


def test_what_cannot_be_written_is_refused(l1c, tmp_path):
    with refused("tiff", "geotiff", kind=ParameterError):
        write_product(l1c, tmp_path / "out", format="tiff")
    with refused("list", kind=ParameterError):
        write_product([l1c], tmp_path / "out")
    for selection in ({"band": 2}, {"y": 2}, {"x": slice(0, 0)}):
        with refused("radiance", kind=OutputError):
            write_product(l1c.isel(selection), tmp_path / "out")
