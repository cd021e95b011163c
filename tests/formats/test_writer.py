"""The writer: what comes back, how often the graph runs, and that the bytes never vary."""

from collections import Counter
from xml.etree import ElementTree

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from enmap_nb import model, open_product, portable, records
from enmap_nb.errors import OutputError
from enmap_nb.formats import write_product
from enmap_nb.formats.archives import Member
from enmap_nb.formats.parameters import OutputParameters
from enmap_nb.formats.raster.images import open_image
from tests.formats.helpers import assert_same, contents, make_tile, no_computing, one, refused, with_extras


@pytest.mark.parametrize("level", ["L1B", "L1C", "L2A"])
def test_every_variable_and_attribute_comes_back(tmp_path, level):
    tile = with_extras(make_tile(level))
    folder = write_product(tile, tmp_path / "out")
    with no_computing():
        back = open_product(folder)
    name, tile = model.cube(tile).name, portable.prepare(tile)
    step = 1e-4 if level == "L2A" else 122 / 65534
    assert_allclose(back[name], tile[name], atol=0.51 * step, rtol=0)
    assert_allclose(back["uncertainty"], tile["uncertainty"], atol=0.51e-4, rtol=0)
    for key, variable in tile.drop_vars(
        [name, "uncertainty", "spatial_ref"], errors="ignore"
    ).variables.items():
        xr.testing.assert_identical(back.variables[key].to_base_variable(), variable.to_base_variable())
        assert back[key].dtype.kind == variable.dtype.kind
    assert set(back.coords) == set(tile.coords)
    assert back.attrs.items() >= {**tile.attrs, "producer": "enmap-nb"}.items()
    assert back[name].chunks[0][0] == model.BANDS_PER_BLOCK


def test_dlr_s_files_alone_give_the_same_tile(tmp_path):
    folder = write_product(make_tile("L1C"), tmp_path / "out")
    whole = open_product(folder).load()
    one(folder, "DATASET.JSON").unlink()
    xr.testing.assert_equal(open_product(folder), whole)


def test_the_xml_is_marked_as_ours_and_rules_over_the_side_files(tmp_path):
    folder = write_product(make_tile(), tmp_path / "out")
    xml = one(folder, "METADATA.XML")
    assert (
        xml.name == "ENMAP01-____L1B-DT0000000042_20240601T102020Z_001_V000100_20240602T010203Z-METADATA.XML"
    )
    root = ElementTree.parse(xml).getroot()
    assert root.findtext("metadata/producer/name") == "enmap-nb"
    assert root.findtext("specific/sunElevationAngle/center") == "63.0"
    assert root.findtext("specific/swirProductQuality/expectedChannelsList") == "5,7,9,10,11"
    xml.write_text(xml.read_text().replace("<center>63.0<", "<center>20.0<"))
    assert open_product(folder)["corner_sun_zenith"][-1] == 70
    xml.write_text(xml.read_text().replace("<formatVersion>1<", "<formatVersion>2<"))
    with refused(xml.name, "Upgrade"):
        open_product(folder)


@pytest.mark.parametrize("chunks", [{"band": 3}, {"line": 5}, {"band": 4, "line": 7, "column": 3}])
def test_each_block_is_computed_once_and_chunks_do_not_change_the_bytes(tmp_path, chunks):
    tile, calls = make_tile(), Counter()

    def count(block, block_id=None):
        calls[block_id] += 1
        return block

    def derived(radiance):
        extra = {
            "double": 2 * radiance,
            "first": radiance[0].drop_vars(radiance.coords),
            "top": radiance.max(("line", "column")),
        }
        return tile.assign(radiance=radiance, **{key: value.variable for key, value in extra.items()})

    lazy = tile["radiance"].fillna(1).chunk(chunks)
    counted = lazy.copy(data=lazy.data.map_blocks(count, meta=lazy.data._meta))
    write_product(
        derived(counted),
        tmp_path / "lazy",
        review=lambda stored: stored.assign(low=stored["radiance"].min("band")),
    )
    assert set(calls.values()) == {1} and len(calls) == lazy.data.npartitions
    write_product(
        derived(lazy.compute()),
        tmp_path / "eager",
        review=lambda stored: stored.assign(low=stored["radiance"].min("band")),
    )
    assert contents(tmp_path / "lazy") == contents(tmp_path / "eager")


def test_bands_of_several_strips(tmp_path):
    tile = make_tile(rows=301, columns=503).isel(band=[0, 1, 7])
    back = open_product(write_product(tile.chunk(line=100), tmp_path / "out"))
    assert_allclose(back["radiance"], tile["radiance"], atol=1e-3)
    assert_array_equal(back["pixel_mask"], tile["pixel_mask"])


def test_blocks_are_released_as_they_are_written(tmp_path):
    from dask.callbacks import Callback

    tile = make_tile("L2A").isel(band=[0] * 120).assign_coords(band=np.arange(120)).drop_vars("pixel_mask")
    shared = da.ones((120, 12, 10), chunks=(4, -1, -1), dtype="f4").map_blocks(np.sqrt)
    tile = tile.assign(reflectance=(("band", "y", "x"), shared / 2), other=(("band", "y", "x"), shared / 3))
    held = []

    def count(key, result, graph, state, worker):
        held.append(
            sum(
                np.shape(value) == (4, 12, 10)
                for value in state["cache"].values()
                if isinstance(value, np.ndarray)
            )
        )

    with Callback(posttask=count), dask.config.set(scheduler="threads", num_workers=2):
        write_product(tile, tmp_path / "out")
    assert 0 < max(held) <= 8


def test_threads_and_a_cluster_give_the_same_bytes(tmp_path):
    from distributed import Client

    tile = with_extras(make_tile()).chunk(band=2)
    with dask.config.set(scheduler="synchronous"):
        write_product(tile, tmp_path / "one")
    with dask.config.set(scheduler="threads", num_workers=4):
        write_product(tile, tmp_path / "many")
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        write_product(tile, tmp_path / "cluster")
        on_cluster = open_product(tmp_path / "cluster").compute()
    assert contents(tmp_path / "one") == contents(tmp_path / "many") == contents(tmp_path / "cluster")
    assert_same(on_cluster, open_product(tmp_path / "one"))


def test_no_valid_value_is_stored_as_no_data(tmp_path):
    tile = make_tile("L2A")
    tile["reflectance"][0, 1, :4] = [-3.2768, -50, 50, np.inf]
    back = open_product(write_product(tile, tmp_path / "l2a"))
    assert_allclose(back["reflectance"][0, 1, :4], [-3.2767, -3.2767, 3.2767, np.nan], rtol=1e-6)
    tile = make_tile()
    tile["radiance"][0], tile["radiance"][1] = 0, 77.7
    tile["radiance"][2, 1, :3] = [-5, 9000, -np.inf]
    back = open_product(write_product(tile, tmp_path / "l1b"))["radiance"]
    assert_allclose(back[:2], tile["radiance"][:2], atol=1e-4)
    assert_allclose(back[2, 1, :3], [-5, 9000, np.nan], atol=1e-2)


@pytest.mark.parametrize("part", [{"y": [3], "x": [4]}, {"y": slice(2, None, 3)}, {"band": [2, 3]}])
def test_a_slice_keeps_its_place(tmp_path, part):
    tile = open_product(write_product(make_tile("L2A"), tmp_path / "whole")).isel(part)
    xr.testing.assert_equal(open_product(write_product(tile, tmp_path / "part")), tile)


@pytest.mark.parametrize("container", ["geotiff", "netcdf"])
def test_water_keeps_its_exact_reflectance(tmp_path, container):
    tile = make_tile("L2A").assign_attrs(correction_mode="combined")
    water = tile["reflectance"][2:6].where(tile["classes"] == model.WATER)
    tile = tile.assign(water_reflectance=(("water_band", "y", "x"), water.values)).assign_coords(
        water_band=[3, 4, 5, 6]
    )
    folder = write_product(tile, tmp_path / "out", OutputParameters(format=container))
    back = open_product(folder)["reflectance"]
    assert_array_equal(back[2:6].where(water.notnull()), water)
    assert_allclose(back, tile["reflectance"], atol=0.51e-4)
    assert ElementTree.parse(one(folder, "METADATA.XML")).findtext("processing/correctionType") == "Combined"
    if container == "geotiff":
        assert open_image(Member(one(folder, "WATER_REFLECTANCE.TIF"))).per_band["wavelength"][0] == 670


def test_a_users_text_stays_text(tmp_path):
    nasty = "<b>&\"'; $(x) }\n../é\x07"
    tile = records.note(make_tile("L2A"), nasty).assign_attrs(datatake=nasty, provenance={nasty: [nasty]})
    folder = write_product(tile, tmp_path / "out", OutputParameters(format="bsq"))
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert open_product(folder).attrs["notes"] == [nasty]
    history = ElementTree.parse(one(folder, "HISTORY.XML"))
    assert history.findtext("notes/item") == nasty.replace("\x07", "\ufffd")


def test_output_is_replaced_only_when_asked_and_only_if_it_is_ours(tmp_path):
    folder = write_product(make_tile(), tmp_path / "out")
    before = contents(folder)
    with refused(folder, "exists", kind=OutputError):
        write_product(make_tile(number=2), folder)
    with refused("input", kind=OutputError):
        write_product(open_product(folder), folder, replace=True)
    assert contents(folder) == before
    write_product(make_tile(number=2), folder, replace=True)
    assert open_product(folder).attrs["tile"] == 2
    with refused("no product", kind=OutputError):
        write_product(make_tile(), tmp_path, replace=True)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_tile_that_contradicts_its_level_is_refused(tmp_path):
    with refused("without reflectance", kind=OutputError):
        write_product(make_tile().assign_attrs(level="L2A"), tmp_path / "out")


def test_the_xarray_engine(tmp_path):
    folder = write_product(make_tile("L2A"), tmp_path / "out")
    tile = open_product(folder)
    with no_computing():
        plain = xr.open_dataset(folder, engine="enmap_nb", drop_variables=["haze"])
        chunked = xr.open_dataset(str(folder), engine="enmap_nb", chunks={})
    assert_array_equal(plain["reflectance"][[7, 1], 3, 2:9:3], tile["reflectance"][[7, 1], 3, 2:9:3])
    xr.testing.assert_identical(plain, tile.drop_vars("haze"))
    assert chunked["reflectance"].chunks == tile["reflectance"].chunks
    assert plain.rio.crs == plain["reflectance"].rio.crs == "EPSG:32632"
