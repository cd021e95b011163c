import json
import shutil

import numpy as np
import psutil
import pytest
import rasterio
from PIL import Image

from enmap_nb import formats
from enmap_nb.errors import ProductError
from enmap_nb.formats import raw
from enmap_nb.formats.raw.plan import read_plan
from enmap_nb.instrument.facts import FULL_SCALE, LOST
from enmap_nb.l0 import darks, metrics, screening
from enmap_nb.simulate.detector import true_instrument
from testbed.scenes import datatakes
from tests.l0.helpers import drop_packets, small_tables
from tests.pipeline.helpers import contents

LINES, DARK = 70, 64
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A raw datatake, and the samples of its Earth frames as they left each detector."""
    tables, seen = small_tables(), {"VNIR": [], "SWIR": []}
    folder = datatakes.record(
        tmp_path_factory.mktemp("raw"),
        true_instrument(tables, 0),
        datatakes.patchwork(tables, LINES),
        watch=lambda detector, first, samples: seen[detector].append(samples),
    )
    return folder, {name: np.hstack(blocks) for name, blocks in seen.items()}


@pytest.fixture(scope="module")
def products(recorded, tmp_path_factory):
    out = tmp_path_factory.mktemp("l0")
    return out, datatakes.write_l0(recorded[0], out, 32)


@pytest.fixture
def folder(recorded, tmp_path):
    return shutil.copytree(recorded[0], tmp_path / "raw")


def test_tiles_give_back_the_counts_bit_for_bit_on_the_same_ground(recorded, products):
    _, tiles = products
    assert [tile.sizes["line"] for tile in tiles] == [32, 38]
    expected = np.vstack([recorded[1]["VNIR"][:, 20:], recorded[1]["SWIR"][:, :-20]])
    np.testing.assert_array_equal(np.hstack([tile["counts"].values for tile in tiles]), expected)
    np.testing.assert_array_equal(tiles[1]["earlier_counts"], expected[:, 30:32])
    vnir, swir = tiles[1]["line_time"].values
    np.testing.assert_allclose(vnir - swir, 20 / 230, atol=1e-6)


def test_gdal_reads_the_counts_and_pillow_the_quicklooks(products):
    out, tiles = products
    with rasterio.open(next(out.glob("001/*.BSQ"))) as image:
        np.testing.assert_array_equal(image.read(), tiles[0]["counts"])
    pictures = [np.array(Image.open(path)) for path in out.glob("001/*.PNG")]
    assert [picture.shape for picture in pictures] == [(32, 32, 3)] * 2
    assert all(np.ptp(picture) > 250 for picture in pictures)


def test_every_tile_carries_the_datatakes_annotations_and_a_first_look(products):
    first, second = products[1]
    for name in ("dark", "screening", "packets", "orbit_position", "attitude_quaternion", "status"):
        assert first[name].equals(second[name])
    assert not first.attrs["warnings"] and first.attrs["tiles_in_datatake"] == 2
    tables = small_tables()
    truth = datatakes.patchwork(tables, LINES)[:, :32]
    blue = first["detector_map"].values[0] * tables["coefficient"].values[0]
    np.testing.assert_allclose(blue, truth[0].mean(axis=0), rtol=0.06)
    water = truth[12] < 5
    assert ((first["classes"].values == 2) == water).mean() > 0.95
    assert float(first["cloud_index"]) == 100 * first["cloud"].values.mean()


def test_a_product_keeps_no_file_open(tmp_path):
    """The netCDF library can crash when a file that is open is opened again."""
    tables = small_tables(320)  # wide enough for annotations that stay on disk
    folder = datatakes.record(tmp_path / "raw", tables, datatakes.patchwork(tables, 8))
    (tile,) = datatakes.write_l0(folder, tmp_path / "l0")
    assert tile["dark"].chunks
    np.testing.assert_array_equal(tile["dark"], datatakes.to_l0(folder)[0]["dark"])
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]


def test_the_same_packets_give_the_same_bytes_also_from_an_archive(recorded, products, tmp_path):
    datatakes.write_l0(shutil.copytree(recorded[0], tmp_path / "moved"), tmp_path / "again", 32)
    assert contents(tmp_path / "again") == contents(products[0])
    archive = shutil.make_archive(str(tmp_path / "datatake"), "zip", recorded[0])
    assert formats.open_product(archive)["counts"].equals(raw.open_raw(recorded[0])["counts"])


def test_dark_frames_are_a_product_whose_means_leave_out_particle_hits(recorded, tmp_path):
    frames = raw.open_raw(recorded[0]).load()
    clean = darks.extract(frames)
    frames["counts"][3, 10, 5] = FULL_SCALE
    dark = formats.open_product(formats.write_product(darks.extract(frames), tmp_path / "dark"))
    assert dark.sizes["line"] == 2 * DARK and dark.attrs["kind"] == "dark"
    high_before = clean["counts"].values[3, :DARK:2]
    np.testing.assert_allclose(clean["dark"][0, 0, 3], high_before.mean(axis=0), rtol=1e-6)
    assert int(dark["dark_spikes"].sum()) == 1
    assert float(dark["dark"][0, 0, 3, 5]) == pytest.approx(np.delete(high_before[:, 5], 5).mean())


def test_lost_lines_are_flagged_and_counted(folder, tmp_path):
    drop_packets(folder / "swir.pkt", {DARK + 3})
    drop_packets(folder / "vnir.pkt", {DARK + 20 + 40, DARK + 20 + 41})
    tiles = datatakes.write_l0(folder, tmp_path / "l0", 32)
    assert (tiles[0]["counts"][-1, 3] == LOST).all() and int(tiles[0]["lost"].sum()) == 13
    figures, warnings = metrics.summarise(tiles)
    assert (figures["packets_missing"], figures["lines_with_lost_bands"]) == (3, 3)
    assert "Tile 2: bands are lost in 2 of 38 lines (8, 9)" in warnings[1].message
    np.testing.assert_allclose(np.diff(tiles[1]["line_time"]), 1 / 230, atol=1e-6)


def test_screening_names_what_is_out_of_range_or_missing(folder):
    drop_packets(folder / "housekeeping.pkt", {3, 4, 5})
    datatake = raw.open_raw(folder)
    datatake["swir_temperature"][1] = -100
    datatake["status"][2] = 0b11011
    warnings = " ".join(screening.screen(datatake).attrs["warnings"])
    assert "swir_temperature left its working range of -124 to -122" in warnings
    assert "cooler_locked was not set in 1 of" in warnings
    assert "Housekeeping is missing for up to 3 s" in warnings


def test_l0_keeps_what_arrived_when_whole_channels_are_missing(folder, tmp_path):
    for channel in ("swir", "orbit", "housekeeping"):
        (folder / f"{channel}.pkt").unlink()
    (tile,) = datatakes.write_l0(folder, tmp_path / "l0")
    assert (tile["counts"][0] != LOST).all() and tile["lost"][-1].all()
    warnings = " ".join(tile.attrs["warnings"])
    assert "swir.pkt is missing" in warnings and "no first masks" in warnings and str(folder) not in warnings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "newer than 1"),
        ({"columns": 10**9}, "columns"),
        ({"phases": [{"source": "earth", "start": 0, "frames": 10**12}]}, "more than 65536 frames"),
        ({"datatake": 8}, "no intact packet"),
    ],
)
def test_a_plan_that_cannot_be_right_is_refused(folder, change, message):
    plan = folder / "datatake.json"
    plan.write_text(json.dumps(json.loads(plan.read_text()) | change))
    with pytest.raises(ProductError, match=message):
        formats.open_product(folder)


def test_a_plan_saved_by_a_windows_editor_reads_the_same(folder):
    path = folder / "datatake.json"
    plan = read_plan(path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert read_plan(path) == plan


@pytest.mark.parametrize("ending", ["BSQ", "NC"])
def test_a_cut_off_or_missing_file_of_a_product_is_named(products, tmp_path, ending):
    (path,) = shutil.copytree(products[0] / "001", tmp_path / "001").glob(f"*.{ending}")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ProductError, match=path.name):
        formats.open_product(path.parent)
    path.unlink()
    with pytest.raises(ProductError, match=f"lacks its file .*{ending}"):
        formats.open_product(path.parent)
