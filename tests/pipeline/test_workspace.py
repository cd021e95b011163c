"""A DVC workspace whose notebooks the user has replaced by stand-ins."""

import json
import os
import re
import shutil
import sys

import pytest
import yaml

from enmap_nb.errors import ProductError
from enmap_nb.pipeline import Job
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
    told = cli("init", "work", product(top / "work/orders/one"), cwd=top).stdout
    assert "Kept work/notebooks/04_l2a.ipynb" in told
    assert len(repro(top / "work")) == 5
    call("git", "add", "--all", cwd=top / "work")
    call("git", "commit", "--message", "First results", cwd=top / "work")
    return top / "work"


@pytest.fixture
def work(processed, tmp_path):
    return shutil.copytree(processed, tmp_path / "work")


def test_an_l2a_parameter_reruns_l2a_alone_and_a_failure_keeps_the_product(work):
    edit(work, lambda parameters: parameters["l2a"].update(aot550=0.3))
    assert repro(work) == {"l2a@DT0000000042"}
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
    assert "l2a@" + ODD in call("dvc", "repro", cwd=work).stdout.rpartition("Running stage")[2]


def test_a_second_clone_pulls_the_results_and_runs_an_experiment(work, tmp_path):
    call("dvc", "remote", "add", "--default", "store", tmp_path / "store", cwd=work)
    call("dvc", "add", "orders", cwd=work)
    call("dvc", "push", cwd=work)
    call("git", "add", "orders.dvc", cwd=work)
    call("git", "commit", "--all", "--message", "Add a remote", cwd=work)
    call("git", "clone", work, clone := tmp_path / "clone")
    call("dvc", "pull", cwd=clone)
    assert contents(clone / "results/DT0000000042/l2a") == contents(work / "results/DT0000000042/l2a")

    call("dvc", "exp", "run", "-S", "l2a.aot550=0.4", cwd=clone)
    assert json.loads((clone / "results/DT0000000042/reports/l2a.json").read_text())["aot550"] == 0.4
