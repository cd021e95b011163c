import gc
import sys
from pathlib import Path
from subprocess import CompletedProcess

import pytest

from enmap_nb import cli
from enmap_nb.pipeline import batch, kernel, levels
from enmap_nb.pipeline.parameters import from_command_line
from tests.pipeline.helpers import BARE_LAUNCHER, stand_in_notebooks


@pytest.fixture
def process(tmp_path, monkeypatch):
    """The work of `enmap-nb process` around stand-in notebooks, into `out` of the working directory."""
    notebooks = stand_in_notebooks(tmp_path / "notebooks")
    monkeypatch.setattr(levels, "shipped", lambda name: notebooks)
    monkeypatch.setattr(kernel, "LAUNCHER", BARE_LAUNCHER)
    monkeypatch.setattr(kernel, "LATE_IMPORTS", {})
    monkeypatch.chdir(tmp_path)

    def run(*inputs, aot=0.1, to="l2a", also=(), overwrite=False):
        parameters = from_command_line(None, [f"l2a.aot550={aot}", *also], {})
        return batch.process(inputs, Path("out"), to, parameters, overwrite=overwrite)

    return run


@pytest.fixture
def command(process, monkeypatch, capsys):
    """`enmap-nb` in this process, which has loaded the libraries already."""
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    for name in ("set_threshold", "freeze"):
        monkeypatch.setattr(gc, name, lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["enmap-nb", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as end:
            cli.main()
        printed, code = capsys.readouterr(), end.value.code
        said = f"{code}\n" if isinstance(code, str) else ""
        return CompletedProcess(arguments, 1 if said else code, printed.out, printed.err + said)

    return run
