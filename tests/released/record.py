"""Writes a release's archive for these tests: its workspace around a tiny simulated scene, and all it stored.

Run it with that release's package first on the path:
    PYTHONPATH=<checkout of the release> python tests/released/record.py tests/released/0.1.0.tar.xz
"""

import hashlib
import itertools
import json
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from enmap_nb import formats

SCENE = {"lines": 32, "columns": 32}
CONTAINERS = ("cog", "bil", "jpeg2000", "netcdf", "zarr")


def read(top, path):
    """What lies at one of the paths of `contents.json`, by the names of release 0.1.0."""
    from enmap_nb.formats import calibration, scans, truth

    if path.endswith(".nc"):
        return calibration.read_tables(top / path)
    if path.endswith("truth"):
        return truth.open_truth(top / path)
    return scans.read_campaign([top / path]).scans[0] if path == "scans" else formats.open_product(top / path)


def described(dataset):
    """A checksum of each variable, and the attributes."""
    sums = {}
    for name, variable in dataset.variables.items():
        values = variable.values
        if values.dtype.kind == "f":
            values = np.where(np.isnan(values), np.nan, values).astype("f4")
        content = json.dumps(values.tolist()).encode() if values.dtype.kind in "UO" else values.tobytes()
        sums[str(name)] = f"{variable.dims} {hashlib.sha256(content).hexdigest()[:16]}"
    attrs = {name: value for name, value in dataset.attrs.items() if name != "source"}
    return {"variables": sums, "attrs": json.loads(json.dumps(attrs, default=lambda value: value.tolist()))}


def write_workspace(work):
    from enmap_nb.formats.calibration import write_tables

    from enmap_nb.instrument.tables import nominal
    from enmap_nb.simulate.datatake import Datatake
    from enmap_nb.simulate.parameters import Parameters

    subprocess.run(["enmap-nb", "init", work], check=True)
    text = (work / "params.yaml").read_text()
    for name, value in SCENE.items():
        text = re.sub(rf"(?m)^  {name}: \d+$", f"  {name}: {value}", text)
    (work / "params.yaml").write_text(text)
    for path in ("data.dvc", "data/calibration/nominal.nc"):
        (work / path).unlink()
    write_tables(nominal(SCENE["columns"]), work / "data/calibration/nominal.nc")
    Datatake(Parameters(**SCENE)).write_maps(work / "data/demo")
    subprocess.run(["dvc", "repro"], cwd=work, check=True)


def write_other_formats(top):
    from enmap_nb.formats.scans import write_campaign

    from enmap_nb.formats.parameters import OutputParameters
    from enmap_nb.instrument.tables import nominal
    from enmap_nb.simulate.laboratory import campaign

    subprocess.run(["enmap-nb", "process", "work/results/demo/l1c", "--out", "out"], cwd=top, check=True)
    shutil.rmtree(next((top / "out").glob("*/l2a")))  # only the record of the run is new
    few = formats.open_product(top / "work/results/demo/l2a/001")
    few = few.isel(y=slice(10, 20), x=slice(10, 22))
    for container in CONTAINERS:
        formats.write_product(few, top / container, OutputParameters(format=container))
    (scan,) = itertools.islice(campaign(nominal(SCENE["columns"])), 1)
    write_campaign([scan.isel(step=slice(8))], top / "scans")


def main(archive):
    with tempfile.TemporaryDirectory() as folder:
        top = Path(folder)
        write_workspace(top / "work")
        write_other_formats(top)
        results = ["raw", "truth", "l0/dark", "l0/001", "l1b/001", "l1c/001", "l2a/001"]
        paths = [f"work/results/demo/{path}" for path in results]
        paths += ["work/data/calibration/nominal.nc", "scans", *CONTAINERS]
        contents = {path: described(read(top, path)) for path in paths}
        (top / "contents.json").write_text(json.dumps(contents))
        # Reports are large, and name this machine's folders.
        for pattern in (
            "reports/*.html",
            "reports/*.ipynb",
            "reports/*.log",
            ".git",
            ".dvc/cache",
            ".dvc/tmp",
        ):
            for path in list(top.rglob(pattern)):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        with tarfile.open(archive, "w:xz") as packed:
            for path in sorted(top.iterdir()):
                packed.add(
                    path, path.name, filter=lambda entry: entry.replace(uname="", gname="", deep=False)
                )


if __name__ == "__main__":
    main(sys.argv[1])
