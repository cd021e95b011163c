"""The two promises to users of release 0.1.0: its notebooks run unchanged, and what it stored opens."""

import inspect
import json
import pkgutil
import shutil
from functools import reduce

import numpy as np
import pytest

from enmap_nb import formats
from enmap_nb.formats.instrument.calibration import write_tables
from enmap_nb.instrument.tables import nominal
from enmap_nb.pipeline import levels
from enmap_nb.pipeline.finished import Record
from enmap_nb.pipeline.parameters import ParameterFile, Parameters
from enmap_nb.simulate.tiles import simulate_l1b
from testbed.scores.validation import pasadena_inputs
from tests.pipeline.helpers import call
from tests.pipeline.live import live_kernel
from tests.released import calls, record
from tests.released.stored import HERE, unpack

CALLS = (HERE / "calls-0.1.0.txt").read_text().splitlines()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpack(tmp_path_factory.mktemp("released"))


def check_use(line):
    name, is_call, arguments = line.removesuffix(")").partition("(")
    if name.startswith(calls.PARAMETERS):
        reduce(getattr, name.removeprefix(calls.PARAMETERS).split(".")[1:], Parameters())
        return
    is_member = inspect.isclass(pkgutil.resolve_name(name.rpartition(".")[0]))
    found = pkgutil.resolve_name(name)
    if is_call and not inspect.isbuiltin(found):
        words = arguments.split(", ")
        signature = inspect.signature(found)
        bind = signature.bind_partial if "..." in words else signature.bind
        bind(*range(words.count("_") + is_member), **{word[:-1]: 0 for word in words if word.endswith("=")})


def test_every_name_that_its_notebooks_use_resolves_and_takes_their_arguments(stored):
    assert calls.uses(stored / "work/notebooks") == CALLS
    broken = []
    for line in CALLS:
        try:
            check_use(line)
        except (AssertionError, AttributeError, ImportError, TypeError) as error:
            broken.append(f"{line}: {error}")
    assert not broken, "\n".join(broken)


def test_all_that_it_stored_opens_with_the_values_that_it_read(stored):
    differing = []
    for path, then in json.loads((stored / "contents.json").read_text()).items():
        now = record.described(record.read(stored, path))
        for part in then:
            differing += [(path, name) for name in then[part] if now[part].get(name) != then[part][name]]
    assert not differing
    assert ParameterFile.read(stored / "work/params.yaml").scene("demo").parameters.simulate.lines == 32
    (datatake,) = (stored / "out").iterdir()
    assert list(Record(datatake, "l2a").runs.values()) == [["001"]]


def test_its_workspace_runs_unchanged(stored, tmp_path):
    work = shutil.copytree(stored / "work", tmp_path / "work")
    call("git", "init", cwd=work)
    assert call("dvc", "repro", "--force", cwd=work).stdout.count("Running stage") == 7
    then, now = (formats.open_product(top / "results/demo/l2a/001") for top in (stored / "work", work))
    assert now["reflectance"].shape == then["reflectance"].shape
    assert np.nanmedian(np.abs(now["reflectance"].values - then["reflectance"].values)) < 0.002


def test_its_notebooks_that_read_products_run_unchanged(stored, data, tmp_path):
    tile = formats.open_product(stored / "work/results/demo/l1c/001")
    for day in (1, 2, 3, 4):
        later = tile.assign_attrs(datatake=f"DT000000000{day}", start_time=f"2024-09-1{day}T17:00:00Z")
        formats.write_product(later, stored / "work/series" / str(day))
    wide = simulate_l1b(64, 96, wavelengths=[460, 550, 660, 860, 950, 1250, 1650], weather=None).tiles[0]
    formats.write_product(wide, stored / "work/wide")
    lon, lat = (float(tile[f"corner_{name}"][-1]) for name in ("longitude", "latitude"))
    cube, sites = map(str, pasadena_inputs(data, tmp_path))
    runs = {
        "field": {"source": cube, "settings": {"field.sites": sites}},
        "explorer": {},
        "stripes": {},
        "registration": {"source": "../wide"},
        "compare": {"source": ["../results/demo/l2a", "../results/demo/l2a"]},
        "trend": {"source": "../series", "settings": {"trend.longitude": lon, "trend.latitude": lat}},
    }
    notebooks = levels.notebooks(stored / "work/notebooks")
    with live_kernel(stored / "work/notebooks") as kernel:
        for name, parameters in runs.items():
            kernel.run(*kernel.open(notebooks[name], **parameters), draw=False)
    written = {file.stem for file in (stored / "work/scratch").glob("*/reports/*.json")}
    assert written == runs.keys() - {"explorer"}


@pytest.mark.slow
@pytest.mark.parametrize("pipeline", ["airborne", "calibration"])
def test_its_other_pipelines_run_unchanged(stored, tmp_path, pipeline):
    work = shutil.copytree(stored / "work", tmp_path / "work")
    (work / "data/calibration/nominal.nc").unlink()  # these simulate the whole swath
    write_tables(nominal(), work / "data/calibration/nominal.nc")
    call("git", "init", cwd=work)
    call("dvc", "repro", f"pipelines/{pipeline}/dvc.yaml", cwd=work)
    made = {file.stem for file in (work / "results" / pipeline / "reports").glob("*.json")}
    assert made == set(levels.notebooks(work / "notebooks" / pipeline)) - {"stripes"}
