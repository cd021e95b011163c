import copy
import datetime

import pandas as pd
import pyogrio
import pytest
import shapely
from typer.testing import CliRunner

import enmap_nb as en
from enmap_nb import cli
from enmap_nb.catalog import scenes
from enmap_nb.errors import ParameterError, ProductError
from tests.catalog.server import closed_port

TYROL = 10.9, 47.1, 11.5, 47.8


@pytest.fixture
def dlr(server, data):
    server.items = server.recorded(data / "catalogues/dlr_enmap_l2a_search.json")["features"]
    return server


@pytest.mark.parametrize("paging", ["GET", "POST", "merge"])
def test_all_pages_of_dlrs_answer_become_rows(dlr, paging):
    dlr.paging = paging
    table = en.search(TYROL, "2023-09", catalog=dlr.url)
    assert table["tile"].tolist() == [31, 32, 33]
    assert table["cloud"].tolist() == [0, 5, 0]
    row = table.iloc[-1]
    assert row[["datatake", "tilt", "sun_zenith", "sun_azimuth", "aot550"]].tolist() == [
        "DT0000044371", 4.6, 49.71, 173.88, 0.102
    ]  # fmt: skip
    for query in dlr.queries:
        assert query["datetime"] == "2023-09-01T00:00:00Z/2023-09-30T23:59:59Z"
        assert query["bbox"] in (
            "10.899990,47.099990,11.500010,47.800010",
            [10.89999, 47.09999, 11.50001, 47.80001],
        )


def test_footprint_dates_cloud_and_version_choose_the_rows(dlr):
    def tiles(aoi=TYROL, *dates, **options):
        return en.search(aoi, *dates, catalog=dlr.url, **options)["tile"].tolist()

    older = copy.deepcopy(dlr.items[0])
    older["id"], older["properties"]["version"] = older["id"].replace("V010502", "V010400"), "01.04.00"
    dlr.items.append(older)
    assert tiles(max_cloud=2) == [31, 33]
    assert tiles(TYROL, "2023-09-29") == [31, 32, 33]
    assert tiles(TYROL, "2023-09-30/..") == []
    assert tiles((10.89, 47.29, 10.9, 47.3)) == []  # within the bounds of tile 33, and beside its swath
    (row,) = en.search((11.1, 47.1), catalog=dlr.url).itertuples()
    assert (row.tile, row.cover, row.version) == (33, 100, "01.05.02")


def test_an_area_across_180_degrees(dlr):
    dlr.items[0]["geometry"] = shapely.box(179.9, -17, -179.8, -16.7).__geo_interface__
    assert en.search("179.95,-16.9,-179.95,-16.8", catalog=dlr.url)["cover"].tolist() == [100]
    assert dlr.queries[0]["bbox"].startswith("179.949990,-16.900010,-179.949990")
    assert en.search("0,-17,1,-16", catalog=dlr.url).empty


@pytest.mark.parametrize(
    ("dates", "first", "last"),
    [
        ("2024", "2024-01-01 00:00", "2024-12-31 23:59"),
        ("2023-05-01..2024-02", "2023-05-01 00:00", "2024-02-29 23:59"),
        ("../2024-06-30T12:00:00+02:00", None, "2024-06-30 10:00"),
        ((datetime.date(2024, 6, 1), pd.Timestamp("2024-06-02")), "2024-06-01 00:00", "2024-06-02 23:59"),
    ],
)
def test_both_ends_of_a_period_are_included(dates, first, last):
    assert [end and f"{end:%Y-%m-%d %H:%M}" for end in scenes.period_of(dates)] == [first, last]


@pytest.mark.parametrize("dates", ["01.06.2024", "2024-13", "2025/2024", "2024/06/01", "summer"])
def test_unclear_dates_are_refused(dates):
    with pytest.raises(ParameterError, match="cannot be read"):
        scenes.period_of(dates)


def test_passing_faults_are_outlasted(dlr):
    dlr.faults += [429, 503, "cut", None, 502]
    assert len(en.search(TYROL, catalog=dlr.url)) == 3
    assert dlr.pauses == [7, 2, 4, 1]


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ([None, *[500] * 4], "HTTP status 500"),
        (["cut"] * 4, "the transfer broke off"),
        ([403], "HTTP status 403"),
        (["page"], "not JSON"),
    ],
)
def test_a_lasting_fault_is_an_error_and_no_shorter_list(dlr, faults, cause):
    dlr.faults += faults
    with pytest.raises(ProductError, match=cause):
        en.search(TYROL, catalog=dlr.url)
    assert len(dlr.requests) == len(faults)


def test_no_network_endless_pages_and_other_json(dlr):
    with pytest.raises(ProductError, match="there is no connection"):
        en.search(TYROL, catalog=closed_port())
    dlr.paging = "loop"
    with pytest.raises(ProductError, match="pages do not end"):
        en.search(TYROL, catalog=dlr.url)
    dlr.files["/other/search"] = b'{"message": "maintenance"}'
    with pytest.raises(ProductError, match="no list of STAC items"):
        en.search(TYROL, catalog=f"{dlr.url}/other")


def test_the_command_prints_a_table_and_writes_files_that_gdal_reads(dlr, tmp_path):
    def search(*more):
        files = [f"--out={tmp_path}/scenes.{suffix}" for suffix in ("geojson", "csv")]
        arguments = ["search", "--aoi", "10.9,47.1,11.5,47.8", "--catalog", dlr.url, *files, *more]
        return CliRunner().invoke(cli.app, arguments)

    dlr.items[0]["properties"]["version"] = "=1+1"
    assert "2023-09-29 10:47 DT0000044371    33" in search().output
    layer = pyogrio.read_info(tmp_path / "scenes.geojson")
    assert (layer["features"], layer["geometry_type"]) == (3, "Polygon")
    assert {"cloud", "tilt", "sun_zenith"} <= set(layer["fields"])
    assert pd.read_csv(tmp_path / "scenes.csv")["version"].iloc[-1] == "'=1+1"
    assert "--overwrite" in str(search().exception)
    dlr.items.clear()
    assert "No scene was found" in search("--overwrite").output
    assert pyogrio.read_info(tmp_path / "scenes.geojson")["features"] == 0
