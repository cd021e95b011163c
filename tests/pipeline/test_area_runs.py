"""`process --aoi` around stand-in notebooks: what is skipped, and what counts as done."""

from pathlib import Path

from enmap_nb import formats
from tests.formats.helpers import make_tile
from tests.pipeline.helpers import DATATAKE, one_line


def order(folder, *easts, datatake=DATATAKE):
    """Small L1C tiles at latitude 47°, each at its longitude."""
    for number, east in enumerate(easts, 1):
        tile = (
            make_tile("L1C", number=number).drop_vars(["rpc", "spatial_ref"]).assign_attrs(datatake=datatake)
        )
        places = {"x": [east + 0.001 * at for at in range(10)], "y": [47 - 0.001 * at for at in range(12)]}
        formats.write_product(tile.assign_coords(places).rio.write_crs(4326), Path(folder, str(number)))
    return folder


def test_another_area_is_not_already_done_and_replaces_the_first(command):
    def process(*more):
        return command("process", "order", "far", "--out", "out", "--aoi", *more)

    order("order", 11, 12)
    order("far", 20, datatake="DT0000000043")
    first = process("10.99,46.9,11.02,47.1")
    assert first.returncode == 0
    assert "outside the study area: tile 2." in first.stdout
    assert "outside       DT0000000043" in first.stdout
    assert "already done" in process("10.99,46.9,11.02,47.1").stdout
    assert "--overwrite" in one_line(process("11.99,46.9,12.02,47.1"))
    assert "already done" not in process("11.99,46.9,12.02,47.1", "--overwrite").stdout
    assert [path.name for path in Path("out").glob("*/l2a/*")] == ["002"]


def test_a_miss_and_a_missing_file_are_one_line_before_any_work(command):
    def refusal(*more):
        return one_line(command("process", "order", "--out", "out", "--aoi", *more))

    order("order", 11)
    assert "the scene is 111 km away" in refusal("11,48,11.1,48.1")
    assert "site.shp does not exist" in refusal("site.shp")
    assert "not on a map" in refusal("11,46.9,11.1,47.1", "--to", "l1b")
    assert not Path("out").exists()
