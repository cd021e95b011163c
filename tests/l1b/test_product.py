import hashlib
import json
from unittest.mock import Mock

import dask
import numpy as np
import pytest
import rasterio
from rasterio.transform import from_origin

from enmap_nb import formats
from enmap_nb.errors import ProductError
from enmap_nb.formats.auxiliary import landmask
from enmap_nb.formats.instrument.calibration import read_tables, select_tables, tables_of, write_tables
from enmap_nb.formats.raw import l0, packets
from enmap_nb.geometry import earth
from enmap_nb.geometry.pushbroom import Pushbroom
from enmap_nb.geometry.rpc import Rpc
from enmap_nb.instrument.optics import cameras
from enmap_nb.l1b import chain
from enmap_nb.scene.housekeeping import geolocate
from enmap_nb.simulate.downlink import OPTICS_TEMPERATURE
from testbed.scenes import datatakes
from testbed.scenes.orbit import EPOCH, Flight
from tests.l0.helpers import drop_packets, small_tables
from tests.pipeline.helpers import cli, contents


@pytest.fixture(scope="module")
def tables():
    tables = small_tables()
    tables["defects"][20, 5] = 2
    return tables


@pytest.fixture(scope="module")
def raw(tables, tmp_path_factory):
    truth = datatakes.patchwork(tables, 32)
    truth[2, 9, 20] = 1000
    folder = datatakes.record(tmp_path_factory.mktemp("raw"), tables, truth)
    drop_packets(folder / "swir.pkt", {64 + 12})
    return folder


@pytest.fixture(scope="module")
def product(raw, tables, tmp_path_factory):
    out = tmp_path_factory.mktemp("l1b")
    return out, datatakes.write_l1b(datatakes.to_l0(raw), tables, out)[0]


def test_flags_arrive_in_dlrs_layers(product):
    tile = product[1]
    vnir, swir = tile["test_flags_vnir"].values, tile["test_flags_swir"].values
    assert (vnir[9, 20] & 35, vnir[9, 21], vnir[0, 0]) == (32 + 2, 128 + 1, 0)
    assert (swir[0, 5], swir[12, 0], swir[0, 0]) == (4, 64 + 3, 0)
    assert tile["pixel_mask"][20, :, 5].all() and tile["pixel_mask"][-1, 12].all()
    assert np.isnan(tile["radiance"][-1, 12]).all() and int(np.isnan(tile["radiance"]).sum()) == 13 * 32


def test_rpcs_follow_the_lines_of_sight_of_the_warm_instrument(product, tables):
    def miss(band, temperature):
        detector = tables["detector"].values[band]
        camera = cameras(tables, temperature)[detector].band(band)
        times = EPOCH + (np.arange(32) + 20 * (detector == "VNIR")) / 230
        model = Pushbroom.from_samples(*Flight.over(*datatakes.PLACE).navigation(), times, camera)
        places = [m.to_ground(5.0, 30.0, 0.0) for m in (model, Rpc(product[1]["rpc"].values[band]))]
        return np.linalg.norm(np.subtract(*(earth.to_cartesian(*place, 0.0) for place in places)))

    assert max(miss(0, OPTICS_TEMPERATURE), miss(-1, OPTICS_TEMPERATURE)) < 0.3
    assert miss(0, OPTICS_TEMPERATURE - 1) > 10
    vnir, swir = (Rpc(vector) for vector in product[1]["rpc"].values[[0, -1]])
    assert swir.to_image(*vnir.to_ground(16.0, 16.0, 0.0), 0.0)[0] == pytest.approx(16, abs=1)


def test_one_thread_gives_the_same_bytes(raw, tables, product, tmp_path):
    with dask.config.set(scheduler="synchronous"):
        datatakes.write_l1b(datatakes.to_l0(raw), tables, tmp_path)
    assert contents(tmp_path) == contents(product[0])


def test_a_gap_in_the_attitude_is_a_warning_and_its_end_an_error(tables, tmp_path):
    folder = datatakes.record(tmp_path / "raw", tables, datatakes.patchwork(tables, 16))
    (blinded,) = datatakes.to_l0(folder)
    blinded["attitude_quaternion"][5:8] = 0
    assert "attitude has a gap of 4 s" in geolocate(blinded, tables).attrs["warnings"][0]
    drop_packets(folder / "attitude.pkt", range(4, 99))
    with pytest.raises(ProductError, match="attitude does not cover tile 1"):
        datatakes.write_l1b(datatakes.to_l0(folder), tables, tmp_path / "l1b")


@pytest.mark.parametrize(
    ("lon", "lat", "water"),
    [
        (11.0, 48.0, 0),
        (9.35, 47.62, 1),
        (51.0, 42.0, 1),
        (-30.0, 0.0, 1),
        (-82.3, 45.78, 0),
        (179.99, 67.0, 0),
        (-179.99, 67.0, 0),
        (0.0, -78.0, 0),
    ],
    ids=[
        "Bavaria",
        "Lake Constance",
        "Caspian",
        "Atlantic",
        "Manitoulin",
        "Chukotka",
        "Chukotka west",
        "Antarctica",
    ],
)
def test_the_map_knows_seas_lakes_and_their_islands(lon, lat, water):
    lons = (lon + np.array([-0.02, 0, 0.02]) + 180) % 360 - 180
    assert landmask.from_shorelines(lons, np.full(3, lat)).tolist() == [water] * 3


def test_the_users_mask_is_projected_into_the_image(raw, tables, product, tmp_path):
    tile = product[1]
    middle = float(tile["corner_longitude"][-1])
    profile = {"width": 2, "height": 1, "count": 1, "dtype": "uint8", "crs": "EPSG:4326", "nodata": 0}
    with rasterio.open(
        tmp_path / "mask.tif", "w", transform=from_origin(middle - 1, 48.5, 1, 1), **profile
    ) as mask:
        mask.write(np.array([[[0, 200]]], "u1"))
    (masked,) = datatakes.write_l1b(datatakes.to_l0(raw), tables, tmp_path, water_mask=tmp_path / "mask.tif")
    lon, _ = Rpc(tile["rpc"].values[7]).to_elevation(*np.indices((32, 32), float), 0.0)
    assert (masked["land_water"].values == (lon > middle)).mean() > 0.99
    assert not tile["land_water"].any() and 0.4 < masked["land_water"].values.mean() < 0.6


def editions(tables, folder):
    periods = {"a": ("2022-04-01", 1), "b": ("2024-06-01", 2), "c": ("2024-06-01", 3), "d": ("2024-07-01", 4)}
    for name, (start, version) in periods.items():
        write_tables(tables.assign_attrs(valid_from=start, table_version=version), folder / f"{name}.nc")
    return folder


def test_the_tables_valid_at_acquisition_are_taken(raw, tables, tmp_path):
    editions(tables, tmp_path)
    write_tables(tables.assign_attrs(valid_from="2023-01-01", valid_until="2023-02-01"), tmp_path / "e.nc")
    assert tables_of(formats.find_products(raw)[0], tmp_path).name == "c.nc"
    times = ("2023-01-31T23:59Z", "2023-02-01", "2024-07-01T01:00+02:00", "2030-01-01")
    assert [select_tables(tmp_path, time).stem for time in times] == ["e", "a", "c", "d"]
    with pytest.raises(ProductError, match="no tables for 2024-06-21 00:00 UTC, only from 2024-07-01"):
        select_tables(tmp_path / "d.nc", "2024-06-21")


def test_tables_that_do_not_fit_or_are_damaged_are_refused(raw, tables, tmp_path):
    (tile,) = datatakes.to_l0(raw)
    wrong = {
        "16 columns, but the data have 32": small_tables(16),
        "no table for the band": tables.isel(band=slice(1, None), source_band=slice(1, None)),
        "impossible values in gain_ratio": tables.assign(gain_ratio=0 * tables["gain_ratio"]),
    }
    for message, edition in wrong.items():
        with pytest.raises(ProductError, match=message):
            chain.tables_for(tile, write_tables(edition, tmp_path / "tables.nc"))
    (tmp_path / "tables.nc").write_bytes((tmp_path / "tables.nc").read_bytes()[:30_000])
    with pytest.raises(ProductError, match=r"tables\.nc"):
        read_tables(tmp_path / "tables.nc")


def test_the_notebooks_go_from_packets_to_radiance_and_record_the_tables(raw, tables, product, tmp_path):
    folder = editions(tables, tmp_path / "tables")
    cli("process", raw, "--out", tmp_path, "--to", "l1b", "--set", f"l1b.calibration={folder}")
    made = tmp_path / "DT0000000007"
    tile = formats.open_product(made / "l1b" / "001")
    assert tile["radiance"].equals(product[1]["radiance"])
    checksum = hashlib.sha256((folder / "c.nc").read_bytes()).hexdigest()
    assert checksum in next(made.glob("l1b/001/*HISTORY.XML")).read_text()
    assert formats.open_product(made / "l0" / "dark").attrs["kind"] == "dark"
    assert json.loads((made / "reports" / "l0.json").read_text())["lines_with_lost_bands"] == 1
    assert "bands are lost in 1 of 32 lines" in (made / "reports" / "l0.html").read_text()


def test_each_packet_is_decompressed_once_and_each_block_corrected_once(raw, tables, tmp_path, monkeypatch):
    decompress, read_lines = Mock(wraps=packets.decompress), Mock(wraps=l0._read_lines)
    monkeypatch.setattr(packets, "decompress", decompress)
    monkeypatch.setattr(l0, "_read_lines", lambda *block: read_lines(*block))
    datatakes.write_l1b(datatakes.write_l0(raw, tmp_path / "l0"), tables, tmp_path / "l1b")
    # The lines before the tile come out of one more block of each detector.
    assert decompress.call_count <= 2 * (128 + 32 + 20) + 4
    assert read_lines.call_count == 2
