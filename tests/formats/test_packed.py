import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from enmap_nb.formats import open_product, write_product
from enmap_nb.formats.archives import Member
from enmap_nb.formats.raster import images, packed
from tests.formats.helpers import contents, make_tile, one, refused


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (1, 5, 1), (1, 4, 3), (2, 1, 3), (3, 4, 1), (4, 1, 1), (5, 256, 130), (2, 600, 300)]
)
@pytest.mark.parametrize("dtype", ["u1", "i1"])
def test_gdal_reads_what_was_packed(tmp_path, shape, dtype):
    random = np.random.default_rng(0)
    values = (random.integers(256, size=shape) * (random.random((*shape[:2], 1)) < 0.5)).astype(dtype)
    pieces = packed.pieces(da.from_array(values, (2, 100, 77)), values.dtype).compute()
    packed.write(tmp_path / "a.tif", pieces, shape[1:], values.dtype, None, None)
    with images.open_dataset(tmp_path / "a.tif") as image:
        assert_array_equal(image.read(), values, strict=True)


@pytest.mark.parametrize("level", ["L1B", "L1C"])
def test_the_bytes_do_not_depend_on_the_blocks(tmp_path, level):
    tile = make_tile(level, rows=530)
    cut = tile.assign(
        pixel_mask=tile["pixel_mask"].copy(data=da.from_array(tile["pixel_mask"].values, (3, 37, 4)))
    )
    assert contents(write_product(cut, tmp_path / "cut")) == contents(write_product(tile, tmp_path / "whole"))
    assert_array_equal(open_product(tmp_path / "cut")["pixel_mask"], tile["pixel_mask"])


def test_any_rows_are_read_as_gdal_reads_them(tmp_path):
    path = one(write_product(make_tile("L1C", rows=530), tmp_path / "out"), "PIXELMASK.TIF")
    image = images.open_image(Member(path))
    with images.open_dataset(path) as source:
        expected = source.read()
        assert source.crs.to_epsg() == 32632 and source.res == (30, 30)
    assert image.strips
    for rows in np.s_[:, 0:1, 250:260, 256:512, 300:, 529:]:
        assert_array_equal(image.read([7, 2], rows), expected[[7, 2], rows])


@pytest.mark.parametrize("damage", [b"\x81\0", b"\x80", b"\x7f"])
def test_a_damaged_strip_is_named(tmp_path, damage):
    path = one(write_product(make_tile("L1C"), tmp_path / "out"), "PIXELMASK.TIF")
    strips = images.open_image(Member(path)).strips
    with path.open("r+b") as file:
        file.seek(strips.starts[3, 0])
        file.write((damage * 100)[: strips.sizes[3, 0]])
    with refused(path.name, "damaged"):
        open_product(tmp_path / "out")["pixel_mask"].compute()
