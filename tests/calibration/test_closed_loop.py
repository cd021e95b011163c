"""The instrument degrades, L1B goes wrong, and calibration and `dvc repro` put it right."""

import re

import nbformat
import numpy as np
import pytest
import yaml

from enmap_nb import formats
from enmap_nb.formats.instrument.calibration import write_tables
from enmap_nb.instrument.tables import nominal
from enmap_nb.simulate.detector import true_instrument
from testbed.scenes import datatakes
from testbed.scores import in_orbit
from tests.pipeline.helpers import call, cli, contents

ONE_CALL = """
from enmap_nb.l1b.stages import calibrate_radiance
from enmap_nb.pipeline import Job
job = Job("l1b", scene=scene, source=source, out=out, settings=settings)
job.write(calibrate_radiance(job.open(), **dict(job.parameters.l1b)))
job.finish({})
"""


def reprocess(work):
    """The scenes whose L1B is made."""
    return set(re.findall(r"Running stage 'l1b@(.*)':", call("dvc", "repro", "l1b", cwd=work).stdout))


def without_pictures(path):
    """The L1B notebook as one call of its function; other tests hold the two equal."""
    notebook = nbformat.read(path, 4)
    (parameters,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    notebook.cells = [parameters, nbformat.v4.new_code_cell(ONE_CALL)]
    nbformat.write(notebook, path)


@pytest.mark.slow
def test_new_tables_mend_the_later_datatake_and_leave_the_earlier(tmp_path):
    tables, work = nominal(32), tmp_path / "work"
    aged = in_orbit.aged(tables)
    flights = {1: (true_instrument(tables, 3), datatakes.START), 2: (aged, in_orbit.DAY + 40 * 86400 + 39600)}
    for number, (instrument, start) in flights.items():
        raw = in_orbit.record_meadow(tmp_path / f"raw{number}", instrument, start=start, datatake=number)
        formats.write_product(datatakes.to_l0(raw)[0], work / "orders" / str(number))
    cli("init", work, work / "orders/1", work / "orders/2")
    without_pictures(work / "notebooks" / "02_l1b.ipynb")
    write_tables(tables, work / "data/calibration/launch.nc")
    parameters = yaml.safe_load((work / "params.yaml").read_text())
    parameters["l1b"]["calibration"] = "data/calibration"
    (work / "params.yaml").write_text(yaml.safe_dump(parameters))
    earlier, later = (work / "results" / f"DT000000000{number}" for number in flights)

    assert reprocess(work) == {earlier.name, later.name}
    assert in_orbit.band_error(formats.open_product(earlier / "l1b")) < 0.5
    wrong = in_orbit.meadow_error(formats.open_product(later / "l1b"))
    assert np.median(wrong) > 3.5 and (wrong > 20).sum() > 25
    untouched = contents(earlier)

    for source, tile in in_orbit.record(tmp_path / "campaign", aged).items():
        formats.write_product(tile, work / "onboard" / source)
    accept = ["--set", "calibration.tables=data/calibration", "--set", "calibration.accept=true"]
    cli("run", "in_orbit", "onboard", "--out", tmp_path / "report", *accept, cwd=work)

    assert reprocess(work) == {later.name}
    assert contents(earlier) == untouched
    mended = formats.open_product(later / "l1b")
    assert in_orbit.band_error(mended) < 0.5 and np.percentile(in_orbit.meadow_error(mended), 99) < 0.5
    assert np.abs(mended["pixel_wavelength"].values - aged["pixel_wavelength"].values).max() < 0.1
    assert np.array_equal(mended["pixel_mask"].values.all(axis=1), aged["defects"].values > 0)
