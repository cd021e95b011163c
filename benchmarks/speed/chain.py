"""The whole commands

`enmap-nb process` on one simulated full tile (224 × 1024 × 1000) with a DEM and otherwise its defaults,
notebooks and reports included, for a geometry whose atmosphere is not cached. Kernels are compiled
beforehand. The opponent is GDAL's warp of such a cube from geolocation arrays, on one thread. It and the
command from L1B are each the median of five alternating runs; the other commands run once. What earlier
runs wrote is on the disk before a command starts. Memory is the largest sum over the command, its
notebook's kernel and its workers. A level's floor is reading the bytes of its input and writing those of
its product, through the system's cache; the first level also pays for the start-up.
"""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks.speed import orthorectification
from testbed import Figure

COMMAND = Path(sys.executable).with_name("enmap-nb")


def warp_seconds():
    """CPU seconds of GDAL's warp of a full tile. Measure it beside its rival, as a host can drift."""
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


def files_floor(source, product, scratch):
    """Seconds to read all files of `source` and to write those of `product`."""
    inputs, outputs = ([path for path in top.rglob("*") if path.is_file()] for top in (source, product))
    contents = [path.read_bytes() for path in outputs]
    start = time.perf_counter()
    for path in inputs:
        path.read_bytes()
    for content in contents:
        scratch.write_bytes(content)
    return time.perf_counter() - start


def levels(source, datatake, start):
    """Each level of a finished run that began at the clock time `start`, against its floor."""
    for level in ("l0", "l1b", "l1c", "l2a"):
        end = (datatake / "reports" / f"{level}.html").stat().st_mtime
        floor = files_floor(source, datatake / level, datatake / "floor")
        what = f"{level.upper()}, {end - start:.1f} s, over its files' {floor:.2f} s"
        yield Figure(what, (end - start) / floor, "timing", "times")
        source, start = datatake / level, end


def measure():
    numpy = start_up(sys.executable, "-c", "import numpy")
    for what, command in {
        "`import enmap_nb`": (sys.executable, "-c", "import enmap_nb"),
        "`enmap-nb --help`": (COMMAND, "--help"),
    }.items():
        yield Figure(f"{what} over `import numpy`", start_up(*command) / numpy, "timing", "times", at_most=5)

    with TemporaryDirectory() as temporary:
        top = Path(temporary)

        def process(source, scene, out, *options):
            arguments = source, "--dem", top / scene / "dem.tif", "--out", top / out, *options
            os.sync()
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
        os.sync()
        start = time.time()
        from_raw = process(top / "full/raw", "full", "from_raw")
        l1b = next(top.glob("from_raw/*/l1b"))
        rounds = [(warp_seconds(), *process(l1b, "full", f"from_l1b{turn}")) for turn in range(5)]
        warps, times, peaks = np.transpose(rounds)
        warp, from_l1b = np.median(warps), (np.median(times), peaks.max())
        yield Figure("GDAL's warp", warp, "timing", "s")
        for what, bar, (seconds, memory) in (("Packets to L2A", 7, from_raw), ("L1B to L2A", 4, from_l1b)):
            yield Figure(what, seconds, "timing", "s")
            yield Figure(f"{what} over the warp", seconds / warp, "timing", "times", at_most=bar)
            yield Figure(f"{what}: peak memory", memory, "timing", "GB", at_most=2)
        yield Figure("L1B to L2A over the warp, worst pair of runs", (times / warps).max(), "timing", "times")
        seconds, memory = process(l1b, "full", "on_workers", "--workers", "2")
        yield Figure("L1B to L2A with `--workers 2` over the warp", seconds / warp, "timing", "times")
        yield Figure("L1B to L2A with `--workers 2`: peak memory", memory, "timing", "GB")
        yield from levels(top / "full/raw", l1b.parent, start)
