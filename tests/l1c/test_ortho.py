import pickle
import shutil
from pathlib import Path

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError
from pyproj import Transformer

from enmap_nb import formats
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats.raster.images import Image
from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.geometry.pushbroom import Pushbroom
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.l1c import evidence
from enmap_nb.l1c.parameters import Parameters
from enmap_nb.scene import georeference, terrain, viewing
from enmap_nb.scene.parameters import Parameters as Dem
from testbed.scenes import orbit, sites
from testbed.scenes.matching_cases import write
from testbed.scores import geolocation, sensor_models


@pytest.mark.parametrize("relief", [False, True])
def test_dlr_metadata_lands_where_gdal_puts_it(data, tmp_path, relief):
    assert max(sensor_models.painted_errors(data, tmp_path, relief).values()) < 0.05


def test_tiles_join_on_one_grid_with_whole_spectra(site, exact):
    products = sites.direct(exact, [site.dem])
    assert sites.true_rmse(products, site) < 0.1
    assert sites.holes(products) == 0
    assert sites.seam_mismatch(*products[:2]) < 0.005
    assert {float(product[dim][0]) % 30 for product in products for dim in "xy"} == {0}
    vnir, swir = np.isfinite(products[1]["radiance"].values[[0, -1]])
    # The detectors' swaths differ by a pixel or two at the sides, but not along the seams.
    assert (vnir == swir)[abs(products[1]["source_column_vnir"].values - 31.5) < 29].all()
    assert (np.diff(products[0]["wavelength"]) > 0).all()
    assert products[0]["detector"].values[-4:].tolist() == ["SWIR", "VNIR", "SWIR", "SWIR"]


def test_a_gap_in_the_order_is_not_bridged(site, exact):
    products = sites.direct(exact[::2], [site.dem])
    assert sites.true_rmse(products, site) < 0.1
    assert sites.detector_mismatch(products, site) < 0.005
    alone = sites.direct(exact, [site.dem], each_tile_alone=True)
    xr.testing.assert_equal(products[0]["radiance"], alone[0]["radiance"])


def test_a_later_order_falls_on_the_same_grid(site, exact):
    whole, later = sites.direct(exact, [site.dem])[2], sites.direct(exact[2:], [site.dem])[0]
    one, other = xr.align(whole["radiance"][0], later["radiance"][0])
    inner = np.isfinite(sites.errors(later.sel(x=other["x"].values, y=other["y"].values), site)[0])
    assert inner.sum() > 2000
    assert_allclose(one.values[inner], other.values[inner], atol=0.05)


def test_tiles_that_repeat_lines_or_do_not_fit_are_not_mixed_up(site):
    (long,) = sites.acquire(site, 96, 64)

    def part(first, number, sideways=0):
        tile = long.isel(line=slice(first, first + 50), column=slice(sideways, sideways + 56))
        return tile.assign_attrs(tile=number)

    for second in (part(44, 2), part(44, 2, sideways=8)):
        products = sites.direct([part(0, 1), second], [site.dem])
        assert sites.true_rmse(products, site) < 0.1
        assert sites.detector_mismatch(products, site) < 0.005


def test_without_a_dem_tiles_of_different_mean_height_still_join(exact):
    tiles = [tile.assign_attrs(mean_ground_elevation=500.0 + 100 * i) for i, tile in enumerate(exact)]
    products = sites.direct(tiles)
    assert sites.seam_mismatch(*products[:2]) < 0.05
    assert any("No DEM" in text and "600 m" in text for text in products[1].attrs["notes"])


@pytest.mark.parametrize("rigorous", [False, True])
def test_keystone_is_removed_in_the_one_resampling(site, rigorous):
    navigation, times = orbit.Flight.over(*site.centre).navigation(), orbit.line_times(40)
    camera = orbit.camera(64, keystone=[-0.4, 0.0, 0.3])
    models = [Pushbroom.from_samples(*navigation, times, camera.band(band)) for band in range(3)]
    east = np.array(
        [geolayer(model, range(40), range(64), site.terrain, site.crs)[0] for model in models], "f4"
    )
    tile = sites.as_tile(np.zeros((9, 40, 64), "f4")).isel(band=[0, 1, 2])
    tile = georeference.attach(
        tile.assign(radiance=(tile["radiance"].dims, east)),
        *navigation,
        {"VNIR": camera},
        {"VNIR": times},
        900,
    )
    if not rigorous:
        tile = tile.drop_vars([name for name in tile if name.startswith("sensor_")])
    (product,) = sites.direct([tile], [site.dem])
    inner = abs(product["source_column_vnir"].values - 31.5) < 30
    assert abs(east[0] - east[2]).max() > 15
    assert np.nanmax(np.ptp(product["radiance"].values, axis=0)[inner]) < 0.3


def test_layers_follow_their_detector_and_survive_the_file(site, exact, tmp_path):
    tile = exact[0].copy()
    grid, mark = ("line", "column"), np.zeros((48, 64), "u1")
    mark[10:20, 30:40] = 1
    radiance = tile["radiance"].copy(data=np.broadcast_to(mark + 1.0, (9, 48, 64)).astype("f4"))
    tile = tile.assign(radiance=radiance, pixel_mask=(radiance - 1).astype("u1"), classes=(grid, mark + 1))
    tile = tile.assign(test_flags_vnir=(grid, 9 * mark), test_flags_swir=(grid, 6 * mark))
    formats.write_product(sites.direct([tile], [site.dem], resampling="nearest")[0], tmp_path / "l1c")
    product = formats.open_product(tmp_path / "l1c").compute()
    marked = product["radiance"].values > 1.5
    assert_array_equal(product["pixel_mask"], np.where(product["radiance"].isnull(), 255, marked))
    assert_array_equal(product["classes"], np.where(product["radiance"][0].isnull(), 3, marked[0] + 1))
    assert_array_equal(product["test_flags"], 9 * marked[0] + 6 * marked[-1])
    assert product.attrs["level"] == "L1C"


def test_steps_are_lazy_and_give_the_same_bytes_anywhere(site, exact):
    def refuse(*_, **__):
        raise AssertionError("pixels were computed")

    with dask.config.set(scheduler=refuse):
        product = sites.direct(
            [tile.assign(radiance=tile["radiance"].chunk(line=16)) for tile in exact], [site.dem]
        )[1]
    sent = pickle.loads(pickle.dumps(product))
    xr.testing.assert_identical(product.compute(scheduler="sync"), sent.compute(scheduler="threads"))


@pytest.mark.parametrize(
    ("place", "crs"),
    [
        *((place, "utm") for place in geolocation.PLACES),
        *(("80° S at 180°", crs) for crs in ("laea", "geographic", "EPSG:3857")),
    ],
)
def test_anywhere_on_earth(tmp_path, place, crs):
    holes, rmse = geolocation.holes_at(tmp_path, geolocation.PLACES[place], crs)
    assert holes == 0
    assert rmse < 0.1


def test_any_code_and_pixel_size(site, exact):
    (product,) = sites.direct(exact[:1], [site.dem], crs="3035", pixel_size=20)
    assert (product.rio.crs.to_epsg(), product.rio.resolution()) == (3035, (20, -20))
    assert sites.true_rmse([product], site) < 0.1


def test_the_very_grid_of_a_raster(site, exact, tmp_path):
    x, y = Transformer.from_crs(site.crs, 25833).transform(0, 1500)
    like = write(
        tmp_path / "like.tif", np.zeros((30, 40), "u1"), 25833, Affine(25, 0, x - 503, 0, -25, y + 401)
    )
    (product,) = sites.direct(exact[::2], [site.dem], grid=like)
    with rasterio.open(like) as raster:
        assert (product.rio.transform(), product.rio.shape, product.rio.crs) == (
            raster.transform,
            raster.shape,
            raster.crs,
        )
    assert sites.true_rmse([product], site) < 0.1
    assert "left out: tile 3" in " ".join(product.attrs["notes"])


@pytest.mark.parametrize("line", [20, 200, 390])
def test_a_small_window_shows_what_the_whole_orthoimage_does(site, line):
    (tile,), dem = sites.acquire(site, 400, 64, tilt=20.0), Dem(files=[site.dem])
    window = evidence.window_around(tile, line, 32, 15, dem)
    part, whole = (evidence.orthoimage(tile, [tile], dem, grid)["radiance"] for grid in (window, None))
    assert part.shape[1:] == (30, 30) and np.isfinite(part[0]).mean() > 0.7
    assert_allclose(part, whole.reindex(x=part["x"], y=part["y"]), rtol=1e-5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_raster_as_wide_as_a_continent_takes_coarser_terrain(site, exact, tmp_path):
    x, y = Transformer.from_crs(site.crs, 3035, always_xy=True).transform(0, 1500)
    corner = Affine(2000, 0, x - 1_001_000, 0, -2000, y + 1_001_000)
    like = write(tmp_path / "like.tif", np.zeros((1000, 1000), "u1"), 3035, corner)
    (product,) = sites.direct(exact[:1], [site.dem], grid=like)
    assert terrain.load(product, Dem(files=[site.dem])).elevation.size < 30e6
    assert product.rio.shape == (1000, 1000) and np.isfinite(product["elevation"]).all()


def test_grids_that_cannot_be_used_are_refused(exact, tmp_path):
    elsewhere = write(tmp_path / "far.tif", np.zeros((9, 9), "u1"), 32632, Affine(30, 0, 5e5, 0, -30, 1e6))
    with pytest.raises(ProductError, match=r"far\.tif does not overlap"):
        sites.direct(exact, grid=elsewhere)
    with pytest.raises(ParameterError, match="million"):
        sites.direct(exact, pixel_size=0.03)
    with pytest.raises(ParameterError, match="cannot show"):
        sites.direct(exact, crs="+proj=ortho +lon_0=-170 +lat_0=-47")
    for crs in ("EPSG:999999", "EPSG:4978", "mercator please"):
        with pytest.raises(ValidationError, match="no map projection"):
            Parameters(crs=crs)


def test_a_cube_with_positions_keeps_its_spectra(site, exact):
    model = georeference.detector_models(exact[0])["VNIR"][0]
    lon, lat, _ = geolayer(model, range(48), range(64), Terrain.flat(0))
    lon[20, 20] = lat[20, 20] = -9999
    cube = exact[0][["radiance"]].assign(
        longitude=(("line", "column"), lon), latitude=(("line", "column"), lat)
    )
    (product,) = sites.direct([cube])
    values = product["radiance"].values[2]
    assert np.isin(values[np.isfinite(values)], cube["radiance"].values[2]).all()
    assert np.isfinite(values).sum() == pytest.approx(48 * 64, rel=0.05)


def test_viewing_geometry_is_true_and_rebuilt_for_dlr_layers(site, exact):
    dem = Dem(files=[site.dem])
    tile = exact[1].assign(
        radiance=exact[1]["radiance"] * 0 + xr.DataArray(np.arange(64, dtype="f4"), dims="column")
    )
    (ours,) = sites.direct([tile], dem)
    rebuilt = viewing.complete(ours.drop_vars(list(viewing.ATTRIBUTES)), dem)
    xr.testing.assert_allclose(rebuilt, ours)
    for band, name in ((0, "source_column_vnir"), (-1, "source_column_swir")):
        assert float(abs(ours["radiance"][band] - ours[name]).max()) < 0.03
    lon, lat = Transformer.from_crs(ours.rio.crs, 4326, always_xy=True).transform(
        *np.meshgrid(ours["x"], ours["y"])
    )
    assert_allclose(ours["elevation"], site.terrain.elevation_at(lon, lat), atol=0.02)
    zenith = np.degrees(np.arcsin(7031 / 6367.7 * np.sin(np.radians(20))))
    for layers in (ours, viewing.complete(tile, dem)):
        assert float(layers["view_zenith"].mean()) == pytest.approx(zenith, abs=0.1)
        assert float(layers["view_azimuth"].mean()) == pytest.approx(101, abs=2)
        assert_allclose(layers["sun_azimuth"], 135, atol=1e-3)


def test_a_crop_needs_a_dem_only_of_itself(data):
    site = sites.zion(data, None)
    (product,) = sites.direct(sites.acquire(site, 64, 64), [site.dem])
    crop = product.isel(x=slice(30, 50), y=slice(30, 50)).assign_attrs(scene_lines=3000, scene_columns=3000)
    assert not viewing.complete(crop, Dem(files=[site.dem])).attrs["warnings"]


def test_the_sun_comes_from_the_time_if_nothing_else_gives_it(exact):
    bare = exact[1].drop_dims("corner")
    assert float(viewing.complete(bare, Dem())["sun_zenith"].mean()) == pytest.approx(23.8, abs=0.1)
    del bare.attrs["start_time"]
    with pytest.raises(ProductError, match="neither the sun"):
        viewing.complete(bare, Dem())


def test_neighbours_on_disk_are_read_only_where_they_lend(site, exact, tmp_path, monkeypatch):
    for tile in exact:
        formats.write_product(tile, tmp_path / str(tile.attrs["tile"]))
    tiles = [formats.open_product(tmp_path / number) for number in "123"]
    expected = sites.direct([tile.compute() for tile in tiles], [site.dem])[1]["radiance"].values
    lengths, read_rows = [], Image.read_rows

    def counted(image, start, stop, bands):
        lengths.append(stop - start)
        return read_rows(image, start, stop, bands)

    monkeypatch.setattr(Image, "read_rows", counted)
    assert_array_equal(sites.direct(tiles, [site.dem])[1]["radiance"], expected)
    assert lengths.count(48) == len(lengths) / 3


def test_viewing_geometry_of_dlrs_own_l1c(data, tmp_path):
    """The RPCs' swath is where DLR's class raster has data, and the angles are those of the XML."""
    folder = data / "enmap" / "simulated_dlr"
    xml = Path(shutil.copy(next(folder.glob("*L1C*METADATA.XML")), tmp_path))
    with rasterio.open(next(folder.glob("*CLASSES.TIF"))) as source:
        swath = source.read(1) != 3
        profile = {"crs": source.crs, "transform": source.transform, "height": 1212, "width": 1128}
    cube = str(xml).replace("METADATA.XML", "SPECTRAL_IMAGE.TIF")
    rasterio.open(cube, "w", count=218, dtype="uint16", interleave="band", sparse_ok=True, **profile).close()
    tile = viewing.complete(formats.open_product(tmp_path), Dem())
    column = tile["source_column_vnir"].values
    inside = ((column > 0) & (column < 999))[300:900]
    assert (inside != swath[300:900]).sum(axis=1).max() <= 6
    assert float(tile["sun_zenith"].values[swath].mean()) == pytest.approx(90 - 63.038, abs=0.01)
    west, east = (swath & (abs(column - edge) < 2) for edge in (5, 994))
    assert tile["view_zenith"].values[west].mean() == pytest.approx(1.1 * 1.22, abs=0.1)
    assert tile["view_azimuth"].values[west].mean() == pytest.approx(104, abs=8)
    assert tile["view_azimuth"].values[east].mean() == pytest.approx(284, abs=8)


def test_an_airborne_cube_with_a_loc_file(data):
    cube = formats.open_product(data / "avirisng_cubes" / "ang20170323t202244_rdn.hdr")
    (product,) = sites.direct([cube], crs="EPSG:32611")
    values = product["radiance"].values[35]
    assert np.isin(values[np.isfinite(values)], cube["radiance"].values[35]).all()
    assert float(product["view_zenith"].mean()) == pytest.approx(17.3, abs=0.2)
