import json
import shutil
import subprocess
import time

import nbformat
import numpy as np
import pandas as pd
from selenium.webdriver import ActionChains
from selenium.webdriver.support.ui import WebDriverWait

from enmap_nb.plots.explorer import Explorer, detector_view
from testbed import ROOT
from tests.browser import chromium, find
from tests.formats.helpers import make_tile
from tests.pipeline.helpers import ENVIRONMENT, product


def test_clicked_spectra_are_saved_with_their_uncertainty():
    radiance, reflectance = make_tile("L1C"), make_tile("L2A")
    reflectance["reflectance_uncertainty"] = reflectance["reflectance"] * 0.1
    explorer = Explorer({"L2A": reflectance, "L1C": radiance})
    explorer.pick("L2A", 3, 4)
    saved = pd.read_csv(explorer.csv())
    ours, theirs = (rows for _, rows in saved.groupby("pixel", sort=False))
    np.testing.assert_allclose(ours["value"], reflectance["reflectance"][:, 3, 4], rtol=1e-5)
    np.testing.assert_allclose(ours["uncertainty"], ours["value"] * 0.1, rtol=1e-4)
    np.testing.assert_allclose(theirs["value"], radiance["radiance"][:, 3, 4], rtol=1e-5)


def test_the_detector_view_shows_a_stripe():
    tile = make_tile("L1B")
    tile["radiance"][:] = 50
    tile["radiance"][2, :, 6] = 51
    stripes = detector_view(tile)[0].dimension_values("value", flat=False)
    assert np.argwhere(stripes).tolist() == [[2, 6]] and np.isclose(stripes[2, 6], 2, atol=1e-3)


def test_a_click_in_jupyterlab_changes_the_spectrum(tmp_path):
    product(tmp_path / "results/demo/l2a/001", "L2A")
    product(tmp_path / "results/demo/l1b/001", "L1B")
    (tmp_path / "params.yaml").write_text("scenes: {demo: {input: order}}")
    shutil.copy(ROOT / "notebooks/explorer.ipynb", tmp_path)
    nbformat.validate(nbformat.read(tmp_path / "explorer.ipynb", 4))
    homes = {
        f"JUPYTER{part}_DIR": str(tmp_path / part)
        for part in ("_RUNTIME", "_CONFIG", "_DATA", "LAB_WORKSPACES")
    }
    options = (
        "--no-browser --allow-root --ip=127.0.0.1 --port=0 --expose-app-in-browser --LabApp.news_url=None "
        "--LabApp.extension_manager=readonly --LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"
    )
    lab = subprocess.Popen(["jupyter-lab", *options.split()], cwd=tmp_path, env=ENVIRONMENT | homes)
    try:
        while not (started := [f for f in tmp_path.glob("_RUNTIME/jpserver-*.json") if f.stat().st_size]):
            assert lab.poll() is None
            time.sleep(0.2)
        server = json.loads(started[0].read_text())
        with chromium() as page:
            wait = WebDriverWait(page, 180).until
            page.get(f"{server['url']}lab/tree/explorer.ipynb?token={server['token']}")
            kernel = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status"
            wait(lambda page: page.execute_script(f"return {kernel}") == "idle")
            page.execute_script("jupyterapp.commands.execute('notebook:run-all-cells')")
            image = wait(lambda page: find(page, ".bk-events"))[0]
            page.execute_script("arguments[0].scrollIntoView({block: 'center'})", image)

            def spectra_after_click(offset):
                ActionChains(page).move_to_element_with_offset(image, offset, offset).click().perform()
                time.sleep(1)
                return page.execute_script(
                    "return Bokeh.documents.flatMap(d => [...d.all_models])"
                    ".filter(m => m.glyph?.type == 'Line').map(m => [...m.data_source.data.y].join())"
                )

            first = wait(lambda _: spectra_after_click(0))
            assert wait(lambda _: set(spectra_after_click(90)) - set(first))
            frames = (
                "return [...Bokeh.index.all_views()].filter(v => v.frame && v.model.renderers?.some?.(r => "
                "r.glyph?.type == 'Line')).map(v => v.frame.bbox.width)"
            )
            wait(lambda page: min(page.execute_script(frames), default=0) > 400)
            page.save_screenshot(tmp_path / "explorer.png")
    finally:
        lab.terminate()
        lab.wait()
