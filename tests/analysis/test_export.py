"""Single files, read by GDAL and xarray, and the five jobs that must take at most five statements."""

import shutil

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.warp
import spectral
import xarray as xr

import enmap_nb as en
from enmap_nb import plots
from testbed.scenes.study_area import bands, clouded, degrees, product

FEW = bands(slice(40, 46))
DATES = ("2024-05-01T10:30:00Z", "2024-06-01T10:30:00Z", "2024-07-01T10:30:00Z")


@pytest.fixture(scope="module")
def tile():
    return en.clean(clouded(product(coords=FEW), 1, 2))


@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize("name", ["a.tif", "a.cog.tif", "a.bsq"])
def test_gdal_reads_values_wavelengths_and_no_data(tmp_path, tile, name, dtype):
    path = en.export(tile, tmp_path / name, dtype=dtype)
    assert {file.name for file in tmp_path.iterdir()} - {"a.hdr"} == {name}
    with rasterio.open(path) as image:
        values = image.read(masked=True).astype(float).filled(np.nan) * np.array(image.scales)[:, None, None]
        centres = [float(image.tags(band)["wavelength"]) for band in image.indexes]
        assert (image.transform, image.crs) == (tile.rio.transform(), tile.rio.crs)
        assert (image.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG") == ("cog" in name)
    np.testing.assert_allclose(values, tile["reflectance"], atol=0 if dtype else 5.1e-5)
    np.testing.assert_allclose(centres, tile["wavelength"])
    if name == "a.bsq":
        assert spectral.open_image(str(path.with_suffix(".hdr")))[0, 0, 0] == pytest.approx(values[0, 0, 0])
        assert en.open_product(path)["reflectance"].values == pytest.approx(values, nan_ok=True)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_stack_comes_back_whole(tmp_path, name):
    series = en.clean([clouded(product(coords=FEW, time=time), 1, 2) for time in DATES[:2]])
    path = en.export(series, tmp_path / name)
    with xr.open_dataset(path, decode_coords="all") as stored:
        xr.testing.assert_equal(stored.load(), series)
        assert stored["cloud"].dtype == np.uint8
    assert en.clean(path)["reflectance"].equals(series["reflectance"])
    assert en.extract(path, degrees(1.5, 2.5))["flags"].unique().tolist() == ["cloud"]


def test_gdal_reads_netcdf(tmp_path, tile):
    assert en.clean(en.export(tile.chunk(), tmp_path / "a.zarr"))["reflectance"].equals(tile["reflectance"])
    path = en.export(tile, tmp_path / "a.nc")
    with rasterio.open(f"netcdf:{path}:reflectance") as image:
        np.testing.assert_array_equal(image.read(masked=True).filled(np.nan), tile["reflectance"])
        assert (image.transform, image.crs.to_epsg()) == (tile.rio.transform(), 32633)
        centres = image.tags(1)["wavelength"].strip("{}").split(",")
    np.testing.assert_allclose(np.array(centres, float), tile["wavelength"])
    assert en.export(tile.chunk(band=1, y=5), tmp_path / "b.nc").read_bytes() == path.read_bytes()


def test_a_series_and_a_flag_as_geotiff(tmp_path, tile):
    series = en.index([product(coords=FEW, time=time) for time in DATES], "R650 / R640")
    with rasterio.open(en.export(series, tmp_path / "a.tif")) as image:
        np.testing.assert_array_equal(image.read(), series["index"])
        assert tuple(image.tags(band)["time"] for band in image.indexes) == DATES
    with rasterio.open(en.export(tile, tmp_path / "b.tif", variable="cloud")) as image:
        assert image.read(1).tolist() == tile["cloud"].values.tolist()


def test_gdals_warper_loses_no_flag_under_an_empty_corner(tmp_path):
    first, second = clouded(product(coords=FEW), 9, 2), product(at=(8, 0), number=2, coords=FEW)
    second["classes"].values[:2], second["reflectance"].values[:, :2] = 3, np.nan
    folder = en.write_product([first, second], tmp_path / "a")
    joined = en.mosaic(folder)
    for name, ending in (("cloud", "CLOUD"), ("classes", "CLASSES"), ("quality_flags", "QUALITY_FLAGS")):
        canvas = np.zeros((20, 16), joined[name].dtype)
        for path in sorted(folder.glob(f"*/*[_-]{ending}.TIF")):
            with rasterio.open(path) as image:
                place = {"dst_transform": joined.rio.transform(), "dst_crs": image.crs}
                rasterio.warp.reproject(rasterio.band(image, 1), canvas, init_dest_nodata=False, **place)
        np.testing.assert_array_equal(canvas, joined[name])
    assert joined["cloud"][9, 2] == 1


def test_a_file_is_whole_or_absent(tmp_path, tile):
    path = en.export(tile, tmp_path / "a.tif")
    before = path.read_bytes()
    with pytest.raises(en.EnmapError, match="already exists"):
        en.export(tile, path)
    failing = tile["reflectance"].chunk().data.map_blocks(lambda block: 1 / 0, meta=np.empty((0, 0, 0), "f4"))
    with pytest.raises(ZeroDivisionError):
        en.export(tile["reflectance"].copy(data=failing), path, replace=True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]
    for name, cause in (("a.png", "no format"), ("a.tif/b.tif", "cannot be written")):
        with pytest.raises(en.EnmapError, match=cause):
            en.export(tile, tmp_path / name)
    with pytest.raises(en.EnmapError, match="no image"):
        en.export(tile.isel(x=0, y=0), tmp_path / "b.tif")


@pytest.fixture(scope="module")
def order(tmp_path_factory):
    """Three tiles of one datatake, in an archive."""
    folder = tmp_path_factory.mktemp("order")
    tiles = [product(at=(10 * at, 0), number=at + 1, coords=FEW) for at in range(3)]
    return shutil.make_archive(folder / "order", "gztar", en.write_product(tiles, folder / "tiles"))


def test_job_a_clipped_geotiff_from_an_order(order, tmp_path):
    area = (*degrees(16, 2), *degrees(6, 9))

    en.export(en.clip(order, area), tmp_path / "site.tif")

    with rasterio.open(tmp_path / "site.tif") as image:
        expected = en.clip(product((32, 16), coords=FEW), area)["reflectance"]
        np.testing.assert_allclose(
            image.read(masked=True).astype(float).filled(np.nan) / 1e4, expected, atol=5.1e-5
        )


def test_job_a_seamless_mosaic_of_three_tiles(order, tmp_path):
    joined = en.mosaic(order)

    np.testing.assert_allclose(
        joined["reflectance"], product((32, 16), coords=FEW)["reflectance"], atol=5.1e-5
    )
    en.write_product(joined, tmp_path / "a")
    np.testing.assert_allclose(
        en.open_product(tmp_path / "a")["reflectance"], joined["reflectance"], atol=1e-7
    )


def test_job_a_cloud_free_red_edge_series_with_its_plot():
    tiles = [product(coords=bands(slice(45, 70)), time=time) for time in DATES]
    tiles[1] = clouded(tiles[1], slice(6), slice(None))

    series = en.index(en.clean(en.stack(tiles)), "REP")
    chart = plots.series(series)

    assert series["REP"].count(("y", "x")).values.tolist() == [192, 96, 192]
    np.testing.assert_allclose(chart.Curve.values()[0].dimension_values(1), 717.35, atol=0.2)  # by hand
    assert np.ptp(chart.Curve.values()[0].dimension_values(1)) < 0.01


def test_job_the_spectra_of_20_plots(order, tmp_path):
    lon, lat = degrees(np.arange(20) + 3.5, np.full(20, 4.5))
    pd.DataFrame({"plot": range(20), "lon": lon, "lat": lat}).to_csv(tmp_path / "plots.csv", index=False)

    en.export(en.extract(order, tmp_path / "plots.csv"), tmp_path / "spectra.csv")

    table = pd.read_csv(tmp_path / "spectra.csv").pivot(
        index="wavelength", columns="place", values="reflectance"
    )
    np.testing.assert_allclose(table, product((32, 16), coords=FEW)["reflectance"][:, 3:23, 4], atol=5.1e-5)


def test_job_the_bands_of_sentinel_2(data, tmp_path):
    path = data / "enmap/l2a_potsdam/enmap_potsdam_tile_96_0.tif"

    en.export(en.resample_bands(path, "S2A"), tmp_path / "msi.tif")

    with rasterio.open(tmp_path / "msi.tif") as image:
        assert [name.split()[0] for name in image.descriptions][7:10] == ["B8", "B8A", "B9"]
        assert image.read_masks().all(axis=(1, 2)).tolist() == [True] * 10 + [False, True, True]


@pytest.mark.parametrize("ending", ["tif", "cog.tif", "bsq"])
def test_an_export_is_not_taken_for_a_scene(tmp_path, ending):
    may, june = (product((2, 2), coords=bands(slice(40, 64)), time=time) for time in DATES[:2])
    en.write_product([clouded(may, 0, 0)], tmp_path / "results/may")
    newest = en.export(en.mosaic([june, may]), tmp_path / f"results/mosaic.{ending}")
    table = en.extract(tmp_path / "results", degrees(0.5, 0.5))
    assert set(zip(table["pixels"], table["flags"])) == {(0, "cloud")}  # June's pixel does not pass for May's
    assert "exports_left_out" in str(table.attrs["findings"])
    np.testing.assert_allclose(en.clean(newest)["reflectance"], june["reflectance"], atol=1e-4)
    for variable, result in ((None, [may, june]), ("reflectance_uncertainty", may)):
        path = en.export(result, tmp_path / f"{variable}.{ending}", variable=variable)
        with pytest.raises(en.EnmapError, match=f"exported {variable or 'stack'}"):
            en.clean(path)
