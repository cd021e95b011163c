"""Each way in which a product arrives gives the same tile as the clean product, or one clear line."""

import re
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.transform import Affine

from enmap_nb import open_product
from enmap_nb.formats import find_products, summary, write_product
from enmap_nb.formats.raster.images import open_dataset
from tests.formats.helpers import (
    assert_same,
    contents,
    make_tile,
    no_computing,
    one,
    refused,
    write_envi,
    write_tiff,
)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """A product of each level with only the files that DLR delivers, and its tile."""
    made = {}
    for level in ("L1B", "L1C", "L2A"):
        folder = write_product(make_tile(level), tmp_path_factory.mktemp(level))
        for ending in ("DATASET.JSON", "STAC.JSON"):
            one(folder, ending).unlink()
        made[level] = folder, open_product(folder).compute()
    return made


@pytest.fixture
def copy(originals, tmp_path):
    def make(level="L1B", name="product"):
        return shutil.copytree(originals[level][0], tmp_path / name), originals[level][1]

    return make


def zipped(folder, path, inner="any name"):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in folder.iterdir():
            archive.write(file, f"{inner}/{file.name}")
            archive.writestr(f"__MACOSX/{inner}/._{file.name}", b"\0\5\26\7")
    return path


def rewrite(path, change=lambda values: values, **profile):
    with open_dataset(path) as image:
        values, kept = image.read(), {"crs": image.crs, "transform": image.transform}
    path.unlink()
    write_tiff(path.with_suffix(profile.pop("ending", ".TIF")), change(values), **kept | profile)


def edit_xml(folder, pattern, replacement):
    xml = one(folder, "METADATA.XML")
    text, count = re.subn(pattern, replacement, xml.read_text(), flags=re.DOTALL)
    assert count
    xml.write_text(text)


def test_folder_xml_image_parent_and_zip(copy, tmp_path):
    folder, clean = copy(name='Zoë\'s "scène" {1} #2 & 100%!')
    paths = [folder, str(folder), one(folder, "METADATA.XML"), one(folder, "IMAGE_SWIR.TIF"), tmp_path]
    archives = [zipped(folder, tmp_path / name) for name in ("a {b} é.ZIP", "b.zip")]
    before = contents(tmp_path)
    for path in paths + archives:
        with no_computing():
            tile = open_product(path)
        assert_same(tile, clean)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "mode"), [("o.tar.gz", "w:gz"), ("O.TGZ", "w:gz"), ("o.tar", "w"), ("p.tar.gz", "w")]
)
def test_an_order_of_several_tiles_datatakes_and_levels(originals, tmp_path, name, mode):
    other = write_product(make_tile(number=2).assign_attrs(datatake="DT0000000007"), tmp_path / "other")
    folders = [originals["L2A"][0], other, originals["L1B"][0]]
    with tarfile.open(tmp_path / name, mode) as order:
        for number, folder in enumerate(folders):
            order.add(zipped(folder, tmp_path / "item"), f"./dims/ENMAP.HSI/item {number}/product.ZIP")
    found = find_products(tmp_path / name)
    assert [(ref.datatake[-2:], ref.level, ref.tile) for ref in found] == [
        ("07", "l1b", 2),
        ("42", "l1b", 1),
        ("42", "l2a", 1),
    ]
    assert found[1].paths == [tmp_path / name]
    assert_same(found[1].open(), originals["L1B"][1])
    assert_same(open_product(found[2].address), originals["L2A"][1])
    with refused(name, "3 products"):
        open_product(tmp_path / name)
    assert summary.describe(tmp_path / name).count("product.ZIP") == 3


@pytest.mark.parametrize("level", ["L1B", "L2A"])
@pytest.mark.parametrize(
    "rename",
    [
        str.lower,
        lambda name: name.replace(".TIF", "_COG.tiff").replace(".XML", ".xml"),
        lambda name: name.partition("Z-")[2],
        lambda name: "my scene-" + name.partition("Z-")[2].replace(".TIF", ".GEOTIFF"),
    ],
    ids=["lower case", "cog", "no prefix", "other prefix"],
)
def test_names_and_clutter(copy, level, rename):
    folder, clean = copy(level)
    for file in list(folder.iterdir()):
        renamed = file.rename(folder / rename(file.name))
        (folder / f"._{renamed.name}").write_bytes(b"\0\5\26\7")
        (folder / f"{renamed.name}.aux.xml").write_text("<PAMDataset/>")
    assert_same(open_product(folder), clean)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\n"), ("utf-8", "\r\n"), ("utf-16", "\r\n")]
)
def test_xml_as_editors_save_it(copy, encoding, newline):
    folder, clean = copy()
    edit_xml(folder, "<base>", "<base><unknownElement>é</unknownElement>")
    xml = one(folder, "METADATA.XML")
    xml.write_text(xml.read_text(), encoding=encoding, newline=newline)
    assert_same(open_product(folder), clean)


@pytest.mark.parametrize(
    "profile",
    [
        {"interleave": "pixel"},
        {"interleave": "pixel", "endianness": "big", "blockysize": 5},
        {"interleave": "pixel", "compress": "lzw", "tiled": True, "blockxsize": 16, "blockysize": 16},
        {"interleave": "band", "compress": "deflate", "bigtiff": "yes"},
        {"driver": "JP2OpenJPEG", "codec": "JP2", "reversible": "yes", "quality": 100, "ending": ".JPEG2000"},
        {"crs": "EPSG:4326", "transform": Affine(3e-4, -8e-5, 10.8, -6e-5, -2e-4, 47.8)},
    ],
)
def test_containers_and_a_meaningless_projection(copy, profile, monkeypatch):
    monkeypatch.setattr("enmap_nb.formats.raster.images.SLAB_BYTES", 600)
    folder, clean = copy()
    for path in [*folder.glob("*SPECTRAL_IMAGE*"), *folder.glob("*PIXELMASK*")]:
        rewrite(path, **profile)
    assert_same(open_product(folder), clean)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_envi_containers(copy, interleave):
    folder, clean = copy("L2A")
    path = one(folder, "SPECTRAL_IMAGE.TIF")
    with rasterio.open(path) as image:
        values = image.read().astype(">i2")
    path.unlink()
    place = ["UTM", 1.5, 1.5, 628800, 5294250, 30, 30, 32, "North", "WGS-84"]
    write_envi(path.with_suffix(""), values, interleave, f".{interleave.upper()}", map_info=place)
    xr.testing.assert_equal(open_product(folder), clean)


def test_an_altitude_in_another_unit_does_not_make_enmap_an_aircraft(copy):
    folder, _ = copy()
    edit_xml(folder, "<producer>.*</producer>", "")
    assert open_product(folder).attrs["sensor_altitude"] == 653000
    edit_xml(folder, "653000.0", "653.0")
    assert "sensor_altitude" not in open_product(folder).attrs


def test_missing_layers_and_blocks(copy):
    folder, clean = copy()
    for path in folder.glob("*QL_*"):
        path.unlink()
    edit_xml(folder, r"<(smileCorrection|time)>.*?</\1>", "")
    tile = open_product(folder)
    assert not {"smile", "cloud", "pixel_mask", "frame_time_vnir"} & set(tile)
    xr.testing.assert_equal(tile["radiance"], clean["radiance"])
    assert tile["radiance"].isnull().sum(("line", "column")).values.tolist() == [1] * 8 + [120, 1, 1]


@pytest.mark.parametrize("pattern", ["*.TIF", "*SPECTRAL_IMAGE.TIF"])
def test_a_users_crop_of_every_image_or_of_the_cube(copy, pattern):
    folder, clean = copy("L1C")
    for path in folder.glob(pattern):
        rewrite(
            path,
            lambda values: values[:, 2:9, 3:7],
            transform=clean.rio.transform() @ Affine.translation(3, 2),
        )
    tile = open_product(folder)
    xr.testing.assert_equal(tile, clean.isel(y=slice(2, 9), x=slice(3, 7)))
    assert "crop" in tile.attrs["notes"][0]


def test_a_no_data_value_that_another_program_set(copy):
    folder, clean = copy("L2A")
    rewrite(
        one(folder, "SPECTRAL_IMAGE.TIF"),
        lambda values: np.where(values == -32768, -9999, values).astype("f4"),
        nodata=-9999,
    )
    xr.testing.assert_equal(open_product(folder)["reflectance"], clean["reflectance"])


def test_our_cube_opens_without_its_xml(copy, tmp_path):
    folder, clean = copy("L1C")
    (tmp_path / "alone").mkdir()
    tile = open_product(shutil.copy(one(folder, "SPECTRAL_IMAGE.TIF"), tmp_path / "alone"))
    np.testing.assert_allclose(tile["radiance"], clean["radiance"], rtol=1e-6)
    np.testing.assert_array_equal(tile["wavelength"], clean["wavelength"])


def cut(path, keep=0.7):
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * keep)])


def swap(first, second):
    held = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(held)


VNIR, SWIR, CUBE = "SPECTRAL_IMAGE_VNIR.TIF", "SPECTRAL_IMAGE_SWIR.TIF", "SPECTRAL_IMAGE.TIF"
FAULTS = {
    "empty": ("L1B", lambda f: cut(one(f, VNIR), 0), [VNIR, "is empty"]),
    "cut image": ("L1B", lambda f: (rewrite(one(f, SWIR)), cut(one(f, SWIR))), [SWIR, "cut off"]),
    "cut directory": ("L1B", lambda f: cut(one(f, SWIR), 0.2), [SWIR, "cut off"]),
    "not an image": ("L1B", lambda f: one(f, VNIR).write_text("<VRTDataset/>"), [VNIR, "not a GeoTIFF"]),
    "missing": ("L1B", lambda f: one(f, SWIR).unlink(), ["lacks the image", "_SWIR"]),
    "detectors swapped": ("L1B", lambda f: swap(one(f, VNIR), one(f, SWIR)), [VNIR, "5 bands where 6"]),
    "mask swapped": ("L1C", lambda f: swap(one(f, CUBE), one(f, "PIXELMASK.TIF")), [CUBE, "uint8"]),
    "other level": ("L1C", lambda f: rewrite(one(f, CUBE), lambda v: v.astype("i2")), [CUBE, "int16"]),
    "other tile": (
        "L1C",
        lambda f: rewrite(one(f, CUBE), transform=Affine(30, 0, 6e5, 0, -30, 5e6)),
        [CUBE, "grid"],
    ),
    "cropped l1b": ("L1B", lambda f: rewrite(one(f, VNIR), lambda v: v[:, 2:]), [VNIR, "10 × 10", "12 × 10"]),
    "more rows in xml": ("L1C", lambda f: edit_xml(f, "<rows>12", "<rows>13"), [CUBE, "XML says 13"]),
    "fewer rows in xml": ("L1C", lambda f: edit_xml(f, "<rows>12", "<rows>11"), [CUBE, "XML says 11"]),
    "cut xml": ("L1B", lambda f: cut(one(f, "METADATA.XML")), ["METADATA.XML", "cut off"]),
    "no xml": ("L1B", lambda f: one(f, "METADATA.XML").unlink(), ["lacks the METADATA.XML"]),
    "other xml": ("L1C", lambda f: edit_xml(f, "<level>L1C", "<level>L2A"), ["METADATA.XML", "named L1C"]),
    "bad number": ("L1B", lambda f: edit_xml(f, "<FWHMOfBand>6.0", "<FWHMOfBand>six"), ["'six'"]),
    "no wavelength": ("L1B", lambda f: edit_xml(f, "OfBand>450.0", "OfBand>NA"), ["METADATA.XML", "band 1"]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_show_on_opening(copy, fault):
    level, damage, words = FAULTS[fault]
    folder, _ = copy(level)
    damage(folder)
    with refused(*words):
        open_product(folder)


def test_a_cut_jpeg_2000_shows_on_opening(copy):
    folder, _ = copy()
    rewrite(one(folder, VNIR), driver="JP2OpenJPEG", reversible="yes", quality=100, ending=".JP2")
    cut(one(folder, ".JP2"), 0.9)
    with refused("VNIR.JP2", "cut off"):
        open_product(folder)


def test_a_cube_of_another_tile_without_layers_gives_a_warning(copy):
    folder, _ = copy("L1C")
    for path in folder.glob("*QL_*"):
        path.unlink()
    rewrite(one(folder, CUBE), transform=Affine(30, 0, 6e5, 0, -30, 5e6))
    assert "another tile" in open_product(folder).attrs["warnings"][0]


def test_paths_without_a_product(tmp_path):
    (tmp_path / "notes.txt").write_text("nothing")
    assert find_products(tmp_path) == []
    for path, words in (
        (tmp_path, "no product"),
        (tmp_path / "notes.txt", "no product"),
        (tmp_path / "x", "not exist"),
    ):
        with refused(path, words):
            open_product(path)


def test_the_summary(originals):
    lines = [" ".join(line.split()) for line in summary.describe(originals["L2A"][0]).splitlines()]
    expected = [
        "Level L2A",
        "Size 11 bands, 12 rows, 10 columns",
        "SWIR 5 bands, 905.0 to 2200.0 nm",
        "Grid EPSG:32632, pixels of 30 metre",
        "Sun zenith 27.0°",
    ]
    assert set(expected) <= set(lines)
