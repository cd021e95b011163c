import shutil

import numpy as np
import pytest
import rasterio
from affine import Affine
from numpy.testing import assert_allclose
from pyproj import CRS, Transformer

from enmap_nb.errors import ProductError
from enmap_nb.formats.auxiliary.reference import open_reference, read_onto
from testbed.scenes.matching_cases import write

UTM = CRS.from_epsg(32633)
GRID = Affine(30, 0, 400_000, 0, -30, 5_800_000)
SHAPE = (60, 80)
SAFE = "S2B_MSIL2A_20230607T101559_N0509_R065_T33UUU_20230607T131234.SAFE"
LANDSAT = "{}_L2SP_193023_20020720_20200916_02_T1"


def small(path, count=1):
    return write(path, np.ones((count, 8, 8), "u2"), UTM, GRID)


def waves(x, y):
    return 5000 + 1000 * np.sin(x / 200) + 1000 * np.cos(y / 170)


def centres(transform, shape):
    return transform * np.meshgrid(np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5)


def waves_file(path, crs, size, home=UTM, grid=GRID, **profile):
    """The pattern sampled on a grid of another CRS that covers ours."""
    x, y = Transformer.from_crs(home, crs, always_xy=True).transform(*(grid * (40, 30)))
    pixels = int(4400 / (size * 60_000 if size < 1 else size))
    transform = Affine(size, 0, x - size * pixels / 2, 0, -size, y + size * pixels / 2)
    back = Transformer.from_crs(crs, home, always_xy=True).transform(*centres(transform, (pixels, pixels)))
    return write(path, waves(*back).round().astype("u2"), crs, transform, **profile)


def displacement(mosaic, grid):
    """How far the pattern lies from its place [pixel]; blur only changes its amplitude."""
    truth = waves(*centres(grid, SHAPE))
    design = np.stack([*np.gradient(truth), truth, np.ones(SHAPE)]).reshape(4, -1).T
    assert np.abs(mosaic - truth).max() < 30
    return np.hypot(*np.linalg.lstsq(design, mosaic.ravel())[0][:2])


def read(*files, crs=UTM, grid=GRID):
    return read_onto(open_reference(files), crs, grid, SHAPE)


@pytest.mark.parametrize(("crs", "size"), [(32633, 10), (32632, 20), (3035, 4), (4326, 0.0002), (32633, 60)])
def test_any_crs_and_pixel_size_lands_in_place(tmp_path, crs, size):
    mosaic, _ = read(waves_file(tmp_path / "a.tif", CRS.from_epsg(crs), size))
    assert displacement(mosaic, GRID) < 0.01


def test_overviews_of_jpeg_2000_are_not_used(tmp_path):
    options = {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100, "resolutions": 4}
    mosaic, _ = read(waves_file(tmp_path / "a.jp2", UTM, 4, **options))
    assert displacement(mosaic, GRID) < 0.01


def test_a_geographic_reference_across_180_degrees(tmp_path):
    home, grid = CRS.from_epsg(32660), Affine(30, 0, 713_400, 0, -30, 5_542_000)
    file = waves_file(tmp_path / "a.tif", CRS.from_epsg(4326), 0.0002, home, grid)
    with rasterio.open(file) as source:
        assert source.bounds.left < 180 < source.bounds.right or source.bounds.left < -180
    mosaic, _ = read(file, crs=home, grid=grid)
    assert displacement(mosaic, grid) < 0.01


@pytest.mark.parametrize(
    ("fill", "dtype"), [(0, "u2"), (65535, "u2"), (-9999, "i2"), (-3.4e38, "f4"), (np.nan, "f4")]
)
def test_undeclared_fill_is_a_gap_that_the_next_file_closes(tmp_path, fill, dtype):
    values = np.full(SHAPE, 100, dtype)
    values[:, 40:] = fill
    first = write(tmp_path / "first.tif", values, UTM, GRID)
    second = write(tmp_path / "second.tif", np.full(SHAPE, 200, "u2"), UTM, GRID)
    elsewhere = write(tmp_path / "elsewhere.tif", values, CRS.from_epsg(32719), GRID)
    assert np.isnan(read(first)[0][:, 40:]).all()
    mosaic, used = read(elsewhere, first, second)
    assert_allclose(mosaic[:, :35], 100, atol=0.01)
    assert_allclose(mosaic[:, 40:], 200, atol=0.01)
    assert [reference.name for reference in used] == ["first.tif", "second.tif"]


@pytest.mark.parametrize("form", ["folder", "zip", "metadata", "files"])
def test_a_sentinel_2_product_gives_its_red_band_at_10_m(tmp_path, form):
    granule = tmp_path / SAFE / "GRANULE" / "L2A_T33UUU"
    layers = {10: ("AOT", "B02", "B04", "B08", "TCI", "WVP"), 20: ("B04", "B05", "B8A", "SCL"), 60: ("B09",)}
    files = [
        small(granule / "IMG_DATA" / f"R{size}m" / f"T33UUU_20230607T101559_{layer}_{size}m.jp2")
        for size, names in layers.items()
        for layer in names
    ]
    small(granule / "QI_DATA" / "MSK_DETFOO_B04.jp2")
    (tmp_path / SAFE / "MTD_MSIL2A.xml").touch()
    given = {
        "folder": [tmp_path / SAFE],
        "zip": [shutil.make_archive(tmp_path / "product", "zip", tmp_path, SAFE)],
        "metadata": [tmp_path / SAFE / "MTD_MSIL2A.xml"],
        "files": files,
    }
    (reference,) = open_reference(given[form])
    assert (reference.name, reference.wavelength) == ("T33UUU_20230607T101559_B04_10m.jp2", 665)
    assert np.isfinite(read_onto([reference], UTM, GRID, SHAPE)[0]).sum() == 64


@pytest.mark.parametrize(("mission", "band", "wavelength"), [("LC09", "B4", 655), ("LE07", "B3", 660)])
def test_a_landsat_bundle_gives_its_missions_red_band(tmp_path, mission, band, wavelength):
    scene = LANDSAT.format(mission)
    for layer in (
        "SR_B1",
        "SR_B3",
        "SR_B4",
        "SR_B5",
        "ST_B10",
        "ST_EMIS",
        "QA_PIXEL",
        "SR_ATMOS_OPACITY",
        "SZA",
    ):
        small(tmp_path / "in" / f"{scene}_{layer}.TIF")
    (reference,) = open_reference([shutil.make_archive(tmp_path / scene, "tar", tmp_path / "in")])
    assert (reference.name, reference.wavelength) == (f"{scene}_SR_{band}.TIF", wavelength)
    assert np.isfinite(read_onto([reference], UTM, GRID, SHAPE)[0]).sum() == 64


def test_bands_of_a_stack(tmp_path):
    stack = small(tmp_path / "stack.tif", count=5)
    assert open_reference([stack])[0].bands == (1, 2, 3)
    with rasterio.open(stack, "r+") as target:
        for band, micrometres in enumerate((0.44, 0.49, 0.56, 0.67, 0.84), 1):
            target.update_tags(band, wavelength=micrometres)
    (reference,) = open_reference([stack])
    assert (reference.bands, reference.wavelength) == ((4,), 670)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_bad_files_are_named_with_the_cause(tmp_path):
    (tmp_path / "text.tif").write_text("no raster")
    (tmp_path / "cut.zip").write_text("PK")
    whole = waves_file(tmp_path / "whole.tif", UTM, 10).read_bytes()
    (tmp_path / "cut.tif").write_bytes(whole[: len(whole) // 3])
    write(tmp_path / "photo.tif", np.ones((8, 8), "u1"), None, None)
    small(tmp_path / "BQA.tif")
    causes = {
        "absent.tif": "does not exist",
        "text.tif": "not a raster",
        "cut.tif": "damaged",
        "cut.zip": "damaged archive",
        "photo.tif": "no map coordinates",
        "BQA.tif": "no image of the ground",
    }
    for name, cause in causes.items():
        with pytest.raises(ProductError, match=f"{name}.*{cause}"):
            read(tmp_path / name)
