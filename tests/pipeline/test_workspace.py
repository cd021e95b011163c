"""A DVC workspace whose notebooks the user has replaced by stand-ins."""

import json
import os
import re
import shutil
import sys

import pytest
import yaml

from enmap_nb import __version__
from enmap_nb.errors import ProductError
from enmap_nb.formats import open_product
from enmap_nb.pipeline import Job, sharing, workspace
from enmap_nb.pipeline.inputs import find_all
from enmap_nb.pipeline.scenes import open_results
from tests.pipeline.helpers import (
    BARE_LAUNCHER,
    ENVIRONMENT,
    call,
    cli,
    contents,
    product,
    stand_in_notebooks,
    write_dem,
)

ODD = "a b'c\"$(touch x);<i>"


def repro(folder):
    """The stages that ran."""
    return set(re.findall(r"Running stage '(.*)':", call("dvc", "repro", cwd=folder).stdout))


def edit(folder, change):
    parameters = yaml.safe_load((folder / "params.yaml").read_text())
    change(parameters)
    (folder / "params.yaml").write_text(yaml.safe_dump(parameters))


@pytest.fixture(scope="module", autouse=True)
def bare_kernels(tmp_path_factory):
    """DVC finds an `enmap-nb` whose kernels load no libraries."""
    script = tmp_path_factory.mktemp("bin") / "enmap-nb"
    script.write_text(
        f"#!{sys.executable}\nfrom enmap_nb import cli\nfrom enmap_nb.pipeline import kernel\n"
        f"kernel.LAUNCHER = {BARE_LAUNCHER!r}\ncli.main()\n"
    )
    script.chmod(0o755)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(ENVIRONMENT, "PATH", f"{script.parent}{os.pathsep}{ENVIRONMENT['PATH']}")
        yield


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    top = tmp_path_factory.mktemp("workspace")
    stand_in_notebooks(top / "work/notebooks")
    told = cli("init", "work", product(top / "one"), cwd=top).stdout
    shutil.rmtree(top / "one")
    assert "Kept work/notebooks/04_l2a.ipynb" in told
    assert len(repro(top / "work")) == 6
    call("git", "add", "--all", cwd=top / "work")
    call("git", "commit", "--message", "First results", cwd=top / "work")
    return top / "work"


@pytest.fixture
def work(processed, tmp_path):
    return shutil.copytree(processed, tmp_path / "work")


def test_an_l2a_parameter_reruns_l2a_alone_and_a_failure_keeps_the_product(work):
    edit(work, lambda parameters: parameters["l2a"].update(aot550=0.3))
    assert repro(work) == {"l2a@DT0000000042", "study_area"}
    assert '"new": 0.3' in call("dvc", "metrics", "diff", "--json", cwd=work).stdout
    assert "0.125" in call("dvc", "plots", "show", "--json", cwd=work).stdout
    good = contents(work / "results/DT0000000042/l2a")

    edit(work, lambda parameters: parameters["l2a"].update(aot550=0.91))
    assert "out of luck" in call("dvc", "repro", cwd=work, check=False).stderr
    assert contents(work / "results/DT0000000042/l2a") == good


def test_notebooks_take_the_first_scene_by_default(work, monkeypatch):
    monkeypatch.chdir(work / "notebooks")
    assert [tile.attrs["level"] for tile in Job("l1c").open()] == ["L1B"]
    shutil.rmtree(work / "results")
    for opening in (lambda: Job("l2a"), lambda: open_results(None, None)):
        with pytest.raises(ProductError, match=r"dvc repro l..@DT0000000042"):
            opening()


def test_one_entry_adds_a_scene_of_any_level_and_name(work):
    product(work / "orders/two", "L1C")
    write_dem(work / "data/dem.bil", driver="ENVI")
    entry = {"input": "orders/two", "dem": "data/dem.bil", "l2a": {"aot550": 0.2}}
    edit(work, lambda parameters: parameters["scenes"].update({ODD: entry}))
    assert not any(stage.startswith("l") and stage.endswith("42") for stage in repro(work))
    assert json.loads((work / "results" / ODD / "l2a/001/second").read_text()) == {"aot550": 0.2}
    assert "<i>" not in (work / "results" / ODD / "reports/l2a.html").read_text()
    assert not (work / "x").exists()

    header = work / "data/dem.hdr"
    header.write_text(header.read_text().replace("10.5", "10.4"))
    assert "l2a@" + ODD in repro(work)


def test_a_second_clone_pulls_the_results_and_runs_an_experiment(work, tmp_path):
    call("dvc", "remote", "add", "--default", "store", tmp_path / "store", cwd=work)
    call("dvc", "push", cwd=work)
    call("git", "commit", "--all", "--message", "Add a remote", cwd=work)
    call("git", "clone", work, clone := tmp_path / "elsewhere/clone")
    call("dvc", "pull", cwd=clone)
    assert json.loads(call("dvc", "status", "--json", cwd=clone).stdout) == {}
    assert contents(clone / "results/DT0000000042/l2a") == contents(work / "results/DT0000000042/l2a")

    call("dvc", "exp", "run", "-S", "l2a.aot550=0.4", cwd=clone)
    assert json.loads((clone / "results/DT0000000042/reports/l2a.json").read_text())["aot550"] == 0.4


def test_init_pins_the_release_and_adds_the_demos_stages_only_on_request(work):
    assert f"enmap-nb=={__version__}" in (work / "requirements.txt").read_text().splitlines()
    stages = yaml.safe_load((work / "dvc.yaml").read_text())["stages"]
    assert "requirements.txt" in stages["l2a"]["do"]["deps"]
    assert not {"simulate", "truth"} & stages.keys()
    assert sharing.version_problem(work) is None
    (work / "requirements.txt").write_text("enmap-nb==0.0.1\n")
    assert any("pins 0.0.1" in line for line in workspace.create(work, []))
    assert not (work / "pipelines").exists()
    (work / "dvc.yaml").unlink()
    list(workspace.create(work, [], demo=True))
    assert {"simulate", "truth"} <= yaml.safe_load((work / "dvc.yaml").read_text())["stages"].keys()
    assert (work / "pipelines/calibration/dvc.yaml").exists()


def test_init_copies_all_files_of_an_input_once_or_says_how(work, tmp_path):
    (metadata,) = product(tmp_path / "new", datatake="DT0000000043").glob("*METADATA.XML")
    told = "\n".join(workspace.create(work, [metadata], copy=False))
    assert "stays outside" in told and "dvc add orders" in told
    copies = [sharing.bring_inside(metadata, find_all([metadata]), work) for _ in range(2)]
    assert copies[0] == copies[1] and copies[0].is_relative_to(work / "orders")
    assert open_product(copies[0]).equals(open_product(metadata))
