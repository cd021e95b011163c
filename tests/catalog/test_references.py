"""`l1c.reference=auto`, folders as databases, and `--online`."""

import copy
import shutil

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.io import MemoryFile

import enmap_nb as en
from enmap_nb import formats, records
from enmap_nb.catalog import folders, references
from enmap_nb.errors import ProductError
from enmap_nb.formats.auxiliary.dem_fetch import tile_name
from enmap_nb.l1c.parameters import Parameters
from enmap_nb.pipeline import Job, inputs, parameters
from testbed.scenes import sites
from testbed.scenes.matching_cases import write
from tests.catalog.server import closed_port

RIM = 900  # pixels of a Sentinel-2 scene around the site


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return sites.invented(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="module")
def tile(site):
    """It is 500 m off."""
    (tile,) = sites.acquire(site, 110, 150, tilt=25.0, error=(300.0, -400.0))
    return tile.assign_attrs(start_time="2024-06-21T11:00:00Z", stop_time="2024-06-21T11:00:01Z")


def geotiff(values, crs, transform):
    with MemoryFile() as memory:
        profile = {"crs": crs, "transform": transform, "dtype": values.dtype, "tiled": True}
        with memory.open("GTiff", *values.shape[::-1], 1, **profile) as image:
            image.write(values, 1)
        return memory.read()


@pytest.fixture
def offer(server, site, data):
    """Adds one of Earth Search's items, moved to the site. `cloudy` are columns of the site."""
    recorded = server.recorded(data / "catalogues/earth_search_sentinel2_search.json")["features"][2]
    transform = site.transform * Affine.translation(-RIM, -RIM)
    server.page = 100

    def add(name, day, cloud=1.0, cloudy=slice(0)):
        item = copy.deepcopy(recorded)
        item |= {"id": name, "geometry": shapely.box(10.6, 46.7, 11.4, 47.3).__geo_interface__}
        item["properties"] |= {"datetime": f"{day}T10:20:00Z", "eo:cloud_cover": cloud}
        red, classes = (10 * site.images[4]).astype("u2"), np.full(site.images[4].shape, 4, "u1")
        red[:, cloudy], classes[:, cloudy] = 9000, 9
        for key, values in (("red", red), ("scl", classes)):
            item["assets"][key]["href"] = f"{server.url}/{name}/{key}.tif"
            server.files[f"/{name}/{key}.tif"] = geotiff(
                np.pad(values, RIM, "edge"), site.crs.to_wkt(), transform
            )
        server.items.append(item)

    return add


def resolved(tile, url, **more):
    (tile,), paths = references.resolve([tile], Parameters(reference=["auto"], reference_catalog=url, **more))
    return tile, paths


def names(tile):
    return list(records.provenance(tile).get("fetched", {}))


def test_auto_corrects_the_pointing_from_a_window_of_the_seasons_clear_scene(server, offer, site, tile):
    offer("winter", "2024-01-10", cloud=0)
    offer("overcast", "2024-06-21", cloud=80)
    offer("old", "2021-06-21")
    offer("right", "2023-06-25")
    product = en.orthorectify(tile, dem=site.dem, reference="auto", reference_catalog=server.url)
    assert sites.true_rmse([product], site) < 5
    assert names(product) == ["right"]
    assert set(server.requests) == {"/search", "/right/red.tif", "/right/scl.tif"}
    assert server.sent < 0.35 * len(server.files["/right/red.tif"])


def test_clouds_are_masked_and_filled_from_the_next_scene(server, offer, tile):
    offer("covered", "2024-06-21", cloudy=slice(None))
    offer("half", "2024-06-24", cloudy=slice(200, None))
    offer("clear", "2024-07-10")
    offer("needless", "2024-07-20")
    found, paths = resolved(tile, server.url)
    assert names(found) == ["half", "clear"]
    assert "/covered/red.tif" not in server.requests
    with rasterio.open(paths[0]) as image:
        values = image.read(1, masked=True)
    assert values.max() < 2000
    assert 0.3 < values.mask.mean() < 0.7


def test_a_rerun_keeps_its_scene_and_needs_no_network(server, offer, tile):
    offer("first", "2024-06-01")
    first, (path,) = resolved(tile, server.url)
    content = path.read_bytes()
    offer("better", "2024-06-21")
    server.requests.clear()
    assert records.provenance(resolved(tile, server.url)[0]) == records.provenance(first)
    assert not server.requests

    path.write_bytes(content[:5000])
    assert resolved(tile, server.url)[1][0].read_bytes() == content
    assert "/search" not in server.requests
    path.unlink()
    server.files["/first/red.tif"] = server.files["/first/scl.tif"]
    with pytest.raises(ProductError, match="changed since it was pinned"):
        resolved(tile, server.url)

    server.files["/first/red.tif"] = server.files["/better/red.tif"]
    shutil.rmtree(path.parent)
    assert "l1c.reference_scenes=[first]" in first.attrs["notes"][-1]
    assert resolved(tile, server.url, reference_scenes=["first"])[1][0].read_bytes() == content
    assert names(resolved(tile, server.url)[0]) == ["better"]


def test_faults_leave_nothing_in_the_cache(server, offer, tile, tmp_path):
    found, paths = resolved(tile, server.url)
    assert ([one.severity for one in en.findings(found) if one.code == "reference_not_found"], paths) == (
        ["warning"],
        [],
    )
    with pytest.raises(ProductError, match=r"no connection.*l1c\.reference_catalog"):
        resolved(tile, closed_port())
    offer("scene", "2024-06-21")
    server.faults += [None] * 5 + ["cut"] * 4  # in the middle of GDAL's read
    with pytest.raises(ProductError, match=r"scl\.tif could not be read: the transfer broke off"):
        resolved(tile, server.url)
    server.faults += [None] * 4 + ["page"]
    with pytest.raises(ProductError, match="no GeoTIFF"):
        resolved(tile, server.url)
    assert not list((tmp_path / "cache").rglob("*.*"))
    server.faults += [429, None, None, None, None, 503, None, "cut"]
    assert names(resolved(tile, server.url)[0]) == ["scene"]


def test_a_catalogue_cannot_name_a_local_file(server, offer, site, tile):
    offer("scene", "2024-06-21")
    server.items[0]["assets"]["red"]["href"] = site.reference.as_uri()
    with pytest.raises(ProductError, match="no red band at an http"):
        resolved(tile, server.url)


def test_only_online_asks_and_the_history_names_what_came(server, offer, tile, tmp_path):
    offer("scene", "2024-06-21")
    for west in (10, 11):
        for south in (46, 47):
            name, place = tile_name(west, south), Affine(0.1, 0, west, 0, -0.1, south + 1)
            server.files[f"/dem/{name}/{name}.tif"] = geotiff(
                np.full((10, 10), 900, "f4"), "EPSG:4326", place
            )
    source = formats.write_product(tile, tmp_path / "l1b")
    addresses = [f"l1c.reference_catalog={server.url}", f"dem.url={server.url}/dem", "dem.fallback_url=off"]
    offline = parameters.from_command_line(None, addresses, {})

    def run(chosen, out):
        job = Job("l1c", source=source, out=tmp_path / out, settings=chosen)
        p = job.parameters
        made = en.orthorectify(
            job.open(), dem=p.dem, reference=p.l1c.reference, adjust=False, coregister=False
        )
        return job.write(made)[0]

    (remark,) = [one.message for one in en.findings(run(offline, "offline")) if one.code == "no_dem"]
    assert "moves a pixel by 5" in remark
    assert "--online" in remark
    assert not server.requests
    product = run(inputs.with_downloads(offline, formats.find_products(source)), "online")
    assert len(names(product)) == 5
    history = next((tmp_path / "online").rglob("*HISTORY.XML")).read_text()
    assert all(name in history for name in ("Sentinel-2_scene_B04.tif", tile_name(11, 47), "sha256"))


def test_a_folder_gives_the_tiles_under_the_scene_and_references_by_season(server, site, tile, tmp_path):
    heights, images = tmp_path / "heights", tmp_path / "images"
    for folder in (heights, images):
        folder.mkdir()
    for west in range(8, 14):
        place = Affine(0.1, 0, west, 0, -0.1, 47.5)
        write(heights / f"dem_{west}.tif", np.full((10, 10), 900, "f4"), "EPSG:4326", place)
    for name, east in (("a_20240105", 0), ("b_20220625", 0), ("c_20240621", 3000), ("d", 0)):
        write(
            images / f"{name}.tif",
            site.images[4],
            site.crs.to_wkt(),
            site.transform * Affine.translation(east, 0),
        )
    assert [path.stem for path in folders.chosen([images], [tile], "reference")] == [
        "b_20220625",
        "a_20240105",
        "d",
    ]

    source = formats.write_product(tile, tmp_path / "l1b")

    def used():
        job = Job("l1c", source=source, out=tmp_path / "out", settings={"dem.files": heights})
        return [path.stem for path in job.parameters.dem.files]

    assert used() == ["dem_10", "dem_11"]
    shutil.copy(heights / "dem_11.tif", heights / "dem_8.tif")
    assert used() == ["dem_10", "dem_11", "dem_8"]
