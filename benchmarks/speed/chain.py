"""The whole commands

`enmap-nb process` on one simulated full tile (224 × 1024 × 1000) with a DEM and otherwise its defaults,
notebooks and reports included, for a geometry whose atmosphere is not cached. Kernels are compiled
beforehand. The opponent is GDAL's warp of such a cube from geolocation arrays, on one thread. Memory is the
largest sum over the command and its notebook's kernel.
"""

import os
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks import Figure
from benchmarks.speed import orthorectification

COMMAND = Path(sys.executable).with_name("enmap-nb")


@cache
def warp_seconds():
    """CPU seconds of GDAL's warp of a full tile."""
    return next(orthorectification.measure()).value


def run(*command, **environment):
    """Wall seconds and peak memory [GB] of a command and its children."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL)
    while True:
        with suppress(psutil.Error):
            peak = max(
                peak, sum(one.memory_info().rss for one in [process, *process.children(recursive=True)])
            )
        with suppress(psutil.TimeoutExpired):
            if process.wait(0.1):
                raise RuntimeError(f"{command} failed")
            return time.perf_counter() - start, peak / 1e9


def start_up(*command):
    """The least of five times."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - start)
    return min(times)


def measure():
    numpy = start_up(sys.executable, "-c", "import numpy")
    for what, command in {
        "`import enmap_nb`": (sys.executable, "-c", "import enmap_nb"),
        "`enmap-nb --help`": (COMMAND, "--help"),
    }.items():
        yield Figure(f"{what} over `import numpy`", start_up(*command) / numpy, "timing", "times", at_most=5)

    warp = warp_seconds()
    yield Figure("GDAL's warp", warp, "timing", "s")
    with TemporaryDirectory() as temporary:
        top = Path(temporary)

        def process(source, scene, out):
            arguments = source, "--dem", top / scene / "dem.tif", "--out", top / out
            return run(COMMAND, "process", *arguments, ENMAP_NB_CACHE=str(top / out / "cache"))

        run(
            COMMAND,
            "simulate",
            "--out",
            top / "small",
            "--set",
            "simulate.lines=96",
            "--set",
            "simulate.columns=96",
        )
        process(top / "small/raw", "small", "warm")
        run(COMMAND, "simulate", "--out", top / "full", "--set", "simulate.lines=1024")
        for what, bar, out in (("Packets to L2A", 7, "from_raw"), ("L1B to L2A", 4, "from_l1b")):
            seconds, memory = process(next(top.glob("from_raw/*/l1b"), top / "full/raw"), "full", out)
            yield Figure(what, seconds, "timing", "s")
            yield Figure(f"{what} over the warp", seconds / warp, "timing", "times", at_most=bar)
            yield Figure(f"{what}: peak memory", memory, "timing", "GB", at_most=2)
