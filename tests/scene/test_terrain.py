import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose
from pydantic import ValidationError
from pyproj import Transformer

from enmap_nb import records
from enmap_nb.errors import ProductError
from enmap_nb.formats.auxiliary import dem_fetch
from enmap_nb.geometry import geoid
from enmap_nb.scene import terrain, viewing
from enmap_nb.scene.parameters import Parameters as Dem
from testbed.scenes import sites
from testbed.scenes.matching_cases import write


def truth(lon, lat):
    return 800 + 300 * np.sin(np.radians(lon) * 3600) * np.cos(lat * 50)


def scene(lon=11.0, lat=47.0):
    """A map tile of 0.1° on a side."""
    steps = np.linspace(-0.05, 0.05, 41)
    zeros = ("y", "x"), np.zeros((41, 41), "f4")
    layers = dict.fromkeys(("sun_zenith", "sun_azimuth"), zeros)
    tile = xr.Dataset(
        layers, {"y": lat - steps, "x": lon + steps}, {"datatake": "A", "level": "L1C", "tile": 1}
    )
    return tile.assign_attrs(mean_ground_elevation=700.0).rio.write_crs(4326)


def raster(path, west, north, size=(200, 200), step=0.001, crs=4326, change=lambda values: values, **profile):
    transform = Affine(step, 0, west, 0, -step, north)
    x, y = west + step * (np.arange(size[1]) + 0.5), north - step * (np.arange(size[0]) + 0.5)
    lon, lat = Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    return write(path, np.asarray(change(truth(lon, lat)), "f4"), crs, transform, **profile)


def error(tile, **dem):
    done = viewing.complete(terrain.prepare([tile], Dem(**dem))[0], Dem(**dem))
    return done["elevation"].values - truth(*np.meshgrid(tile["x"], tile["y"])), done.attrs


def test_mosaic_of_any_files_in_any_crs(tmp_path):
    raster(tmp_path / "west.tif", 10.9, 47.1, (200, 100))
    raster(tmp_path / "east.tif", 651500, 5218000, (440, 200), 50, 32632)
    raster(tmp_path / "elsewhere.tif", 5e5, 5e6, (9, 9), 30, 32760)
    raster(tmp_path / "a_MSK.tif", 10.9, 47.1, change=lambda values: 0 * values + 3)
    misfit, attrs = error(scene(), files=[tmp_path])
    assert abs(misfit).max() < 1
    assert not attrs["warnings"]
    assert "east.tif, west.tif are taken to be above sea level" in attrs["notes"][0]


@pytest.mark.parametrize("lon", [179.99, -179.99])
def test_mosaic_across_180(tmp_path, lon):
    files = [raster(tmp_path / f"{west}.tif", west, -16.9) for west in (179.8, -180)]
    misfit, attrs = error(scene(lon, -17.0), files=files)
    assert abs(misfit).max() < 1
    assert not attrs["warnings"]


def test_vertical_datum_and_unit(tmp_path):
    undulation = geoid.undulation(11.0, 47.0)
    plain = raster(tmp_path / "plain.tif", 10.9, 47.1, change=lambda values: values + undulation)
    declared = raster(
        tmp_path / "declared.tif", 10.9, 47.1, crs=4979, change=lambda values: values + undulation
    )
    feet = raster(
        tmp_path / "feet.tif", 10.9, 47.1, crs="EPSG:4326+8228", change=lambda values: values / 0.3048
    )
    assert_allclose(error(scene(), files=[plain])[0], undulation, atol=1)
    for dem in ({"files": [plain], "datum": "ellipsoid"}, {"files": [declared]}, {"files": [feet]}):
        assert abs(error(scene(), **dem)[0]).max() < 1


def test_fusion_by_error_layers_and_by_rank(tmp_path):
    def constant(name, value):
        return raster(tmp_path / name, 10.9, 47.1, change=lambda values: 0 * values + value)

    files = [
        raster(tmp_path / f"{bias}.tif", 10.9, 47.1, change=lambda v, b=bias: v + b) for bias in (10, 60)
    ]
    assert_allclose(error(scene(), files=files)[0], 10, atol=1)
    assert_allclose(
        error(scene(), files=files, quality=[constant("a.tif", 1), constant("b.tif", 2)])[0], 20, atol=1
    )
    with pytest.raises(ValidationError, match="one error layer for each"):
        Dem(files=files, quality=files[:1])


@pytest.mark.parametrize(("void", "declared"), [(-32768, True), (-9999, False), (np.nan, False), (0, False)])
def test_voids_are_filled_and_reported(tmp_path, void, declared):
    def holed(values):
        values[95:105, 95:105] = void
        return values

    file = raster(tmp_path / "dem.tif", 10.9, 47.1, change=holed, nodata=void if declared else None)
    misfit, attrs = error(scene(), files=[file])
    assert abs(misfit).max() < 25
    assert "no heights for" in attrs["warnings"][0]
    assert abs(error(scene(), files=[file, raster(tmp_path / "whole.tif", 10.9, 47.1)])[0]).max() < 1


def test_a_dem_that_misses_part_of_the_scene_is_never_zero(tmp_path):
    tile = scene()
    misfit, attrs = error(tile, files=[raster(tmp_path / "half.tif", 10.9, 47.1, (200, 100))])
    assert (misfit + truth(*np.meshgrid(tile["x"], tile["y"]))).min() > 499
    assert "no heights for 5" in attrs["warnings"][0] or "no heights for 4" in attrs["warnings"][0]


def test_zeros_beside_low_ground_are_sea_and_the_report_says_so(tmp_path):
    coast = raster(tmp_path / "coast.tif", 10.9, 47.1, change=lambda values: np.maximum(values - 800, 0))
    assert "is taken to be sea" in " ".join(error(scene(), files=[coast])[1]["notes"])


def test_a_fine_dem_is_averaged(tmp_path):
    file = raster(tmp_path / "fine.tif", 10.99, 47.01, (1000, 1000), 2e-5)
    ground = terrain.load(
        scene().isel(x=slice(19, 22), y=slice(19, 22)).assign(rpc=("rpc_term", [0])), Dem(files=[file])
    )
    assert ground.elevation.size < 300_000
    assert ground.elevation_at(11.002, 47.001) == pytest.approx(truth(11.002, 47.001), abs=0.1)


def test_files_that_are_no_dem_of_the_scene_are_refused(tmp_path):
    (tmp_path / "text.tif").write_text("no raster")
    (tmp_path / "empty").mkdir()
    cut = raster(tmp_path / "cut.tif", 10.9, 47.1)
    cut.write_bytes(cut.read_bytes()[:30_000])
    cases = {
        raster(tmp_path / "far.tif", 50, 10): "no heights under the scene",
        tmp_path / "text.tif": "not a raster",
        cut: "damaged",
        tmp_path / "empty": "no elevation raster",
        tmp_path / "missing.tif": "does not exist",
        write(tmp_path / "bare.tif", np.ones((9, 9), "f4"), None, Affine.scale(2)): "no map coordinates",
        write(tmp_path / "rgb.tif", np.ones((3, 9, 9), "u1"), 4326, Affine.scale(2)): "colour image",
    }
    for path, cause in cases.items():
        with pytest.raises(ProductError, match=f"{path.name} .*{cause}"):
            error(scene(), files=[path])


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Has one tile, west of 11° E. `faults` are the answers that it gives before the right one."""
    name = dem_fetch.tile_name(10, 47)
    assert name == "Copernicus_DSM_COG_10_N47_00_E010_00_DEM"
    content = raster(tmp_path / "tile.tif", 10, 48, (500, 500), 0.002).read_bytes()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            http.requests[self.path] += 1
            exists = self.path in http.tiles
            fault = http.faults.pop(0) if exists and http.faults else None
            body = b"<html>Sign in</html>" if fault == "page" else http.tiles.get(self.path)
            self.send_response(fault if isinstance(fault, int) else 200 if exists else 404)
            self.send_header("Content-Length", str(len(body) if exists else 0))
            self.end_headers()
            if exists and not isinstance(fault, int):
                self.wfile.write(body[:5000] if fault == "cut" else body)

        def log_message(self, *_):
            pass

    http = HTTPServer(("127.0.0.1", 0), Handler)
    http.requests, http.faults, http.url = Counter(), [], f"http://127.0.0.1:{http.server_port}/glo"
    http.tiles = {f"/glo/{name}/{name}.tif": content}
    monkeypatch.setenv("ENMAP_NB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(dem_fetch, "FIRST_PAUSE", 0.0)
    threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
    yield http
    http.shutdown()
    http.server_close()


def heights(tile, **dem):
    done = viewing.complete(tile, Dem(fetch=True, **dem), wanted=["elevation"])
    return done["elevation"].values, {finding.code: finding.severity for finding in records.findings(done)}


def test_fetch_retries_and_caches_and_land_without_a_tile_is_a_void(server):
    server.faults += [503, "cut", "page"]
    tile = scene(11.0, 47.5)
    misfit, attrs = error(tile, fetch=True, url=server.url)
    assert abs(misfit[:, :19]).max() < 2
    assert (misfit + truth(*np.meshgrid(tile["x"], tile["y"]))).min() > 499
    assert "N47_00_E011" in " ".join(attrs["notes"])
    assert "no heights for" in attrs["warnings"][0]
    assert sorted(server.requests.values()) == [1, 1, 4]


@pytest.mark.parametrize("folder", ["glo", "coarse"])
def test_land_without_a_fine_tile_takes_the_coarse_one(server, tmp_path, folder):
    name = dem_fetch.tile_name(11, 47, dem_fetch.COARSE)
    assert name == "Copernicus_DSM_COG_30_N47_00_E011_00_DEM"
    server.tiles[f"/{folder}/{name}/{name}.tif"] = raster(
        tmp_path / "90.tif", 11, 48, (250, 250), 0.004
    ).read_bytes()
    dem = {"url": server.url} | ({"fallback_url": server.url[:-3] + folder} if folder != "glo" else {})
    tile = scene(11.0, 47.5)
    elevation, found = heights(tile, **dem)
    assert abs(elevation - truth(*np.meshgrid(tile["x"], tile["y"])))[:, 22:].max() < 6
    assert found == {"dem_coarse": "note", "dem_datum": "note"}
    assert heights(tile, url=server.url, fallback_url="off")[1]["dem_voids"] == "warning"


def test_a_highland_without_any_tile_keeps_its_mean_elevation_also_on_a_lake(server):
    sevan = scene(45.35, 40.35).assign_attrs(mean_ground_elevation=1950.0)
    elevation, found = heights(sevan, url=server.url)
    assert_allclose(elevation, 1950)
    assert found["dem_misses_tile"] == "warning" and "dem_tiles_missing" in found


def test_only_the_ocean_is_put_at_sea_level(server):
    elevation, found = heights(scene(-30.5, 45.5).assign_attrs(mean_ground_elevation=0.0), url=server.url)
    assert (elevation == 0).all() and found == {"dem_sea": "warning"}
    assert all("COG_10" in path for path in server.requests)
    monaco = scene(7.42, 43.73)
    ground = terrain.source(monaco, Dem(fetch=True, url=server.url)).get()
    assert ground.known[-1, -1] and not ground.known[0, 0]
    found = heights(monaco, url=server.url)[1]
    assert found["dem_voids"] == found["dem_far_from_product"] == "warning"


def test_the_fallback_stays_on_the_host_that_the_user_named():
    assert Dem().fallback() == "https://copernicus-dem-90m.s3.amazonaws.com"
    assert Dem(url="http://127.0.0.1:1/dem-30m").fallback() == "http://127.0.0.1:1/dem-90m"
    assert Dem(url="https://dem-30m.example.invalid/a").fallback() == "https://dem-30m.example.invalid/a"


@pytest.mark.parametrize(("factor", "is_far"), [(1, False), (1 / 0.3048, True), (0, True)])
def test_a_dem_far_from_the_products_mean_elevation_is_a_warning(tmp_path, factor, is_far):
    dem = Dem(files=[raster(tmp_path / "dem.tif", 10.9, 47.1, change=lambda values: factor * values)])
    assert records.has_finding(terrain.describe(scene(), dem), "dem_far_from_product") == is_far


def test_a_small_crop_may_lie_far_from_the_mean_of_its_scene(tmp_path):
    site = sites.invented(tmp_path, size=200)
    dem, (l1b,) = Dem(files=[site.dem]), sites.acquire(site, 60, 60)
    l1b = l1b.assign_attrs(mean_ground_elevation=1500.0)
    for tile in (l1b, sites.direct([l1b], dem)[0]):
        tile = records.withdraw(tile, "dem_far_from_product")
        crop = tile.isel({dim: slice(25, 40) for dim in tile["radiance"].dims[1:]})
        far = [
            records.has_finding(terrain.describe(one, dem), "dem_far_from_product") for one in (tile, crop)
        ]
        assert far == [True, False]


def test_nothing_is_fetched_unless_asked(server):
    error(scene(11.0, 47.5), url=server.url)
    assert not server.requests


@pytest.mark.parametrize("faults", [[503] * 4, [403]])
def test_a_failed_fetch_says_so_and_caches_nothing(server, tmp_path, faults):
    server.faults += faults
    with pytest.raises(ProductError, match=f"HTTP status {faults[0]}"):
        error(scene(10.5, 47.5), fetch=True, url=server.url)
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_an_address_without_any_tile_is_a_warning(server):
    _, attrs = error(scene(10.5, 47.5), fetch=True, url=server.url + "/wrong")
    assert "misses the whole tile" in attrs["warnings"][0]
