"""DLR's own files against the values in the format notes and against what SNAP reads."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

from enmap_nb import open_product
from enmap_nb.formats import find_products, text, write_product
from enmap_nb.formats.archives import Member
from enmap_nb.formats.enmap import metadata
from enmap_nb.formats.raster.images import open_dataset
from enmap_nb.geometry.rpc import Rpc
from tests.formats.helpers import make_tile, no_computing, one, refused

ALPS = {"crs": "EPSG:32632", "transform": Affine(30, 0, 628785, 0, -30, 5294265)}


@pytest.fixture(scope="module")
def painted(data, tmp_path_factory):
    """DLR's simulated products at full size; the cubes are sparse, with a count of 1000 in one corner."""

    tiles = {}
    for level in ("L1B", "L1C", "L2A"):
        folder = tmp_path_factory.mktemp(level)
        for file in (data / "enmap/simulated_dlr").glob(f"*{level}-*"):
            shutil.copy(file, folder)
        prefix = str(one(folder, "METADATA.XML")).removesuffix("METADATA.XML")
        grid = {"height": 1024, "width": 1000} if level == "L1B" else {"height": 1212, "width": 1128, **ALPS}
        for part, count in ({"_VNIR": 88, "_SWIR": 130} if level == "L1B" else {"": 218}).items():
            dtype = "int16" if level == "L2A" else "uint16"
            profile = {"driver": "GTiff", "count": count, "dtype": dtype, "interleave": "band", **grid}
            with open_dataset(f"{prefix}SPECTRAL_IMAGE{part}.TIF", "w", sparse_ok=True, **profile) as image:
                image.write(np.full((count, 1, 1), 1000, dtype), window=((0, 1), (0, 1)))
        with no_computing():
            tiles[level] = open_product(folder)
    return tiles


def test_l1b_bands_and_scale(painted):
    tile = painted["L1B"]
    assert tile["radiance"].dims == ("band", "line", "column")
    assert tile["radiance"].shape == (218, 1024, 1000)
    assert (tile["wavelength"][0], tile["fwhm"][0]) == (423.03, 6.93)
    assert_array_equal(tile["wavelength"].sel(band=[79, 88, 89, 218]), [911.49, 985.21, 904.78, 2438.6])
    assert_array_equal(tile["detector"], ["VNIR"] * 88 + ["SWIR"] * 130)
    first = tile["radiance"][0, 0, :2].values
    assert first[0] == pytest.approx(1000 * (1000 * 2.7886981781e-06 + 0.0459078565781), rel=1e-6)
    assert np.isnan(first[1])


def test_l1b_attributes_and_angles(painted):
    tile = painted["L1B"]
    assert [tile.attrs[key] for key in ("level", "datatake", "tile", "producer", "processor_version")] == [
        "L1B", "DT0000326721", 1, "DLR", "00.02.04"
    ]  # fmt: skip
    assert tile.attrs["start_time"] == "2017-06-26T10:20:20.999936Z"
    assert tile["corner_sun_zenith"].sel(corner="center") == pytest.approx(90 - 63.038384)
    assert tile["corner_sun_azimuth"].sel(corner="center") == 149.106702
    assert tile["corner_latitude"].sel(corner="lower_left") == pytest.approx(47.52188107)
    assert tile["frame_time_swir"][0] == np.datetime64("2017-06-26T10:20:21")
    assert "smile" not in tile and "corner_view_zenith" not in tile


def test_l1c_gain(data):
    xml = Member(one(data / "enmap/simulated_dlr", "L1C*METADATA.XML"))
    assert metadata.parse(metadata.load(xml), xml).gain[0] == 2.45729411573e-06


@pytest.mark.parametrize("level", ["L1C", "L2A"])
def test_merged_bands_keep_their_detector_and_rpc(painted, level):
    tile, l1b = painted[level], painted["L1B"].sortby("wavelength")
    assert_array_equal(tile["wavelength"].sel(band=[79, 88, 89, 218]), [904.78, 944.23, 952.37, 2438.6])
    assert_array_equal(tile["detector"], l1b["detector"])
    assert_allclose(tile["rpc"], l1b["rpc"], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("band", "place"), [(1, (495.902506, 493.466235)), (89, (476.352628, 494.186921))])
def test_rpc(painted, band, place):
    rpc = Rpc(painted["L1B"]["rpc"].sel(band=band).values)
    assert_allclose(rpc.to_image(10.94, 47.63, 1000), place, atol=1e-6)


def test_in_orbit_rpc(data):
    stated = json.loads((data / "enmap/l1b_derived/rpc_swir_DT0000074101.json").read_text())["rpc"]
    axes = ("line", "samp", "lat", "long", "height")
    scalars = [stated[f"{axis}_{kind}"] for kind in ("off", "scale") for axis in axes]
    terms = [stated[f"{axis}_{part}_coeff"] for axis in ("line", "samp") for part in ("num", "den")]
    rpc = Rpc(np.concatenate([scalars, *terms]))
    assert_allclose(rpc.to_image(47.6, 29.4, 100), (401.616919, 424.679067), atol=1e-6)


def test_l2a_classes_and_grid(painted):
    tile = painted["L2A"]
    assert tile["classes"].shape == (1212, 1128) and tile["good_band"].all()
    assert (tile.rio.crs.to_epsg(), tile.rio.transform()) == (32632, ALPS["transform"])
    assert (tile["x"][0], tile["y"][0]) == (628800, 5294250)
    assert np.bincount(tile["classes"].values.ravel()).tolist() == [77832, 862743, 16750, 409811]
    # The XML calls 0 the background, which is wrong for L2A.
    assert_allclose(tile["reflectance"][0, 0, :2], [0.1, 0], atol=1e-7)


def test_crops_without_xml(data):
    first, second = (open_product(one(data / "enmap/l2a_hyspecnet", end)) for end in ("0438", "0566"))
    assert first["reflectance"].shape == (224, 128, 128)
    assert first.rio.crs.to_epsg() == 32618
    assert first.rio.transform() @ (0, 0) == (688005, 4561935)
    for tile, counts in ((first, [314, 59, -46, -30]), (second, [309, 56, -54, 3])):
        assert_allclose(tile["reflectance"].sel(band=[1, 50, 100, 224])[:, 10, 20] * 1e4, counts, atol=1e-3)
    assert np.rint(first["reflectance"][0].values.astype(float) * 1e4).sum() == 4887180
    assert first["pixel_mask"].sum() == 643381
    assert np.bincount(second["test_flags"].values.ravel()).tolist() == [128**2 - 274, 0, 0, 0, 274]
    empty = first["band"].values[first["reflectance"].isnull().all(("y", "x")).values]
    assert empty.tolist() == [*range(127, 142), *range(161, 168)]
    assert np.isnan(first["wavelength"]).all() and "wavelengths" in first.attrs["warnings"][0]


def test_a_crop_without_wavelengths_can_be_written_again(data, tmp_path):
    crop = open_product(one(data / "enmap/l2a_hyspecnet", "0438")).isel(band=slice(8))
    xr.testing.assert_equal(open_product(write_product(crop, tmp_path / "out")), crop)


def test_potsdam(data):
    tile = open_product(data / "enmap/l2a_potsdam/enmap_potsdam_tile_96_0.tif")
    assert (tile.attrs["level"], tile["reflectance"].shape) == ("L2A", (224, 32, 32))
    assert (tile.rio.crs.to_epsg(), tile.rio.transform() @ (0, 0)) == (32633, (365055, 5809965))
    picked = tile["reflectance"].sel(band=[1, 50, 100, 224])
    assert_array_equal(picked["wavelength"], [418.24, 679.485, 982.851, 2445.53])
    assert_allclose(picked[:, 10, 20] * 1e4, [540, 871, 3608, 900], atol=1e-3)
    assert tile["reflectance"].sel(band=slice(130, 135)).isnull().all()
    assert not tile["good_band"].sel(band=slice(130, 135)).any()
    assert_array_equal(tile["detector"], ["VNIR"] * 91 + ["SWIR"] * 133)
    assert len(find_products(data / "enmap/l2a_potsdam")) == 4


def test_real_deliveries_are_found_and_their_empty_files_refused(data):
    (order,) = find_products(data / "enmap/delivery/dims_op_oc_oc-en_701293165_1.tar.gz")
    assert (order.level, order.datatake, order.tile, order.version) == ("l1c", "DT0000063762", 1, "01.04.01")
    assert len(order.files) == 13
    (bare,) = find_products(data / "enmap/delivery/enmap_L2A_noPrefix.zip")
    assert bare.level == "l2a"
    with refused("SPECTRAL_IMAGE_VNIR.TIF", "is empty"):
        open_product(data / "enmap/simulated_dlr/zips/enmap_L1B_gtif_qualification.zip")


def test_band_tables(data):
    def centres(name):
        return text.read_table(data / "enmap/instrument" / name, ["centre_nm"]).numbers("centre_nm")

    assert centres("bands_L1B_2022-08-10.csv")[[0, 90, 91, 223]].tolist() == [
        418.24,
        993.083,
        902.257,
        2445.53,
    ]
    assert centres("bands_L2A_2022-06-12.csv")[164] == 1948.99
    assert centres("bands_L1C_2024-03-05.csv")[164] == 1769.89


def test_the_noise_table_against_the_scene_estimate(data):
    scene = np.load(data / "enmap/l1b_derived/agadez_swir_columnwise_snr.npz")
    assert scene["snr"].shape == (123, 1000) and scene["band_nm"][0] == pytest.approx(1004.21)
    assert_allclose([scene["mean_radiance"][0, 500], scene["snr"][0, 500]], [11.24609, 972.87256], rtol=1e-6)
    table = text.read_numbers(data / "enmap/instrument/enpt_parametric_noise.txt")
    assert table.shape == (224, 5)
    for centre, modelled, estimated in ((1004, 770, 973), (1642, 635, 731), (2274, 303, 321)):
        band = np.abs(scene["band_nm"] - centre).argmin()
        radiance = scene["mean_radiance"][band, 500]
        _, a, b, c, _ = table[np.abs(table[:, 0] - centre).argmin()]
        assert radiance / abs(a * np.sqrt(b + radiance) + c) == pytest.approx(modelled, rel=0.005)
        assert scene["snr"][band, 500] == pytest.approx(estimated, rel=0.005)


@pytest.mark.parametrize("level", ["L1B", "L1C", "L2A"])
def test_band_sets_and_pixels_that_snap_read_from_real_products(data, tmp_path, level):
    dump = json.loads(one(data / "enmap/snap_expected", f"{level}*.json").read_text())
    bands = [band for band in dump.get("expectedContent", dump)["bands"] if band["name"].startswith("band_")]
    wavelength = np.array([float(band["spectralWavelength"]) for band in bands])
    pixels = np.array([[float(pixel["value"]) for pixel in band["expectedPixels"]] for band in bands])
    pixels[pixels > 3.2768] -= 6.5536  # SNAP reads negative reflectance as unsigned.
    if level == "L1B":
        assert bands[0]["expectedPixels"][0] == {"x": 971, "y": 619, "value": 0.060598373}
    tile = make_tile(level, rows=1, columns=2).isel(band=[0] * 224)
    swir = np.arange(224) >= 91 if level == "L1B" else wavelength > 1000
    tile = tile.assign_coords(
        band=np.arange(1, 225),
        wavelength=("band", wavelength),
        detector=("band", np.where(swir, "SWIR", "VNIR")),
    )
    name, factor = ("reflectance", 1) if level == "L2A" else ("radiance", 1000)
    tile[name].values[:] = factor * pixels[:, None, :]
    back = open_product(write_product(tile, tmp_path / "out"))
    assert_array_equal(back["wavelength"], wavelength)
    assert_allclose(back[name][:, 0] / factor, pixels, atol=1e-6)
