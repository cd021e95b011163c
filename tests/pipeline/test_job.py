"""The Job as a notebook uses it: what people type, where paths lead, and what is replaced."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from enmap_nb import formats, records
from enmap_nb.errors import OutputError, ParameterError, ProductError
from enmap_nb.pipeline import Job, job
from enmap_nb.pipeline.checksums import checksum
from enmap_nb.scene import quality
from enmap_nb.scene.stage import with_arguments
from tests.formats.helpers import make_tile
from tests.pipeline.helpers import contents, product


@pytest.fixture(scope="module")
def order(tmp_path_factory):
    return product(tmp_path_factory.mktemp("order") / "one", "L1C")


@pytest.fixture
def top(order, tmp_path, monkeypatch):
    """A workspace, seen from a notebook two folders down."""
    shutil.copytree(order, tmp_path / "orders/one")
    for folder in ("data", "notebooks/validation"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("dem.tif", "other dem.tif"):
        (tmp_path / "data" / name).write_text(name)
    (tmp_path / "params.yaml").write_text("scenes:\n  alps: {input: orders/one, dem: data/dem.tif}\n")
    (tmp_path / "mine.yaml").write_text("l2a: {aot550: 0.06}\ndem: {files: data/dem.tif}\n")
    monkeypatch.chdir(tmp_path / "notebooks/validation")
    monkeypatch.setenv("HOME", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize(
    "settings",
    [
        {"l2a.aot550": 0.06, "dem.files": Path("data/dem.tif")},
        {"l2a": {"aot550": np.float64(0.06)}, "dem": {"files": (Path("~/data/dem.tif"),)}},
        "l2a.aot550=0.06 dem.files=data/dem.tif",
        "l2a.aot550 = 0,06, dem.files = '~/data/dem.tif'",
        "--set l2a.aot550=0.06 --set 'dem.files=[data/dem.tif]'",
        "--dem data/dem.tif \\\n --set=l2a.aot550=0.06",
        "--params mine.yaml",
        "l2a.aot550: 0.06\ndem.files: data/dem.tif",
        ["l2a.aot550=0.5", "--set l2a.aot550=0.06", {"dem.files": "data/dem.tif"}],
        ["--set", "l2a.aot550=0.06", "--dem", Path("data/dem.tif")],
        "mine.yaml",
        Path("~/mine.yaml"),
    ],
)
def test_settings_as_people_type_them(top, settings):
    chosen = Job("l2a", source="orders/one", settings=settings).parameters
    assert chosen.changed() == {"l2a": {"aot550": 0.06}, "dem": {"files": [str(top / "data/dem.tif")]}}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"settings": 0.06}, "cannot be read"),
        ({"settings": "l2a.aot550"}, "no value"),
        ({"settings": "--out here"}, "sets no parameter"),
        ({"settings": "--set 'l2a.aot550=1"}, "quote"),
        ({"settings": "dem.files=~nobody9/a.tif"}, "~nobody9/a.tif does not exist"),
        ({"source": 5}, "Give the path"),
        ({"source": xr.Dataset()}, "Give the path"),
    ],
)
def test_what_cannot_be_meant_is_named(top, arguments, words):
    with pytest.raises((ParameterError, ProductError), match=words):
        Job("l2a", **arguments)


@pytest.mark.parametrize(
    "source", [None, "orders/one", Path("~/orders/one"), ("orders/one",), "orders/*", "../../orders/one"]
)
def test_paths_start_at_the_top_of_the_workspace(top, source):
    made = Job("l2a", source=source, out="mine", settings="dem.files=data/dem.tif")
    assert [tile.attrs["level"] for tile in made.open()] == ["L1C"]
    assert (made.out, made.parameters.dem.files) == (top / "mine", [top / "data/dem.tif"])
    assert Path.cwd() == top / "notebooks/validation"


def test_outside_a_workspace_paths_start_at_the_notebook(top):
    (top / "params.yaml").write_text("learning_rate: 0.1\n")
    assert Job("l2a", source=[], out="mine").out == top / "notebooks/validation/mine"


def test_a_write_can_be_run_again_but_spares_what_others_wrote(top, capsys):
    for _ in range(2):
        made = Job("l2a", out="mine")
        for tile in (made.write(make_tile("L2A")), *made.write([make_tile("L2A")])):
            assert tile.attrs["level"] == "L2A"
        made.folder("tables").mkdir()
        (made.folder("tables").parent / "tables").write_text("own")
    assert capsys.readouterr().out.count(f"Wrote {top / 'mine/l2a/001'}\n") == 4

    other_source = Job("l2a", source=shutil.copytree(top / "orders/one", top / "two"), out="mine")
    with pytest.raises(OutputError, match="another 'out'"):
        other_source.folder("tables")
    formats.write_product(make_tile("L2A").isel(x=slice(5)), top / "mine/l2a/001", replace=True)
    theirs = contents(top / "mine")
    with pytest.raises(OutputError, match="another 'out'"):
        made.write(make_tile("L2A"))
    assert contents(top / "mine") == theirs


@pytest.mark.parametrize("level", ["L1C", "L2A"])
def test_the_job_stores_what_the_writer_stores(top, level):
    ours = Job("l2a").write(make_tile(level))
    plain = formats.write_product(make_tile(level), top / "plain", review=quality.assess)
    xr.testing.assert_equal(ours, formats.open_product(plain))


def test_history_and_report_give_what_the_stages_got(top, monkeypatch):
    shown = []
    monkeypatch.setattr(job, "display", lambda page, **_: shown.append(page.data))
    made = Job("l2a", settings="l2a.aot550=0.123")
    dem = made.path("data/other dem.tif")
    written = made.write(with_arguments(make_tile("L2A"), {"l2a.aot550": 0.456, "dem.files": [dem.name]}))
    made.finish({})
    history = records.provenance(written)
    assert history["parameters"]["l2a.aot550"] == 0.456
    assert history["inputs"] == {"other dem.tif": checksum(dem)}
    assert "0.456" in shown[-1] and "0.123" not in shown[-1]


@pytest.mark.parametrize(("harm", "words"), [(os.utime, "changed while"), (os.remove, "vanished while")])
def test_an_input_that_changes_under_a_write_leaves_no_product(top, harm, words):
    made = Job("l2a")
    (tile,) = made.open()
    (cube,) = (top / "orders/one").glob("*SPECTRAL_IMAGE.TIF")

    def read(block):
        if block.size and cube.exists():
            harm(cube)
        return block

    radiance = tile["radiance"].data.map_blocks(read, meta=np.empty((0, 0, 0), "f4"))
    with pytest.raises(ProductError, match=rf"SPECTRAL_IMAGE\.TIF {words}"):
        made.write(tile.assign(radiance=tile["radiance"].copy(data=radiance)))
    assert not (made.out / "l2a/001").exists()
