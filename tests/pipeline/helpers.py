"""Runs commands as a user would, and makes stand-in notebooks for testing the pipeline alone."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import nbformat
import numpy as np
import psutil
import rasterio
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from enmap_nb.formats import write_product
from tests.formats.helpers import make_tile

DATATAKE = "DT0000000042"
# Stand-in notebooks need none of the libraries, which take a kernel five seconds to load.
BARE_LAUNCHER = "import ipykernel.kernelapp as app; app.launch_new_instance()"
ENVIRONMENT = {
    **os.environ,
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "DVC_NO_ANALYTICS": "1",
    **{f"GIT_{role}_NAME": "test" for role in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{role}_EMAIL": "test@example.invalid" for role in ("AUTHOR", "COMMITTER")},
}


def call(*command, cwd=None, check=True, env=None):
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env={**ENVIRONMENT, **(env or {})}, capture_output=True, text=True
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def cli(*arguments, **options):
    """Run `enmap-nb`; unless `check=False` it must succeed."""
    return call("enmap-nb", *arguments, **options)


def one_line(done):
    """The message of a command that must have failed with one line."""
    assert done.returncode != 0
    (line,) = done.stderr.splitlines()
    return line


def product(folder, level="L1B", number=1, **attrs):
    write_product(make_tile(level, number=number).assign_attrs(attrs), folder)
    return folder


def write_dem(path, height=500, driver="GTiff"):
    """Level ground under the tiles of `product`."""
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.25, 0, 10.5, 0, -0.25, 48)}
    with rasterio.open(path, "w", driver, 4, 4, 1, dtype="int16", **place) as raster:
        raster.write(np.full((1, 4, 4), height, "int16"))
    return path


@contextmanager
def hanging(source):
    """A command that has stopped in the middle of a stand-in for L2A. It is killed after the block."""
    script = (
        "from pathlib import Path; from enmap_nb import cli; from enmap_nb.pipeline import kernel, levels;"
        f"levels.shipped = Path; kernel.LAUNCHER = {BARE_LAUNCHER!r}; cli.main()"
    )
    arguments = ["process", source, "--out", "out", "--set", "l2a.aot550=0.92", "--overwrite"]
    Path("hang").touch()
    run = subprocess.Popen(
        [sys.executable, "-c", script, *arguments],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )
    family = [psutil.Process(run.pid)]
    try:
        while not Path("hanging").exists():
            assert run.poll() is None
            time.sleep(0.05)
        family += family[0].children()
        yield run
    finally:
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        run.communicate()
        Path("hang").unlink()


# It notes its settings for each tile, and fails, hangs or dies when the aerosol thickness tells it to.
STAND_IN = """
import json, os, re, time
from pathlib import Path
for path in source:
    folder = Path(out, LEVEL, re.search(r"(\\d{3})(_V\\d+_\\w+-METADATA.XML)?$", path)[1])
    folder.mkdir(parents=True)
    (folder / "first").write_text(json.dumps(settings.get(LEVEL)))
    trigger = settings.get(LEVEL, {}).get("aot550")
    if trigger == 0.91:
        raise ValueError("<b>out of\\nluck</b>")
    if trigger == 0.93:
        os._exit(9)
    if trigger == 0.94:
        import ctypes
        ctypes.string_at(0)
    if trigger == 0.95:
        raise OSError(28, os.strerror(28))
    if trigger == 0.96:
        Path("dem.tif").write_bytes(Path("dem.tif").read_bytes()[:-1] + b"?")
    if trigger == 0.97:
        Path("dem.tif").unlink()
        raise OSError(5, "The output cannot be written")
    if trigger == 0.92 and Path("hang").exists():
        Path("hanging").touch()
        time.sleep(60)
    (folder / "second").write_text(json.dumps(settings.get(LEVEL)))
Path(out, "reports").mkdir()
Path(out, "reports", LEVEL + ".csv").write_text("wavelength,reflectance\\n550,0.125\\n")
Path(out, "reports", LEVEL + ".json").write_text(json.dumps({"aot550": trigger, "warnings": 0}))
"""


def stand_in_notebooks(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for number, level in enumerate(("l0", "l1b", "l1c", "l2a"), 1):
        cells = [
            new_markdown_cell("# Stand-in"),
            new_code_cell("scene = source = out = settings = None", metadata={"tags": ["parameters"]}),
            new_code_cell(f"LEVEL = {level!r}\nprint('got this far')"),
            new_code_cell(STAND_IN),
        ]
        nbformat.write(new_notebook(cells=cells), folder / f"{number:02}_{level}.ipynb")
    return folder


def contents(folder):
    return {
        file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()
    }
