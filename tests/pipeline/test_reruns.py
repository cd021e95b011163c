"""That "already done" is true, and that no product is made of an input that changed under it."""

import os
import shutil
import zipfile
from pathlib import Path

import pytest
import rasterio.shutil

from enmap_nb.pipeline import stages
from enmap_nb.pipeline.checksums import checksum, files_of, stamp
from tests.pipeline.helpers import DATATAKE, contents, product, write_dem

FOLDER = Path("out", DATATAKE)


def vrt(path, source):
    rasterio.shutil.copy(source, path, driver="VRT")
    return path


def scribble(file):
    """Other contents with the same size and time, as `cp -p` can leave them."""
    before = file.stat()
    file.write_bytes(file.read_bytes()[:-1] + b"?")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.fixture
def maps(tmp_path):
    for folder in ("far", "folder/below"):
        (tmp_path / folder).mkdir(parents=True)
    write_dem(tmp_path / "far/envi.bil", driver="ENVI")
    write_dem(tmp_path / "far/plain.tif")
    (tmp_path / "far/plain.tif.aux.xml").write_text("<PAMDataset></PAMDataset>\n")
    for name in ("LC09_MTL.txt", "LC09_B4.TIF"):
        (tmp_path / "far" / name).write_text(name)
    with zipfile.ZipFile(tmp_path / "far/tiles.zip", "w") as archive:
        archive.write(tmp_path / "far/plain.tif", "plain.tif")
    vrt(tmp_path / "zipped.vrt", f"/vsizip/{tmp_path}/far/tiles.zip/plain.tif")
    inner = vrt(tmp_path / "folder/below/inner.vrt", tmp_path / "far/envi.bil")
    text = inner.read_text()
    source = text.partition("</SourceFilename>")[0].rpartition(">")[2]
    (tmp_path / "outer.vrt").write_text(text.replace(source, str(inner)))
    return tmp_path


@pytest.mark.parametrize(
    ("dataset", "part"),
    [
        ("far/envi.bil", "far/envi.hdr"),
        ("far/envi.hdr", "far/envi.bil"),
        ("far/plain.tif", "far/plain.tif.aux.xml"),
        ("outer.vrt", "far/envi.bil"),
        ("outer.vrt", "far/envi.hdr"),
        ("zipped.vrt", "far/tiles.zip"),
        ("far/tiles.zip", "far/tiles.zip"),
        ("far/LC09_MTL.txt", "far/LC09_B4.TIF"),
        ("folder", "far/envi.bil"),
        ("far", "far/tiles.zip"),
    ],
)
def test_every_file_of_a_dataset_counts(maps, dataset, part):
    def marks():
        return stamp(files_of([maps / dataset])), checksum(maps / dataset)

    before = marks()
    (maps / "far/.DS_Store").touch()
    assert marks() == before
    scribble(maps / part)
    assert all(now != then for now, then in zip(marks(), before))


def test_a_changed_source_of_a_vrt_is_not_already_done(process, tmp_path, capsys):
    source = product(tmp_path / "in", "L1C")
    dem = [f"dem.files={vrt(tmp_path / 'dem.vrt', write_dem(tmp_path / 'dem.tif'))}"]
    assert process(source, also=dem)
    write_dem(tmp_path / "dem.tif", 900)
    assert not process(source, also=dem)
    assert "other inputs" in capsys.readouterr().err


def test_dvc_is_told_of_every_file_of_a_scene(maps, monkeypatch):
    monkeypatch.chdir(maps)
    (xml,) = product(maps / "data/tile", "L1C").glob("*METADATA.XML")
    shutil.move(maps / "outer.vrt", maps / "data")
    Path("params.yaml").write_text(f"scenes:\n  a: {{input: '{xml}', dem: data/outer.vrt}}\n")
    listings = set()
    for part in (None, maps / "far/envi.bil", next(xml.parent.glob("*SPECTRAL_IMAGE.TIF"))):
        part and scribble(part)
        assert {path.name for path in stages.list_inputs("a")} >= {"inner.vrt", "envi.bil", "envi.hdr"}
        listings.add(Path("results/a/inputs/l2a.json").read_text())
    assert len(listings) == 3


def test_lost_outputs_are_made_again_and_force_redoes_anything(command, tmp_path):
    arguments = ("process", product(tmp_path / "in"), "--out", "out")

    def redone(*more):
        done = command(*arguments, *more)
        assert done.returncode == 0 and "older" not in done.stdout, done.stderr
        return [level for level in ("L1C", "L2A") if f"{level}: already done" not in done.stdout]

    assert redone() == ["L1C", "L2A"]
    good = contents(FOLDER / "l1c")
    (FOLDER / "l1c/001/second").unlink()
    assert redone() == ["L1C"] and contents(FOLDER / "l1c") == good
    (FOLDER / "reports/l1c.html").unlink()
    (FOLDER / "reports/l2a.json").write_text("")
    assert redone() == ["L1C", "L2A"]
    (FOLDER / "reports/l2a.log").unlink()
    assert redone() == []

    (FOLDER / "l2a/001/second").write_text("somebody's own work")
    assert "was changed after it was made" in command(*arguments).stderr
    (FOLDER / ".enmap-nb/l1c.json").write_text("[]")
    assert redone("--force") == ["L1C", "L2A"]


@pytest.mark.parametrize(
    ("aot", "words"), [(0.96, "dem.tif changed while"), (0.97, "dem.tif vanished while")]
)
def test_an_input_that_changes_during_a_run_is_named_and_nothing_published(process, capsys, aot, words):
    write_dem("dem.tif")
    assert not process(product(Path("in"), "L1C"), aot=aot, also=["dem.files=dem.tif"])
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and not (FOLDER / "l2a").exists()
    assert words in (FOLDER / "reports/l2a.html").read_text()
