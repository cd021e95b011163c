"""Read-only and full disks, crashes, Ctrl-C, odd names, and inputs that must be refused at once."""

import errno
import json
import os
import shutil
import signal
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from enmap_nb import open_product, plots
from enmap_nb.formats import archives, find_products, scratch
from enmap_nb.pipeline import Job, chain, kernel, report
from enmap_nb.pipeline.inputs import route_of
from enmap_nb.pipeline.parameters import from_command_line
from enmap_nb.plots import charts, display
from testbed import ROOT
from tests.formats.helpers import make_tile, refused, write_envi
from tests.pipeline.helpers import DATATAKE, call, hanging, one_line, product

FOLDER = Path("out", DATATAKE)
COMPILED = "from numba import njit\n\n@njit(cache=True)\ndef twice(x):\n    return 2 * x\n"


def test_compiled_code_runs_without_a_writable_installation_or_home_and_after_a_crash(tmp_path):
    # Root may write anywhere, so files stand where the folders would have to be made.
    package = tmp_path / "enmap_nb"
    shutil.copytree(ROOT / "enmap_nb", package, ignore=shutil.ignore_patterns("__pycache__", "data"))
    (package / "probe.py").write_text(COMPILED)
    for blocked in (package / "__pycache__", tmp_path / "home"):
        blocked.touch()
    unset = dict.fromkeys(("NUMBA_CACHE_DIR", "ENMAP_NB_CACHE", "XDG_CACHE_HOME"), "")
    places = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), **unset}
    script = "import numba; from enmap_nb.probe import twice; print(twice(21))"
    for _ in range(2):
        assert call(sys.executable, "-c", script, cwd=tmp_path, env=places).stdout == "42\n"
        entries = list(tmp_path.glob("enmap-nb-numba-*/*/probe.*"))
        assert len(entries) == 2
        for entry in entries:
            entry.write_bytes(b"")


def test_ctrl_c_ends_the_run_with_one_line(process):
    with hanging(product(Path("in"), "L1C")) as run:
        run.send_signal(signal.SIGINT)
        (line,) = run.stderr.read().splitlines()
        assert line.startswith("Interrupted") and run.wait() == 130
    assert not list(FOLDER.glob(".enmap-nb/partial-*")) and not (FOLDER / "l2a").exists()


def test_a_crash_of_the_kernel_is_not_blamed_on_memory(process, capsys):
    assert not process(product(Path("in"), "L1C"), aot=0.94)
    (line,) = capsys.readouterr().err.splitlines()
    assert "SIGSEGV" in line and "memory" not in line


def test_a_kernel_that_cannot_start_is_quoted(process, capsys, monkeypatch):
    monkeypatch.setattr(kernel, "LAUNCHER", "import a_library_that_is_gone")
    assert not process(product(Path("in"), "L1C"))
    assert "No module named 'a_library_that_is_gone'" in capsys.readouterr().err


@pytest.mark.parametrize("where", ["in the notebook", "in the report"])
def test_a_full_disk_is_named(process, capsys, monkeypatch, where):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if where == "in the report":
        monkeypatch.setattr(report, "to_html", full)
    assert not process(product(Path("in"), "L1C"), aot=0.95 if where == "in the notebook" else 0.1)
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{FOLDER} cannot be written: No space left" in line and "Free some space" in line


@pytest.mark.parametrize("name", ["l1c.grid", "l1c.reference", "dem.files", "l2a.radiance_gains"])
def test_a_wrong_file_is_refused_before_any_notebook_starts(process, capsys, monkeypatch, name):
    Path("plots.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": []}))
    monkeypatch.setattr(chain, "run_notebook", None)
    assert not process(product(Path("in")), also=[f"{name}=plots.geojson"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "plots.geojson" in line and "Unexpected" not in line


def test_a_latin_1_name_opens_in_python_and_is_named_by_the_command(command, tmp_path):
    folder = product(tmp_path / "orders/plain", "L1C").rename(tmp_path / "orders/M\udcfcnchen")
    assert np.isfinite(open_product(folder)["radiance"].values).any()
    for source in (folder, "orders"):
        line = one_line(command("process", source, "--out", "out"))
        assert r"M\xfcnchen" in line and "not UTF-8" in line


def test_a_scene_with_an_at_sign_is_read_whole_and_its_trouble_with_dvc_named(command):
    product(Path("in"))
    Path("params.yaml").write_text("scenes:\n  plot@noon: {input: in}\n")
    done = command("stage", "inputs", "plot@noon")
    assert Path("results/plot@noon/inputs").is_dir() and "Rename 'plot@noon'" in done.stderr
    with refused("Rename 'plot@noon'"):
        Job("l2a")


def test_braces_in_a_title_stay_text():
    chart = charts.curves({"plot {A}": ([0, 1], [0, 1])}, "x", "y", "plot {A}")
    for view in (chart, plots.image(make_tile()["radiance"][0], "plot {A}")):
        assert '"text":"plot {A}' in display.to_html(view)


def test_an_order_is_unpacked_under_short_names(tmp_path):
    inner = shutil.make_archive(tmp_path / "inner", "zip", product(tmp_path / "tile"))
    deep = "dims_op_oc_oc-en_701293165_1/ENMAP.HSI.L1B/" + "ENMAP-HSI-L1BDT0000326721_01-" * 4
    with tarfile.open(tmp_path / "order.tar.gz", "w:gz") as order:
        order.add(inner, f"{deep}/{'ENMAP01-____L1B' * 15}.ZIP")
    (found,) = find_products(tmp_path / "order.tar.gz")
    assert np.isfinite(found.open()["radiance"].values).any()
    top = scratch.cached("any", lambda folder: None).parent.parent
    for file in (*found.files, archives.Member(found.path, found.files[0].inside[:1])):
        assert len(str(file.local().relative_to(top))) < 180  # which leaves Windows 80 for the folder


@pytest.mark.parametrize(
    ("to", "assignments", "levels"),
    [("l2a", [], ["l2a"]), ("l1c", [], ["l1c"]), ("l2a", ["l1c.crs=utm"], ["l1c", "l2a"])],
)
def test_a_cube_with_a_loc_file_is_put_on_a_map_when_asked(tmp_path, to, assignments, levels):
    bands = {"wavelength": "{" + ",".join(map(str, range(400, 1000, 20))) + "}"}
    write_envi(tmp_path / "line_rdn", np.full((30, 4, 5), 5, "f4"), **bands)
    given = [*assignments, "envi.time=2017-11-08T18:42"]
    parameters = from_command_line(None, given, {})
    one_place = from_command_line(None, [*given, "envi.latitude=34.1", "envi.longitude=-118.1"], {})
    if "l1c" in levels:
        with refused("loc file"):
            route_of(*find_products(tmp_path), to, one_place)
    row, column = np.mgrid[:4, :5] * 1e-4
    write_envi(tmp_path / "line_loc", np.stack([column - 118.1, 34.1 - row, row + 200]))
    assert route_of(*find_products(tmp_path), to, parameters) == levels
    assert Job(levels[0], source=tmp_path, settings=parameters.changed()).products()


def test_a_declared_quantity_decides_the_level(tmp_path):
    write_envi(tmp_path / "line_refl", np.full((2, 4, 5), 5, "f4"), wavelength="{500, 800}")
    assert Job("l2a", source=tmp_path, settings="envi.quantity=radiance").products()[0].level == "l1c"
