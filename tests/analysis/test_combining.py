"""Cleaning, clipping, mosaics and stacks."""

import dask
import numpy as np
import pytest
import rasterio.features
import shapely
import xarray as xr

import enmap_nb as en
from enmap_nb.analysis import layers, study
from enmap_nb.formats.raster.images import Image
from enmap_nb.records import has_finding
from testbed.scenes.study_area import LEFT, TOP, bands, brightness, clouded, degrees, product, spectrum

FEW = bands(slice(40, 50))


def never(*args, **kwargs):
    raise AssertionError("something was computed")


@pytest.fixture(autouse=True)
def _small_strips(monkeypatch):
    monkeypatch.setattr(layers, "STRIP", 5)


def test_clean_on_a_real_product(data):
    raw = en.open_product(data / "enmap/l2a_potsdam/enmap_potsdam_tile_96_0.tif")
    cleaned = en.clean(raw)
    assert (np.diff(cleaned["wavelength"]) > 0).all()
    assert (np.diff(cleaned["detector"] == "SWIR") != 0).sum() == 1
    assert cleaned["reflectance"].notnull().all()
    assert cleaned.sizes["band"] == 224 - 6 - 12  # the empty bands, and the VNIR's in the overlap
    np.testing.assert_array_equal(cleaned["reflectance"], raw["reflectance"].sel(band=cleaned["band"]))
    assert has_finding(cleaned, "no_cloud_mask")
    for choice in ("vnir", "blend"):
        assert en.clean(raw, overlap=choice).sizes["band"] == 224 - 6 - 10
    assert en.clean(cleaned)["reflectance"].equals(cleaned["reflectance"])


def test_clean_masks_what_is_asked_for():
    tile = clouded(clouded(product(coords=FEW), 1, 2), 3, 4, "snow")
    for mask, pixels in ((None, []), ("snow", [[3, 4]]), (["cloud", "snow"], [[1, 2], [3, 4]])):
        cleaned = en.clean(tile, mask=mask)
        for name in ("reflectance", "reflectance_uncertainty"):
            assert np.argwhere(cleaned[name].isnull().any("band").values).tolist() == pixels
    assert en.clean(tile)["reflectance"].isnull().sum() == 10
    assert en.clean(tile)["cloud"].equals(tile["cloud"])
    with pytest.raises(en.EnmapError, match="no flag 'clouds'"):
        en.clean(tile, mask="clouds")


def test_defects_are_masked_but_dark_water_is_not(data):
    """DLR's pixel mask marks a sixth of this sea's samples only for being dark."""
    sea = en.open_product(next((data / "enmap/l2a_hyspecnet").iterdir())).isel(y=slice(10)).load()
    cleaned = en.clean(sea)
    marked = (cleaned["pixel_mask"] == 1).values
    lost = cleaned["reflectance"].isnull().values
    assert marked.mean() > 0.1 > 10 * lost.mean()
    np.testing.assert_array_equal(lost, marked & (sea["reflectance"].sel(band=cleaned["band"]) >= 0.02))


def test_clip_agrees_with_gdal():
    tile = product(coords=FEW)
    corners = np.array([(1.2, 2.3), (9.4, 4.1), (4.3, 13.2)])
    clipped = en.clip(tile, shapely.Polygon(np.transpose(degrees(*corners.T))))
    on_map = shapely.Polygon([(LEFT + 30 * column, TOP - 30 * row) for row, column in corners])
    inside = rasterio.features.geometry_mask([on_map], (12, 16), tile.rio.transform(), invert=True)
    expected = tile["reflectance"].where(inside).dropna("y", how="all").dropna("x", how="all")
    np.testing.assert_array_equal(clipped["reflectance"], expected)
    assert clipped.rio.transform() == expected.rio.transform(recalc=True)
    assert clipped["classes"].dtype == np.uint8
    np.testing.assert_array_equal(clipped["classes"] == 3, expected[0].isnull())
    assert en.clip(tile, on_map, mask=False)["reflectance"].notnull().all()


def test_a_miss_says_how_far():
    lon, lat = degrees(6, 16 + 1000)
    with pytest.raises(en.EnmapError, match="outside the scene, 30 km away"):
        en.clip(product(coords=FEW), (lon, lat - 0.01, lon + 0.01, lat + 0.01))
    with pytest.raises(en.EnmapError, match="outside the scene"):
        en.clip(product(coords=FEW), (-170, -60, -160, 60))
    assert en.clip(product(coords=FEW), "-180,-90,180,90").sizes == {"band": 10, "y": 12, "x": 16}


def test_a_mosaic_is_the_whole_and_clear_pixels_win():
    whole = product((23, 16), coords=FEW)
    first, second = (
        clouded(whole.isel(y=slice(14)), slice(7, 10), 3),
        whole.isel(y=slice(8, None), x=slice(1, None)),
    )
    second = clouded(second, 1, 2, "cloud_shadow")
    first["reflectance"].values[-4:, 12, 6] = np.nan  # only one detector saw it
    lazy = [tile.chunk().assign_coords(tile.coords) for tile in (first, second)]
    with dask.config.set(scheduler=never):
        joined = en.mosaic(lazy)
    expected = whole["reflectance"].values.copy()
    expected[:, [7, 9], 3], expected[:, 14:, 0] = 0.9, np.nan
    np.testing.assert_array_equal(joined["reflectance"], expected)
    assert np.argwhere(joined["cloud"].values).tolist() == [[7, 3]]
    assert np.argwhere(joined["cloud_shadow"].values).tolist() == [[9, 3]]
    assert joined["source_tile"].values[[7, 8, 12, 20], [3, 3, 6, 0]].tolist() == [1, 2, 2, 0]
    np.testing.assert_array_equal(
        joined["reflectance_uncertainty"][:, :, 1:], whole["reflectance_uncertainty"][:, :, 1:]
    )
    assert joined.rio.transform() == whole.rio.transform()
    assert en.mosaic(joined)["source_tile"][20, 0] == 0
    of_cleaned = en.mosaic([en.clean(first), en.clean(second)])
    assert of_cleaned["cloud"][7, 3] == 1
    np.testing.assert_array_equal(of_cleaned["reflectance"][:, 8, 3], expected[:, 8, 3])


def test_a_mosaic_across_zones_puts_each_pixel_in_its_place():
    joined = en.mosaic([product(coords=FEW), product((22, 16), (4, 8), coords=FEW, crs=32632)])
    assert joined.rio.crs.to_epsg() == 32633
    assert has_finding(joined, "regridded")
    truth = brightness(joined["x"], joined["y"])
    error = (joined["reflectance"][0] / spectrum(FEW["wavelength"][1][0]) - truth).values
    assert np.nanmax(np.abs(error)) < 0.00081  # half a pixel along each axis
    assert abs(np.nanmean(error[joined["source_tile"].values == 2])) < 1e-4
    assert abs(np.isfinite(error).sum() - (12 * 16 + 22 * 16 - 8 * 8)) < 12


def test_real_crops_of_one_scene_join(data):
    folder = data / "enmap/l2a_hyspecnet"
    halves = [en.open_product(path).isel(band=slice(4)) for path in sorted(folder.iterdir())]
    joined = en.mosaic(halves[::-1])
    np.testing.assert_array_equal(joined["reflectance"], np.dstack([half["reflectance"] for half in halves]))
    assert en.stack(folder).sizes == {"time": 1, "band": 224, "y": 128, "x": 256}


def test_a_stack_across_band_sets():
    fewer = np.delete(np.arange(40, 50), 6)
    tiles = [
        product(coords=bands(fewer), time="2024-06-01T10:30:00Z"),
        product(at=(3, 0), coords=bands(slice(40, 50), shift=1.0), time="2023-06-01T10:30:00Z"),
        product(at=(10, 0), coords=bands(fewer), time="2024-06-01T10:30:04Z"),
    ]
    series = en.stack(tiles)
    assert series["reflectance"].dims == ("time", "band", "y", "x")
    assert series["time"].dt.year.values.tolist() == [2023, 2024]
    assert series.sizes["band"] == 10
    truth = spectrum(series["wavelength"].values) * brightness(LEFT + 15, TOP - 30 * 5.5)
    old, new = series["reflectance"].values[:, :, 5, 0]
    np.testing.assert_allclose(old, truth, atol=1e-3)
    np.testing.assert_allclose(np.delete(new, 6), np.delete(truth, 6), atol=1e-6)
    assert np.isnan(new[6])
    assert has_finding(series, "band_sets_differ")


@pytest.mark.filterwarnings("ignore:.*Zarr")
@pytest.mark.parametrize("store", ["to_zarr", "to_netcdf"])
def test_a_stack_survives_xarray(tmp_path, store):
    tiles = [product(coords=FEW, time=f"2024-06-0{day}T10:30:00Z") for day in (1, 2)]
    series = en.clean(en.clip(en.stack(tiles), (*degrees(10, 2), *degrees(2, 12))))
    path = tmp_path / ("a.zarr" if store == "to_zarr" else "a.nc")
    getattr(series, store)(path)
    assert en.clean(path)["reflectance"].equals(series["reflectance"])


def test_only_the_needed_strips_and_bands_are_read(tmp_path, monkeypatch):
    en.write_product(product((30, 8), coords=bands(slice(30, 70))), tmp_path / "a")
    tiles = [en.open_product(tmp_path / "a").assign_attrs(start_time=f"202{year}-06-01") for year in (3, 4)]
    reads, read = [], Image.read

    def counted(image, bands, rows=slice(None)):
        reads.extend((band, rows.start) for band in bands if image.shape[0] > 1)
        return read(image, bands, rows)

    monkeypatch.setattr(Image, "read", counted)
    series = en.clean(en.stack(tiles))
    assert not reads
    en.extract(series, degrees(12.5, 3.5))
    assert {top for _, top in reads} == {10}
    reads.clear()
    en.index(series, "R800 / R670").isel(y=0)["index"].load()
    assert {top for _, top in reads} == {0}
    assert len({band for band, _ in reads}) <= 16


def test_refusals():
    tile = product(coords=FEW)
    for tiles, cause in (
        ([], "empty"),
        ([tile, tile.rename(reflectance="radiance")], "one level"),
        ([tile, product(at=(20_000, 9000), coords=FEW)], "so far apart"),
        ([tile.rename(y="line", x="column")], "not on a map"),
        ([tile.drop_attrs(deep=False)], "when it was taken"),
        ([tile.isel(x=[0, 1, 5])], "uneven"),
    ):
        with pytest.raises(en.EnmapError, match=cause):
            en.stack(tiles)
    assert isinstance(en.stack(tile), xr.Dataset)


def test_a_tile_without_classes_keeps_its_pixels_beside_one_with_them():
    bare = product(coords=FEW, time="2025-06-01").drop_vars("classes")
    bare["reflectance"].values[:, 0, 0] = np.nan
    series = en.stack([product(coords=FEW), bare])
    assert en.clean(series)["reflectance"][:, 0].count(("y", "x")).values.tolist() == [192, 191]
    table = en.extract(series, [degrees(0.5, 0.5), degrees(3.5, 3.5)])
    assert table["flags"].tolist()[::10] == ["", "no_data", "", ""]


def test_unlike_bands_are_not_joined_in_silence():
    def later(shift=0.0):
        return product((2, 2), coords=bands(slice(30, 80), shift), time="2025-06-01")

    def codes(*tiles):
        return {one.code: one.severity for one in en.findings(en.stack(tiles)) if "band" in one.code}

    tile = product((2, 2), coords=bands(slice(30, 80)))
    assert not codes(tile, later())
    assert codes(tile, later(0.4)) == {"band_centres_differ": "note"}
    assert "warning" not in codes(tile, later(2.0)).values()
    assert codes(en.resample_bands(tile, "S2A"), later())["bands_unlike"] == "warning"
    assert "bands_unlike" not in codes(en.resample_bands(tile, "S2A"), en.resample_bands(later(2.0), "S2A"))
    for tiles in (
        [en.index(tile, "R800 / R670"), en.index(later(), "R700 / R670")],
        [en.remove_continuum(tile), later()],
    ):
        with pytest.raises(en.EnmapError, match="Combine the tiles first"):
            en.stack(tiles)


def test_the_newest_clear_view_follows_the_chosen_mask():
    old = product(coords=FEW)
    series = en.stack([old, clouded(product(coords=FEW, time="2025-06-01"), 1, 1, "snow")])
    newest = study.composite(series, "snow")
    np.testing.assert_array_equal(newest["reflectance"], old["reflectance"])
    assert newest["source_tile"].values[1, :3].tolist() == [1, 2, 1]
