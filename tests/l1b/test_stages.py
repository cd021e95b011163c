"""L0 and L1B as a library: stages without hidden state, and the functions that call them."""

import pickle

import numpy as np
import pytest
import xarray as xr

from enmap_nb import formats, records
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats.instrument.calibration import write_tables
from enmap_nb.l0 import stages as l0
from enmap_nb.l1b import stages as l1b
from enmap_nb.scene.stage import arguments_of, stages_of
from testbed.scenes import datatakes
from tests.l0.helpers import drop_packets, small_tables

TABLES = small_tables()


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = datatakes.record(tmp_path_factory.mktemp("raw"), TABLES, datatakes.patchwork(TABLES, 32))
    drop_packets(folder / "swir.pkt", {64 + 12})
    return formats.open_product(folder)


@pytest.fixture(scope="module")
def counts(raw):
    return l0.assemble_tiles(raw)[0]


@pytest.fixture(scope="module")
def finished(counts):
    return l1b.calibrate_radiance(counts).compute()


@pytest.fixture(scope="module")
def steps(raw, counts, finished):
    """Every stage that the functions call, in their order, as a function of the tile alone."""
    dark, tables = l0.extract_dark(l0.screen(raw)), l1b.load_tables(counts)
    first = [l0.screen, lambda tile: l0.split_tiles(tile, dark), l0.add_first_look]
    later = [getattr(l1b, name.removeprefix("l1b.")) for name in stages_of(finished)[len(first) :]]
    return first + [lambda tile, step=step: step(tile, tables) for step in later]


def test_tiles_go_through_pickle_and_netcdf_between_all_stages(raw, steps, finished, tmp_path):
    tile = raw
    for number, step in enumerate(steps):
        assert tile.attrs["sensor"] == "EnMAP"
        pickle.loads(pickle.dumps(tile)).to_netcdf(tmp_path / f"{number}.nc")
        stored = xr.load_dataset(tmp_path / f"{number}.nc")
        before = stored.copy(deep=True)
        tile = step(stored)
        xr.testing.assert_identical(stored, before)
    tile.to_netcdf(tmp_path / "finished.nc")
    xr.testing.assert_equal(tile.compute(), finished)
    assert records.provenance(tile) == records.provenance(finished)
    assert next(finding.code for finding in records.findings(tile)) == "packets_lost"
    assert records.findings(tile) == records.findings(finished) and tile.attrs["sensor"] == "EnMAP"


def test_every_stage_refuses_a_crop_and_its_own_result(raw, steps):
    tile = raw
    for step in steps:
        crops = [{"line": slice(1, None)}, {"column": slice(16)}, {"band": slice(9)}]
        for crop in [*crops, {"band": slice(None, None, -1)}]:
            with pytest.raises(ProductError, match="in their recorded order"):
                step(tile.isel(crop))
        tile = step(tile)
        with pytest.raises(ParameterError, match="applied to this tile already"):
            step(tile)


def test_a_crop_is_still_known_after_it_was_stored(counts, tmp_path):
    stored = formats.open_product(formats.write_product(counts.isel(column=slice(16)), tmp_path / "crop"))
    with pytest.raises(ProductError, match="32 lines and 32 columns"):
        l1b.calibrate_radiance(stored)


def test_the_history_holds_what_the_stages_got(counts, finished, tmp_path):
    write_tables(TABLES, tmp_path / "tables" / "launch.nc")
    edited = l1b.calibrate_radiance(counts, calibration=str(tmp_path / "tables"), dark=False)
    assert {f"l1b.{name}" for name in l1b.Parameters.model_fields} <= arguments_of(finished).keys()
    changed = {
        key: value for key, value in arguments_of(edited).items() if arguments_of(finished)[key] != value
    }
    assert changed == {"l1b.calibration": ["tables"], "l1b.dark": False}
    assert records.has_finding(edited, "correction_off") and not records.has_finding(edited, "nominal_tables")
    assert np.nanmedian(edited["radiance"] - finished["radiance"]) > 1


def test_mistakes_are_named(raw, counts):
    with pytest.raises(ProductError, match="is RAW; L1B is made from L0"):
        l1b.calibrate_radiance(raw)
    with pytest.raises(ProductError, match="takes one raw datatake"):
        l0.assemble_tiles(counts)
    with pytest.raises(ParameterError, match="tile_lines"):
        l0.assemble_tiles(raw, tile_lines=3)
    tables = l1b.load_tables(counts)
    with pytest.raises(ParameterError, match=r"needs the result of l1b\.flag_samples"):
        l1b.linearise(counts, tables)
    with pytest.raises(ParameterError, match="not the tables"):
        l1b.linearise(l1b.flag_samples(counts, tables), tables.assign_attrs(table_version=2))
