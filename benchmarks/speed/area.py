"""A study area of 5 km

`enmap-nb process --aoi` on a square of 5 km in the middle of one simulated full tile, against the same
command without it; with a DEM and otherwise the defaults, notebooks and reports included. Kernels are
compiled beforehand, and no atmosphere is cached. A figure is the median ratio of wall times over three
alternating pairs. The target is for the default, `l1c.aoi_margin=auto`, which gives the whole tile's values;
a margin of 2 km [does not](../accuracy/area_margin.md).
"""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.speed.chain import COMMAND, run
from enmap_nb import formats
from enmap_nb.scene import footprint
from testbed import Figure

PAIRS = 3
HALF_SIDE = 2500 / 111_200  # degrees of latitude


def measure():
    with TemporaryDirectory() as temporary:
        top = Path(temporary)

        def process(source, *options, out="timed"):
            shutil.rmtree(top / out, ignore_errors=True)
            os.sync()
            arguments = source, "--dem", top / "scene/dem.tif", "--out", top / out, *options
            return run(COMMAND, "process", *arguments, ENMAP_NB_CACHE=str(top / out / "cache"))[0]

        run(COMMAND, "simulate", "--out", top / "scene", "--set", "simulate.lines=1024")
        process(top / "scene/raw", out="warm")
        sources = {level: next(top.glob(f"warm/*/{level.lower()}/001")) for level in ("L1B", "L1C")}
        lon, lat = footprint.centre(*footprint.points(formats.open_product(sources["L1B"])))
        across = HALF_SIDE / np.cos(np.radians(lat))
        aoi = "--aoi", f"{lon - across},{lat - HALF_SIDE},{lon + across},{lat + HALF_SIDE}"
        for level, source in sources.items():
            rounds = [
                (process(source, *aoi), process(source), process(source, *aoi, "--set", "l1c.aoi_margin=2"))
                for _ in range(PAIRS)
            ]
            exact, whole, quick = np.transpose(rounds)
            yield Figure(f"{level} to L2A, the whole tile", np.median(whole), "timing", "s")
            yield Figure(
                f"{level}: the area over it", np.median(exact / whole), "timing", "times", at_most=0.5
            )
            yield Figure(
                f"{level}: the same with a margin of 2 km", np.median(quick / whole), "timing", "times"
            )
