"""Runs commands as a user would, and makes stand-in notebooks for testing the pipeline alone."""

import os
import subprocess
import sys
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from enmap_nb.formats import write_product
from tests.formats.helpers import make_tile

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
