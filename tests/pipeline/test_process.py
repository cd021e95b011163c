"""`enmap-nb process` around stand-in notebooks: what runs, what is kept, and what the user is told."""

import shutil
import signal
import subprocess
import sys

import nbformat
import pytest

from enmap_nb.errors import OutputError
from enmap_nb.formats import write_product
from enmap_nb.pipeline import batch, publish
from tests.formats.helpers import make_tile
from tests.pipeline.helpers import DATATAKE, cli, contents, hanging, one_line, product, write_dem


def test_a_rerun_skips_and_replaces_only_when_asked(process, tmp_path, capsys):
    source, folder = product(tmp_path / "it's {a} scène"), tmp_path / "out" / DATATAKE
    assert process(source)
    assert {"l1c.html", "l2a.html", "l2a.ipynb", "l2a.json", "l2a.log", "index.html"} <= set(
        contents(folder / "reports")
    )
    first = contents(folder)
    capsys.readouterr()

    assert process(source)
    assert capsys.readouterr().out.count("already done") == 2
    assert not process(source, aot=0.2)
    assert "--overwrite" in capsys.readouterr().err
    assert contents(folder) == first

    assert process(source, aot=0.2, overwrite=True)
    assert "L1C: already done" in capsys.readouterr().out
    assert b"0.2" in contents(folder)["l2a/001/second"]


def test_a_failure_leaves_a_partial_report_and_the_earlier_product(process, tmp_path, capsys):
    source, folder = product(tmp_path / "in", "L1C"), tmp_path / "out" / DATATAKE
    assert not process(source, aot=0.91)
    (line,) = capsys.readouterr().err.splitlines()
    assert "ValueError: <b>out of luck</b>" in line and "l2a.html" in line
    page = (folder / "reports/l2a.html").read_text()
    assert "got this far" in page and "partial" in page and "<b>out of" not in page
    assert not (folder / "l2a").exists()

    assert process(source)
    good = contents(folder)
    assert not process(source, aot=0.91, overwrite=True)
    assert (folder / "reports/l2a.failed.html").exists()
    assert all(contents(folder)[name] == good[name] for name in good if name != "reports/index.html")


def test_a_dead_kernel_is_named_and_leaves_a_partial_report(process, tmp_path, capsys):
    assert not process(product(tmp_path / "in", "L1C"), aot=0.93)
    (line,) = capsys.readouterr().err.splitlines()
    assert "kernel died" in line and "memory" in line
    assert "got this far\n" in (tmp_path / "out" / DATATAKE / "reports/l2a.log").read_text()


def test_a_later_order_adds_its_tiles(process, tmp_path):
    folder = tmp_path / "out" / DATATAKE
    first = product(tmp_path / "a", "L1C", 1)
    assert process(first, first, product(tmp_path / "b", "L1B", 3))
    assert process(product(tmp_path / "c", "L1C", 2))
    assert sorted(path.name for path in (folder / "l2a").iterdir()) == ["001", "002", "003"]
    assert [path.name for path in (folder / "l1c").iterdir()] == ["003"]
    assert "l2a.tiles-001-003.html" in (folder / "reports/index.html").read_text()


def test_two_images_with_one_name_are_refused_but_a_copy_is_not(process, tmp_path, capsys):
    first = product(tmp_path / "a", "L1C")
    write_product(make_tile("L1C").isel(x=slice(5)), tmp_path / "crop")
    assert not process(first, tmp_path / "crop")
    assert "differ, but both are tile 1" in capsys.readouterr().err
    assert process(first, shutil.make_archive(tmp_path / "copy", "zip", first))


def test_an_input_is_never_replaced(process, tmp_path, capsys):
    source = product(tmp_path / "out" / DATATAKE / "l2a/001", "L1C")
    before = contents(source)
    assert not process(source, overwrite=True)
    assert "holds an input" in capsys.readouterr().err and contents(source) == before


def test_a_night_scene_is_refused_before_any_level_runs(process, tmp_path, capsys):
    tile = make_tile("L1B")
    write_product(tile.assign(corner_sun_zenith=tile["corner_sun_zenith"] + 80), tmp_path / "night")
    assert not process(tmp_path / "night")
    assert "daytime" in capsys.readouterr().err and not list(tmp_path.glob("out/*/l1c"))


def test_a_bad_scene_does_not_stop_a_batch(process, tmp_path, capsys):
    finished = product(tmp_path / "a", "L2A", datatake="DT0000000001")
    assert not process(tmp_path / "missing", finished, product(tmp_path / "b", "L1C"))
    printed = capsys.readouterr()
    outcomes = [line.split()[0] for line in printed.out.partition("Summary\n")[2].splitlines()]
    assert outcomes == ["failed", "failed", "done"] and len(printed.err.splitlines()) == 2


def test_an_unforeseen_error_does_not_stop_a_batch(process, tmp_path, capsys, monkeypatch):
    choose = batch.one_per_tile
    monkeypatch.setattr(
        batch, "one_per_tile", lambda own: choose(own) if own[0].datatake == DATATAKE else 1 / 0
    )
    assert not process(
        product(tmp_path / "a", "L1C", datatake="DT0000000001"), product(tmp_path / "b", "L1C")
    )
    printed = capsys.readouterr()
    assert printed.out.partition("Summary\n")[2].split() == ["failed", "DT0000000001", "done", DATATAKE]
    assert printed.err.startswith("error: DT0000000001: Unexpected ZeroDivisionError")


def test_a_damaged_listing_is_named(process, tmp_path, capsys):
    (listing,) = product(tmp_path / "a", "L1C").glob("*DATASET.JSON")
    listing.write_text(listing.read_text().replace('"attrs"', '"attrz"', 1))
    assert not process(listing.parent)
    assert "DATASET.JSON is cut off or damaged" in capsys.readouterr().err


def test_a_file_in_the_way_does_not_stop_a_batch(process, tmp_path, capsys):
    (tmp_path / "out/DT0000000001").mkdir(parents=True)
    (tmp_path / "out/DT0000000001/l2a").touch()
    blocked = product(tmp_path / "a", "L1C", datatake="DT0000000001")
    assert not process(blocked, product(tmp_path / "b", "L1C"), product(tmp_path / "c", "L2A", 2))
    printed = capsys.readouterr().out
    assert "2 of 2" in printed and "it is L2A already" in printed
    assert printed.partition("Summary\n")[2].split() == ["failed", "DT0000000001", "done", DATATAKE]


def test_a_level_that_is_left_behind_is_marked(process, tmp_path, capsys):
    source, index = product(tmp_path / "in"), tmp_path / "out" / DATATAKE / "reports/index.html"
    write_dem(tmp_path / "dem.tif")
    for dem in ("dem.tif", tmp_path / "dem.tif"):
        assert process(source, also=[f"dem.files={dem}"])
    assert "older" not in index.read_text() + capsys.readouterr().out
    assert process(source, to="l1c", also=["l1c.pixel_size=60"], overwrite=True)
    assert "older than the l1c" in index.read_text() and "older than L1C" in capsys.readouterr().out


def test_levels_share_a_kernel_but_no_variables_and_it_ends_in_order(process, tmp_path):
    probe = (
        "import atexit, os, pathlib; assert 'LEVEL' not in dir(); "
        "atexit.register(pathlib.Path(f'ended-{os.getpid()}').touch)"
    )
    for path in (tmp_path / "notebooks").iterdir():
        notebook = nbformat.read(path, 4)
        notebook.cells.insert(2, nbformat.v4.new_code_cell(probe))
        nbformat.write(notebook, path)
    assert process(product(tmp_path / "in", "L1B"))
    assert (tmp_path / "out" / DATATAKE / "l2a").exists()
    assert len(list(tmp_path.glob("ended-*"))) == 1


def test_a_killed_run_harms_nothing(process, tmp_path):
    source, folder = product(tmp_path / "in", "L1C"), tmp_path / "out" / DATATAKE
    assert process(source)
    good = contents(folder / "l2a")
    with hanging(source), pytest.raises(OutputError, match="another run"), publish.claimed(folder):
        pass
    assert contents(folder / "l2a") == good

    assert process(source, aot=0.92, overwrite=True)
    assert b"0.92" in contents(folder)["l2a/001/second"]
    assert not list(folder.glob(".enmap-nb/partial-*"))


@pytest.mark.parametrize("renames", range(1, 7))
def test_a_run_killed_while_publishing_is_completed_by_the_next(tmp_path, renames):
    script = f"""
import os, sys
from pathlib import Path
from enmap_nb.pipeline import publish
def publish_tiles(text, kill_after):
    with publish.claimed(Path("out")), publish.staged(Path("out"), "l2a") as partial:
        for name in ("l2a/001/cube", "l2a/002/cube", "reports/l2a.json"):
            (partial / name).parent.mkdir(parents=True)
            (partial / name).write_text(text)
        left = iter(range(kill_after, -100, -1))
        sys.addaudithook(lambda event, _: event != "os.rename" or next(left) or os.kill(os.getpid(), 9))
publish_tiles("old", -1)
publish_tiles("new", {renames - 1})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    with publish.claimed(tmp_path / "out"):
        stored = [text for name, text in contents(tmp_path / "out").items() if not name.startswith(".")]
    assert stored == [b"old" if renames == 1 else b"new"] * 3


@pytest.mark.parametrize(
    ("level", "arguments", "words"),
    [
        ("L2A", [], "is L2A already"),
        ("L1C", ["--to", "l1b"], "is L1C already"),
        ("L1B", ["--dem", "nowhere.tif"], "nowhere.tif does not exist"),
        ("L1B", ["--dem", "~nobody9/a.tif"], "~nobody9/a.tif does not exist"),
        ("L1B", ["--set", "l2a.aot=1"], "Did you mean 'l2a.aot550'"),
        ("L1B", ["--out", "in/plain/below"], "cannot be written"),
        ("L1B", ["--dem", "h\udcf6he.tif"], r"h\xf6he.tif has a name that is not UTF-8"),
        ("L1B", ["--out", "Ausg\udce4be"], "not UTF-8"),
    ],
)
def test_a_mistake_is_one_line(command, tmp_path, level, arguments, words):
    (product(tmp_path / "in", level) / "plain").touch()
    assert words in one_line(command("process", "in", "--out", "out", *arguments))
    assert not (tmp_path / "out").exists()


def test_the_installed_command_ends_a_mistake_with_one_line(tmp_path):
    assert "does not exist" in one_line(cli("process", "nowhere", "--out", "out", cwd=tmp_path, check=False))
