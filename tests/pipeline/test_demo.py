"""The README's `make run` in a fresh copy of the repository, and its reports in a browser."""

import json
import shutil

import pytest
from selenium.webdriver.support.ui import WebDriverWait

from enmap_nb import open_product
from enmap_nb.pipeline.scenes import open_results
from testbed import ROOT
from tests.browser import chromium, requests
from tests.pipeline.helpers import call

DRAWN = """
const plots = document.querySelectorAll(".plot").length;
return Bokeh.documents.length == plots && Bokeh.documents.every(document => document.is_idle) && plots;
"""


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    clone = tmp_path_factory.mktemp("clone")
    for name in call("git", "ls-files", "-z", cwd=ROOT).stdout.strip("\0").split("\0"):
        (clone / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, clone / name)
    call("git", "init", cwd=clone)
    (clone / ".venv").symlink_to(ROOT / ".venv")
    last_line = call(
        "make", "--no-print-directory", "--old-file=.venv/ready", "run", cwd=clone
    ).stdout.splitlines()[-1]
    assert (clone / last_line.split()[1].rstrip(";")).exists()
    yield clone / "results/demo"
    shutil.rmtree(clone)


def test_the_demo_ends_in_reflectance_on_a_map(demo):
    for tile in ("001", "002"):
        product = open_product(demo / "l2a" / tile)
        assert product.rio.crs.is_projected and product.sizes["band"] == 224
        assert (
            0.2
            < product["reflectance"].swap_dims(band="wavelength").sel(wavelength=860, method="nearest").mean()
            < 0.5
        )
    assert json.loads((demo / "reports/l2a.json").read_text())["quality"] == "nominal"


def test_the_explorer_opens_on_the_last_level(demo):
    names = list(open_results(None, [str(demo / "l0"), str(demo / "l2a")]))
    assert names[:2] == ["L2A tile 1", "L0 tile 1"] and names[-1] == "L0 dark frames"


def test_every_report_draws_its_plots_without_error_or_network(demo):
    reports = sorted(path.with_suffix(".html") for path in (demo / "reports").glob("*.ipynb"))
    assert len(reports) >= 5
    with chromium() as page:
        for report in reports:
            assert report.name in (demo / "reports/index.html").read_text()
            assert report.stat().st_size < 15e6 and "output_stderr" not in report.read_text()
            page.get(report.as_uri())
            assert WebDriverWait(page, 120).until(lambda page: page.execute_script(DRAWN)) >= 3
            assert page.get_log("browser") == []
            assert requests(page) == [report.as_uri()]
